"""The signature dictionaries of a PDF, each with the revision that it covers.

"Seal" stands here for a signature or a document time-stamp, which a PDF stores alike.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

from hsmsign.containers.pdf import limits
from hsmsign.containers.pdf.appended import has_junk_tail
from hsmsign.containers.pdf.limits import Damaged
from hsmsign.containers.pdf.objects import PlacedString
from hsmsign.containers.pdf.revision import Document, Revision
from hsmsign.containers.pdf.structure import Field, fields_of

CADES = "/ETSI.CAdES.detached"
TIME_STAMP = "/ETSI.RFC3161"


@dataclass(eq=False)
class Seal:
    byte_range: tuple[int, ...]
    encoded: bytes
    """Its /Contents, with the padding."""
    seen_in: Revision
    fields: list[Field] = field(default_factory=list)
    """Those of `seen_in` that hold it. Some programs give one signature a field on each page."""
    fault: str | None = "it is not part of the revision that it signs"
    """Why it does not cover one whole revision. If there is no fault, `seen_in` is that one."""

    @property
    def name(self) -> str:
        return self.fields[0].name

    @property
    def kind(self) -> str:
        return str(self.seen_in.get(self.fields[0].value, "/SubFilter") or "/")

    @property
    def end(self) -> int:
        return sum(self.byte_range[-2:])

    @property
    def spans(self) -> list[tuple[int, int]] | None:
        """What it claims to be over, if those bytes exist and are in order."""
        numbers = self.byte_range
        spans = [(at, at + size) for at, size in zip(numbers[::2], numbers[1::2], strict=False)]
        bounds = [
            0,
            *(bound for span in spans for bound in span),
            self.seen_in.document.source.size,
        ]
        return spans if spans and len(numbers) % 2 == 0 and bounds == sorted(bounds) else None


def seals_of(document: Document) -> list[Seal]:
    """Oldest first. If an update took out the last of them, those of the revision before."""
    if seals := seals_from(document.latest):
        return seals
    for revision in document.earlier_revisions():
        with suppress(Damaged):
            if seals := seals_from(revision):
                return seals
    return []


def seals_from(newest: Revision) -> list[Seal]:
    """Oldest first. Each signed revision is searched too, for a seal that was taken out later."""
    found: dict[tuple[tuple[int, ...], bytes], Seal] = {}
    pending, ends = [newest], {newest.end}
    while pending:
        revision = pending.pop()
        for each in fields_of(revision).values():
            if not _holds_seal(revision, each):
                continue
            contents = revision.get(each.value, "/Contents")
            key = _byte_range(revision, each), contents if isinstance(contents, bytes) else b""
            seal = found.setdefault(key, Seal(*key, revision))
            limits.PDF_SIGNATURES.check(len(found))
            if not seal.fields and seal.end not in ends:
                ends.add(seal.end)
                pending += _signed_revision(seal)
            if seal.end == revision.end and seal.fault:
                seal.seen_in, seal.fields = revision, []
                seal.fault = _fault(seal, contents)
            if seal.seen_in is revision:
                seal.fields.append(each)
    for seal in found.values():
        if seal.fault and not seal.spans:
            seal.fault = "its byte range is malformed, or goes past the end of the file"
    return sorted(found.values(), key=lambda seal: seal.end)


def _holds_seal(revision: Revision, each: Field) -> bool:
    """A field of another type counts too, so that a changed type can't hide a signature."""
    if each.dictionary.get("/V") is None or each.value is None:
        return False
    return each.type == "/Sig" or "/ByteRange" in revision.dictionary(each.value)


def _byte_range(revision: Revision, each: Field) -> tuple[int, ...]:
    items = [revision.get(item) for item in revision.array(each.value, "/ByteRange")[:64]]
    numbers = tuple(item for item in items if isinstance(item, int))
    return numbers if len(numbers) == len(items) else ()


def _signed_revision(seal: Seal) -> Iterator[Revision]:
    document = seal.seen_in.document
    try:
        if 0 < seal.end <= document.source.size:
            revision = document.revision(seal.end)
            fields_of(revision)
            yield revision
    except Damaged as cause:
        seal.fault = f"the bytes that it signs are no whole PDF: {cause}"


def _fault(seal: Seal, contents: object) -> str | None:
    """EN 319 142-1, 6.3: the byte range is the whole file but for the signature's own value."""
    spans = seal.spans
    if not spans or len(spans) != 2 or spans[0][0] != 0:
        return "its byte range leaves out a part of the file"
    if not isinstance(contents, PlacedString) or contents.span != (spans[0][1], spans[1][0]):
        return "the gap in its byte range is not exactly its own value"
    if has_junk_tail(seal.seen_in):
        return "its byte range does not end where a revision does"
    return None
