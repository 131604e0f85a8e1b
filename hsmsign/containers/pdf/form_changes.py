"""What was done to a PDF's form between two revisions: to its defaults, and to each field."""

from collections.abc import Iterator, Mapping

from hsmsign.containers.pdf.objects import Dictionary, Stream, Value, is_plain_name
from hsmsign.containers.pdf.permissions import Allowance, AnyField
from hsmsign.containers.pdf.revision import Revision
from hsmsign.containers.pdf.step import Edit, Step, named_keys, unknown
from hsmsign.containers.pdf.structure import (
    Field,
    Identity,
    members,
)

_FILLED_IN = {"/V", "/AP", "/AS", "/I", "/RV", "/DA", "/M", "/TI"}
_NEVER_ON_A_FIELD = {"/FT", "/T", "/Parent", "/Subtype", "/A", "/AA"}
_WITH_TEXT = ("/Widget", "/FreeText", "/Line", "/Redact")
_READ_ONLY = 1


def form_edits(step: Step) -> Iterator[Edit]:
    before, after = (each.dictionary(each.catalog, "/AcroForm") for each in (step.old, step.new))
    if isinstance(step.new.get(step.new.catalog, "/AcroForm"), Stream):
        yield unknown("the form is a stream, which only some viewers read")
    changed = step.changed_keys(before, after, {"/Fields", "/SigFlags"})
    if step.gained_filler(before.get("/Fields"), after.get("/Fields")):
        changed.add("/Fields")
    defaults = {"/DA", "/DR", "/Q", "/NeedAppearances"}
    if others := changed - defaults:
        yield unknown(f"the form's {named_keys(others)} was changed")
    if not changed & defaults:
        return
    fields = [each for each in step.old_fields.values() if each.type not in (None, "/Sig")]
    shown = [each.dictionary for each in fields]
    for identity, item in step.old_annotations.items():
        if identity not in step.old_fields and step.old.get(item, "/Subtype") in _WITH_TEXT:
            shown.append(step.old.dictionary(item))
    replaced = bool(shown) and "/DR" in changed and _replaces_a_resource(step, before, after)
    if replaced or _draws_by_defaults(step, before, after, shown):
        filled = [each.dictionary for each in fields if each.value]
        alters = replaced or (filled and _draws_by_defaults(step, before, after, filled))
        what = "the form's default appearance was changed"
        yield Edit("form", what, Allowance.FORM_FILLING, AnyField() if alters else None)


def _draws_by_defaults(
    step: Step, before: Dictionary, after: Dictionary, shown: list[Dictionary]
) -> bool:
    """Whether further defaults can change how something looks. Signers add fonts."""
    was_redrawn = step.old.get(before, "/NeedAppearances")
    redrawn = step.new.get(after, "/NeedAppearances")
    if redrawn and redrawn is not was_redrawn:  # poppler then drops a signature's stamp
        return True
    return any(
        was_redrawn or not (step.old.array(each, "/Kids") or step.old.get(each, "/AP", "/N"))
        for each in shown
    )


def _replaces_a_resource(step: Step, before: Dictionary, after: Dictionary) -> bool:
    return any(
        step.differ(resource, step.new.dictionary(after, "/DR", kind).get(name), "/DR")
        for kind, group in step.old.dictionary(before, "/DR").items()
        for name, resource in step.old.dictionary(group).items()
    )


