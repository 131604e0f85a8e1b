"""All deadlines share one thread, so none may hide behind another."""

import os
import socket

import pytest

from hsmsign.limits import Limit
from hsmsign.pki.deadline import Deadline


def woken_by(seconds):
    """Whether a read that nobody answers is ended by its deadline."""
    ours, theirs = socket.socketpair()
    with ours, theirs, Deadline(Limit("seconds", seconds)) as deadline:
        ours.settimeout(20)
        deadline.watch(ours)
        return ours.recv(1) == b"" and deadline.passed


def test_a_short_deadline_ends_while_a_long_one_waits():
    with Deadline(Limit("seconds", 3600)) as long:
        assert woken_by(1)
        assert woken_by(1)
        assert not long.passed


def test_a_finished_request_keeps_its_connection():
    ours, theirs = socket.socketpair()
    with ours, theirs:
        with Deadline(Limit("seconds", 1)) as deadline:
            deadline.watch(ours)
        assert woken_by(1)
        theirs.send(b"x")
        assert ours.recv(1) == b"x"


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_has_deadlines_too():
    with Deadline(Limit("seconds", 3600)):
        if not (child := os.fork()):
            try:
                os._exit(0 if woken_by(1) else 1)
            finally:
                os._exit(2)
    assert os.waitpid(child, 0)[1] == 0
