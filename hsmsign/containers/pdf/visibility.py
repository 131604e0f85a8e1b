"""Whether a signature's widget is invisible in every viewer.

Viewers draw from empty boxes, huge numbers and the raw bytes of a stream that unpacks to nothing.
So only the few shapes that signing programs write count as invisible.
"""

import re
import zlib
from decimal import Decimal

from hsmsign.containers.pdf.file import listed
from hsmsign.containers.pdf.objects import BLANK, Dictionary, Stream, Value
from hsmsign.containers.pdf.revision import Revision

_DRAWS_NOTHING = re.compile(rb"(?:%b|[qQ])*+" % BLANK)
_FURTHEST = 1 << 20
_MOST_BLANK_BYTES = 1024
_LONGEST_PACKED_NOTHING = 13


def is_shown(revision: Revision, widget: Dictionary) -> bool:
    """Whether any viewer may draw it. So its flags don't count, and whatever is malformed does."""
    if "/Rect" not in widget:
        return "/AP" in widget
    looks = revision.get(widget.get("/AP", {}))
    blank = isinstance(looks, dict) and all(_is_blank(revision, each) for each in looks.values())
    return not (blank and _is_a_point(revision, widget["/Rect"]))


def _is_a_point(revision: Revision, box: Value) -> bool:
    numbers = revision.array(box)
    small = all(
        isinstance(each, int | Decimal) and -_FURTHEST < each < _FURTHEST for each in numbers
    )
    return len(numbers) == 4 and small and numbers[:2] == numbers[2:]


def _is_blank(revision: Revision, look: Value) -> bool:
    stream = revision.get(look)
    if not isinstance(stream, Stream) or not revision.is_well_formed(stream):
        return False
    keys, data = stream.dictionary, revision.packed_data(stream)
    if "/Filter" not in keys:
        return "/F" not in keys and bool(_DRAWS_NOTHING.fullmatch(data))
    if listed(keys["/Filter"]) != ["/FlateDecode"] or keys.keys() & {"/DecodeParms", "/DP", "/F"}:
        return False
    unpacker = zlib.decompressobj()
    try:
        content = unpacker.decompress(data, _MOST_BLANK_BYTES)
    except zlib.error:
        return False
    if not content:
        return len(data) <= _LONGEST_PACKED_NOTHING
    return unpacker.eof and bool(_DRAWS_NOTHING.fullmatch(content))
