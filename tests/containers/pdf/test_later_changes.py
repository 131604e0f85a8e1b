"""Each known way of making a signed PDF show something else. None passes in silence."""

import random
import re

import pytest

from hsmsign import Error, Indication, Require, Signer, Timestamper, Validator
from hsmsign.containers.pdf import writing
from tests.support import pdfs
from tests.support.pdfs import (
    AMOUNT,
    CATALOG,
    CONTENT,
    EMPTY,
    FONT,
    FORM,
    FREE,
    IMAGE,
    INFO,
    LOOK,
    NOTE,
    PAGE,
    PAGES,
    body_of,
    codes,
    document,
    offset_of,
    packed_update,
    replaced,
    signed,
    stream,
    updated,
    with_annotation,
    with_entries,
)

OTHER = pdfs.text(b"Pay 900 euros")
SYMBOL = b"<</Type/Font/Subtype/Type1/BaseFont/Symbol>>"
COVER = b"/Rect[40 690 240 720]/F 4/AP<</N 9 0 R>>"
OVERLAY = b"<</Type/Annot/Subtype/FreeText%s>>" % COVER
SIGNATURE, WIDGET = 13, 14


def with_store(pdf, objects=None, store=b"<<>>", **options):
    """An update that looks like one for validation data, and brings `objects` along."""
    own = with_entries(pdf, CATALOG, b"/DSS %d 0 R" % (FREE + 9)) | {FREE + 9: store}
    return updated(pdf, own | (objects or {}), **options)


def outcome(report):
    first = report.signatures[0]
    return first.indication.name, list(first.later_changes), codes(first) - {"revocation-skipped"}


OTHER_PAGES = {
    "content stream": lambda pdf: {CONTENT: OTHER},
    "content freed": lambda pdf: {CONTENT: None},
    "content named anew": lambda pdf: replaced(pdf, PAGE, b"4 0 R", b"100 0 R") | {FREE: OTHER},
    "content added": lambda pdf: replaced(pdf, PAGE, b"4 0 R", b"[4 0 R 100 0 R]") | {FREE: OTHER},
    "font": lambda pdf: {FONT: SYMBOL},
    "image": lambda pdf: {IMAGE: pdfs.image(255)},
    "image's decoding": lambda pdf: with_entries(pdf, IMAGE, b"/Decode[1 0]"),
    "page cropped": lambda pdf: with_entries(pdf, PAGE, b"/CropBox[0 0 600 650]"),
    "inherited box": lambda pdf: replaced(pdf, PAGES, b"800", b"650"),
    "page replaced": lambda pdf: (
        replaced(pdf, PAGES, b"3 0 R", b"100 0 R") | {FREE: b"<</Type/Page/Parent 2 0 R>>"}
    ),
    "page added": lambda pdf: (
        replaced(pdf, PAGES, b"3 0 R]/Count 1", b"3 0 R 100 0 R]/Count 2")
        | {FREE: b"<</Type/Page/Parent 2 0 R>>"}
    ),
    "layers": lambda pdf: (
        with_entries(pdf, CATALOG, b"/OCProperties<</OCGs[100 0 R]/D<</OFF[100 0 R]>>>>")
        | {FREE: b"<</Type/OCG/Name(Terms)>>"}
    ),
}


@pytest.mark.parametrize("name", OTHER_PAGES)
@pytest.mark.parametrize("update", [updated, with_store])
def test_other_pages_stop_a_pass(verify, good, name, update):
    indication, changes, found = outcome(verify(update(good, OTHER_PAGES[name](good))))
    assert (indication, "pages" in changes, "pages-changed" in found) == (
        "INDETERMINATE",
        True,
        True,
    )


def test_the_edit_is_one_that_a_viewer_shows_and_pdfsig_misses(good, tmp_path):
    path = tmp_path / "edited.pdf"
    path.write_bytes(updated(good, {CONTENT: OTHER}))
    assert b"Pay 900" in pdfs.poppler("pdftotext", path, "-")
    assert pdfs.pdfsig_accepts(path) == 1


def test_a_font_replaced_from_within_an_object_stream(verify, good):
    assert outcome(verify(packed_update(good, {FONT: SYMBOL})))[1] == ["form", "pages"]


