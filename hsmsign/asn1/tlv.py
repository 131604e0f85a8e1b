"""A BER reader whose nodes are views: the bytes that were read are the bytes that get hashed."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from functools import lru_cache

from hsmsign.limits import ELEMENTS, NESTING

BOOLEAN = 0x01
INTEGER = 0x02
BIT_STRING = 0x03
OCTET_STRING = 0x04
NULL = 0x05
OID = 0x06
ENUMERATED = 0x0A
UTF8_STRING = 0x0C
PRINTABLE_STRING = 0x13
TELETEX_STRING = 0x14
IA5_STRING = 0x16
UTC_TIME = 0x17
GENERALIZED_TIME = 0x18
VISIBLE_STRING = 0x1A
UNIVERSAL_STRING = 0x1C
BMP_STRING = 0x1E
SEQUENCE = 0x30
SET = 0x31
CONSTRUCTED = 0x20

INDEFINITE = -1
END_OF_CONTENTS = b"\0\0"

STRINGS = frozenset({0x0C, 0x12, 0x13, 0x14, 0x16, 0x1A, 0x1B, 0x1C, 0x1E})
_WIDE_STRINGS = {BMP_STRING: "utf-16-be", UNIVERSAL_STRING: "utf-32-be"}
_TIME = re.compile(rb"(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)?(?:[.,](\d+))?(Z|[+-]\d{4})?")
# A year is left free at each end of the calendar, so that adding a margin can't overflow.
_EARLIEST = datetime(2, 1, 1, tzinfo=UTC)
_LATEST = datetime(9998, 12, 31, 23, 59, 59, tzinfo=UTC)


class Malformed(ValueError):
    """Bytes that are not the structure they should be."""


class Truncated(Malformed):
    """An element that runs past the end of what holds it."""

    def __init__(self, message: str = "an element is cut short") -> None:
        super().__init__(message)


class Node:
    """One element: `data[start:end]`, with its contents at `data[body:stop]`."""

    __slots__ = ("body", "data", "end", "start", "stop", "tag")

    def __init__(self, data: bytes, tag: int, start: int, body: int, stop: int, end: int) -> None:
        self.data = data
        self.tag = tag
        self.start = start
        self.body = body
        self.stop = stop
        self.end = end

    @property
    def raw(self) -> bytes:
        """Tag, length and contents, as stored."""
        return self.data[self.start : self.end]

    @property
    def value(self) -> bytes:
        """The contents alone."""
        return self.data[self.body : self.stop]

    @property
    def indefinite(self) -> bool:
        return self.stop != self.end

    def expect(self, tag: int) -> "Node":
        if self.tag != tag:
            raise Malformed(f"found tag {self.tag:#04x} where {tag:#04x} belongs")
        return self

    def __iter__(self) -> Iterator["Node"]:
        """The elements inside, one at a time, however many there are."""
        position = self.body
        while position < self.stop:
            child = read(self.data, position, self.stop)
            position = child.end
            yield child

    def children(self, tag: int | None = None, at_least: int = 0) -> list["Node"]:
        """The elements inside, after checking this one's tag."""
        if tag is not None and tag != self.tag:
            self.expect(tag)
        data, position, stop = self.data, self.body, self.stop
        crowded = stop - position > 2 * ELEMENTS.most
        found: list[Node] = []
        while position < stop:
            child = read(data, position, stop)
            position = child.end
            found.append(child)
            if crowded:
                ELEMENTS.check(len(found))
        if len(found) < at_least:
            raise Malformed("a required field is missing")
        return found

    def fields(self, at_least: int = 0) -> list["Node"]:
        """The fields of a SEQUENCE."""
        return self.children(SEQUENCE, at_least)

    def inner(self) -> "Node":
        """The first element inside: what an EXPLICIT tag holds."""
        return read(self.data, self.body, self.stop)

    def integer(self, tag: int = INTEGER) -> int:
        return int.from_bytes(self.expect(tag).value, signed=True)

    def boolean(self) -> bool:
        return any(self.value)

    def oid(self) -> str:
        return _dotted(self.expect(OID).data[self.body : self.stop])

    def octets(self, depth: int = 0) -> bytes:
        """An OCTET STRING's value, joined if BER split it."""
        if self.tag == OCTET_STRING:
            return self.data[self.body : self.stop]
        NESTING.check(depth)
        parts = self.children(OCTET_STRING | CONSTRUCTED)
        return b"".join(part.octets(depth + 1) for part in parts)

    def bits(self) -> bytes:
        """A BIT STRING that holds whole octets: a key or a signature value."""
        return self.expect(BIT_STRING).value[1:]

    def flags(self) -> frozenset[int]:
        """The numbers of the bits that are set in a BIT STRING of named bits."""
        octets = self.value[1:5]
        return frozenset(n for n in range(8 * len(octets)) if octets[n // 8] & 0x80 >> n % 8)

    def text(self) -> str:
        """Any string type. Issuers put UTF-8 and Latin-1 into all of them, so both are read."""
        if self.tag in _WIDE_STRINGS:
            return self.value.decode(_WIDE_STRINGS[self.tag], "backslashreplace")
        try:
            return self.value.decode()
        except UnicodeDecodeError:
            return self.value.decode("latin-1")

    def time(self) -> datetime:
        """A UTCTime or GeneralizedTime, in UTC."""
        value = self.value
        if self.tag == UTC_TIME:
            value = (b"19" if value >= b"50" else b"20") + value
        else:
            self.expect(GENERALIZED_TIME)
        return _moment(value[:64])


def header(data: bytes, position: int, end: int) -> tuple[int, int, int]:
    """The tag, the position of the contents, and their length (or INDEFINITE)."""
    if position + 2 > end:
        raise Truncated
    tag = data[position]
    position += 1
    if tag & 0x1F == 0x1F:
        # A high tag number is kept above the first octet, so that it equals no tag of ours.
        for shift in (8, 16, 24, 32):
            if position + 2 > end:
                raise Truncated
            tag |= data[position] << shift
            position += 1
            if data[position - 1] < 0x80:
                break
        else:
            raise Malformed("a tag number is too large")
    length = data[position]
    position += 1
    if length < 0x80:
        return tag, position, length
    if length == 0x80:
        if not tag & CONSTRUCTED:
            raise Malformed("a primitive element has no length")
        return tag, position, INDEFINITE
    body = position + length - 0x80
    if length > 0x88:
        raise Malformed("a length is too large")
    if body > end:
        raise Truncated
    return tag, body, int.from_bytes(data[position:body])


def read(data: bytes, start: int = 0, end: int | None = None) -> Node:
    """The element that begins at `start`. What follows it is left alone."""
    if end is None:
        end = len(data)
    # The two usual forms of header are read here, since the call would cost more than that.
    body = start + 2
    if body > end:
        raise Truncated
    tag, length = data[start], data[start + 1]
    if length == 0x82 and tag & 0x1F != 0x1F and body + 2 <= end:
        length = data[body] << 8 | data[body + 1]
        body += 2
    elif length > 0x7F or tag & 0x1F == 0x1F:
        tag, body, length = header(data, start, end)
        if length == INDEFINITE:
            stop = _end_of_contents(data, body, end)
            return Node(data, tag, start, body, stop, stop + 2)
    stop = body + length
    if stop > end:
        raise Truncated
    return Node(data, tag, start, body, stop, stop)


def parse(data: bytes) -> Node:
    """The one element that `data` is."""
    node = read(data)
    if node.end != len(data):
        raise Malformed("bytes follow the end of the element")
    return node


def tagged(nodes: list[Node], tag: int) -> Node | None:
    """The optional field with this tag."""
    for node in nodes:
        if node.tag == tag:
            return node
    return None


def _end_of_contents(data: bytes, position: int, end: int) -> int:
    depth = 1
    for _ in range(50 * ELEMENTS.most):
        tag, body, length = header(data, position, end)
        if length == INDEFINITE:
            depth += 1
            NESTING.check(depth)
            length = 0
        elif tag == 0:
            if body + length != position + 2:
                raise Malformed("an end-of-contents mark has a length")
            depth -= 1
            if depth == 0:
                return position
        position = body + length
    raise ELEMENTS.error()


@lru_cache(maxsize=1024)
def _dotted(value: bytes) -> str:
    if not value or value[-1] & 0x80 or len(value) > 256:
        raise Malformed("an object identifier is damaged")
    arcs, arc = [], 0
    for octet in value:
        if arc == 0 and octet == 0x80:
            raise Malformed("an object identifier is padded")
        arc = arc << 7 | octet & 0x7F
        if octet < 0x80:
            arcs.append(arc)
            arc = 0
    first = min(arcs[0] // 40, 2)
    return ".".join(map(str, (first, arcs[0] - 40 * first, *arcs[1:])))


@lru_cache(maxsize=256)
def _moment(value: bytes) -> datetime:
    match = _TIME.fullmatch(value)
    if match is None:
        raise Malformed("a time is damaged")
    year, month, day, hour, minute, second = (int(part or 0) for part in match.groups()[:6])
    microsecond = int((match[7] or b"")[:6].ljust(6, b"0"))
    try:
        # A leap second has no datetime.
        second = 59 if second == 60 else second
        moment = datetime(year, month, day, hour, minute, second, microsecond, UTC)
        if (zone := match[8]) and zone != b"Z":
            offset = timedelta(hours=int(zone[1:3]), minutes=int(zone[3:]))
            moment += offset if zone.startswith(b"-") else -offset
    except (ValueError, OverflowError):
        raise Malformed("a time is out of range") from None
    return min(max(moment, _EARLIEST), _LATEST)
