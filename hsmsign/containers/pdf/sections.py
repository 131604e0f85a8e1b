"""Whether appended cross-reference sections are so plain that every viewer reads the same rows.

Viewers know abbreviations, merge trailers and bound numbers, each in its own way. So a section
may use only what signing programs do (ISO 32000-2, 7.5.4 to 7.5.8).
"""

import re

from hsmsign.containers.pdf.file import Section, listed
from hsmsign.containers.pdf.limits import Damaged
from hsmsign.containers.pdf.objects import Dictionary, Stream, references_in
from hsmsign.containers.pdf.revision import Revision

AMBIGUOUS = "viewers differ on how to read a later cross-reference section"
LINE_END = rb" ?(?:\r\n|\r|\n)"

_PLAIN_TABLE = re.compile(
    rb"xref%b(?:\d+ \d+%b(?:\d{10} \d{5} [nf](?: \r| \n|\r\n))*+)*+[\r\n]*" % (LINE_END, LINE_END)
)
_LINEARIZED_LENGTH = re.compile(rb"/L\s+(\d{1,20})")
_LAYOUT = {"/Type", "/Size", "/Prev", "/W", "/Index", "/Length", "/Filter", "/DecodeParms"}
_OF_A_TRAILER = {"/Root", "/Info", "/Encrypt", "/ID", "/DL"}
_READ_BY_SOME = {"/XRefStm", "/DP", "/F", "/FFilter", "/FDecodeParms"}
_PREDICTION = {"/Predictor", "/Columns", "/Colors", "/BitsPerComponent"}
_MOST_OBJECTS = 8_388_607  # ISO 32000-1, annex C. MuPDF drops any object with a higher number
_USUAL_OBJECTS = 1 << 20


def check_sections(old: Revision, new: Revision, added: list[Section]) -> None:
    """Raise Damaged unless the sections that `new` has added to `old` are plain."""
    for section in added:
        plain = (
            _is_plain_stream(old, new, section)
            if section.is_stream
            else _is_plain_table(new, section)
        )
        if section.ambiguous or not (plain and _agrees(old, new, section)):
            raise Damaged(AMBIGUOUS)
        if section.is_hybrid:
            _check_hybrid(new, section, added)
    _check_sizes(old, new, added)
    _check_generations(new, added)


def _is_plain_table(new: Revision, section: Section) -> bool:
    file = new.document
    length = file.find(b"trailer", section.start, section.end) - section.start
    return bool(_PLAIN_TABLE.fullmatch(file.source.read(section.start, length)))


def _is_plain_stream(old: Revision, new: Revision, section: Section) -> bool:
    stream, keys = new.document.object_at(section.start).value, section.trailer
    copied = old.trailer.keys() - _READ_BY_SOME
    return (
        isinstance(stream, Stream)
        and keys.keys() <= _LAYOUT | _OF_A_TRAILER | copied
        and not any(references_in([keys.get(key) for key in _LAYOUT]))
        and _is_plainly_filtered(keys)
        and new.is_well_formed(stream)
    )


def _is_plainly_filtered(keys: Dictionary) -> bool:
    name, parameters = keys.get("/Filter"), keys.get("/DecodeParms")
    if parameters is None:
        return listed(name) in ([], ["/FlateDecode"])
    if listed(name) != ["/FlateDecode"] or isinstance(name, list) != isinstance(parameters, list):
        return False
    width = sum(each for each in listed(keys.get("/W")) if isinstance(each, int))
    return all(
        isinstance(each, dict)
        and each.keys() <= _PREDICTION
        and all(type(value) is int for value in each.values())
        and (each.get("/Predictor", 1) == 1 or each.get("/Columns", 1) == width)
        for each in listed(parameters)
    )


def _agrees(old: Revision, new: Revision, section: Section) -> bool:
    """PDFium merges all trailers, so each must name a catalog and a key that were compared."""
    own = section.trailer
    known = all(
        own.get(key) in (None, old.trailer.get(key), new.trailer.get(key))
        for key in ("/Root", "/Encrypt")
    )
    first_id = listed(own.get("/ID"))[:1]
    return known and not (old.document.cipher and first_id not in ([], [old.file_id]))


def _check_hybrid(new: Revision, table: Section, added: list[Section]) -> None:
    """A viewer may pass over the stream that a table names. It must then see nothing else new."""
    stream = new.document.section_at(table.trailer["/XRefStm"])
    if not stream.is_stream or stream.trailer.get("/Prev") not in (
        None,
        table.trailer.get("/Prev"),
    ):
        raise Damaged(AMBIGUOUS)
    for number, entry in stream.entries.items():
        new.budget.step(len(added))
        if table.entries.get(number) != entry and any(
            number in each.entries for each in added if each is not stream
        ):
            raise Damaged(AMBIGUOUS)


def _check_generations(new: Revision, added: list[Section]) -> None:
    """PDFium passes over a row whose generation is lower than an earlier one's for that number."""
    for number in {number for section in added for number in section.entries}:
        if entry := new.entry(number):
            new.budget.step(1 + len(new.sections) // 8)
            for section in new.sections:
                row = section.entries.get(number)
                if (row.generation if row else section.freed.get(number, 0)) > entry.generation:
                    raise Damaged(f"a later revision lowers the generation of object {number}")


def _check_sizes(old: Revision, new: Revision, added: list[Section]) -> None:
    """A few numbers decide, for some viewers only, which objects exist."""
    stated = [each.get("/Size") for each in (old.trailer, new.trailer, *(s.trailer for s in added))]
    sizes = [each for each in stated if isinstance(each, int)]
    if sizes != stated:
        raise Damaged("a trailer has no size")
    most = max(sizes[0], min(max(2 * sizes[0], _USUAL_OBJECTS), _MOST_OBJECTS))
    if max(sizes) > most or any(each.entries.get(0) for each in added):
        raise Damaged("a later revision has object numbers that viewers refuse")
    for revision, size in ((old, min(sizes[:2])), (new, sizes[1])):
        new.budget.step(sum(len(section.entries) for section in revision.sections) // 16)
        beyond = {n for section in revision.sections for n in section.entries if n >= size}
        starts = {section.start for section in revision.sections}
        if any((entry := revision.entry(n)) and entry.place not in starts for n in beyond):
            raise Damaged("a trailer's size leaves out objects that are in use")
    # With the length that its head states, a linearized file is shown as its first revision.
    head = new.document.source.read(new.document.base, 1024)
    if b"/Linearized" in head and new.end in map(int, _LINEARIZED_LENGTH.findall(head)):
        raise Damaged("the later revisions give the file the length of its first one")
