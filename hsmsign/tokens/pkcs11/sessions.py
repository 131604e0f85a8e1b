"""A pool of sessions on one token, so that threads sign side by side.

A login belongs to the token and lasts while any session is open, so no session is special.
Everything here is called inside the module's gate.
"""

import queue
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property

from pkcs11 import PKCS11Error, SessionCount

from hsmsign.tokens.pkcs11.cryptoki import CKR, CallFailed, Output
from hsmsign.tokens.pkcs11.module import Module
from hsmsign.tokens.pkcs11.objects import MAPPER
from hsmsign.tokens.pkcs11.slots import Token


class Session:
    def __init__(self, token: Token, *, writable: bool = False) -> None:
        self.native = token.native.open(rw=writable, attribute_mapper=MAPPER)
        self.handle: int = self.native.handle
        self.output = Output()

    def close(self) -> None:
        with suppress(PKCS11Error):
            self.native.close()


class Pool:
    """It lives as long as its `epoch` is the module's, and object handles live as long."""

    def __init__(self, module: Module, token: Token) -> None:
        self.token = token
        self.epoch = module.epoch
        self.logged_in = False
        self.owns_login = False
        self.pin_mark: bytes | None = None  # of the PIN that logged in, if the token checked it
        # Some modules try the PIN only as they sign, so only a signature proves a login.
        self.proven = False
        self.refused = False
        # The token still warns of a last try, which this login has made good.
        self.stale_warning = False
        self._module = module
        self._sessions: set[Session] = set()
        self._idle: queue.SimpleQueue[Session] = queue.SimpleQueue()
        self._full = False
        self.put_back = self._idle.put
        self.put_back(self._open())

    @property
    def alive(self) -> bool:
        return self.epoch is not None and self.epoch is self._module.epoch

    @cached_property
    def mechanisms(self) -> frozenset[int]:
        """Empty when the token does not tell."""
        try:
            return frozenset(map(int, self.token.native.slot.get_mechanisms()))
        except PKCS11Error:
            return frozenset()

    def take(self) -> Session:
        """An idle session, or a new one, or the next to come free if the token allows no more."""
        try:
            return self._idle.get_nowait()
        except queue.Empty:
            pass
        if not self._full:
            try:
                return self._open()
            except SessionCount:
                self._full = True
        while self._sessions:
            with suppress(queue.Empty):
                return self._idle.get(timeout=0.05)
        raise CallFailed(CKR.SESSION_CLOSED.value)

    def discard(self, session: Session) -> None:
        """A failure may leave an operation active, so its session is never used again."""
        with suppress(PKCS11Error):
            self.put_back(self._open())  # first, because closing the last session logs out
        self._sessions.discard(session)
        session.close()
        if not self._sessions:
            self.epoch = None

    @contextmanager
    def borrowed(self) -> Iterator[Session]:
        session = self.take()
        try:
            yield session
        except BaseException:
            self.discard(session)
            raise
        self.put_back(session)

    def close(self) -> None:
        """Call it with the gate shut. Handles of an earlier epoch may be someone else's by now."""
        if self.alive:
            if self.owns_login:
                self._module.calls.logout(next(iter(self._sessions)).handle)
            for session in self._sessions:
                session.close()
        self.epoch = None

    def _open(self) -> Session:
        session = Session(self.token)
        self._sessions.add(session)
        return session
