"""The keys of one path, from the anchor down, and how each of them has ended or will end."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime

from hsmsign.asn1 import tlv
from hsmsign.crypto.x509 import Cert
from hsmsign.errors import ServiceError
from hsmsign.pki.anchors import Anchor, Purpose
from hsmsign.validation.blocks.endings import Ending, Holder, How, Subject, Use, enforce
from hsmsign.validation.blocks.gathering import may_be_revoked
from hsmsign.validation.blocks.revocation import Check, Need, report_unknown
from hsmsign.validation.blocks.status import named_sources
from hsmsign.validation.context import ValidationContext
from hsmsign.validation.poe import Proof
from hsmsign.validation.result import Cause, Result

_THEFTS = (1, 2)  # key compromise, CA compromise

Vouch = Callable[["Top", Cert, Proof, tuple[Cert, ...]], Result]


@dataclass
class Top:
    """An anchor. Only a trusted list can end it."""

    context: ValidationContext
    anchor: Anchor
    validate_crl_issuer: Vouch
    trusted: bool = True
    certificate: Cert = field(init=False)
    _compromises: list[Ending] | None = None
    _asking: Result = field(default_factory=Result)

    def __post_init__(self) -> None:
        self.certificate = self.anchor.certificate

    def withdrawal(self, subject: Subject) -> list[Ending]:
        if self.anchor.periods is None:
            return []
        moment = subject.proof.time
        if subject.claimed and not self.anchor.trusted_at(subject.claimed):
            moment = min(moment, subject.claimed)
        end = self.anchor.end(moment)
        name = f"the certificate {self.certificate}"
        return [Ending(How.WITHDRAWN, end, Holder.ANCHOR, name)] if end else []

    def compromises(self, subject: Subject, result: Result) -> list[Ending]:
        """A list does not say why it withdrew a key, or since when a thief had it. Its CA may."""
        context, trusted_at = self.context, self.anchor.trusted_at
        if trusted_at(context.at) or context.policy.revocation == "skip":
            return []
        if subject.use is Use.TOKEN and not trusted_at(subject.proof.time):
            return []  # `check_withdrawn_service` asks, and demands an answer
        if self._compromises is None:
            asked, self._compromises = Subject(Use.STATUS, subject.proof), []
            listed, heard = self.certificate, False
            for issuer in self._possible_issuers(self._asking):
                check = Check(context, listed, issuer, Holder.CA, asked, Need.OPTIONAL)
                found, until = check.run(self._asking)
                self._compromises += (each for each in found if each.how is How.REVOKED)
                heard |= until >= context.at
            could_tell = listed.not_after > context.at and named_sources(listed)
            if context.policy.fetcher and could_tell and not (heard or listed.self_signed):
                message = f"the certificate {listed} was withdrawn from its trusted list, "
                message += f'and its issuer "{listed.issuer.short}" could not be asked about it'
                hint = "pass that issuer with --chain, and verify again when it answers"
                self._asking.warn(Cause.NOT_REFRESHED, message, hint)
        result.problems += self._asking.problems
        result.notes += self._asking.notes
        return self._compromises

    def endings(self, proof: Proof, result: Result) -> list[Ending]:
        subject = Subject(Use.STATUS, proof)
        return [*self.withdrawal(subject), *self.compromises(subject, result)]

    def vouch(self, certificate: Cert, proof: Proof, below: tuple[Cert, ...] = ()) -> Result:
        """Validate a separate CRL issuer. Its path starts from this anchor's own endings."""
        return self.validate_crl_issuer(self, certificate, proof, below)

    def check_withdrawn_service(self, subject: Subject, result: Result) -> None:
        """A list does not say why it withdrew a time-stamp service, so the service's CA is asked.

        The listed certificate is the token's signer, or a CA above it.
        """
        listed, context = self.certificate, self.context
        required = bool(named_sources(listed)) and not listed.self_signed
        need, tries = Need.REQUIRED if required else Need.AT_HAND, []
        for issuer in self._possible_issuers(result):
            tries.append(own := Result())
            own.certificates.append(issuer.certificate)
            Check(context, listed, issuer, Holder.ANCHOR, subject, need).enforce(own)
            result.problems += own.problems_besides(Cause.REVOCATION_UNKNOWN)
        if tries:
            result.include(min(tries, key=lambda each: (len(each.problems), not each.evidence)))
        elif required:
            what = f"the certificate {listed} was revoked: "
            what += f'its issuer "{listed.issuer.short}" is not at hand'
            hint = "pass that issuer with --chain"
            if context.policy.fetcher is None:
                hint = f"leave out --offline, {hint} and its CRL with --crl"
            report_unknown(context, result, what, hint)

    def _possible_issuers(self, result: Result) -> list["Top"]:
        """Whatever fits as the CA above the anchor. Anyone can make such a certificate."""
        context, listed = self.context, self.certificate
        anchors = (a for use in Purpose for a in context.policy.anchors(listed.issuer, use))
        found = [anchor.certificate for anchor in anchors]
        for url in listed.issuer_urls:
            try:
                found += context.fetcher(url).issuers(url, context.since())
            except ServiceError as failure:
                if failure.code == Cause.LIMIT_EXCEEDED:
                    result.indeterminate("TRY_LATER", failure.code, failure.message, failure.hint)
        found += (each for each in context.pool.named(listed.issuer) if not _may_be_fitted(each))
        fitting = (each for each in dict.fromkeys(found) if each != listed and each.issued(listed))
        return [Top(context, Anchor(each), self.validate_crl_issuer, False) for each in fitting]


