"""What was done to a PDF between two revisions.

The two documents are compared from the trailer down, and each difference is put into a class by
where it lies. A difference that no rule explains is `unknown`.
"""

from collections.abc import Iterator, Mapping

from hsmsign.containers.contents import Change
from hsmsign.containers.pdf.appended import (
    check_updates,
    has_junk_tail,
    is_padded_out_of_sight,
    rival_copy,
)
from hsmsign.containers.pdf.form_changes import field_edits, form_edits
from hsmsign.containers.pdf.geometry import View, box_of
from hsmsign.containers.pdf.limits import Damaged
from hsmsign.containers.pdf.objects import Dictionary, Ref
from hsmsign.containers.pdf.permissions import Allowance, AnyField
from hsmsign.containers.pdf.revision import Revision
from hsmsign.containers.pdf.step import Edit, Step, named_keys, tag_kids, unknown
from hsmsign.containers.pdf.structure import (
    Field,
    Identity,
    PageNode,
    listed_members,
)
from hsmsign.containers.pdf.visibility import is_shown

# Signing programs update these, and none of them is on a page.
_CATALOG_BOOKKEEPING = {"/Metadata", "/Extensions", "/Version"}
_PAGE_BOOKKEEPING = {"/Tabs", "/ITXT"}
_DESCRIPTION = ("/Title", "/Author", "/Subject", "/Keywords")

_MOST_ANNOTATIONS = 10_000  # poppler shows no page that has more
_TAG_TABLES = {"/K", "/ParentTree", "/ParentTreeNextKey", "/IDTree"}


def edits_between(old: Revision, new: Revision, signed: Mapping[Identity, Change]) -> list[Edit]:
    """`signed` has the fields whose signature or time-stamp ends where `new` does."""
    edits = []
    if has_junk_tail(new):
        edits.append(unknown(f"{new.end - new.tail:,} bytes after its last whole revision"))
    elif is_padded_out_of_sight(new):
        edits.append(unknown("so much white space was appended that viewers must repair the file"))
    elif new.tail <= old.end and new.end - old.end > len(b"\r\n"):
        edits.append(Edit(None, "white space was appended", Allowance.NO_CHANGES))
    if new.tail <= old.end:
        return edits
    if new.repaired:
        what = "its cross-references were broken, so a viewer must repair it"
        edits.append(Edit(None, what, Allowance.NO_CHANGES, rests_on_repair=True))
    try:
        check_updates(old, new)
        if new is new.document.latest and (number := rival_copy(old, new)) is not None:
            what = f"a viewer that repairs it would show another copy of object {number}"
            edits.append(Edit(None, what, Allowance.NO_CHANGES))
    except Damaged as cause:
        edits.append(unknown(str(cause)))
    try:
        edits += _Step(old, new, signed).edits()
        if old.met_a_doubtful_reference or new.met_a_doubtful_reference:
            edits += _Step(old.strictly(), new.strictly(), signed).edits()
    except Damaged as cause:
        edits.append(unknown(str(cause)))
    if not any(edit.kind for edit in edits):
        edits.append(unknown("a revision that adds no signature, validation data or annotation"))
    return list(dict.fromkeys(edits))


