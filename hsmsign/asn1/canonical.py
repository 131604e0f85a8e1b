"""Telling DER from the rest of BER (X.690, 10 and 11)."""

from hsmsign.asn1 import der, tlv
from hsmsign.limits import NESTING

_FIRST_APPLICATION_TAG = 0x40


def der_fault(node: tlv.Node, depth: int = 0) -> str | None:
    """How an element departs from DER, as far as that shows without its schema."""
    NESTING.check(depth)
    if node.indefinite:
        return "a length is indefinite"
    if node.tag <= 0xFF and node.body - node.start != len(der.header(0, node.stop - node.body)):
        return "a length is padded"
    if not node.tag & tlv.CONSTRUCTED:
        return None
    if node.tag < _FIRST_APPLICATION_TAG and node.tag not in (tlv.SEQUENCE, tlv.SET):
        return "a string is split into pieces"
    try:
        children = node.children()
    except ValueError as cause:
        return str(cause)
    if node.tag == tlv.SET and (members := [child.raw for child in children]) != sorted(members):
        return "a SET is not sorted"
    return next(filter(None, (der_fault(child, depth + 1) for child in children)), None)
