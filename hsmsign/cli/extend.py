"""extend."""

import click

from hsmsign.cli import options
from hsmsign.cli.console import Tally
from hsmsign.cli.destination import Destination, changed_files, report
from hsmsign.cli.options import TrustChoice, TsaChoice
from hsmsign.signing.extender import Extender


@click.command()
@click.argument("names", metavar="SIG...", nargs=-1, required=True, type=options.PATH)
@options.level(None, "Without it, a fresh archive time-stamp is added.")
@options.signer("Raise this signer alone;")
@options.content
@changed_files
@options.digest
@options.issuer_serial
@options.tsa_options
@options.signing_trust
@options.jobs
@options.as_json
@options.profile
def extend(
    names: tuple[str, ...],
    level: str | None,
    signer: str | None,
    content: str | None,
    destination: Destination,
    digest: str | None,
    issuer_serial: bool,
    tsa: TsaChoice,
    trust: TrustChoice,
    jobs: int,
    as_json: bool,
) -> int:
    """Raise signatures to a higher level, or renew their archive time-stamp. It needs no token.

    \b
    Example:
      hsmsign extend a.p7m --level B-LTA --tsa https://tsa.example.com --trust root.pem --in-place
    """
    extender = Extender(
        level,
        tsa=tsa.services(),
        validator=trust.validator(),
        digest=digest,
        issuer_serial=issuer_serial,
    )
    tally = Tally(as_json)
    pairs = destination.plan(names, tally)
    results = extender.extend_files(
        pairs, content=content, signer=signer, jobs=jobs, overwrite=destination.overwrite
    )
    return report("extended", results, len(pairs), tally)
