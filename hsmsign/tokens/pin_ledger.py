"""The count of one token's failed logins, which all of a user's processes share.

A failure counts for every token and PIN role that it might belong to. A good login deletes the
failures that are surely its own, and is excused from the others. So a doubt never costs a try,
and lasts only until the next good login.
"""

import os
import time
from collections.abc import Callable, Container, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import replace
from datetime import UTC, datetime
from itertools import product
from typing import NamedTuple, TypeAlias, TypeVar

from hsmsign import locks, text
from hsmsign.errors import FileError, TokenError
from hsmsign.tokens import pin_tries
from hsmsign.tokens.pin_owner import Owner
from hsmsign.tokens.pin_state import Failure, RefusedFile, Role, State, Store, lock_file, warn
from hsmsign.tokens.pin_tries import Tries

R = TypeVar("R", bound=Failure | RefusedFile)
Aside: TypeAlias = Callable[[], AbstractContextManager[object]]

PATIENCE_SECONDS = 30.0
"""How long another process may take over its login, as on a PIN pad, before we give up."""


class Told(NamedTuple):
    """What a token says of its own counter.

    `left` is `exact` when it comes straight from a card. A module tells only 1 and 0, and may
    have cached even that. `lost_a_try` is its only word for anything in between.
    """

    left: int | None = None
    exact: bool = False
    lost_a_try: bool = False


