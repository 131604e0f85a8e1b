"""The one table of dates on which algorithms stop proving anything."""

import re
from collections.abc import Mapping
from datetime import UTC, date, datetime

from hsmsign import times
from hsmsign.crypto import digests
from hsmsign.crypto.public_key import PublicKey
from hsmsign.errors import UsageError

# A row "rsa-2048" holds for keys of up to that size. An algorithm with no row has no end.
# The dates from 2014 on follow NIST SP 800-57 part 1: 80-bit strength ends with 2013, and
# 112-bit strength with 2030.
END_DATES = {
    "md5": "2004-08-01",
    "sha1": "2012-08-01",
    "ripemd160": "2014-08-01",
    "sha224": "2031-01-01",
    "sha512-224": "2031-01-01",
    "sha3-224": "2031-01-01",
    "rsa-1000": "2000-01-01",
    "rsa-1899": "2014-01-01",
    "rsa-2999": "2031-01-01",
    "dsa-1000": "2000-01-01",
    "dsa-2047": "2014-01-01",
    "dsa-2999": "2031-01-01",
    "ecdsa-223": "2014-01-01",
    "ecdsa-255": "2031-01-01",
}
_FIXED_SIZE = ("ed25519", "ed448", "ml-dsa-44", "ml-dsa-65", "ml-dsa-87")

Overrides = Mapping[str, str | date | None]


class Lifetimes:
    """The table with a user's rows on top. None, or "never", lifts an end date."""

    def __init__(self, overrides: Overrides | None = None) -> None:
        self._named: dict[str, datetime | None] = {}
        self._sized: list[tuple[str, int, datetime | None]] = []
        for rows in (END_DATES, overrides or {}):
            sized = []
            for name, value in rows.items():
                name, end = name.strip().lower(), _end(value)
                if size := re.fullmatch(r"(rsa|dsa|ecdsa)[-_ ]?(\d+)", name):
                    sized.append((size[1], int(size[2]), end))
                else:
                    self._named[name if name in _FIXED_SIZE else _digest_name(name)] = end
            self._overlay(sorted(sized, key=lambda row: row[1]))

    def of_digest(self, name: str | None) -> datetime | None:
        return self._named.get(name or "")

    def of_key(self, key: PublicKey) -> datetime | None:
        for kind, bits, end in self._sized:
            if kind == key.kind and key.bits <= bits:
                return end
        return self._named.get(key.kind)

    def _overlay(self, rows: list[tuple[str, int, datetime | None]]) -> None:
        """A new row takes over its own size class. Weaker classes never outlive it."""
        merged = []
        for kind, bits, end in self._sized:
            above = [row for row in rows if row[0] == kind and row[1] >= bits]
            ends = [moment for moment in (end, *(row[2] for row in above)) if moment]
            if all(row[1] != bits for row in above):
                merged.append((kind, bits, min(ends, default=None)))
        self._sized = sorted([*rows, *merged], key=lambda row: row[1])


def _end(value: str | date | None) -> datetime | None:
    if value is None or str(value).strip().lower() == "never":
        return None
    if isinstance(value, date) and not isinstance(value, datetime):
        return datetime(value.year, value.month, value.day, tzinfo=UTC)
    return times.parse_time(value if isinstance(value, datetime) else str(value))


def _digest_name(name: str) -> str:
    try:
        return digests.named(name).name
    except UsageError:
        raise UsageError(
            "bad-algorithm",
            f"{name!r} is not an algorithm that can have an end date",
            "name a digest (sha256), a key size (rsa-2048, ecdsa-256), or ed25519",
        ) from None
