"""One deadline for a whole request. A socket's own timeout starts anew with every byte."""

import os
import socket
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Self, TypeVar

from hsmsign.limits import Limit

T = TypeVar("T")


class Deadline:
    """When the time is up, the watched socket is shut down, which wakes whoever waits on it."""

    def __init__(self, limit: Limit) -> None:
        self.limit = limit
        self._end = time.monotonic() + limit.most
        self._lock = threading.Lock()
        self._watched: socket.socket | None = None
        self._cut = False

    def __enter__(self) -> Self:
        _WATCHMAN.add(self)
        return self

    def __exit__(self, *_: object) -> None:
        _WATCHMAN.remove(self)

    @property
    def passed(self) -> bool:
        return self._cut or time.monotonic() >= self._end

    def left(self) -> float:
        """The seconds that remain. Raises TimeoutError when there are none."""
        seconds = self._end - time.monotonic()
        if self._cut or seconds <= 0:
            raise TimeoutError
        return seconds

    def watch(self, connection: socket.socket | None) -> None:
        with self._lock:
            self._watched = connection
        if connection:
            self.left()

    def run(self, job: Callable[[], T]) -> T:
        """Wait for a call that can't be interrupted, such as a DNS look-up, but not for ever."""
        result: Future[T] = Future()

        def work() -> None:
            try:
                result.set_result(job())
            except Exception as error:
                result.set_exception(error)

        threading.Thread(target=work, daemon=True).start()
        return result.result(self.left())

    def _expire(self) -> None:
        with self._lock, suppress(OSError):
            self._cut = True
            if self._watched:
                self._watched.shutdown(socket.SHUT_RDWR)


class _Watchman:
    """One thread for all deadlines. It ends when it wakes and finds none."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._changed = threading.Condition()
        self._deadlines: set[Deadline] = set()
        self._wakes: float | None = None

    def add(self, deadline: Deadline) -> None:
        with self._changed:
            if self._wakes is None:
                threading.Thread(target=self._watch, daemon=True).start()
                self._wakes = deadline._end
            elif deadline._end < self._wakes:
                self._changed.notify()
            self._deadlines.add(deadline)

    def remove(self, deadline: Deadline) -> None:
        with self._changed:
            self._deadlines.discard(deadline)

    def _watch(self) -> None:
        with self._changed:
            while self._deadlines:
                first = min(self._deadlines, key=lambda deadline: deadline._end)
                if first.passed:
                    self._deadlines.remove(first)
                    first._expire()
                else:
                    self._wakes = first._end
                    self._changed.wait(first._end - time.monotonic())
            self._wakes = None


_WATCHMAN = _Watchman()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_WATCHMAN.forget)  # a child has none of the threads
