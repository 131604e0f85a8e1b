"""The file in which failed logins are kept, and the folder that holds it and its locks.

Trouble with either is a warning and never an error, because it must not cost a signature.
"""

import hashlib
import json
import logging
import os
import stat
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, TypeVar

from hsmsign import files, locks, text
from hsmsign.errors import FileError
from hsmsign.limits import LimitError
from hsmsign.tokens.pin_owner import Owner

T = TypeVar("T")
Role = Literal["login", "signature"]

VERSION = 1
FILE_NAME = "failed-logins.json"
_PATIENCE = 5.0  # seconds; the file's lock is held for a moment, unless its holder is suspended

_log = logging.getLogger("hsmsign")
_warned: set[str] = set()


@dataclass(frozen=True)
class Failure:
    """A login that failed, or has not ended yet. Nothing in it is derived from the PIN."""

    id: str
    time: str
    token: Owner
    role: Role
    left: int | None = None
    """The tries that the token had afterwards, if it told."""
    after_loss: bool = False
    """Whether the token already reported a lost try beforehand."""
    late: bool = False
    """Whether the login seemed to work, and only a signature showed that it had not."""
    excused: tuple[str, ...] = ()
    """The tokens and roles that only might be this one, and have had a good login since."""


@dataclass(frozen=True)
class RefusedFile:
    """A PIN file that a token called wrong. `stamp` changes when the file does."""

    token: Owner
    role: Role
    stamp: str
    id: str = ""
    """That of the failed login."""


@dataclass(frozen=True)
class State:
    failures: list[Failure] = field(default_factory=list)
    refused_files: list[RefusedFile] = field(default_factory=list)
    cleared: list[str] = field(default_factory=list)
    """The entries that are gone, though another folder's file still has them."""

    @property
    def keys(self) -> set[str]:
        return {*map(_key, self.failures), *map(_key, self.refused_files)}


class _Newer(Exception):
    """The file is of a later release, and must be left as it is."""


class Store:
    """The state, in the first folder that can be written. Without one, it is in memory.

    A disk can fill up and be freed again, so what the other folders hold counts too.
    """

    _in_memory: State | None = None

    @cached_property
    def _folders(self) -> list[Path]:
        return [state_folder(), *_spare_folders()]

    @cached_property
    def folder(self) -> Path | None:
        usual, *spares = self._folders
        if (problem := _problem(usual, private=False)) is None:
            return usual
        spare = next((f for f in spares if _problem(f, private=True) is None), None)
        place = f"in {spare}, which may not outlast a restart" if spare else "in this process only"
        warn(f"can't use the state folder {usual} ({problem}); failed logins are counted {place}")
        return spare

    def choose_anew(self) -> None:
        """Try the usual folder again. A spare one, or the memory, serves for one turn only."""
        if vars(self).get("folder") != self._folders[0]:
            vars(self).pop("folder", None)

    @property
    def lock_folders(self) -> list[Path]:
        """Where a turn is locked: in the usual folder, even on a full disk, and the one in use."""
        return list(dict.fromkeys(filter(None, (self._folders[0], self.folder))))

    @property
    def is_unused(self) -> bool:
        """Whether nothing was ever stored. Asking this makes no folder and no file."""
        return not (Store._in_memory or any(os.path.lexists(f / FILE_NAME) for f in self._folders))

    def read(self) -> State:
        return self.change(lambda state: state)

    def change(self, edit: Callable[[State], State]) -> State:
        """Replace the state by what `edit` makes of it, and return that."""
        for _ in ("in the folder that was chosen", "in one that works now"):
            if (folder := self.folder) is None:
                break
            with suppress(FileError, _Newer), _locked(folder):
                before = _load(folder)
                others = [*self._others(), Store._in_memory or State()]
                if (after := _edited(before, others, edit)) != before:
                    _save(folder, after)
                return after
            del self.folder
        self.folder = None
        Store._in_memory = _edited(Store._in_memory or State(), list(self._others()), edit)
        return Store._in_memory

    def _others(self) -> Iterator[State]:
        for each in self._folders:
            with suppress(OSError, FileError, _Newer):
                if each != self.folder and (each is self._folders[0] or _is_private(each)):
                    yield _load(each)


def _edited(own: State, others: list[State], edit: Callable[[State], State]) -> State:
    """What `edit` makes of all the states together, as it is to be stored in place of `own`."""
    states = [*others, own]
    cleared = {key for state in states for key in state.cleared}
    failures = {_key(each): each for state in states for each in state.failures}
    refused = {_key(each): each for state in states for each in state.refused_files}
    after = edit(
        State(
            [each for key, each in failures.items() if key not in cleared],
            [each for key, each in refused.items() if key not in cleared],
        )
    )
    elsewhere = {key for state in others for key in state.keys}
    return replace(after, cleared=sorted(elsewhere - after.keys))