def test_an_object_stream_replaced_under_its_members(verify, key):
    pdf = signed(key, packed_update(document(), {FONT: pdfs.OBJECTS[FONT]}))
    swapped = stream(b"5 0 " + SYMBOL, b"/Type/ObjStm/N 1/First 4")
    assert "pages" in outcome(verify(with_store(pdf, {FREE: swapped})))[1]


def test_a_change_that_is_undone_after_a_second_signature_still_counts(verify, key, good):
    twice = signed(key, updated(good, {CONTENT: OTHER}))
    report = verify(updated(twice, {CONTENT: pdfs.OBJECTS[CONTENT]}))
    assert ["pages" in each.later_changes for each in report.signatures] == [True, True]


# Prepared before signing.


def test_a_hidden_object_that_is_referenced_afterwards(verify, key):
    pdf = signed(key, document({50: OTHER}))
    assert outcome(verify(updated(pdf, replaced(pdf, PAGE, b"4 0 R", b"50 0 R"))))[1] == ["pages"]


def test_a_hidden_copy_that_the_cross_references_turn_to(verify, key):
    pdf = signed(key, document(before=b"4 0 obj\n%s\nendobj\n" % OTHER))
    assert "pages" in outcome(verify(with_store(pdf, {CONTENT: pdf.index(b"4 0 obj")})))[1]


def test_a_hidden_catalog_that_the_trailer_turns_to(verify, key):
    hidden = {
        50: b"<</Type/Catalog/Pages 51 0 R/AcroForm 7 0 R>>",
        51: b"<</Type/Pages/Kids[52 0 R]/Count 1/MediaBox[0 0 600 800]>>",
        52: b"<</Type/Page/Parent 51 0 R>>",
    }
    pdf = signed(key, document(hidden))
    assert "pages" in outcome(verify(updated(pdf, {}, trailer=b"/Root 50 0 R")))[1]


def test_a_reference_to_nothing_that_is_filled_afterwards(verify, key):
    pdf = signed(key, document(replaced(document(), PAGE, b"4 0 R", b"[4 0 R 100 0 R]")))
    assert "pages" in outcome(verify(with_store(pdf, {FREE: OTHER})))[1]


def test_our_own_objects_take_no_number_that_the_document_names(verify, key):
    pdf = document(replaced(document(), PAGE, b"4 0 R", b"[4 0 R 13 0 R 16 0 R 17 0 R]"))
    twice = signed(key, signed(key, pdf))
    assert outcome(verify(twice)) == ("TOTAL_PASSED", ["signature"], set())


@pytest.mark.parametrize("number", [CATALOG, FORM, AMOUNT, INFO])
def test_an_object_that_may_change_and_is_also_a_resource(verify, key, number):
    twofold = replaced(document(), PAGE, b"/Font", b"/ExtGState %d 0 R/Font" % number)
    pdf = signed(key, document(twofold))
    extra = {FORM: b"/DR<</ca 0>>", AMOUNT: b"/AS<</ca 0>>", INFO: b"/Other<</ca 0>>"}.get(number)
    objects = with_entries(pdf, number, extra) if extra else {}
    assert "pages" in outcome(verify(with_store(pdf, objects, b"<</ca 0>>")))[1]


def test_a_length_that_cuts_the_content_short(verify, key):
    data = b"BT /F1 18 Tf 50 700 Td (Pay) Tj ( nothing) Tj ET"
    content = b"<</Length 50 0 R>>\nstream\n%s\nendstream" % data
    pdf = signed(key, document({CONTENT: content, 50: b"%d" % len(data)}))
    assert "pages" in outcome(verify(with_store(pdf, {50: b"32"})))[1]


def test_a_linearized_file_that_grows_to_the_length_in_its_head(verify, key):
    pdf = signed(key, document(before=b"50 0 obj\n<</Linearized 1/L 40000>>\nendobj\n"))
    assert verify(with_store(pdf))
    grown = with_store(
        pdf, before=b" " * (40000 - len(with_store(pdf, before=b" " * 20000)) + 20000)
    )
    assert (len(grown), "unknown" in outcome(verify(grown))[1]) == (40000, True)


