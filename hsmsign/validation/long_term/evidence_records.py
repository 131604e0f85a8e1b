"""Validating evidence records: what each covers, and so what it proves."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field

from hsmsign.asn1 import oids
from hsmsign.cades.embedded_records import Embedded, earlier_states, embedded_records
from hsmsign.cades.evidence_record import EvidenceRecord
from hsmsign.cades.material import Holders
from hsmsign.cms.content import Content
from hsmsign.cms.envelope import Envelope
from hsmsign.cms.source import Input, open_source
from hsmsign.errors import FileError
from hsmsign.limits import STRUCTURE_BYTES, LimitError
from hsmsign.validation.blocks import algorithms
from hsmsign.validation.context import ValidationContext
from hsmsign.validation.long_term import record_stamps
from hsmsign.validation.long_term.record_stamps import RESTORE, Stored
from hsmsign.validation.poe import FILE, Poe, Proof
from hsmsign.validation.report import Deadline, EvidenceRecordReport
from hsmsign.validation.result import Result
from hsmsign.validation.signed_data import content_key
from hsmsign.validation.time_stamps import TimeStampResult, worth_telling


@dataclass(eq=False)
class Evidence:
    """One record, and what is found out about it. Any problem in `result` voids it."""

    source: str
    stored: Stored | None = None
    result: Result = field(default_factory=Result)
    objects: dict[str, Content] = field(default_factory=dict)
    """What it lists, under the names "signature" and "content"."""
    stamps: list[TimeStampResult] = field(default_factory=list)
    lasts: Deadline | None = None

    @property
    def intact(self) -> bool | None:
        reports = [stamp.report for stamp in self.stamps]
        checks = [check for r in reports for check in (r.imprint_intact, r.signature_intact)]
        if False in checks or self.result.indication == "TOTAL_FAILED":
            return False
        unchecked = any(p.sub_indication == "SIGNED_DATA_NOT_FOUND" for p in self.result.problems)
        return None if unchecked or None in checks or not checks else True

    @property
    def report(self) -> EvidenceRecordReport:
        trusted = self.lasts is not None
        return EvidenceRecordReport(
            intact=self.intact,
            trusted=trusted,
            source=self.source,
            covers=tuple(self.objects) if self.intact is not False else (),
            proven_time=self.stamps[0].report.time if trusted else None,
            renew_by=self.lasts,
            timestamps=tuple(stamp.report for stamp in self.stamps),
            findings=self.result.findings,
        )

    def explain(self, result: Result) -> None:
        """Tell the signatures, as a warning, why this record proves nothing."""
        if problem := self.result.problem:
            code = f"evidence-record-{'broken' if self.intact is False else 'untrusted'}"
            message = f"an evidence record proves nothing: {problem.finding.message}"
            result.warn(code, message, problem.finding.hint)
        result.notes += worth_telling(self.result)


# Reading comes first, because a record may carry what the signature needs, and the reverse.


def read_file_record(
    context: ValidationContext,
    given: "Input | EvidenceRecord",
    key: bytes = b"the record beside the file",
    outer: Holders = (),
) -> Evidence:
    """A record in a file of its own. `key` stands for it among the proofs, inside `outer`."""
    evidence = Evidence("file")
    try:
        if not isinstance(given, EvidenceRecord):
            with open_source(given) as source:
                STRUCTURE_BYTES.check(source.size)
                given = EvidenceRecord(source.read(0, source.size))
        _stock(context, evidence, Stored(given, key, outer))
    except (ValueError, LimitError) as cause:
        _damaged(evidence, cause)
    except FileError as failure:
        evidence.result.indeterminate("FORMAT_FAILURE", failure.code, failure.message, failure.hint)
    return evidence


def read_embedded(
    context: ValidationContext, envelope: Envelope, layer: int, outer: Holders
) -> dict[Embedded, Evidence]:
    found = {}
    for number, each in enumerate(embedded_records(envelope.signature)):
        evidence = found[each] = Evidence("external" if each.external else "internal")
        if each.record:
            key = b"record %d of layer %d" % (number, layer)
            _stock(context, evidence, Stored(each.record, key, outer))
        else:
            _damaged(evidence, each.flaw)
    return found


def _stock(context: ValidationContext, evidence: Evidence, stored: Stored) -> None:
    try:
        stored.stock(context)
        evidence.stored = stored
    except LimitError as cause:
        _damaged(evidence, cause)


def _damaged(evidence: Evidence, cause: object) -> None:
    evidence.result.fail("FORMAT_FAILURE", "malformed", f"it can't be read: {cause}", RESTORE)


# Judging: which objects it lists, then its time-stamps, and only then any proof.


def validate_alone(context: ValidationContext, evidence: Evidence, content: Content | None) -> None:
    """A record over any data."""
    validate_over(context, evidence, {"content": content}, [])


def validate_over(
    context: ValidationContext,
    evidence: Evidence,
    objects: Mapping[str, Content | None],
    covered: list[bytes],
) -> None:
    """A record that must list each of `objects`, by name, and then proves `covered`."""
    context.take_stock()
    for name, content in objects.items():
        _require(evidence, name, content)
    _conclude(context, evidence, covered)


def validate_file_record(
    context: ValidationContext,
    evidence: Evidence,
    file: Content,
    innermost: Envelope,
    given: Content | None,
) -> None:
    """A record over the file as it is stored, and over a detached signature's document."""
    _require(evidence, "signature", file)
    limit = _cover_document(context, evidence, innermost, innermost.content, given)
    _conclude(context, evidence, [FILE], limit)


