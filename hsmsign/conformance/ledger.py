"""Collecting what each rule met, in every place where it applies."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from hsmsign.conformance.assertions import ASSERTIONS
from hsmsign.conformance.report import FAIL, NOT_APPLICABLE, PASS, WARNING, Assertion, Breach
from hsmsign.conformance.requirements import REQUIREMENTS
from hsmsign.conformance.rules import MANDATORY, Rule

_RULES = ASSERTIONS | REQUIREMENTS
_MOST_FINDINGS = 50


@dataclass(frozen=True)
class Ledger:
    """Writes under one place in the file. A rule that is never written is not applicable."""

    where: str = ""
    _entries: dict[str, dict[Breach, None]] = field(default_factory=dict)

    def at(self, place: str) -> "Ledger":
        """The same ledger, further in."""
        return replace(self, where=f"{self.where}, {place}" if self.where else place)

    def applies(self, key: str) -> None:
        """The rule passes, unless a breach is written here or elsewhere."""
        self._entries.setdefault(_RULES[key].id, {})

    def expect(self, key: str, holds: object, otherwise: str) -> None:
        self.applies(key)
        if not holds:
            self.breach(key, otherwise)

    def breach(self, key: str, found: str) -> None:
        self._write(key, FAIL if _RULES[key].prescription == MANDATORY else WARNING, found)

    def doubt(self, key: str, found: str) -> None:
        """For what breaks the rule unless something that the file can't show excuses it."""
        self._write(key, WARNING, found)

    @property
    def failed(self) -> bool:
        return any(breach.result == FAIL for each in self._entries.values() for breach in each)

    def results(self, rules: Mapping[str, Rule]) -> tuple[Assertion, ...]:
        return tuple(Assertion(*rule, *self._result(rule)) for rule in rules.values())

    def _write(self, key: str, result: str, found: str) -> None:
        breach = Breach(result, self.where or "the file", found)
        self._entries.setdefault(_RULES[key].id, {})[breach] = None

    def _result(self, rule: Rule) -> tuple[str, tuple[Breach, ...]]:
        if rule.id not in self._entries:
            return NOT_APPLICABLE, ()
        breaches = sorted(self._entries[rule.id], key=lambda breach: breach.result != FAIL)
        if rest := breaches[_MOST_FINDINGS:]:
            breaches[_MOST_FINDINGS:] = [Breach(rest[0].result, "elsewhere", f"{len(rest):,} more")]
        return breaches[0].result if breaches else PASS, tuple(breaches)
