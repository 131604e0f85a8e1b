"""A report in a few plain lines: is it intact, who signed, when, and can it be trusted?"""

from collections.abc import Iterable, Iterator

from hsmsign.cli import console
from hsmsign.crypto.x509 import Certificate, parse_certificate
from hsmsign.times import readable
from hsmsign.validation.report import (
    CertificateReport,
    EvidenceRecordReport,
    Finding,
    Indication,
    Report,
    SignatureReport,
    TimeStampReport,
)

EXIT_STATUS = {Indication.TOTAL_PASSED: 0, Indication.TOTAL_FAILED: 1, Indication.INDETERMINATE: 3}

_COLOURS = {
    Indication.TOTAL_PASSED: "green",
    Indication.TOTAL_FAILED: "red",
    Indication.INDETERMINATE: "yellow",
}
_MEANINGS = {
    Indication.TOTAL_PASSED: "valid",
    Indication.TOTAL_FAILED: "do not rely on it",
    Indication.INDETERMINATE: "it can't be confirmed",
}
_SEVERITIES = {"error": "problem", "warning": "warning", "info": "note"}


def show(report: Report, *, err: bool = False) -> None:
    unsigned = report and all(map(_is_time_stamp, report.signatures))
    meaning = "a valid proof of time; nobody signed it" if unsigned else None
    _headline(report.file or "the input", report.indication, err, meaning)
    for line in _lines(report):
        console.say(f"  {line}", err=err)


def show_certificate(report: CertificateReport) -> None:
    _headline(report.file or "the input", report.indication, False)
    certificate = report.certificate
    lines = [
        _row("Subject", certificate.subject),
        _row("Dates", f"{readable(certificate.not_before)} to {readable(certificate.not_after)}"),
        _row("Path", " < ".join(map(_short, report.chain))),
        *([_row("Reason", report.sub_indication)] if report.sub_indication else []),
    ]
    for line in (*lines, *_findings(report.findings)):
        console.say(f"  {line}")


def _is_time_stamp(signature: SignatureReport) -> bool:
    return any(finding.code == "time-stamp-only" for finding in signature.findings)


def _headline(name: str, indication: Indication, err: bool, meaning: str | None = None) -> None:
    line = f"{name}: {indication} ({meaning or _MEANINGS[indication]})"
    console.say(line, colour=_COLOURS[indication], err=err)


def _lines(report: Report) -> Iterator[str]:
    numbers: dict[int, int] = {}
    for signature in report.signatures:
        number = numbers[signature.layer] = numbers.get(signature.layer, 0) + 1
        yield from _signature(signature, str(number), report)
    for record in report.evidence_records:
        yield from _record(record)
    yield from _findings(report.findings)


def _signature(signature: SignatureReport, number: str, report: Report) -> Iterator[str]:
    stamp_only = _is_time_stamp(signature)
    title = f"{'Countersignature' if '.' in number else 'Signature'} {number}, {signature.level}"
    title = "Time-stamp" if stamp_only else title
    inside = f", in inner envelope {signature.layer}" if signature.layer else ""
    reason = f" ({signature.sub_indication})" if signature.sub_indication else ""
    yield f"{title}{inside}: {signature.indication}{reason}"
    rows = [
        _row("Intact", _intact(signature)),
        _row(
            "Service" if stamp_only else "Signed by",
            signature.signer.subject if signature.signer else "not known",
        ),
        _row("When", _when(signature)),
        _row("Trusted", _trusted(signature, report.revocation)),
        *_details(signature),
        *_findings(f for f in signature.findings if f not in report.findings),
    ]
    for at, countersignature in enumerate(signature.countersignatures, 1):
        rows += _signature(countersignature, f"{number}.{at}", report)
    yield from (f"  {row}" for row in rows)


def _intact(signature: SignatureReport) -> str:
    checks = (signature.signature_intact, signature.digest_intact)
    if False in checks or signature.indication is Indication.TOTAL_FAILED:
        return "no" if False in checks else "its bytes verify, but see below"
    return "not known" if None in checks else "yes, nothing has changed since it was signed"


def _when(signature: SignatureReport) -> str:
    if signature.proven_time:
        return f"no later than {readable(signature.proven_time)}, proven by a time-stamp"
    if signature.claimed_time:
        return f"{readable(signature.claimed_time)}, as the signer claims; this is not proven"
    return "not known"


def _trusted(signature: SignatureReport, revocation: str) -> str:
    if not signature:
        return "no" if signature.indication is Indication.TOTAL_FAILED else "not confirmed"
    unchecked = revocation == "skip" or any(
        f.code == "revocation-unknown" for f in signature.findings
    )
    status = "revocation was not checked" if unchecked else "not revoked at that time"
    if len(signature.chain) == 1:
        return "yes, its certificate is itself a trust anchor"
    return f"yes, through {_short(signature.chain[-1])}; {status}"


def _details(signature: SignatureReport) -> Iterator[str]:
    if signature.qualification:
        from hsmsign.validation.qualification import WORDING

        yield _row("EU status", WORDING[signature.qualification])
    for role in signature.roles:
        status = f"certified by {role.certified_by}" if role.certified_by else "claimed"
        yield _row("Role", f"{role.name} ({status})")
    commitment = signature.attributes.get("commitment-type-indication")
    if isinstance(commitment, dict):
        yield _row("Purpose", str(commitment.get("commitment_type")))
    yield from map(_stamp, signature.timestamps)
    if signature and signature.renew_by and signature.proven_time:
        yield _row("Renew by", f"{signature.renew_by.time:%Y-%m-%d}: {signature.renew_by.reason}")


def _stamp(stamp: TimeStampReport) -> str:
    service = f", by {_short(stamp.service)}" if stamp.service else ""
    status = (
        "proves nothing" if not stamp.trusted else "qualified" if stamp.qualified else "trusted"
    )
    return _row("Stamp", f"{stamp.kind}, {readable(stamp.time)}{service} ({status})")


def _record(record: EvidenceRecordReport) -> Iterator[str]:
    state = {True: "intact", False: "not intact", None: "not checked"}[record.intact]
    proof = "it proves nothing"
    if record.proven_time:
        proof = f"it proves the {' and '.join(record.covers)} as of {readable(record.proven_time)}"
    yield f"Evidence record ({record.source}): {state}; {proof}"
    yield from (
        f"  {row}" for row in (*map(_stamp, record.timestamps), *_findings(record.findings))
    )


def _findings(findings: Iterable[Finding]) -> Iterator[str]:
    for finding in findings:
        yield f"{_SEVERITIES[finding.severity]}: {finding.message}"
        if finding.hint:
            yield f"  hint: {finding.hint}"


def _row(label: str, value: str) -> str:
    return f"{label + ':':11}{value}"


def _short(certificate: Certificate) -> str:
    return str(parse_certificate(certificate.der))
