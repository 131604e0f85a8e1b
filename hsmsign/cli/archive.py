"""archive status, archive renew and archive seal."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import click

from hsmsign.archive.archive import WITHIN, Archive
from hsmsign.archive.report import STATES, ArchiveEntry, ArchiveReport
from hsmsign.cli import cluster, console, options, verdicts
from hsmsign.cli.console import Tally
from hsmsign.cli.help import Listing, Sectioned
from hsmsign.cli.options import Command, TrustChoice, TsaChoice
from hsmsign.cli.progress import progress
from hsmsign.text import counted

_COLOURS = {"invalid": "red", "error": "red", "due": "yellow"}
_METHODS = {
    "archive-time-stamp": "an archive time-stamp",
    "seal": "a new evidence record",
    "time-stamp": "time-stamp renewal",
    "hash-tree": "hash-tree renewal",
}

_within = options.text(
    "--within",
    metavar="DURATION",
    default=WITHIN,
    help=f"A file is due if its proof runs out this soon: 180d, 6mo, 1y. Default {WITHIN}.",
)
_containers = options.flag("--containers", help="Also look after signed PDFs and ASiC files.")
_dry_run = options.flag("--dry-run", help="Change nothing; say how many time-stamps it would use.")


def _over_a_folder(command: Command) -> Command:
    folder = click.argument("folder", metavar="DIR", type=options.PATH)
    shared = (options.profile, options.as_json, cluster.scheduler, options.jobs, _containers)
    for decorate in (*shared, folder):
        command = decorate(command)
    return command


@click.group(cls=Listing)
def archive() -> None:
    """Keep a folder of signatures provable for decades.

    \b
    Example:
      hsmsign archive seal signed/ --trust root.pem --tsa https://tsa.example.com/
      hsmsign archive status signed/ --trust root.pem
    """


@archive.command(cls=Sectioned, common="--trust --eu --within --containers")
@_within
@options.validation_trust
@_over_a_folder
def status(trust: TrustChoice, as_json: bool, **settings: Any) -> int:
    """List each file's verdict and the date by which it must be renewed, most urgent first.

    Exit 0: all is well; 1: a file is due, or failed; 3: indeterminate; 4: damaged or missing.

    \b
    Example:
      hsmsign archive status signed/ --trust root.pem --within 1y
    """
    with _opened(trust, "reading", **settings) as opened:
        report = opened.status()
    tally = _show(report, as_json, lambda entry: True, "")
    tally.add(1 if report.counts["due"] else 0)
    return tally.status


@archive.command(cls=Sectioned, common="--trust --eu --tsa --within --containers --dry-run")
@_within
@_dry_run
@options.digest
@options.tsa_options
@options.archiving_trust
@_over_a_folder
def renew(trust: TrustChoice, tsa: TsaChoice, dry_run: bool, as_json: bool, **settings: Any) -> int:
    """Give a new time-stamp to each file whose proof is about to run out.

    All sealed files share one time-stamp. A signature that is not sealed gets an archive
    time-stamp of its own, in place. After an interruption, run it again.

    \b
    Example:
      hsmsign archive renew signed/ --trust root.pem --dry-run
      hsmsign archive renew signed/ --trust root.pem --tsa https://tsa.example.com/
    """
    with _opened(trust, "renewing", tsa=tsa.services(), **settings) as opened:
        report = opened.renew(dry_run=dry_run)
    return _show_changes(report, as_json, dry_run)


@archive.command(cls=Sectioned, common="--trust --eu --tsa --containers --dry-run")
@_dry_run
@options.digest
@options.tsa_options
@options.archiving_trust
@_over_a_folder
def seal(trust: TrustChoice, tsa: TsaChoice, dry_run: bool, as_json: bool, **settings: Any) -> int:
    """Prove that each signature exists now, with one time-stamp for the whole folder.

    The proof for a file X is the evidence record X.ers, which is written beside it. The
    signatures are not changed, and those that have a record already are left alone.

    \b
    Example:
      hsmsign archive seal signed/ --trust root.pem --tsa https://tsa.example.com/
    """
    with _opened(trust, "sealing", tsa=tsa.services(), **settings) as opened:
        report = opened.seal(dry_run=dry_run)
    return _show_changes(report, as_json, dry_run)


@contextmanager
def _opened(
    trust: TrustChoice, verb: str, scheduler: str | None, **settings: Any
) -> Iterator[Archive]:
    validator = trust.validator()
    with cluster.executor_at(scheduler) as executor, progress(verb, None) as bar:
        yield Archive(validator=validator, executor=executor, progress=bar.advance, **settings)


def _show_changes(report: ArchiveReport, as_json: bool, dry_run: bool) -> int:
    cost = f"; {counted(report.time_stamps, 'time-stamp')} {'would be ' * dry_run}used"
    return _show(report, as_json, lambda entry: entry.state != "ok", cost).status


def _show(
    report: ArchiveReport, as_json: bool, listed: Callable[[ArchiveEntry], bool], cost: str
) -> Tally:
    tally = Tally()
    for entry in report:
        if as_json:
            console.emit(entry.as_dict())
        elif listed(entry):
            console.say(_line(entry), colour=_COLOURS.get(entry.state))
        console.warn(f"{entry.file}: {warning}" for warning in entry.warnings)
        if entry.error:
            code = console.fail(entry.error, entry.file)
            verdict = entry.indication if entry.state == "invalid" else None
            tally.add(verdicts.EXIT_STATUS[verdict] if verdict else code)
    console.warn(report.warnings)
    counts = [f"{report.counts[state]:,} {state}" for state in STATES if report.counts[state]]
    total = counted(report.counts.total(), "file")
    console.say(f"{total}{': ' * bool(counts)}{', '.join(counts)}{cost}", err=as_json)
    return tally


def _line(entry: ArchiveEntry) -> str:
    date = f"{entry.renew_by.time:%Y-%m-%d}" if entry.renew_by else "-"
    reasons = [f"by {_METHODS[entry.method]}"] if entry.method and not entry.error else []
    if entry.error:
        reasons.append(entry.error.code)  # its message and hint follow on standard error
    elif entry.renew_by:
        reasons.append(entry.renew_by.reason)
    why = f": {'; '.join(reasons)}" if reasons else ""
    return f"{entry.state:8}{entry.indication or '-':14}{date:11}{entry.file}{why}"
