"""The remarks that later changes earn a signature."""

from collections.abc import Iterable, Iterator, Sequence
from typing import get_args

from hsmsign.containers.contents import Change, Remark
from hsmsign.containers.pdf.permissions import Restriction
from hsmsign.containers.pdf.step import Edit
from hsmsign.text import printable

_LOOK = "`hsmsign extract` writes the revision that was signed; compare the two"
_CONSTRAINTS = "SIG_CONSTRAINTS_FAILURE"
_MOST_NAMED = 3

_STOPS: dict[Change, tuple[str, str]] = {
    "pages": ("pages-changed", "the pages were changed after signing"),
    "unknown": ("unknown-change", "the PDF was changed after signing, in a way we can't explain"),
}
_WARNS: dict[Change | None, tuple[str, str]] = {
    "form": ("form-changed", "the form was changed after signing"),
    "annotation": ("annotations-changed", "annotations were changed after signing"),
    None: ("file-changed", "the file was changed after signing, but not its pages"),
}


def kinds_of(edits: Sequence[Edit]) -> list[Change]:
    found = {edit.kind for edit in edits}
    return [kind for kind in get_args(Change) if kind in found]


def leaves_whole(edits: Sequence[Edit]) -> bool:
    harmless = set(kinds_of(edits)) <= {"validation-data", "time-stamp", "signature"}
    return harmless and not any(edit.rests_on_repair for edit in edits)


def remarks_on(edits: Sequence[Edit], restrictions: Sequence[Restriction]) -> Iterator[Remark]:
    for kind, (code, message) in _STOPS.items():
        if found := [edit.what for edit in edits if edit.kind == kind]:
            yield Remark("indeterminate", code, _listing(message, found), _LOOK, _CONSTRAINTS)
    forbidden = [
        f"{edit.what}, but {objection}"
        for edit in edits
        if edit.kind not in _STOPS and not edit.is_stamp
        if (objection := first_objection(restrictions, edit))
    ]
    if forbidden:
        message = _listing("a forbidden change was made after signing", forbidden)
        yield Remark("indeterminate", "change-forbidden", message, _LOOK, _CONSTRAINTS)
    for each, (code, message) in _WARNS.items():
        if found := [edit.what for edit in edits if edit.kind == each]:
            yield Remark("warning", code, _listing(message, found), _LOOK)
    if stamps := [edit.what for edit in edits if edit.is_stamp]:
        # Every stamp is named: the last of many could be the one that covers the text.
        message = _listing("a later signature put its stamp on the document", stamps, len(stamps))
        yield Remark("warning", "later-stamp", message, _LOOK)


def first_objection(restrictions: Iterable[Restriction], edit: Edit) -> str | None:
    objections = (each.objection(edit.needs, edit.field) for each in restrictions)
    return next(filter(None, objections), None)


def _listing(message: str, items: list[str], most: int = _MOST_NAMED) -> str:
    items = list(dict.fromkeys(items))
    rest = f"; and {len(items) - most:,} more" if len(items) > most else ""
    return printable(f"{message}: {'; '.join(items[:most])}{rest}")
