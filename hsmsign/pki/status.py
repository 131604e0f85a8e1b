"""What one CRL or OCSP answer says about one certificate."""

from datetime import datetime
from typing import NamedTuple, Protocol

from hsmsign.crypto.names import Name
from hsmsign.crypto.x509 import Extension

INVALIDITY_DATE = "2.5.29.24"

REASONS = {
    0: "no reason given",
    1: "key compromise",
    2: "CA compromise",
    3: "affiliation changed",
    4: "superseded",
    5: "cessation of operation",
    6: "on hold",
    9: "privilege withdrawn",
    10: "attribute authority compromise",
}
ON_HOLD = 6
REMOVED_FROM_CRL = 8

ALL_REASONS = frozenset(range(1, 9))
"""The bits of ReasonFlags (RFC 5280, 4.2.1.13). The bit of a hold is ON_HOLD too."""


class Revocable(Protocol):
    """A public-key certificate or an attribute certificate."""

    der: bytes
    issuer: Name
    serial: int
    serial_der: bytes
    not_after: datetime
    extensions: dict[str, Extension]


class Revocation(NamedTuple):
    time: datetime
    reason: int
    understood: bool = True
    """If not, it still revokes, but can't show that the certificate held until `time`."""

    @classmethod
    def of(cls, time: datetime, reason: int, extensions: dict[str, Extension]) -> "Revocation":
        """A key may be known to have been compromised before it was revoked (RFC 5280, 5.3.2)."""
        if INVALIDITY_DATE in extensions:
            time = min(time, extensions[INVALIDITY_DATE].node.time())
        return cls(time, reason)

    def __str__(self) -> str:
        return REASONS.get(self.reason, f"reason {self.reason}")


class Status(NamedTuple):
    this_update: datetime
    next_update: datetime | None
    revocation: Revocation | None
    reasons: frozenset[int] = ALL_REASONS
    """The reasons for revocation that this source would have told of."""
    remembers_from: datetime | None = None
    """Certificates that expired at or after this time are still covered."""
