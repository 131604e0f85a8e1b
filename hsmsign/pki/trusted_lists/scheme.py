"""What a trusted list says about itself and about other lists (TS 119 612, 5.3)."""

from dataclasses import dataclass
from datetime import datetime

from hsmsign.crypto.x509 import Cert

EU = "EU"
"""The territory of the list of lists."""


@dataclass(frozen=True)
class Edition:
    country: str
    sequence: int
    issued: datetime
    next_update: datetime | None
    """None for a closed list, which will never be updated (5.3.15)."""

    def lapsed(self, at: datetime) -> bool:
        return self.next_update is not None and self.next_update < at

    def older_than(self, other: "Edition") -> bool:
        """A closed list also by its date alone, since a key that has expired can sign one."""
        back_dated = self.next_update is None and self.issued < other.issued
        return back_dated or (self.sequence, self.issued) < (other.sequence, other.issued)


@dataclass(frozen=True)
class Pointer:
    """Where a country's list is, and who may sign it (5.3.13)."""

    url: str
    signers: tuple[Cert, ...]


@dataclass(frozen=True)
class Scheme:
    edition: Edition
    pointers: dict[str, Pointer]
    references: tuple[str, ...]
    """In the list of lists: its pivots and the Official Journal's notices, the newest first."""

    @property
    def own_signers(self) -> tuple[Cert, ...]:
        return self.pointers[EU].signers if EU in self.pointers else ()

    @property
    def pivots(self) -> list[str]:
        return [url for url in self.references if url.lower().endswith(".xml")]

    @property
    def journal(self) -> str | None:
        pivots = set(self.pivots)
        return next((url for url in self.references if url not in pivots), None)

    @property
    def pivots_since_journal(self) -> list[str]:
        return self.pivots[: self.references.index(self.journal) if self.journal else None]
