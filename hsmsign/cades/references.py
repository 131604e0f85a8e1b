"""References to validation data (EN 319 122-1, A.1.1 to A.1.4): written, and matched to values."""

from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from hsmsign.asn1 import der, oids, tlv
from hsmsign.cades.material import Material, RevocationData
from hsmsign.cms.integrity import issuer_serial, other_hash
from hsmsign.cms.signer_info import SignerInfo
from hsmsign.crypto.digests import Digest
from hsmsign.crypto.x509 import Cert
from hsmsign.pki.crl import Crl
from hsmsign.pki.ocsp import OcspAnswer

COMPLETE = (oids.CERTIFICATE_REFERENCES, oids.REVOCATION_REFERENCES)
OF_ATTRIBUTES = (oids.ATTRIBUTE_CERTIFICATE_REFERENCES, oids.ATTRIBUTE_REVOCATION_REFERENCES)


def certificate_references(certificates: Iterable[Cert], digest: Digest, named: bool) -> bytes:
    return der.sequence(
        *(
            der.sequence(_hash(cert.der, digest), issuer_serial(cert) if named else b"")
            for cert in certificates
        )
    )


def revocation_references(
    groups: Iterable[Sequence[RevocationData]], digest: Digest, basic: Container[RevocationData]
) -> bytes:
    """One CrlOcspRef for each certificate. An answer is hashed in the form in which it is stored:
    as a BasicOCSPResponse when it is in `basic`, else whole.
    """
    references = []
    for group in groups:
        crls = [_crl_id(data, digest) for data in group if isinstance(data, Crl)]
        answers = [
            _ocsp_id(data, digest, data in basic) for data in group if isinstance(data, OcspAnswer)
        ]
        lists = enumerate((crls, answers))
        fields = (der.explicit(n, der.sequence(der.sequence(*ids))) for n, ids in lists if ids)
        references.append(der.sequence(*fields))
    return der.sequence(*references)


@dataclass
class Resolved:
    certificates: list[Cert] = field(default_factory=list)
    revocation: list[tuple[RevocationData, Digest | None]] = field(default_factory=list)
    """With the digest that binds it; None for an answer that is only named."""
    missing: int = 0
    certificate_digests: list[tuple[Cert, Digest]] = field(default_factory=list)


def resolve(
    signer: SignerInfo, material: Material, types: Sequence[str] = COMPLETE + OF_ATTRIBUTES
) -> Resolved:
    """The values that a signer's references stand for. One that can't be read is missing."""
    resolved = Resolved()
    tables = _Tables(material)
    for oid in types:
        for value in signer.unsigned.values(oid):
            try:
                if oid in (COMPLETE[0], OF_ATTRIBUTES[0]):
                    _resolve_certificates(value, tables, resolved)
                else:
                    _resolve_revocation(value, tables, resolved)
            except ValueError:
                resolved.missing += 1
    return resolved


class _Tables:
    def __init__(self, material: Material) -> None:
        self.material = material
        self._by_digest: dict[Digest, dict[bytes, Cert | RevocationData]] = {}

    def find(self, node: tlv.Node) -> tuple[Cert | RevocationData | None, Digest]:
        reference = other_hash(node)
        digest = reference.digest
        if digest not in self._by_digest:
            self._by_digest[digest] = {digest.of(form): value for form, value in self._forms()}
        return self._by_digest[digest].get(reference.value), digest

    def _forms(self) -> Iterator[tuple[bytes, Cert | RevocationData]]:
        yield from ((cert.der, cert) for cert in self.material.certificates)
        for data in self.material.revocation:
            yield data.der, data
            if isinstance(data, OcspAnswer):
                yield data.response, data


def _resolve_certificates(value: tlv.Node, tables: _Tables, resolved: Resolved) -> None:
    for entry in value.fields():
        found, digest = tables.find(entry.fields(1)[0])
        if isinstance(found, Cert):
            resolved.certificates.append(found)
            resolved.certificate_digests.append((found, digest))
        else:
            resolved.missing += 1


def _resolve_revocation(value: tlv.Node, tables: _Tables, resolved: Resolved) -> None:
    parts = (part for reference in value.fields() for part in reference.fields())
    for listed in (part for part in parts if part.tag in (0xA0, 0xA1)):
        for entry in listed.inner().inner().fields():
            fields = entry.fields(1)
            digest: Digest | None = None
            if listed.tag == 0xA0 or len(fields) > 1:
                found, digest = tables.find(fields[0 if listed.tag == 0xA0 else 1])
            else:
                answers = (d for d in tables.material.revocation if isinstance(d, OcspAnswer))
                found = next((a for a in answers if _ocsp_identifier(a) == fields[0].raw), None)
            if isinstance(found, Crl | OcspAnswer):
                resolved.revocation.append((found, digest))
            else:
                resolved.missing += 1


def _hash(encoded: bytes, digest: Digest) -> bytes:
    return der.sequence(digest.identifier, der.octets(digest.of(encoded)))


def _crl_id(crl: Crl, digest: Digest) -> bytes:
    number = b"" if crl.number is None else der.integer(crl.number)
    identifier = der.sequence(crl.issuer.der, der.utc_time(crl.this_update), number)
    # The identifier's time is a UTCTime, which ends with 2049.
    return der.sequence(_hash(crl.der, digest), identifier if crl.this_update.year < 2050 else b"")


def _ocsp_identifier(answer: OcspAnswer) -> bytes:
    return der.sequence(answer.responder_id.raw, answer.produced.raw)


def _ocsp_id(answer: OcspAnswer, digest: Digest, basic: bool) -> bytes:
    stored = answer.der if basic else answer.response
    return der.sequence(_ocsp_identifier(answer), _hash(stored, digest))
