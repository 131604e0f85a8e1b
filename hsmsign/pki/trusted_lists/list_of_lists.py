"""Who may sign the list of lists: the first trust, and the pivots since (TS 119 615, 4.1)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import datetime

from hsmsign.crypto.x509 import Cert, Certificate
from hsmsign.errors import Error, FileError, RefusedError, UsageError
from hsmsign.pki.trusted_lists.document import UNTRUSTED, Document, Verified
from hsmsign.pki.trusted_lists.scheme import EU
from hsmsign.pki.trusted_lists.sources import Source
from hsmsign.pki.trusted_lists.store import Root

_SUPPLY = "pass --lotl-signers FILE with the certificates that the Official Journal publishes"


@dataclass
class ListOfLists:
    """Finds the list of lists in a source, and notes the copies and pivots that were bad."""

    source: Source
    stored: Root | None
    given: Sequence[Cert]
    confirm: Callable[[Sequence[Certificate], str | None], bool] | None
    at: datetime
    errors: list[Error] = field(default_factory=list)

    def accept(self) -> Root:
        if not (self.stored or self.given or self.confirm):
            raise UsageError(
                "lotl-signers-needed",
                "no signer of the EU list of lists is trusted yet",
                f"{_SUPPLY}, or run this at a terminal to confirm them",
            )
        copies = self.source.lists_of_lists()
        if not copies:
            return self._kept()
        accepted, refusals = [], []
        for copy in copies:
            try:
                accepted.append(self._accept(copy))
            except FileError as error:
                refusals.append(error)
        if not accepted:
            raise refusals[0]
        self.errors += refusals
        return max(accepted, key=lambda root: root.scheme.edition.issued)

    def _kept(self) -> Root:
        """A folder may bring national lists alone, while the stored list of lists is current."""
        if self.stored and not self.given and not self.stored.scheme.edition.lapsed(self.at):
            return self.stored
        raise FileError(
            "no-list-of-lists",
            "the folder holds no EU list of lists",
            "download the list of lists into the same folder",
        )

    def _accept(self, copy: Document) -> Root:
        given = self.given or (() if self.stored else self._confirmed(copy))
        first_trust = tuple(sorted(signer.fingerprint for signer in given))
        # Giving the same signers again must not bring back one that a pivot has retired.
        known = (
            self.stored if self.stored and first_trust in ((), self.stored.first_trust) else None
        )
        if self.stored and copy.claims.edition.older_than(self.stored.scheme.edition):
            raise older(copy, self.stored.scheme.edition.sequence)
        if known and known.digest == copy.digest:
            # The list that retires a signer may itself be signed by that signer.
            copy.verify(EU, copy.claimed_signers, self.at)
            return known
        signers = self._through_pivots(copy, known.signers if known else given, known)
        verified = copy.verify(EU, signers, self.at)
        if self.stored and verified.scheme.edition.older_than(self.stored.scheme.edition):
            raise older(copy, self.stored.scheme.edition.sequence)
        return Root(
            verified.scheme,
            verified.scheme.own_signers or tuple(signers),
            known.first_trust if known else first_trust,
            copy.digest,
        )

    def _confirmed(self, copy: Document) -> Sequence[Cert]:
        """A list's word on its own signers counts only once a person has checked it."""
        # Nobody is asked about a list that does not even hold by its own account.
        itself = copy.verify(EU, copy.claimed_signers, self.at)
        signers = list(dict.fromkeys((itself.signer, *itself.scheme.own_signers)))
        if not (self.confirm and self.confirm([s.public for s in signers], itself.scheme.journal)):
            raise RefusedError(
                "lotl-signers-declined",
                "the signers were not confirmed; nothing was stored",
                _SUPPLY,
            )
        self.given = signers
        return signers

    def _through_pivots(
        self, copy: Document, signers: Sequence[Cert], known: Root | None
    ) -> Sequence[Cert]:
        """Each pivot is signed by a signer of the one before, and names the signers to come."""
        direct = bool(copy.signers_among(signers))
        # A notice in the Journal starts afresh, so older pivots can't retire one of its signers.
        urls = copy.claims.pivots_since_journal if direct and not known else copy.claims.pivots
        urls = [url for url in dict.fromkeys(urls) if not known or url not in known.scheme.pivots]
        if direct and not urls:
            return signers
        arrivals = list(self.source.pivots(urls))
        problems = [arrival for arrival in arrivals if isinstance(arrival, Error)]
        latest = known.scheme.edition if known else None
        pivots = [arrival for arrival in arrivals if isinstance(arrival, Document)]
        for pivot in sorted(pivots, key=lambda pivot: pivot.sequence):
            try:
                verified = pivot.verify(EU, signers, None)
            except FileError as error:
                if error.code != UNTRUSTED:  # one from before the first trust is no fault
                    problems.append(error)
                continue
            edition = verified.scheme.edition
            follows = not latest or (
                edition.sequence > latest.sequence and edition.issued >= latest.issued
            )
            if follows and edition.sequence < copy.claims.edition.sequence:
                latest, signers = edition, _after(verified, signers)
        if problems and not copy.signers_among(signers):
            raise problems[0]
        self.errors += problems
        return signers


def older(copy: Document, stored: int) -> FileError:
    return copy.error(
        "list-older",
        f"is older than the stored edition {stored}, which stays in use",
        "get the current edition",
    )


def _after(pivot: Verified, signers: Sequence[Cert]) -> Sequence[Cert]:
    """A pivot can't retire a certificate that did not exist yet."""
    later = [signer for signer in signers if signer.not_before > pivot.scheme.edition.issued]
    return [*pivot.scheme.own_signers, *later] if pivot.scheme.own_signers else signers
