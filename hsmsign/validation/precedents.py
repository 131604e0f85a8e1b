"""Judging a path once for all the files of a batch that pose the very same question."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from itertools import chain
from typing import Any, TypeVar

from hsmsign.cades.material import RevocationData
from hsmsign.validation.policy import Policy
from hsmsign.validation.run import Run

Answer = TypeVar("Answer")

_MOST_ANSWERS = 128
_MOST_BYTES = 1 << 17
"""A file with more validation data is judged on its own, so that it isn't kept in memory."""


class Precedents:
    """Answers given under one policy, at one validation time, with one rule for fetching."""

    def __init__(self, policy: Policy, since: float) -> None:
        self.policy, self.since = replace(policy, at=policy.at or policy.clock()), since
        self.answers: dict[Hashable, Any] = {}


class BatchRun(Run):
    def __init__(self, precedents: Precedents) -> None:
        super().__init__(precedents.policy, precedents.since)
        self._precedents = precedents.answers

    def recall(self, question: Hashable, judge: Callable[[], Answer]) -> Answer:
        """An earlier answer counts only if all that was at hand, and its proofs, were the same."""
        material = self.material
        size = sum(len(each.der) for each in (*material.certificates, *material.revocation))
        if size > _MOST_BYTES:
            return judge()
        at_hand = self._at_hand()
        proven = tuple(map(self.existed, at_hand))
        # The policy's own certificates are the same for all, and may be thousands.
        key = (question, tuple(material.certificates), tuple(material.revocation), at_hand, proven)
        if (known := self._precedents.get(key)) is None:
            if len(self._precedents) >= _MOST_ANSWERS:
                self._precedents.clear()
            known = self._precedents[key] = judge(), self._at_hand()
        elif known[1] != at_hand:
            # What was fetched for that answer is at hand for the next question, as it was then.
            self.add_revocation(known[1])
        answer: Answer = known[0]
        return answer

    def _at_hand(self) -> tuple[RevocationData, ...]:
        return tuple(chain(*self._crls.values(), *self._answers.values()))


def recall(run: Run, question: Hashable, judge: Callable[[], Answer]) -> Answer:
    """`question` holds whatever `judge` depends on, apart from the run's validation data."""
    return run.recall(question, judge) if isinstance(run, BatchRun) else judge()