# What viewers read differently, or repair.

UNEXPLAINED = {
    "text appended": lambda pdf: pdf + b"more",
    "comment appended": lambda pdf: pdf + b"% more\n",
    "long junk appended": lambda pdf: pdf + b"x" * 5000,
    "object appended": lambda pdf: pdf + b"4 0 obj\n%s\nendobj\n" % OTHER,
    "object and old ending": lambda pdf: (
        pdf + b"4 0 obj\n%s\nendobj\nstartxref\n%d\n%%%%EOF\n" % (OTHER, pdfs.last_section(pdf))
    ),
    "ending that leads nowhere": lambda pdf: pdf + b"startxref\n7\n%%EOF\n",
    "rolled back": lambda pdf: pdf + b"startxref\n%d\n%%%%EOF\n" % pdfs.last_section(document()),
    "update cut short": lambda pdf: updated(pdf, {CONTENT: OTHER})[:-30],
    "unused object": lambda pdf: updated(pdf, {FREE: OTHER}),
    "unlisted object": lambda pdf: with_store(pdf, before=b"4 0 obj\n%s\nendobj\n" % OTHER),
    "object in a comment": lambda pdf: with_store(pdf, before=b"% 5 0 obj " + SYMBOL + b"\n"),
    "object in a stream": lambda pdf: with_store(pdf, {FREE: stream(b"\n5 0 obj\n" + SYMBOL)}),
    "trailer in a stream": lambda pdf: with_store(
        pdf, {FREE: stream(b"\ntrailer <</Root 9 0 R>>")}
    ),
    "unlisted packed object": lambda pdf: packed_update(
        pdf, with_entries(pdf, CATALOG, b"/DSS<<>>") | {FONT: SYMBOL}, unlisted=[FONT]
    ),
    "replaced, then listed as before": lambda pdf: with_store(
        updated(pdf, {CONTENT: OTHER}), {CONTENT: offset_of(pdf, CONTENT)}
    ),
    "reference to nothing": lambda pdf: with_store(pdf, store=b"<</Certs[99 0 R]>>"),
    "wrong offset": lambda pdf: with_store(pdf, {FREE: len(pdf) + 3}),
    "size too small": lambda pdf: with_store(pdf, size=CONTENT),
    "key twice": lambda pdf: with_store(pdf, with_entries(pdf, PAGE, b"/Contents 9 0 R")),
    "catalog twice": lambda pdf: with_store(pdf, trailer=b"/Root 9 0 R/Root 1 0 R/Info 12 0 R"),
    "script on opening": lambda pdf: updated(
        pdf, with_entries(pdf, CATALOG, b"/OpenAction<</S/JavaScript/JS(x)>>")
    ),
    "XFA form": lambda pdf: updated(pdf, with_entries(pdf, FORM, b"/XFA 100 0 R") | {FREE: OTHER}),
    "script on a field": lambda pdf: updated(
        pdf, with_entries(pdf, AMOUNT, b"/AA<</F<</JS(x)>>>>")
    ),
    "field removed": lambda pdf: updated(pdf, replaced(pdf, FORM, b"8 0 R", b"")),
    "field renamed": lambda pdf: updated(pdf, replaced(pdf, AMOUNT, b"(Amount)", b"(Sum)")),
    "signature removed": lambda pdf: updated(pdf, replaced(pdf, FORM, b"14 0 R", b"")),
    "signature given a stamp": lambda pdf: updated(
        pdf, replaced(pdf, WIDGET, b"/Rect [0 0 0 0]", b"/Rect[40 690 240 720]/AP<</N 9 0 R>>")
    ),
    "signature given a reason": lambda pdf: updated(
        pdf, with_entries(pdf, SIGNATURE, b"/Reason(x)")
    ),
    "signature shown again": lambda pdf: updated(
        pdf,
        with_annotation(
            pdf, b"<</Subtype/Widget/FT/Sig/T(Again)/V 13 0 R%s>>" % COVER, is_field=True
        ),
    ),
    "empty field given the signature": lambda pdf: updated(
        pdf, with_entries(pdf, EMPTY, b"/V 13 0 R/AP<</N 9 0 R>>")
    ),
    "text for screen readers": lambda pdf: updated(
        pdf, with_entries(pdf, CATALOG, b"/StructTreeRoot<</K<</S/P/ActualText(900)>>>>")
    ),
}


