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
from hsmsign.validation.blocks import acceptance, algorithms, certificates, cryptographic
from hsmsign.validation.blocks.certificates import Chain
from hsmsign.validation.blocks.endings import renewal_date
from hsmsign.validation.blocks.format_checking import check_format
from hsmsign.validation.blocks.key_usage import check_key_usage
from hsmsign.validation.context import ValidationContext
from hsmsign.validation.parsed import ParsedSigner
from hsmsign.validation.poe import Proof
from hsmsign.validation.report import Deadline, Json, SignatureReport
from hsmsign.validation.result import DO_NOT_RELY, Cause, Result
from hsmsign.validation.time_stamps import TimeStampResult

_ROUTINE = frozenset(
    {
        *(oids.CONTENT_TYPE, oids.MESSAGE_DIGEST, oids.SIGNING_TIME, oids.CONTENT_TIME_STAMP),
        *(oids.SIGNING_CERTIFICATE, oids.SIGNING_CERTIFICATE_V2, oids.SMIME_CAPABILITIES),
    }
)


@dataclass(frozen=True)
class SignatureResult:
    """A report, with what lies behind it for the jobs that extend a signature."""

    report: SignatureReport
    parsed: ParsedSigner
    result: Result
    chain: Chain | None
    features: set[levels.Feature]
    stamps: dict[Stamp, TimeStampResult]
    attribute_certificates: list[Result]
    countersigners: list["SignatureResult"]

    def family(self) -> Iterator["SignatureResult"]:
        yield self
        for countersigner in self.countersigners:
            yield from countersigner.family()

    def parts(self) -> Iterator[Result]:
        """The validation of each path that this signer's verdict rests on."""
        if self.chain:
            yield from filter(None, (self.chain.result, self.chain.later))
        yield from (stamp.result for stamp in self.stamps.values())
        yield from self.attribute_certificates


def validate_signature(
    context: ValidationContext,
    parsed: ParsedSigner,
    validated_stamps: dict[Stamp, TimeStampResult],
    layer: int,
    shared: Result,
) -> SignatureResult:
    """`shared` is what was found about the whole file. The time-stamps are validated already."""
    signer, checked, certificate = parsed.signer, parsed.checked, parsed.checked.certificate
    stamps = {stamp: validated_stamps[stamp] for stamp in parsed.stamps}
    result = Result()

    # 1. Format checking (5.2.2).
    check_format(parsed, result)
    # 2. The signing certificate (5.2.3) and cryptographic verification (5.2.7).
    cryptographic.verify(parsed, result)
    result.include(shared)
    # 3. The best signature time: the earliest that a trusted time-stamp proves (5.5.4).
    proof = context.poes.proof((parsed.signer_id, *parsed.holders))
    proven_time = proof.time if proof.time < context.at else _just_stamped(context, stamps)
    for stamp in stamps.values():
        stamp.explain(result)
    # 4. The certificate, as it stood at that time (5.2.6, 5.6.2).
    chain = None
    if certificate:
        chain = _validate_path(context, certificate, proof, stamped=proven_time is not None)
        if chain.anchor and not checked.bound and proof.time < context.at:
            chain, proof = _validate_unnamed(context, chain, proof, result)
            proven_time = proof.time if proof.time < context.at else None
        result.include(chain.result)
        result.notes += chain.later.notes if chain.later else ()
        _point_to_unknown_status(stamps, result)
        _warn_of_direct_trust(context, chain, result)
        if proven_time is None and context.policy.grace is not None:
            message = "no trusted time-stamp proves a time from which the grace period could count"
            result.warn("grace-not-applied", message, "ask for a time-stamped copy")
        check_key_usage(parsed, certificate, result)
        _check_times(context, chain, stamps, proof.time, result)
    # 5. The algorithms, as they stood at that time (5.2.8).
    algorithm = _check_algorithms(context, signer, certificate, proof, result)
    # 6. What the signer claims (5.2.8.4).
    acceptance.check_policy(context, signer, result, demand=not parsed.is_countersigner)
    holder = certificate if chain and not chain.result.problems else None
    roles, attribute_certificates = acceptance.check_roles(context, signer, holder, proof, result)
    if any(oid in signer.unsigned for oid in references.COMPLETE):
        acceptance.check_references(context, signer, result)
    claimed_time = _claimed_time(context, signer, proof.time, result)
    # 7. Countersignatures have their own verdicts, which don't lower this one.
    countersigners = [
        validate_signature(context, each, validated_stamps, layer, Result())
        for each in parsed.countersigners
    ]
    for countersigner in countersigners:
        _explain_countersignature(countersigner, result)

    features = levels.features_of(
        parsed.signed,
        signer,
        certificate,
        counter=parsed.is_countersigner,
        embedded=bool(context.material.revocation),
        stored=parsed.revocation,
    )
    report = SignatureReport(
        layer=layer,
        level=levels.reached(features).name,
        indication=result.indication,
        sub_indication=result.sub_indication,
        signer=certificate.public if certificate else None,
        signature_intact=checked.signature_intact,
        digest_intact=checked.digest_intact,
        findings=result.findings,
        timestamps=tuple(stamp.report for stamp in stamps.values()),
        countersignatures=tuple(each.report for each in countersigners),
        qualification=_qualification(context, chain, proof.time, result),
        algorithm=algorithm,
        chain=tuple(cert.public for cert in chain.path) if chain else (),
        claimed_time=claimed_time,
        proven_time=proven_time if _value_binds(parsed, chain) else None,
        revoked_at=chain.revoked_at if chain else None,
        renew_by=_renew_by(context, chain, proof, result) if chain else None,
        roles=roles,
        attributes=_optional_attributes(signer),
    )
    return SignatureResult(
        report, parsed, result, chain, features, stamps, attribute_certificates, countersigners
    )


