"""This process's one connection to a token: its login, and finding it again when it is lost.

Locks are taken in one order: the connection's, then the module's gate, then the PIN's.
"""

import os
import sys
import threading
import time
from collections.abc import Hashable, Iterator
from contextlib import contextmanager

from pkcs11 import PKCS11Error, TokenFlag

from hsmsign.crypto.public_key import PublicKey
from hsmsign.errors import PinError, TokenError
from hsmsign.tokens.pin import TOKEN_REMOVED, PinGuard
from hsmsign.tokens.pkcs11 import cryptoki, slots, store_lock
from hsmsign.tokens.pkcs11.cryptoki import CKR, CallFailed
from hsmsign.tokens.pkcs11.module import Module
from hsmsign.tokens.pkcs11.sessions import Pool, Session
from hsmsign.tokens.pkcs11.slots import Token
from hsmsign.tokens.pkcs11.uri import Uri

_WRONG_PIN = frozenset({CKR.PIN_INCORRECT, CKR.PIN_INVALID, CKR.PIN_LEN_RANGE})
PIN_FAILURES = _WRONG_PIN | {CKR.PIN_LOCKED, CKR.PIN_EXPIRED}
_PIN_PROBLEMS = {
    CKR.PIN_EXPIRED: ("pin-expired", "has expired", "change it in the token's own software"),
    CKR.USER_PIN_NOT_INITIALIZED: ("pin-not-set", "is not set", "set one in its own software"),
    CKR.FUNCTION_CANCELED: ("pin-cancelled", "was not entered", "type it on the reader in time"),
}
_REMOVAL_LAG = 0.6  # pcscd looks at a reader every 0.4 seconds
_OPENSC_MODEL = "PKCS#15"  # unlike the library's name, it shows through p11-kit too

_connections: dict[Hashable, "Connection"] = {}
_registry = threading.RLock()


