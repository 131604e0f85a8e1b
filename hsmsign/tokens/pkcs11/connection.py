"""This process's one connection to a token: its login, and finding it again when it is lost.

Locks are taken in one order: the connection's, then the module's gate, then the PIN's, and last
the turn that is shared with other processes.
"""

import os
import sys
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TypeVar

from pkcs11 import TokenFlag

from hsmsign.crypto.public_key import PublicKey
from hsmsign.errors import PinError, TokenError
from hsmsign.tokens.pin import TOKEN_REMOVED
from hsmsign.tokens.pin_guard import AskAgain, Attempt, PinGuard
from hsmsign.tokens.pin_ledger import Told
from hsmsign.tokens.pin_owner import Owner
from hsmsign.tokens.pkcs11 import cryptoki, slots, store_lock
from hsmsign.tokens.pkcs11.cryptoki import CKR, CallFailed
from hsmsign.tokens.pkcs11.module import Module
from hsmsign.tokens.pkcs11.sessions import Pool, Session
from hsmsign.tokens.pkcs11.slots import Token
from hsmsign.tokens.pkcs11.uri import Uri
from hsmsign.tokens.retry import retried

T = TypeVar("T")

_WRONG_PIN = frozenset({CKR.PIN_INCORRECT, CKR.PIN_INVALID, CKR.PIN_LEN_RANGE})
PIN_FAILURES = _WRONG_PIN | {CKR.PIN_LOCKED, CKR.PIN_EXPIRED}
_PIN_PROBLEMS = {
    CKR.PIN_EXPIRED: ("pin-expired", "has expired", "change it in the token's own software"),
    CKR.USER_PIN_NOT_INITIALIZED: ("pin-not-set", "is not set", "set one in its own software"),
    CKR.FUNCTION_CANCELED: ("pin-cancelled", "was not entered", "type it on the reader in time"),
}
_REMOVAL_LAG = 0.6  # pcscd looks at a reader every 0.4 seconds
# Answers to a signature PIN for a key that wants none. The token has not looked at it.
NO_PIN_WANTED = frozenset({CKR.OPERATION_NOT_INITIALIZED, CKR.USER_TYPE_INVALID})

_connections: dict[Hashable, "Connection"] = {}
_registry = threading.RLock()


class _StaleCounter(CallFailed, AskAgain):
    """ykcs11 reads the card's counter only when it starts, and a prompt can take minutes."""


