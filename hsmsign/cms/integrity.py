"""The checks on one signer that need no trust and no clock (RFC 5652, 5.6; RFC 5035)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from hsmsign.asn1 import der, oids, tlv
from hsmsign.asn1.memo import remembered
from hsmsign.cms import splicing
from hsmsign.cms.content import Content
from hsmsign.cms.signer_info import SignerInfo
from hsmsign.crypto import algorithms, digests, names
from hsmsign.crypto.digests import Digest
from hsmsign.crypto.public_key import PublicKey
from hsmsign.crypto.x509 import Cert
from hsmsign.limits import PATH_CANDIDATES, UNHASHED_BYTES

SIGNING_CERTIFICATE_ATTRIBUTES = (
    oids.SIGNING_CERTIFICATE_V2,
    oids.SIGNING_CERTIFICATE,
    oids.OTHER_SIGNING_CERTIFICATE,
)


@dataclass(frozen=True)
class Reference:
    """A hash that stands for a certificate, a CRL or an OCSP answer."""

    digest: Digest
    value: bytes

    def matches(self, encoded: bytes) -> bool:
        return self.digest.of(encoded) == self.value


@dataclass(frozen=True)
class Integrity:
    """Each of the three checks is None when it could not be made."""

    certificate: Cert | None
    bound: bool | None
    """Whether the signed attributes name this very certificate."""
    signature_intact: bool | None
    digest_intact: bool | None
    resorted: bool = False
    """Whether the signature holds only over the attributes in DER order, not as stored."""
    obstacle: str | None = None
    """Why an algorithm kept a check from being made."""
    ambiguous: bool = False
    """Whether another certificate fits as well, with no signed attribute to choose between them."""


def other_hash(node: tlv.Node) -> Reference:
    """OtherHash (EN 319 122-1, A.1.1.1): a bare SHA-1 hash, or an algorithm and a hash."""
    if node.tag == tlv.OCTET_STRING:
        return Reference(digests.SHA1, node.value)
    algorithm, value, *_ = node.fields(2)
    return Reference(algorithms.stated_digest(algorithm), value.octets())


def certificate_references(signer: SignerInfo) -> list[Reference | None]:
    """The first entry of each signing-certificate attribute; None where it can't be read."""
    return [entry[0] if entry else None for entry in _entries(signer)]


def check(signer: SignerInfo, content: Content | None, known: Sequence[Cert]) -> Integrity:
    """Find the signer's certificate among `known`, and check the digest and the signature."""
    digest_intact = obstacle = None
    try:
        digest_intact = _digest_intact(signer, content)
    except ValueError as cause:
        obstacle = str(cause)
    candidates, bound = _candidates(signer, known)
    result = None
    for certificate in candidates:
        intact, resorted, why = None, False, obstacle
        try:
            intact, resorted = _signature_intact(signer, certificate.key_among(known), content)
        except ValueError as cause:
            why = str(cause)
        if result and result.signature_intact:
            if intact:
                return replace(result, ambiguous=True)
            continue
        if signer.signed.node is None:
            digest_intact = intact  # the value signs the content itself
        if intact or result is None:
            result = Integrity(certificate, bound, intact, digest_intact, resorted, why)
        if intact and bound is not None:
            break
    return result or Integrity(None, None, None, digest_intact, obstacle=obstacle)


def _entries(signer: SignerInfo) -> list[tuple[Reference, int | None] | None]:
    return [
        _entry(value.raw, oid)
        for oid in SIGNING_CERTIFICATE_ATTRIBUTES
        for value in signer.signed.values(oid)
    ]


@remembered(entries=256, longest=4096)
def _entry(encoded: bytes, oid: str) -> tuple[Reference, int | None] | None:
    """The certificate's hash, and the serial number that issuerSerial gives."""
    try:
        fields = tlv.read(encoded).fields(1)[0].fields(1)[0].fields(1)
        if oid != oids.SIGNING_CERTIFICATE_V2:
            reference = other_hash(fields[0])
        else:
            named = fields[0].tag == tlv.SEQUENCE
            digest = algorithms.stated_digest(fields.pop(0)) if named else digests.SHA256
            reference = Reference(digest, fields[0].octets())
        return reference, fields[1].fields(2)[1].integer() if fields[1:] else None
    except (ValueError, IndexError):
        return None


def _candidates(signer: SignerInfo, known: Iterable[Cert]) -> tuple[list[Cert], bool | None]:
    """EN 319 102-1, 5.2.3: the identifier is not signed, so the signed reference decides."""
    named = list(dict.fromkeys(cert for cert in known if signer.names(cert)))
    PATH_CANDIDATES.check(len(named))
    entries = _entries(signer)
    if not entries:
        stated = any(oid in signer.signed for oid in SIGNING_CERTIFICATE_ATTRIBUTES)
        return named, False if stated else None
    bound = [
        cert
        for cert in named
        if all(e and e[0].matches(cert.der) and e[1] in (None, cert.serial) for e in entries)
    ]
    return bound or named, bool(bound)


def _digest_intact(signer: SignerInfo, content: Content | None) -> bool | None:
    stated = signer.signed.values(oids.MESSAGE_DIGEST)
    actual = content.digest(signer.digest) if content and stated else None
    if actual is None:
        return None
    return all(value.tag == tlv.OCTET_STRING and value.value == actual for value in stated)


def _signature_intact(
    signer: SignerInfo, key: PublicKey, content: Content | None
) -> tuple[bool | None, bool]:
    algorithm, attributes = signer.algorithm, signer.signed.node
    if attributes is None:
        return _signs_content(signer, key, content), False
    stored = der.element(tlv.SET, attributes.value)
    if key.verifies(signer.signature, stored, algorithm):
        return True, False
    in_order = der.set_of(splicing.members_of(attributes))
    resorted = in_order != stored and key.verifies(signer.signature, in_order, algorithm)
    return resorted, resorted


def _signs_content(signer: SignerInfo, key: PublicKey, content: Content | None) -> bool | None:
    if content is None:
        return None
    if digest := algorithms.digest_of(signer.algorithm):
        value = content.digest(digest)
        if value is None:
            return None
        return key.verifies_digest(signer.signature, value, signer.algorithm)
    if not content.readable:
        return None
    UNHASHED_BYTES.check(content.size or 0)
    return key.verifies(signer.signature, b"".join(content.chunks()), signer.algorithm)


def issuer_serial(certificate: Cert) -> bytes:
    """IssuerSerial (RFC 5035, 4), with the issuer's own bytes."""
    issuer = der.sequence(der.element(names.DIRECTORY_NAME, certificate.issuer.der))
    return der.sequence(issuer, certificate.serial_der)
