"""Validating a PDF or an ASiC container, by the same steps as a CMS file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from hsmsign.asn1 import oids
from hsmsign.cades import levels
from hsmsign.cades.levels import Feature, Service
from hsmsign.cades.material import listed_revocation_values
from hsmsign.cms.content import Content
from hsmsign.cms.envelope import open_envelope
from hsmsign.cms.source import Source
from hsmsign.containers.contents import Contents, Signature, TimeStamp
from hsmsign.crypto import digests
from hsmsign.errors import FileError
from hsmsign.limits import SIGNERS, LimitError, one_file
from hsmsign.validation.bare_stamps import report_on_stamps
from hsmsign.validation.blocks import algorithms
from hsmsign.validation.container_proofs import ContainerProofs, result_of
from hsmsign.validation.context import ValidationContext
from hsmsign.validation.file_result import (
    FileResult,
    Seal,
    check_no_signer_expected,
    described,
    fail_other_document,
    is_among,
    policy_notes,
    report_on,
)
from hsmsign.validation.layer import Layer
from hsmsign.validation.levels import Covering, in_container, proven
from hsmsign.validation.long_term import evidence_records
from hsmsign.validation.long_term.evidence_records import Evidence
from hsmsign.validation.poe import FILE
from hsmsign.validation.report import SignatureReport
from hsmsign.validation.result import DO_NOT_RELY, Result
from hsmsign.validation.signature import SignatureResult
from hsmsign.validation.time_stamps import TimeStampResult


@dataclass(frozen=True)
class _Place:
    """What a container gives one signer towards its level."""

    part: Signature
    stamps: Sequence[Covering]
    has_status: bool


@dataclass(frozen=True, kw_only=True)
class ContainerResult(FileResult):
    contents: Contents
    parts: Mapping[Signature, Sequence[SignatureResult]]
    """The signers of each signature that could be read."""
    stamps: Mapping[TimeStamp, TimeStampResult]
    """The container's own time-stamps, oldest first."""
    _places: Mapping[int, _Place]

    def relied_on(self) -> Result:
        own = (stamp.result for stamp in self.stamps.values())
        return Result.relying_on([super().relied_on(), *own])

    def signs_whole(self, signer: SignatureResult) -> bool:
        return self._places[id(signer.parsed)].part.whole

    def dating_stamps(self, signer: SignatureResult) -> list[TimeStampResult]:
        part = self._places[id(signer.parsed)].part
        over_it = (stamp for proof, stamp in self.stamps.items() if part in proof.protects)
        return super().dating_stamps(signer) or [s for s in over_it if s.report.trusted][:1]

    def proven_features(self, signer: SignatureResult, status_stored: bool) -> set[Feature]:
        place = self._places[id(signer.parsed)]
        stamps = [stamp for stamp in place.stamps if stamp.trusted]
        features = proven(signer, status_stored)
        return in_container(features, place.part, stamps, place.has_status and status_stored)


@one_file()
def validate_container(
    context: ValidationContext,
    contents: Contents,
    file: str | None,
    seal: Seal | None = None,
    other_document: bool = False,
) -> ContainerResult:
    """`other_document` says that a document came with the file, and is not one of its own."""
    shared = policy_notes(context)
    shared.include(result_of(contents.remarks))
    if other_document:
        fail_other_document(shared)
    return _Walk(context, contents, shared).validate(file, seal)


def holds(contents: Contents, stored: Source, document: Content) -> bool:
    """Whether a document is the container itself, or one that it holds."""
    own = [Content.of(stored), contents.document, *contents.files.values()]
    return is_among(document, [each for each in own if each])


