"""Whether appended bytes are plain incremental updates, which every viewer reads as we do.

A viewer that meets a fault repairs the file: it searches it for objects, and takes the last of
each number. So it is not enough that the cross-references lead to harmless objects. There must
be no other object, and no new fault that would start a repair.
"""

import re
from collections.abc import Iterable, Iterator
from itertools import pairwise

from hsmsign.cms.source import BLOCK
from hsmsign.containers.pdf.file import Entry, Section, listed
from hsmsign.containers.pdf.limits import Damaged
from hsmsign.containers.pdf.objects import SPACE, Parser, Stream
from hsmsign.containers.pdf.repair import BETWEEN_OBJECTS, count_keywords, keywords
from hsmsign.containers.pdf.revision import Revision
from hsmsign.containers.pdf.sections import AMBIGUOUS, LINE_END, check_sections

_PLAIN_ENDING = re.compile(rb"startxref%b\d+[ \r\n]+%%%%EOF\Z" % LINE_END)
_MOST_PADDING = 512
"""The white space that may follow %%EOF. Viewers look for that in the last 1,024 bytes."""
_PACKING = {"/Type", "/N", "/First", "/Length", "/Filter", "/Extends"}
_PACKED_NUMBERS = re.compile(rb"[\d\t\n\f\r ]*")
_HIDDEN = "an object is hidden within a later revision"


def has_junk_tail(revision: Revision) -> bool:
    """Whether anything but white space follows its %%EOF."""
    chunks = revision.document.source.chunks(revision.tail, revision.end)
    return any(chunk.strip(SPACE) for chunk in chunks)


def is_padded_out_of_sight(revision: Revision) -> bool:
    """Whether so much follows its %%EOF that a viewer may not find it."""
    return revision.end - revision.tail > _MOST_PADDING


def rival_copy(old: Revision, new: Revision) -> int | None:
    """An object of which `old` holds an unused copy that a repair of `new` would take."""
    file, missing = new.document, {ref.number for ref in new.dangling}
    for offset, number in keywords(file, 0, old.tail):
        if number is None:
            continue
        place = new.place(number)
        if place and place[0] < offset and file.find(b"obj", place[0], offset) >= 0:
            return number
        if not place and number in missing:
            return number
    return None


def check_updates(old: Revision, new: Revision) -> None:
    """Raise Damaged unless all bytes from `old` to the %%EOF of `new` are accounted for."""
    if not new.repaired:  # else the repair has accounted for them
        _check_appended(old, new)
    elif new.sections[0].ambiguous:
        raise Damaged(AMBIGUOUS)
    else:
        _check_syntax(old, new, new.sections[0].entries)
    if broken := new.dangling - old.dangling:
        raise Damaged(f"a later revision refers to object {min(broken).number}, which is missing")
    # A viewer may go by the wrong length, and read on to the next end of a stream.
    stated_ends = [end for start, end in old.document.overlong.items() if start < old.tail]
    if stated_ends and old.document.find(b"endstream", max(stated_ends), old.tail) < 0:
        raise Damaged("a signed stream's length reaches into a later revision")


def _check_appended(old: Revision, new: Revision) -> None:
    added = new.sections[: max(len(new.sections) - len(old.sections), 0)]
    if new.sections[len(added) :] != old.sections or any(each.start < old.tail for each in added):
        raise Damaged("a later revision does not build on the signed one")
    check_sections(old, new, added)
    start = max(new.tail - 64, 0)
    if not _PLAIN_ENDING.search(new.document.source.read(start, new.tail - start)):
        raise Damaged(AMBIGUOUS)
    spans = {(section.start, section.end) for section in added}
    spans |= set(_object_spans(old, new, added))
    source, position = old.document.source, old.tail
    for start, end in [*sorted(spans), (new.tail, new.tail)]:
        length = start - position
        if not 0 <= length <= BLOCK or not BETWEEN_OBJECTS.fullmatch(source.read(position, length)):
            raise Damaged(f"what was appended at byte {position} belongs to no revision")
        position = end
    # Each object and each section has one keyword. Any other hides in a stream or a comment.
    if count_keywords(new.document, old.tail, new.tail) != len(spans):
        raise Damaged(_HIDDEN)


def _object_spans(old: Revision, new: Revision, added: list[Section]) -> Iterator[tuple[int, int]]:
    """The span of each appended object. The copy that is in use must be the last in the file."""
    copies = [(each.number, each.start) for each in added if each.number is not None]
    rows = {pair for section in added for pair in section.entries.items()}
    containers = {entry.container for _, entry in rows if entry}
    for number, entry in rows:
        new.budget.step()
        if not entry or entry.container is not None or entry == old.entry(number):
            continue
        stored = new.document.object_at(entry.place)
        if stored.ref != (number, entry.generation):
            raise Damaged(f"object {number} is not where the cross-references say")
        if stored.start < old.tail:
            raise _revived(number)
        copies.append((number, stored.start))
        if not isinstance(stream := stored.value, Stream):
            yield stored.start, stored.end
            continue
        yield stored.start, new.extent(stream)[1]
        if number in containers or new.get(stream.dictionary, "/Type") == "/ObjStm":
            if stored.ambiguous or not _is_plainly_packed(new, stream, entry.place):
                raise Damaged(f"viewers differ on how to unpack object {number}")
            for index, (member, _) in enumerate(new.object_stream(entry.place)[1]):
                if (member, Entry(index, 0, number)) not in rows:
                    raise Damaged(_HIDDEN)
                copies.append((member, stored.start))
    missing = {ref.number for ref in new.dangling}
    for number, start in copies:
        place = new.place(number)
        if new.document.object_at(place[0]).start < start if place else number in missing:
            raise Damaged(f"a later revision holds an unused copy of object {number}")
    numbers = {number for number, _ in rows}
    for number in numbers:
        if (place := new.place(number)) and place != old.place(number) and place[0] < old.tail:
            raise _revived(number)
    _check_syntax(old, new, numbers)


def _check_syntax(old: Revision, new: Revision, numbers: Iterable[int]) -> None:
    """Even a value that nothing uses can make a viewer misread what follows it.

    A program that writes an object again may keep its slips, and must add none.
    """
    for number in numbers:
        if new.place(number) != old.place(number) and (after := new.stored(number)):
            before = old.stored(number)
            slipped = after.irregular and not (before and before.irregular)
            if slipped or after.ambiguous or (before and before.ambiguous):
                raise Damaged(f"object {number} is malformed, and viewers differ on it")


def _is_plainly_packed(new: Revision, stream: Stream, offset: int) -> bool:
    """Whether every viewer can read this object stream. One that can't leaves its objects out."""
    keys, filters = stream.dictionary.keys(), listed(stream.dictionary.get("/Filter"))
    if not (new.is_well_formed(stream) and keys <= _PACKING and filters in ([], ["/FlateDecode"])):
        return False
    if stream.dictionary.get("/Type") != "/ObjStm":
        return False
    data, members = new.object_stream(offset)
    bounds = [*(start for _, start in members), len(data)]
    if not _PACKED_NUMBERS.fullmatch(data, 0, bounds[0]) or bounds != sorted(bounds):
        return False
    for start, stop in pairwise(bounds):
        parser = Parser(data, start)
        parser.value()
        new.budget.step(parser.values)
        if parser.position > stop:
            return False
    return True


def _revived(number: int) -> Damaged:
    return Damaged(f"a later revision brings back an unused copy of object {number}")
