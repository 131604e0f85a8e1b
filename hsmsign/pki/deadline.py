"""One deadline for a whole request. A socket's own timeout starts anew with every byte."""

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
        self._timer = threading.Timer(limit.most, self._expire)
        self._timer.daemon = True

    def __enter__(self) -> Self:
        self._timer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._timer.cancel()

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