class _Step(Step):
    def edits(self) -> Iterator[Edit]:
        yield from self._trailer()
        yield from self._catalog()
        yield from self._pages()
        yield from form_edits(self)
        yield from field_edits(self)
        yield from self._structure_tree()

    def _trailer(self) -> Iterator[Edit]:
        old, new = self.old, self.new
        if self.differ(old.trailer.get("/Encrypt"), new.trailer.get("/Encrypt")) or (
            old.document.cipher and old.file_id != new.file_id
        ):
            yield unknown("the encryption was changed")
        for key in _DESCRIPTION:
            before, after = (each.get(each.trailer, "/Info", key) or None for each in (old, new))
            if self.differ(before, after):
                yield Edit(
                    None, f"the document's {key[1:].lower()} was changed", Allowance.NO_CHANGES
                )

    def _catalog(self) -> Iterator[Edit]:
        before, after = self.old.catalog, self.new.catalog
        own_rules = {"/Pages", "/AcroForm", "/DSS", "/StructTreeRoot"}
        changed = self.changed_keys(before, after, own_rules | _CATALOG_BOOKKEEPING)
        if "/OCProperties" in changed:
            yield Edit("pages", "layers were shown or hidden")
        if "/Names" in changed:
            names = self.old.dictionary(before, "/Names"), self.new.dictionary(after, "/Names")
            # That is where Acrobat keeps the icons of notes.
            if names[1] and not self.changed_keys(*names, {"/AP"}):
                changed.remove("/Names")
                yield Edit("annotation", "their icons were stored", Allowance.ANNOTATIONS)
        if others := changed - {"/OCProperties"}:
            yield unknown(f"the catalog's {named_keys(others)} was changed")
        store = after.get("/DSS")
        written_again = isinstance(store, Ref) and (
            self.old.place(store.number) != self.new.place(store.number)
        )
        if self.differ(before.get("/DSS"), store) or (written_again and not self.signed):
            yield Edit("validation-data", "validation data was added", Allowance.NO_CHANGES)

    def _pages(self) -> Iterator[Edit]:
        old, new = ([(p.ref, p.number) for p in tree] for tree in (self.old_pages, self.new_pages))
        if old != new:
            yield Edit("pages", "pages were added, removed, replaced or moved")
            return
        for before, after in zip(self.old_pages, self.new_pages, strict=True):
            where = f"page {before.number}" if before.number else "the page tree"
            own_rules = _PAGE_BOOKKEEPING | ({"/Annots"} if before.number else set())
            if changed := self.changed_keys(before.dictionary, after.dictionary, own_rules):
                yield Edit("pages", f"{named_keys(changed)} of {where}")
            if before.number:
                yield from self._annotations(before, after)

    def _annotations(self, old_page: PageNode, new_page: PageNode) -> Iterator[Edit]:
        holder, where = old_page.ref.number, f"on page {old_page.number}"
        arrays = old_page.dictionary.get("/Annots"), new_page.dictionary.get("/Annots")
        first, then = (
            list(listed_members(each, array, holder))
            for each, array in zip((self.old, self.new), arrays, strict=True)
        )
        before, after = dict(first), dict(then)
        crowded = (
            len(self.old.array(arrays[0])) <= _MOST_ANNOTATIONS < len(self.new.array(arrays[1]))
        )
        if crowded or self.gained_filler(*arrays):
            yield unknown(f"the list of annotations {where} was padded")
        if [each for each, _ in first if each in after] != [e for e, _ in then if e in before]:
            yield Edit(
                "annotation", f"the annotations {where} were reordered", Allowance.ANNOTATIONS
            )
        for identity in before | after:
            one, other = (
                self.old.dictionary(before.get(identity)),
                self.new.dictionary(after.get(identity)),
            )
            field = self.new_fields.get(identity) or self.old_fields.get(identity)
            kinds = self.old.get(one, "/Subtype"), self.new.get(other, "/Subtype")
            verb = "added" if not one else "changed" if other else "removed"
            if one and field and identity not in self.old_fields:
                yield unknown(f'an annotation {where} was made into the field "{field.name}"')
            elif self.is_adopted(identity):
                yield unknown(f"object {identity} was made into an annotation {where}")
            elif field and other and kinds[1] == "/Widget" and (kind := self.signed_as(field)):
                yield from self._stamp(field, kind, one, other, new_page)
            elif one and other and not self.changed_keys(one, other):
                continue
            elif "/Widget" not in kinds:
                yield Edit("annotation", f"an annotation {where} was {verb}", Allowance.ANNOTATIONS)
            elif not field:
                what = f"a widget {where} that belongs to no field was {verb}"
                yield Edit("form", what, field=AnyField())
            elif verb != "changed" and field.is_signed:
                yield unknown(f'a stamp of the signature in "{field.name}" was {verb} {where}')
            elif verb != "changed" and identity in self.old_fields:
                yield Edit("form", f'the field "{field.name}" was {verb} {where}', field=field.name)

    def _stamp(
        self, field: Field, kind: Change, before: Dictionary, after: Dictionary, page: PageNode
    ) -> Iterator[Edit]:
        """The widget of a field that was signed in this step."""
        was_shown = bool(before) and is_shown(self.old, before)
        if not was_shown and not is_shown(self.new, after):
            return
        box = box_of(self.new, after.get("/Rect"))
        if was_shown and self.differ(before.get("/Rect"), after.get("/Rect"), "/Rect"):
            yield Edit("form", f'the field "{field.name}" was moved', field=field.name)
        where = View(self.new, page).shown(box) if box else "that it does not state"
        what = f'"{field.name}" on page {page.number}, in the box {where}'
        if kind == "signature":
            yield Edit(kind, what, Allowance.FORM_FILLING, field.name, is_stamp=True)
        else:  # anyone can get a time-stamp, so nobody answers for what this one shows
            what = f"a visible time-stamp, {what}"
            yield Edit("annotation", what, Allowance.FORM_FILLING, field.name)

    def _structure_tree(self) -> Iterator[Edit]:
        """A program that adds a field to a tagged PDF adds a tag for it, and alters no other."""
        before, after = (each.catalog.get("/StructTreeRoot") for each in (self.old, self.new))
        if self.differ(before, after) or not all(map(self._only_gained_tags, self.tags)):
            yield unknown("the text for screen readers was changed")

    def _only_gained_tags(self, number: int) -> bool:
        before, after = self.tags[number], self.new.dictionary(Ref(number))
        later = iter(tag_kids(self.new, after))
        return not self.changed_keys(before, after, _TAG_TABLES) and all(
            any(not self.differ(kid, each) for each in later) for kid in tag_kids(self.old, before)
        )
