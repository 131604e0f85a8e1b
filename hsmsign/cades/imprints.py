"""What each kind of time-stamp covers. Making a stamp and checking one use the same function."""

from collections.abc import Iterator, Sequence

from hsmsign.asn1 import oids
from hsmsign.cms import splicing
from hsmsign.cms.content import Content
from hsmsign.cms.signed_data import SignedData
from hsmsign.cms.signer_info import UNSIGNED_ATTRIBUTES, Attribute, SignerInfo


def signature_input(signer: SignerInfo) -> bytes:
    """EN 319 122-1, 5.3: the signature value, without its tag and length."""
    return signer.signature


def references_input(signer: SignerInfo) -> bytes:
    """A.1.5.1: the certificate references, then the revocation references."""
    certificates = signer.unsigned.of_type(oids.CERTIFICATE_REFERENCES)
    return _bare([*certificates, *signer.unsigned.of_type(oids.REVOCATION_REFERENCES)])


def c_input(signer: SignerInfo, signature_stamps: Sequence[Attribute]) -> bytes:
    """A.1.5.2: the signature value, its time-stamps, and the references, in that order."""
    return signer.signature + _bare(signature_stamps) + references_input(signer)


def archive_input(signed: SignedData, signer: SignerInfo, digest: bytes, index: bytes) -> bytes:
    """5.5.3: the octets that an archive-time-stamp-v3 covers."""
    return signed.encapsulated.type_der + digest + signer.signed_fields_der + index


def archive_v2_head(signed: SignedData, content: Content) -> Iterator[bytes]:
    """RFC 5126, 6.4.1: the part that all the archive-time-stamp-v2 of a file share."""
    yield from signed.encapsulated.chunks()
    if signed.content is None:
        yield from content.chunks()
    for field in (signed.certificate_set, signed.crl_set):
        if field:
            yield field.raw


def archive_v2_tails(signer: SignerInfo, attributes: Sequence[bytes]) -> Iterator[bytes]:
    """The rest. Tools disagree on the header and the order of unsignedAttrs, so each is offered."""
    for members in (attributes, sorted(attributes)):
        joined = b"".join(members)
        yield signer.signed_fields_der + joined
        for indefinite in (False, True):
            before, after = splicing.brackets(UNSIGNED_ATTRIBUTES, len(joined), indefinite)
            yield signer.signed_fields_der + before + joined + after


def _bare(attributes: Sequence[Attribute]) -> bytes:
    """Each attribute's type and values, without the SEQUENCE around them."""
    return b"".join(attribute.type.raw + attribute.value_set.raw for attribute in attributes)
