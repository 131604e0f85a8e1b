"""Changes that ride on an update that is always allowed: validation data or a time-stamp.

PDFium or MuPDF shows most of them, and poppler only some.
"""

import hashlib
import zlib

import pytest

from hsmsign import Require, Timestamper, UsageError, Validator
from tests.containers.pdf.test_later_changes import outcome, with_store
from tests.support.pdfs import (
    AMOUNT,
    CATALOG,
    EMPTY,
    FORM,
    LOOK,
    NOTE,
    PAGE,
    PAGES,
    body_of,
    document,
    look,
    replaced,
    signed,
    stream,
    updated,
    with_annotation,
    with_entries,
)

PLAIN = document()
RESOURCES = b"/Resources<</Font<</F1 5 0 R>>/XObject<</Logo 6 0 R>>>>"
RANGE, ROOM = b"/ByteRange[0 %s]" % (b"?" * 32), 16_000
SEAL = b"<</Type/DocTimeStamp/SubFilter/ETSI.RFC3161%s/Contents<%s>>>" % (RANGE, b"0" * ROOM)


@pytest.fixture
def stamp(authority):
    """Append objects, of which 101 is a sound document time-stamp."""

    def stamp(pdf, objects):
        pdf = updated(pdf, objects | {101: SEAL})
        start = pdf.index(RANGE) + len(RANGE) + len(b"/Contents")
        stop = start + ROOM + 2
        stated = b"/ByteRange[0 %d %d %d]" % (start, stop, len(pdf) - stop)
        pdf = pdf.replace(RANGE, stated.ljust(len(RANGE)))
        token = authority.tsa.token(hashlib.sha256(pdf[:start] + pdf[stop:]).digest())
        return pdf[: start + 1] + token.hex().encode().ljust(ROOM, b"0") + pdf[stop - 1 :]

    return stamp


@pytest.mark.parametrize("place", ["trailer", "page"])
@pytest.mark.parametrize(
    ("value", "passes"),
    [
        (b"[1.5 /a#FF [[2]]]", True),
        (b"[1e]", False),
        (b"[--5]", False),
        (b"[/a\xffb]", False),
        (b"/a#00", False),
        (b"<</R#zzot 1>>", False),
        (b"[" * 33 + b"]" * 33, False),
    ],
)
def test_a_value_that_nothing_uses_must_be_well_formed(verify, key, place, value, passes):
    pdf = signed(key)
    if place == "page":
        changed = with_store(pdf, with_entries(pdf, PAGE, b"/ITXT " + value))
    else:
        changed = with_store(pdf, trailer=b"/Root 1 0 R/Info 12 0 R/X " + value)
    assert bool(verify(changed)) == passes


def test_a_second_signature_keeps_the_slips_that_a_page_had(verify, key):
    pdf = document(with_entries(PLAIN, PAGE, b"/Other[--5 /\xe4]/CropBox null"))
    assert verify(signed(key, signed(key, pdf), visible=True))


INHERITING = replaced(PLAIN, PAGE, RESOURCES, b"") | with_entries(PLAIN, PAGES, RESOURCES)
MULTILINE = {
    AMOUNT: b"<</Subtype/Widget/Parent 50 0 R/Rect[50 560 250 630]/P 3 0 R>>",
    50: b"<</FT/Tx/T(Terms)/Ff 4096/V(100)/Kids[8 0 R]>>",
    FORM: b"<</Fields[50 0 R 11 0 R]>>",
}
ONLY_SIGNATURES = replaced(PLAIN, FORM, b"8 0 R", b"") | replaced(PLAIN, PAGE, b"8 0 R", b"")
FOREIGN_PARENT = {
    PAGE: body_of(PLAIN, PAGE).replace(RESOURCES, b"").replace(b"/Parent 2", b"/Parent 50"),
    50: b"<</Resources<</XObject 1 0 R>>>>",
}


def adding(number, entries, more=None):
    return lambda pdf: with_entries(pdf, number, entries) | (more or {})


def replacing(number, old, new):
    return lambda pdf: replaced(pdf, number, old, new)


