"""Judging a path once for all the files of a batch that pose the very same question."""

import time
from collections.abc import Callable, Hashable
from itertools import chain
from typing import Any, NamedTuple, TypeVar

from hsmsign.cades.material import RevocationData
from hsmsign.crypto.x509 import Cert
from hsmsign.validation.policy import Policy
from hsmsign.validation.run import Run

Answer = TypeVar("Answer")

_MOST_ANSWERS = 128
_MOST_BYTES = 1 << 17
"""A file with more validation data is judged on its own, so that it isn't kept in memory."""


class Precedents:
    """Answers given under one policy, at one validation time, with one rule for fetching."""

    def __init__(self, policy: Policy, since: float | None) -> None:
        self.policy, self.since = policy, since
        self.at = policy.at or policy.clock()
        self.made = time.monotonic()
        self.answers: dict[Hashable, Any] = {}


class _AtHand(NamedTuple):
    certificates: tuple[Cert, ...]
    """Without the policy's own, which are the same for all, and may be thousands."""
    revocation: tuple[RevocationData, ...]


class BatchRun(Run):
    def __init__(self, precedents: Precedents) -> None:
        super().__init__(precedents.policy, precedents.since, precedents.at)
        self._precedents = precedents.answers

    def recall(self, question: Hashable, judge: Callable[[], Answer]) -> Answer:
        """An earlier answer counts only if all that was at hand, and its proofs, were the same."""
        stored, at_hand = tuple(self.material.revocation), self._at_hand()
        if sum(len(each.der) for each in (*at_hand.certificates, *stored)) > _MOST_BYTES:
            return judge()
        key = (question, stored, at_hand, tuple(map(self.existed, at_hand.revocation)))
        if (known := self._precedents.get(key)) is None:
            if len(self._precedents) >= _MOST_ANSWERS:
                self._precedents.clear()
            known = self._precedents[key] = judge(), self._at_hand()
        elif known[1] != at_hand:
            # What was fetched for that answer is at hand for the next question, as it was then.
            self.pool.add(known[1].certificates)
            self.add_revocation(known[1].revocation)
        answer: Answer = known[0]
        return answer

    def _at_hand(self) -> _AtHand:
        return _AtHand(self.pool.own, tuple(chain(*self._crls.values(), *self._answers.values())))


class SameSecond:
    """Starts runs. Those that start within one second of the clock share their precedents."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self._latest: Precedents | None = None

    def run(self, since: float | None = None) -> Run:
        latest, new = self._latest, Precedents(self._policy, since)
        if not (
            latest
            and latest.since == since
            and latest.at.replace(microsecond=0) == new.at.replace(microsecond=0)
            and new.made - latest.made < 1  # a caller's clock may stand still
        ):
            latest = self._latest = new
        return BatchRun(latest)


def recall(run: Run, question: Hashable, judge: Callable[[], Answer]) -> Answer:
    """`question` holds whatever `judge` depends on, apart from the run's validation data."""
    return run.recall(question, judge) if isinstance(run, BatchRun) else judge()
