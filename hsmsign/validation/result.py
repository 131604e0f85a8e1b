"""What a series of checks adds up to: problems that stop a pass, and notes that don't."""

from collections.abc import Iterable
from enum import StrEnum
from typing import Literal, NamedTuple

from hsmsign.cades.material import RevocationData
from hsmsign.crypto.x509 import Cert
from hsmsign.pki.status import Revocable
from hsmsign.validation.report import Deadline, Finding, Indication

DO_NOT_RELY = "do not rely on it; ask the signer for the file again"

# EN 319 102-1, 5.1.3.
SubIndication = Literal[
    "FORMAT_FAILURE",
    "HASH_FAILURE",
    "SIG_CRYPTO_FAILURE",
    "REVOKED",
    "EXPIRED",
    "NOT_YET_VALID",
    "SIG_CONSTRAINTS_FAILURE",
    "CHAIN_CONSTRAINTS_FAILURE",
    "CERTIFICATE_CHAIN_GENERAL_FAILURE",
    "CRYPTO_CONSTRAINTS_FAILURE",
    "POLICY_PROCESSING_ERROR",
    "TIMESTAMP_ORDER_FAILURE",
    "NO_SIGNING_CERTIFICATE_FOUND",
    "NO_CERTIFICATE_CHAIN_FOUND",
    "REVOKED_NO_POE",
    "REVOKED_CA_NO_POE",
    "OUT_OF_BOUNDS_NO_POE",
    "REVOCATION_OUT_OF_BOUNDS_NO_POE",
    "CRYPTO_CONSTRAINTS_FAILURE_NO_POE",
    "NO_POE",
    "TRY_LATER",
    "SIGNED_DATA_NOT_FOUND",
]


class Cause(StrEnum):
    """The codes of the findings that other code acts on."""

    CA_RETIRED = "ca-retired"
    CA_WITHDRAWN = "ca-withdrawn"
    LIMIT_EXCEEDED = "limit-exceeded"
    NO_SIGNING_CERTIFICATE = "no-signing-certificate"
    NO_TRUST_ANCHOR = "no-trust-anchor"
    NOT_REFRESHED = "revocation-not-refreshed"
    ON_HOLD = "on-hold"
    REVOCATION_EARLY = "revocation-early"
    REVOCATION_STORED = "revocation-stored"
    REVOCATION_UNKNOWN = "revocation-unknown"
    REVOKED = "revoked"
    REVOKED_LATER = "revoked-later"
    SERVICE_EXPIRED = "service-expired"
    SERVICE_RETIRED = "service-retired"
    SERVICE_WITHDRAWN = "service-withdrawn"
    UNTRUSTED = "untrusted"
    WEAK_ALGORITHM = "weak-algorithm"


class Problem(NamedTuple):
    indication: Indication
    sub_indication: SubIndication
    finding: Finding
    stored_would_serve: bool = False
    """Whether the revocation policy "stored" would lift it."""


class Result:
    """Passes until a check says otherwise. It also gathers what the checks relied on."""

    __slots__ = ("certificates", "deadlines", "evidence", "notes", "problems", "provisional")

    def __init__(self) -> None:
        self.problems: list[Problem] = []
        self.notes: list[Finding] = []
        self.certificates: list[Cert] = []
        self.evidence: list[tuple[Revocable, RevocationData]] = []
        self.deadlines: list[Deadline] = []
        """Until when each thing that it rests on holds, counting the proofs that there are."""
        self.provisional = False
        """Whether it rests on a key that may have ended, and that no source has just cleared."""

    def fail(self, sub_indication: SubIndication, code: str, message: str, hint: str) -> None:
        finding = Finding(str(code), "error", message, hint)
        self.problems.append(Problem(Indication.TOTAL_FAILED, sub_indication, finding))

    def indeterminate(
        self, sub_indication: SubIndication, code: str, message: str, hint: str
    ) -> None:
        finding = Finding(str(code), "error", message, hint)
        self.problems.append(Problem(Indication.INDETERMINATE, sub_indication, finding))

    def warn(self, code: str, message: str, hint: str | None = None) -> None:
        self.notes.append(Finding(str(code), "warning", message, hint))

    def note(self, code: str, message: str) -> None:
        self.notes.append(Finding(str(code), "info", message))

    def include(self, other: "Result") -> None:
        self.problems += other.problems
        self.notes += other.notes
        self.deadlines += other.deadlines
        self.rely_on(other)

    def rely_on(self, other: "Result") -> None:
        self.certificates += other.certificates
        self.evidence += other.evidence
        self.provisional |= other.provisional

    @classmethod
    def relying_on(cls, others: Iterable["Result"]) -> "Result":
        """One that holds the certificates and revocation data of all of them, and no findings."""
        result = cls()
        for other in others:
            result.rely_on(other)
        return result

    @property
    def revocation(self) -> list[RevocationData]:
        """Each CRL and OCSP answer that was relied on."""
        return list(dict.fromkeys(data for _, data in self.evidence))

    def has(self, *causes: Cause) -> bool:
        return bool(self.found(*causes))

    def found(self, *causes: Cause) -> list[Finding]:
        """The problems and notes that have one of these causes."""
        return [finding for finding in self.findings if finding.code in causes]

    def problems_besides(self, *causes: Cause) -> list[Problem]:
        return [problem for problem in self.problems if problem.finding.code not in causes]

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
    def sub_indication(self) -> SubIndication | None:
        return problem.sub_indication if (problem := self.problem) else None

    @property
    def findings(self) -> tuple[Finding, ...]:
        first = [problem.finding] if (problem := self.problem) else []
        return tuple(dict.fromkeys([*first, *(p.finding for p in self.problems), *self.notes]))
