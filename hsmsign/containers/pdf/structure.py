"""The pages and the form fields of one revision."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

from hsmsign.containers.pdf import limits
from hsmsign.containers.pdf.limits import Damaged
from hsmsign.containers.pdf.objects import Dictionary, Ref, Value, text_of
from hsmsign.containers.pdf.revision import Revision

Identity: TypeAlias = "int | tuple[Identity, int]"
"""An object's number. One that has none goes by its holder, and its place there."""

_INHERITED = ("/MediaBox", "/CropBox", "/Rotate")
_OF_A_FIELD = ("/T", "/V", "/Kids")
_LONGEST_NAME = 1024


@dataclass(frozen=True)
class PageNode:
    """A page, or a branch of the page tree."""

    ref: Ref
    dictionary: Dictionary
    inherited: Dictionary
    number: int | None
    """A page's number, from 1."""


def page_tree(revision: Revision) -> Iterator[PageNode]:
    pending: list[tuple[Value, Dictionary, int]] = [(revision.catalog.get("/Pages"), {}, 1)]
    count, branches = 0, set()
    while pending:
        ref, inherited, depth = pending.pop()
        node = revision.dictionary(ref)
        if not isinstance(ref, Ref) or not node or ref in branches:
            raise Damaged("its page tree is malformed")
        limits.PDF_NESTING.check(depth)
        revision.budget.step(8)
        inherited = inherited | {key: node[key] for key in _INHERITED if node.get(key) is not None}
        if "/Kids" in node:
            branches.add(ref)
            pending += [(kid, inherited, depth + 1) for kid in revision.array(node, "/Kids")[::-1]]
            yield PageNode(ref, node, inherited, None)
        else:
            count += 1
            yield PageNode(ref, node, inherited, count)


def members(revision: Revision, array: Value, holder: Identity) -> dict[Identity, Value]:
    """The dictionaries in an array, in order, each once."""
    return dict(listed_members(revision, array, holder))


def listed_members(
    revision: Revision, array: Value, holder: Identity
) -> Iterator[tuple[Identity, Value]]:
    """The same, each as often as it is listed."""
    direct = 0
    for item in revision.array(array):
        if isinstance(item, dict):
            direct += 1
            yield (holder, direct), item
        elif isinstance(item, Ref) and (target := revision.get(item)) is not None:
            if not isinstance(target, dict):
                raise Damaged(f"object {item.number} is no dictionary")
            yield item.number, item


@dataclass(frozen=True)
class Field:
    """A node of the form: a field, a group of fields, or one widget of a field."""

    identity: Identity
    ref: Ref | None
    dictionary: Dictionary
    name: str
    type: Value
    value: Value
    """Its own /V, or the one that it inherits."""
    parent: "Field | None"
    flags: Value
    """Likewise its /Ff."""

    @property
    def is_plain_widget(self) -> bool:
        """Whether it only shows its parent, and is no field of its own."""
        return not any(self.dictionary.get(key) is not None for key in _OF_A_FIELD)

    @property
    def is_plain_group(self) -> bool:
        """Whether it only holds other fields, and has no type, value or look of its own."""
        own = self.type or self.value is not None or "/Subtype" in self.dictionary
        return "/Kids" in self.dictionary and not own

    @property
    def is_signed(self) -> bool:
        return self.type == "/Sig" and self.value is not None


def fields_of(revision: Revision) -> dict[Identity, Field]:
    found: dict[Identity, Field] = {}

    def walk(array: Value, parent: Field | None, depth: int) -> None:
        for identity, item in members(revision, array, parent.identity if parent else 0).items():
            if identity in found:
                continue
            limits.PDF_NESTING.check(depth)
            limits.PDF_FIELDS.check(len(found) + 1)
            revision.budget.step(8)
            node = revision.dictionary(item)
            own = revision.get(node, "/T")
            names = (
                parent and parent.name,
                isinstance(own, bytes) and text_of(own[:_LONGEST_NAME]),
            )
            value, flags = revision.get(node, "/V"), revision.get(node, "/Ff")
            found[identity] = field = Field(
                identity,
                item if isinstance(item, Ref) else None,
                node,
                ".".join(name for name in names if name)[:_LONGEST_NAME],
                revision.get(node, "/FT") or (parent.type if parent else None),
                parent.value if value is None and parent else value,
                parent,
                parent.flags if flags is None and parent else flags,
            )
            walk(node.get("/Kids"), field, depth + 1)

    walk(revision.get(revision.catalog, "/AcroForm", "/Fields"), None, 1)
    return found