def _validate_path(
    context: ValidationContext, certificate: Cert, proof: Proof, stamped: bool
) -> Chain:
    validate = partial(
        certificates.validate, context, certificate, Purpose.SIGNING, proof, stamped_signer=stamped
    )
    return context.recall((certificate, proof, stamped), validate)


def _validate_unnamed(
    context: ValidationContext, chain: Chain, stamped: Proof, result: Result
) -> tuple[Chain, Proof]:
    """The path and the proof, where no signed attribute names the certificate.

    Anyone can make a key that fits an old signature value, and a CA that has ended since could
    still certify it. So the time-stamp doesn't date the certificate, which needs its own proof.
    """
    certificate = chain.path[0]
    proof = context.certificate_proof(certificate)
    if proof.time <= stamped.time:
        later = Result()
        later.deadlines += filter(None, [proof.lasts])
        later.notes += proof.doubts
        return replace(chain, later=later), stamped
    if issuers := certificates.issuers_at(context, chain, proof):
        return replace(chain, later=issuers), stamped
    message = f"the time-stamp does not cover {certificate}, whose CA can't be confirmed any more"
    result.warn("certificate-unproven", message, "ask for an archived copy")
    return _validate_path(context, certificate, proof, stamped=proof.time < context.at), proof


def _point_to_unknown_status(stamps: dict[Stamp, TimeStampResult], result: Result) -> None:
    """Where a proof is missing only because its service's status is, that is the way on."""
    for stamp in reversed(stamps.values()) if result.problems else ():
        problems = stamp.result.problems
        if problems and not stamp.result.problems_besides(Cause.REVOCATION_UNKNOWN):
            worst = min(problems, key=lambda each: each.stored_would_serve)
            hint = f"the status of its time-stamp's service is not known: {worst.finding.hint}"
            for at, each in enumerate(result.problems):
                stale = worst.stored_would_serve and each.finding.code == Cause.REVOCATION_UNKNOWN
                if stale or each.sub_indication.endswith("_NO_POE"):
                    result.problems[at] = each._replace(finding=replace(each.finding, hint=hint))
            return


def _warn_of_direct_trust(context: ValidationContext, chain: Chain, result: Result) -> None:
    certificate = chain.path[0]
    direct = chain.anchor is not None and len(chain.path) == 1
    if direct and context.policy.revocation != "skip" and not certificate.self_signed:
        result.warn(
            "signer-is-anchor",
            f"{certificate} is itself a trust anchor, so it was not checked for revocation",
            "trust its CA with --trust instead, and name the signer with --require-signer",
        )


def _value_binds(parsed: ParsedSigner, chain: Chain | None) -> bool:
    """A time-stamp covers the signature value alone, which anyone can borrow for a new key."""
    checked = parsed.checked
    known_key = checked.bound or (chain and chain.anchor)
    return bool(checked.signature_intact and checked.digest_intact is not False and known_key)


