"""Moments and durations: as people type them, and as we print them."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from hsmsign.errors import UsageError

Clock = Callable[[], datetime]

SKEW = timedelta(minutes=5)
"""How far another party's clock may be from ours."""

_UNITS = {
    name: seconds
    for seconds, names in {
        1: "s sec secs second seconds",
        60: "m min mins minute minutes",
        3600: "h hr hrs hour hours",
        86400: "d day days",
        7 * 86400: "w week weeks",
        30 * 86400: "mo month months",
        365 * 86400: "y year years",
    }.items()
    for name in names.split()
}
_AMOUNT = re.compile(r"(\d+(?:\.\d+)?)\s*([a-z]+)\s*")
_NAMED_MONTH = ("%d %B %Y", "%d %b %Y", "%B %d, %Y", "%b %d, %Y", "%b %d %H:%M:%S %Y")


def now() -> datetime:
    return datetime.now(UTC)


def iso(moment: datetime) -> str:
    """The form used in JSON: 2026-01-02T03:04:05Z."""
    return moment.astimezone(UTC).replace(tzinfo=None).isoformat(timespec="seconds") + "Z"


def readable(moment: datetime) -> str:
    """The form used in sentences: 2026-01-02 03:04:05 UTC."""
    return iso(moment).replace("T", " ").replace("Z", " UTC")


def parse_time(value: str | datetime) -> datetime:
    """A moment in UTC. A value without a zone is UTC, so it means the same on every machine."""
    try:
        moment = value if isinstance(value, datetime) else _spelled(value)
        moment = moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        ambiguous = re.match(r"\s*\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}", str(value))
        problem = "is ambiguous: day and month could be swapped" if ambiguous else "is not a time"
        raise UsageError(
            "bad-time", f"{value!r} {problem}", "write the year first: 2026-01-31T12:00:00Z"
        ) from None
    if not 1900 <= moment.year <= 9000:
        raise UsageError("bad-time", f"{value!r} is out of range", "use a year from 1900 to 9000")
    return moment


def _spelled(text: str) -> datetime:
    text = " ".join(text.upper().split())
    if text == "NOW":
        return now()
    text = re.sub(r" ?(UTC|GMT|Z)$", "Z", text)
    with suppress(ValueError):
        return _year_first(text)
    for layout in _NAMED_MONTH:
        for clock in ("", " %H:%M", " %H:%M:%S"):
            with suppress(ValueError, re.error):
                return datetime.strptime(text.removesuffix("Z") + "Z", f"{layout}{clock}%z")
    raise ValueError(text)


def _year_first(text: str) -> datetime:
    if date := re.match(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?!\d)", text):
        text = f"{date[1]}-{date[2]:0>2}-{date[3]:0>2}{text[date.end() :]}"
    elif re.fullmatch(r"\d{14}Z?", text):
        text = f"{text[:8]}T{text[8:]}"
    # fromisoformat takes any character as the separator, and would read an offset as a time.
    if not re.fullmatch(r"(\d{4}-\d\d-\d\d|\d{8})([T ]\d.*|Z)?", text):
        raise ValueError(text)
    return datetime.fromisoformat(re.sub(r" (?=[+-])", "", text.removesuffix("Z")))


def parse_duration(value: str | timedelta) -> timedelta:
    """A duration such as 90d, "1h 30m", "6 months", P30D, or a number of seconds."""
    if isinstance(value, timedelta):
        seconds = value.total_seconds()
    else:
        text = value.strip().lower()
        if text.startswith("p"):
            date, _, clock = text[1:].partition("t")
            text = date.replace("m", "mo") + clock
        elif text.isdecimal():
            text += "s"
        parts = _AMOUNT.findall(text)
        known = parts and not _AMOUNT.sub("", text) and all(unit in _UNITS for _, unit in parts)
        seconds = sum(float(amount) * _UNITS[unit] for amount, unit in parts) if known else -1
    if not 0 <= seconds <= 900 * _UNITS["y"]:
        raise UsageError(
            "bad-duration", f"{value!r} is not a duration", "write it like 30m, 24h, 90d or 2y"
        )
    return timedelta(seconds=seconds)
