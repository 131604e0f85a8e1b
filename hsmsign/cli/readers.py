"""readers: the smart-card readers, and what is in them."""

import click

from hsmsign.cli import console, options

_STATES = {
    "empty": "no card",
    "card": "a card",
    "busy": "a card that another program holds",
    "mute": "a card that does not answer",
    "unavailable": "not available",
}


@click.command()
@options.flag("--json", "as_json", help="Print JSON Lines: one object for each reader.")
def readers(as_json: bool) -> None:
    """List smart-card readers, their cards and the cards' ATRs. Nothing is sent to a card.

    \b
    Example:
      hsmsign readers
      hsmsign sign --key 'piv:reader=Yubi' contract.pdf
    """
    from hsmsign.tokens.pcsc import list_readers

    found = list_readers()
    for reader in found:
        if as_json:
            atr = reader.atr.hex() if reader.atr else None
            console.emit({"schema": 1, "reader": reader.name, "state": reader.state, "atr": atr})
        else:
            atr = f", ATR {reader.atr.hex(' ').upper()}" if reader.atr else ""
            console.say(f"{reader.name}: {_STATES[reader.state]}{atr}")
    if not found:
        console.say("no reader was found; on Linux, most USB readers need libccid", err=True)
