"""Moments and durations: as people type them, and as we print them."""

import re
import unicodedata
from collections.abc import Callable
from datetime import UTC, datetime, timedelta, timezone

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
_LONGEST = 100

_MONTHS = "JANUARY FEBRUARY MARCH APRIL MAY JUNE JULY AUGUST SEPTEMBER OCTOBER NOVEMBER DECEMBER"
_MONTH_NUMBERS = {
    name[:length]: number for number, name in enumerate(_MONTHS.split(), 1) for length in (3, 4, 9)
}
_YEAR, _DAY, _NAME = r"(?P<year>\d{4})", r"(?P<day>\d\d?)", r"(?P<month>[A-Z]+)\.?"
_SECOND = r"(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?"
_CLOCK = rf"(?P<hour>\d\d?):(?P<minute>\d\d)(?::{_SECOND})?(?: ?(?P<half>[AP])M)?"
_DIGITS = rf"(?P<hour>\d\d)(?P<minute>\d\d)(?:{_SECOND})?"
_OFFSET = r"(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d))?"
_ZONE = rf"(?: ?Z| ?(?:UTC|GMT)?(?(hour){_OFFSET}|(?!))| ?UTC| ?GMT)?"
_WEEKDAY = r"(?:(?:MON|TUES?|WED(?:NES)?|THU(?:RS)?|FRI|SAT(?:UR)?|SUN)(?:DAY)?,? )?"
# datetime.fromisoformat is not used: it reads 12.30 as noon, and a bare offset as a time of day.
_SPELLINGS = (
    rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.]{_DAY}(?:[T_ ]{_CLOCK})?{_ZONE}",
    rf"{_YEAR}-?(?P<month>\d\d)-?(?P<day>\d\d)(?:[T_ ]?{_DIGITS})?{_ZONE}",
    rf"{_WEEKDAY}{_DAY}[ -]{_NAME}[ -]{_YEAR}(?:,? {_CLOCK})?{_ZONE}",
    rf"{_WEEKDAY}{_NAME} {_DAY},? {_YEAR}(?:,? {_CLOCK})?{_ZONE}",
    rf"{_WEEKDAY}{_NAME} {_DAY} {_CLOCK}(?: UTC| GMT)? {_YEAR}{_ZONE}",  # openssl and date
)


def now() -> datetime:
    return datetime.now(UTC)


def check_clock(clock: Clock) -> None:
    if clock().tzinfo is None:
        raise UsageError(
            "bad-time", "the clock gives a time without a zone", "use datetime.now(UTC)"
        )


def iso(moment: datetime) -> str:
    """The form used in JSON: 2026-01-02T03:04:05Z."""
    return moment.astimezone(UTC).replace(tzinfo=None).isoformat(timespec="seconds") + "Z"


def readable(moment: datetime) -> str:
    """The form used in sentences: 2026-01-02 03:04:05 UTC."""
    return iso(moment).replace("T", " ").replace("Z", " UTC")


def parse_time(value: str | datetime) -> datetime:
    """A moment in UTC. A value without a zone is UTC, so it means the same on every machine."""
    try:
        moment = value if isinstance(value, datetime) else _spelled(str(value))
        moment = moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        ambiguous = re.match(r"\s*\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}", str(value))
        problem = "is ambiguous: day and month could be swapped" if ambiguous else "is not a time"
        if not ambiguous and re.search(r"\d:\d\d (?![AP]M|UTC|GMT)[A-Z]{2,5}\b", str(value)):
            problem = "has an ambiguous zone name, where an offset such as +01:00 belongs"
        raise UsageError(
            "bad-time", f"{value!r} {problem}", "write the year first: 2026-01-31T12:00:00Z"
        ) from None
    if not 1900 <= moment.year <= 9000:
        raise UsageError("bad-time", f"{value!r} is out of range", "use a year from 1900 to 9000")
    return moment


def _plain(text: str) -> str:
    """Without the wide digits, odd spaces and long dashes that come with pasted text."""
    return " ".join(
        re.sub("[\u2010-\u2014\u2212]", "-", unicodedata.normalize("NFKC", text)).split()
    )


def _spelled(text: str) -> datetime:
    text = _plain(text).upper()
    if text == "NOW":
        return now()
    match = next(filter(None, (re.fullmatch(spelling, text) for spelling in _SPELLINGS)), None)
    if match is None:
        raise ValueError(text)
    said = match.groupdict("")
    year, day, hour, minute, second, hours, minutes = (
        int(said[name] or 0)
        for name in ("year", "day", "hour", "minute", "second", "hours", "minutes")
    )
    if half := said.get("half"):
        if not 1 <= hour <= 12:
            raise ValueError(text)
        hour = hour % 12 + 12 * (half == "P")
    month = _MONTH_NUMBERS.get(said["month"]) or int(said["month"])
    microsecond = int(said["fraction"][:6].ljust(6, "0"))
    offset = timedelta(hours=hours, minutes=minutes)
    zone = timezone(-offset if said["sign"] == "-" else offset)
    return datetime(year, month, day, hour, minute, second, microsecond, zone)


def parse_duration(value: str | timedelta) -> timedelta:
    """A duration such as 90d, "1h 30m", "6 months", P30D, or a number of seconds."""
    if isinstance(value, timedelta):
        seconds = value.total_seconds()
    else:
        text = _plain(str(value))
        if re.search(r"\d ?M(?![A-Za-z])", text) and not text.upper().startswith("P"):
            message = f"{value!r} is ambiguous: M could be minutes or months"
            raise UsageError("bad-duration", message, "write min or mo")
        text = text.lower() if len(text) <= _LONGEST else ""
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
