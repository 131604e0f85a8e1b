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
from hsmsign.validation import certificates
from hsmsign.validation.certificates import Chain
from hsmsign.validation.outcome import Outcome
from hsmsign.validation.precedents import recall
from hsmsign.validation.report import Deadline, TimeStampReport
from hsmsign.validation.run import Run

_ASK_AGAIN = "ask the sender for the file again, or for a new time-stamp"
_AGAINST_A_SERVICE = ("revoked", "on-hold", "limit-exceeded")
_WORTH_TELLING = (
    *("revocation-unknown", "revocation-not-refreshed"),
    *("timestamp-key-usage", "service-withdrawn"),
)


@dataclass(frozen=True)
class JudgedStamp:
    report: TimeStampReport
    outcome: Outcome
    """Its problems void the stamp. They lower a verdict only where the stamp is all there is."""
    path: tuple[Cert, ...]
    lasts: Deadline | None
    """Until when a trusted stamp proves, counting the archive stamps that cover it."""

    def explain(self, outcome: Outcome) -> None:
        """Tell, as a warning, why this stamp proves nothing."""
        if problem := self.outcome.problem:
            report, finding = self.report, problem.finding
            broken = False in (report.imprint_intact, report.signature_intact)
            outcome.warn(
                "timestamp-broken" if broken else "timestamp-untrusted",
                f"the {report.kind} time-stamp of {readable(report.time)} proves nothing: "
                + finding.message,
                finding.hint,
            )
        outcome.notes += (n for n in self.outcome.notes if n.code in _WORTH_TELLING)


def judge(
    run: Run, kind: str, token: TimeStampToken, coverage: Coverage, holders: Holders
) -> JudgedStamp:
    """Judge a token by the proofs that `run` has so far, so later stamps must come first."""
    outcome = Outcome()
    checked = token.check()
    if not checked.bound:
        checked = token.check(list(run.pool))
    intact, service = token.intact(checked), checked.certificate
    _check_intact(outcome, coverage, intact, service, checked.bound)
    path: tuple[Cert, ...] = (service,) if service else ()
    lasts = qualified = None
    if service and not outcome.problems:
        existed = run.proofs.time(holders)
        _check_service(run, outcome, token, service)
        if not outcome.problems:
            chain = _judge_path(run, service, existed, token.time)
            outcome.include(chain.outcome)
            path = chain.path
            own = Outcome()
            digests = (token.digest, token.signer.digest, *coverage.digests)
            names = {token.signer.algorithm.digest, *(d.name for d in digests if d)}
            run.judge_algorithms(own, "it", existed, sorted(filter(None, names)), service.key)
            outcome.include(own)
            end = min([chain.expiry, *chain.algorithm_ends, *own.deadlines])
            lasts = _latest(end, run.proofs.archived_until(holders))
            if not outcome.problems and chain.anchor and not chain.anchor.trusted_at(existed):
                _check_withdrawn(run, outcome, chain.anchor.certificate, existed, token.time)
    if run.policy.lists and intact:
        from hsmsign.validation.qualification import qualify_timestamp

        qualified = qualify_timestamp(run.policy.lists, path, token.time)
    trusted = not outcome.problems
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
    return JudgedStamp(report, outcome, path, lasts if trusted else None)


def prove(run: Run, stamp: JudgedStamp, objects: Iterable[bytes], *, archive: bool) -> None:
    """Record what a stamp covers, if it is trusted."""
    if stamp.report.trusted:
        run.proofs.add(objects, stamp.report.time, stamp.lasts if archive else None)


def _judge_path(run: Run, service: Cert, existed: datetime, used_at: datetime) -> Chain:
    purpose = Purpose.TIME_STAMPING
    validate = partial(certificates.validate, run, service, purpose, existed, used_at=used_at)
    return recall(run, (purpose, service, existed, used_at), validate)


def _check_withdrawn(
    run: Run, outcome: Outcome, service: Cert, existed: datetime, used_at: datetime
) -> None:
    """A list does not say why it withdrew a service, but the service's own CA may.

    `service` is the listed certificate: the token's signer, or a CA above it.
    """
    purpose = Purpose.TIME_STAMPING
    for issuer in certificates.possible_issuers(run, service, outcome):
        below = certificates.validate(run, service, purpose, existed, used_at=used_at, root=issuer)
        outcome.problems += (
            p for p in below.outcome.problems if p.finding.code in _AGAINST_A_SERVICE
        )
    message = f"{service} has since been withdrawn, and only its own word dates its time-stamp"
    outcome.warn("service-withdrawn", message, "find out why it was withdrawn")


def _latest(own: Deadline, archived: Deadline | None) -> Deadline:
    return max(own, archived or own)


def _check_intact(
    outcome: Outcome,
    coverage: Coverage,
    intact: bool | None,
    service: Cert | None,
    bound: bool | None,
) -> None:
    if coverage.intact is False:
        message = coverage.flaw or "it was made over other data"
        outcome.fail("HASH_FAILURE", "imprint-mismatch", message, _ASK_AGAIN)
    if intact is False:
        message = "its own signature does not verify"
        outcome.fail("SIG_CRYPTO_FAILURE", "timestamp-signature", message, _ASK_AGAIN)
    if coverage.intact is None:
        message = coverage.flaw or "the data that it covers is not at hand"
        hint = "pass the document with --content"
        outcome.doubt("SIGNED_DATA_NOT_FOUND", "content-missing", message, hint)
    if service is None or not bound:
        message = "its service's certificate is not at hand, or the token does not name it"
        hint = "pass that certificate with --chain"
        outcome.doubt("NO_SIGNING_CERTIFICATE_FOUND", "no-signing-certificate", message, hint)
    elif intact is None:
        message = "its signature uses an algorithm that can't be checked"
        outcome.doubt("CRYPTO_CONSTRAINTS_FAILURE", "unsupported-algorithm", message, _ASK_AGAIN)


def _check_service(run: Run, outcome: Outcome, token: TimeStampToken, service: Cert) -> None:
    # RFC 3161, 2.3: the key serves time-stamping and nothing else.
    if service.purposes != {x509.TIME_STAMPING} or not service.may_sign:
        message = f"{service} is not a certificate for time-stamping"
        outcome.doubt("CHAIN_CONSTRAINTS_FAILURE", "key-usage", message, _ASK_AGAIN)
    elif not service.extensions[x509.EXTENDED_KEY_USAGE].critical:
        message = f"the time-stamping key usage of {service} is not marked critical"
        outcome.warn("timestamp-key-usage", message, "a stricter receiver may refuse it")
    if not service.valid_at(token.time.replace(microsecond=0)):
        message = f"it is dated outside the validity of the certificate {service}"
        outcome.doubt("OUT_OF_BOUNDS_NO_POE", "timestamp-time", message, _ASK_AGAIN)
    if token.time > run.horizon:
        hint = "check this computer's clock"
        outcome.doubt("TRY_LATER", "timestamp-time", "it is dated in the future", hint)
    if any(extension.critical for extension in token.extensions.values()):
        message = "it has a critical extension that is not known"
        outcome.doubt("SIG_CONSTRAINTS_FAILURE", "timestamp-extension", message, _ASK_AGAIN)
