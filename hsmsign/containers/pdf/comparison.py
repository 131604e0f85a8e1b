"""Whether a value of one revision means the same in a later one, with all that it refers to."""

from collections.abc import Collection
from decimal import Decimal

from hsmsign.containers.pdf.file import listed
from hsmsign.containers.pdf.objects import INHERITABLE, Dictionary, Ref, Stream, Value
from hsmsign.containers.pdf.revision import Revision

# What lies below these keys is drawn. One object can serve as a form field and as a font, so
# here nothing is excused on the ground that another rule looks after it.
_DRAWN = frozenset({"/Contents", "/Resources", "/Group", "/AP", "/MK", "/DR", "/OC", "/XFA"})
_DRAWN |= {"/OCProperties", "/OutputIntents"}

# Programs respell the numbers that they write again. But where a viewer wants an integer it
# ignores 2.0, and a matrix can magnify any rounding. So only these may differ: the keys whose
# numbers are real ones anyway, and, by less than can be seen, the boxes.
_BOXES = frozenset({"/MediaBox", "/CropBox", "/BleedBox", "/TrimBox", "/ArtBox", "/Rect"})
_REAL = _BOXES | {"/BBox", "/Matrix", "/UserUnit", "/CA", "/ca", "/LW", "/Border", "/QuadPoints"}
_REAL |= {"/C", "/BC", "/BG", "/IC", "/WhitePoint", "/Gamma", "/Dest", "/OpenAction"}
_ROUNDING = Decimal("0.001")


class Comparison:
    def __init__(self, old: Revision, new: Revision) -> None:
        self.old, self.new = old, new
        self.judged_apart: set[int] = set()
        """Pages, fields and the like, which have rules of their own. A link to one is a link."""
        # A layer is hidden by naming its object, so a copy of it is another layer.
        layers = (each.reachable(each.catalog.get("/OCProperties")) for each in (old, new))
        self._layers = {ref.number for refs in layers for ref in refs}
        self._same: set[tuple[Ref, Ref, bool, bool]] = set()

    def changed_keys(
        self, before: Dictionary, after: Dictionary, skip: Collection[str] = ()
    ) -> set[str]:
        return {
            key
            for key in before.keys() | after.keys()
            if key not in skip
            if _null_differs(before, after, key)
            or self.differ(before.get(key), after.get(key), key)
        }

    def differ(self, before: Value, after: Value, key: str = "") -> bool:
        """`key` is the one that the two values are found under."""
        seen = set()
        pending: list[tuple[Value, Value, str, bool]] = [(before, after, key, False)]
        while pending:
            one, other, key, drawn = pending.pop()
            within_drawn, drawn = drawn, drawn or key in _DRAWN
            self.old.budget.step()
            if (self._is_layer(one) or self._is_layer(other)) and one != other:
                return True
            if isinstance(one, Ref) and isinstance(other, Ref):
                inherited = key == "/Parent"  # viewers follow it, wherever it leads
                if (pair := (one, other, drawn, inherited)) in self._same or pair in seen:
                    continue
                seen.add(pair)
                key = ""  # the answer is kept, and must hold under any key
                if not drawn and {one.number, other.number} & self.judged_apart:
                    if one != other:
                        return True
                    continue
                kept = one == other and self.old.place(one.number) == self.new.place(one.number)
                if kept and not inherited:
                    pending += [(ref, ref, key, drawn) for ref in self.old.references(one.number)]
                    continue
            if _is_ambiguous(self.old, one) or _is_ambiguous(self.new, other):
                return True
            moved = isinstance(one, Ref) != isinstance(other, Ref)
            one, other = self.old.get(one), self.new.get(other)
            # Some viewers don't follow a reference to a name, or to null. Programs move only
            # arrays and dictionaries, and nothing within what is drawn.
            if moved and not (isinstance(one, list | dict) and not within_drawn):
                return True
            if isinstance(one, Stream) and isinstance(other, Stream):
                if not self._same_data(one, other):
                    return True
                one, other = one.dictionary | {"/Length": 0}, other.dictionary | {"/Length": 0}
            if isinstance(one, dict) and isinstance(other, dict):
                keys = one.keys() | other.keys()
                if any(_null_differs(one, other, k) for k in keys & INHERITABLE):
                    return True
                pending += [(one.get(k), other.get(k), k, drawn) for k in keys]
            elif isinstance(one, list) and isinstance(other, list) and len(one) == len(other):
                pending += ((*items, key, drawn) for items in zip(one, other, strict=True))
            elif not _same_scalar(one, other, key):
                return True
        self._same |= seen
        return False

    def _is_layer(self, value: Value) -> bool:
        return isinstance(value, Ref) and value.number in self._layers

    def _same_data(self, one: Stream, other: Stream) -> bool:
        if not (self.old.is_well_formed(one) and self.new.is_well_formed(other)):
            return False
        if one.ref != other.ref and "/Crypt" in listed(self.old.get(one.dictionary, "/Filter")):
            return False  # its key would be another
        if self.old.document.cipher:  # the same data is encrypted differently each time
            return self.old.packed_data(one) == self.new.packed_data(other)
        stop, other_stop = self.old.extent(one)[0], self.new.extent(other)[0]
        if stop - one.start != other_stop - other.start:
            return False
        self.old.budget.step((stop - one.start) // 1024)
        chunks = self.old.document.source.chunks
        pairs = zip(chunks(one.start, stop), chunks(other.start, other_stop), strict=True)
        return all(left == right for left, right in pairs)


def _null_differs(one: Dictionary, other: Dictionary, key: str) -> bool:
    """Whether only one has an inheritable key. Some viewers inherit nothing past a null."""
    return key in INHERITABLE and (key in one) != (key in other)


def _is_ambiguous(revision: Revision, value: Value) -> bool:
    stored = revision.stored(value.number) if isinstance(value, Ref) else None
    return stored is not None and stored.ambiguous


def _same_scalar(one: Value, other: Value, key: str) -> bool:
    if isinstance(one, bool) or isinstance(other, bool):
        return one is other
    if isinstance(one, int | Decimal) and isinstance(other, int | Decimal):
        if key in _BOXES:
            return -_ROUNDING < one - other < _ROUNDING
        return one == other and (key in _REAL or type(one) is type(other))
    return not isinstance(one, list) and one == other