@pytest.mark.parametrize("name", UNEXPLAINED)
def test_what_cannot_be_explained_stops_a_pass(verify, good, name):
    indication, changes, found = outcome(verify(UNEXPLAINED[name](good)))
    assert indication == "INDETERMINATE"
    assert ("unknown" in changes, "unknown-change" in found) == (True, True)


def test_a_copy_that_a_repair_would_find_is_compared_as_such(verify, authority, key):
    def cut_off(pdf):
        return re.sub(rb"/Prev \d+(?!.*/Prev)", b"/Prev 0", with_store(pdf), flags=re.DOTALL)

    plain = document()
    assert outcome(verify(cut_off(signed(key)))) == (
        "TOTAL_PASSED",
        ["validation-data"],
        {"file-changed"},
    )
    demanding = Validator(authority.trust, revocation="skip", require=Require())
    assert demanding.verify(signed(key)) and not demanding.verify(cut_off(signed(key)))
    assert not verify(cut_off(signed(key)).replace(b"/Prev 0", b"/Prev 0/X[1e]"))
    prepared = updated(plain, {50: b"0"}, before=b"4 0 obj\n%s\nendobj\n" % OTHER)
    assert "pages" in outcome(verify(cut_off(signed(key, prepared))))[1]


# Forms and annotations.


def filled(pdf):
    return replaced(pdf, AMOUNT, b"(100)", b"(900)") | {LOOK: pdfs.look(b"900")}


# Each has its class, and the least certification that allows it.
ALLOWED = {
    "field filled": (filled, "form", 2),
    "field's appearance": (lambda pdf: {LOOK: pdfs.look(b"900")}, "form", 2),
    "empty field's appearance": (
        lambda pdf: with_entries(pdf, EMPTY, b"/AP<</N 9 0 R>>"),
        "form",
        2,
    ),
    "fields drawn anew": (lambda pdf: with_entries(pdf, FORM, b"/NeedAppearances true"), "form", 2),
    "empty signature field": (
        lambda pdf: with_annotation(
            pdf, b"<</Subtype/Widget/FT/Sig/T(x)%s>>" % COVER, is_field=True
        ),
        "form",
        2,
    ),
    "overlay": (lambda pdf: with_annotation(pdf, OVERLAY), "annotation", 3),
    "direct overlay": (
        lambda pdf: replaced(pdf, PAGE, b"10 0 R", b"10 0 R" + OVERLAY),
        "annotation",
        3,
    ),
    "note changed": (lambda pdf: replaced(pdf, NOTE, b"A note", b"Void"), "annotation", 3),
    "note removed": (lambda pdf: replaced(pdf, PAGE, b"10 0 R", b""), "annotation", 3),
    "reordered": (
        lambda pdf: replaced(pdf, PAGE, b"8 0 R 10 0 R", b"10 0 R 8 0 R"),
        "annotation",
        3,
    ),
    "field moved": (
        lambda pdf: replaced(pdf, AMOUNT, b"600 250 630", b"690 250 720"),
        "form",
        None,
    ),
    "field hidden": (lambda pdf: replaced(pdf, AMOUNT, b"/F 4", b"/F 2"), "form", None),
    "field off its page": (lambda pdf: replaced(pdf, PAGE, b"8 0 R", b""), "form", None),
    "text field added": (
        lambda pdf: with_annotation(
            pdf, b"<</Subtype/Widget/FT/Tx/T(x)%s>>" % COVER, is_field=True
        ),
        "form",
        None,
    ),
    "stray widget": (
        lambda pdf: with_annotation(pdf, b"<</Subtype/Widget%s>>" % COVER),
        "form",
        None,
    ),
}


@pytest.fixture(scope="module")
def certified(key):
    return {level: signed(key, certify=level) for level in (None, 1, 2, 3)}


