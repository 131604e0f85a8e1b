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
        answer, asked = b"", False
        while not answer.endswith(b"\n"):
            # After Ctrl-Z and fg, the shell has turned the echo back on.
            if (hidden and _silence(terminal)) or not asked:
                os.write(terminal, question.encode(errors="replace"))
                answer, asked = b"", True
            ready, _, _ = select.select([terminal], [], [], 0.1)
            check_wanted()
            if ready:
                if not (part := os.read(terminal, 4096)):
                    return ""  # half a PIN would cost a try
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


def _silence(terminal: int) -> bool:
    """Turn the echo off, and say whether it was on."""
    import termios

    termios.tcdrain(terminal)  # after bg, the job must stop here and not in a read
    modes = termios.tcgetattr(terminal)
    if echoes := bool(modes[3] & termios.ECHO):
        modes[3] &= ~termios.ECHO
        termios.tcsetattr(terminal, termios.TCSAFLUSH, modes)
    return echoes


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
            # What was typed ahead is dropped: it was not meant as a PIN, and would cost a try.
            termios.tcflush(terminal, termios.TCIFLUSH)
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
