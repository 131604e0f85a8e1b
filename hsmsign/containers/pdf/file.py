"""The bytes of a PDF: the objects and the cross-reference sections at given offsets."""

import io
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from pyhanko.pdf_utils import generic, xref

from hsmsign.cms.source import BLOCK, Source
from hsmsign.containers.pdf import limits
from hsmsign.containers.pdf.filters import unpack
from hsmsign.containers.pdf.limits import Budget, Damaged, damage_in
from hsmsign.containers.pdf.objects import BLANK, Dictionary, Parser, Ref, Stream, Value

_HEADER = re.compile(BLANK + rb"*+((\d{1,10})[\0\s]+(\d{1,10})[\0\s]*obj)")
_PLAIN_HEADER = re.compile(rb"\d+[\t\n\f\r ]+\d+[\t\n\f\r ]+obj")
_TABLE = re.compile(rb"[\0\s]*(xref)")
_NOT_IN_TABLE = re.compile(rb"[^\dnf\s]|\d{21}|[nf]\S")
_STREAM_START = re.compile(rb"[ \t]*(?:\r\n|\n|\r)|")
_STREAM_END = re.compile(rb"[\0\s]*endstream(?:[\0\s]*endobj)?")
_LOOK_AHEAD = 64


class Entry(NamedTuple):
    """Where an object is: at an offset, or at an index of the object stream `container`."""

    place: int
    generation: int = 0
    container: int | None = None


class Stored(NamedTuple):
    """An object as the file holds it. For a stream, `end` is where the data starts."""

    ref: Ref
    value: Value
    start: int
    end: int
    ambiguous: bool
    weight: int
    irregular: bool

    @classmethod
    def read_by(
        cls, parser: Parser, ref: Ref, value: Value, span: tuple[int, int], length: int
    ) -> "Stored":
        """`length` is the number of bytes that were parsed."""
        return cls(ref, value, *span, parser.ambiguous, weight_of(parser, length), parser.irregular)


@dataclass(frozen=True, eq=False)
class Section:
    """A cross-reference section and its trailer. The entry of a freed object is None."""

    start: int
    end: int
    entries: dict[int, Entry | None]
    trailer: Dictionary
    number: int | None
    """Of the object, if it is a stream."""
    ambiguous: bool
    freed: dict[int, int] = field(default_factory=dict)
    """In a stream, the generation of each free row."""

    @property
    def is_stream(self) -> bool:
        return self.number is not None

    @property
    def is_hybrid(self) -> bool:
        """Whether it is a table that names a stream with more entries (ISO 32000-2, 7.5.8.4)."""
        return not self.is_stream and "/XRefStm" in self.trailer


