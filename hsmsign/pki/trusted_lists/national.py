"""The national lists: each is signed by someone whom the list of lists names (TS 119 615, 4.2)."""

from collections.abc import Sequence
from datetime import datetime

from hsmsign.errors import Error, FileError
from hsmsign.pki.trusted_lists.document import NO_COUNTRY, Document, Verified
from hsmsign.pki.trusted_lists.list_of_lists import older
from hsmsign.pki.trusted_lists.scheme import Edition, Pointer
from hsmsign.pki.trusted_lists.sources import Arrival


def newest_good(
    country: str,
    arrivals: Sequence[Arrival],
    pointer: Pointer | None,
    stored: Edition | None,
    at: datetime,
) -> tuple[Verified | None, list[Error]]:
    """The copy to store, if any, and what was wrong with the others."""
    errors = [arrival for arrival in arrivals if isinstance(arrival, Error)]
    copies = [arrival for arrival in arrivals if isinstance(arrival, Document)]
    best: Verified | None = None
    for copy in sorted(copies, key=lambda copy: copy.sequence, reverse=True):
        if best and copy.sequence < best.scheme.edition.sequence:
            break  # a folder may keep earlier downloads
        try:
            verified = _verified(copy, country, pointer, at)
        except FileError as error:
            errors.append(error)
            continue
        if stored and verified.scheme.edition.older_than(stored):
            errors.append(older(copy, stored.sequence))
        elif best is None or best.scheme.edition.older_than(verified.scheme.edition):
            best = verified
    return best, errors


def _verified(copy: Document, country: str, pointer: Pointer | None, at: datetime) -> Verified:
    if country == NO_COUNTRY:
        raise copy.error("list-malformed", "is cut short, or names no country")
    if pointer is None:
        raise copy.error(
            "list-unknown",
            f"is for {country}, which the list of lists does not name",
            "take it out of the folder",
        )
    return copy.verify(country, pointer.signers, at)
