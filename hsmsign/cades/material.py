"""The certificates and revocation data in a signature, wherever its tools put them."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress

from hsmsign.asn1 import der, oids, tlv
from hsmsign.asn1.memo import remembered
from hsmsign.cades.stamps import legacy_stamps
from hsmsign.cms.signed_data import OTHER_REVOCATION_TAG, SignedData, readable_certificates
from hsmsign.cms.signer_info import SignerInfo
from hsmsign.cms.timestamp import TimeStampToken
from hsmsign.crypto.x509 import Cert
from hsmsign.limits import CERTIFICATES, REVOCATION_VALUES
from hsmsign.pki.crl import Crl
from hsmsign.pki.ocsp import OcspAnswer

RevocationData = Crl | OcspAnswer
Holders = tuple[bytes, ...]
"""The stored values that an object sits inside. A proof for any of them is a proof for it."""


class Material:
    """Whatever can't be read is counted and passed over: it can only fail to help."""

    def __init__(self) -> None:
        self.certificates: dict[Cert, None] = {}
        self.places: list[tuple[Collection[Cert], Holders]] = []
        """The certificates as they were found, each set with its holders."""
        self.revocation: dict[RevocationData, list[bytes]] = {}
        """Each CRL and answer, with the holders of all its copies."""
        self.unreadable = 0

    def add_signed_data(self, signed: SignedData, holders: Holders) -> None:
        self.add_certificates(signed.certificates, holders)
        for choice in signed.revocation_choices:
            self.add_revocation(chosen(choice), (choice, *holders))

    def add_token(self, token: TimeStampToken, holders: Holders) -> None:
        self.add_signed_data(token.signed, holders)
        self.add_attributes(token.signer, holders)

    def add_legacy_tokens(self, signer: SignerInfo, holders: Holders) -> None:
        """Tokens that we don't evaluate can still carry validation data (EN 319 122-1, 5.5.3)."""
        for stamp in legacy_stamps(signer):
            self.add_token(stamp.token, (stamp.value, *holders))

    def add_attributes(self, signer: SignerInfo, holders: Holders) -> None:
        for value in signer.unsigned.values(oids.CERTIFICATE_VALUES):
            self.add_certificates(listed_certificates(value), (value.raw, *holders))
        for value in signer.unsigned.values(oids.REVOCATION_VALUES):
            self.add_revocation(listed_revocation_values(value), (value.raw, *holders))
        for value in signer.unsigned.values(oids.LONG_TERM_VALIDATION):
            with suppress(ValueError):
                certificates, choices = long_term_extras(value)
                self.add_certificates(readable_certificates(certificates), (value.raw, *holders))
                for choice in choices:
                    self.add_revocation(chosen(choice), (value.raw, *holders))

    def add_certificates(self, certificates: Collection[Cert], holders: Holders) -> None:
        self.certificates.update(dict.fromkeys(certificates))
        self.places.append((certificates, holders))
        CERTIFICATES.check(len(self.certificates))

    def holders_of(self, certificate: Cert) -> Iterator[bytes]:
        yield certificate.der
        for certificates, holders in self.places:
            if certificate in certificates:
                yield from holders

    def add_revocation(self, encodings: Iterable[bytes], holders: Holders) -> None:
        try:
            for encoded in encodings:
                data = read_revocation(encoded)
                if data is None:
                    self.unreadable += 1
                    continue
                self.revocation.setdefault(data, [data.der]).extend(holders)
                REVOCATION_VALUES.check(len(self.revocation))
                if isinstance(data, OcspAnswer):
                    self.add_certificates(data.certificates, (data.der, *holders))
        except ValueError:
            self.unreadable += 1


@remembered(entries=128, longest=16_384)
def read_revocation(encoded: bytes) -> RevocationData | None:
    for kind in (Crl, OcspAnswer):
        with suppress(ValueError):
            return kind(encoded)
    return None


def revocation_in(signed: SignedData) -> list[RevocationData]:
    """What SignedData.crls itself holds."""
    material = Material()
    material.add_signed_data(signed, ())
    return list(material.revocation)


def revocation_choice(data: RevocationData) -> bytes:
    """A RevocationInfoChoice. An OCSP answer goes in whole, as RFC 5940, 3 says."""
    if isinstance(data, Crl):
        return data.der
    return der.element(OTHER_REVOCATION_TAG, der.oid(oids.OCSP_RESPONSE), data.response)


def revocation_values(values: Iterable[RevocationData]) -> bytes:
    """RevocationValues (EN 319 122-1, A.1.2.2)."""
    values = list(values)
    lists = ([data.der for data in values if isinstance(data, kind)] for kind in (Crl, OcspAnswer))
    return der.sequence(
        *(der.explicit(n, der.sequence(*each)) for n, each in enumerate(lists) if each)
    )


def listed_certificates(value: tlv.Node) -> list[Cert]:
    try:
        return readable_certificates([member.raw for member in value.children()])
    except ValueError:
        return []


def listed_revocation_values(value: tlv.Node) -> Iterator[bytes]:
    for field in value.fields():
        members = field.inner().fields()
        if field.tag == 0xA2 and len(members) > 1:  # a type, and one value or a list of them
            listed = members[1].inner().tag == tlv.SEQUENCE and not read_revocation(members[1].raw)
            members = members[1].fields() if listed else members[1:2]
        yield from (member.raw for member in members)


def long_term_extras(value: tlv.Node) -> tuple[list[bytes], list[bytes]]:
    """extraCertificates and extraRevocation of a long-term-validation attribute."""
    fields = value.fields(1)[1:]
    # The proof comes first, under the same two tags: a token, or an evidence record.
    if fields and fields[0].value and fields[0].inner().inner().tag in (tlv.OID, tlv.INTEGER):
        del fields[0]
    certificates, choices = (tlv.tagged(fields, tag) for tag in (0xA0, 0xA1))
    return [node.raw for node in certificates or ()], [node.raw for node in choices or ()]


def chosen(choice: bytes) -> Iterator[bytes]:
    if choice[0] == OTHER_REVOCATION_TAG:
        yield tlv.read(choice).children(at_least=2)[1].raw
    else:
        yield choice