class Connection:
    def __init__(self, module: Module, token: Token) -> None:
        self.module = module
        self.token = token
        self.lock = threading.RLock()
        self.users = 0
        self.owner = Owner(token.make, token.label, token.serial)  # a survey adds the keys
        # Thales ProtectServer wants a login though its flags don't say so.
        self.wants_login = bool(token.flags & TokenFlag.LOGIN_REQUIRED)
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

        def enter() -> Pool:
            with ExitStack() as gate:
                while True:
                    self.module.start()
                    gate.enter_context(self.module.gate)
                    if self.module.epoch is not None:
                        break
                    gate.close()  # another thread stopped the module just now
                pool = self._connect()
                inside.enter_context(gate.pop_all())
            return pool

        def restart(failure: CallFailed, earlier: int) -> None:
            with self.module.gate:
                if restarted or earlier or not self._may_restart(failure):
                    raise self.error(failure) from None
            self.module.restart()

        with self.lock, ExitStack() as inside:
            if self._pool and self._pool.refused:
                self.drop(self._pool)
            if restarted := self._flags_are_stale():
                self.module.restart()
            yield retried(enter, CallFailed, restart)

    def run(self, work: Callable[[Pool], T]) -> T:
        """Do `work` in a live pool, and once more in a new one if its sessions have gone stale."""
        pool: Pool | None = None
        spare = 1

        def once() -> T:
            nonlocal pool
            with self.pool() as pool:
                return work(pool)

        def recover(failure: CallFailed, _: int) -> None:
            nonlocal spare
            stale = isinstance(failure, _StaleCounter)
            self.drop(pool, restart=stale)
            if failure.value == CKR.USER_NOT_LOGGED_IN and not self.wants_login:
                self.wants_login = True
            elif not stale:
                if not spare:
                    raise self.error(failure) from None
                spare -= 1

        try:
            return retried(once, CallFailed, recover)
        except TokenError as error:
            if pool and (error.code == TOKEN_REMOVED or not pool.logged_in):
                self.drop(pool)
            raise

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
        with pool.borrowed() as session:
            pool.owns_login = self.present_pin(pool, session, guard)
        if pool.owns_login:
            self._login_epoch = pool.epoch
            if pool.token.tries_left == 1 and self.token.is_opensc:
                pool.stale_warning = bool((token := self._in_slot(pool)) and token.tries_left == 1)
        pool.logged_in, pool.proven, pool.pin_mark = True, False, guard.mark

    def present_pin(
        self, pool: Pool, session: Session, guard: PinGuard, signature: ExitStack | None = None
    ) -> bool:
        """Log in. Returns False if other code in this process had done so already.

        With `signature`, the PIN is for the signature that was just started in the session. Other
        processes then wait until that stack ends, so that nothing comes between the two.
        """

        def still_there() -> Token:  # the PIN must not go to a token that has taken its place
            if (token := self._in_slot(pool)) is None:
                raise CallFailed(CKR.TOKEN_NOT_PRESENT.value)
            return token

        def told(token: Token) -> Told:
            stale = pool.stale_warning and guard.holds_pin and token.tries_left == 1
            return Told() if stale else Told(token.tries_left, lost_a_try=token.has_lost_a_try)

        def recount(asked: bool) -> Told:
            if asked and token.is_yubikey and signature is None:
                raise _StaleCounter(CKR.GENERAL_ERROR.value)
            return told(still_there())

        if (wait := self._steady_from - time.monotonic()) > 0:
            time.sleep(wait)
        token = still_there()
        with guard.attempt(
            told(token),
            recount,
            role="login" if signature is None else "signature",
            pad=bool(token.flags & TokenFlag.PROTECTED_AUTHENTICATION_PATH),
            keep=signature,
        ) as attempt:
            user = cryptoki.USER if signature is None else cryptoki.CONTEXT_SPECIFIC
            self._send(pool, session, guard, user, attempt)
        return not attempt.unheard

    def may_be_leaving(self) -> None:
        """Hold the next PIN back until a removal would show: a login that fails bans its PIN."""
        self._steady_from = time.monotonic() + _REMOVAL_LAG

    def error(self, failure: CallFailed) -> TokenError:
        if failure.value in cryptoki.GONE:
            return self._removed(failure)
        if failure.value == CKR.SESSION_COUNT:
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
        return lost and self.token.is_opensc

    def _may_restart(self, failure: CallFailed) -> bool:
        """A token that is merely away or busy is no reason to log the module's others out."""
        if failure.value not in (*cryptoki.GONE, CKR.SESSION_COUNT):
            return True
        pools = [c._pool for c in list(_connections.values()) if c.module is self.module]
        others_work = any(pool and pool.alive and pool.logged_in for pool in pools)
        with_tokens = others_work and any(self._in_slot(pool) for pool in pools if pool)
        return not with_tokens

    def _in_slot(self, pool: Pool) -> Token | None:
        """The pool's token with its flags as they are now, if it is still where it was."""
        try:
            token = pool.token.among(slots.present(self.module))
        except CallFailed:
            return None
        return token if token and token.slot == pool.token.slot else None

    def _send(
        self, pool: Pool, session: Session, guard: PinGuard, user: int, attempt: Attempt
    ) -> None:
        try:
            with store_lock.held(self.module.path, writing=True):
                self.module.calls.login(session.handle, user, attempt.pin)
        except CallFailed as failure:
            if failure.value == CKR.USER_ALREADY_LOGGED_IN:
                attempt.unheard = True
                return
            if user == cryptoki.CONTEXT_SPECIFIC and failure.value in NO_PIN_WANTED:
                attempt.unheard = True
                raise
            cancelled = attempt.pin is None and failure.value == CKR.FUNCTION_CANCELED
            # OpenSC checks the length itself, and then sends nothing.
            misfit = failure.value == CKR.PIN_LEN_RANGE and pool.token.is_opensc
            attempt.unheard = cancelled or misfit
            raise self.login_error(pool, guard, failure) from None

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

    def _removed(self, failure: CallFailed) -> TokenError:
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