def _key(entry: Failure | RefusedFile) -> str:
    return entry.id if isinstance(entry, Failure) else f"{entry.id}/{entry.stamp}"


def state_folder() -> Path:
    import platformdirs

    return Path(os.environ.get("HSMSIGN_STATE_DIR") or platformdirs.user_state_dir("hsmsign"))


def lock_file(folder: Path, name: str) -> Path:
    return folder / "locks" / f"{name}.lock"


def _spare_folders() -> list[Path]:
    import tempfile
    import warnings

    import platformdirs

    found, suffix = [], ""
    if chosen := os.environ.get("HSMSIGN_STATE_DIR"):  # as a sandbox does, to keep its count apart
        suffix = "-" + hashlib.sha256(os.fsencode(chosen)).hexdigest()[:12]
    with suppress(OSError), warnings.catch_warnings(action="ignore"):
        runtime = Path(platformdirs.user_runtime_dir("hsmsign"))
        if _is_private(runtime.parent):
            found.append(runtime)
    # The name is fixed, so that the next process finds it. On Windows each user has their own.
    if sys.platform == "win32":
        name = "hsmsign-state"
    else:
        name = f"hsmsign-{os.geteuid()}"
    with suppress(OSError):
        found.append(Path(tempfile.gettempdir()) / name)
    return [folder.with_name(folder.name + suffix) for folder in found]


def _problem(folder: Path, *, private: bool) -> str | None:
    """Why failures can't be kept in this folder. Only writing the file shows that they can."""
    path = folder / FILE_NAME
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if private and not _is_private(folder):
            return "others can write to it"
        if path.exists() and not path.is_file():
            return f"{FILE_NAME} is not a file"
        with _locked(folder) as lockable:
            if not lockable:
                return "it takes no locks"
            _save(folder, _load(folder))
    except _Newer:
        return f"a later hsmsign wrote its {FILE_NAME}"
    except (OSError, ValueError, FileError) as cause:
        return getattr(cause, "strerror", None) or str(cause)
    return None


def _locked(folder: Path) -> AbstractContextManager[bool]:
    """The lock on the folder's file. Raises FileError if another process keeps it too long.

    That process may be suspended, and would later write its old state over ours.
    """
    return locks.held(lock_file(folder, "file"), timeout=_PATIENCE)


def _load(folder: Path) -> State:
    path = folder / FILE_NAME
    if not os.path.isfile(path):  # noqa: PTH113 - Path.is_file raises when refused
        return State()
    try:
        return _parse(files.read(path))
    except (LimitError, ValueError, LookupError, TypeError, RecursionError):
        warn(f"{path} is damaged, so earlier failed logins are forgotten")
        return State()


def _save(folder: Path, state: State) -> None:
    content = json.dumps({"version": VERSION, **asdict(state)}, indent=1) + "\n"
    files.write(folder / FILE_NAME, content.encode(), overwrite=True)


def _is_private(folder: Path) -> bool:
    status = folder.lstat()
    if sys.platform == "win32":
        return stat.S_ISDIR(status.st_mode)
    ours = status.st_uid == os.geteuid() and not status.st_mode & 0o022
    return ours and stat.S_ISDIR(status.st_mode)


def _parse(content: bytes) -> State:
    document = json.loads(text.decode(content))
    if (version := _of(int, document["version"])) > VERSION:
        raise _Newer
    if version != VERSION:
        raise ValueError(version)
    return State(
        [_failure(entry) for entry in _of(list, document["failures"])],
        [_refused_file(entry) for entry in _of(list, document["refused_files"])],
        [_of(str, key) for key in _of(list, document.get("cleared", []))],
    )


def _refused_file(entry: Any) -> RefusedFile:
    stamp = _of(str, entry["stamp"])
    return RefusedFile(_owner(entry["token"]), entry["role"], stamp, _of(str, entry.get("id", "")))


def _failure(entry: Any) -> Failure:
    failure = Failure(**entry)
    return replace(
        failure,
        id=_of(str, failure.id),
        token=_owner(entry["token"]),
        left=None if failure.left is None else _of(int, failure.left),
        excused=tuple(_of(str, each) for each in failure.excused),
    )


def _owner(entry: Any) -> Owner:
    make, label, serial = (_of(str, entry[name]) for name in ("make", "label", "serial"))
    return Owner(make, label, serial, tuple(_of(str, key) for key in entry["keys"]))


def _of(kind: type[T], value: object) -> T:
    if not isinstance(value, kind):
        raise TypeError(kind)
    return value


def warn(message: str) -> None:
    if message not in _warned:
        _warned.add(message)
        _log.warning("%s", text.printable(message))
