"""verify and extract."""

import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import click

from hsmsign import files
from hsmsign.cli import cluster, console, options, verbosity, verdicts
from hsmsign.cli.destination import (
    Destination,
    check_include,
    include,
    many_new_files,
    name_of,
    source,
)
from hsmsign.cli.help import Sectioned
from hsmsign.cli.options import TrustChoice
from hsmsign.cli.progress import progress
from hsmsign.cli.summary import Summary
from hsmsign.errors import Error, FileError, UsageError
from hsmsign.folders.outputs import check_name, check_output
from hsmsign.folders.plan import Step, check_read_once
from hsmsign.folders.walk import is_folder
from hsmsign.validation.batches import verify_all
from hsmsign.validation.extraction import extract_unverified
from hsmsign.validation.report import Indication, Report
from hsmsign.validation.validator import is_extracted


def _named(_: click.Context, __: click.Parameter, page: str | None) -> str | None:
    if page == "-":
        raise click.BadParameter("the verdicts go to the standard output, so name a file")
    return page


_report_option = options.path(
    "--report",
    "page",
    metavar="FILE.html",
    callback=_named,
    help="Also write the verdicts as one web page, to hand on.",
)


@click.command(cls=Sectioned, common="--trust --eu --require-signer --content --report --json")
@click.argument("names", metavar="SIG...", nargs=-1, required=True, type=options.PATH)
@options.content
@include
@options.validation_trust
@_report_option
@options.force
@options.jobs
@cluster.scheduler
@options.as_json
@verbosity.quiet
@options.profile
def verify(
    names: tuple[str, ...],
    content: str | None,
    include: tuple[str, ...],
    trust: TrustChoice,
    page: str | None,
    force: bool,
    jobs: int,
    scheduler: str | None,
    as_json: bool,
    quiet: bool,
) -> int:
    """Check that signatures are intact, who made them, and whether they can be trusted.

    Each SIG is a signature, a signed PDF, an ASiC container, a time-stamp, an evidence record, or
    a folder of them; - is the standard input. Nothing is trusted without --trust or --eu. The exit
    status is 0 if all passed, 1 if one failed, and 3 if one can't be confirmed.

    \b
    Example:
      hsmsign verify contract.pdf.p7m --trust root.pem
      hsmsign verify invoice.xml.p7m --eu --report report.html
      hsmsign verify inbox --trust root.pem --require-signer partner.pem -q
    """
    validator = trust.validator()
    check_include(names, include)
    folders = any(map(is_folder, names))
    if content is not None:
        check_read_once(source(content), len(names) + folders + (content in names))
    summary = Summary(names, "passed", as_json, quiet)
    shown = _Verdicts(summary, page, force, content, names)
    here = "-" in (*names, content)  # the standard input can't go to another process
    with (
        cluster.executor_at(None if here else scheduler) as executor,
        progress("verifying", None if folders else len(names)) as bar,
    ):
        for item, result in verify_all(
            validator,
            map(source, names),
            content=None if content is None else source(content),
            include=include,
            jobs=1 if here else jobs,
            executor=executor,
            passed_over=summary.passed_over,
            base=str(Path.cwd()) if executor else "",  # its workers have a folder of their own
        ):
            shown.add(name_of(item), result)
            bar.advance()
    return shown.close()


@click.command(
    cls=Sectioned, common="--trust --eu --require-signer --output --out-dir --unverified"
)
@click.argument("names", metavar="SIG...", nargs=-1, required=True, type=options.PATH)
@many_new_files
@options.flag("--unverified", help="Just write the document, and check nothing.")
@options.text("--field", metavar="NAME", help="Write the revision that this signature covers.")
@options.content
@options.validation_trust
@_report_option
@options.jobs
@options.as_json
@verbosity.quiet
@options.profile
def extract(
    names: tuple[str, ...],
    destination: Destination,
    unverified: bool,
    field: str | None,
    content: str | None,
    trust: TrustChoice,
    page: str | None,
    jobs: int,
    as_json: bool,
    quiet: bool,
) -> int:
    """Verify signatures, and write the documents that they hold.

    X.p7m gives X, a signed X.pdf gives X.revision.pdf, and an ASiC container gives a folder. A SIG
    may be a folder of them. Nothing is written for one that fails or does not meet a demand. One
    that only can't be confirmed is written. The verdicts and the exit status are those of verify.

    \b
    Example:
      hsmsign extract contract.pdf.p7m --trust root.pem
      hsmsign extract inbox --out-dir opened --trust root.pem
    """
    from hsmsign.validation.unpacking import EXTRACTING, extract_all, is_asic

    if unverified and trust.demands:
        message = "--unverified checks nothing, so it can't meet a demand"
        raise UsageError("usage", message, "leave out --unverified, or the --require options")
    summary = Summary(names, "extracted" if unverified else "passed", as_json, quiet)
    _check_apart(page, destination.output)
    shown = _Verdicts(summary, page, destination.overwrite, content, names)
    job: Callable[..., Any]
    if unverified:
        job = partial(extract_unverified, pdf_password=trust.arguments["pdf_password"])
    else:
        job = partial(trust.validator().extract, content=content)
    job = partial(job, overwrite=destination.overwrite, field=field)
    if len(names) == 1 and destination.out_dir and is_asic(names[0]):
        destination = replace(destination, output=destination.out_dir, out_dir=None)
    steps = destination.steps(names, summary, EXTRACTING, content=content)
    for step in steps if page else ():
        _check_apart(page, name_of(step.output))
    with progress("extracting", len(steps)) as bar:
        for step, result in extract_all(job, steps, jobs):
            _tell_of_extraction(step, result, shown, summary)
            bar.advance()
    return shown.close()


