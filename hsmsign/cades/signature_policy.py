"""Signature policies (EN 319 122-1, 5.2.9 and 5.2.10): their identifier, hash and store."""

from contextlib import suppress
from dataclasses import dataclass

from hsmsign.asn1 import oids, tlv
from hsmsign.cms.signer_info import SignerInfo
from hsmsign.crypto import algorithms
from hsmsign.crypto.digests import Digest


@dataclass(frozen=True)
class PolicyClaim:
    """What signature-policy-identifier says. `oid` is None for an implied policy."""

    oid: str | None
    digest: Digest | None = None
    value: bytes = b""
    uri: str | None = None
    notices: tuple[str, ...] = ()
    algorithm: str | None = None
    """The identifier that stands for `digest` in the attribute."""

    @property
    def has_hash(self) -> bool:
        """All zeros, or nothing, means that the signer did not know the hash."""
        return any(self.value)

    def matches(self, document: bytes) -> bool | None:
        if self.digest is None or not self.has_hash:
            return None
        return any(self.digest.of(form) == self.value for form in _hashed_forms(document))


def read_claim(signer: SignerInfo) -> PolicyClaim | None:
    """Raises ValueError when the attribute is there and can't be read."""
    node = signer.signed.first(oids.SIGNATURE_POLICY)
    if node is None or node.tag == tlv.NULL:
        return PolicyClaim(None) if node else None
    oid, stated, *qualifiers = node.fields(2)
    algorithm, value, *_ = stated.fields(2)
    digest = uri = None
    with suppress(ValueError):
        digest = algorithms.stated_digest(algorithm)
    notices = []
    for qualifier in qualifiers[0].fields() if qualifiers else ():
        kind, *values = qualifier.fields(1)
        if values and kind.oid() == oids.POLICY_URI:
            uri = values[0].text()
        elif values and kind.oid() == oids.POLICY_NOTICE:
            notices += [_notice(part) for part in values[0].fields()]
    named = algorithm.inner().oid() if digest else None
    return PolicyClaim(oid.oid(), digest, value.octets(), uri, tuple(notices), named)


def stored_documents(signer: SignerInfo) -> list[bytes]:
    """The policies inside signature-policy-store. A local URI is never followed."""
    documents = []
    for value in signer.unsigned.values(oids.POLICY_STORE):
        with suppress(ValueError):
            documents.append(value.fields(2)[1].octets())
    return documents


def policy_hash(document: bytes, digest: Digest) -> tuple[Digest, bytes]:
    """The hash to sign: an ASN.1 policy's own, computed again, or else that of the whole file."""
    fields = _asn1_policy(document)
    if len(fields) == 3:
        digest = algorithms.stated_digest(fields[0])
        return digest, digest.of(fields[0].raw, fields[1].raw)
    return digest, digest.of(document)


def policy_oid(document: bytes) -> str | None:
    """The identifier that an ASN.1 policy gives itself."""
    fields = _asn1_policy(document)
    return fields[1].inner().oid() if fields else None


def _hashed_forms(document: bytes) -> list[bytes]:
    fields = _asn1_policy(document)
    if not fields:
        return [document]
    # RFC 5126, 5.8.1 leaves out the outer header; the embedded signPolicyHash also itself.
    return [document, tlv.read(document).value, fields[0].raw + fields[1].raw]


def _asn1_policy(document: bytes) -> list[tlv.Node]:
    """The fields of a SignaturePolicy (RFC 3125, 3.1); none for any other document."""
    with suppress(ValueError):
        fields = tlv.parse(document).fields(2)
        algorithms.stated_digest(fields[0])
        fields[1].fields(1)[0].oid()
        if [field.tag for field in fields[2:]] in ([], [tlv.OCTET_STRING]):
            return fields
    return []


def _notice(part: tlv.Node) -> str:
    if part.tag != tlv.SEQUENCE:
        return part.text()
    organization, numbers, *_ = part.fields(2)
    listed = ", ".join(str(number.integer() % 10**9) for number in numbers.fields())
    return f"notice {listed} of {organization.text()}"
