"""Validating one envelope: facts first, then proofs from the newest stamp back, then verdicts."""

from hsmsign.cades import references
from hsmsign.cades.material import Holders
from hsmsign.cades.stamps import ARCHIVE_KINDS, Stamp
from hsmsign.cms.content import Content
from hsmsign.cms.signed_data import SignedData
from hsmsign.validation import signature, time_stamps
from hsmsign.validation.facts import Facts, gather
from hsmsign.validation.outcome import Outcome
from hsmsign.validation.run import Run
from hsmsign.validation.signature import Judged
from hsmsign.validation.time_stamps import JudgedStamp

# A stamp is judged after every stamp that can cover it.
_TURN = {
    "archive-v3": 0,
    "archive-v2": 1,
    "c-timestamp": 2,
    "references": 2,
    "signature": 3,
    "content": 4,
}


def content_key(layer: int) -> bytes:
    """What stands for one layer's content among the proofs. It holds the layers inside."""
    return b"the content of layer %d" % layer


def read_layer(
    run: Run, signed: SignedData, content: Content | None, holders: Holders = ()
) -> list[Facts]:
    signers = gather(signed, content, run.material, holders, run.policy.known, run.tokens)
    run.take_stock()
    return signers


def judge_layer(run: Run, signers: list[Facts], layer: int, shared: Outcome) -> list[Judged]:
    stamps = _judge_stamps(run, signers, layer)
    return [signature.judge(run, facts, stamps, layer, shared) for facts in signers]


def assess(run: Run, signed: SignedData, content: Content | None) -> list[Judged]:
    """The signers of one envelope on its own, as the jobs that extend it see them."""
    return judge_layer(run, read_layer(run, signed, content), 0, Outcome())


def _judge_stamps(run: Run, signers: list[Facts], layer: int) -> dict[Stamp, JudgedStamp]:
    found = [(f, stamp) for signer in signers for f in signer.family() for stamp in f.stamps]
    # Stamps are listed oldest first, so this keeps the newest first within each turn.
    found.reverse()
    found.sort(key=lambda pair: (_TURN[pair[1].kind], run.at - pair[1].token.time))
    judged = {}
    for facts, stamp in found:
        coverage, holders = facts.coverage[stamp], facts.holders_of(stamp)
        result = judged[stamp] = time_stamps.judge(run, stamp.kind, stamp.token, coverage, holders)
        covered = list(coverage.values)
        if stamp.kind in ("signature", "c-timestamp", *ARCHIVE_KINDS):
            covered.append(facts.key)
        if stamp.kind in ("content", *ARCHIVE_KINDS) and not facts.is_countersigner:
            covered.append(content_key(layer))
        if stamp.kind in ("references", "c-timestamp") and result.report.trusted:
            covered += _referenced(run, facts, holders)
        archive = stamp.kind in ARCHIVE_KINDS
        time_stamps.prove(run, result, covered, archive=archive)
    return judged


def _referenced(run: Run, facts: Facts, holders: Holders) -> list[bytes]:
    """The revocation data that time-stamped references bind, by a hash that still holds."""
    bound = []
    for data, digest in references.resolve(
        facts.signer, run.material, references.COMPLETE
    ).revocation:
        end = run.policy.lifetimes.of_digest(digest.name) if digest else None
        if digest and (end is None or run.proofs.time((*holders, data.der)) < end):
            bound.append(data.der)
    return bound
