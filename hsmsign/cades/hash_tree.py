"""The hash tree of RFC 4998, 4.2: many objects under one time-stamp."""

from collections.abc import Iterable, Sequence

from hsmsign.crypto.digests import Digest

Reduced = tuple[tuple[bytes, ...], ...]
"""The lists of hash values that lead from one group of objects to the root."""


def node(digest: Digest, values: Sequence[bytes]) -> bytes:
    """What stands for some hash values one level up. A value that is alone stands for itself."""
    return values[0] if len(values) == 1 else digest.of(*sorted(values))


def root(digest: Digest, reduced: Reduced) -> bytes:
    """Where a reduced tree leads (4.3). A first list of one is not hashed, as in other tools."""
    first, *higher = reduced
    value = node(digest, first)
    for siblings in higher:
        value = node(digest, (value, *siblings))
    return value


class HashTree:
    """A binary tree over at least one leaf. Each level is one string, to keep a large one small."""

    def __init__(self, digest: Digest, leaves: Iterable[bytes]) -> None:
        self._size = size = digest.size
        level = bytearray()
        for leaf in leaves:
            level += leaf
        self._levels = [level]
        while len(level) > size:
            below, level = level, bytearray()
            for at in range(0, len(below) // size, 2):
                pair = (self._value(below, at), self._value(below, at + 1))
                level += node(digest, [value for value in pair if value])
            self._levels.append(level)
        self.root = bytes(level)

    def reduced(self, position: int, group: Sequence[bytes]) -> Reduced:
        """The way up from the leaf at `position`, which is the `node` of `group`."""
        siblings = (self._value(level, (position >> n) ^ 1) for n, level in enumerate(self._levels))
        lists: list[tuple[bytes, ...]] = [(sibling,) for sibling in siblings if sibling]
        if len(group) > 1:
            return (tuple(sorted(group)), *lists)
        # A lone object shares the first list with its sibling, which leaves one way to read it.
        return (tuple(sorted((*group, *lists[0]))), *lists[1:]) if lists else ()

    def _value(self, level: bytearray, position: int) -> bytes:
        return bytes(level[position * self._size : (position + 1) * self._size])
