"""A PDF's signatures, time-stamps and validation data, as validation takes them."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from itertools import pairwise

from pyhanko.pdf_utils.generic import parse_pdf_date

from hsmsign.asn1 import tlv
from hsmsign.cms.content import Content
from hsmsign.cms.source import Source
from hsmsign.containers.contents import (
    Change,
    Contents,
    Part,
    Remark,
    Signature,
    TimeStamp,
    ValidationData,
)
from hsmsign.containers.pdf import remarks
from hsmsign.containers.pdf.changes import edits_between
from hsmsign.containers.pdf.limits import Damaged, damage_in
from hsmsign.containers.pdf.objects import text_of
from hsmsign.containers.pdf.permissions import Restriction, restrictions_of
from hsmsign.containers.pdf.repair import count_keywords
from hsmsign.containers.pdf.revision import Document
from hsmsign.containers.pdf.salvage import stray_signatures
from hsmsign.containers.pdf.seals import CADES, TIME_STAMP, Seal, seals_of
from hsmsign.containers.pdf.step import Edit
from hsmsign.containers.pdf.store import StoreReader
from hsmsign.containers.pdf.structure import Identity
from hsmsign.errors import FileError
from hsmsign.text import counted, printable

_CADES = (CADES, "/PBAD.PAdES")  # the second is Brazil's name for it
_PLAIN_CMS = ("/adbe.pkcs7.detached", "/adbe.pkcs7.sha1")


def contents_of(document: Document) -> Contents:
    if seals := seals_of(document):
        return _Reading(document, seals).contents()
    latest = document.latest
    # Usage rights are signed by a program, to switch on features. They vouch for nothing.
    rights = (latest.array(latest.catalog, "/Perms", key, "/ByteRange") for key in ("/UR", "/UR3"))
    gaps = [gap for each in rights for gap in each[1:2] if isinstance(gap, int)]
    if stray := salvaged(document.source, "no field of the PDF holds it", gaps):
        return stray
    if count_keywords(document, latest.tail, latest.end):
        raise Damaged("its last revision is incomplete")
    raise FileError(
        "not-a-signature",
        f"{document.source.name} is a PDF with no signature and no time-stamp",
        "name its .p7s or .p7m file, if it has one; to sign it, use hsmsign sign --format pdf",
    )


def salvaged(source: Source, cause: str, known: Sequence[int] = ()) -> Contents | None:
    """The signatures that a search of the bytes finds. None of them can pass."""
    message = printable(f"there is no telling what it signs: {cause}")
    remark = Remark("indeterminate", "damaged-pdf", message, "ask the sender for a sound copy")
    signatures = [
        Signature(
            name="",
            data=_unpadded(value),
            content=ranged(source, spans),
            remarks=[remark],
            format="PAdES",
            whole=False,
            later_changes=["unknown"],
        )
        for spans, value in stray_signatures(source, known)
    ]
    return Contents(kind="PDF", signatures=signatures) if signatures else None


def ranged(source: Source, spans: Sequence[tuple[int, int]]) -> Content:
    """The bytes of a byte range, as a stream."""

    def read() -> Iterator[bytes]:
        for start, stop in spans:
            yield from source.chunks(start, stop)

    content = Content(read, source.name)
    content.size = sum(stop - start for start, stop in spans)
    return content


class _Reading:
    def __init__(self, document: Document, seals: list[Seal]) -> None:
        self.source, self.seals = document.source, seals
        self.sound = [seal for seal in seals if not seal.fault]
        by_end = {seal.end: seal.seen_in for seal in self.sound}
        by_end.setdefault(document.latest.end, document.latest)
        self.edits = {
            new.end: edits_between(old, new, self._signed_at(new.end))
            for old, new in pairwise(by_end.values())
        }
        """What each revision did, by its end."""
        self.restrictions = {
            seal: [rule for each in seal.fields for rule in restrictions_of(seal.seen_in, each)]
            for seal in self.sound
        }
        self.store = StoreReader()
        added = {end: self.store.new_in(revision) for end, revision in by_end.items()}
        self.data = {
            end: data
            for end, data in added.items()
            if data.certificates or data.crls or data.ocsp_responses
        }

    def _signed_at(self, end: int) -> dict[Identity, Change]:
        return {
            each.identity: "time-stamp" if seal.kind == TIME_STAMP else "signature"
            for seal in self.sound
            if seal.end == end
            for each in seal.fields
        }

    def contents(self) -> Contents:
        parts: dict[Seal, Part] = {}
        about_file = []
        for seal in self.seals:
            if seal.kind == TIME_STAMP:
                parts[seal] = self._time_stamp(seal, parts)
            else:
                parts[seal] = self._signature(seal)
        if self.store.unreadable:
            message = f"{counted(self.store.unreadable, 'item')} of validation data can't be read"
            about_file.append(Remark("warning", "validation-data-unreadable", message))
        signatures = [part for part in parts.values() if isinstance(part, Signature)]
        stamps = [part for part in parts.values() if isinstance(part, TimeStamp)]
        documents = [part.document for part in signatures or stamps if part.document]
        return Contents(
            kind="PDF",
            signatures=signatures,
            proofs=stamps,
            validation_data=list(self.data.values()),
            remarks=about_file,
            document=documents[-1] if documents else None,
        )

    def _signature(self, seal: Seal) -> Signature:
        found = self._remarks(seal)
        if seal.kind not in (*_CADES, *_PLAIN_CMS):
            found.append(_not_judged(seal))
        return Signature(
            name=seal.name,
            data=_unpadded(seal.encoded),
            content=self._content(seal),
            document=self._revision(seal),
            remarks=found,
            format="PAdES",
            whole=not seal.fault and remarks.leaves_whole(self._edits_after(seal)),
            plain_cms=seal.kind not in _CADES,
            claimed_time=None if seal.fault else _claimed_time(seal),
            later_changes=self._later_changes(seal),
        )

    def _later_changes(self, seal: Seal) -> list[Change]:
        return ["unknown"] if seal.fault else remarks.kinds_of(self._edits_after(seal))

    def _time_stamp(self, seal: Seal, earlier: dict[Seal, Part]) -> TimeStamp:
        protects: list[Part | ValidationData] = []
        mislabelled = seal.seen_in.get(seal.fields[0].value, "/Type") not in (None, "/DocTimeStamp")
        if not seal.fault and not mislabelled:
            gap = seal.byte_range[1]
            protects += [
                part for each, part in earlier.items() if not each.fault and each.end <= gap
            ]
            protects += [data for end, data in self.data.items() if end <= seal.end]
        # With a signer, the changes are judged for the signer. The stamp dates its own revision.
        signed = any(each.kind != TIME_STAMP for each in self.seals)
        found = [] if signed and not seal.fault else self._remarks(seal)
        if mislabelled:
            message = (
                f'"{seal.name}" is not marked as a document time-stamp, so it dates no signature'
            )
            found.append(Remark("warning", "timestamp-mislabelled", printable(message)))
        return TimeStamp(
            name=seal.name,
            data=_unpadded(seal.encoded),
            content=self._content(seal),
            document=self._revision(seal),
            remarks=found,
            later_changes=self._later_changes(seal),
            protects=protects,
        )

    def _content(self, seal: Seal) -> Content | None:
        return ranged(self.source, seal.spans) if seal.spans else None

    def _revision(self, seal: Seal) -> Content | None:
        return None if seal.fault else Content.of(self.source.part(0, seal.end))

    def _edits_after(self, seal: Seal) -> list[Edit]:
        return [edit for end, edits in self.edits.items() if end > seal.end for edit in edits]

    def _remarks(self, seal: Seal) -> list[Remark]:
        if seal.fault:
            message = f"it does not cover the document: {seal.fault}"
            return [Remark("failed", "byte-range", message, "ask the sender for a sound copy")]
        in_force: list[Restriction] = [
            rule
            for each, rules in self.restrictions.items()
            if each.end <= seal.end
            for rule in rules
        ]
        edits = self._edits_after(seal)
        seal.seen_in.budget.step(len(edits) * (1 + len(in_force)))
        found = list(remarks.remarks_on(edits, in_force))
        if seal.encoded[len(_unpadded(seal.encoded)) :].strip(b"\0"):
            message = "the padding after the signature's value holds data, which nothing signs"
            found.append(Remark("warning", "padding-not-empty", message))
        return found


def _not_judged(seal: Seal) -> Remark:
    kind = f"of the kind {seal.kind[1:41]}" if seal.kind != "/" else "of no stated kind"
    return Remark(
        "indeterminate",
        "signature-not-judged",
        printable(f'the signature in "{seal.name}" is {kind}, which hsmsign can\'t judge'),
        "ask the signer for a PAdES signature",
    )


def _unpadded(encoded: bytes) -> bytes:
    try:
        return tlv.read(encoded).raw
    except tlv.Malformed:
        return encoded


def _claimed_time(seal: Seal) -> datetime | None:
    """/M. A time without a zone is taken as UTC."""
    text = text_of(seal.seen_in.get(seal.fields[0].value, "/M"))
    head, zulu, _ = text.partition("Z")  # many programs write Z00'00'
    try:
        with damage_in("a date"):
            moment = parse_pdf_date(head + zulu, strict=False)
            return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    except Damaged:
        return None
