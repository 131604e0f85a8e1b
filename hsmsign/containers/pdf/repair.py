"""What a viewer finds when it gives up on the cross-references, and searches the file instead."""

import re
from collections.abc import Iterator

from hsmsign.cms.source import BLOCK
from hsmsign.containers.pdf import limits
from hsmsign.containers.pdf.file import Entry, File, Section
from hsmsign.containers.pdf.limits import Damaged
from hsmsign.containers.pdf.objects import BLANK, Stream

BETWEEN_OBJECTS = re.compile(rb"(?:" + BLANK + rb"|startxref[\0\s]*+\d++)*+")

_KEYWORD = re.compile(rb"obj|trailer[\0\s]*+(?:<<|%|\Z)")
_REVERSED_NUMBERS = re.compile(rb"[\0\s]*+(?:\Z|\d++(?:\Z|[\0\s]++(?:\Z|(\d++))))")
_CONTEXT = 256


def count_keywords(file: File, start: int, stop: int) -> int:
    """How many objects and trailers a search could find here, within streams and comments too."""
    return sum(1 for _ in keywords(file, start, stop))


def keywords(file: File, start: int, stop: int) -> Iterator[tuple[int, int | None]]:
    """Each `obj` and `trailer` that a search could find: its offset, and the object's number."""
    for offset in range(start, stop, BLOCK):
        lead, length = min(offset, _CONTEXT), min(BLOCK, stop - offset)
        block = file.source.read(offset - lead, lead + length + _CONTEXT)
        for found in _KEYWORD.finditer(block, lead):
            at = found.start()
            if at >= lead + length:
                break
            file.budget.step()
            if found[0] != b"obj":
                yield offset - lead + at, None
            elif numbers := _REVERSED_NUMBERS.match(block[max(at - _CONTEXT, 0) : at][::-1]):
                yield offset - lead + at, int(numbers[1][::-1]) if numbers[1] else None


def repaired_section(file: File, stop: int) -> Section:
    """The last object of each number, and the last trailer.

    Raises Damaged unless the file is so plain that every viewer's search must find the same.
    """
    entries: dict[int, Entry | None] = {}
    position, found, tables = file.base, 0, []
    while position < stop:
        window = file.source.read(position, min(4096, stop - position))
        blank = BETWEEN_OBJECTS.match(window)
        assert blank
        position += blank.end()
        file.budget.step(4)
        if position == stop:
            break
        found += 1
        if window.startswith(b"xref", blank.end()):
            tables.append(file.section_at(position - file.base))
            position = tables[-1].end
            continue
        stored = file.object_at(position)
        position, value = stored.end, stored.value
        if isinstance(value, Stream):
            position = file.extent(value, value.dictionary.get("/Length"), stop)[1]
        if stored.ref.generation or (isinstance(value, Stream) and "/First" in value.dictionary):
            raise Damaged("its cross-references are broken")
        file.budget.spend(limits.PDF_OBJECTS, 1)
        entries[stored.ref.number] = Entry(stored.start)
    one_catalog = tables and all(
        t.trailer.get("/Root") == tables[0].trailer.get("/Root") for t in tables
    )
    if not one_catalog or position > stop or count_keywords(file, 0, stop) != found:
        raise Damaged("its cross-references are broken")
    last, ambiguous = tables[-1], any(table.ambiguous for table in tables)
    return Section(last.start, last.end, entries, last.trailer, None, ambiguous)
