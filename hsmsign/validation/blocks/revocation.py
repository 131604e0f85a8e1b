"""Checking whether a certificate was revoked, and saying what is known (EN 319 102-1, 5.2.6).

`gathering` gets the evidence, `status` adds it up, and `endings` says what a revocation means.
"""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

from hsmsign.crypto import x509
from hsmsign.crypto.x509 import Cert
from hsmsign.pki.status import ALL_REASONS, Revocable, Revocation
from hsmsign.times import SKEW, readable
from hsmsign.validation.blocks.endings import (
    Ending,
    Holder,
    How,
    Subject,
    Use,
    enforce,
    revoked_on,
    word_counts,
)
from hsmsign.validation.blocks.gathering import Inquiry
from hsmsign.validation.blocks.revocation_data import (
    OUT_OF_BOUNDS,
    Issuer,
    Scales,
    can_be_asked_about,
    current_until,
)
from hsmsign.validation.blocks.status import (
    Decision,
    Kind,
    Question,
    Source,
    Statement,
    decide,
    is_recent,
    named_sources,
)
from hsmsign.validation.context import ValidationContext
from hsmsign.validation.poe import Proof
from hsmsign.validation.report import Deadline
from hsmsign.validation.result import Cause, Result

_SECOND = timedelta(seconds=1)


class Need(Enum):
    """How much the status of a certificate matters. A revocation counts in every case."""

    REQUIRED = auto()
    REFRESH = auto()
    """It is known for an earlier time. Its sources are asked, and their silence is told."""
    OPTIONAL = auto()
    """Its CA has promised no status. Sources that it names all the same are asked."""
    AT_HAND = auto()
    """The same, and nobody is asked."""


class Checked(NamedTuple):
    endings: list[Ending]
    """The earliest revocation of each kind, before or after the object."""
    until: datetime
    """The latest time for which there is no more to learn: the object's, or a source's word."""


