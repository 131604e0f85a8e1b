"""Cross-reference sections in which some viewer reads other rows than we do."""

import zlib

import pytest

from hsmsign.cms.source import Source
from hsmsign.containers.pdf.objects import Ref, encode
from hsmsign.containers.pdf.revision import Document
from tests.containers.pdf.test_later_changes import with_store
from tests.support import pdfs
from tests.support.pdfs import CONTENT, IMAGE, PAGE, body_of, replaced, signed, stream, updated

PREDICTED = b"/Filter/FlateDecode/DecodeParms<</Predictor 12/Columns 7>>"


def ending_in_a_stream(pdf, entries, encoded=lambda row: row):
    """A further revision that has nothing but its own cross-reference stream."""
    row = b"\1" + len(pdf).to_bytes(4) + b"\0\0"
    layout = b"/Type/XRef/W[1 4 2]/Index[200 1]/Size 201/Root 1 0 R/Info 12 0 R/Prev %d"
    section = stream(encoded(row), layout % pdfs.last_section(pdf) + entries)
    return pdf + b"200 0 obj\n%s\nendobj\nstartxref\n%d\n%%%%EOF\n" % (section, len(pdf))


@pytest.mark.parametrize(
    ("entries", "encoded", "passes"),
    [
        (b"", bytes, True),
        (PREDICTED, lambda row: zlib.compress(b"\0" + row), True),
        (b"/DP<</Predictor 12>>", bytes, False),
        (b"/XRefStm 9", bytes, False),
        (b"/Filter/FlateDecode/DecodeParms 109 0 R", zlib.compress, False),
        (b"/Filter/FlateDecode/DecodeParms[<<>>]", zlib.compress, False),
        (PREDICTED.replace(b"7", b"9"), lambda row: zlib.compress(b"\0" + row), False),
        (b"/Filter/ASCIIHexDecode", lambda row: row.hex().encode() + b">", False),
        (b"", lambda row: row * 2, False),
    ],
)
def test_a_stream_may_use_only_what_signing_programs_do(verify, good, entries, encoded, passes):
    assert bool(verify(ending_in_a_stream(with_store(good), entries, encoded))) == passes


@pytest.mark.parametrize(
    ("trailer", "passes"),
    [(b"/Root 1 0 R", True), (b"/Root 1 0 R/Encrypt<<>>", False), (b"/Root 12 0 R", False)],
)
def test_a_trailer_that_is_not_the_last_counts_too(verify, good, trailer, passes):
    assert bool(verify(updated(with_store(good, trailer=trailer), {110: b"<<>>"}))) == passes


@pytest.mark.parametrize(("number", "passes"), [(500, True), (0, False), (8_388_608, False)])
def test_a_copy_needs_a_number_that_every_viewer_takes(verify, good, number, passes):
    moved = replaced(good, PAGE, b"6 0 R", b"%d 0 R" % number) | {number: body_of(good, IMAGE)}
    assert bool(verify(with_store(good, moved))) == passes


def test_a_table_may_not_list_an_object_twice(verify, good):
    update = with_store(good, {CONTENT: pdfs.offset_of(good, CONTENT)})[len(good) :]
    twice = update.replace(b"\n4 1\n", b"\n4 1\n0000000000 65535 f \n4 1\n")
    assert (bool(verify(good + update)), bool(verify(good + twice))) == (True, False)


def test_nothing_that_was_read_to_find_the_key_stays_in_the_clear(verify, key, tmp_path):
    (tmp_path / "plain.pdf").write_bytes(pdfs.document())
    locked = pdfs.qpdf("--encrypt", "", "owner", 256, "--", tmp_path / "plain.pdf", "-")
    pdf = signed(key, locked)
    latest = Document(Source(pdf, "it"), None).latest
    trailer, settings = latest.trailer, latest.trailer["/Encrypt"]
    own = b"".join(encode([k, trailer[k]])[1:-1] for k in ("/Root", "/Info", "/Encrypt", "/ID"))
    objects = {
        trailer["/Root"].number: encode(latest.catalog | {"/DSS": {}}),
        settings.number: encode(latest.get(settings) | {"/Length": Ref(150)}),
    }
    packed = pdfs.packed_update(updated(pdf, objects, trailer=own), {150: b"256"}, 151)
    assert not verify(own.join(packed.rsplit(b"/Root 1 0 R/Info 12 0 R", 1)))


@pytest.mark.parametrize("generation", [0, 1])
def test_a_generation_may_not_go_down_again(verify, good, generation):
    other = updated(good, {CONTENT: pdfs.text(b"Pay 900 euros")})[len(good) :]
    other = other.replace(b"4 0 obj", b"4 %d obj" % generation)
    other = other.replace(b" 00000 n", b" %05d n" % generation)
    restored = with_store(good + other, {CONTENT: body_of(good, CONTENT)})
    assert bool(verify(restored)) == (generation == 0)


@pytest.mark.parametrize("generation", [0, 1])
def test_nor_after_a_stream_has_freed_the_object(verify, good, generation):
    freed = ending_in_a_stream(good, b"", lambda row: bytes(6) + bytes([generation]) + row)
    freed = freed.replace(b"/Index[200 1]", b"/Index[4 1 200 1]")
    assert bool(verify(with_store(freed, {CONTENT: body_of(good, CONTENT)}))) == (generation == 0)