# What is in the document before it is signed, and the objects of the update.
WITH_VALIDATION_DATA = {
    "null stops inheritance": (INHERITING, adding(PAGE, b"/Resources null")),
    "so does a reference to null": (
        INHERITING,
        adding(PAGE, b"/Resources 100 0 R", {100: b"null"}),
    ),
    "an annotation twice": ({}, replacing(PAGE, b"10 0 R", b"10 0 R 8 0 R")),
    "padded annotations": ({}, replacing(PAGE, b"10 0 R", b"10 0 R null")),
    "padded fields": ({}, replacing(FORM, b"8 0 R", b"null 8 0 R")),
    "padded widgets": (MULTILINE, replacing(50, b"8 0 R", b"null 8 0 R")),
    "a field without kids gets none": ({}, adding(AMOUNT, b"/Kids[]")),
    "a field gets a second parent": (MULTILINE, replacing(FORM, b"11 0 R", b"11 0 R 8 0 R")),
    "read-only in place of inherited flags": (MULTILINE, adding(AMOUNT, b"/Ff 1")),
    "stamps are drawn anew": (ONLY_SIGNATURES, adding(FORM, b"/NeedAppearances true")),
    "a stray widget gets another font": (
        {FORM: b"<</Fields[11 0 R]/NeedAppearances true>>"},
        adding(FORM, b"/DR<</Font<</F1 5 0 R>>>>"),
    ),
    "a new key leads to null": ({}, adding(NOTE, b"/CA 100 0 R", {100: b"null"})),
    "a name moves behind a reference": (
        {},
        lambda pdf: replaced(pdf, AMOUNT, b"/Widget", b" 100 0 R") | {100: b"/Widget"},
    ),
    "so does a part of the resources": (
        {},
        lambda pdf: replaced(pdf, PAGE, b"<</F1 5 0 R>>", b" 100 0 R") | {100: b"<</F1 5 0 R>>"},
    ),
    "the fields change places": (
        {},
        lambda pdf: {FORM: body_of(pdf, FORM).replace(b"8 0 R 11 0 R", b"11 0 R 8 0 R")},
    ),
    "a number grows long": ({}, replacing(AMOUNT, b"250", b"0000000250.0000" + b"9" * 50)),
    "a free text gets a font": (
        replaced(PLAIN, NOTE, b"/Text", b"/FreeText/DA(/F1 9 Tf)"),
        adding(FORM, b"/DR<</Font<</F1 5 0 R>>>>"),
    ),
    "the catalog serves as resources": (
        FOREIGN_PARENT,
        adding(CATALOG, b"/DSS<<>>/Metadata 100 0 R", {100: look(b"900")}),
    ),
}


@pytest.mark.parametrize("name", WITH_VALIDATION_DATA)
def test_validation_data_excuses_nothing_else(verify, key, name):
    prepared, update = WITH_VALIDATION_DATA[name]
    pdf = signed(key, document(prepared), certify="no-changes")
    assert (bool(verify(pdf)), bool(verify(with_store(pdf, update(pdf))))) == (True, False)


def test_read_only_on_top_of_inherited_flags_is_how_a_lock_is_carried_out(verify, key):
    pdf = signed(key, document(MULTILINE), certify="no-changes")
    assert verify(with_store(pdf, with_entries(pdf, AMOUNT, b"/Ff 4097")))


DRAWING, FLATE = b"BT (900) Tj ET", b"/Filter/FlateDecode"
EMPTY_BOX, FAR = b"/FT/Sig/Rect[0 0 0 0]", 1 << 64
LOOKING = EMPTY_BOX + b"/AP<</N 102 0 R>>"


@pytest.mark.parametrize(
    ("entries", "appearance", "shown"),
    [
        (b"/FT/Sig/Rect[9 9 9 9]/AP<</N 102 0 R>>", stream(b"q % nothing\nQ"), False),
        (LOOKING, stream(zlib.compress(b""), FLATE), False),
        (LOOKING, stream(zlib.compress(b"% blank"), FLATE), False),
        (LOOKING, stream(DRAWING, b"/BBox[0 0 9 9]"), True),
        (LOOKING, stream(zlib.compress(DRAWING), FLATE), True),
        (LOOKING, stream(zlib.compress(b"") + DRAWING, FLATE), True),
        (LOOKING, stream(b">" + DRAWING, b"/Filter/ASCIIHexDecode"), True),
        (EMPTY_BOX + b"/AP 102 0 R", stream(b"", b"/N 9 0 R"), True),
        (b"/FT/Sig/Rect[%d %d %d %d]" % (FAR, FAR, FAR + 99, FAR + 99), b"0", True),
        (b"/FT/Btn/Rect[0 0 0 0]", b"0", True),
    ],
    ids=range(10),
)
def test_an_empty_box_does_not_make_a_stamp_invisible(
    verify, key, stamp, entries, appearance, shown
):
    pdf = signed(key, certify="no-changes")
    widget = b"<</Subtype/Widget/T(S)/V 101 0 R%s>>" % entries
    objects = with_annotation(pdf, widget, is_field=True) | {102: appearance}
    assert bool(verify(stamp(pdf, objects))) != shown


def stamp_field(pdf, kids, in_place_of=b""):
    listed = replaced(pdf, FORM, in_place_of or b"[", b"100 0 R" if in_place_of else b"[100 0 R ")
    return listed | {100: b"<</FT/Sig/V 101 0 R%s>>" % kids}


