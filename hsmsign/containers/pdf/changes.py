"""What was done to a PDF between two revisions.

The two documents are compared from the trailer down, and each difference is put into a class by
where it lies. A difference that no rule explains is `unknown`.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from hsmsign.containers.contents import Change
from hsmsign.containers.pdf.appended import (
    check_updates,
    has_junk_tail,
    is_padded_out_of_sight,
    rival_copy,
)
from hsmsign.containers.pdf.comparison import Comparison
from hsmsign.containers.pdf.file import listed
from hsmsign.containers.pdf.geometry import View, box_of, is_shown
from hsmsign.containers.pdf.limits import Damaged
from hsmsign.containers.pdf.objects import Dictionary, Ref, Value
from hsmsign.containers.pdf.permissions import Allowance
from hsmsign.containers.pdf.revision import Revision
from hsmsign.containers.pdf.structure import (
    Field,
    Identity,
    PageNode,
    fields_of,
    listed_members,
    members,
    page_tree,
)

# Signing programs update these, and none of them is on a page.
_CATALOG_BOOKKEEPING = {"/Metadata", "/Extensions", "/Version"}
_PAGE_BOOKKEEPING = {"/Tabs", "/ITXT"}
_DESCRIPTION = ("/Title", "/Author", "/Subject", "/Keywords")

_FILLED_IN = {"/V", "/AP", "/AS", "/I", "/RV", "/DA", "/M", "/TI"}
_NEVER_ON_A_FIELD = {"/FT", "/T", "/Parent", "/Subtype", "/A", "/AA"}
_READ_ONLY = 1
_MOST_ANNOTATIONS = 10_000  # poppler shows no page that has more
_TAG_TABLES = {"/K", "/ParentTree", "/ParentTreeNextKey", "/IDTree"}


@dataclass(frozen=True)
class Edit:
    """One thing that was done. Without a `kind`, it only deserves a warning."""

    kind: Change | None
    what: str
    needs: Allowance = Allowance.UNCERTIFIED
    """The least that a certification must allow."""
    field: str | None = None
    """The field that must not be locked."""
    is_stamp: bool = False
    rests_on_repair: bool = False
    """Whether what is shown depends on how a viewer repairs the file."""


def edits_between(old: Revision, new: Revision, signed: Mapping[Identity, Change]) -> list[Edit]:
    """`signed` has the fields whose signature or time-stamp ends where `new` does."""
    edits = []
    if has_junk_tail(new):
        edits.append(_unknown(f"{new.end - new.tail:,} bytes after its last whole revision"))
    elif is_padded_out_of_sight(new):
        edits.append(_unknown("so much white space was appended that viewers must repair the file"))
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
        edits.append(_unknown(str(cause)))
    try:
        edits += _Step(old, new, signed).edits()
        if old.met_a_doubtful_reference or new.met_a_doubtful_reference:
            edits += _Step(old.strictly(), new.strictly(), signed).edits()
    except Damaged as cause:
        edits.append(_unknown(str(cause)))
    if not any(edit.kind for edit in edits):
        edits.append(_unknown("a revision that adds no signature, validation data or annotation"))
    return list(dict.fromkeys(edits))


def _unknown(what: str) -> Edit:
    return Edit("unknown", what)


def _keys(keys: set[str]) -> str:
    return ", ".join(key[:40] for key in sorted(keys)[:5])


class _Step(Comparison):
    def __init__(self, old: Revision, new: Revision, signed: Mapping[Identity, Change]) -> None:
        super().__init__(old, new)
        self.old_fields, self.new_fields = fields_of(old), fields_of(new)
        self.old_pages, self.new_pages = list(page_tree(old)), list(page_tree(new))
        self.signed = {
            identity: kind
            for identity, kind in signed.items()
            if not (before := self.old_fields.get(identity))
            or (before.type == "/Sig" and not before.is_signed)
        }
        self.tags = dict(self._tags())
        self.old_annotations = {
            identity: item
            for page in self.old_pages
            for identity, item in members(
                old, page.dictionary.get("/Annots"), page.ref.number
            ).items()
        }
        root = old.trailer["/Root"]
        apart = (
            *self.old_fields,
            *self.old_annotations,
            *self.tags,
            *(p.ref.number for p in self.old_pages),
        )
        self.judged_apart = {each for each in apart if isinstance(each, int)}
        if isinstance(root, Ref) and root == new.trailer["/Root"]:
            self.judged_apart.add(root.number)

    def edits(self) -> Iterator[Edit]:
        yield from self._trailer()
        yield from self._catalog()
        yield from self._pages()
        yield from self._form()
        yield from self._fields()
        yield from self._structure_tree()

    def _trailer(self) -> Iterator[Edit]:
        old, new = self.old, self.new
        if self.differ(old.trailer.get("/Encrypt"), new.trailer.get("/Encrypt")) or (
            old.document.cipher and old.file_id != new.file_id
        ):
            yield _unknown("the encryption was changed")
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
            if not self.changed_keys(*names, {"/AP"}):  # where Acrobat keeps the icons of notes
                changed.remove("/Names")
                yield Edit("annotation", "their icons were stored", Allowance.ANNOTATIONS)
        if others := changed - {"/OCProperties"}:
            yield _unknown(f"the catalog's {_keys(others)} was changed")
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
                yield Edit("pages", f"{_keys(changed)} of {where}")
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
        if crowded or self._gained_filler(*arrays):
            yield _unknown(f"the list of annotations {where} was padded")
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
                yield _unknown(f'an annotation {where} was made into the field "{field.name}"')
            elif self._is_adopted(identity):
                yield _unknown(f"object {identity} was made into an annotation {where}")
            elif field and other and kinds[1] == "/Widget" and (kind := self._signed_as(field)):
                yield from self._stamp(field, kind, one, other, new_page)
            elif one and other and not self.changed_keys(one, other):
                continue
            elif "/Widget" not in kinds:
                yield Edit("annotation", f"an annotation {where} was {verb}", Allowance.ANNOTATIONS)
            elif not field:
                yield Edit("form", f"a widget {where} that belongs to no field was {verb}")
            elif verb != "changed" and field.is_signed:
                yield _unknown(f'a stamp of the signature in "{field.name}" was {verb} {where}')
            elif verb != "changed" and identity in self.old_fields:
                yield Edit("form", f'the field "{field.name}" was {verb} {where}', field=field.name)

    def _gained_filler(self, before: Value, after: Value) -> bool:
        """Whether an array has more items than it had that are no dictionaries."""
        old, new = (
            len(each.array(array)) - len(list(listed_members(each, array, 0)))
            for each, array in ((self.old, before), (self.new, after))
        )
        return new > old

    def _is_adopted(self, identity: Identity) -> bool:
        """Whether it was something else before. As a field or an annotation it could be changed."""
        known = identity in self.old_fields or identity in self.old_annotations
        return not known and isinstance(identity, int) and self.old.place(identity) is not None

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

    def _signed_as(self, field: Field) -> Change | None:
        """What the field, or the one whose widget this is, received in this step."""
        if field.is_plain_widget and field.type == "/Sig" and field.parent:
            field = field.parent
        return self.signed.get(field.identity)

    def _form(self) -> Iterator[Edit]:
        before, after = (
            each.dictionary(each.catalog, "/AcroForm") for each in (self.old, self.new)
        )
        changed = self.changed_keys(before, after, {"/Fields", "/SigFlags"})
        if self._gained_filler(before.get("/Fields"), after.get("/Fields")):
            changed.add("/Fields")
        defaults = {"/DA", "/DR", "/Q", "/NeedAppearances"}
        if others := changed - defaults:
            yield _unknown(f"the form's {_keys(others)} was changed")
        if changed & defaults and self._draws_by_defaults(before, after, changed):
            yield Edit("form", "the form's default appearance was changed", Allowance.FORM_FILLING)

    def _draws_by_defaults(self, before: Dictionary, after: Dictionary, changed: set[str]) -> bool:
        """Whether other defaults can change how an earlier field looks. Signers add fonts."""
        fields = [f.dictionary for f in self.old_fields.values() if f.type not in (None, "/Sig")]
        for identity, item in self.old_annotations.items():
            if identity not in self.old_fields and self.old.get(item, "/Subtype") == "/Widget":
                fields.append(self.old.dictionary(item))
        was_redrawn, redrawn = (
            each.get(form, "/NeedAppearances")
            for each, form in ((self.old, before), (self.new, after))
        )
        if redrawn and "/NeedAppearances" in changed:  # poppler then drops a signature's stamp
            return True
        if any(was_redrawn or redrawn or not {"/AP", "/Kids"} & each.keys() for each in fields):
            return True
        if not fields or "/DR" not in changed:
            return False
        return any(
            self.differ(resource, self.new.dictionary(after, "/DR", kind).get(name), "/DR")
            for kind, group in self.old.dictionary(before, "/DR").items()
            for name, resource in self.old.dictionary(group).items()
        )

    def _fields(self) -> Iterator[Edit]:
        for identity, before in self.old_fields.items():
            if identity not in self.new_fields:
                yield _unknown(f'the field "{before.name}" was removed')
        moved = _parents(self.old, self.old_fields) ^ _parents(self.new, self.new_fields)
        for identity in (
            {each for _, each in moved} & self.old_fields.keys() & self.new_fields.keys()
        ):
            yield _unknown(f'the field "{self.old_fields[identity].name}" was renamed or moved')
        names = {each.name for each in self.old_fields.values() if each.type}
        for identity, field in self.new_fields.items():
            if (kind := self.signed.get(identity)) == "signature":
                yield Edit(kind, f'"{field.name}" was signed', Allowance.FORM_FILLING, field.name)
            elif kind:
                yield Edit(kind, "a document time-stamp was added", Allowance.NO_CHANGES)
            if identity in self.old_fields:
                yield from self._changed_field(self.old_fields[identity], field)
            else:
                yield from self._new_field(field, field.name in names)

    def _new_field(self, field: Field, name_is_taken: bool) -> Iterator[Edit]:
        parent = field.parent.ref if field.parent else None
        what = f'the field "{field.name}" was added'
        above = self.old_fields.get(field.parent.identity) if field.parent else None
        if self._is_adopted(field.identity):
            yield _unknown(f"{what}, out of an object that was something else")
        elif {"/A", "/AA"} & field.dictionary.keys():
            yield _unknown(f"{what}, with an action")
        elif field.dictionary.get("/Parent") not in (None, parent):
            yield _unknown(f"{what}, with a parent that is not its own")
        elif self._signed_as(field):
            if name_is_taken and "/T" in field.dictionary:
                yield _unknown(f"{what}, though another has that name")
            elif above and above.type not in (None, "/Sig"):
                yield _unknown(f"{what}, inside a field of another type")
        elif field.is_signed:
            yield _unknown(f"{what}, with a signature that is not over its revision")
        elif field.type == "/Sig" and not name_is_taken:
            yield Edit("form", what, Allowance.FORM_FILLING, field.name)
        elif not field.is_plain_group or (name_is_taken and "/T" in field.dictionary):
            yield Edit("form", what, field=field.name)

    def _changed_field(self, before: Field, after: Field) -> Iterator[Edit]:
        changed = self.changed_keys(before.dictionary, after.dictionary, {"/Kids"})
        if self.differ(before.value, after.value):  # it may be inherited
            changed.add("/V")
        kids = self.old.get(before.dictionary, "/Kids"), self.new.get(after.dictionary, "/Kids")
        if type(kids[0]) is not type(kids[1]) or self._gained_filler(*kids):
            changed.add("/Kids")
        flags = before.flags or 0, self.new.get(after.dictionary, "/Ff")
        if isinstance(flags[0], int) and repr(flags[0] | _READ_ONLY) == repr(flags[1]):
            changed.discard("/Ff")  # how a program carries out a lock
        what = f'{_keys(changed)} of the field "{before.name}"'
        if (before.name, before.type) != (after.name, after.type):
            yield _unknown(f'the field "{before.name}" was renamed or moved')
        elif changed & _NEVER_ON_A_FIELD or (changed and before.is_signed):
            yield _unknown(what)
        elif not changed or self._signed_as(after):
            return
        elif after.is_signed:
            yield _unknown(f'"{after.name}" got a signature that is not over its revision')
        elif changed <= _FILLED_IN:
            verb = "filled in" if "/V" in changed else "given another appearance"
            yield Edit("form", f'"{after.name}" was {verb}', Allowance.FORM_FILLING, after.name)
        else:
            yield Edit("form", what, field=after.name)

    def _tags(self) -> Iterator[tuple[int, Dictionary]]:
        """The old structure tree, which screen readers follow."""
        pending, seen = [self.old.catalog.get("/StructTreeRoot")], set()
        while pending:
            item = pending.pop()
            self.old.budget.step()
            if isinstance(item, Ref) and item not in seen and (tag := self.old.dictionary(item)):
                seen.add(item)
                if len(seen) == 1 or "/S" in tag:
                    yield item.number, tag
                    pending += _kids(self.old, tag)

    def _structure_tree(self) -> Iterator[Edit]:
        """A program that adds a field to a tagged PDF adds a tag for it, and alters no other."""
        before, after = (each.catalog.get("/StructTreeRoot") for each in (self.old, self.new))
        if self.differ(before, after) or not all(map(self._only_gained_tags, self.tags)):
            yield _unknown("the text for screen readers was changed")

    def _only_gained_tags(self, number: int) -> bool:
        before, after = self.tags[number], self.new.dictionary(Ref(number))
        later = iter(_kids(self.new, after))
        return not self.changed_keys(before, after, _TAG_TABLES) and all(
            any(not self.differ(kid, each) for each in later) for kid in _kids(self.old, before)
        )


def _parents(
    revision: Revision, fields: Mapping[Identity, Field]
) -> set[tuple[Identity, Identity]]:
    """Each node of the form with each node that lists it. The form itself is 0."""
    lists: dict[Identity, Value] = {0: revision.get(revision.catalog, "/AcroForm", "/Fields")}
    lists |= {identity: field.dictionary.get("/Kids") for identity, field in fields.items()}
    return {(above, kid) for above, kids in lists.items() for kid in members(revision, kids, above)}


def _kids(revision: Revision, tag: Dictionary) -> list[Value]:
    kids = revision.get(tag, "/K")
    return listed(kids if isinstance(kids, list) else tag.get("/K"))