def field_edits(step: Step) -> Iterator[Edit]:
    for identity, before in step.old_fields.items():
        if identity not in step.new_fields:
            yield unknown(f'the field "{before.name}" was removed')
    moved = _parents(step.old, step.old_fields) ^ _parents(step.new, step.new_fields)
    for identity in {each for _, each in moved} & step.old_fields.keys() & step.new_fields.keys():
        yield unknown(f'the field "{step.old_fields[identity].name}" was renamed or moved')
    kept = [each for each in step.old_fields if each in step.new_fields]
    if kept != [each for each in step.new_fields if each in step.old_fields]:
        yield Edit("form", "the fields were reordered", Allowance.FORM_FILLING)
    names = {each.name for each in step.old_fields.values() if each.type}
    for identity, field in step.new_fields.items():
        if (kind := step.signed.get(identity)) == "signature":
            yield Edit(kind, f'"{field.name}" was signed', Allowance.FORM_FILLING, field.name)
        elif kind:
            yield Edit(kind, "a document time-stamp was added", Allowance.NO_CHANGES)
        if identity in step.old_fields:
            yield from _changed_field(step, step.old_fields[identity], field)
        else:
            yield from _new_field(step, field, field.name in names)


def _new_field(step: Step, field: Field, name_is_taken: bool) -> Iterator[Edit]:
    parent = field.parent.ref if field.parent else None
    what = f'the field "{field.name}" was added'
    above = step.old_fields.get(field.parent.identity) if field.parent else None
    if step.is_adopted(field.identity):
        yield unknown(f"{what}, out of an object that was something else")
    elif "/T" in field.dictionary and not is_plain_name(step.new.get(field.dictionary, "/T")):
        yield unknown(f"{what}, with a name that viewers read differently")
    elif {"/A", "/AA"} & field.dictionary.keys():
        yield unknown(f"{what}, with an action")
    elif field.dictionary.get("/Parent") != parent:
        yield unknown(f"{what}, with a parent that is not its own")
    elif step.signed_as(field):
        if name_is_taken and "/T" in field.dictionary:
            yield unknown(f"{what}, though another has that name")
        elif above and above.type not in (None, "/Sig"):
            yield unknown(f"{what}, inside a field of another type")
    elif field.is_signed:
        yield unknown(f"{what}, with a signature that is not over its revision")
    elif field.type == "/Sig" and not name_is_taken:
        yield Edit("form", what, Allowance.FORM_FILLING, field.name)
    elif not field.is_plain_group or (name_is_taken and "/T" in field.dictionary):
        yield Edit("form", what, field=field.name)


def _changed_field(step: Step, before: Field, after: Field) -> Iterator[Edit]:
    changed = step.changed_keys(before.dictionary, after.dictionary, {"/Kids"})
    if step.differ(before.value, after.value):  # it may be inherited
        changed.add("/V")
    kids = step.old.get(before.dictionary, "/Kids"), step.new.get(after.dictionary, "/Kids")
    if type(kids[0]) is not type(kids[1]) or step.gained_filler(*kids):
        changed.add("/Kids")
    flags = before.flags or 0, step.new.get(after.dictionary, "/Ff")
    if isinstance(flags[0], int) and repr(flags[0] | _READ_ONLY) == repr(flags[1]):
        changed.discard("/Ff")  # how a program carries out a lock
    what = f'{named_keys(changed)} of the field "{before.name}"'
    if (before.name, before.type) != (after.name, after.type):
        yield unknown(f'the field "{before.name}" was renamed or moved')
    elif changed & _NEVER_ON_A_FIELD or (changed and before.is_signed):
        yield unknown(what)
    elif not changed or step.signed_as(after):
        return
    elif after.is_signed:
        yield unknown(f'"{after.name}" got a signature that is not over its revision')
    elif changed <= _FILLED_IN:
        verb = "filled in" if "/V" in changed else "given another appearance"
        yield Edit("form", f'"{after.name}" was {verb}', Allowance.FORM_FILLING, after.name)
    else:
        yield Edit("form", what, field=after.name)


def _parents(
    revision: Revision, fields: Mapping[Identity, Field]
) -> set[tuple[Identity, Identity]]:
    """Each node of the form with each node that lists it. The form itself is 0."""
    lists: dict[Identity, Value] = {0: revision.get(revision.catalog, "/AcroForm", "/Fields")}
    lists |= {identity: field.dictionary.get("/Kids") for identity, field in fields.items()}
    return {(above, kid) for above, kids in lists.items() for kid in members(revision, kids, above)}
