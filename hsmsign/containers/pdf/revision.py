"""A PDF as it was when its first `end` bytes were all of it.

A signed revision is read from the signed bytes alone, by its own `startxref`. So nothing that is
appended later can change what we take the signer to have seen.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from functools import cached_property

from hsmsign.cms.source import Source
from hsmsign.containers.pdf import limits
from hsmsign.containers.pdf.encryption import Cipher
from hsmsign.containers.pdf.file import Entry, File, Section, Stored, listed, weight_of
from hsmsign.containers.pdf.limits import Damaged
from hsmsign.containers.pdf.objects import Dictionary, Parser, Ref, Stream, Value, references_in
from hsmsign.containers.pdf.repair import repaired_section

_ENDING = re.compile(rb"startxref[\0\s]*(\d{1,20})[\0\s]*%%EOF")
_ROOTS = ("/Root", "/Info", "/Encrypt")
_CACHED_WEIGHT = 200_000

_Place = tuple[int, int]
"""An object's offset and -1, or its object stream's offset and its index there."""


class Document(File):
    """A file, with what its revisions share: the keys, and the objects that were read."""

    def __init__(self, source: Source, password: str | Cipher | None) -> None:
        super().__init__(source)
        self.cipher: Cipher | None = None
        self.references: dict[_Place, tuple[tuple[Ref, ...], int]] = {}
        self.object_streams: dict[int, tuple[bytes, list[tuple[int, int]]]] = {}
        self.objects: dict[_Place, Stored] = {}
        self.overlong: dict[int, int] = {}
        """The streams in use whose /Length is too large: each one's start, and its stated end."""
        self._weight = 0
        self.latest = self._last_whole_revision()
        if settings := self.latest.dictionary(self.latest.trailer, "/Encrypt"):
            settings = {key: self.latest.get(value) for key, value in settings.items()}
            if not isinstance(password, Cipher):
                password = Cipher(settings, self.latest.file_id, password, source.name)
            self.cipher = password
            for read_without_the_key in (self.objects, self.object_streams, self.references):
                read_without_the_key.clear()

    def _last_whole_revision(self) -> "Revision":
        """Whatever follows it is the revision's `tail`: junk, or an update that was cut short."""
        stop, first_failure = self.source.size, None
        while (stop := self.find_last(b"startxref", stop)) >= 0:
            try:
                return self._revision(stop, self.source.size)
            except Damaged as failure:
                first_failure = first_failure or failure
                self.budget.spend(limits.PDF_REVISIONS, 1)
        if self.base:  # the offsets may count from the first byte after all
            self.base = 0
            self._sections.clear()
            return self._last_whole_revision()
        raise first_failure or Damaged("its end is missing")

    def _revision(self, startxref: int, end: int) -> "Revision":
        ending = _ENDING.match(self.source.read(startxref, min(256, end - startxref)))
        if not ending:
            raise Damaged("its end is missing")
        return Revision(self, int(ending[1]), startxref + ending.end(), end)

    def revision(self, end: int) -> "Revision":
        if end == self.source.size:
            return self.latest
        return self._revision(max(self.find_last(b"startxref", end), 0), end)

    def earlier_revisions(self) -> Iterator["Revision"]:
        """Each that can be read, newest first, whether or not the latest one builds on it."""
        stop = self.find_last(b"startxref", self.latest.tail)
        while (stop := self.find_last(b"startxref", stop)) >= 0:
            self.budget.spend(limits.PDF_REVISIONS, 1)
            with suppress(Damaged):
                yield self._revision(stop, self.latest.tail)

    def keep(self, place: _Place, stored: Stored) -> None:
        self._weight += stored.weight
        if self._weight > _CACHED_WEIGHT:
            self.objects.clear()
            self._weight = 0
        self.objects[place] = stored


