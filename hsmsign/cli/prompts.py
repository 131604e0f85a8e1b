"""Questions for a person. They go to the terminal itself, because stdin may be the document."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress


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
    with _terminal(hidden) as terminal:
        os.write(terminal, question.encode(errors="replace"))
        answer = b""
        while not answer.endswith(b"\n") and (part := os.read(terminal, 4096)):
            answer += part
    return os.fsdecode(answer).rstrip("\r\n")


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
    finally:
        with suppress(OSError, termios.error):
            termios.tcsetattr(terminal, termios.TCSADRAIN, usual)
            if hidden:
                os.write(terminal, b"\n")
        os.close(terminal)
