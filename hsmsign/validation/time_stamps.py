"""Validating one time-stamp token (EN 319 102-1, 5.4)."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from functools import partial

from hsmsign.cades.material import Holders
from hsmsign.cades.stamps import Coverage
from hsmsign.cms.timestamp import TimeStampToken
from hsmsign.crypto import x509
from hsmsign.crypto.x509 import Cert
from hsmsign.pki.anchors import Purpose
from hsmsign.times import readable
from hsmsign.validation.blocks import algorithms, certificates
from hsmsign.validation.blocks.certificates import Chain
from hsmsign.validation.blocks.endings import renewal_date
from hsmsign.validation.context import ValidationContext
from hsmsign.validation.poe import Poe, Proof
from hsmsign.validation.report import Deadline, Finding, TimeStampReport
from hsmsign.validation.result import Cause, Result

_ASK_AGAIN = "ask the sender for the file again, or for a new time-stamp"
_OTHER_SERVICE = "the fault is the service's; ask for a time-stamp from another one"


@dataclass(frozen=True)
class TimeStampResult:
    report: TimeStampReport
    result: Result
    """Its problems void the stamp. They lower a verdict only where the stamp is all there is."""
    path: tuple[Cert, ...]
    lasts: Deadline | None
    """Until when a trusted stamp proves, counting the archive stamps that cover it."""
    holders: Holders = ()

    def explain(self, result: Result) -> None:
        """Tell, as a warning, why this stamp proves nothing."""
        if problem := self.result.problem:
            report, finding = self.report, problem.finding
            broken = False in (report.imprint_intact, report.signature_intact)
            result.warn(
                "timestamp-broken" if broken else "timestamp-untrusted",
                f"the {report.kind} time-stamp of {readable(report.time)} proves nothing: "
                + finding.message,
                finding.hint,
            )
        result.notes += worth_telling(self.result)


def worth_telling(result: Result) -> tuple[Finding, ...]:
    """The notes on a time-stamp's service that matter to what it dates."""
    if not result.notes:
        return ()
    warnings = (n for n in result.notes if n.severity != "info" or n.code == Cause.SERVICE_RETIRED)
    return tuple(dict.fromkeys(each for each in warnings if each.code != "anchor-expired"))


def validate_time_stamp(
    context: ValidationContext,
    kind: str,
    token: TimeStampToken,
    coverage: Coverage,
    holders: Holders,
) -> TimeStampResult:
    """Validate a token by the proofs that `context` has so far, so later stamps come first."""
    result = Result()
    checked = token.check()
    if not checked.bound:
        checked = token.check(list(context.pool))
    # A token that names another certificate is not broken for that, though it proves nothing.
    intact, service = token.intact(checked._replace(bound=None)), checked.certificate
    _check_intact(result, coverage, intact, service, checked.bound)
    path: tuple[Cert, ...] = (service,) if service else ()
    lasts = qualified = None
    if service and not result.problems:
        proof = context.poes.proof(holders)
        _check_service(context, result, token, service)
        if not result.problems:
            chain = _validate_path(context, service, proof, token.time)
            result.include(chain.result)
            path = chain.path
            digests = (token.digest, token.signer.digest, *coverage.digests)
            names = {token.signer.algorithm.digest, *(d.name for d in digests if d)}
            algorithms.check(context, result, "it", proof, sorted(filter(None, names)), service.key)
        # Where a list has given the service a longer life, its certificate's end does not count.
        late = token.time.replace(microsecond=0) > service.not_after
        if late and not result.has(Cause.SERVICE_EXPIRED):
            _refuse_date(result, service)
    if context.policy.lists and intact:
        from hsmsign.validation.qualification import qualify_timestamp

        qualified = qualify_timestamp(context.policy.lists, path, token.time)
    if trusted := not result.problems:
        lasts = renewal_date(context, result.deadlines)
    report = TimeStampReport(
        kind,
        token.time,
        coverage.intact,
        intact,
        trusted,
        service.public if service else None,
        token.digest.name if token.digest else None,
        qualified if trusted or not qualified else None,
    )
    return TimeStampResult(report, result, path, lasts, holders)


