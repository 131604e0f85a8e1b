"""The one rule of trust: whether a key's word counts for an object, and until when.

A key that has ended may be in anyone's hands, and can then sign anything under any date. So it
vouches only for what is proven older than its end. `_SURVIVED` holds every exception.
Signatures, certificates, CRLs, OCSP answers, time-stamps and attribute certificates all go through
`word_counts` (EN 319 102-1, 5.6.2.1 to 5.6.2.4).
"""

from collections.abc import Iterable
from datetime import datetime, timedelta
from enum import StrEnum, auto
from typing import NamedTuple

from hsmsign.crypto.x509 import Cert
from hsmsign.pki.anchors import Purpose
from hsmsign.pki.status import ON_HOLD, Revocation
from hsmsign.times import readable
from hsmsign.validation.context import ValidationContext
from hsmsign.validation.poe import Proof
from hsmsign.validation.report import Deadline
from hsmsign.validation.result import Cause, Result

SOON = timedelta(days=1)
"""The time that is given for renewing a proof that nobody has promised to keep up."""

_ORDERLY = (3, 4, 5)  # affiliation changed, superseded, cessation of operation


class How(StrEnum):
    EXPIRED = "expires"
    REVOKED = "is revoked"
    """For a compromise, for no stated reason, or on hold."""
    RETIRED = "retires"
    """Revoked in good order, so that the key was never in other hands."""
    WITHDRAWN = "is withdrawn from its trusted list"


class Holder(StrEnum):
    """Whose key ended, seen from the object."""

    SIGNER = auto()
    """The key that signed the object, unless that is a CA's."""
    UNCHECKED_RESPONDER = auto()
    """The same, for a responder that its CA has marked ocsp-nocheck."""
    CA = auto()
    OTHER_CA = auto()
    """A CA above a CRL's signer, and not above the certificate that the CRL speaks of."""
    ANCHOR = auto()


class Use(StrEnum):
    """What the object is."""

    SIGNATURE = auto()
    """A signature with the certificate that it names, or an attribute certificate."""
    CERTIFICATE = auto()
    """A certificate that nothing names, so that it may be younger than what rests on it."""
    STATUS = auto()
    TOKEN = auto()


_CAS = (Holder.CA, Holder.OTHER_CA)

# The endings that a key's word survives without a proof. A token or a certificate must claim an
# earlier time.
_SURVIVED = {
    # A CA that has left in good order still answers for what it issued.
    (Use.STATUS, Holder.CA, How.RETIRED),
    (Use.STATUS, Holder.ANCHOR, How.WITHDRAWN),
    (Use.CERTIFICATE, Holder.CA, How.RETIRED),
    (Use.CERTIFICATE, Holder.ANCHOR, How.WITHDRAWN),
    # RFC 6960, 4.2.2.2.1: it is trusted for its lifetime, unless a compromise is known.
    (Use.STATUS, Holder.UNCHECKED_RESPONDER, How.RETIRED),
    # RFC 3161, 4: a service that stops in good order leaves its earlier tokens valid.
    (Use.TOKEN, Holder.SIGNER, How.RETIRED),
    (Use.TOKEN, Holder.ANCHOR, How.RETIRED),
    (Use.TOKEN, Holder.ANCHOR, How.WITHDRAWN),
}


class Ending(NamedTuple):
    how: How
    time: datetime
    holder: Holder
    name: str
    """Such as 'the certificate "Alice"'."""
    revocation: Revocation | None = None

    @classmethod
    def revoked(cls, revocation: Revocation, time: datetime, holder: Holder, name: str) -> "Ending":
        how = How.RETIRED if revocation.reason in _ORDERLY else How.REVOKED
        return cls(how, time, holder, name, revocation)

    def precedes(self, moment: datetime) -> bool:
        # A certificate is still valid at its notAfter (RFC 5280, 4.1.2.5).
        return self.time < moment if self.how is How.EXPIRED else self.time <= moment


class Subject(NamedTuple):
    """The object that a key's word is wanted for."""

    use: Use
    proof: Proof
    claimed: datetime | None = None
    """The time in a token, or the start of a certificate."""
    speaks_below: tuple[Cert, ...] = ()
    """For the CRL of a separate issuer: the CAs above the certificate that it speaks of."""


class Word(NamedTuple):
    stopped_by: list[Ending]
    """The word counts if this is empty."""
    survived: list[Ending]
    deadlines: list[Deadline]
    """For each ending that is not survived, until when the object can be shown to be older."""


