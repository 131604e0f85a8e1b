"""The one guard between a PIN and a token, so that hsmsign never locks a card."""

import copy
import hmac
import logging
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, NoReturn

from hsmsign import text
from hsmsign.errors import PinError, TokenError
from hsmsign.tokens import pin as pins
from hsmsign.tokens import pin_history
from hsmsign.tokens.pin import TOKEN_REMOVED, Consent, Pin, PinRequest
from hsmsign.tokens.pin_file import stamp_of
from hsmsign.tokens.pin_ledger import Aside, Ledger, Told
from hsmsign.tokens.pin_state import Failure, Role

_log = logging.getLogger("hsmsign")
_RECONNECT_SECONDS = 30


class AskAgain(Exception):
    """The token must be connected to anew. The guard keeps a person's answers for that."""


@dataclass(repr=False)
class Attempt:
    """One login. `pin` is None if it is typed on the reader's own keypad.

    The caller sets `unheard` on learning that the token did not look at the PIN.
    """

    pin: str | None = None
    unheard: bool = False


class PinGuard:
    """Hands out the PIN of one token, which `identity` tells from every other in this process."""

    def __init__(
        self,
        pin: Pin | None,
        identity: Hashable,
        label: str,
        ledger: Ledger,
        *,
        signature: bool = False,
        allow_last_try: Consent = False,
    ) -> None:
        pins.check_source(pin)
        self._source = pin
        self._label = text.printable(label)
        self._ledger = ledger
        self._signature = signature
        self._allow_last_try = allow_last_try
        self._history = pin_history.of(identity, ledger.owner)
        self._accepted: str | None = None
        # For AskAgain: a PIN, a consent, and the time until which they stand.
        self._answers: tuple[str | None, bool, float] | None = None
        self._failure: Failure | None = None  # of the last login, for `refusal`
        self._cleared: list[Failure] = []  # by the last login, until a signature confirms it
        self._stamp: str | None = None  # of the file that its PIN came from

    def __reduce__(self) -> NoReturn:
        raise TypeError("a PIN is never pickled")

    @property
    def holds_pin(self) -> bool:
        """Whether the next attempt would repeat a PIN that the token has taken."""
        return self._accepted is not None

    @property
    def _forgetting(self) -> str:
        """The command that clears this token's count, for a hint. With no name it clears all."""
        command = f"hsmsign forget-failed-pins {self._ledger.owner.name}"
        return f"`{command.strip()}`"

    @property
    def mark(self) -> bytes | None:
        """A salted hash of that PIN."""
        return None if self._accepted is None else pin_history.mark(self._accepted)

    @contextmanager
    def attempt(
        self,
        told: Told,
        recount: Callable[[bool], Told],
        *,
        role: Role = "login",
        pad: bool = False,
        aside: Aside = nullcontext,
        keep: ExitStack | None = None,
    ) -> Iterator[Attempt]:
        """A login, to be made once inside the block. Any exception there is a failed one.

        A callback is asked only until the token has accepted its answer, and never during this
        process's turn at the token. Once it is our turn, `recount` reads the token's counter
        again, or raises if the token has left. It is told whether a callback ran meanwhile.

        `pad` says that the reader has a keypad, which is used unless a PIN is given. `aside` is
        for `Ledger.turn`. With `keep`, the turn lasts until that stack ends.
        """
        with ExitStack() as own:
            held = own if keep is None else keep
            held.enter_context(self._history.lock)
            pin, told = self._prepare(told, recount, role, pad, aside, held)
            attempt, ledger = Attempt(pin), self._ledger
            how = " on the reader's keypad" if pin is None else ""
            _log.info('login to token "%s" with the %s PIN%s', self._label, role, how)
            self._stamp, self._failure = stamp_of(pin), ledger.begin(role, told)
            try:
                with self._remembered(attempt, told):
                    yield attempt
            finally:
                if attempt.unheard:
                    ledger.withdraw(self._failure)
            if not attempt.unheard:
                self._cleared = [each for each in ledger.failures(role) if each != self._failure]
                self._history.before_login[ledger.counter(role)] = {f.id for f in self._cleared}
                ledger.succeeded(role, proven=told.exact)

    @contextmanager
    def signing(self, *, first: bool, resends: bool) -> Iterator[Attempt | None]:
        """The turn for a signature in which the module may send the PIN by itself.

        Some modules pass the PIN on only with the `first` signature. With `resends`, the module
        sends it again whenever the card was logged out. Such a signature counts as a failed login
        unless it succeeds, or the PIN was unheard. The block gets None if another process has
        lost a try since our login: the caller must then log in again, which checks the count.
        """
        ledger = self._ledger
        with self._history.lock, ledger.turn(pins.check_wanted):
            risks = [failure for failure in ledger.failures("login") if resends or failure.late]
            if any(failure.id not in self._history.seen for failure in risks):
                yield None
                return
            counted = first or resends or risks
            failure = ledger.begin("login", Told(), late=not resends) if counted else None
            attempt = Attempt()
            try:
                yield attempt
                attempt.unheard = True
            finally:
                if failure and attempt.unheard:
                    ledger.withdraw(failure)

    @contextmanager
    def unless_cut_short(self, role: Role) -> Iterator[None]:
        """Count a failed login if the block, a signature, is interrupted or its process killed."""
        failure = self._ledger.begin(role, Told(), late=True)
        try:
            yield
        except Exception:
            self._ledger.withdraw(failure)  # the caller judges the answer
            raise
        self._ledger.withdraw(failure)

    def signed(self, role: Role) -> None:
        self._ledger.signed(role, self._history.before_login.get(self._ledger.counter(role), ()))
        self._cleared = []

    def revoke(self, role: Role, *, surely: bool = True) -> None:
        """Count the last login as failed: some modules pass a PIN on only when they sign."""
        with self._history.lock:
            if surely or not self._ledger.forgiving:
                if mark := self._history.accepted.pop(self._signature, None):
                    self._history.failed.add(mark)
                self._accepted = None
            self._ledger.restore(self._cleared)
            self._failure = self._ledger.begin(role, Told(), late=True)

    def adopt_login(self, known: bytes | None) -> None:
        """Stand in for `attempt` while logged in, when a token would take any PIN unchecked.

        `known` is the mark of the PIN that logged in, unless that was never seen here.
        """
        if self._accepted is None and known:
            pin = pins.obtain(self._source, PinRequest(self._label, self._signature))
            if not hmac.compare_digest(pin_history.mark(pin), known):
                raise PinError(
                    "pin-refused",
                    f'token "{self._label}" is open in this process with another PIN',
                    "check the PIN; it was not sent to the token",
                )
            self._accepted, self._stamp = pin, stamp_of(pin)

    def refusal(
        self, tries_left: int | None = None, return_value: int | None = None, *, surely: bool = True
    ) -> PinError:
        """The error for a PIN that the token refused. If it `surely` was wrong, so is its file."""
        if self._failure:
            self._ledger.refused(self._failure, tries_left, self._stamp if surely else None)
        if tries_left == 0:
            return self.locked(return_value)
        what = "signature PIN" if self._signature else "PIN"
        left = f" ({pins.tries_text(tries_left)})" if tries_left else ""
        return PinError(
            "pin-refused",
            f'the {what} was refused by token "{self._label}"{left}',
            f"check the {what} before you try again: a few wrong ones lock most tokens",
            return_value=return_value,
            tries_left=tries_left,
        )

    def locked(self, return_value: int | None = None) -> PinError:
        return PinError(
            "pin-locked",
            f"the {PinRequest(self._label, self._signature)} is locked",
            "unblock it with the PUK or the security officer's PIN, in the token's own software",
            return_value=return_value,
            tries_left=0,
        )

    def _prepare(
        self,
        told: Told,
        recount: Callable[[bool], Told],
        role: Role,
        pad: bool,
        aside: Aside,
        held: ExitStack,
    ) -> tuple[str | None, Told]:
        """Get the PIN and any consent, and put this process's turn on `held`."""
        pins.check_wanted()
        allow = self._allow_last_try
        pin, agreed, asked = self._accepted, _is_yes(allow), False
        answers, self._answers = self._answers, None
        if answers and time.monotonic() < answers[2]:
            pin, agreed, _ = answers
        elif pin is None:
            pin = self._ask(self._request(told, self._ledger.failures(role)), pad)
            asked = callable(self._source)
        while True:
            with ExitStack() as turn:
                turn.enter_context(self._ledger.turn(pins.check_wanted, aside))
                try:
                    told = recount(asked)
                except AskAgain:
                    self._answers = pin, agreed, time.monotonic() + _RECONNECT_SECONDS
                    raise
                failures = self._ledger.failures(role)
                request = self._request(told, failures)
                if pin is not None:
                    self._check_history(pin, told, request)
                    self._check_file(pin, role, request)
                if agreed or not request.final_try:
                    if self._ledger.counter(role) == "login":
                        self._history.seen = {failure.id for failure in failures}
                    held.enter_context(turn.pop_all())
                    return pin, told
            if role == "signature" and not self._ledger.one_pin:
                request = replace(request, signature=True)  # the counter that is at risk
            if not (callable(allow) and _is_yes(pins.answer(allow, request))):
                raise _last_try(request, self._forgetting)
            agreed = asked = True

    @contextmanager
    def _remembered(self, attempt: Attempt, told: Told) -> Iterator[None]:
        """In this process, a PIN counts as failed until it is known not to be."""
        if attempt.pin is None:
            yield
            return
        history, mark = self._history, pin_history.mark(attempt.pin)
        ours, theirs = self._accepted, history.accepted.pop(self._signature, None)
        history.failed.add(mark)
        # Noted beforehand, for a child that another thread forks in the meantime.
        history.cut_short = (mark, told.left) if theirs == mark else None
        self._accepted = None

        def settle(pin: str | None, accepted: bytes | None) -> None:
            history.failed.discard(mark)
            history.cut_short, self._accepted = None, pin
            if accepted:
                history.accepted[self._signature] = accepted

        try:
            yield
        except BaseException as error:
            code = error.code if isinstance(error, TokenError) else None
            if attempt.unheard or (self._ledger.forgiving and code != "pin-refused"):
                settle(ours, theirs)
            elif theirs == mark and code == TOKEN_REMOVED:
                self._accepted = attempt.pin
            else:
                history.cut_short = None
            raise
        if attempt.unheard:
            settle(ours, theirs)
        else:
            settle(attempt.pin, mark)

    def _request(self, told: Told, failures: list[Failure]) -> PinRequest:
        left = self._ledger.tries_left(told, failures)
        if left == 0:
            raise self.locked()
        request = PinRequest(self._label, self._signature, told.left, failed_logins=len(failures))
        if left == 1 and told.left != 1:
            return replace(request, tries_left=1, estimated=True)
        return request

    def _ask(self, request: PinRequest, pad: bool) -> str | None:
        source: Any = self._source
        if pad and callable(source):
            source = pins.call_back(source, replace(request, pin_pad=True))
        return None if pad and not source else pins.obtain(source, request)

    def _check_history(self, pin: str, told: Told, request: PinRequest) -> None:
        mark = pin_history.mark(pin)
        if mark not in self._history.failed:
            return
        problem = "failed before"
        hint = "check the PIN; every wrong one brings the token closer to locking"
        cut, before = self._history.cut_short or (None, None)
        if cut == mark:
            # A card that asks at each signature is often pulled in mid-login. Only its own
            # counter can show that the PIN had not just been changed, and no try was lost.
            if before and told.left and told.left >= before:
                return
            problem = "may have cost a try in a login that was cut short"
            name = self._ledger.owner.name
            call = f"hsmsign.forget_failed_pins({repr(name) if name else ''})"
            hint = f"if the PIN has not been changed, call {call} and go on"
        self._accepted = None
        message = f"this {request} {problem}, and was not sent again"
        raise PinError("pin-refused-before", message, hint, tries_left=request.tries_left)

    def _check_file(self, pin: str, role: Role, request: PinRequest) -> None:
        if not ((stamp := stamp_of(pin)) and self._ledger.refuses(stamp, role)):
            return
        hint = f"correct the file; if it is right after all, run {self._forgetting}"
        if role == "signature" and not self._signature:
            hint = "if the key has a PIN of its own, pass --signature-pin-file; otherwise " + hint
        message = (
            f"the file with the {request} was refused before and is unchanged; no PIN was sent"
        )
        raise PinError("pin-refused-before", message, hint, tries_left=request.tries_left)


