"""What a series of checks adds up to: problems that stop a pass, and notes that don't."""

from typing import NamedTuple

from hsmsign.cades.material import RevocationData
from hsmsign.crypto.x509 import Cert
from hsmsign.pki.status import Revocable
from hsmsign.validation.report import Deadline, Finding, Indication


class Problem(NamedTuple):
    indication: Indication
    sub_indication: str
    finding: Finding


class Outcome:
    """Passes until a check says otherwise. It also gathers what the checks relied on."""

    __slots__ = ("certificates", "deadlines", "evidence", "notes", "problems")

    def __init__(self) -> None:
        self.problems: list[Problem] = []
        self.notes: list[Finding] = []
        self.certificates: list[Cert] = []
        self.evidence: list[tuple[Revocable, RevocationData]] = []
        self.deadlines: list[Deadline] = []

    def fail(self, sub_indication: str, code: str, message: str, hint: str) -> None:
        finding = Finding(code, "error", message, hint)
        self.problems.append(Problem(Indication.TOTAL_FAILED, sub_indication, finding))

    def doubt(self, sub_indication: str, code: str, message: str, hint: str) -> None:
        finding = Finding(code, "error", message, hint)
        self.problems.append(Problem(Indication.INDETERMINATE, sub_indication, finding))

    def warn(self, code: str, message: str, hint: str | None = None) -> None:
        self.notes.append(Finding(code, "warning", message, hint))

    def note(self, code: str, message: str) -> None:
        self.notes.append(Finding(code, "info", message))

    def include(self, other: "Outcome") -> None:
        self.problems += other.problems
        self.notes += other.notes
        self.deadlines += other.deadlines
        self.rely_on(other)

    def rely_on(self, other: "Outcome") -> None:
        self.certificates += other.certificates
        self.evidence += other.evidence

    @property
    def problem(self) -> Problem | None:
        """The first failure, or else the first doubt."""
        if not self.problems:
            return None
        return min(self.problems, key=lambda p: p.indication is not Indication.TOTAL_FAILED)

    @property
    def indication(self) -> Indication:
        return problem.indication if (problem := self.problem) else Indication.TOTAL_PASSED

    @property
    def sub_indication(self) -> str | None:
        return problem.sub_indication if (problem := self.problem) else None

    @property
    def findings(self) -> tuple[Finding, ...]:
        first = [problem.finding] if (problem := self.problem) else []
        return tuple(dict.fromkeys([*first, *(p.finding for p in self.problems), *self.notes]))