class Ledger:
    """`tries` is None for a token that never locks; nothing is then stored, and no lock taken.

    With `one_pin`, logins and signatures are known to share a counter, as on a PIV card.
    """

    def __init__(self, owner: Owner, tries: Tries | None, *, one_pin: bool = False) -> None:
        self.owner = owner
        self.forgiving = tries == "unlimited"
        self._tries = tries if isinstance(tries, int) else 0
        self.one_pin = one_pin
        self._store = Store()

    @property
    def counts(self) -> bool:
        return bool(self._tries)

    def failures(self, role: Role) -> list[Failure]:
        """Those that may have cost this role a try. The two roles may share one counter."""
        return [
            failure
            for failure in self._read().failures
            if failure.token.may_be(self.owner) and self._excuse(role) not in failure.excused
        ]

    def count(self) -> int:
        """The number of failed logins, without one that is still under way."""
        if not self.counts or self._store.is_unused:
            return 0
        with (turn := self._try_turn()) or nullcontext():
            stored = max(len(self.failures("login")), len(self.failures("signature")))
        return stored if turn else max(stored - 1, 0)

    def tries_left(self, told: Told, failures: list[Failure]) -> int | None:
        """The fewest that may be left. Only the token itself can say that there are none."""
        if told.left is not None and (told.exact or told.left <= 1):
            return told.left
        if not self.counts:
            return None
        uncounted = failures[0].after_loss if failures else told.lost_a_try
        bounds = [self._tries - len(failures) - uncounted]
        for later, failure in enumerate(reversed(failures)):
            if failure.left is not None:
                bounds.append(failure.left - later)
        return max(1, min(bounds))

    def refuses(self, stamp: str, role: Role) -> bool:
        """Whether the token has called this state of a PIN file wrong."""
        return any(
            entry.stamp == stamp
            and entry.token.may_be(self.owner)
            and (self.one_pin or entry.role == role)
            for entry in self._read().refused_files
        )

    @contextmanager
    def turn(self, check: Callable[[], None], aside: Aside = nullcontext) -> Iterator[None]:
        """Keep every other process from logging in to this token.

        Any wait takes place inside `aside`, in which the caller lets go of what the others need.
        `check` is called as it goes on, and may end it by raising.
        """
        if self.counts:
            self._store.choose_anew()
        held = self._try_turn()
        if held is None:
            with ExitStack() as waited:
                with aside():
                    waited.enter_context(self._await_turn(check))
                held = waited.pop_all()
        with held:
            yield

    def begin(self, role: Role, told: Told, *, late: bool = False) -> Failure:
        """Count a failure before the PIN is sent, so that it stands if the process is killed."""
        now = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}"
        left = None if told.left is None else told.left - 1
        failure = Failure(
            os.urandom(8).hex(), now, self.owner, self.counter(role), left, told.lost_a_try, late
        )
        self._change(lambda state: replace(state, failures=_with(state.failures, failure)))
        return failure

    def withdraw(self, failure: Failure) -> None:
        """The PIN did not reach the token after all."""
        self._edit_failures(lambda each: None if each.id == failure.id else each)

    def refused(self, failure: Failure, left: int | None, stamp: str | None) -> None:
        """Note the token's answer to a wrong PIN, and the file that the PIN came from."""
        if left is not None:
            self._edit_failures(lambda f: replace(f, left=left) if f.id == failure.id else f)
        if stamp:
            file = RefusedFile(self.owner, failure.role, stamp, failure.id)
            self._change(lambda s: replace(s, refused_files=_with(s.refused_files, file)))

    def succeeded(self, role: Role, *, proven: bool, among: Container[str] | None = None) -> None:
        """Clear the count. A late failure goes only once the PIN is `proven` to be checked."""

        def cleared(failure: Failure) -> Failure | None:
            if not failure.token.may_be(self.owner) or (failure.late and not proven):
                return failure
            if among is not None and failure.id not in among:
                return failure
            if failure.token.surely_is(self.owner) and (self.one_pin or failure.role == role):
                return None
            excused = dict.fromkeys([*failure.excused, self._excuse(role)])
            return replace(failure, excused=tuple(excused))

        self._edit_failures(cleared)

    def signed(self, role: Role, known: Container[str]) -> None:
        """A signature shows that its login was good. That clears the failures `known` to it."""
        if any(failure.late for failure in self.failures(role)):
            self.succeeded(role, proven=True, among=known)

    def restore(self, failures: list[Failure]) -> None:
        """Count again what a login has cleared that only seemed to work."""
        ids = {failure.id for failure in failures}
        self._change(
            lambda s: replace(s, failures=[*failures, *(f for f in s.failures if f.id not in ids)])
        )

    def counter(self, role: Role) -> Role:
        """The role whose counter a PIN in this role is known to use."""
        return "login" if self.one_pin else role

    def _excuse(self, role: Role) -> str:
        return f"{self.owner.tag}/{self.counter(role)}"

    def _read(self) -> State:
        return self._store.read() if self.counts else State()

    def _change(self, edit: Callable[[State], State]) -> None:
        if self.counts:
            self._store.change(edit)

    def _edit_failures(self, edit: Callable[[Failure], Failure | None]) -> None:
        self._change(lambda s: replace(s, failures=list(filter(None, map(edit, s.failures)))))

    def _try_turn(self) -> ExitStack | None:
        """One lock for each mark of the token, so that any two ways to it meet at one of them."""
        folders = self._store.lock_folders if self.counts else []
        with ExitStack() as held:
            try:
                for folder, mark in product(folders, self.owner.marks):
                    locked = held.enter_context(locks.held(lock_file(folder, mark), timeout=0))
                    if not locked and folder == self._store.folder:
                        warn(f"can't lock a file in {folder}, so logins don't take turns")
            except FileError:
                return None
            return held.pop_all()

    def _await_turn(self, check: Callable[[], None]) -> ExitStack:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while (held := self._try_turn()) is None:
            check()
            if time.monotonic() > deadline:
                raise TokenError(
                    "token-busy",
                    f'another hsmsign process is logging in to token "'
                    f'{text.printable(self.owner.label)}", and has not finished in '
                    f"{PATIENCE_SECONDS:g} seconds; no PIN was sent",
                    "finish or cancel the entry on the PIN pad, or end that process",
                )
            time.sleep(0.005)
        return held


def forget(name: str | None) -> int:
    """Delete what is stored of the token with this label or serial number, or of all tokens."""
    forgotten = 0

    def edit(state: State) -> State:
        nonlocal forgotten
        entries: list[Failure | RefusedFile] = [*state.failures, *state.refused_files]
        named = {entry.token for entry in entries if name is None or entry.token.is_called(name)}

        def kept(entries: list[R]) -> list[R]:
            return [entry for entry in entries if not any(map(entry.token.may_be, named))]

        failures = kept(state.failures)
        forgotten = len(state.failures) - len(failures)
        return State(failures, kept(state.refused_files))

    if not (store := Store()).is_unused:
        store.change(edit)
    return forgotten


def _with(entries: list[R], new: R) -> list[R]:
    """The entries and a new one. A token keeps only as many as can matter."""
    own = [entry for entry in entries if entry.token == new.token]
    dropped = [new, *own[: max(0, len(own) + 1 - pin_tries.MOST)]]
    return [entry for entry in entries if entry not in dropped] + [new]