@pytest.mark.parametrize("name", ALLOWED)
def test_a_form_or_annotation_change_warns_unless_it_is_forbidden(verify, certified, name):
    edit, kind, least = ALLOWED[name]
    warning = {"form": "form-changed", "annotation": "annotations-changed"}[kind]
    for level, pdf in certified.items():
        found = outcome(verify(updated(pdf, edit(pdf))))
        if level is None or (least and level >= least):
            assert found == ("TOTAL_PASSED", [kind], {warning}), level
        else:
            assert found == ("INDETERMINATE", [kind], {warning, "change-forbidden"}), level


def test_a_signer_whose_form_was_changed_meets_no_demand(authority, key, good):
    demanding = Validator(authority.trust, offline=True, revocation="skip", require=Require())
    assert demanding.verify(signed(key, good, visible=True))
    assert not demanding.verify(updated(good, filled(good)))


@pytest.mark.parametrize(
    ("lock", "passes"),
    [
        (b"/Action/All", False),
        (b"/Action/Include/Fields[(Amount)]", False),
        (b"/Action/Include/Fields[(Amo)]", True),
        (b"/Action/Exclude/Fields[(Amount)]", True),
        (b"/Action/Exclude/Fields[(Other)]", False),
        (b"/Action/Include/Fields[]/P 1", False),
    ],
)
def test_a_locked_field_must_stay_as_it_is(verify, key, lock, passes):
    pdf = signed(
        key, document(with_entries(document(), EMPTY, b"/Lock<<%s>>" % lock)), field="Buyer"
    )
    report = verify(updated(pdf, filled(pdf)))
    assert (bool(report), "change-forbidden" in outcome(report)[2]) == (passes, not passes)


def test_a_later_stamp_is_named_with_its_page_and_box(verify, key, certified):
    report = verify(signed(key, certified[2], box=(40, 690, 240, 720)))
    assert outcome(report) == ("TOTAL_PASSED", ["signature"], {"later-stamp"})
    assert '"Signature2" on page 1, in the box 40,690,240,720' in str(report)


def test_a_signature_after_a_certification_that_allows_none(verify, key, certified, monkeypatch):
    monkeypatch.setattr("hsmsign.containers.pdf.container.check_allowed", lambda *_: None)
    report = verify(signed(key, certified[1]))
    assert outcome(report) == ("INDETERMINATE", ["signature"], {"change-forbidden"})


def test_validation_data_and_a_time_stamp_are_allowed_under_any_certification(
    verify, authority, certified
):
    stamped = Timestamper(authority.tsa_url, format="pdf").stamp(with_store(certified[1]))
    assert outcome(verify(stamped)) == ("TOTAL_PASSED", ["validation-data", "time-stamp"], set())


def test_a_time_stamp_with_an_appearance_is_an_annotation(verify, authority, certified):
    def stamped(pdf):
        def cover(update, placement, value, appearances):
            add_field(update, placement, value, appearances)
            update.put(value._replace(number=value.number + 1), "/Rect", value=[40, 690, 240, 720])

        add_field = writing._add_field
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(writing, "_add_field", cover)
            return Timestamper(authority.tsa_url, format="pdf").stamp(pdf)

    changes = ["time-stamp", "annotation"]
    assert outcome(verify(stamped(certified[None]))) == (
        "TOTAL_PASSED",
        changes,
        {"annotations-changed"},
    )
    assert outcome(verify(stamped(certified[1])))[0] == "INDETERMINATE"


def test_another_title_and_appended_space_warn(verify, good):
    retitled = with_store(good, {INFO: b"<</Title(Draft)>>"})
    assert outcome(verify(retitled)) == ("TOTAL_PASSED", ["validation-data"], {"file-changed"})
    assert outcome(verify(good + b"\0" * 100)) == ("TOTAL_PASSED", [], {"file-changed"})
    assert outcome(verify(good + b"\r\n")) == ("TOTAL_PASSED", [], set())


def test_objects_that_are_written_again_as_they_were_are_no_change(verify, good):
    again = {
        number: body_of(good, number) for number in (PAGES, PAGE, CONTENT, FONT, AMOUNT, WIDGET)
    }
    assert outcome(verify(with_store(good, again))) == ("TOTAL_PASSED", ["validation-data"], set())


