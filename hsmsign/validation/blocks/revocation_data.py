"""What one CRL or OCSP answer is worth: who signed it, with what right, and how long ago."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from itertools import chain
from typing import Protocol

from hsmsign.cades.material import RevocationData
from hsmsign.crypto import x509
from hsmsign.crypto.x509 import Cert, Usage
from hsmsign.limits import PATH_CANDIDATES
from hsmsign.pki.anchors import Anchor, Purpose
from hsmsign.pki.crl import Crl, distribution_points
from hsmsign.pki.ocsp import OcspAnswer
from hsmsign.pki.paths import usable_key
from hsmsign.pki.status import Revocable, Status
from hsmsign.times import SKEW, readable
from hsmsign.validation.blocks import algorithms
from hsmsign.validation.blocks.endings import (
    Ending,
    Holder,
    How,
    Subject,
    Use,
    enforce,
    tell_survived,
    withdrawal,
    word_counts,
)
from hsmsign.validation.blocks.status import Statement, named_sources
from hsmsign.validation.context import ValidationContext
from hsmsign.validation.poe import Proof
from hsmsign.validation.result import Cause, Result, SubIndication

_DEEPEST_VOUCHING = 4
_NOT_AUTHENTIC = (
    "NO_CERTIFICATE_CHAIN_FOUND",
    "CERTIFICATE_CHAIN_GENERAL_FAILURE",
    "CHAIN_CONSTRAINTS_FAILURE",
)
OUT_OF_BOUNDS: SubIndication = "REVOCATION_OUT_OF_BOUNDS_NO_POE"


class Issuer(Protocol):
    """The authority for a certificate's status."""

    certificate: Cert
    anchor: Anchor
    trusted: bool
    """False for the CA above an anchor, of which nobody has said that it still holds."""

    def endings(self, proof: Proof, result: Result) -> Sequence[Ending]:
        """Those of its key and of the keys above it, as far as they matter at the proven time."""

    def vouch(self, certificate: Cert, proof: Proof) -> Result:
        """Validate a separate CRL issuer under the same anchor."""


