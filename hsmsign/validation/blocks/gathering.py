"""Getting the evidence on a certificate's status: what is at hand, and what a source serves."""

from collections.abc import Iterator
from datetime import datetime

from hsmsign.cades.material import RevocationData
from hsmsign.crypto.names import Name
from hsmsign.errors import ServiceError
from hsmsign.pki.crl import FRESHEST_CRL, Crl, distribution_points
from hsmsign.pki.status import ALL_REASONS, Revocable
from hsmsign.validation.blocks.revocation_data import Scales, issued
from hsmsign.validation.blocks.status import (
    Attempt,
    Decision,
    Kind,
    Question,
    Source,
    Statement,
    decide,
    named_sources,
)
from hsmsign.validation.context import ValidationContext


class Inquiry:
    """Weighs what is at hand, and asks each source that `decide` names, until it names none.

    Unless it is `thorough`, data from before the wanted time is read for revocations alone.
    """

    def __init__(self, scales: Scales, question: Question, *, thorough: bool = True) -> None:
        self._scales, self._question, self._thorough = scales, question, thorough
        self._weighed: dict[tuple[RevocationData, ...], Statement | None] = {}
        self.attempts: list[Attempt] = []
        self.asked = False
        """Whether a source was asked, and not the cache alone."""
        self.reasons: dict[str, None] = {}
        """Why each source or piece of data did not serve."""
        self.doubts: list[str] = []
        """Why each CRL that was given or served, and lists the certificate, can't be used."""

    @property
    def statements(self) -> list[Statement]:
        return list(filter(None, self._weighed.values()))

    def run(self, since: float) -> Decision:
        """`since` says how recently an answer must have been fetched."""
        context, weighed = self._scales.context, None
        while True:
            # Checking a responder can bring a CRL, which may tell of this certificate too.
            while weighed != context.additions:
                weighed = context.additions
                self._weigh_what_is_at_hand()
            decision = decide(self._question, self.statements, self.attempts)
            if decision.ask is None:
                return decision
            self.attempts.append(attempt := self._ask(decision.ask, since))
            self.asked |= attempt.source.kind is not Kind.CACHE
            self.reasons.update((failure.message, None) for failure in attempt.failures)
            context.add_revocation(attempt.data)
            for data in attempt.data:  # a copy in the file may have been weighed, and found void
                if self._weighed.get((data,), True) is None:
                    del self._weighed[(data,)]
            if attempt.data and attempt.source.kind is not Kind.OCSP:
                # A CRL may also tell of the responder whose answer was weighed before it came.
                for statement in self.statements:
                    if not isinstance(statement.data[0], Crl):
                        del self._weighed[statement.data]

    def _weigh_what_is_at_hand(self) -> None:
        context, certificate = self._scales.context, self._scales.certificate
        crls = context.crls(_crl_issuers(certificate))
        at_hand: list[RevocationData] = [*context.answers(certificate.serial), *crls]
        served = [data for attempt in self.attempts for data in attempt.data]
        wanted, settled = self._question.wanted, False
        # Each renewal adds an answer. Once a recent "good" holds, only a revocation can matter.
        for data in sorted(at_hand, key=issued, reverse=True):
            may_clear = not settled and (self._thorough or issued(data) >= wanted)
            if may_clear or data in served or data.may_revoke(certificate):
                statement = self._weigh((data,))
                settled = settled or (statement is not None and self._settles(statement, wanted))
        for delta in crls:
            if delta.base_number is not None:
                for base in filter(delta.updates, crls):
                    self._weigh((base, delta))

    def _settles(self, statement: Statement, wanted: datetime) -> bool:
        """Whether no older "good" can be better, for the verdict or for the renewal date."""
        status, context = statement.status, self._scales.context
        return (
            statement.stored
            and not (statement.support.problems or statement.provisional or status.revocation)
            and status.reasons == ALL_REASONS
            and status.this_update >= wanted
            and (not context.poes.archives or context.proof(statement.data[0]).archived)
        )

    def _weigh(self, data: tuple[RevocationData, ...]) -> Statement | None:
        if data not in self._weighed:
            self._weighed[data] = None
            try:
                statement = self._weighed[data] = self._scales.weigh(data)
            except ValueError as cause:
                self.reasons[f"the {data[-1].kind} can't be used: {cause}"] = None
                if self._is_from_outside(data[-1]) and data[-1].may_revoke(
                    self._scales.certificate
                ):
                    self.doubts.append(str(cause))
            else:
                if statement and (problem := statement.support.problem):
                    self.reasons[problem.finding.message] = None
        return self._weighed[data]

    def _is_from_outside(self, data: RevocationData) -> bool:
        """Whether it is a CRL that the user or a source gave. Anyone can put one into a file."""
        context = self._scales.context
        return isinstance(data, Crl) and (
            not context.is_stored(data)
            or data in context.policy.crls.get(data.issuer, ())
            or any(data in attempt.data for attempt in self.attempts)
        )

    def _ask(self, source: Source, since: float) -> Attempt:
        context, certificate, url = self._scales.context, self._scales.certificate, source.url
        if source.kind is Kind.CACHE:
            urls = (each.url for each in named_sources(certificate) if each.kind is Kind.CRL)
            return Attempt(source, list(filter(None, map(context.policy.cached_crl, urls))))
        try:
            if source.kind is Kind.CRL:
                return self._with_delta(source, context.fetcher(url).crl(url, since), since)
            fetcher = context.fetcher((url, certificate.serial))
            answer = fetcher.ocsp(url, certificate, self._scales.issuer.certificate, since)
        except ServiceError as failure:
            return Attempt(source, (), [failure])
        if not answer.concerns(certificate):
            self.reasons[f"{url} answered for another certificate"] = None
        return Attempt(source, [answer])

    def _with_delta(self, source: Source, base: Crl, since: float) -> Attempt:
        holders = (self._scales.certificate.extensions, base.extensions)
        points = (p for e in holders for p in distribution_points(e, base.issuer, FRESHEST_CRL))
        failures: list[ServiceError] = []
        for url in (url for point in points for url in point.urls):
            try:
                delta = self._scales.context.fetcher(url).crl(url, since)
            except ServiceError as failure:
                failures.append(failure)
            else:
                return Attempt(source, [base, delta], failures)
        return Attempt(source, [base], failures)


def may_be_revoked(context: ValidationContext, certificate: Revocable) -> bool:
    """False only if no data at hand lists it. Authenticity is not judged."""
    answers, crls = context.answers(certificate.serial), context.crls(_crl_issuers(certificate))
    at_hand: list[RevocationData] = [*answers, *crls]
    return any(data.may_revoke(certificate) for data in at_hand)


def _crl_issuers(certificate: Revocable) -> Iterator[Name]:
    yield certificate.issuer
    for point in distribution_points(certificate.extensions, certificate.issuer):
        yield from (name for name in point.crl_issuers if isinstance(name, Name))