class _Walk:
    """Reads all parts, since any may carry what another needs; then proofs; then signers."""

    def __init__(self, context: ValidationContext, contents: Contents, shared: Result) -> None:
        self._context, self._contents, self._shared = context, contents, shared
        self._proofs = ContainerProofs(context, contents)
        self._own = {part: result_of(part.remarks) for part in contents.signatures}
        """What is found about one signature, outside its CMS."""
        self._digests = {part: list(part.digests) for part in contents.signatures}
        self._differs: set[Signature] = set()
        self._places: dict[int, _Place] = {}
        self._layers = {
            part: layer
            for number, part in enumerate(contents.signatures)
            if (layer := self._read(part, number))
        }
        SIGNERS.check(sum(len(layer.signers) for layer in self._layers.values()))

    def validate(self, file: str | None, seal: Seal | None) -> ContainerResult:
        context, contents, proofs = self._context, self._contents, self._proofs
        records = [self._validate_seal(seal)] if seal else []
        proofs.validate()
        kind = "signature"
        if contents.proofs and not contents.signatures:
            stamped = any(isinstance(proof, TimeStamp) for proof in contents.proofs)
            kind = "time-stamp" if stamped else "evidence-record"
            check_no_signer_expected(context, file, kind, self._shared)
            self._demand_proofs()
        else:
            self._warn_of_proofs()
        parts = {
            part: self._validate_signature(part, layer) for part, layer in self._layers.items()
        }
        records += proofs.records.values()
        records += (record for layer in self._layers.values() for record in layer.records)
        signers = [signer for each in parts.values() for signer in each]

        reports = []
        for part in contents.signatures:
            found = [each.report for each in parts.get(part, ())]
            reports += found or [self._placed(self._unreadable(part), part)]
        if kind == "time-stamp" and proofs.stamps:
            stamps = report_on_stamps(list(proofs.stamps.values()), 0, self._shared)
            reports.append(self._placed(stamps, next(iter(proofs.stamps))))
        for evidence in proofs.records.values():
            # A record in a container lists files, of which the report names none.
            evidence.objects = dict(list(evidence.objects.items())[:1])
        if contents.document:
            contents.document.digest(digests.SHA256)
        document = described(contents.document, next(iter(contents.files), file))
        return ContainerResult(
            report_on(
                *(context, file, self._shared, reports, records),
                document=document,
                kind=kind,
                container=contents.kind,
            ),
            contents.document,
            signers,
            records,
            context.material,
            contents=contents,
            parts=parts,
            stamps=proofs.stamps,
            _places=self._places,
        )

    # Reading.

    def _read(self, part: Signature, number: int) -> Layer | None:
        own = self._own[part]
        try:
            envelope = open_envelope(Source(part.data, f"the signature {part.name}"))
            signed = envelope.signature
            if not signed.signers:
                raise FileError("no-signers", f"the signature {part.name} has no signer", "")
        except LimitError:
            raise
        except FileError as failure:
            hint = "ask the sender for the file again"
            own.indeterminate("FORMAT_FAILURE", "malformed", failure.message, hint)
            return None
        content = part.content
        if part.plain_cms and content and signed.content:
            # adbe.pkcs7.sha1: the CMS holds the SHA-1 digest of the byte range, and signs that.
            self._digests[part].append(digests.SHA1.name)
            if signed.content.head(digests.SHA1.size + 1) != content.digest(digests.SHA1):
                message = "the document is not the one that was signed"
                own.fail("HASH_FAILURE", "content-changed", message, DO_NOT_RELY)
                self._differs.add(part)
            content = signed.content
        layer = Layer(self._context, envelope, content, number, self._proofs.holders(part))
        for parsed in layer.signers:
            # A signed attribute is as old as the signature, if that signature is really over it.
            sound = parsed.checked.signature_intact and parsed.checked.bound
            holders = (parsed.signer_id, *parsed.holders) if sound else parsed.holders
            for value in parsed.signer.signed.values(oids.ADOBE_REVOCATION):
                self._context.material.add_revocation(listed_revocation_values(value), holders)
        self._context.take_stock()
        return layer

    # Time-stamps and records.

    def _validate_seal(self, seal: Seal) -> Evidence:
        evidence = evidence_records.read_file_record(self._context, seal.record)
        file = Content.of(seal.file)
        objects = {"signature": file, "content": file}
        evidence_records.validate_over(self._context, evidence, objects, [FILE])
        evidence.explain(self._shared)
        return evidence

    def _demand_proofs(self) -> None:
        """Where nobody signed, the first proof must hold, and one for each of the files."""
        proofs = self._contents.proofs
        results = {proof: self._proofs.result(proof) for proof in proofs}
        proven_files = {name for p in proofs if not results[p].problems for name in p.files}
        for proof in proofs:
            if proof is proofs[0] or not proven_files.issuperset(proof.files):
                self._shared.include(results[proof])
        self._shared.include(self._proofs.unreadable)

    def _warn_of_proofs(self) -> None:
        """Beside a signer, a proof that does not hold only fails to help."""
        for evidence in self._proofs.records.values():
            evidence.explain(self._shared)
        told = {remark.code for part in self._contents.signatures for remark in part.remarks}
        found = result_of(r for p in self._contents.proofs for r in p.remarks if r.code not in told)
        for finding in (*found.findings, *self._proofs.unreadable.findings):
            if finding.severity != "info":
                self._shared.warn(finding.code, finding.message, finding.hint)
        for proof, stamp in self._proofs.stamps.items():
            if not any(isinstance(each, Signature) for each in proof.protects):
                stamp.explain(self._shared)

    # Signers.

    def _validate_signature(self, part: Signature, layer: Layer) -> list[SignatureResult]:
        stamps = {p: stamp for p, stamp in self._proofs.stamps.items() if part in p.protects}
        own = self._own[part]
        own.include(self._shared)
        for stamp in stamps.values():
            stamp.explain(own)
        return [self._completed(signer, part, stamps) for signer in layer.validate(own)]

    def _completed(
        self, signer: SignatureResult, part: Signature, stamps: Mapping[TimeStamp, TimeStampResult]
    ) -> SignatureResult:
        """The verdict on the CMS, with what the container adds to it."""
        report, result, manifest = signer.report, signer.result, Result()
        proof = self._context.poes.proof((signer.parsed.signer_id, *signer.parsed.holders))
        algorithms.check(self._context, manifest, "what it signs", proof, self._digests[part])
        if part.files_intact is not True and not result.problems:
            message = "not all the files that it lists could be confirmed"
            manifest.indeterminate("SIGNED_DATA_NOT_FOUND", "content-missing", message, DO_NOT_RELY)
        result.include(manifest)
        place = self._places[id(signer.parsed)] = self._place(signer, part, stamps)
        features = in_container(signer.features, part, place.stamps, place.has_status)
        checks = (report.digest_intact, part.files_intact, part not in self._differs)
        report = replace(
            report,
            level=levels.reached(features).name,
            indication=result.indication,
            sub_indication=result.sub_indication,
            findings=result.findings,
            digest_intact=False if False in checks else None if None in checks else True,
            timestamps=(*report.timestamps, *(stamp.report for stamp in stamps.values())),
            claimed_time=part.claimed_time or report.claimed_time,
            renew_by=report.renew_by and min([report.renew_by, *manifest.deadlines]),
            attributes={k: v for k, v in report.attributes.items() if k != oids.ADOBE_REVOCATION},
        )
        return replace(signer, report=self._placed(report, part))

    def _place(
        self, signer: SignatureResult, part: Signature, stamps: Mapping[TimeStamp, TimeStampResult]
    ) -> _Place:
        certificate, proofs = signer.parsed.checked.certificate, self._proofs
        inside = not signer.features.isdisjoint((Service.VALIDATION_DATA, oids.REVOCATION_VALUES))
        inside = inside and part.format != "PAdES"

        def has_status(parts: Sequence[object]) -> bool:
            return inside or bool(certificate and proofs.holds_status(parts, certificate))

        covering = [
            Covering(stamp.report.trusted, has_status(proof.protects))
            for proof, stamp in stamps.items()
        ]
        return _Place(part, covering, has_status(self._contents.validation_data))

    def _unreadable(self, part: Signature) -> SignatureReport:
        own = self._own[part]
        own.include(self._shared)
        return SignatureReport(
            *(0, levels.CMS.name, own.indication, own.sub_indication, None, None, None),
            findings=own.findings,
        )

    def _placed(self, report: SignatureReport, part: Signature | TimeStamp) -> SignatureReport:
        """A report with its part's place. Each part was validated as a layer of its own."""
        in_pdf = self._contents.kind == "PDF"
        return replace(
            _in_first_layer(report),
            format="PAdES" if in_pdf else "CAdES",
            field=part.name if in_pdf else None,
            later_changes=None if part.later_changes is None else tuple(part.later_changes),
            files=None if in_pdf else tuple(part.files),
        )


def _in_first_layer(report: SignatureReport) -> SignatureReport:
    countersignatures = tuple(map(_in_first_layer, report.countersignatures))
    return replace(report, layer=0, countersignatures=countersignatures)
