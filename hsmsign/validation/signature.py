"""The verdict on one signature, in the order of EN 319 102-1, 5.3 to 5.6."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial

from hsmsign.asn1 import oids
from hsmsign.cades import levels, references
from hsmsign.cades.stamps import Stamp
from hsmsign.cms.signer_info import SignerInfo
from hsmsign.crypto.x509 import Cert
from hsmsign.pki.anchors import Purpose
from hsmsign.pki.paths import usable_key
from hsmsign.times import SKEW, readable
from hsmsign.validation import certificates, claims
from hsmsign.validation.certificates import Chain
from hsmsign.validation.facts import Facts
from hsmsign.validation.form import check_form
from hsmsign.validation.key_usage import check_key_usage
from hsmsign.validation.outcome import Outcome
from hsmsign.validation.precedents import recall
from hsmsign.validation.report import Deadline, Json, SignatureReport
from hsmsign.validation.run import Run
from hsmsign.validation.time_stamps import JudgedStamp

_ROUTINE = frozenset(
    {
        *(oids.CONTENT_TYPE, oids.MESSAGE_DIGEST, oids.SIGNING_TIME, oids.CONTENT_TIME_STAMP),
        *(oids.SIGNING_CERTIFICATE, oids.SIGNING_CERTIFICATE_V2, oids.SMIME_CAPABILITIES),
    }
)
_DO_NOT_RELY = "do not rely on it; ask the signer for the file again"


@dataclass(frozen=True)
class Judged:
    """A report, with what lies behind it for the jobs that extend a signature."""

    report: SignatureReport
    facts: Facts
    outcome: Outcome
    chain: Chain | None
    features: set[levels.Feature]
    stamps: dict[Stamp, JudgedStamp]
    attribute_certificates: list[Outcome]
    countersigners: list["Judged"]

    def family(self) -> Iterator["Judged"]:
        yield self
        for countersigner in self.countersigners:
            yield from countersigner.family()


def judge(
    run: Run, facts: Facts, judged_stamps: dict[Stamp, JudgedStamp], layer: int, shared: Outcome
) -> Judged:
    """`shared` is what was found about the whole file. All time-stamps are judged already."""
    signer, checked, certificate = facts.signer, facts.checked, facts.checked.certificate
    stamps = {stamp: judged_stamps[stamp] for stamp in facts.stamps}
    outcome = Outcome()

    # 1. Format checking (5.2.2).
    check_form(facts, outcome)
    # 2. The signing certificate (5.2.3) and cryptographic verification (5.2.7).
    _check_integrity(facts, outcome)
    outcome.include(shared)
    # 3. The best signature time: the earliest that a trusted time-stamp proves (5.5.4).
    best_time = run.proofs.time((facts.key, *facts.holders))
    proven_time = best_time if best_time < run.at else _just_stamped(run, stamps)
    for stamp in stamps.values():
        stamp.explain(outcome)
    # 4. The certificate, as it stood at that time (5.2.6, 5.6.2).
    chain = None
    if certificate:
        chain = _judge_path(run, certificate, best_time, stamped=proven_time is not None)
        if chain.anchor and not checked.bound and best_time < run.at:
            chain, best_time = _judge_unnamed(run, chain, best_time, outcome)
            proven_time = best_time if best_time < run.at else None
        outcome.include(chain.outcome)
        if proven_time is None and run.policy.grace is not None:
            message = "no trusted time-stamp proves a time from which the grace period could count"
            outcome.warn("grace-not-applied", message, "ask for a time-stamped copy")
        check_key_usage(facts, certificate, outcome)
        _check_times(run, chain, stamps, best_time, outcome)
    # 5. The algorithms, as they stood at that time (5.2.8).
    algorithm = _check_algorithms(run, signer, certificate, best_time, outcome)
    # 6. What the signer claims (5.2.8.4).
    claims.check_policy(run, signer, outcome, demand=not facts.is_countersigner)
    holder = certificate if chain and not chain.outcome.problems else None
    roles, attribute_certificates = claims.check_roles(run, signer, holder, best_time, outcome)
    if any(oid in signer.unsigned for oid in references.COMPLETE):
        claims.check_references(run, signer, outcome)
    claimed_time = _claimed_time(run, signer, best_time, outcome)
    # 7. Countersignatures have their own verdicts, which don't lower this one.
    countersigners = [
        judge(run, each, judged_stamps, layer, Outcome()) for each in facts.countersigners
    ]
    for countersigner in countersigners:
        _explain_countersignature(countersigner, outcome)

    features = levels.features_of(
        facts.signed,
        signer,
        certificate,
        counter=facts.is_countersigner,
        embedded=bool(run.material.revocation),
        stored=facts.revocation,
    )
    report = SignatureReport(
        layer=layer,
        level=levels.reached(features).name,
        indication=outcome.indication,
        sub_indication=outcome.sub_indication,
        signer=certificate.public if certificate else None,
        signature_intact=checked.signature_intact,
        digest_intact=checked.digest_intact,
        findings=outcome.findings,
        timestamps=tuple(stamp.report for stamp in stamps.values()),
        countersignatures=tuple(each.report for each in countersigners),
        qualification=_qualification(run, chain, best_time, outcome),
        algorithm=algorithm,
        chain=tuple(cert.public for cert in chain.path) if chain else (),
        claimed_time=claimed_time,
        proven_time=proven_time if _value_binds(facts, chain) else None,
        revoked_at=chain.revoked_at if chain else None,
        renew_by=_renew_by(run, facts, chain, stamps, outcome) if chain else None,
        roles=roles,
        attributes=_optional_attributes(signer),
    )
    return Judged(
        report, facts, outcome, chain, features, stamps, attribute_certificates, countersigners
    )


def _check_integrity(facts: Facts, outcome: Outcome) -> None:
    checked = facts.checked
    if checked.digest_intact is False and facts.signer.signed.node:
        what = "signature" if facts.is_countersigner else "document"
        message = f"the {what} is not the one that was signed"
        outcome.fail("HASH_FAILURE", "content-changed", message, _DO_NOT_RELY)
    if checked.certificate is None or checked.bound is False:
        message = "the signer's certificate is not in the file"
        if checked.certificate:
            message = f"the certificate {checked.certificate} is not the one that was signed for"
        hint = "pass the signer's certificate with --chain"
        outcome.doubt("NO_SIGNING_CERTIFICATE_FOUND", "no-signing-certificate", message, hint)
    elif checked.signature_intact is False:
        message = "the signature does not verify: it, or what it signs, was changed"
        outcome.fail("SIG_CRYPTO_FAILURE", "signature-broken", message, _DO_NOT_RELY)
    if checked.ambiguous:
        message = (
            "several certificates fit the signature, and it does not say which is the signer's"
        )
        hint = "ask for a CAdES signature, which names its certificate"
        outcome.doubt("NO_SIGNING_CERTIFICATE_FOUND", "signer-ambiguous", message, hint)
    if checked.obstacle:
        hint = "ask for a signature with a common algorithm"
        outcome.doubt("CRYPTO_CONSTRAINTS_FAILURE", "unsupported-algorithm", checked.obstacle, hint)
    elif checked.digest_intact is None and (checked.certificate or facts.signer.signed.node):
        message = "the signature is detached, and its document is not at hand"
        if facts.content:
            message = "the document's digest could not be compared"
        hint = "pass the document with --content"
        outcome.doubt("SIGNED_DATA_NOT_FOUND", "content-missing", message, hint)
    if not outcome.problems and not (checked.signature_intact and checked.digest_intact):
        message = "the signature could not be checked"
        outcome.doubt("CRYPTO_CONSTRAINTS_FAILURE", "unsupported-algorithm", message, _DO_NOT_RELY)


def _judge_path(run: Run, certificate: Cert, time: datetime, stamped: bool) -> Chain:
    validate = partial(
        certificates.validate, run, certificate, Purpose.SIGNING, time, signer=True, stamped=stamped
    )
    return recall(run, (certificate, time, stamped), validate)


def _judge_unnamed(
    run: Run, chain: Chain, stamped: datetime, outcome: Outcome
) -> tuple[Chain, datetime]:
    """The path and the proven time, where no signed attribute names the certificate.

    An old value fits some new key, which a CA that has ended since could still certify.
    """
    certificate = chain.path[0]
    existed = max(run.proofs.time(run.material.holders_of(certificate)), stamped)
    if existed == stamped:
        return chain, stamped
    if later := certificates.issuers_at(run, chain, existed):
        if existed < run.at:
            later.deadlines.clear()  # a proof for the certificate outlasts them
        return replace(chain, later=later), stamped
    message = f"the time-stamp does not cover {certificate}, whose CA can't be confirmed any more"
    outcome.warn("certificate-unproven", message, "ask for an archived copy")
    return _judge_path(run, certificate, existed, stamped=existed < run.at), existed


def _value_binds(facts: Facts, chain: Chain | None) -> bool:
    """A time-stamp covers the signature value alone, which anyone can borrow for a new key."""
    checked = facts.checked
    known_key = checked.bound or (chain and chain.anchor)
    return bool(checked.signature_intact and checked.digest_intact is not False and known_key)


def _check_times(
    run: Run, chain: Chain, stamps: dict[Stamp, JudgedStamp], best_time: datetime, outcome: Outcome
) -> None:
    """Time-stamps can also prove that a signature was made when it could not be (5.5.4)."""
    certificate = chain.path[0]
    if best_time < min(run.at, certificate.not_before - SKEW):
        message = f"the signature existed on {readable(best_time)}, before its certificate did"
        outcome.fail("NOT_YET_VALID", "signed-too-early", message, _DO_NOT_RELY)
    # A content time-stamp is a signed attribute, so the signature was made after it.
    trusted = (s.report for s in stamps.values() if s.report.trusted)
    after = max((report.time for report in trusted if report.kind == "content"), default=None)
    if after is None:
        return
    on_hold = any(problem.finding.code == "on-hold" for problem in chain.outcome.problems)
    if chain.revoked_at and after > chain.revoked_at and not on_hold:
        message = f"it was signed after {readable(after)}, when its certificate was revoked"
        outcome.fail("REVOKED", "signed-too-late", message, _DO_NOT_RELY)
    elif after > certificate.not_after:
        message = f"it was signed after {readable(after)}, when its certificate had expired"
        outcome.fail("EXPIRED", "signed-too-late", message, _DO_NOT_RELY)
    elif after > best_time + SKEW:
        what = "signature's" if best_time < run.at else "time of validation"
        message = f"the content's time-stamp is later than the {what}"
        outcome.doubt("TIMESTAMP_ORDER_FAILURE", "timestamp-order", message, _DO_NOT_RELY)


def _check_algorithms(
    run: Run, signer: SignerInfo, certificate: Cert | None, best_time: datetime, outcome: Outcome
) -> str | None:
    try:
        digest, algorithm = signer.digest.name, signer.algorithm
    except ValueError:
        return None  # reported with the integrity checks
    if algorithm.digest not in (None, digest):
        message = (
            f"the document is hashed with {digest}, and the attributes with {algorithm.digest}"
        )
        outcome.warn("digests-differ", message, "a stricter receiver may refuse this")
    digests = dict.fromkeys((digest, algorithm.digest))
    key = usable_key(certificate, run.pool) if certificate else None
    run.judge_algorithms(outcome, "the signature", best_time, digests, key)
    return f"{algorithm}, {key}" if key and algorithm.digest else str(algorithm)


def _claimed_time(
    run: Run, signer: SignerInfo, best_time: datetime, outcome: Outcome
) -> datetime | None:
    with suppress(ValueError):
        if node := signer.signed.first(oids.SIGNING_TIME):
            claimed = node.time()
            if claimed > best_time + SKEW:
                what = "time-stamp" if best_time < run.at else "time of validation"
                message = f"the claimed signing time, {readable(claimed)}, is after the {what}"
                outcome.warn("signing-time-late", message)
            return claimed
    return None


def _just_stamped(run: Run, stamps: dict[Stamp, JudgedStamp]) -> datetime | None:
    """A stamp from this very moment, by a clock that may be a little ahead of ours."""
    reports = (stamp.report for stamp in stamps.values() if stamp.report.kind == "signature")
    return min((r.time for r in reports if r.trusted and r.time <= run.at + SKEW), default=None)


def _explain_countersignature(countersigner: Judged, outcome: Outcome) -> None:
    if problem := countersigner.outcome.problem:
        who = countersigner.facts.checked.certificate or "an unknown signer"
        message = f"the countersignature by {who} did not pass: {problem.finding.message}"
        outcome.warn("countersignature-invalid", message, problem.finding.hint)


def _qualification(run: Run, chain: Chain | None, time: datetime, outcome: Outcome) -> str | None:
    if run.policy.lists is None:
        return None
    from hsmsign.validation.qualification import qualify_signature

    path = chain.path if chain else ()
    return qualify_signature(run.policy.lists, path, time, not outcome.problems)


def _renew_by(
    run: Run, facts: Facts, chain: Chain, stamps: dict[Stamp, JudgedStamp], outcome: Outcome
) -> Deadline:
    """The first date on which something that the verdict rests on runs out."""
    deadlines = list(chain.later.deadlines) if chain.later else []
    if archived := run.proofs.archived_until((facts.key, *facts.holders)):
        return min([archived, *deadlines])
    deadlines += outcome.deadlines
    in_time = (s for s in stamps.values() if s.report.time <= (chain.until or chain.expiry.time))
    lasting = [s.lasts for s in in_time if s.lasts and s.report.kind == "signature"]
    if lasting:
        deadlines.append(max(lasting))
    # A CA forgets a certificate once it has expired, so its status must be in the file by then.
    stored = all(data in run.material.revocation for _, data in chain.outcome.evidence)
    if not (lasting and stored and chain.outcome.evidence):
        deadlines.append(chain.expiry)
    return min(deadlines)


def _optional_attributes(signer: SignerInfo) -> Json:
    optional = [entry for entry in signer.signed.all if entry.oid not in _ROUTINE]
    if not optional:
        return {}
    from hsmsign.cades.attributes import name_of
    from hsmsign.cades.decoding import decoded

    return {name_of(e.oid): decoded(e.oid, e.values[0]) for e in optional if e.values}
