"""Which field a new signature goes into, and whether the PDF allows it there."""

import logging
from dataclasses import dataclass
from itertools import count

from hsmsign.containers.pdf.encryption import PASSWORD_HINT
from hsmsign.containers.pdf.geometry import Box, View, box_of
from hsmsign.containers.pdf.limits import Damaged
from hsmsign.containers.pdf.objects import Ref, is_plain_name, text_string
from hsmsign.containers.pdf.options import PdfOptions, wants_stamp
from hsmsign.containers.pdf.permissions import Allowance, restrictions_of
from hsmsign.containers.pdf.revision import Revision
from hsmsign.containers.pdf.seals import Seal
from hsmsign.containers.pdf.structure import Field, PageNode, fields_of, members, page_tree
from hsmsign.errors import RefusedError, UsageError

log = logging.getLogger("hsmsign")

_STAMP_WIDTH, _STAMP_HEIGHT, _MARGIN, _GAP = 200, 56, 24, 6


@dataclass(frozen=True)
class Spot:
    """Where a stamp is shown."""

    view: View
    box: Box
    """As the reader sees the page."""
    widget: Ref | None = None


@dataclass(frozen=True)
class Placement:
    name: str
    spots: list[Spot]
    field: Field | None = None
    """The field, if it exists already."""
    page: PageNode | None = None
    """The page for a new field."""


def place(revision: Revision, options: PdfOptions, stem: str = "Signature") -> Placement:
    fields = list(fields_of(revision).values())
    pages = [node for node in page_tree(revision) if node.number]
    if not pages:
        raise Damaged("it has no pages")
    if named := [each for each in fields if options.field and each.name == options.field]:
        return _existing(revision, named, pages, options)
    source = revision.document.source.name
    if options.field and not is_plain_name(text_string(options.field.replace(".", "_"))):
        message = "the field's name has a character that viewers read differently"
        raise UsageError("bad-field", message, "choose a name without control characters")
    if options.field and "." in options.field:
        empty = dict.fromkeys(f.name for f in fields if f.type == "/Sig" and not f.is_signed)
        raise UsageError(
            "bad-field",
            f'{source} has no field "{options.field}", and a new one can\'t have a dot in its name',
            f"choose another name{_or_one_of(list(empty))}",
        )
    taken = {each.name for each in fields}
    name = options.field or next(f"{stem}{n}" for n in count(1) if f"{stem}{n}" not in taken)
    if not wants_stamp(options):
        return Placement(name, [], page=pages[0])
    if (options.page or 1) > len(pages):
        message = f"{source} has no page {options.page}"
        raise UsageError("bad-page", message, f"its last page is {len(pages)}")
    page = pages[options.page - 1 if options.page else -1]
    view = View(revision, page)
    box = Box.between(*options.box) if options.box else _free_corner(revision, page, view)
    if min(box[:2]) < 0 or box.right > view.width + 1 or box.top > view.height + 1:
        raise UsageError(
            "bad-box",
            f"the box {box} does not lie within page {page.number} of {source}",
            f"that page is {Box(0, 0, view.width, view.height)}, from its lower left corner",
        )
    return Placement(name, [Spot(view, box)], page=page)


def _or_one_of(names: list[str]) -> str:
    return f", or an empty field: {', '.join(names[:10])}" if names else ""


def _existing(
    revision: Revision, nodes: list[Field], pages: list[PageNode], options: PdfOptions
) -> Placement:
    field, source = nodes[0], revision.document.source.name
    about = f'the field "{field.name}" of {source}'
    if any(each.is_signed for each in nodes):
        hint = "name another field, or leave out --field for a new one"
        raise RefusedError("field-signed", f"{about} is signed already", hint)
    if field.type != "/Sig":
        raise UsageError("bad-field", f"{about} is no signature field", "choose another name")
    if not field.ref:
        raise Damaged(f'the field "{field.name}" is no object of its own')
    if options.page or options.box:
        message = f"{about} exists, and has its own place"
        raise UsageError("bad-field", message, "leave out --page and --box, or name a new field")
    widgets = {each.identity: each for each in nodes}
    spots = []
    for page in pages:
        for identity in members(revision, page.dictionary.get("/Annots"), page.ref.number):
            if not (widget := widgets.get(identity)) or not widget.ref:
                continue
            box = box_of(revision, widget.dictionary.get("/Rect"))
            if box and box.width and box.height:
                view = View(revision, page)
                spots.append(Spot(view, view.shown(box), widget.ref))
    if wants_stamp(options) and not spots:
        message = f"{about} is invisible, so it can't show a stamp"
        raise UsageError(
            "bad-field", message, "leave out --visible and --image, or name a new field"
        )
    if revision.get(field.dictionary, "/SV", "/Ff"):
        log.warning("%s makes demands on its signature (seed values); they were not checked", about)
    return Placement(field.name, spots, field=field)


def _free_corner(revision: Revision, page: PageNode, view: View) -> Box:
    """The lower right corner, or the first place above or beside it that no field takes."""
    margin = min(_MARGIN, view.width / 10, view.height / 10)
    width = min(_STAMP_WIDTH, view.width - 2 * margin)
    height = min(_STAMP_HEIGHT, view.height - 2 * margin)
    annotations = members(revision, page.dictionary.get("/Annots"), page.ref.number).values()
    widgets = [each for each in annotations if revision.get(each, "/Subtype") == "/Widget"]
    boxes = (box_of(revision, revision.get(each, "/Rect")) for each in widgets)
    taken = [view.shown(box) for box in boxes if box]
    places = [
        Box(right - width, bottom, right, bottom + height)
        for right in (view.width - margin, view.width - margin - width - _GAP)
        for bottom in (margin + row * (height + _GAP) for row in range(12))
    ]
    fitting = (box for box in places if box.left >= 0 and box.top <= view.height)
    return next((box for box in fitting if not any(map(box.overlap, taken))), places[0])


def check_allowed(
    revision: Revision, seals: list[Seal], placement: Placement, options: PdfOptions
) -> None:
    source, cipher = revision.document.source.name, revision.document.cipher
    for seal in seals:
        for rule in (rule for each in seal.fields for rule in restrictions_of(seal.seen_in, each)):
            if objection := rule.objection(Allowance.FORM_FILLING, placement.name):
                raise RefusedError(
                    "signature-forbidden",
                    f"{source} forbids a further signature: {objection}",
                    "leave out --format pdf to sign it as a .p7m, which does not change it",
                )
    if options.certify is not None and seals:
        raise RefusedError(
            "signature-forbidden",
            f"{source} is signed already, and only the first signature can certify a PDF",
            "leave out --certify",
        )
    if cipher and not cipher.allows_signing(new_field=placement.field is None):
        raise RefusedError(
            "signature-forbidden",
            f"{source} forbids signing without its owner's password",
            PASSWORD_HINT,
        )
