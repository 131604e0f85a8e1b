"""trust update and trust list."""

import hashlib
from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import groupby
from operator import itemgetter
from typing import Any

import click
from click.core import ParameterSource

from hsmsign import times
from hsmsign.cli import console, options, prompts
from hsmsign.cli.console import Tally
from hsmsign.crypto.x509 import Certificate
from hsmsign.errors import UsageError
from hsmsign.pki.trusted_lists.scheme import EU
from hsmsign.pki.trusted_lists.store import TrustedLists
from hsmsign.pki.trusted_lists.update import ListStatus, stored_trusted_lists, update_trusted_lists
from hsmsign.text import counted

_at = options.text("--at", metavar="TIME", help="Judge the lists as of this time; default now.")
_COLUMNS = "{:<9}{:<11}{:>7}{:>10}  {:<12}{:>10}  {}"
_OUTCOMES = {
    "updated": "updated",
    "unchanged": "unchanged",
    "failed": "failed; this copy is kept",
    "absent": "not in the folder; kept",
}


@click.command()
@options.path(
    "--lotl-signers",
    multiple=True,
    help="Who signs the list of lists, as the Official Journal publishes them; remembered.",
)
@options.path("--from", "folder", metavar="DIR", help="Read downloaded lists; use no network.")
@options.text("--lotl-url", metavar="URL", help="Fetch the list of lists from this address.")
@_at
@options.flag("--offline", help="Use no network at all; needs --from.")
@options.text(
    "--allow-host",
    "allow_hosts",
    metavar="HOST",
    multiple=True,
    help="Let pivots be fetched from this private host; repeatable.",
)
@options.as_json
@options.profile
def update(
    lotl_signers: tuple[str, ...],
    folder: str | None,
    lotl_url: str | None,
    at: str | None,
    offline: bool,
    allow_hosts: tuple[str, ...],
    as_json: bool,
) -> int:
    """Fetch, verify and store the EU trusted lists, for --eu.

    The first time, it needs --lotl-signers or a person to confirm them. A list that fails is
    named, the exit status is not 0, and its last good copy stays in use.

    \b
    Example:
      hsmsign trust update --lotl-signers official-journal.pem
      hsmsign trust update --from downloads/ --offline
    """
    moment = times.parse_time(at or times.now())
    given_by = click.get_current_context().get_parameter_source("lotl_url")
    if folder and given_by is ParameterSource.DEFAULT_MAP:
        lotl_url = None  # the config file's address must not stand in the way of --from
    statuses = update_trusted_lists(
        lotl_signers=lotl_signers,
        confirm=_confirm if prompts.available() else None,
        from_folder=folder,
        lotl_url=lotl_url,
        at=moment,
        offline=offline,
        allow_hosts=allow_hosts,
    )
    _show(statuses, moment, as_json)
    tally = Tally()
    for status in statuses:
        for error in status.errors:
            tally.add(console.fail(error, f"{status.country} list"))
    return tally.status


@click.command("list")
@click.argument("countries", metavar="[COUNTRY]...", nargs=-1)
@_at
@options.as_json
@options.profile
def list_(countries: tuple[str, ...], at: str | None, as_json: bool) -> None:
    """Show the stored EU trusted lists and their age; for a COUNTRY, each of its services.

    \b
    Example:
      hsmsign trust list
      hsmsign trust list IT
    """
    moment = times.parse_time(at or times.now())
    known = {status.country: status for status in stored_trusted_lists(at=moment)}
    if not known:
        console.warn(["no EU trusted lists are stored; run hsmsign trust update"])
    elif not countries:
        _show(list(known.values()), moment, as_json)
    elif unknown := [country for country in countries if country.upper() not in known]:
        hint = "use one of " + ", ".join(known)
        raise UsageError("bad-country", f"there is no trusted list for {unknown[0]}", hint)
    else:
        lists = TrustedLists.load()
        for country in countries:
            _show_services(lists, known[country.upper()], moment, as_json)


def _confirm(signers: Sequence[Certificate], journal: str | None) -> bool:
    lines = ["The list of lists names these certificates as its signers:"]
    for signer in signers:
        fingerprint = hashlib.sha256(signer.der).digest().hex(" ").upper()
        lines += ["", f"  {signer.subject}", f"  SHA-256 {fingerprint}"]
    lines += [
        "",
        "That is only the list's own word. Compare each fingerprint with the notice in the",
        "Official Journal of the EU, which you should find by yourself at eur-lex.europa.eu.",
        f"The list refers to: {journal or 'no notice'}",
    ]
    for line in lines:
        console.say(line, err=True)
    answer = prompts.ask("Does the Official Journal publish every one of them? [y/N] ")
    return answer.strip().lower() in ("y", "yes")


def _show(statuses: Sequence[ListStatus], at: datetime, as_json: bool) -> None:
    if as_json:
        for status in statuses:
            console.emit(_record(status, at))
        return
    for line in _table(statuses, at):
        console.say(line)


def _table(statuses: Sequence[ListStatus], at: datetime) -> Iterator[str]:
    yield _COLUMNS.format("Country", "State", "Edition", "Services", "Issued", "Age", "Next update")
    for status in statuses:
        if status.issued:
            row = _COLUMNS.format(
                status.country,
                status.state,
                status.sequence,
                "-" if status.country == EU else status.services,
                str(status.issued.date()),
                counted(_age(status.issued, at), "day"),
                status.next_update.date() if status.next_update else "none",
            )
            yield f"{row}  {_OUTCOMES[status.outcome]}" if status.outcome else row
    if missing := [status.country for status in statuses if not status.issued]:
        yield f"Missing: {', '.join(missing)}"


def _show_services(lists: TrustedLists, status: ListStatus, at: datetime, as_json: bool) -> None:
    entries = []
    for service in lists.services_in(status.country):
        if standing := service.at(at):
            entries.append(
                {
                    "provider": next(iter(service.provider_names), ""),
                    "name": service.name,
                    "type": standing.kind,
                    "status": standing.status,
                    "since": times.iso(standing.since),
                }
            )
    if as_json:
        console.emit({**_record(status, at), "entries": entries})
        return
    _show([status], at, as_json)
    for provider, own in groupby(entries, itemgetter("provider")):
        console.say()
        console.say(provider)
        for entry in own:
            console.say("  {name}: {type}, {status} since {since:.10}".format_map(entry))


def _record(status: ListStatus, at: datetime) -> dict[str, Any]:
    record: dict[str, Any] = {
        "schema": 1,
        "country": status.country,
        "state": status.state,
        "sequence": status.sequence,
        "services": status.services,
        "issued": status.issued and times.iso(status.issued),
        "age_days": status.issued and _age(status.issued, at),
        "next_update": status.next_update and times.iso(status.next_update),
    }
    if status.outcome:
        errors = [{"code": e.code, "message": e.message, "hint": e.hint} for e in status.errors]
        record |= {"outcome": status.outcome, "errors": errors}
    return record


def _age(issued: datetime, at: datetime) -> int:
    return max((at - issued).days, 0)
