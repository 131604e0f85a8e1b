"""A DER writer that joins parts which are already encoded."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime
from functools import lru_cache

from hsmsign.asn1 import tlv

NULL = b"\x05\x00"
TRUE = b"\x01\x01\xff"


@lru_cache(maxsize=256)
def header(tag: int, length: int) -> bytes:
    if length < 0x80:
        return bytes((tag, length))
    size = (length.bit_length() + 7) // 8
    return bytes((tag, 0x80 | size)) + length.to_bytes(size)


def element(tag: int, *parts: bytes) -> bytes:
    contents = b"".join(parts)
    return header(tag, len(contents)) + contents


def sequence(*parts: bytes) -> bytes:
    contents = b"".join(parts)
    return header(tlv.SEQUENCE, len(contents)) + contents


def set_of(parts: Iterable[bytes], tag: int = tlv.SET) -> bytes:
    """A SET OF, in the order that DER asks for (X.690, 11.6)."""
    return element(tag, *sorted(parts))


def explicit(number: int, *parts: bytes) -> bytes:
    """A constructed, context-specific element: [number]."""
    return element(0xA0 | number, *parts)


def octets(value: bytes) -> bytes:
    return header(tlv.OCTET_STRING, len(value)) + value


def bits(value: bytes) -> bytes:
    return element(tlv.BIT_STRING, b"\0", value)


def integer(value: int) -> bytes:
    size = (value + (value < 0)).bit_length() // 8 + 1
    return element(tlv.INTEGER, value.to_bytes(size, signed=True))


def utf8(text: str) -> bytes:
    return element(tlv.UTF8_STRING, text.encode())


def ia5(text: str) -> bytes:
    return element(tlv.IA5_STRING, text.encode("ascii"))


def is_oid(text: str) -> bool:
    arcs = r"([01]\.[1-3]?[0-9]|2\.(0|[1-9][0-9]*))(\.(0|[1-9][0-9]*))*"
    return len(text) < 256 and re.fullmatch(arcs, text) is not None


@lru_cache(maxsize=512)
def oid(dotted: str) -> bytes:
    first, second, *rest = map(int, dotted.split("."))
    encoded = bytearray()
    for arc in (40 * first + second, *rest):
        shifts = range((max(arc.bit_length(), 1) - 1) // 7 * 7, -1, -7)
        encoded.extend(arc >> shift & 0x7F | (0x80 if shift else 0) for shift in shifts)
    return element(tlv.OID, bytes(encoded))


def generalized_time(moment: datetime) -> bytes:
    return element(tlv.GENERALIZED_TIME, f"{moment.astimezone(UTC):%Y%m%d%H%M%S}Z".encode())


def utc_time(moment: datetime) -> bytes:
    return element(tlv.UTC_TIME, f"{moment.astimezone(UTC):%y%m%d%H%M%S}Z".encode())


def time(moment: datetime) -> bytes:
    """The Time choice: UTCTime from 1950 to 2049, else GeneralizedTime (RFC 5652, 11.3)."""
    in_range = 1950 <= moment.astimezone(UTC).year <= 2049
    return utc_time(moment) if in_range else generalized_time(moment)
