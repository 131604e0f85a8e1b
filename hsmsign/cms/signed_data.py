"""SignedData (RFC 5652, 5.1): read from a stream, changed by splicing, written as a stream."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from hsmsign.asn1 import der, oids, tlv
from hsmsign.asn1.memo import cached_property
from hsmsign.cms import splicing
from hsmsign.cms.content import Content
from hsmsign.cms.cursor import Cursor
from hsmsign.cms.signer_info import SignerInfo
from hsmsign.cms.source import Source
from hsmsign.crypto.digests import Digest
from hsmsign.crypto.x509 import Cert, parse_certificate
from hsmsign.limits import CERTIFICATES, REVOCATION_VALUES, SIGNERS, STRUCTURE_BYTES

CERTIFICATES_TAG = 0xA0
CRLS_TAG = 0xA1
OTHER_REVOCATION_TAG = 0xA1

_REPEATED_BYTES = 16_384
_SIGNED_DATA = der.oid(oids.SIGNED_DATA)


@dataclass(frozen=True)
class Encapsulated:
    """EncapsulatedContentInfo: the content's type, and the content unless it is detached."""

    type_der: bytes
    content: Content | None = None
    stored: Source | None = None
    """The whole field as it was read. None for one that is yet to be written."""

    @cached_property
    def type(self) -> str:
        return tlv.read(self.type_der).oid()

    @cached_property
    def size(self) -> int:
        return self.stored.size if self.stored else len(self._head) + self._content_size

    def chunks(self) -> Iterator[bytes]:
        if self.stored:
            yield from self.stored.chunks()
            return
        yield self._head
        if self.content:
            yield from self.content.chunks()

    @property
    def _content_size(self) -> int:
        return (self.content.size or 0) if self.content else 0

    @cached_property
    def _head(self) -> bytes:
        size, head = self._content_size, b""
        if self.content:
            head = der.header(tlv.OCTET_STRING, size)
            head = der.header(0xA0, len(head) + size) + head
        head = self.type_der + head
        return der.header(tlv.SEQUENCE, len(head) + size) + head


@dataclass(frozen=True)
class SignedData:
    """Each field is the node that was read, so a field that isn't replaced keeps its bytes."""

    version: tlv.Node
    digest_algorithms: tlv.Node
    encapsulated: Encapsulated
    certificate_set: tlv.Node | None
    crl_set: tlv.Node | None
    signer_set: tlv.Node
    indefinite: tuple[bool, bool, bool] = (False, False, False)
    """The length forms of ContentInfo, its [0], and SignedData."""
    parsed: Sequence[SignerInfo] = ()
    """Signers that need no second reading, where `signer_set` holds the same bytes."""

    @classmethod
    def parse(cls, encoded: bytes) -> "SignedData":
        """Read a ContentInfo that is in memory. Raises ValueError if it is anything else."""
        return cls.read(Cursor(Source(encoded)))

    @classmethod
    def read(cls, cursor: Cursor) -> "SignedData":
        outer = cursor.enter(tlv.SEQUENCE)
        if cursor.element().raw != _SIGNED_DATA:
            raise tlv.Malformed("the content type is not signed-data")
        forms = (outer, cursor.enter(0xA0), cursor.enter(tlv.SEQUENCE))
        version = cursor.element().expect(tlv.INTEGER)
        digest_algorithms = cursor.element().expect(tlv.SET)
        encapsulated = _read_encapsulated(cursor)
        start = cursor.position
        fields: dict[int, tlv.Node] = {}
        for tag in (CERTIFICATES_TAG, CRLS_TAG, tlv.SET):
            if tag == tlv.SET or cursor.peek() == tag:
                fields[tag] = cursor.element().expect(tag)
                STRUCTURE_BYTES.check(cursor.position - start)
        for _ in forms:
            cursor.leave()
        certificates, crls = fields.get(CERTIFICATES_TAG), fields.get(CRLS_TAG)
        signed = cls(
            version, digest_algorithms, encapsulated, certificates, crls, fields[tlv.SET], forms
        )
        # Reading the members now means that a damaged file fails here, and nowhere later.
        SIGNERS.check(len(signed.signers))
        CERTIFICATES.check(len(signed.certificate_choices))
        REVOCATION_VALUES.check(len(signed.revocation_choices))
        digest_algorithms.children()
        return signed

    @property
    def content(self) -> Content | None:
        return self.encapsulated.content

    @cached_property
    def signers(self) -> list[SignerInfo]:
        nodes = self.signer_set.children()
        SIGNERS.check(len(nodes))
        at_hand = {signer.der: signer for signer in self.parsed}
        return [at_hand.get(node.raw) or SignerInfo(node) for node in nodes]

    @cached_property
    def certificate_choices(self) -> list[bytes]:
        return _members(self.certificate_set)

    @cached_property
    def revocation_choices(self) -> list[bytes]:
        return _members(self.crl_set)

    @cached_property
    def certificates(self) -> list[Cert]:
        """Those that can be read: one bad spare certificate spoils nothing."""
        return readable_certificates(self.certificate_choices)

    def replacing(self, old: SignerInfo, new: SignerInfo) -> "SignedData":
        """This signature with one signer changed. Signers that were in DER order stay in it."""
        signers = splicing.with_replaced(self.signer_set, old.der, new.der, as_set=True)
        return replace(self, signer_set=tlv.read(signers), parsed=(*self.signers, new))

    def adding(
        self,
        *,
        certificates: Sequence[bytes] = (),
        revocation: Sequence[bytes] = (),
        signers: Sequence[bytes] = (),
        digest: Digest | None = None,
    ) -> "SignedData":
        """This signature with those of the given members that it doesn't hold yet."""
        digests = []
        if digest and not any(
            entry.value.startswith(der.oid(digest.oid)) for entry in self.digest_algorithms
        ):
            digests = [digest.identifier]
        version = self.version
        if any(choice[0] == OTHER_REVOCATION_TAG for choice in revocation):
            version = tlv.read(der.integer(5))  # RFC 5652, 5.1
        return replace(
            self,
            version=version,
            digest_algorithms=_with(self.digest_algorithms, digests),
            certificate_set=_with_optional(self.certificate_set, CERTIFICATES_TAG, certificates),
            crl_set=_with_optional(self.crl_set, CRLS_TAG, revocation),
            signer_set=_with(self.signer_set, signers),
            parsed=self.signers,
        )

    def chunks(self) -> Iterator[bytes]:
        """The whole ContentInfo."""
        before = self.version.raw + self.digest_algorithms.raw
        fields = (self.certificate_set, self.crl_set, self.signer_set)
        after = b"".join([field.raw for field in fields if field])
        size = len(before) + self.encapsulated.size + len(after)
        opening, closing = _frame(size, self.indefinite)
        yield opening + before
        yield from self.encapsulated.chunks()
        yield after + closing

    def encode(self) -> bytes:
        return b"".join(self.chunks())


