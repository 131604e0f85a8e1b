"""TimeStampedData (RFC 5544): a document with a chain of time-stamps, as in a .tsd file."""

from dataclasses import dataclass

from hsmsign.asn1 import tlv
from hsmsign.cms.content import Content
from hsmsign.cms.cursor import Cursor
from hsmsign.cms.timestamp import TimeStampToken
from hsmsign.limits import TIME_STAMPS


@dataclass(frozen=True)
class Link:
    """One TimeStampAndCRL. The next link's token covers `der`."""

    der: bytes
    token: TimeStampToken
    crl: bytes | None


@dataclass(frozen=True)
class TimeStampedData:
    metadata: tlv.Node | None
    protected: bytes
    """What the first token covers before the content: the metadata, if it is hash-protected."""
    content: Content | None
    links: tuple[Link, ...]

    @classmethod
    def read(cls, cursor: Cursor) -> "TimeStampedData":
        cursor.enter(tlv.SEQUENCE)
        cursor.element()
        cursor.enter(0xA0)
        cursor.enter(tlv.SEQUENCE)
        cursor.element().integer()
        if cursor.peek() == tlv.IA5_STRING:
            cursor.element()  # dataUri, which is never followed
        metadata = cursor.element() if cursor.peek() == tlv.SEQUENCE else None
        has_content = cursor.peek() in (tlv.OCTET_STRING, tlv.OCTET_STRING | tlv.CONSTRUCTED)
        content = cursor.content() if has_content else None
        evidence = cursor.element()
        if evidence.tag != 0xA0:
            raise tlv.Malformed("its evidence is of another kind than time-stamp tokens")
        for _ in range(3):
            cursor.leave()
        elements = evidence.children(at_least=1)
        TIME_STAMPS.check(len(elements))
        links = []
        for element in elements:
            token, *crl = element.fields(1)
            links.append(Link(element.raw, TimeStampToken(token.raw), crl[0].raw if crl else None))
        protected = metadata.raw if metadata and metadata.fields(1)[0].boolean() else b""
        return cls(metadata, protected, content, tuple(links))