class Revision:
    def __init__(self, document: Document, startxref: int, tail: int, end: int) -> None:
        self.document, self.budget = document, document.budget
        self.startxref, self.end = startxref, end
        self.tail = tail
        """The offset after its %%EOF."""
        self.sections: list[Section] = []
        """Newest first."""
        self._depth = 0
        self._strict = False
        self.met_a_doubtful_reference = False
        """Whether `get` has followed a reference that some viewers take for null."""
        offset: Value = startxref
        for count in range(1, limits.PDF_REVISIONS.most + 2):
            limits.PDF_REVISIONS.check(count)
            section = document.section_at(offset)
            if section in self.sections or section.end > end:
                raise Damaged("its cross-reference sections are out of order")
            self.sections.append(section)
            if section.is_hybrid:
                self.sections.append(document.section_at(section.trailer["/XRefStm"]))
                if self.sections[-1].end > end:
                    raise Damaged("its cross-reference sections are out of order")
            self.budget.step(1 + count // 16)
            if not (offset := section.trailer.get("/Prev")):
                break
        self.trailer = self.sections[0].trailer
        self.repaired = self._lacks_pages()
        """Whether it is read as viewers must read it: by a search, not by its cross-references."""
        if self.repaired:
            self.sections = [repaired_section(document, tail)]
            if self._lacks_pages():
                raise Damaged("it has no pages")

    def _lacks_pages(self) -> bool:
        root = self.trailer.get("/Root")
        if not isinstance(root, Ref):
            raise Damaged("it has no catalog")
        if not (entry := self.entry(root.number)):
            return True
        if entry.container is not None:  # reading it may need a password
            return False
        catalog = self.document.object_at(entry.place).value
        pages = catalog.get("/Pages") if isinstance(catalog, dict) else None
        return not isinstance(pages, Ref) or not self.entry(pages.number)

    @property
    def catalog(self) -> Dictionary:
        if not (found := self.dictionary(self.trailer, "/Root")):
            raise Damaged("it has no catalog")
        return found

    @property
    def file_id(self) -> bytes:
        first = self.array(self.trailer, "/ID")[:1]
        return first[0] if first and isinstance(first[0], bytes) else b""

    def entry(self, number: int) -> Entry | None:
        if len(self.sections) > 16:
            self.budget.step(len(self.sections) // 16)
        for section in self.sections:
            if number in section.entries:
                found = section.entries[number]
                if found is None and section.is_hybrid:  # its table frees what its stream lists
                    return self.document.section_at(section.trailer["/XRefStm"]).entries.get(number)
                return found
        return None

    def get(self, value: Value, *keys: str) -> Value:
        """The value at a path of keys, with references followed. None, if there is none.

        Some viewers follow a reference whatever its generation, and on to a further reference.
        So does this. For the others, see `strictly`.
        """
        for _ in range(limits.PDF_NESTING.most):
            if not isinstance(value, Ref):
                break
            stored = self.stored(value.number)
            if stored and (stored.ref != value or isinstance(stored.value, Ref)):
                self.met_a_doubtful_reference = True
                if self._strict:
                    return None
            value = stored.value if stored else None
        else:
            raise limits.PDF_NESTING.error()
        if not keys:
            return value
        return self.get(value.get(keys[0]), *keys[1:]) if isinstance(value, dict) else None

    def strictly(self) -> "Revision":
        """The same revision, for a viewer that takes a doubtful reference for null."""
        strict = copy(self)
        strict._strict = True
        return strict

    def dictionary(self, value: Value, *keys: str) -> Dictionary:
        found = self.get(value, *keys)
        return found if isinstance(found, dict) else {}

    def array(self, value: Value, *keys: str) -> list[Value]:
        found = self.get(value, *keys)
        items = found if isinstance(found, list) else []
        self.budget.step(1 + len(items))
        return items

    def place(self, number: int) -> _Place | None:
        """Where the object's bytes are. It is the same in two revisions only if they are."""
        if not (entry := self.entry(number)):
            return None
        if entry.container is None:
            return entry.place, -1
        container = self.entry(entry.container)
        if not container or container.container is not None:
            raise Damaged(f"the stream that holds object {number} is missing")
        return container.place, entry.place

    def stored(self, number: int) -> Stored | None:
        if not (place := self.place(number)):
            return None
        if not (stored := self.document.objects.get(place)):
            try:
                stored = self._plain(place[0]) if place[1] < 0 else self._packed(*place)
            except Damaged as cause:
                raise Damaged(f"object {number} can't be read") from cause
            self.document.keep(place, stored)
        if stored.ref.number != number or stored.end > self.end:
            raise Damaged(f"object {number} is not where the cross-references say")
        return stored

    def _plain(self, offset: int) -> Stored:
        stored = self.document.object_at(offset)
        cipher, value = self.document.cipher, stored.value
        if not cipher or stored.ref == self.document.latest.trailer.get("/Encrypt"):
            return stored
        if isinstance(value, Stream):
            clear = cipher.strings(value.dictionary, stored.ref)
            assert isinstance(clear, dict)
            return stored._replace(value=Stream(clear, value.ref, value.start))
        return stored._replace(value=cipher.strings(value, stored.ref))

    def _packed(self, offset: int, index: int) -> Stored:
        data, members = self.object_stream(offset)
        if not 0 <= index < len(members):
            raise Damaged("an object stream is too short")
        number, start = members[index]
        parser = Parser(data, start)
        try:
            value = parser.value()
        finally:
            self.budget.step(weight_of(parser, parser.position - start))
        return Stored.read_by(parser, Ref(number), value, (offset, offset), parser.position - start)

    def object_stream(self, offset: int) -> tuple[bytes, list[tuple[int, int]]]:
        """Its data, and the number and the position of each object in it."""
        if offset not in self.document.object_streams:
            stream = self.document.object_at(offset).value
            if not isinstance(stream, Stream) or self._depth > 8:  # it may name itself
                raise Damaged("an object stream is malformed")
            self._depth += 1
            try:
                data = self.data(stream)
                count, first = (self.get(stream.dictionary, key) for key in ("/N", "/First"))
            finally:
                self._depth -= 1
            if not isinstance(count, int) or not isinstance(first, int):
                raise Damaged("an object stream is malformed")
            self.budget.step(abs(first) // 4)
            limits.PDF_OBJECT_VALUES.check(count)
            words = data[:first].split(None, 2 * max(count, 0))[: 2 * max(count, 0)]
            numbers = [int(word) for word in words if word.isdigit() and len(word) < 20]
            if len(numbers) != 2 * count or len(set(numbers[::2])) != count:
                raise Damaged("an object stream is malformed")
            starts = (min(abs(first) + each, len(data)) for each in numbers[1::2])
            members = list(zip(numbers[::2], starts, strict=True))
            self.document.object_streams[offset] = data, members
        return self.document.object_streams[offset]

    def extent(self, stream: Stream) -> tuple[int, int]:
        return self.document.extent(stream, self.get(stream.dictionary, "/Length"), self.end)

    def is_well_formed(self, stream: Stream) -> bool:
        """Whether every viewer agrees on where its data starts and ends."""
        on_a_new_line = self.document.source.read(stream.start - 1, 1) in b"\r\n"
        return on_a_new_line and self._stated_end(stream) == self.extent(stream)[0]

    def _stated_end(self, stream: Stream) -> int:
        length = self.get(stream.dictionary, "/Length")
        return stream.start + (length if isinstance(length, int) else -1)

    def packed_data(self, stream: Stream) -> bytes:
        """A stream's data, decrypted, with its filters still applied."""
        data = self.document.read_stream(stream.start, self.extent(stream)[0])
        own_keys = "/Crypt" in listed(self.get(stream.dictionary, "/Filter"))
        cipher = self.document.cipher
        return cipher.stream(data, stream.ref) if cipher and not own_keys else data

    def data(self, stream: Stream) -> bytes:
        return self.document.unpacked(self.packed_data(stream), stream.dictionary, self.get)

    def references(self, number: int) -> tuple[Ref, ...]:
        """The objects that this one names, or that are needed to read it."""
        if not (place := self.place(number)):
            return ()
        known = self.document.references.get(place)
        if not known or known[1] > self.end:
            stored = self.stored(number)
            assert stored
            value = stored.value
            found = [*references_in(value)]
            end = stored.end
            if isinstance(value, Stream):
                data_end, end = self.extent(value)
                if (stated := self._stated_end(value)) > data_end:
                    self.document.overlong[value.start] = stated
            if place[1] >= 0:
                entry = self.entry(number)
                assert entry and entry.container is not None
                found += self.references(entry.container)
            known = self.document.references[place] = tuple(set(found)), end
        return known[0]

    @cached_property
    def dangling(self) -> set[Ref]:
        """The references that lead nowhere. Asking reads every object in use, or raises."""
        return {
            ref
            for ref in self.reachable([self.trailer.get(key) for key in _ROOTS])
            if not (entry := self.entry(ref.number)) or entry.generation != ref.generation
        }

    def reachable(self, start: Value) -> Iterator[Ref]:
        seen = set(references_in(start))
        pending = list(seen)
        while pending:
            yield (ref := pending.pop())
            named = self.references(ref.number)
            self.budget.step(2 + len(named) // 4)
            fresh = [each for each in named if each not in seen]
            seen.update(fresh)
            pending += fresh