@dataclass
class Link:
    """A certificate below the anchor, as the authority for the status of those that it issued."""

    context: ValidationContext
    certificate: Cert
    above: "Link | Top"
    holder: Holder
    anchor: Anchor = field(init=False)
    trusted: bool = field(init=False)
    _revocations: list[Ending] = field(default_factory=list)
    _subject: Subject | None = None
    """The object that the path is validated for."""
    _additions: int = 0
    """The context's count of revocation data when that object's status was checked."""
    _checked_for: datetime | None = None
    """The latest time for which its status has been checked. None: nobody can be asked."""
    _refreshing: Result = field(default_factory=Result)

    def __post_init__(self) -> None:
        self.anchor, self.trusted = self.above.anchor, self.above.trusted

    def check_status(self, subject: Subject, result: Result, *, signer: bool) -> list[Ending]:
        """Its revocations. `signer` marks a signer's own certificate, with a proven time."""
        need = Need.REQUIRED if self.certificate.needs_status else Need.OPTIONAL
        check = Check(
            self.context, self.certificate, self.above, self.holder, subject, need, signer
        )
        self._revocations, until = check.enforce(result)
        self._refreshing.provisional = result.provisional
        for twin in self.context.pool.named(self.certificate.subject):
            if twin is not self.certificate:
                self._check_twin(twin, subject, result)
        self._subject, self._additions = subject, self.context.additions
        if self.context.policy.fetcher is not None:
            self._checked_for = until
        return self._revocations

    def _check_twin(self, twin: Cert, subject: Subject, result: Result) -> None:
        """A theft that is reported for another certificate of its key ends this one too."""
        own, above = self.certificate, self.above
        if twin != own and twin.key.der == own.key.der and above.certificate.issued(twin):
            check = Check(self.context, twin, above, self.holder, subject, Need.OPTIONAL)
            found = check.run(asking := Result())
            thefts = [e for e in found.endings if e.revocation and e.revocation.reason in _THEFTS]
            result.problems += asking.problems
            enforce(thefts, subject, result)
            self._revocations = [*self._revocations, *thefts]

    def heed_later_data(self, result: Result) -> None:
        """Checking the certificates below it can bring data that revokes this one."""
        context, certificate, subject = self.context, self.certificate, self._subject
        if subject and self._additions < context.additions and may_be_revoked(context, certificate):
            check = Check(context, certificate, self.above, self.holder, subject, Need.AT_HAND)
            check.enforce(result)

    def endings(self, proof: Proof, result: Result) -> list[Ending]:
        if self._checked_for and self._checked_for < proof.time:
            # Its status at the signature's time says nothing of data that may be from today.
            subject = Subject(Use.STATUS, proof)
            about = self.context, self.certificate, self.above, self.holder
            check = Check(*about, subject, Need.REFRESH, oldest=self._subject)
            found, self._checked_for = check.run(self._refreshing)
            self._revocations = list(dict.fromkeys((*self._revocations, *found)))
        result.problems += self._refreshing.problems
        result.notes += self._refreshing.notes
        result.rely_on(self._refreshing)
        own = expiry(self.certificate, self.holder)
        return [*self.above.endings(proof, result), own, *self._revocations]

    def vouch(self, certificate: Cert, proof: Proof, below: tuple[Cert, ...] = ()) -> Result:
        return self.above.vouch(certificate, proof, (*below, self.certificate))


def _may_be_fitted(certificate: Cert) -> bool:
    """Whether its key could have been made to fit a signature that another key made.

    That takes a free choice of the RSA exponent, or of the DSA parameters.
    """
    key = certificate.key
    if key.kind != "rsa":
        return key.kind == "dsa"
    try:
        return tlv.read(key.value).fields(2)[1].integer().bit_length() > 32
    except ValueError:
        return True


def expiry(certificate: Cert, holder: Holder) -> Ending:
    return Ending(How.EXPIRED, certificate.not_after, holder, f"the certificate {certificate}")
