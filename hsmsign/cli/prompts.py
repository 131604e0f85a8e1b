"""Questions for a person. They go to the terminal itself, because stdin may be the document."""

import os
import select
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from hsmsign.tokens import pin

_main_thread_left = threading.Event()


def available() -> bool:
    return _terminal_descriptor() is not None


def ask(question: str, *, hidden: bool = False) -> str:
    """One line, without its end. The end of input gives an empty answer."""
    if sys.platform == "win32":
        if hidden:
            import getpass

            return getpass.getpass(question)
        print(question, end="", file=sys.stderr, flush=True)
        with open("CONIN$") as console:  # noqa: PTH123
            return console.readline().rstrip("\n")
    check_wanted()
    with _terminal(hidden) as terminal:
        os.write(terminal, question.encode(errors="replace"))
        answer = b""
        while not answer.endswith(b"\n") and (part := _read(terminal)):
            answer += part
    return os.fsdecode(answer).rstrip("\r\n")


@contextmanager
def from_threads() -> Iterator[None]:
    """When the block ends, other threads give up their questions, and with them the key."""
    _main_thread_left.clear()
    try:
        yield
    finally:
        _main_thread_left.set()


def check_wanted() -> None:
    """Ctrl-C reaches only the main thread, so any other has to look."""
    pin.check_wanted()
    if _main_thread_left.is_set() and threading.current_thread() is not threading.main_thread():
        raise pin.unwanted()


def _read(terminal: int) -> bytes:
    while True:
        ready, _, _ = select.select([terminal], [], [], 0.1)
        check_wanted()
        if ready:
            return os.read(terminal, 4096)


def _terminal_descriptor() -> int | None:
    for stream in (sys.stdin, sys.stderr, sys.stdout):
        with suppress(AttributeError, OSError, ValueError):
            if stream.isatty():
                return stream.fileno()
    return None


@contextmanager
def _terminal(hidden: bool) -> Iterator[int]:
    import termios

    descriptor = _terminal_descriptor()
    assert descriptor is not None
    try:
        terminal = os.open(os.ttyname(descriptor), os.O_RDWR | os.O_NOCTTY)
    except OSError:  # after su, the device belongs to someone else
        terminal = os.dup(descriptor)
    usual = termios.tcgetattr(terminal)
    try:
        if hidden:
            silent = [*usual[:3], usual[3] & ~termios.ECHO, *usual[4:]]
            # What was typed ahead is dropped: it was not meant as a PIN, and would cost a try.
            termios.tcsetattr(terminal, termios.TCSAFLUSH, silent)
        yield terminal
    except BaseException:
        with suppress(termios.error):  # half a PIN would show up in the shell
            termios.tcflush(terminal, termios.TCIFLUSH)
        raise
    finally:
        with suppress(OSError, termios.error):
            termios.tcsetattr(terminal, termios.TCSADRAIN, usual)
            if hidden:
                os.write(terminal, b"\n")
        os.close(terminal)
