"""Changing what a container holds while every member keeps its bytes."""

from collections.abc import Sequence
from itertools import pairwise

from hsmsign.asn1 import der, tlv


def brackets(tag: int, length: int, indefinite: bool) -> tuple[bytes, bytes]:
    """What goes before and after `length` bytes of contents."""
    if indefinite:
        return bytes((tag, 0x80)), tlv.END_OF_CONTENTS
    return der.header(tag, length), b""


def refilled(container: tlv.Node, members: Sequence[bytes]) -> bytes:
    """The container around other members, in the length form that it had."""
    before, after = brackets(container.tag, sum(map(len, members)), container.indefinite)
    return b"".join((before, *members, after))


def members_of(container: tlv.Node | None) -> list[bytes]:
    return [member.raw for member in container.children()] if container else []


def in_der_order(members: Sequence[bytes]) -> bool:
    return all(first <= second for first, second in pairwise(members))


def with_members(container: tlv.Node | None, tag: int, new: Sequence[bytes]) -> bytes:
    """A SET OF with more members."""
    if container is None:
        return der.set_of(new, tag) if new else b""
    if not new:
        return container.raw
    old = members_of(container)
    return changed_set(container, old, [*old, *new])


def with_replaced(container: tlv.Node, old: bytes, new: bytes, *, as_set: bool = False) -> bytes:
    """A container with one member replaced, or dropped when `new` is empty."""
    before = members_of(container)
    after = before.copy()
    after[before.index(old)] = new
    return changed_set(container, before, after) if as_set else refilled(container, after)


def changed_set(container: tlv.Node, before: Sequence[bytes], after: Sequence[bytes]) -> bytes:
    """A SET OF with other members. DER stays DER; any other order is left as it is."""
    keep_sorted = in_der_order(before) and not container.indefinite
    return refilled(container, sorted(after) if keep_sorted else after)