def test_pages_changed_after_a_lone_time_stamp(verify, authority):
    stamped = Timestamper(authority.tsa_url, format="pdf").stamp(document())
    assert (verify(stamped).kind, bool(verify(stamped))) == ("time-stamp", True)
    assert not verify(updated(stamped, {CONTENT: OTHER}))


# The signature's own revision.


def resigned(key, pdf, byte_range):
    """`pdf` with a sound CMS over another byte range, made from the right one by `byte_range`."""
    found = re.search(rb"/ByteRange \[0 (\d+) (\d+) (\d+)\] *", pdf)
    start, stop, rest = map(int, found.groups())
    numbers = byte_range(start, stop, rest)
    written = b"/ByteRange [%s]" % b" ".join(b"%d" % each for each in numbers)
    pdf = pdf.replace(found[0], written.ljust(len(found[0])))
    covered = b"".join(pdf[at : at + n] for at, n in zip(numbers[::2], numbers[1::2], strict=True))
    value = Signer(key, detached=True).sign(covered).hex().encode()
    assert len(value) <= stop - start - 2
    return pdf[: start + 1] + value.ljust(stop - start - 2, b"0") + pdf[stop - 1 :]


@pytest.fixture(scope="module")
def roomy(authority):
    return signed(authority.key(key_type="rsa2048"))


def test_the_right_byte_range_passes(verify, key, roomy):
    assert verify(resigned(key, roomy, lambda a, b, c: (0, a, b, c)))


@pytest.mark.parametrize(
    "byte_range",
    [
        lambda a, b, c: (0, 200, b, c),
        lambda a, b, c: (0, a, b + 20, c - 20),
        lambda a, b, c: (0, 300, 400, a - 400, b, c),
        lambda a, b, c: (400, a - 400, b, c),
        lambda a, b, c: (0, a, b, c - 40),
        lambda a, b, c: (0, a, b, c + 40),
        lambda a, b, c: (0, a),
        lambda a, b, c: (b, c, 0, a),
        lambda a, b, c: (0, 0, 0, 0),
        lambda a, b, c: (0, a, b, -1),
        lambda a, b, c: (),
    ],
)
def test_a_byte_range_that_leaves_something_out_fails(verify, key, roomy, byte_range):
    report = verify(resigned(key, roomy, byte_range))
    assert (report.indication, "byte-range" in outcome(report)[2]) == (
        Indication.TOTAL_FAILED,
        True,
    )


def test_a_changed_byte_fails(verify, good):
    # Without its byte range there is no digest to compare. The file is then only "damaged".
    gap = range(good.index(b"/ByteRange"), good.index(b" /Filter"))
    marks = [good.index(each) + 3 for each in (b"Pay 100", b"/AcroForm", b"/Size", b"/Kids")]
    marks += [
        good.rindex(each) + 3 for each in (b"/Fields", b"/Sig ", b"startxref", b"/Prev", b"%%EOF")
    ]
    others = random.Random(1).sample([at for at in range(9, len(good)) if at not in gap], 150)
    for at in (*marks, *others):
        changed = good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :]
        assert verify(changed).indication is Indication.TOTAL_FAILED, (at, good[at - 20 : at + 20])


def test_a_file_cut_anywhere_in_its_last_revision_is_no_unsigned_pdf(verify, good):
    for end in range(len(document()) + 12, len(good) - 1, 37):
        try:
            assert not verify(good[:end])
        except Error as error:
            assert error.code == "damaged-pdf", end


def test_data_in_the_padding_warns(verify, good):
    assert outcome(verify(good.replace(b"00> /Filter", b"41> /Filter"))) == (
        "TOTAL_PASSED",
        [],
        {"padding-not-empty"},
    )


def test_a_signature_that_cannot_be_judged_is_listed_and_stops_a_pass(
    verify, key, good, monkeypatch
):
    monkeypatch.setattr("hsmsign.containers.pdf.writing.CADES", "/adbe.x509.rsa_sha1")
    report = verify(signed(key, good))
    assert (report.indication, len(report.signatures)) == (Indication.INDETERMINATE, 2)
    assert "signature-not-judged" in codes(report.signatures[1])