def _check_apart(page: str | None, output: str | None) -> None:
    if page and output and os.path.realpath(output) == os.path.realpath(page):
        message = f"{page} is named for both the document and the report"
        raise FileError("exists", message, "write the report to another name")


def _tell_of_extraction(
    step: Step, result: Report | Error | None, shown: "_Verdicts", summary: Summary
) -> None:
    """`result` is None for a document that was written unverified."""
    name, to_file = name_of(step.source), step.output is not sys.stdout.buffer
    if result is not None:
        shown.add(name, result, err=not to_file)
    else:
        summary.count("extracted")
        if summary.as_json:
            console.emit({"schema": 1, "file": name, "output": step.output})
    if summary.as_json or not to_file:
        return
    if isinstance(result, Error) or (result is not None and not is_extracted(result)):
        console.say("nothing was written", err=True)
    elif not summary.quiet or (result is not None and not result):
        note = f"{step.output} is there already" if step.exists else f"wrote {step.output}"
        console.say(f"{note}, unverified" if result is None else note)


class _Verdicts:
    """Prints each verdict as it comes. At the end it writes the page, and prints the summary."""

    def __init__(
        self,
        summary: Summary,
        page: str | None,
        overwrite: bool,
        content: str | None,
        names: Sequence[str],
    ) -> None:
        self._summary, self._page, self._overwrite = summary, page, overwrite
        self._reports: list[Report] = []
        if page:
            # Not even --force lets the page replace an input, or the X that an X.p7s finds.
            beside = (name.rpartition(".")[0] for name in names)
            check_output(page, overwrite, content, *names, *beside)
            summary.unread = []

    def _check_spares(self, signature: str) -> None:
        """The page must not replace a file of a folder either."""
        if self._page and self._overwrite:
            check_name(self._page, True, signature, signature.rpartition(".")[0])

    def add(self, name: str, result: Report | Error, err: bool = False) -> None:
        summary = self._summary
        if isinstance(result, Error):
            self._check_spares(name)
            summary.error(name, result)
            return
        report = replace(result, file=name)
        summary.add(verdicts.EXIT_STATUS[report.indication])
        if report.kind != "document":  # which may be the page of the run before
            self._check_spares(name)
        if self._page:
            self._reports.append(report)
        if summary.as_json:
            console.emit(report.as_dict())
        elif not (report and summary.quiet):
            verdicts.show(report, err=err)
        if report:
            summary.count("passed")
        else:
            summary.failed(name, _outcome(report), _reason(report))

    def close(self) -> int:
        if self._page:
            from hsmsign.validation.rendering.html import render

            html = render(self._reports, self._summary.unread or ())
            files.write(
                self._page, html.encode(errors="backslashreplace"), overwrite=self._overwrite
            )
        return self._summary.close()


def _outcome(report: Report) -> str:
    if report.kind == "document":
        return "unsigned"
    return "failed" if report.indication is Indication.TOTAL_FAILED else "indeterminate"


def _reason(report: Report) -> str:
    """The verdict, and the first finding of the signature that decided it."""
    deciding = [each for each in report.signatures if each.indication is report.indication]
    findings = [finding for each in deciding for finding in each.findings]
    findings += report.findings
    findings += (finding for each in report.evidence_records for finding in each.findings)
    errors = (finding.message for finding in findings if finding.severity == "error")
    why = next(errors, None)
    return f"{report.indication}: {why}" if why else str(report.indication)