def validate_embedded(
    context: ValidationContext,
    found: dict[Embedded, Evidence],
    envelope: Envelope,
    given: Content | None,
    layer: int,
    signed_data: bytes,
) -> None:
    """`signed_data` stands, among the proofs, for all of this envelope but its records."""
    signed, records = envelope.signature, list(found)
    for position, (each, evidence) in reversed(list(enumerate(found.items()))):
        if each.record is None or evidence.stored is None:
            continue
        states = list(earlier_states(signed, records, position))
        state, kept = next((s for s in states if each.record.starts_from(0, s[0])), states[0])
        _require(evidence, "signature", state)
        limit, document = None, envelope.content or given
        if not each.external:
            limit = _cover_document(context, evidence, envelope, signed.content, document)
        elif signed.content is None:
            _require(evidence, "content", document)
        else:
            message = "it is marked as covering a detached document, and the signature has none"
            evidence.result.fail("FORMAT_FAILURE", "wrong-attribute", message, RESTORE)
        older = (found[other].stored for other in kept)
        covered = [signed_data, *(stored.key for stored in older if stored)]
        covered += [content_key(layer)] * ("content" in evidence.objects)
        _conclude(context, evidence, covered, limit)


def _require(evidence: Evidence, name: str, content: Content | None) -> None:
    if evidence.stored is None:
        return
    record, what = evidence.stored.record, "document" if name == "content" else name
    listed = content and record.starts_from(0, content)
    if content and listed:
        evidence.objects[name] = content
    elif listed is False:
        message = f"the {what} is not the one that it covers"
        evidence.result.fail("HASH_FAILURE", "not-covered", message, RESTORE)
    else:
        message = f"the {what} that it covers is not at hand, or its digest can't be computed"
        hint = "pass the document with --content"
        evidence.result.indeterminate("SIGNED_DATA_NOT_FOUND", "content-missing", message, hint)


def _cover_document(
    context: ValidationContext,
    evidence: Evidence,
    envelope: Envelope,
    inside: Content | None,
    given: Content | None,
) -> Deadline | None:
    """A document that is left out hangs on the signers' digests, so the proof ends with them."""
    if evidence.stored is None or "signature" not in evidence.objects:
        return None
    if inside:
        evidence.objects["content"] = evidence.objects["signature"]
        return None
    if given and evidence.stored.record.covers(given):
        evidence.objects["content"] = given
        return None
    if envelope.is_time_stamp or (given and _differs(envelope, given)):
        _require(evidence, "content", given)
        return None
    own, names = Result(), []
    for signer in envelope.signature.signers:
        with suppress(ValueError):
            names.append(signer.digest.name)
    algorithms.check(
        context, own, "the document, which it does not cover,", Proof(context.at), names
    )
    evidence.result.problems += own.problems
    if given:
        message = "it covers the signature, and not the detached document"
        hint = "move the record away, and seal the pair with hsmsign archive seal"
        evidence.result.warn("document-not-covered", message, hint)
    return min(own.deadlines, default=None)


def _differs(envelope: Envelope, document: Content) -> bool:
    """Whether a signer names another document."""
    for signer in envelope.signature.signers:
        with suppress(ValueError):
            stated = signer.signed.first(oids.MESSAGE_DIGEST)
            if stated and document.digest(signer.digest) not in (None, stated.octets()):
                return True
    return False


def _conclude(
    context: ValidationContext,
    evidence: Evidence,
    covered: list[bytes],
    limit: Deadline | None = None,
) -> None:
    if evidence.stored is None:
        return
    result, objects = evidence.result, list(dict.fromkeys(evidence.objects.values()))
    evidence.stamps = record_stamps.validate_chains(context, evidence.stored, objects, result)
    first = evidence.stamps[0]
    # A broken renewal voids the record. One that is merely not trusted adds nothing to it.
    # The newest comes first, since its problem is the cause when older stamps lapse with it.
    for stamp in reversed(evidence.stamps):
        if first.report.trusted and stamp.report.imprint_intact and stamp.report.signature_intact:
            stamp.explain(result)
        else:
            result.problems += stamp.result.problems
    if first.lasts and evidence.intact and not result.problems:
        evidence.lasts = min(first.lasts, limit or first.lasts)
        context.poes.add(covered, Poe(first.report.time, evidence.lasts, archive=True))
    elif not result.problems:
        result.indeterminate("NO_POE", "not-checked", "it could not be checked in full", RESTORE)