def prove(
    context: ValidationContext, stamp: TimeStampResult, objects: Iterable[bytes], *, archive: bool
) -> None:
    """Record what a stamp covers, if it is trusted."""
    if stamp.lasts:
        poe = Poe(stamp.report.time, stamp.lasts, archive, worth_telling(stamp.result))
        context.poes.add(objects, poe)


def _validate_path(
    context: ValidationContext, service: Cert, proof: Proof, claimed: datetime
) -> Chain:
    purpose = Purpose.TIME_STAMPING
    validate = partial(certificates.validate, context, service, purpose, proof, claimed=claimed)
    return context.recall((purpose, service, proof, claimed), validate)


def _refuse_date(result: Result, service: Cert) -> None:
    dated = Result()
    message = f"it is dated outside the validity of the certificate {service}"
    dated.indeterminate("OUT_OF_BOUNDS_NO_POE", "timestamp-time", message, _OTHER_SERVICE)
    result.problems[:0] = dated.problems  # it says more than that the certificate has expired


def _check_intact(
    result: Result,
    coverage: Coverage,
    intact: bool | None,
    service: Cert | None,
    bound: bool | None,
) -> None:
    if coverage.intact is False:
        message = coverage.flaw or "it was made over other data"
        result.fail("HASH_FAILURE", "imprint-mismatch", message, _ASK_AGAIN)
    if intact is False:
        message = "its own signature does not verify"
        result.fail("SIG_CRYPTO_FAILURE", "timestamp-signature", message, _ASK_AGAIN)
    if coverage.intact is None:
        message = coverage.flaw or "the data that it covers is not at hand"
        hint = "pass the document with --content"
        result.indeterminate("SIGNED_DATA_NOT_FOUND", "content-missing", message, hint)
    if service is None or not bound:
        message = "its service's certificate is not at hand, or the token does not name it"
        hint = "pass that certificate with --chain"
        if service and bound is False:
            message = f"it names another certificate than {service}, which signed it"
            hint = f"pass the certificate that it names with --chain, or {_ASK_AGAIN}"
        result.indeterminate(
            "NO_SIGNING_CERTIFICATE_FOUND", Cause.NO_SIGNING_CERTIFICATE, message, hint
        )
    elif intact is None:
        message = "its signature uses an algorithm that can't be checked"
        result.indeterminate(
            "CRYPTO_CONSTRAINTS_FAILURE", "unsupported-algorithm", message, _OTHER_SERVICE
        )


def _check_service(
    context: ValidationContext, result: Result, token: TimeStampToken, service: Cert
) -> None:
    # RFC 3161, 2.3: the key serves time-stamping and nothing else.
    if service.purposes != {x509.TIME_STAMPING} or not service.may_sign:
        message = f"{service} is not a certificate for time-stamping"
        result.indeterminate("CHAIN_CONSTRAINTS_FAILURE", "key-usage", message, _OTHER_SERVICE)
    elif not service.extensions[x509.EXTENDED_KEY_USAGE].critical:
        message = f"the time-stamping key usage of {service} is not marked critical"
        result.warn("timestamp-key-usage", message, "a stricter receiver may refuse it")
    if token.time < service.not_before:
        _refuse_date(result, service)
    if token.time > context.horizon:
        hint = "check this computer's clock"
        result.indeterminate("TRY_LATER", "timestamp-time", "it is dated in the future", hint)
    if any(extension.critical for extension in token.extensions.values()):
        message = "it has a critical extension that is not known"
        result.indeterminate(
            "SIG_CONSTRAINTS_FAILURE", "timestamp-extension", message, _OTHER_SERVICE
        )
