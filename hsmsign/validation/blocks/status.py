"""A certificate's status, as a pure function of the evidence (EN 319 102-1, 5.2.5 and 5.2.6).

Nothing here fetches. `decide` can name a source to ask first, and `revocation` does the asking.
"""

from collections.abc import Callable, Iterable, Sequence
from datetime import datetime, timedelta
from enum import StrEnum, auto
from typing import NamedTuple

from hsmsign.cades.material import RevocationData
from hsmsign.crypto import x509
from hsmsign.errors import ServiceError
from hsmsign.pki.crl import Crl, distribution_points
from hsmsign.pki.status import ALL_REASONS, ON_HOLD, Revocable, Revocation, Status
from hsmsign.validation.result import Result

_LARGE = 1 << 16


class Statement(NamedTuple):
    """What one authentic answer, CRL, or CRL with its delta says about a certificate."""

    status: Status
    data: tuple[RevocationData, ...]
    support: Result
    """Its signer's validation. A problem here voids a "good", and never a "revoked"."""
    stored: bool
    """Whether the file holds it."""
    provisional: bool
    """Whether it serves only until its CA has been asked, as when that CA is withdrawn."""


class Kind(StrEnum):
    OCSP = auto()
    CRL = auto()
    CACHE = auto()
    """The CRLs that earlier runs left on disk."""


class Source(NamedTuple):
    kind: Kind
    url: str = ""


class Attempt(NamedTuple):
    source: Source
    data: Sequence[RevocationData]
    failures: Sequence[ServiceError] = ()


class Question(NamedTuple):
    stops: Callable[[Revocation], bool]
    """Whether a revocation voids the key's word for the object in question."""
    wanted: datetime
    """Data from this time on spares asking."""
    served_from: datetime | None
    """What a source serves is enough if it is from this time on. None: if it is current."""
    sources: Sequence[Source]
    """In the order of asking."""


class Decision(NamedTuple):
    good: list[Statement]
    """The fewest sound statements that clear the object for every reason, or else none."""
    sound: list[Statement]
    """All that could serve."""
    revoking: list[Statement]
    """All that tell of a revocation, before or after the object. A lifted hold is none."""
    heard: list[Statement]
    """The same as `good`, from among what a source has just now served."""
    crl_unread: bool
    """Whether a pass would rest on "revoked later" without the CA's present CRL."""
    ask: Source | None
    """The source to ask before this decision stands."""


def named_sources(certificate: Revocable) -> list[Source]:
    """Those that a certificate names for its own status, OCSP first."""
    points = distribution_points(certificate.extensions, certificate.issuer)
    return [
        *(Source(Kind.OCSP, url) for url in x509.access_urls(certificate.extensions)),
        *(Source(Kind.CRL, url) for point in points for url in point.urls),
    ]


def decide(
    question: Question, statements: Sequence[Statement], attempts: Sequence[Attempt]
) -> Decision:
    def stops(statement: Statement) -> bool:
        revocation = statement.status.revocation
        return revocation is not None and question.stops(revocation)

    wanted = question.wanted
    sound = [each for each in statements if not each.support.problems and not stops(each)]
    served = [d for each in attempts if each.source.kind is not Kind.CACHE for d in each.data]
    fresh = [each for each in sound if each.data[-1] in served] if served else []
    firm = [each for each in sound if not each.provisional]
    # A revocation outranks every "good", except that a later one lifts a hold. Provisional data
    # does not lift a hold that a source has just served.
    revoking = [
        each
        for each in statements
        if each.status.revocation
        and not _lifted(each, [*firm, *fresh] if each.data[-1] in served else sound)
    ]
    good = _covering(sound, wanted)
    if revoking and any(stops(each) and not _is_hold(each) for each in revoking):
        return Decision(good, sound, revoking, [], False, None)

    heard = _covering(fresh, wanted) if fresh else []
    settled = bool(heard) and is_recent(heard, question.served_from)
    crl_unread = False
    if revoking:
        # The CA may since have dated the compromise earlier, or given a graver reason. Many
        # responders leave the invalidity date out, so that only the CRL has it (RFC 5280, 5.3.2).
        crl_unread = not _covering([s for s in fresh if isinstance(s.data[-1], Crl)], wanted)
    elif not settled:
        settled = is_recent(good if len(firm) == len(sound) else _covering(firm, wanted), wanted)

    ask = None
    if crl_unread or not settled:
        useful = {
            Kind.OCSP: not settled,
            Kind.CRL: True,
            Kind.CACHE: crl_unread or not heard,
        }
        asked = {attempt.source for attempt in attempts}
        ask = next((s for s in question.sources if useful[s.kind] and s not in asked), None)
    return Decision(good, sound, revoking, heard, crl_unread, ask)


def is_recent(good: Sequence[Statement], wanted: datetime | None) -> bool:
    return bool(good) and all(wanted is None or each.status.this_update >= wanted for each in good)


def _covering(sound: Sequence[Statement], wanted: datetime) -> list[Statement]:
    def preference(each: Statement) -> tuple[bool, bool, bool, timedelta, bool]:
        early, large = each.status.this_update < wanted, len(each.data[0].der) > _LARGE
        age = wanted - each.status.this_update
        return early, early or not each.stored, large and not early, age, not each.stored

    chosen: list[Statement] = []
    covered: frozenset[int] = frozenset()
    for statement in sorted(sound, key=preference) if sound[1:] else sound:
        if statement.status.reasons - covered:
            chosen.append(statement)
            covered |= statement.status.reasons
    return chosen if covered == ALL_REASONS else []


def _is_hold(statement: Statement) -> bool:
    revocation = statement.status.revocation
    return revocation is not None and revocation.reason == ON_HOLD


def _lifted(hold: Statement, sound: Iterable[Statement]) -> bool:
    """Whether it is a hold, and a sound source that tells of holds has since said "good"."""
    return _is_hold(hold) and any(
        other.status.revocation is None
        and ON_HOLD in other.status.reasons
        and (other.status.this_update > hold.status.this_update or other.data[:-1] == hold.data)
        for other in sound
    )