@dataclass
class Check:
    """The status of one certificate, for one object that its key vouches for."""

    context: ValidationContext
    certificate: Revocable
    issuer: Issuer
    holder: Holder
    subject: Subject
    need: Need = Need.REQUIRED
    stamped_signer: bool = False
    """Whether it is a signer's own, with a proven time that its status should be newer than."""
    oldest: Subject | None = None
    """An older object that rests on the same key. Only what voids that one ends the inquiry."""

    def run(self, result: Result) -> Checked:
        """Record what is known and what it rests on. The endings are the caller's to enforce."""
        context, moment = self.context, self.subject.proof.time
        forgotten = self.need is Need.REFRESH and self.certificate.not_after <= context.at
        thorough = self._required or forgotten
        inquiry = Inquiry(self._scales(moment), self._question(), thorough=thorough)
        decision = inquiry.run(context.since(self._wanted if moment < context.at else None))
        endings = self._endings(decision.revoking) if decision.revoking else []
        if endings and word_counts(endings, self.oldest or self.subject).stopped_by:
            self._rely_on([min(decision.revoking, key=_revoked_at)], result)
            return Checked(endings, context.at)
        for doubt in inquiry.doubts:
            message = f"a CRL lists {self._name}, but was not heeded: {doubt}"
            result.warn("crl-unverified", message, "pass its issuer's certificate with --chain")
        heard = decision.heard
        failures = (failure for attempt in inquiry.attempts for failure in attempt.failures)
        unasked = next((each for each in failures if each.code == Cause.LIMIT_EXCEEDED), None)
        if unasked:
            # A file must not be able to keep the CA from being asked, and then supply the answer.
            message = f"the CA was not asked about {self._name}: the file is {unasked.message}"
            result.indeterminate("TRY_LATER", Cause.LIMIT_EXCEEDED, message, unasked.hint)
        elif self._required:
            self._conclude(decision, inquiry, result)
        elif self.need is Need.REFRESH:
            if heard:
                self._rely_on(decision.good, result)  # so that `extend` stores it
            if not (forgotten and decision.good):
                self._tell_unheard(decision, inquiry, result)
        if context.policy.fetcher and not heard and self.need in (Need.REQUIRED, Need.REFRESH):
            # An earlier status is the last word only if its source has nothing more to say.
            firm = is_recent(decision.good, None if inquiry.asked else self._wanted)
            result.provisional |= not firm or any(each.provisional for each in decision.good)
        until = min([current_until(each.status) for each in heard]) if heard else moment
        return Checked(endings, until)

    def enforce(self, result: Result) -> Checked:
        """Run the check, and refuse or tell of a revocation."""
        checked = self.run(result)
        if checked.endings:
            _enforce_revocations(checked.endings, self.subject, result)
        return checked

    # The question.

    @property
    def _required(self) -> bool:
        return self.need is Need.REQUIRED

    @property
    def _grace(self) -> timedelta | None:
        return self.context.policy.grace if self.stamped_signer else None

    @property
    def _wanted(self) -> datetime:
        # Revocation data counts in whole seconds, and a time-stamp may not.
        return self.subject.proof.time.replace(microsecond=0) + (self._grace or timedelta())

    @property
    def _name(self) -> str:
        named = self.certificate
        return f"the certificate {named}" if isinstance(named, Cert) else str(named)

    def _scales(self, moment: datetime) -> Scales:
        return Scales(
            self.context,
            self.certificate,
            self.issuer,
            moment.replace(microsecond=0),
            partial(_check_responder, self.context, self.issuer),
            # A list vouched for an anchor. Its CA is only asked whether it knows better.
            outlives_expiry=self.holder is Holder.ANCHOR,
        )

    def _question(self) -> Question:
        context, wanted = self.context, self._wanted
        asks = context.policy.fetcher is not None and self.need is not Need.AT_HAND
        sources = named_sources(self.certificate) if asks else []
        if self._required or sources:
            sources.append(Source(Kind.CACHE))
        served_from = None
        if self._grace is not None:
            served_from = wanted
        elif self.subject.proof.time < context.at - SKEW:
            served_from = wanted - SKEW  # an answer from before the time-stamp may trail the CRL
        return Question(self._stops, wanted, served_from, sources)

    def _ending(self, revocation: Revocation) -> Ending:
        context, time = self.context, revocation.time
        # The CA's clock may be ahead of ours, and "now" must not come before its revocation.
        if context.at < time <= context.horizon and not context.policy.at:
            time = context.at
        return Ending.revoked(revocation, time, self.holder, self._name)

    def _stops(self, revocation: Revocation) -> bool:
        return bool(word_counts([self._ending(revocation)], self.oldest or self.subject).stopped_by)

    def _endings(self, revoking: list[Statement]) -> list[Ending]:
        earliest: dict[int, Revocation] = {}
        for statement in sorted(revoking, key=_revoked_at):
            if revocation := statement.status.revocation:
                earliest.setdefault(revocation.reason, revocation)
        return list(map(self._ending, earliest.values()))

    # The answer.

    def _conclude(self, decision: Decision, inquiry: Inquiry, result: Result) -> None:
        good = decision.good
        if not good:
            self._conclude_unknown(inquiry, result)
            return
        self._rely_on(good, result)
        result.notes += (note for statement in good for note in statement.support.notes)
        if self.subject.proof.poes:
            result.deadlines.append(self._known_until(decision))
        if self.stamped_signer and not is_recent(good, self._wanted):
            self._tell_early(good, result)
        else:
            self._tell_unheard(decision, inquiry, result)

    def _rely_on(self, statements: list[Statement], result: Result) -> None:
        for statement in statements:
            result.evidence += ((self.certificate, data) for data in statement.data)
            result.rely_on(statement.support)

    def _known_until(self, decision: Decision) -> Deadline:
        """Until when the status at the proven time can be shown."""
        whole = (s for s in decision.sound if s.stored and s.status.reasons == ALL_REASONS)
        return max([min(map(self._lasts, decision.good)), *map(self._lasts, whole)])

    def _lasts(self, statement: Statement) -> Deadline:
        if statement.stored:
            # When one proof runs out, the next takes over only if this data was current at it.
            stale = current_until(statement.status) + _SECOND
            reason = f"the stored status of {self._name} goes out of date"
            end = self.subject.proof.older_than(Deadline(stale, reason))
        else:
            # A CA forgets a certificate once it has expired, so its status must be stored by then.
            reason = f"{self._name} expires, and its status is not stored"
            end = Deadline(self.certificate.not_after, reason)
        return min([end, *statement.support.deadlines])

    def _conclude_unknown(self, inquiry: Inquiry, result: Result) -> None:
        policy, stored = self.context.policy, self._stored_status()
        if stored and policy.revocation == "stored":
            self._rely_on(stored, result)
            issued = readable(min(statement.status.this_update for statement in stored))
            message = f"{self._name} held on {issued}, as the file shows; nothing newer is known"
            hint = "verify online, or pass the CA's present CRL with --crl"
            result.warn(Cause.REVOCATION_STORED, message, hint)
            return
        urls = [source.url for source in named_sources(self.certificate)]
        offline, reasons = policy.fetcher is None, list(inquiry.reasons)[-4:]
        if not urls:
            reasons.append("it names no source of revocation data")
        elif offline:
            reasons.append(f"{' and '.join(urls[:3])} could not be asked offline")
        hint = "pass the CA's CRL with --crl"
        if any(url.lower().startswith("http") for url in urls):
            hint = f"{'leave out --offline' if offline else 'try again later'}, {hint}"
        problems = (statement.support.problem for statement in inquiry.statements)
        report_unknown(
            self.context,
            result,
            f"{self._name} was revoked: {'; '.join(reasons) or 'no source covers it'}",
            hint,
            out_of_bounds=any(p and p.sub_indication == OUT_OF_BOUNDS for p in problems),
            stored=bool(stored),
        )

    def _stored_status(self) -> list[Statement]:
        """What the file holds on a newest time-stamp's path, as of that stamp's own time."""
        claimed = self.subject.claimed
        if claimed is None or self.subject.proof.time < self.context.at:
            return []
        scales = replace(self._scales(claimed), at_its_word=True)
        question = Question(self._stops, scales.moment, None, ())
        sound = Inquiry(scales, question).run(0).sound
        return decide(question, [each for each in sound if each.stored], ()).good

    def _tell_unheard(self, decision: Decision, inquiry: Inquiry, result: Result) -> None:
        if not inquiry.asked:
            return
        crl_failed = decision.crl_unread and any(
            attempt.source.kind is Kind.CRL for attempt in inquiry.attempts
        )
        no_delta = next((a.failures[-1] for a in inquiry.attempts if a.data and a.failures), None)
        if no_delta and not any(each.data[1:] for each in decision.sound):
            message = f"a delta CRL, which may revoke {self._name}, is missing: {no_delta.message}"
            result.warn(Cause.NOT_REFRESHED, message, "verify again when the CA answers")
        if decision.heard and not crl_failed:
            return
        # A CA that answers, and has only dropped an expired certificate, has failed in nothing.
        answered = not any(attempt.failures for attempt in inquiry.attempts)
        dropped = self.certificate.not_after < self.context.at and answered
        if dropped and not decision.revoking and is_recent(decision.good, self._wanted):
            return
        reason = next(reversed(inquiry.reasons), "what the CA gave does not cover it")
        message = f"earlier revocation data stood in for {self._name}: {reason}"
        if decision.heard:
            message = f"the CRL, which may date the revocation of {self._name} earlier, "
            message += f"did not serve: {reason}"
        result.warn(Cause.NOT_REFRESHED, message, "verify again when the CA answers")
        result.provisional = True

    def _tell_early(self, good: list[Statement], result: Result) -> None:
        wanted, strict = self._wanted, self._grace is not None
        status = min((statement.status for statement in good), key=lambda each: each.this_update)
        message = (
            f"the revocation data for {self._name} is from {readable(status.this_update)}, before "
            f"{'the end of the grace period' if strict else 'the time-stamp'} ({readable(wanted)})"
        )
        hint = f"verify or extend again after {readable(max(status.next_update or wanted, wanted))}"
        if strict:
            result.indeterminate("TRY_LATER", Cause.REVOCATION_EARLY, message, hint)
        else:
            result.warn(Cause.REVOCATION_EARLY, message, hint)


