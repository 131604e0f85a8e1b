"""Proofs of existence (EN 319 102-1, 5.6.2.3): when each object was there, and for how long
that can still be shown.
"""

from collections.abc import Iterable
from datetime import datetime
from operator import attrgetter
from typing import NamedTuple

from hsmsign.validation.report import Deadline, Finding

_TIME = attrgetter("time")

FILE = b"the whole file"
"""Holds every object. Other holders are the stored bytes of what they stand for."""


class Poe(NamedTuple):
    """What one trusted time-stamp or evidence record proves."""

    time: datetime
    lasts: Deadline
    archive: bool
    """Whether it hashes its objects anew, and so outlasts their algorithms."""
    doubts: tuple[Finding, ...] = ()
    """Its warnings, which go to whatever it dates."""

    def outdoes(self, other: "Poe") -> bool:
        return (
            self.time <= other.time
            and self.lasts.time >= other.lasts.time
            and self.archive >= other.archive
        )


class Proof(NamedTuple):
    """All that proves one object's existence."""

    time: datetime
    """The earliest proven time. Without a proof, it is the validation time."""
    poes: tuple[Poe, ...] = ()
    doubts: tuple[Finding, ...] = ()
    """The warnings on what proves that time."""

    def older_than(self, end: Deadline, *, archive: bool = False) -> Deadline:
        """Until when the object can be shown to be older than `end`.

        Before `end` that takes no proof. Afterwards it takes one from before `end`.
        """
        for poe in self.poes:
            if poe.time < end.time < poe.lasts.time and poe.archive >= archive:
                return max(p.lasts for p in self.poes if p.time < end.time and p.archive >= archive)
        return end

    @property
    def lasts(self) -> Deadline | None:
        """When the last of the proofs runs out."""
        return max((poe.lasts for poe in self.poes), default=None)

    @property
    def archived(self) -> bool:
        return any(poe.archive for poe in self.poes)


class PoeSet:
    def __init__(self, at: datetime) -> None:
        self._unproven = Proof(at)
        self._poes: dict[bytes, tuple[Poe, ...]] = {}
        self.archives = False
        """Whether anything is under an archive time-stamp or an evidence record."""

    def add(self, objects: Iterable[bytes], poe: Poe) -> None:
        merged: dict[tuple[Poe, ...], tuple[Poe, ...]] = {}
        for key in objects:
            held = self._poes.get(key, ())
            if (new := merged.get(held)) is None:
                new = merged[held] = _with(held, poe)
            self._poes[key] = new
            self.archives |= poe.archive

    def proof(self, holders: Iterable[bytes]) -> Proof:
        """The proof for an object that lies inside each of `holders`."""
        if not self._poes:
            return self._unproven
        poes: tuple[Poe, ...] = ()
        for holder in holders:
            for poe in self._poes.get(holder, ()):
                poes = _with(poes, poe) if poes else (poe,)
        if not poes:
            return self._unproven
        first = min(poes, key=_TIME)
        return Proof(min(self._unproven.time, first.time), poes, first.doubts)

    def proves_as_much(self, holders: Iterable[bytes], proof: Proof) -> bool:
        """Whether one of `holders` has a proof that is as good in every way."""
        held = filter(None, map(self._poes.get, holders))
        return any(
            all(any(a.outdoes(b) and a.doubts in ((), b.doubts) for a in poes) for b in proof.poes)
            for poes in held
        )


def _with(poes: tuple[Poe, ...], new: Poe) -> tuple[Poe, ...]:
    """Only the proofs that no other outdoes are kept, so that a long chain of renewals is one."""
    if any(poe.outdoes(new) for poe in poes):
        return poes
    return (*(poe for poe in poes if not new.outdoes(poe)), new)