LOCKING = with_entries(PLAIN, EMPTY, b"/Lock<</Action/All>>")
WITH_A_STAMP = {
    "nothing": lambda pdf: stamp_field(pdf, b""),
    "a locked field is adopted": lambda pdf: (
        stamp_field(pdf, b"/Kids[8 0 R]", b"8 0 R")
        | replaced(pdf, AMOUNT, b"/V(100)", b"")
        | {LOOK: look(b"900")}
    ),
    "the description is adopted": lambda pdf: stamp_field(pdf, b"/Kids[12 0 R]"),
    "a text field comes along": lambda pdf: (
        stamp_field(pdf, b"/Kids[102 0 R]") | {102: b"<</FT/Tx/T(IBAN)>>"}
    ),
    "its parent takes a field's name": lambda pdf: (
        replaced(pdf, FORM, b"[", b"[102 0 R ")
        | {100: b"<</FT/Sig/V 101 0 R/Parent 102 0 R>>", 102: b"<</T(Amount)/Kids[100 0 R]>>"}
    ),
    "its name has a language escape": lambda pdf: stamp_field(pdf, b"/T<FEFF001B656E001B0041>"),
    "its name ends in a dot": lambda pdf: stamp_field(pdf, b"/T(Amount.)"),
    "it does not name its parent": lambda pdf: (
        replaced(pdf, FORM, b"[", b"[102 0 R ")
        | {100: b"<</FT/Sig/T(Amount)/V 101 0 R>>", 102: b"<</T(G)/Kids[100 0 R]>>"}
    ),
    "it shows in a locked field": lambda pdf: with_entries(pdf, 50, b"/V 101 0 R"),
    "it lies inside a text field": lambda pdf: (
        replaced(pdf, 51, b"/Kids[", b"/Kids[100 0 R") | {100: b"<</FT/Sig/T(S)/V 101 0 R>>"}
    ),
}


@pytest.mark.parametrize("name", WITH_A_STAMP)
def test_a_time_stamp_excuses_its_own_field_alone(verify, key, stamp, name):
    others = {
        50: b"<</Subtype/Widget/FT/Sig/T(Witness)/Rect[9 9 99 99]>>",
        51: b"<</FT/Tx/T(Place)/Kids[]>>",
        **replaced(PLAIN, FORM, b"11 0 R", b"11 0 R 50 0 R 51 0 R"),
        **replaced(PLAIN, PAGE, b"11 0 R", b"11 0 R 50 0 R"),
    }
    pdf = signed(key, document(LOCKING | others), field="Buyer")
    assert bool(verify(stamp(pdf, WITH_A_STAMP[name](pdf)))) == (name == "nothing")


@pytest.mark.parametrize("with_its_status", [True, False])
def test_a_document_time_stamp_gives_b_lt_only_with_its_services_status(pki, with_its_status):
    services = pki.root.sub_ca("Test Stamp CA")
    pki.tsa = pki.new_tsa(issuer=services)
    pdf = Timestamper(pki.tsa_url, format="pdf").stamp(signed(pki.key()))
    crls = [pki.ca.crl(), pki.root.crl(), *[services.crl()] * with_its_status]
    objects = {200 + at: stream(crl) for at, crl in enumerate(crls)}
    pdf = with_store(pdf, objects, b"<</CRLs[%s]>>" % b" ".join(b"%d 0 R" % n for n in objects))
    assert Validator(pki.trust, require=Require(level="B-T")).verify(pdf)
    assert bool(Validator(pki.trust, require=Require(level="B-LT")).verify(pdf)) == with_its_status


AROUND_A_LOCK = {
    "a stray widget": lambda pdf: with_annotation(pdf, b"<</Subtype/Widget/Parent 8 0 R>>"),
    "another font": replacing(FORM, b"/F1 5 0 R", b"/F1<</Subtype/Type1/BaseFont/Symbol>>"),
    "the form's default": adding(FORM, b"/NeedAppearances true"),
    "its parent's default": adding(50, b"/DA(/F1 1 Tf)"),
}


@pytest.mark.parametrize("name", AROUND_A_LOCK)
@pytest.mark.parametrize("parent", [b"/T(Order)", b""])
def test_a_lock_forbids_whatever_can_alter_its_field(verify, key, name, parent):
    form = {
        FORM: b"<</Fields[50 0 R 11 0 R]/DR<</Font<</F1 5 0 R>>>>>>",
        50: b"<<%s/Kids[8 0 R]>>" % parent,
    }
    locked = b"Order.Amount" if parent else b"Amount"
    lock = with_entries(PLAIN, EMPTY, b"/Lock<</Action/Include/Fields[(%s)]>>" % locked)
    for locking in ({}, lock):
        pdf = signed(key, document(form | locking), field="Buyer")
        assert bool(verify(updated(pdf, AROUND_A_LOCK[name](pdf)))) == (not locking)


def test_a_name_that_would_void_an_earlier_signature_is_refused(key):
    with pytest.raises(UsageError, match="viewers read differently"):
        signed(key, field="a\x1bb")


def test_an_old_object_can_not_become_an_annotation(verify, key):
    pdf = signed(key)
    changed = updated(pdf, replaced(pdf, PAGE, b"%d 0 R" % NOTE, b"%d 0 R 12 0 R" % NOTE))
    assert outcome(verify(changed))[:2] == ("INDETERMINATE", ["unknown"])


def test_a_stamp_can_not_bring_more_widgets_than_a_viewer_takes(verify, key, stamp):
    pdf = signed(key)
    widget = b"<</Subtype/Widget/FT/Sig/T(S)/V 101 0 R/Rect[0 0 0 0]>>"
    objects = with_annotation(pdf, widget, is_field=True)
    assert verify(stamp(pdf, objects))
    objects[PAGE] = objects[PAGE].replace(b"100 0 R", b"100 0 R " * 10_000)
    assert not verify(stamp(pdf, objects))
