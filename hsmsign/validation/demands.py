"""Whether a validated file meets a caller's demands: signature constraints of EN 319 102-1."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from hsmsign.asn1 import oids, tlv
from hsmsign.cades import levels
from hsmsign.cades.levels import Level
from hsmsign.crypto.public_key import PublicKey
from hsmsign.crypto.x509 import Cert
from hsmsign.text import counted
from hsmsign.validation.context import ValidationContext
from hsmsign.validation.file_result import FileResult
from hsmsign.validation.long_term.renewal import settles
from hsmsign.validation.report import Finding, Indication, SignatureReport, worst
from hsmsign.validation.report_parts import REQUIREMENT_UNMET
from hsmsign.validation.require import Require, parsed
from hsmsign.validation.signature import SignatureResult

_NAMED = 5
_RENEWED = "get the new certificate from the signer, and put it in one folder with the old one"


class _Unmet(NamedTuple):
    what: str
    hint: str = "ask the sender for a signature that meets the demand"


class _Counted(NamedTuple):
    """A signer of the whole document who passes."""

    certificate: Cert
    signature: SignatureResult


def apply_demands(
    context: ValidationContext, validated: FileResult, require: Require
) -> FileResult:
    """The same result, or one that does not pass and says which demand was not met."""
    if validated.document_layer:  # those who count signed nothing that is inside the file
        validated = replace(validated, document=None)
    unmet = list(_unmet(context, validated, require))
    if not unmet:
        return validated
    signed_by = _who_signed(validated)
    findings = [
        Finding(REQUIREMENT_UNMET, "error", f"{each.what}; {signed_by}", each.hint)
        for each in unmet
    ]
    report = validated.report
    report = replace(
        report,
        indication=worst([report.indication, Indication.INDETERMINATE]),
        signatures=tuple(_stopped(signature, findings) for signature in report.signatures),
        findings=(*findings, *report.findings),
    )
    return replace(validated, report=report)


def _unmet(context: ValidationContext, validated: FileResult, require: Require) -> Iterator[_Unmet]:
    signers = [
        _Counted(certificate, signer)
        for signer in validated.signers
        if signer.report
        and (certificate := signer.parsed.checked.certificate)
        and validated.signs_whole(signer)
    ]
    wanted, level = parsed(require)
    for identity in wanted:
        if not any(identity.fits(signer.certificate) for signer in signers):
            what = f"a valid signature by {identity.description} is required"
            if any(signer.certificate.subject in identity.subjects for signer in signers):
                what += ", and its signer has another certificate of that name, as after a renewal"
                yield _Unmet(what, _RENEWED)
            else:
                yield _Unmet(what)
    if require.signers > 1:
        if (found := _different([signer.certificate for signer in signers])) < require.signers:
            yield _Unmet(f"{require.signers} different signers are required, and {found} counted")
    elif not signers and not wanted:
        yield _Unmet("a valid signature of the whole document is required")
    for certificate, signature in signers:
        if level and (lower := _short_of(context, validated, signature, level)):
            yield _Unmet(
                f"the level {level.name} is required, and {certificate} proves only {lower}"
            )
        if require.qualified and not _is_qualified(signature.report):
            yield _Unmet(f"a qualified signature is required, and that of {certificate} is not")


def _different(certificates: Sequence[Cert]) -> int:
    """The most certificates among these of which no two share a key or a subject.

    That is a largest matching between subjects and keys, so the signers' order does not matter.
    """
    keys_of: dict[object, set[object]] = {}
    for certificate in certificates:
        keys_of.setdefault(certificate.subject, set()).add(_secret_of(certificate.key))
    holders: dict[object, object] = {}

    def seat(subject: object, tried: set[object]) -> bool:
        for key in keys_of[subject] - tried:
            tried.add(key)
            if key not in holders or seat(holders[key], tried):
                holders[key] = subject
                return True
        return False

    return sum(seat(subject, set()) for subject in keys_of)


def _secret_of(key: PublicKey) -> object:
    """What stands for a private key, however its public half is encoded or restricted."""
    if key.kind == "rsa":
        return tlv.read(key.value).fields(2)[0].integer()
    if key.kind == "ecdsa":  # the point's x, which the compressed form holds too
        return key.value[1 : 1 + (key.bits + 7) // 8]
    return key.value


def _short_of(
    context: ValidationContext, validated: FileResult, signature: SignatureResult, wanted: Level
) -> str | None:
    """The level that a signer proves, if it is not the one that is wanted."""
    stamps = validated.dating_stamps(signature)
    stored = wanted.needs_validation_data and settles(context, signature, stamps)
    features = validated.proven_features(signature, stored)
    if wanted.archived and not settles(context, signature, stamps, archived=True):
        features -= {oids.ARCHIVE_TIME_STAMP_V3, levels.Service.ARCHIVE}
    return None if wanted.met_by(features) else levels.reached(features).name


def _is_qualified(report: SignatureReport) -> bool:
    from hsmsign.validation.qualification import QUALIFIED_SEAL, QUALIFIED_SIGNATURE

    return report.qualification in (QUALIFIED_SIGNATURE, QUALIFIED_SEAL)


def _who_signed(validated: FileResult) -> str:
    names = []
    for signer in validated.signers:
        for member in signer.family():
            certificate = member.parsed.checked.certificate
            name = str(certificate.subject) if certificate else "an unknown signer"
            if member is not signer:
                name += " (a countersigner, who does not count)"
            elif not signer.report:
                name += " (whose signature does not pass)"
            elif not validated.signs_whole(signer):
                name += " (who did not sign all that the file now holds)"
            names.append(name)
    if not names:
        return "nobody signed the file"
    more = f" and {counted(len(names) - _NAMED, 'other')}" if len(names) > _NAMED else ""
    return f"it was signed by {' and '.join(names[:_NAMED])}{more}"


def _stopped(signature: SignatureReport, findings: Sequence[Finding]) -> SignatureReport:
    if not signature:
        return replace(signature, findings=(*signature.findings, *findings))
    return replace(
        signature,
        indication=Indication.INDETERMINATE,
        sub_indication="SIG_CONSTRAINTS_FAILURE",
        findings=(*findings, *signature.findings),
    )