def _is_yes(answer: object) -> bool:
    """Whether it is consent. Mere truth is not enough: "no" and a coroutine are true too."""
    return isinstance(answer, int) and answer == 1


def _last_try(request: PinRequest, forgetting: str) -> PinError:
    message = f"the {request} has one try left, and it was not used"
    hint = "if you are sure of the PIN, pass --allow-last-try (allow_last_try=True)"
    if request.estimated:
        failed = text.counted(request.failed_logins, "failed login")
        message = f"after {failed}, the {request} may have only one try left, and it was not used"
        hint += f"; if it has worked elsewhere since, run {forgetting}"
    return PinError("pin-last-try", message, hint, tries_left=1)


class Refusals:
    """Hands a key's refusal on to the calls that were waiting their turn.

    They would otherwise each ask the person again. A call notes `latest` before it starts to wait.
    """

    latest: TokenError | None = None

    @contextmanager
    def shared(self, noted: TokenError | None) -> Iterator[None]:
        """Enter it once it is this call's turn."""
        if self.latest and self.latest is not noted:
            raise copy.copy(self.latest)
        try:
            yield
        except PinError as error:
            self.add(error)
            raise

    def add(self, error: TokenError) -> None:
        self.latest = copy.copy(error)  # without its traceback, whose frames hold the PIN
