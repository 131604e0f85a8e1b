"""A progress bar that appears only on a terminal, and only once the work has proved long."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hsmsign.cms.source import OBSERVER

_PATIENCE = 0.5


class Bar:
    """Counts files. For a single file it follows the bytes that are read."""

    def __init__(self, verb: str, total: int | None) -> None:
        self._verb, self._total, self._done = verb, total, 0
        self._due = time.monotonic() + _PATIENCE if sys.stderr.isatty() else None
        self._shown: Any = None

    def advance(self) -> None:
        self._done += 1
        if self._total != 1:
            self.show(self._done, self._total)

    def show(self, done: int, total: int | None) -> None:
        if self._due is None or time.monotonic() < self._due:
            return
        if self._shown is None:
            from rich.console import Console
            from rich.progress import Progress

            self._shown = Progress(
                console=Console(file=sys.stderr),
                transient=True,
                redirect_stdout=sys.stdout.isatty(),
            )
            self._shown.add_task(self._verb)
            self._shown.start()
        self._shown.update(self._shown.task_ids[0], completed=done, total=total)

    def close(self) -> None:
        if self._shown:
            self._shown.stop()


@contextmanager
def progress(verb: str, total: int | None) -> Iterator[Bar]:
    bar = Bar(verb, total)
    token = OBSERVER.set(bar.show if total == 1 else None)
    try:
        yield bar
    finally:
        OBSERVER.reset(token)
        bar.close()