@lru_cache(maxsize=64)
def _frame(size: int, indefinite: tuple[bool, bool, bool]) -> tuple[bytes, bytes]:
    """What a ContentInfo has before and after `size` bytes of SignedData fields."""
    before = after = b""
    levels = ((tlv.SEQUENCE, b""), (0xA0, b""), (tlv.SEQUENCE, _SIGNED_DATA))
    for (tag, first), form in zip(levels, reversed(indefinite), strict=True):
        opening, closing = splicing.brackets(tag, len(first + before + after) + size, form)
        before, after = opening + first + before, after + closing
    return before, after


def _members(field: tlv.Node | None) -> list[bytes]:
    """One signer, and one time-stamp service, send the same validation data each time."""
    if field is None or field.end - field.start > _REPEATED_BYTES:  # too large to copy and keep
        return splicing.members_of(field)
    return list(_repeated_members(field.raw))


@lru_cache(maxsize=32)
def _repeated_members(encoded: bytes) -> list[bytes]:
    return splicing.members_of(tlv.read(encoded))


def readable_certificates(encodings: Sequence[bytes]) -> list[Cert]:
    found = []
    for encoded in encodings:
        try:
            found.append(parse_certificate(encoded))
        except ValueError:
            continue
    return found


def _read_encapsulated(cursor: Cursor) -> Encapsulated:
    start = cursor.position
    cursor.enter(tlv.SEQUENCE)
    content_type = cursor.element()
    # PKCS #7 let other content types stand without an OCTET STRING (RFC 5652, 5.2.1).
    bare = () if content_type.oid() == oids.DATA else (tlv.SEQUENCE,)
    content = None
    if cursor.peek() is not None:
        cursor.enter(0xA0)
        if cursor.peek() not in (tlv.OCTET_STRING, tlv.OCTET_STRING | tlv.CONSTRUCTED, *bare):
            raise tlv.Malformed("the content is not an OCTET STRING")
        content = cursor.content()
        cursor.leave()
    cursor.leave()
    return Encapsulated(content_type.raw, content, cursor.source.part(start, cursor.position))


def _with(container: tlv.Node, members: Sequence[bytes]) -> tlv.Node:
    old = _members(container) if members else []
    held = set(old)
    new = [member for member in dict.fromkeys(members) if member not in held]
    return tlv.read(splicing.changed_set(container, old, old + new)) if new else container


def _with_optional(field: tlv.Node | None, tag: int, members: Sequence[bytes]) -> tlv.Node | None:
    return _with(field or tlv.read(der.element(tag)), members) if members else field