def report_unknown(
    context: ValidationContext,
    result: Result,
    what: str,
    hint: str,
    *,
    out_of_bounds: bool = False,
    stored: bool = False,
) -> None:
    """`stored` says that the policy of that name would have served."""
    message = f"it is not known whether {what}"
    if context.policy.revocation == "if-available":
        result.warn(Cause.REVOCATION_UNKNOWN, message, hint)
        return
    if stored:
        hint += ", or accept the status that the file holds with --revocation stored"
    else:
        hint += ", or accept the risk with --revocation if-available"
    sub_indication = OUT_OF_BOUNDS if out_of_bounds else "TRY_LATER"
    result.indeterminate(sub_indication, Cause.REVOCATION_UNKNOWN, message, hint)
    result.problems[-1] = result.problems[-1]._replace(stored_would_serve=stored)


def _check_responder(
    context: ValidationContext,
    issuer: Issuer,
    responder: Cert,
    proof: Proof,
    stored: bool,
    support: Result,
) -> None:
    """RFC 6960, 4.2.2.2.1: ocsp-nocheck waives the need for a status, not a known compromise.

    An answer in the file is relied on for years, so any source that its responder names is asked.
    """
    subject = Subject(Use.STATUS, proof)
    if x509.OCSP_NO_CHECK not in responder.extensions:
        Check(context, responder, issuer, Holder.SIGNER, subject).enforce(support)
        return
    asks = stored and can_be_asked_about(context, responder)
    if asks or context.answers(responder.serial) or context.crls([responder.issuer]):
        need = Need.OPTIONAL if asks else Need.AT_HAND
        check = Check(context, responder, issuer, Holder.UNCHECKED_RESPONDER, subject, need)
        compromises = [each for each in check.run(support).endings if each.how is How.REVOKED]
        _enforce_revocations(compromises, subject, support)


def _enforce_revocations(endings: list[Ending], subject: Subject, result: Result) -> None:
    enforce(endings, subject, result)
    moment = subject.proof.time
    for ending in endings:
        if ending.revocation and not ending.precedes(moment):
            retired = subject.use is Use.TOKEN and ending.how is How.RETIRED
            message = f"{revoked_on(ending.name, ending.revocation)}, after {readable(moment)}"
            result.note(Cause.SERVICE_RETIRED if retired else Cause.REVOKED_LATER, message)


def _revoked_at(statement: Statement) -> datetime:
    revocation = statement.status.revocation
    assert revocation is not None
    return revocation.time