@dataclass
class Scales:
    """Weighs revocation data about one certificate, for one moment."""

    context: ValidationContext
    certificate: Revocable
    issuer: Issuer
    moment: datetime
    check_responder: Callable[[Cert, Proof, bool, Result], None]
    """Checks the status of a delegated responder. The flag is set if the file holds its answer."""
    outlives_expiry: bool = False
    """Whether silence counts though the certificate has expired, and may have been dropped."""
    at_its_word: bool = False
    """Whether data is taken to be as old as `moment`, or as it says, without a proof."""

    def weigh(self, data: tuple[RevocationData, ...]) -> Statement | None:
        """An answer, a CRL, or a CRL and its delta. None when it is about other certificates.

        Raises ValueError when it is not authentic, or can't be read.
        """
        self.context.spend()
        first, last = data[0], data[-1]
        if isinstance(first, OcspAnswer):
            found = self._answer(first)
        else:
            found = self._crl(first, last if isinstance(last, Crl) else first)
        if found is None:
            return None
        status, support = found
        if flaw := self._flaw(status, support, last):
            _void(support, f"the {last.kind} {flaw}")
        if self.at_its_word and (revoked := support.found(Cause.REVOKED_LATER)):
            _void(support, revoked[0].message)
        stored = all(map(self.context.is_stored, data))
        return Statement(status, data, support, stored, self._is_provisional(last, support))

    def _is_provisional(self, data: RevocationData, support: Result) -> bool:
        """Whether its signer's key may have ended without our hearing of it."""
        withdrawn = any(note.code == Cause.CA_WITHDRAWN for note in support.notes)
        if withdrawn or support.provisional or not self.issuer.trusted:
            return True
        if not support.certificates:
            return False
        signer = support.certificates[0]
        if isinstance(data, Crl):
            return signer == self.certificate
        # ocsp-nocheck spares a responder the check, though its CA can evidently revoke it.
        unchecked = x509.OCSP_NO_CHECK in signer.extensions
        return unchecked and can_be_asked_about(self.context, signer, self.certificate)

    def _proof(self, data: RevocationData) -> Proof:
        proof = self.context.proof(data)
        if self.at_its_word:
            return Proof(min(proof.time, max(self.moment, issued(data))))
        return proof

    def _answer(self, answer: OcspAnswer) -> tuple[Status, Result] | None:
        issuer, pool = self.issuer.certificate, self.context.pool
        status = answer.status(self.certificate, issuer)
        if status is None:
            return None
        if answer.is_from(issuer):
            return status, self._direct_support(answer)
        name, tried, flawed = answer.responder_name, set(), []
        for cert in chain(answer.certificates, pool.named(name) if name else pool):
            if cert not in tried and answer.is_from(cert):
                tried.add(cert)
                PATH_CANDIDATES.check(len(tried))
                if support := self._responder_support(answer, cert):
                    if not support.problems:
                        return status, support
                    flawed.append(support)
        if not flawed:
            raise ValueError("it is not signed by the certificate's CA or a responder of that CA")
        return status, min(flawed, key=lambda result: len(result.problems))

    def _responder_support(self, answer: OcspAnswer, responder: Cert) -> Result | None:
        """RFC 6960, 4.2.2.2. None when the responder has no right to answer."""
        context, issuer, support = self.context, self.issuer, Result()
        trusted, delegated = (
            self._as_anchor(answer, responder),
            issuer.certificate.issued(responder),
        )
        authorised = x509.OCSP_SIGNING in responder.purposes and responder.may_sign
        if not authorised or not (trusted or delegated):
            return None
        proof, name = self._proof(answer), f"the certificate {responder}"
        stored = context.is_stored(answer)
        support.certificates.append(responder)
        algorithms.check_signed(context, support, "the OCSP answer", answer, responder.key, proof)
        own = [Ending(How.EXPIRED, responder.not_after, Holder.SIGNER, name)]
        # Whoever holds the key chooses producedAt, so it must be trusted at the proven time too.
        direct = trusted if trusted and (trusted.trusted_at(proof.time) or not delegated) else None
        if direct and (withdrawn := direct.end(proof.time)):
            own.append(Ending(How.WITHDRAWN, withdrawn, Holder.SIGNER, name))
        elif not direct:  # its CA still vouches for it, as for a withdrawn CA's own data
            own += withdrawal(context, responder, Purpose.REVOCATION, proof.time)
        _rest_on(own, answer, proof, support)
        if not stored:
            support.deadlines.clear()  # the next fetch brings the responder of that day
        if not responder.not_before - SKEW <= answer.produced_at <= responder.not_after:
            _void(support, f"the responder {responder} was not valid when it answered")
        if direct:
            return support
        key = issuer.certificate.key
        algorithms.check_signed(
            context, support, f"the responder {responder}", responder, key, proof
        )
        _rest_on(issuer.endings(proof, support), answer, proof, support)
        if not support.problems and responder not in answer.certificates:
            check_issuing(context, responder, issuer, proof, support)
        if not support.problems:
            with self._vouching(responder, support) as free:
                if free:
                    self.check_responder(responder, proof, stored, support)
        return support

    def _as_anchor(self, answer: OcspAnswer, responder: Cert) -> Anchor | None:
        """The responder as an anchor in its own right, at the time that its answer claims."""
        policy = self.context.policy
        for anchor in policy.anchors(responder.subject, Purpose.REVOCATION):
            if anchor.certificate == responder and anchor.trusted_at(answer.produced_at):
                # A trusted list vouches for a responder only as to its own provider's CAs.
                lists = policy.lists if anchor.periods is not None else None
                if not lists or lists.same_provider(responder, self.issuer.anchor.certificate):
                    return anchor
        return None

    def _crl(self, crl: Crl, newest: Crl) -> tuple[Status, Result] | None:
        """`newest` is a delta on top of `crl`, or `crl` itself."""
        if not crl.concerns(self.certificate):
            return None
        support = self._crl_support(crl)
        status = crl.status(self.certificate)
        if newest is not crl and status:
            support.include(self._crl_support(newest))
            status = newest.applied_to(status, self.certificate)
        if not (crl.understood and newest.understood):
            _void(support, "the CRL has a critical extension that is not known")
        if crl.base_number is not None:
            _void(support, "a delta CRL says nothing without its base")
        return (status, support) if status else None

    def _crl_support(self, crl: Crl) -> Result:
        context, issuer, root = (
            self.context,
            self.issuer.certificate,
            self.issuer.anchor.certificate,
        )
        direct = crl.issuer == issuer.subject and issuer.allows(Usage.CRL_SIGN)
        if direct and crl.signed_by(usable_key(issuer, context.pool)):
            return self._direct_support(crl)
        supports, proof = [], self._proof(crl)
        candidates = [root, *context.pool.named(crl.issuer)]
        for signer in dict.fromkeys(cert for cert in candidates if cert.subject == crl.issuer):
            context.spend()
            # Any CA under the root can certify this name, so the right must be spelled out.
            stated = signer.key_usage is not None or signer == root
            if not (stated and signer.allows(Usage.CRL_SIGN) and crl.signed_by(signer.key)):
                continue
            support = Result()
            algorithms.check_signed(context, support, "the CRL", crl, signer.key, proof)
            # A CA that names a CRL issuer in that issuer's certificate lets it speak for itself.
            if signer == self.certificate and signer in context.vouching and _names_itself(signer):
                support.certificates.append(signer)
                return support
            with self._vouching(signer, support) as free:
                if free:
                    support.include(self.issuer.vouch(signer, proof))
            if support.has(Cause.LIMIT_EXCEEDED) and crl.may_revoke(self.certificate):
                raise PATH_CANDIDATES.error()  # junk in the file must not silence a revocation
            if not any(problem.sub_indication in _NOT_AUTHENTIC for problem in support.problems):
                supports.append(support)
        if not supports:
            raise ValueError("it is not signed by the certificate's CA or a CRL issuer of that CA")
        return min(supports, key=lambda result: len(result.problems))

    def _direct_support(self, data: RevocationData) -> Result:
        """For data that the issuer signed with its own key."""
        context, proof, support = self.context, self._proof(data), Result()
        key = usable_key(self.issuer.certificate, context.pool)
        algorithms.check_signed(context, support, f"the {data.kind}", data, key, proof)
        _rest_on(self.issuer.endings(proof, support), data, proof, support)
        return support

    @contextmanager
    def _vouching(self, signer: Cert, support: Result) -> Iterator[bool]:
        """Yields False, and voids `support`, when a signer would be vouching for itself."""
        stack = self.context.vouching
        free = signer not in stack and len(stack) < _DEEPEST_VOUCHING
        if not free:
            message = f"{signer} vouches for itself"
            support.indeterminate("CHAIN_CONSTRAINTS_FAILURE", "circular", message, "")
        stack.append(signer)
        try:
            yield free
        finally:
            stack.pop()

    def _flaw(self, status: Status, support: Result, data: RevocationData) -> str | None:
        """Why authentic data may still say nothing about the moment (EN 319 102-1, 5.2.5)."""
        context = self.context
        if status.revocation and not status.revocation.understood:
            return "tells of a revocation in a way that is not understood"
        if status.this_update > context.horizon:
            return f"is dated in the future, {readable(status.this_update)}"
        if (existed := context.proof(data).time) < min(context.at, status.this_update - SKEW):
            return f"is dated after {readable(existed)}, when it existed"
        if current_until(status) < self.moment:
            return f"of {readable(status.this_update)} is out of date"
        if status.this_update > self.certificate.not_after and not self._remembers(status, support):
            return "is from after the certificate expired, and may omit it"
        return None

    def _remembers(self, status: Status, support: Result) -> bool:
        """Whether the source still knew the certificate, which had expired."""
        if status.revocation or self.outlives_expiry:
            return True
        starts = [status.remembers_from]
        if lists := self.context.policy.lists:
            for service in (self.issuer.certificate, *support.certificates[:1]):
                starts.append(lists.remembers_from(service, status.this_update))
        return any(start <= self.certificate.not_after for start in filter(None, starts))


