"""What validating any file gives, and the steps that its formats share."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from hsmsign.cades.levels import Feature
from hsmsign.cades.material import Material
from hsmsign.cms.content import Content
from hsmsign.cms.source import Input, Source
from hsmsign.crypto import digests
from hsmsign.validation.context import ValidationContext
from hsmsign.validation.levels import proven
from hsmsign.validation.report import Document, Report, SignatureReport, worst
from hsmsign.validation.result import Result
from hsmsign.validation.signature import SignatureResult
from hsmsign.validation.time_stamps import TimeStampResult

if TYPE_CHECKING:
    from hsmsign.cades.evidence_record import EvidenceRecord
    from hsmsign.validation.long_term.evidence_records import Evidence

_WITHOUT_SIGNER = {"time-stamp": "a time-stamp", "evidence-record": "an evidence record"}


class Seal(NamedTuple):
    """An evidence record that came beside a file, and the file as it is stored."""

    record: "Input | EvidenceRecord"
    file: Source


@dataclass(frozen=True)
class FileResult:
    report: Report
    document: Content | None
    """The innermost content that came with the file."""
    signers: Sequence[SignatureResult] = ()
    records: "Sequence[Evidence]" = ()
    """The one from beside the file first."""
    material: Material = field(default_factory=Material)
    """The validation data that the file holds."""
    document_layer: int = 0
    """Where the document came apart, the layer that is over it. Those outside hold only that."""
    bare_stamps: Sequence[Result] = ()
    """The verdicts on the time-stamps that are a layer of the file, as in a .tsr or a .tsd."""

    def relied_on(self) -> Result:
        """All the certificates and revocation data that the verdict rests on."""
        members = (member for signer in self.signers for member in signer.family())
        stamps = (stamp.result for record in self.records for stamp in record.stamps)
        parts = (part for each in members for part in each.parts())
        return Result.relying_on([*parts, *stamps, *self.bare_stamps])

    def signs_whole(self, signer: SignatureResult) -> bool:
        """Whether one of `signers` signed the whole document, as it is now."""
        return signer.report.layer >= self.document_layer

    def dating_stamps(self, signer: SignatureResult) -> list[TimeStampResult]:
        """The trusted time-stamps of which any one takes a signer to B-T."""
        own = signer.stamps.values()
        return [each for each in own if each.report.kind == "signature" and each.report.trusted]

    def proven_features(self, signer: SignatureResult, status_stored: bool) -> set[Feature]:
        """What one of `signers` has towards a level, by trusted time-stamps and usable data."""
        return proven(signer, status_stored)


def report_on(
    context: ValidationContext,
    file: str | None,
    shared: Result,
    signatures: Sequence[SignatureReport],
    records: "Sequence[Evidence]",
    *,
    document: Document | None,
    kind: str,
    container: str | None = None,
) -> Report:
    """The worst of the signatures' verdicts. Records decide only where they are all there is."""
    decisive = [each.indication for each in signatures] or [r.result.indication for r in records]
    return Report(
        file=file,
        indication=worst([worst(decisive), shared.indication]),
        signatures=tuple(signatures),
        validation_time=context.at,
        revocation=context.policy.revocation,
        findings=shared.findings,
        evidence_records=tuple(evidence.report for evidence in records),
        document=document,
        at_given=context.policy.at is not None,
        offline=context.policy.fetcher is None,
        kind=kind,
        container=container,
    )


def policy_notes(context: ValidationContext) -> Result:
    result, policy = Result(), context.policy
    if policy.revocation == "skip":
        message = "revocation was not checked"
        result.warn("revocation-skipped", message, "leave out --revocation skip to check it")
    elif policy.revocation == "if-available":
        result.note("revocation-optional", "revocation was checked only where data was at hand")
    for code, message in policy.lists.warnings(context.at) if policy.lists else ():
        result.warn(code, message, "run hsmsign trust update")
    return result


def check_no_signer_expected(
    context: ValidationContext, file: str | None, kind: str, shared: Result
) -> None:
    """Anyone can get a time-stamp, so one must not pass where a signature was asked for."""
    what, hint = _WITHOUT_SIGNER[kind], "ask the sender for the signed file"
    if kind == "evidence-record":
        message = "this is an evidence record: it says when the data existed, and nothing about who"
        shared.note("evidence-record-only", message)
    if context.policy.signature_policy:
        message = f"a signature policy was demanded, and the file holds only {what}"
        shared.indeterminate("SIG_CONSTRAINTS_FAILURE", "policy-demanded", message, hint)
    if file and file.lower().endswith((".p7s", ".p7m")):
        message = f"the file is named like a signature, and holds only {what}"
        shared.indeterminate("FORMAT_FAILURE", "not-a-signature", message, hint)


def is_among(offered: Content, carried: Collection[Content]) -> bool:
    wanted = list(offered.known) if not offered.readable else [digests.SHA256]
    return bool(wanted) and any(
        all(offered.digest(digest) == content.digest(digest) for digest in wanted)
        for content in carried
    )


def fail_other_document(shared: Result) -> None:
    message = "the document that came beside the signature is not the one inside it"
    hint = "hsmsign extract writes the document that was signed"
    shared.fail("HASH_FAILURE", "content-differs", message, hint)


def described(content: Content | None, name: str | None) -> Document | None:
    """A document by the best digest that validation computed of it."""
    if content is None or not content.known:
        return None
    digest = max(content.known, key=lambda known: (known is digests.SHA256, known.size))
    return Document(name, content.size, digest.name, content.known[digest].hex())
