"""What this process remembers of the PINs that it has sent. None of it is ever stored."""

import hashlib
import hmac
import os
import threading
from collections.abc import Hashable
from dataclasses import dataclass, field

from hsmsign.tokens.pin_owner import Owner

_SALT = os.urandom(32)


@dataclass
class History:
    """The PINs of one token, as salted hashes.

    A login PIN and a signature PIN may share one counter, so a failure counts for both.
    """

    owner: Owner
    lock: threading.RLock = field(default_factory=threading.RLock)
    failed: set[bytes] = field(default_factory=set)
    accepted: dict[bool, bytes] = field(default_factory=dict)  # by whether it is for signatures
    # An accepted PIN whose next login got no answer, and the tries that were left before it.
    cut_short: tuple[bytes, int | None] | None = None
    # The stored failures that the last login knew of.
    seen: set[str] = field(default_factory=set)
    # For each role, the failures that came before the last PIN that the token took for it.
    before_login: dict[str, set[str]] = field(default_factory=dict)


_histories: dict[Hashable, History] = {}


def of(identity: Hashable, owner: Owner) -> History:
    return _histories.setdefault(identity, History(owner))


def mark(pin: str) -> bytes:
    return hmac.digest(_SALT, pin.encode(), hashlib.sha256)


def forget(name: str | None) -> None:
    for history in list(_histories.values()):
        if name is None or history.owner.is_called(name):
            with history.lock:
                history.failed.clear()


def _renew_locks() -> None:
    """The thread that held a lock does not exist in a forked child."""
    for history in _histories.values():
        history.lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_locks)