def check_issuing(
    context: ValidationContext, certificate: Cert, issuer: Issuer, used: Proof, result: Result
) -> None:
    """Whether `issuer` held when `certificate` is proven to exist (EN 319 102-1, 5.6.2.2).

    An object that is proven at `used` dates the key that signed it. A certificate for that key
    can be made at any time afterwards, by whoever then holds the key of a CA.
    """
    holders = context.material.holders_of(certificate)
    if not used.poes or context.poes.proves_as_much(holders, used):
        return
    proof = context.certificate_proof(certificate)
    own, what = Result(), f"the certificate {certificate}"
    endings = issuer.endings(proof, own)
    subject = Subject(Use.CERTIFICATE, proof, certificate.not_before)
    enforce(endings, subject, own, f"{what} was issued")
    algorithms.check(context, own, what, proof, (), usable_key(issuer.certificate, context.pool))
    result.include(own)


def can_be_asked_about(context: ValidationContext, responder: Cert, *others: Revocable) -> bool:
    """Whether its CA revokes responders, and must still remember it or one of `others`."""
    online = context.policy.fetcher is not None
    remembered = any(each.not_after > context.at for each in (responder, *others))
    return online and remembered and bool(named_sources(responder))


def issued(data: RevocationData) -> datetime:
    return data.this_update if isinstance(data, Crl) else data.produced_at


def current_until(status: Status) -> datetime:
    return status.next_update or status.this_update + SKEW


def _rest_on(
    endings: Sequence[Ending], data: RevocationData, proof: Proof, support: Result
) -> None:
    subject = Subject(Use.STATUS, proof)
    word = word_counts(endings, subject)
    support.deadlines += word.deadlines
    for ending in word.stopped_by:
        message = (
            f"the {data.kind} rests on {ending.name}, which ended on {readable(ending.time)}, "
            "and no archive time-stamp proves it older"
        )
        support.indeterminate(OUT_OF_BOUNDS, "revocation-unproven", message, "")
    tell_survived(word, subject, support)


def _names_itself(signer: Cert) -> bool:
    points = distribution_points(signer.extensions, signer.issuer)
    return signer.subject != signer.issuer and any(signer.subject in p.crl_issuers for p in points)


def _void(support: Result, reason: str) -> None:
    support.indeterminate("TRY_LATER", "revocation-unusable", reason, "")