class Connection:
    def __init__(self, module: Module, token: Token) -> None:
        self.module = module
        self.token = token
        self.lock = threading.RLock()
        self.users = 0
        # Set by a key that wants a PIN each time: nothing may come between PIN and signature.
        self.in_turn = False
        # An object that showed before the login, and its key: it tells this token from a twin.
        self.landmark: tuple[Uri, PublicKey] | None = None
        self._pool: Pool | None = None
        self._steady_from = 0.0
        self._login_epoch: object | None = None

    @contextmanager
    def pool(self) -> Iterator[Pool]:
        """A live pool, inside the gate, with no other thread setting anything up."""
        with self.lock:
            if self._pool and self._pool.refused:
                self.drop(self._pool)
            if restarted := self._flags_are_stale():
                self.module.restart()
            while True:
                self.module.start()
                with self.module.gate:
                    if self.module.epoch is None:
                        continue
                    try:
                        pool = self._connect()
                    except PKCS11Error as failure:
                        if restarted or not self._may_restart(failure):
                            raise self.error(failure) from None
                    else:
                        yield pool
                        return
                self.module.restart()
                restarted = True

    def drop(self, pool: Pool | None, *, restart: bool = False) -> None:
        """Give up on a pool that failed, unless another thread has replaced it already."""
        with self.lock:
            if pool is not None and pool is self._pool:
                self._pool = None
                with self.module.gate.alone():
                    pool.close()
                    if restart:
                        self.module.restart()

    def close(self) -> None:
        with self.lock:
            if not self.users:
                self.in_turn = False
                self.drop(self._pool)

    def log_in(self, pool: Pool, guard: PinGuard) -> None:
        if pool.logged_in:
            guard.adopt_login(pool.pin_mark)
            return
        taken_before = guard.holds_pin
        with pool.borrowed() as session:
            pool.owns_login = self.present_pin(pool, session, guard, cryptoki.USER)
        if pool.owns_login:
            self._login_epoch = pool.epoch
            if pool.token.tries_left == 1 and self._is_opensc and (token := self._in_slot(pool)):
                pool.stale_warning = token.tries_left == 1
        elif not taken_before:
            guard.disregard()
        pool.logged_in, pool.proven, pool.pin_mark = True, False, guard.mark

    def present_pin(self, pool: Pool, session: Session, guard: PinGuard, user: int) -> bool:
        """Returns False if other code in this process had logged in already."""

        def still_there() -> Token:  # the PIN must not go to a token that has taken its place
            if (token := self._in_slot(pool)) is None:
                raise CallFailed(CKR.TOKEN_NOT_PRESENT.value)
            return token

        if (wait := self._steady_from - time.monotonic()) > 0:
            time.sleep(wait)
        token = still_there()
        has_pad = token.flags & TokenFlag.PROTECTED_AUTHENTICATION_PATH
        if has_pad and guard.prefers_pin_pad(token.tries_left):
            guard.allow_pin_pad(token.tries_left)
            return self._send(pool, session, guard, user, None)
        stale = pool.stale_warning and guard.holds_pin and token.tries_left == 1
        left = None if stale else token.tries_left
        with guard.attempt(left, lambda: still_there().tries_left) as pin:
            return self._send(pool, session, guard, user, pin)

    def may_be_leaving(self) -> None:
        """Hold the next PIN back until a removal would show: a login that fails bans its PIN."""
        self._steady_from = time.monotonic() + _REMOVAL_LAG

    def error(self, failure: PKCS11Error) -> TokenError:
        if cryptoki.return_value(failure) in cryptoki.GONE:
            return self._removed(failure)
        if cryptoki.return_value(failure) == CKR.SESSION_COUNT:
            hint = "close other programs that use the token"
            return cryptoki.token_error(failure, f"{self.token} is busy", "token-busy", hint)
        return cryptoki.token_error(failure, f"{self.token} failed")

    def _connect(self) -> Pool:
        if self._pool is None or not self._pool.alive:
            token = self.token.among(slots.present(self.module))
            if token is None:
                raise CallFailed(CKR.TOKEN_NOT_PRESENT.value)
            self._pool = Pool(self.module, token)
        return self._pool

    def _flags_are_stale(self) -> bool:
        """Whether a new login would be blind to the last try. After one that worked, OpenSC
        stops asking a PIV card for its counter until the module starts again, logout or not.
        """
        had_login = self._login_epoch is not None and self._login_epoch is self.module.epoch
        lost = had_login and not (self._pool and self._pool.alive)
        return lost and self._is_opensc

    @property
    def _is_opensc(self) -> bool:
        return self.token.attributes["model"].startswith(_OPENSC_MODEL)

    def _may_restart(self, failure: PKCS11Error) -> bool:
        """A token that is merely away or busy is no reason to log the module's others out."""
        if cryptoki.return_value(failure) not in (*cryptoki.GONE, CKR.SESSION_COUNT):
            return True
        pools = [c._pool for c in list(_connections.values()) if c.module is self.module]
        others_work = any(pool and pool.alive and pool.logged_in for pool in pools)
        with_tokens = others_work and any(self._in_slot(pool) for pool in pools if pool)
        return not with_tokens

    def _in_slot(self, pool: Pool) -> Token | None:
        """The pool's token with its flags as they are now, if it is still where it was."""
        try:
            token = pool.token.among(slots.present(self.module))
        except PKCS11Error:
            return None
        return token if token and token.slot == pool.token.slot else None

    def _send(
        self, pool: Pool, session: Session, guard: PinGuard, user: int, pin: str | None
    ) -> bool:
        try:
            with store_lock.held(self.module.path, writing=True):
                self.module.calls.login(session.handle, user, pin)
        except CallFailed as failure:
            if failure.value == CKR.USER_ALREADY_LOGGED_IN:
                return False
            raise self.login_error(pool, guard, failure) from None
        return True

    def login_error(self, pool: Pool, guard: PinGuard, failure: CallFailed) -> TokenError:
        value = failure.value
        if value == CKR.PIN_LOCKED:
            return guard.locked(value)
        if value in _WRONG_PIN:
            token = self._in_slot(pool)
            return guard.refusal(token.tries_left if token else None, value)
        if value in _PIN_PROBLEMS:
            code, problem, hint = _PIN_PROBLEMS[CKR(value)]
            return PinError(code, f"the PIN of {self.token} {problem}", hint, return_value=value)
        if value in cryptoki.GONE or self.leaves(pool):
            return self._removed(failure)
        error = cryptoki.token_error(failure, f"the login to {self.token} failed")
        hint = "some tokens answer a wrong PIN in this way, so check it before you try again"
        return PinError("login-failed", error.message, hint, return_value=value)

    def leaves(self, pool: Pool) -> bool:
        if self._in_slot(pool):
            time.sleep(_REMOVAL_LAG)
        return self._in_slot(pool) is None

    def _removed(self, failure: PKCS11Error) -> TokenError:
        hint = "put it back, or restore the link to it, and try again"
        return cryptoki.token_error(failure, f"{self.token} is gone", TOKEN_REMOVED, hint)


@contextmanager
def connected(module: Module, token: Token) -> Iterator[Connection]:
    """The connection that every key on this token shares. The last to leave logs out."""
    name = (module.path, token.identity, token.nameless and token.slot)
    with _registry:
        connection = _connections.setdefault(name, Connection(module, token))
        connection.users += 1
    try:
        yield connection
    finally:
        with _registry:
            connection.users -= 1
        if not connection.users and not sys.is_finalizing():
            connection.close()


def _renew_locks() -> None:
    global _registry
    _registry = threading.RLock()
    for connection in _connections.values():
        connection.lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_locks)
