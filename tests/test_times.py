from datetime import UTC, datetime, timedelta

import pytest

from hsmsign import UsageError
from hsmsign.times import iso, parse_duration, parse_time, readable


@pytest.mark.parametrize(
    "typed",
    [
        *("2026-01-31T09:30:00Z", "2026-01-31t09:30z", " 2026-01-31  9:30 ", "2026/1/31 09:30 UTC"),
        *("2026-01-31T10:30:00+01:00", "2026-01-31 04:30 -0500", "2026-01-31 10:30 GMT+1"),
        *("2026-01-31T15:00+05:30", "2026-01-31 09:30:00,000", "2026.01.31 9:30 am"),
        *("20260131093000Z", "20260131T0930", "31 January 2026 09:30", "31-Jan-2026 9:30"),
        *("Jan 31, 2026, 9:30 AM", "Jan 31 09:30:00 2026 GMT", "Sat Jan 31 09:30:00 UTC 2026"),
        *(
            "Sat, 31 Jan 2026 10:30:00 +0100",
            "2026\u201301\u201331\xa009:30",
            "\uff12026-01-31 9:30",
        ),
        datetime(2026, 1, 31, 9, 30),  # noqa: DTZ001
    ],
)
def test_the_usual_spellings_give_one_moment(typed):
    assert parse_time(typed) == datetime(2026, 1, 31, 9, 30, tzinfo=UTC)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("2026-01-31", "2026-01-31T00:00:00Z"),
        ("20260131", "2026-01-31T00:00:00Z"),
        ("2026-01-31 12:05 AM", "2026-01-31T00:05:00Z"),
        ("2026-01-31 12:05 PM", "2026-01-31T12:05:00Z"),
        ("1 Sept 2026 1:05 pm", "2026-09-01T13:05:00Z"),
    ],
)
def test_days_and_halves_of_days(typed, meant):
    assert iso(parse_time(typed)) == meant


@pytest.mark.parametrize(
    ("typed", "said"),
    [
        *((each, "ambiguous") for each in ("01/02/2026", "1.2.26", "2026-01-31 12:00 CST")),
        *((each, "not a time") for each in ("", "2026", "1769851800", "2026-02-30", "1 Foo 2026")),
        *((f"2026-01-31{each}", "not a time") for each in (" 12.30", "+01:00", " 13:00 PM")),
        ("2026-01-31T12:00+01:00Z", "not a time"),
        ("2026-01-31T12:00+99", "not a time"),
        ("0026-01-31", "out of range"),
    ],
)
def test_a_time_is_never_guessed(typed, said):
    with pytest.raises(UsageError, match=said):
        parse_time(typed)


def test_times_are_printed_in_utc():
    assert readable(datetime.fromisoformat("2026-01-31T00:30+01:00")) == "2026-01-30 23:30:00 UTC"


@pytest.mark.parametrize(
    ("typed", "hours"),
    [
        *(("5400", 1.5), ("90m", 1.5), ("1.5 H", 1.5), ("1h\xa030 MIN", 1.5), ("PT1H30M", 1.5)),
        *(("0", 0), ("2w", 336), ("P1M", 720), ("1 month", 720), ("1y", 8760)),
    ],
)
def test_durations(typed, hours):
    assert parse_duration(typed) == timedelta(hours=hours)


@pytest.mark.parametrize("typed", ["", "-1d", "1,5h", "1h 30", "6M", "1000y", "9" * 5000, "P"])
def test_a_duration_is_never_guessed(typed):
    with pytest.raises(UsageError, match=r"not a duration|minutes or months"):
        parse_duration(typed)