class File:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.budget = Budget()
        self.base = max(source.read(0, 1029).find(b"%PDF-"), 0)
        """What the file's offsets count from. Viewers skip whatever precedes the header."""
        self._sections: dict[int, Section] = {}

    def object_at(self, offset: int) -> Stored:
        """The object that starts here, not decrypted."""

        def read(parser: Parser) -> Stored:
            if not (header := _HEADER.match(parser.data)):
                raise Damaged(f"no object starts at byte {offset}")
            parser.position = header.end()
            parser.ambiguous = not _PLAIN_HEADER.fullmatch(header[1])
            ref = Ref(int(header[2]), int(header[3]))
            value, end = parser.value(), parser.position
            word = parser.word()
            if word == b"stream" and isinstance(value, dict):
                line_end = _STREAM_START.match(parser.data, parser.position)
                assert line_end
                end = line_end.end()
                value = Stream(value, ref, offset + end)
            elif word.startswith(b"endobj"):
                end = parser.position - len(word) + len(b"endobj")
            return Stored.read_by(parser, ref, value, (offset + header.start(1), offset + end), end)

        return self._parsed(offset, read)

    def _parsed(self, offset: int, read: Callable[[Parser], Stored]) -> Stored:
        """Parse a window of the file, which is widened until the value fits."""
        size = 2048
        while True:
            parser = Parser(self.source.read(offset, size), origin=offset)
            ends_file = len(parser.data) < size
            try:
                found = read(parser)
                if ends_file or parser.position + _LOOK_AHEAD < size:
                    return found
            except Damaged:
                if ends_file or parser.position + _LOOK_AHEAD < size:
                    raise
            finally:
                self.budget.step(weight_of(parser, parser.position))
            limits.PDF_OBJECT_BYTES.check(size + 1)
            size = min(size * 16, limits.PDF_OBJECT_BYTES.most)

    def extent(self, stream: Stream, length: Value, stop: int) -> tuple[int, int]:
        """Where a stream's data ends, and where its object does. Both lie before `stop`.

        A wrong /Length is common. Viewers then look for the keyword, and so do we.
        """
        if isinstance(length, int) and 0 <= length <= stop - stream.start:
            data_end = stream.start + length
            if end := _STREAM_END.match(self.source.read(data_end, min(64, stop - data_end))):
                return data_end, data_end + end.end()
        data_end = self.find(b"endstream", stream.start, stop)
        end = _STREAM_END.match(self.source.read(max(data_end, 0), min(64, stop - data_end)))
        if data_end < 0 or not end:
            raise Damaged(f"the stream of object {stream.ref.number} has no end")
        return data_end, data_end + end.end()

    def find(self, needle: bytes, start: int, stop: int) -> int:
        size = 4096
        while start < stop:
            self.budget.step(size // 1024)
            found = self.source.read(start, min(size + len(needle), stop - start)).find(needle)
            if found >= 0:
                return start + found
            start, size = start + size, min(size * 4, BLOCK)
        return -1

    def find_last(self, needle: bytes, stop: int) -> int:
        size = 1024
        while stop > 0:
            self.budget.step(size // 1024)
            start = max(stop - size, 0)
            if (found := self.source.read(start, stop - start).rfind(needle)) >= 0:
                return start + found
            stop, size = start and start + len(needle) - 1, BLOCK
        return -1

    def read_stream(self, start: int, stop: int) -> bytes:
        self.budget.spend(limits.PDF_INFLATED_BYTES, stop - start)
        return self.source.read(start, stop - start)

    def unpacked(
        self, data: bytes, dictionary: Dictionary, resolve: Callable[[Value], Value]
    ) -> bytes:
        names, parameters = (resolve(dictionary.get(key)) for key in ("/Filter", "/DecodeParms"))
        each = listed(parameters)
        for index, name in enumerate(listed(names)):
            own = resolve(each[index]) if index < len(each) else None
            self.budget.step()
            data = unpack(data, resolve(name), own if isinstance(own, dict) else {}, self.budget)
        return data

    def section_at(self, offset: Value) -> Section:
        if not isinstance(offset, int) or not 0 <= offset < self.source.size - self.base:
            raise Damaged("a cross-reference section lies outside the file")
        if offset not in self._sections:
            at = self.base + offset
            table = _TABLE.match(self.source.read(at, 64))
            self._sections[offset] = self._table(at + table.start(1)) if table else self._stream(at)
        return self._sections[offset]

    def _table(self, start: int) -> Section:
        rows, stop = start + len(b"xref"), self.find(b"trailer", start, self.source.size)
        if stop < 0:
            raise Damaged("a cross-reference table has no trailer")
        limits.PDF_OBJECTS.check((stop - rows) // 40)
        self.budget.step((stop - rows) // 20)
        text = self.source.read(rows, stop - rows)
        if _NOT_IN_TABLE.search(text):
            raise Damaged("a cross-reference table is malformed")
        table = xref.parse_xref_table(io.BytesIO(text + b"trailer <<" + b" " * 20), strict=False)
        at = stop + len(b"trailer")

        def read(parser: Parser) -> Stored:
            return Stored.read_by(parser, Ref(0), parser.value(), (at, at + parser.position), 0)

        trailer = self._parsed(at, read)
        if not isinstance(trailer.value, dict):
            raise Damaged("a trailer is malformed")
        entries = self._entries(table, {}) if text.strip() else {}
        odd = trailer.ambiguous or trailer.irregular
        return Section(start, trailer.end, entries, trailer.value, None, odd)

    def _stream(self, start: int) -> Section:
        try:
            stored = self.object_at(start)
        except Damaged:
            raise Damaged(f"no cross-reference section starts at byte {start}") from None
        stream = stored.value
        if not isinstance(stream, Stream) or stream.dictionary.get("/Type") != "/XRef":
            raise Damaged(f"no cross-reference section starts at byte {start}")
        trailer = stream.dictionary
        data_end, end = self.extent(stream, trailer.get("/Length"), self.source.size)
        widths = _naturals(trailer.get("/W"))
        index = _naturals(trailer.get("/Index", [0, trailer.get("/Size")]))
        limits.PDF_OBJECTS.check(sum(index[1::2]))
        data = self.unpacked(self.read_stream(stream.start, data_end), trailer, lambda v: v)
        if len(widths) != 3 or max(widths) > 8 or not sum(widths) * sum(index[1::2]) <= len(data):
            raise Damaged("a cross-reference stream is malformed")
        table = generic.StreamObject({"/W": widths, "/Index": index}, stream_data=data)
        freed: dict[int, int] = {}
        entries = self._entries(xref.parse_xref_stream(table, strict=False), freed)
        if len(entries) < sum(index[1::2]):  # pyHanko skips an entry of an unknown type
            raise Damaged("a cross-reference stream is malformed")
        odd = stored.ambiguous or stored.irregular or len(data) != sum(widths) * len(entries)
        return Section(stored.start, end, entries, trailer, stored.ref.number, odd, freed)

    def _entries(
        self, rows: Iterable[xref.XRefEntry], freed: dict[int, int]
    ) -> dict[int, Entry | None]:
        entries: dict[int, Entry | None] = {}
        with damage_in("a cross-reference section"):
            for row in rows:
                self.budget.spend(limits.PDF_OBJECTS, 1)
                where = row.location
                if isinstance(where, xref.ObjStreamRef):
                    entries[row.idnum] = Entry(where.ix_in_stream, 0, where.obj_stream_id)
                elif where and where > 0:
                    if not 0 <= row.generation <= 0xFFFF:
                        raise Damaged(f"object {row.idnum} has an impossible generation")
                    entries[row.idnum] = Entry(self.base + where, row.generation)
                else:  # some programs free an object by the offset 0
                    entries[row.idnum], freed[row.idnum] = None, row.generation
        return entries


def listed(value: Value) -> list[Value]:
    """An array as it is, and a lone value as an array of one."""
    if isinstance(value, list):
        return value
    return [] if value is None else [value]


def weight_of(parser: Parser, length: int) -> int:
    """What it took to parse `length` bytes, in steps. Their memory is in proportion."""
    return 4 + parser.values + length // 128


def _naturals(value: Value) -> list[int]:
    numbers = [each for each in listed(value) if isinstance(each, int) and each >= 0]
    if numbers != value:
        raise Damaged("a cross-reference stream is malformed")
    return numbers
