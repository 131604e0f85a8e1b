"""Locks between processes, and between threads.

Each is the operating system's own lock on an open file, so it ends with its process, however that
ends. None is re-entrant. Where no lock can be had, as in a read-only folder or on some network
shares, the block runs without one, and `as` gives False.
"""

import hashlib
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hsmsign.errors import FileError

_QUIET_SECONDS = 0.5
_LONGEST_PAUSE = 0.05

_log = logging.getLogger("hsmsign")
_open: set[int] = set()


@contextmanager
def held(
    lock_file: str | os.PathLike[str], *, timeout: float | None = None, what: str = ""
) -> Iterator[bool]:
    """Hold the lock that `lock_file` stands for. That empty file and its folder are made.

    Keep data in another file, because Windows lets nobody else read a locked one. After `timeout`
    seconds this raises a FileError with the code "busy". If `what` names the thing that is locked,
    a wait that the user would notice is logged.
    """
    path = Path(lock_file)

    def opened() -> int:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            return os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        except PermissionError:  # as when a run under sudo has made it
            return os.open(path, os.O_RDONLY)

    with _holding(opened, timeout, what) as locked:
        yield locked


@contextmanager
def guarding(path: str | os.PathLike[str], *, timeout: float | None = None) -> Iterator[bool]:
    """Keep other runs, of any user, from a file or folder that exists. The block may replace it."""
    if sys.platform != "win32":
        with _holding(lambda: _open_itself(path), timeout, os.fspath(path)) as locked:
            yield locked
        return
    # Windows can neither open a folder nor replace an open file, so another file stands in.
    stand_in = _stand_in(Path(path))
    try:
        with _holding(lambda: _open_stand_in(stand_in), timeout, os.fspath(path)) as locked:
            yield locked
    finally:
        with suppress(OSError):  # refused while another run has it open, which is as it should be
            stand_in.unlink()


def _open_itself(path: str | os.PathLike[str]) -> int:
    try:
        return os.open(path, os.O_RDWR)  # NFS locks only what is open for writing
    except OSError:
        return os.open(path, os.O_RDONLY)


def _stand_in(path: Path) -> Path:
    if path.is_dir():
        return path / ".hsmsign-lock.tmp"
    name = hashlib.sha256(os.fsencode(path.name.casefold())).hexdigest()[:16]
    return path.with_name(f".hsmsign-lock-{name}.tmp")


def _open_stand_in(path: Path) -> int:
    # Access is denied for a moment while the last holder deletes the file.
    for _ in range(5):
        with suppress(PermissionError):
            return os.open(path, os.O_RDWR | os.O_CREAT)
        time.sleep(_LONGEST_PAUSE)
    return os.open(path, os.O_RDONLY)


@contextmanager
def _holding(opened: Callable[[], int], timeout: float | None, what: str) -> Iterator[bool]:
    import filelock

    descriptor, locked = None, False
    try:
        with suppress(OSError):
            descriptor = opened()
            _open.add(descriptor)
            _wait(descriptor, timeout, what)
            locked = True
        yield locked
    finally:
        if descriptor in _open:
            if locked:
                with suppress(OSError):  # Windows may take its time over a lock that is just closed
                    filelock.unlock_descriptor(descriptor)
            _open.remove(descriptor)
            os.close(descriptor)


def _wait(descriptor: int, timeout: float | None, what: str) -> None:
    import filelock

    started, pause, announce = time.monotonic(), 0.001, bool(what)
    while not filelock.lock_descriptor(descriptor, blocking=False):
        waited = time.monotonic() - started
        if timeout is not None and waited >= timeout:
            message = f"another run is still busy with {what or 'the same job'} after {timeout:g} s"
            raise FileError("busy", message, "let that run finish, or end it; then try again")
        if announce and waited >= _QUIET_SECONDS:
            _log.warning("waiting for another run to finish with %s", what)
            announce = False
        time.sleep(pause)
        pause = min(pause * 2, _LONGEST_PAUSE)


def _drop_inherited() -> None:
    """A forked worker that outlived its run would otherwise keep the next run waiting."""
    while _open:
        os.close(_open.pop())


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_drop_inherited)