def word_counts(endings: Iterable[Ending], subject: Subject) -> Word:
    """`endings` are those of the key that signed `subject`, and of the keys above it."""
    word, proof = Word([], [], []), subject.proof
    for ending in endings:
        ended = ending.precedes(proof.time)
        survivable = (subject.use, ending.holder, ending.how) in _SURVIVED
        if survivable and (subject.claimed is None or not ending.precedes(subject.claimed)):
            if ended:
                word.survived.append(ending)
            continue
        if ended:
            word.stopped_by.append(ending)
        end = Deadline(ending.time, f"{ending.name} {ending.how}")
        word.deadlines.append(proof.older_than(end))
    return word


def withdrawal(
    context: ValidationContext, certificate: Cert, purpose: Purpose, moment: datetime
) -> list[Ending]:
    """For a key that counts through its CA: whether a list had withdrawn it by `moment`."""
    if context.policy.lists is None:
        return []
    own = context.policy.anchors(certificate.subject, purpose)
    own = [each for each in own if each.certificate.key.der == certificate.key.der]
    if not own or any(each.trusted_at(moment) for each in own):
        return []
    ends = (end for each in own for _, end in each.periods or () if end and end <= moment)
    name = f"the certificate {certificate}"
    return [Ending(How.WITHDRAWN, end, Holder.ANCHOR, name) for end in sorted(ends)[-1:]]


def renewal_date(context: ValidationContext, deadlines: Iterable[Deadline]) -> Deadline:
    """The earliest deadline of something that passes now.

    One that is past means that a CA or a list still vouches for what it could drop any day.
    """
    first = min(deadlines)
    return first if first.time > context.at else Deadline(context.at + SOON, first.reason)


def enforce(
    endings: Iterable[Ending], subject: Subject, result: Result, use: str = "it was used"
) -> None:
    """Apply the rule to the certificates of a path, and say what it found.

    `use` says in words what must be proven to have come before an ending.
    """
    word = word_counts(endings, subject)
    result.deadlines += word.deadlines
    for ending in word.stopped_by:
        _refuse(ending, subject, result, use)
    tell_survived(word, subject, result)


def tell_survived(word: Word, subject: Subject, result: Result) -> None:
    """Tell of each ending that was survived, and of any doubt about the subject's proof."""
    result.notes += subject.proof.doubts
    for ending in word.survived:
        since = f"on {readable(ending.time)}"
        if ending.how is How.RETIRED and subject.use is not Use.TOKEN:
            message = f"{ending.name} retired {since} ({ending.revocation}), in good order"
            result.note(Cause.CA_RETIRED, f"{message}, so what it issued still counts")
        elif ending.how is How.RETIRED:
            message = f"{ending.name} retired {since} ({ending.revocation})"
            message += ", and only its own word dates its time-stamp"
            result.warn(Cause.SERVICE_RETIRED, message, "extend the signature to B-LTA")
        elif subject.use is not Use.TOKEN:
            message = f"{ending.name} was withdrawn from its trusted list {since}"
            message += ", and no archive time-stamp proves that what it issued is older"
            result.warn(Cause.CA_WITHDRAWN, message, "find out why it was withdrawn")
        else:
            message = f"{ending.name} was withdrawn from its trusted list {since}"
            message += ", and only its own word dates its time-stamp"
            result.warn(Cause.SERVICE_WITHDRAWN, message, "find out why it was withdrawn")


def revoked_on(name: str, revocation: Revocation) -> str:
    return f"{name} was revoked on {readable(revocation.time)} ({revocation})"


def _refuse(ending: Ending, subject: Subject, result: Result, use: str) -> None:
    unproven = f"and no trusted time-stamp proves that {use} before then"
    if ending.how is How.EXPIRED:
        result.indeterminate(
            "OUT_OF_BOUNDS_NO_POE",
            "certificate-expired",
            f"{ending.name} expired on {readable(ending.time)}, {unproven}",
            "ask for a time-stamped copy; if you know when the file existed, give that as --at",
        )
    elif ending.revocation is None:
        used_at = readable(subject.claimed or subject.proof.time)
        result.indeterminate(
            "NO_CERTIFICATE_CHAIN_FOUND",
            "anchor-not-in-force",
            f"{ending.name} is on a trusted list, but was not in force on {used_at}",
            "a time-stamp from while the service was granted would be needed",
        )
    elif ending.revocation.reason == ON_HOLD:
        message = f"{ending.name} is on hold since {readable(ending.revocation.time)}"
        hint = "verify again when the CA has decided"
        result.indeterminate("TRY_LATER", Cause.ON_HOLD, message, hint)
    else:
        result.indeterminate(
            "REVOKED_CA_NO_POE" if ending.holder in _CAS else "REVOKED_NO_POE",
            Cause.REVOKED,
            f"{revoked_on(ending.name, ending.revocation)}, {unproven}",
            "do not rely on it; ask for a signature with a certificate that is in force",
        )
