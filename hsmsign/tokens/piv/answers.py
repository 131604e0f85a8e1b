"""What a PIV card's answers mean. These are pure functions, which raise only ValueError."""

import zlib

from hsmsign.asn1 import tlv
from hsmsign.tokens.piv.apdu import LONGEST_ANSWER

APPLICATION_PIN, GLOBAL_PIN = 0x80, 0x00

_BLOCKED = 0x6983
_PIN_USAGE_POLICY = tlv.header(b"\x5f\x2f\x00", 0, 3)[0]
_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS


def certificate(answer: bytes) -> bytes | None:
    """The DER in a certificate container (SP 800-73-4 part 1, appendix A); None if it is empty."""
    fields = _fields(answer, 0x53)
    encoded = fields.get(0x70)
    if not encoded:
        return None
    # The bytes decide, because the flag in CertInfo is not always set.
    if encoded[0] != tlv.SEQUENCE:
        encoded = _inflated(encoded)
    return tlv.read(encoded).raw


def guid(chuid: bytes) -> bytes | None:
    """The card's UUID in its CHUID. Older cards leave it zero."""
    value = _fields(chuid, 0x53).get(0x34, b"")
    return value if len(value) == 16 and any(value) else None


def pin_reference(discovery: bytes) -> int:
    """The PIN that the holder knows as "the" PIN (SP 800-73-4 part 1, 3.3.2)."""
    policy = _fields(discovery, 0x7E).get(_PIN_USAGE_POLICY, b"")
    prefers_global = len(policy) == 2 and policy[0] & 0x20 and policy[1] == 0x20
    return GLOBAL_PIN if prefers_global else APPLICATION_PIN


def signature(answer: bytes) -> bytes:
    """The response in a dynamic authentication template (SP 800-73-4 part 2, 3.2.4)."""
    value = _fields(answer, 0x7C).get(0x82)
    if not value:
        raise tlv.Malformed("it holds no signature")
    return value


def tries_left(status: int) -> int | None:
    """The tries that the status of a VERIFY tells of (SP 800-73-4 part 2, 3.2.1)."""
    if status & 0xFFF0 == 0x63C0:
        return status & 0x0F
    return 0 if status == _BLOCKED else None


def _fields(data: bytes, outer: int) -> dict[int, bytes]:
    """The values in a template. PIV's tags look constructed to ASN.1, but hold plain bytes."""
    tag, position, end = _element(data, 0, len(data))
    if tag != outer:
        raise tlv.Malformed(f"it has tag {tag:#04x} where {outer:#04x} belongs")
    fields: dict[int, bytes] = {}
    while position < end:
        tag, body, position = _element(data, position, end)
        fields.setdefault(tag, data[body:position])
    return fields


def _element(data: bytes, position: int, end: int) -> tuple[int, int, int]:
    tag, body, length = tlv.header(data, position, end)
    if not 0 <= length <= end - body:
        raise tlv.Truncated
    return tag, body, body + length


def _inflated(data: bytes) -> bytes:
    inflater = zlib.decompressobj(_GZIP_OR_ZLIB)
    try:
        plain = inflater.decompress(data, LONGEST_ANSWER)
    except zlib.error:
        raise tlv.Malformed("it is neither DER nor gzip") from None
    if not inflater.eof:
        raise tlv.Malformed(f"it is cut short, or unpacks to over {LONGEST_ANSWER:,} bytes")
    return plain
