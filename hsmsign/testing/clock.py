"""A clock that a test can set."""

from datetime import datetime, timedelta

from hsmsign import times


class SandboxClock:
    """Follows real time until it is set or advanced, and then stands still.

    Call it for the time. It fits wherever hsmsign takes `clock=`.
    """

    def __init__(self, moment: datetime | str | None = None) -> None:
        self._moment = None if moment is None else times.parse_time(moment)

    def __call__(self) -> datetime:
        return self._moment or times.now()

    def set(self, moment: datetime | str) -> datetime:
        self._moment = times.parse_time(moment)
        return self._moment

    def advance(self, duration: timedelta | str = "0s", **parts: float) -> datetime:
        """Move on by a duration: `advance("25y")`, or `advance(days=3)` as for a timedelta."""
        return self.set(self() + times.parse_duration(duration) + timedelta(**parts))

    def reset(self) -> None:
        """Follow real time again."""
        self._moment = None
