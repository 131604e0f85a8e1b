"""check."""

from collections import Counter
from functools import partial

import click

from hsmsign.cades import levels
from hsmsign.cli import console, options
from hsmsign.cli.console import Tally
from hsmsign.cli.destination import source
from hsmsign.conformance import checker
from hsmsign.conformance.report import (
    FAIL,
    NOT_APPLICABLE,
    PASS,
    WARNING,
    Assertion,
    ConformanceReport,
)
from hsmsign.errors import Error
from hsmsign.workers import attempt

_COLOURS = {FAIL: "red", WARNING: "yellow"}


@click.command()
@click.argument("names", metavar="SIG...", nargs=-1, required=True, type=options.PATH)
@options.level(None, "Default: the level found.")
@options.flag("--all", "everything", help="Also list what passed or does not apply.")
@options.as_json
def check(names: tuple[str, ...], level: str | None, everything: bool, as_json: bool) -> int:
    """Say which conformance assertions of ETSI TS 119 124-4 a signature breaks.

    It needs no trust anchor and no network. Whether a signature is valid, verify says.

    \b
    Example:
      hsmsign check contract.pdf.p7m --level B-LT
    """
    if level is not None:
        levels.named(level)  # a wrong name is one usage error, however many files there are
    tally = Tally(as_json)
    for name in names:
        report = attempt(partial(checker.check, level=level), source(name))
        if isinstance(report, Error):
            tally.error(name, report)
            continue
        if as_json:
            console.emit(report.as_dict() | {"file": name})
        else:
            _show(name, report, everything)
        tally.add(0 if report.conformant else 1)
    return tally.status


def _show(name: str, report: ConformanceReport, everything: bool) -> None:
    verdict, colour = ("conforms", "green") if report else ("does not conform", "red")
    console.say(f"{name}: {verdict} to CAdES-{report.level}", colour=colour)
    for signer in report.signers:
        if len(report.signers) > 1 or signer.level != signer.level_found:
            console.say(f"  {signer.where}: found {signer.level_found}, held to {signer.level}")
    for result in (FAIL, WARNING, *(PASS, NOT_APPLICABLE) * everything):
        for rule in report.assertions + report.requirements:
            if rule.result == result:
                _show_rule(rule)
    console.say(f"  assertions: {_counts(report.assertions)}")
    console.say(f"  further requirements: {_counts(report.requirements)}")


def _show_rule(rule: Assertion) -> None:
    line = f"  {rule.result} {rule.id}: {rule.statement} ({rule.source})"
    console.say(line, colour=_COLOURS.get(rule.result))
    for breach in rule.findings:
        console.say(f"    {breach.where}: {breach.found}")


def _counts(rules: tuple[Assertion, ...]) -> str:
    counts = Counter(rule.result for rule in rules)
    words = {FAIL: "failed", WARNING: "warned", PASS: "passed", NOT_APPLICABLE: "not applicable"}
    return ", ".join(f"{counts[result]} {word}" for result, word in words.items() if counts[result])
