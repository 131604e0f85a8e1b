"""What a signature forbids after it: certification (DocMDP) and field locks (FieldMDP)."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

from hsmsign.containers.pdf.objects import Dictionary, Value, text_of
from hsmsign.containers.pdf.revision import Revision
from hsmsign.containers.pdf.structure import Field


class Allowance(IntEnum):
    """How much may be changed. The first three are the values of /P (ISO 32000-2, table 257)."""

    NO_CHANGES = 1
    FORM_FILLING = 2
    ANNOTATIONS = 3
    UNCERTIFIED = 4


_ALLOWS = {
    Allowance.NO_CHANGES: "no changes",
    Allowance.FORM_FILLING: "only form filling and signing",
    Allowance.ANNOTATIONS: "only form filling, signing and annotations",
}


@dataclass(frozen=True)
class AnyField:
    """Stands for the field of a change that can alter how any of them is shown."""


@dataclass(frozen=True)
class Restriction:
    by: str
    """The field of the signature that made it."""
    allowance: Allowance = Allowance.UNCERTIFIED
    fields: frozenset[str] = frozenset()
    locks_others: bool = False
    """Whether `fields` are the only ones left open, not the ones that are locked."""

    def objection(self, needs: Allowance, field: str | AnyField | None) -> str | None:
        """Why a change to this field, or to none, is forbidden. None: it is not."""
        if needs > self.allowance:
            return f'the signature in "{self.by}" allows {_ALLOWS[self.allowance]}'
        if field is None:
            return None
        if isinstance(field, AnyField) or not field:  # a node with no name may be above any
            locks = self.fields or self.locks_others
            return f'the signature in "{self.by}" locks fields that it may alter' if locks else None
        parts = field.split(".")
        named = any(".".join(parts[: count + 1]) in self.fields for count in range(len(parts)))
        inherited = any(each.startswith(f"{field}.") for each in self.fields)
        if named == self.locks_others and (self.locks_others or not inherited):
            return None
        return f'the signature in "{self.by}" locks the field "{field}"'


def restrictions_of(revision: Revision, field: Field) -> Iterator[Restriction]:
    """Those of a signed field: in its signature's transforms, and in its own /Lock."""
    for reference in revision.array(field.value, "/Reference"):
        method = revision.get(reference, "/TransformMethod")
        parameters = revision.dictionary(reference, "/TransformParams")
        if method == "/DocMDP":
            yield Restriction(field.name, _allowance(revision.get(parameters.get("/P", 2))))
        elif method == "/FieldMDP":
            yield _lock(revision, parameters, field.name)
    if lock := revision.dictionary(field.dictionary, "/Lock"):
        yield _lock(revision, lock, field.name)


def _lock(revision: Revision, lock: Dictionary, by: str) -> Restriction:
    action, level = revision.get(lock, "/Action"), revision.get(lock, "/P")
    named = revision.array(lock, "/Fields") if action in ("/Include", "/Exclude") else []
    return Restriction(
        by,
        Allowance.UNCERTIFIED if level is None else _allowance(level),
        frozenset(text_of(revision.get(name)) for name in named),
        locks_others=action != "/Include",
    )


def _allowance(level: Value) -> Allowance:
    """A level that we don't know allows nothing."""
    return next((each for each in _ALLOWS if each == level), Allowance.NO_CHANGES)