def _check_times(
    context: ValidationContext,
    chain: Chain,
    stamps: dict[Stamp, TimeStampResult],
    best_signature_time: datetime,
    result: Result,
) -> None:
    """Time-stamps can also prove that a signature was made when it could not be (5.5.4)."""
    certificate = chain.path[0]
    if best_signature_time < min(context.at, certificate.not_before - SKEW):
        message = (
            f"the signature existed on {readable(best_signature_time)}, before its certificate did"
        )
        result.fail("NOT_YET_VALID", "signed-too-early", message, DO_NOT_RELY)
    # A content time-stamp is a signed attribute, so the signature was made after it.
    trusted = (s.report for s in stamps.values() if s.report.trusted)
    after = max((report.time for report in trusted if report.kind == "content"), default=None)
    if after is None:
        return
    on_hold = chain.result.has(Cause.ON_HOLD)
    if chain.revoked_at and after > chain.revoked_at and not on_hold:
        message = f"it was signed after {readable(after)}, when its certificate was revoked"
        result.fail("REVOKED", "signed-too-late", message, DO_NOT_RELY)
    elif after > certificate.not_after:
        message = f"it was signed after {readable(after)}, when its certificate had expired"
        result.fail("EXPIRED", "signed-too-late", message, DO_NOT_RELY)
    elif after > best_signature_time + SKEW:
        what = "signature's" if best_signature_time < context.at else "time of validation"
        message = f"the content's time-stamp is later than the {what}"
        result.indeterminate("TIMESTAMP_ORDER_FAILURE", "timestamp-order", message, DO_NOT_RELY)


def _check_algorithms(
    context: ValidationContext,
    signer: SignerInfo,
    certificate: Cert | None,
    proof: Proof,
    result: Result,
) -> str | None:
    try:
        digest, algorithm = signer.digest.name, signer.algorithm
    except ValueError:
        return None  # reported with the integrity checks
    if algorithm.digest not in (None, digest):
        message = (
            f"the document is hashed with {digest}, and the attributes with {algorithm.digest}"
        )
        result.warn("digests-differ", message, "a stricter receiver may refuse this")
    digests = dict.fromkeys((digest, algorithm.digest))
    key = usable_key(certificate, context.pool) if certificate else None
    algorithms.check(context, result, "the signature", proof, digests, key)
    return f"{algorithm}, {key}" if key and algorithm.digest else str(algorithm)


def _claimed_time(
    context: ValidationContext, signer: SignerInfo, best_signature_time: datetime, result: Result
) -> datetime | None:
    with suppress(ValueError):
        if node := signer.signed.first(oids.SIGNING_TIME):
            claimed = node.time()
            if claimed > best_signature_time + SKEW:
                what = "time-stamp" if best_signature_time < context.at else "time of validation"
                message = f"the claimed signing time, {readable(claimed)}, is after the {what}"
                result.warn("signing-time-late", message)
            return claimed
    return None


def _just_stamped(
    context: ValidationContext, stamps: dict[Stamp, TimeStampResult]
) -> datetime | None:
    """A stamp from this very moment, by a clock that may be a little ahead of ours."""
    reports = (stamp.report for stamp in stamps.values() if stamp.report.kind == "signature")
    return min((r.time for r in reports if r.trusted and r.time <= context.at + SKEW), default=None)


def _explain_countersignature(countersigner: SignatureResult, result: Result) -> None:
    if problem := countersigner.result.problem:
        who = countersigner.parsed.checked.certificate or "an unknown signer"
        message = f"the countersignature by {who} did not pass: {problem.finding.message}"
        result.warn("countersignature-invalid", message, problem.finding.hint)


def _qualification(
    context: ValidationContext, chain: Chain | None, time: datetime, result: Result
) -> str | None:
    if context.policy.lists is None:
        return None
    from hsmsign.validation.qualification import qualify_signature

    path = chain.path if chain else ()
    return qualify_signature(context.policy.lists, path, time, not result.problems)


def _renew_by(context: ValidationContext, chain: Chain, proof: Proof, result: Result) -> Deadline:
    """The first date on which something that the verdict rests on runs out."""
    deadlines = [*result.deadlines, *(chain.later.deadlines if chain.later else ())]
    deadlines += filter(None, [proof.lasts])
    # Without a status, nothing shows that the file could do without its CA.
    unchecked = context.policy.revocation == "skip" or (
        bool(chain.result.notes) and chain.result.has(Cause.REVOCATION_UNKNOWN)
    )
    if chain.anchor is None or (unchecked and not proof.archived):
        deadlines.append(chain.expiry)
    return min(deadlines) if result.problems else renewal_date(context, deadlines)


def _optional_attributes(signer: SignerInfo) -> Json:
    optional = [entry for entry in signer.signed.all if entry.oid not in _ROUTINE]
    if not optional:
        return {}
    from hsmsign.cades.attributes import name_of
    from hsmsign.cades.decoding import decoded

    return {name_of(e.oid): decoded(e.oid, e.values[0]) for e in optional if e.values}
