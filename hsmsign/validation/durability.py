"""How long a proof lasts when some of its revocation data is under no time-stamp.

A record's last token carries such data, and so does whatever was only fetched. It is worth
nothing once its signer has expired, however long the time-stamp itself holds.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from itertools import chain
from typing import NamedTuple

from hsmsign.cades.material import Holders, RevocationData
from hsmsign.crypto.x509 import Cert
from hsmsign.pki.anchors import Purpose
from hsmsign.validation import certificates
from hsmsign.validation.evidence_records import Evidence
from hsmsign.validation.outcome import Outcome
from hsmsign.validation.policy import Policy
from hsmsign.validation.precedents import recall
from hsmsign.validation.report import Deadline, SignatureReport
from hsmsign.validation.run import Run
from hsmsign.validation.signature import Judged
from hsmsign.validation.time_stamps import JudgedStamp


class _Reliance(NamedTuple):
    """A path that was validated for the object inside `holders`."""

    path: tuple[Cert, ...]
    outcome: Outcome
    holders: Holders
    stamped_at: datetime | None = None
    """Set where the path is a time-stamp's."""


def settle(
    run: Run, records: Sequence[Evidence], signers: Sequence[Judged]
) -> dict[int, SignatureReport]:
    """Bring the records' dates forward where needed, and return the signers' reports likewise.

    Each new report is listed under the `id` of the one that it replaces.
    """
    durability, shared = _Durability(run), []
    for evidence in records:
        if evidence.lasts and evidence.stored:
            holders = map(evidence.stored.holders, range(len(evidence.stamps)))
            ends = durability.ends(chain(*map(_of_stamp, evidence.stamps, holders)))
            evidence.lasts = min([evidence.lasts, *ends])
            shared += ends
    settled = {}
    for signer in signers:
        report, facts = signer.report, signer.facts
        if report.renew_by and run.proofs.archived_until((facts.key, *facts.holders)):
            end = min([report.renew_by, *shared, *durability.ends(_of_signer(signer))])
            settled[id(report)] = replace(report, renew_by=end)
    return settled


def _of_stamp(stamp: JudgedStamp, holders: Holders) -> Iterator[_Reliance]:
    if stamp.report.trusted:
        yield _Reliance(stamp.path, stamp.outcome, holders, stamp.report.time)


def _of_signer(signer: Judged) -> Iterator[_Reliance]:
    for judged in signer.family():
        facts = judged.facts
        if judged.chain and not judged.chain.outcome.problems:
            yield _Reliance(judged.chain.path, judged.chain.outcome, (facts.key, *facts.holders))
        for stamp, result in judged.stamps.items():
            yield from _of_stamp(result, facts.holders_of(stamp))


class _Durability:
    """Asks again, offline: first with the data that is proven, then with all that is stored."""

    def __init__(self, run: Run) -> None:
        self._run = run
        stored = run.material.revocation
        self._proven = {data for data in stored if run.proofs.archived_until(stored[data])}

    def ends(self, reliances: Iterable[_Reliance]) -> list[Deadline]:
        # A path that nothing covers is judged at the present, and its stamp knows its own end.
        covered = (each for each in reliances if self._run.proofs.archived_until(each.holders))
        return list(filter(None, map(self._end, covered)))

    def _end(self, reliance: _Reliance) -> Deadline | None:
        run, used = self._run, {data for _, data in reliance.outcome.evidence}
        if used <= self._proven:
            return None
        if self._proven and not self._again(self._proven, reliance).problems:
            return None
        outcome = reliance.outcome
        if not used <= run.material.revocation.keys():
            outcome = self._again(run.material.revocation, reliance)
        if not outcome.problems:
            return min((end for end in outcome.deadlines if end.time > run.at), default=None)
        # A CA forgets a certificate once it has expired, so its status must be stored by then.
        first = min(reliance.path[:-1] or reliance.path, key=lambda cert: cert.not_after)
        reason = f"the certificate {first} expires, and its status is not stored"
        return Deadline(first.not_after, reason)

    def _again(self, data: Iterable[RevocationData], reliance: _Reliance) -> Outcome:
        whole, leaf, used_at = self._run, reliance.path[0], reliance.stamped_at
        moment = whole.proofs.time(reliance.holders)

        def validate() -> Outcome:
            run = Run(replace(on_its_own(whole.policy), at=whole.at))
            run.proofs, run.material, run.pool = whole.proofs, whole.material, whole.pool
            run.add_revocation(data)
            purpose = Purpose.TIME_STAMPING if used_at else Purpose.SIGNING
            return certificates.validate(run, leaf, purpose, moment, used_at=used_at).outcome

        return recall(whole, (frozenset(data), leaf, moment, used_at), validate)


def on_its_own(policy: Policy) -> Policy:
    """The policy of someone who has a file, the anchors, and no other revocation data."""
    return replace(policy, revocation="require", fetcher=None, crls={}, cached_crl=lambda _: None)
