"""Two revisions side by side: what each holds, and the record of one thing that was done."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from hsmsign.containers.contents import Change
from hsmsign.containers.pdf.comparison import Comparison
from hsmsign.containers.pdf.file import listed
from hsmsign.containers.pdf.objects import Dictionary, Ref, Value
from hsmsign.containers.pdf.permissions import Allowance, AnyField
from hsmsign.containers.pdf.revision import Revision
from hsmsign.containers.pdf.structure import (
    Field,
    Identity,
    fields_of,
    listed_members,
    members,
    page_tree,
)


@dataclass(frozen=True)
class Edit:
    """One thing that was done. Without a `kind`, it only deserves a warning."""

    kind: Change | None
    what: str
    needs: Allowance = Allowance.UNCERTIFIED
    """The least that a certification must allow."""
    field: str | AnyField | None = None
    """The field that must not be locked."""
    is_stamp: bool = False
    rests_on_repair: bool = False
    """Whether what is shown depends on how a viewer repairs the file."""


def unknown(what: str) -> Edit:
    return Edit("unknown", what)


def named_keys(keys: set[str]) -> str:
    return ", ".join(key[:40] for key in sorted(keys)[:5])


class Step(Comparison):
    def __init__(self, old: Revision, new: Revision, signed: Mapping[Identity, Change]) -> None:
        super().__init__(old, new)
        self.old_fields, self.new_fields = fields_of(old), fields_of(new)
        self.old_pages, self.new_pages = list(page_tree(old)), list(page_tree(new))
        self.signed = {
            identity: kind
            for identity, kind in signed.items()
            if identity in self.new_fields and self.new_fields[identity].type == "/Sig"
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

    def gained_filler(self, before: Value, after: Value) -> bool:
        """Whether an array has more items than it had that are no dictionaries."""
        old, new = (
            len(each.array(array)) - len(list(listed_members(each, array, 0)))
            for each, array in ((self.old, before), (self.new, after))
        )
        return new > old

    def is_adopted(self, identity: Identity) -> bool:
        """Whether it was something else before. As a field or an annotation it could be changed."""
        known = identity in self.old_fields or identity in self.old_annotations
        return not known and isinstance(identity, int) and self.old.place(identity) is not None

    def signed_as(self, field: Field) -> Change | None:
        """What the field, or the one whose widget this is, received in this step."""
        if field.is_plain_widget and field.type == "/Sig" and field.parent:
            field = field.parent
        return self.signed.get(field.identity)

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
                    pending += tag_kids(self.old, tag)


def tag_kids(revision: Revision, tag: Dictionary) -> list[Value]:
    kids = revision.get(tag, "/K")
    return listed(kids if isinstance(kids, list) else tag.get("/K"))
