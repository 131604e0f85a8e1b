"""Where a command writes, and how it tells of what it wrote."""

import os
import shlex
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from hsmsign import files
from hsmsign.cli import console, options
from hsmsign.cli.console import Tally
from hsmsign.cli.progress import progress
from hsmsign.errors import Error, FileError, ServiceError, UsageError
from hsmsign.signing.draft import Written, check_output
from hsmsign.text import counted

Stream = str | BinaryIO

_REPEATED = (
    *("--tsa", "--tsa-policy", "--tsa-rate", "--grace"),
    *("--trust", "--tsa-trust", "--eu", "--chain", "--crl", "--allow-host", "--profile"),
)


def source(name: str) -> Stream:
    return sys.stdin.buffer if name == "-" else name


@dataclass(frozen=True)
class Destination:
    output: str | None
    out_dir: str | None
    force: bool
    in_place: bool = False

    def __post_init__(self) -> None:
        if (self.output is not None) + (self.out_dir is not None) + self.in_place > 1:
            raise _usage("-o, --out-dir and --in-place exclude each other", "give one of them")

    @property
    def overwrite(self) -> bool:
        return self.force or self.in_place

    def plan(
        self,
        names: Sequence[str],
        tally: Tally,
        derived: Callable[[str], str | None] | None = None,
        *,
        binary: bool = True,
    ) -> list[tuple[Stream, Stream]]:
        """Each input with its output. What is bound to fail is reported now, before any PIN.

        `derived` gives an input's usual output; without it, a changed signature keeps its name.
        """
        if len(names) > 1 and (self.output is not None or "-" in names):
            raise _usage("-o and the standard input take one file", "use --out-dir for several")
        pairs: list[tuple[Stream, Stream]] = []
        inputs = {os.path.realpath(name) for name in names} if derived else set()
        taken: set[str] = set()
        for name in dict.fromkeys(names):
            target = self._target(name, derived)
            if target == "-":
                _check_standard_output(binary, tally.as_json)
            try:
                _check_readable(name)
                if target != "-":
                    self._check_target(target, name if derived else None, inputs, taken)
            except Error as error:
                tally.error(name, error)
            else:
                pairs.append((source(name), sys.stdout.buffer if target == "-" else target))
        return pairs

    def _target(self, name: str, derived: Callable[[str], str | None] | None) -> str:
        if self.output is not None:
            return self.output
        if name == "-":
            if self.in_place or self.out_dir is not None:
                raise _usage("the standard input has no name", "name the output with -o")
            return "-"
        usual = derived(name) if derived else name
        if usual is None:
            raise _usage(f"no output name follows from {name}", "name the output with -o")
        if self.out_dir is not None:
            return str(Path(self.out_dir, Path(usual).name))
        if derived is None and not self.in_place:
            raise _usage("no output is named", "give -o FILE, --out-dir DIR or --in-place")
        return usual

    def _check_target(
        self, target: str, document: str | None, inputs: set[str], taken: set[str]
    ) -> None:
        if self.out_dir is not None:
            try:
                Path(self.out_dir).mkdir(parents=True, exist_ok=True)
            except OSError as cause:
                raise files.unwritable(self.out_dir, cause) from cause
        check_output(target, self.overwrite, document)
        real = os.path.realpath(target)
        if real in taken or real in inputs:
            message = f"{target} is also an input, or the output of another one"
            raise FileError("exists", message, "handle these files in separate runs")
        taken.add(real)


_OPTIONS = {
    "output": options.path("-o", "--output", metavar="PATH", help="- is the standard output."),
    "out_dir": options.path("--out-dir", metavar="DIR", help="Write here; it is made if missing."),
    "force": options.force,
}
new_files = options.grouped("destination", Destination, **_OPTIONS)
changed_files = options.grouped(
    "destination",
    Destination,
    **_OPTIONS,
    in_place=options.flag("--in-place", help="Replace the signature itself, atomically."),
)


def report(
    verb: str,
    results: Iterable[tuple[object, Written | Error]],
    total: int,
    tally: Tally,
    shared_warnings: Sequence[str] = (),
) -> int:
    """Print each result as it comes, and return the exit status of the whole.

    `shared_warnings` were printed once already, and go into each file's JSON.
    """
    done = 0
    with progress(verb, total) as bar:
        for item, result in results:
            done += 1
            name = item if isinstance(item, str) else "-"
            if isinstance(result, Error):
                _report_error(name, result, tally)
            else:
                _report_written(verb, name, result, tally.as_json, shared_warnings)
            bar.advance()
    if done < total:
        console.say(f"stopped: {counted(total - done, 'more file')} not {verb}", err=True)
    return tally.status


def _report_written(
    verb: str, name: str, written: Written, as_json: bool, shared_warnings: Sequence[str]
) -> None:
    console.warn(f"{name}: {warning}" for warning in written.warnings)
    if as_json:
        console.emit(
            written.as_dict() | {"file": name, "warnings": [*shared_warnings, *written.warnings]}
        )
    elif written.output is not None:
        arrow = "" if written.output == name else f" -> {written.output}"
        what = verb if written.changed else "nothing to add to"
        console.say(f"{what} {name}{arrow} ({written.level})")


def _report_error(name: str, error: Error, tally: Tally) -> None:
    if not (isinstance(error, ServiceError) and error.kept):
        tally.error(name, error)
        return
    tally.error(name, error, kept=error.kept)
    command = shlex.join(["hsmsign", *error.resume, *options.typed(*_REPEATED)])
    console.say(f"the signature that was made is kept as {error.kept}; to finish, run:", err=True)
    console.say(f"  {command}", err=True)


def _check_readable(name: str) -> None:
    try:
        if name != "-" and not Path(name).is_fifo():
            Path(name).open("rb", buffering=0).close()
    except OSError as cause:
        raise files.unreadable(name, cause) from cause


def _check_standard_output(binary: bool, as_json: bool) -> None:
    if as_json:
        raise _usage("--json and the output can't share the standard output", "name a file with -o")
    if binary and sys.stdout.isatty():
        raise _usage(
            "binary output would go to the terminal", "redirect it, or name a file with -o"
        )


def _usage(message: str, hint: str) -> UsageError:
    return UsageError("usage", message, hint)
