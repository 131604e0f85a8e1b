import gzip
import zlib
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hsmsign.asn1.der import element
from hsmsign.errors import TokenError, UsageError
from hsmsign.tokens import pcsc
from hsmsign.tokens.piv import answers, apdu
from hsmsign.tokens.piv.uri import PivUri, parse_uri

DER = element(0x30, bytes(300))


def container(stored, info=b"\0"):
    return element(0x53, element(0x70, stored), element(0x71, info), element(0xFE))


class Scripted:
    """A card that gives these answers in turn, and then the last one for ever."""

    def __init__(self, *script, takes_le=True):
        self.script, self.takes_le, self.heard = [*map(bytes.fromhex, script)], takes_le, []

    def transmit(self, command):
        self.heard.append(command.hex())
        return self.script.pop(0) if len(self.script) > 1 else self.script[0]


@pytest.mark.parametrize(
    "stored", [DER, DER + bytes(9), gzip.compress(DER, mtime=0), zlib.compress(DER)]
)
@pytest.mark.parametrize("info", [b"\0", b"\1"])
def test_a_certificate_is_read_by_its_bytes_whatever_the_flag_says(stored, info):
    assert answers.certificate(container(stored, info)) == DER


@pytest.mark.parametrize("answer", [element(0x53), container(b"")])
def test_an_emptied_container_holds_no_certificate(answer):
    assert answers.certificate(answer) is None


@pytest.mark.parametrize(
    "answer",
    [
        container(gzip.compress(element(0x30, bytes(5_000_000)))),
        container(gzip.compress(DER, mtime=0)[:-9]),
        container(b"neither"),
        container(DER)[:-20],
        element(0x7C, element(0x70, DER)),
        b"\x53\x04\x70\x80\0\0",
    ],
    ids=["unpacks-too-far", "gzip-cut", "text", "cut", "other-template", "indefinite"],
)
def test_a_damaged_container_is_refused(answer):
    with pytest.raises(ValueError):
        answers.certificate(answer)


def test_an_answer_without_a_signature_is_refused():
    with pytest.raises(ValueError, match="no signature"):
        answers.signature(element(0x7C, element(0x82)))


def test_a_guid_of_zeros_names_no_card():
    assert answers.guid(element(0x53, element(0x34, bytes(16)))) is None


@pytest.mark.parametrize(
    ("status", "left"), [(0x63C2, 2), (0x63CF, 15), (0x6983, 0), (0x6300, None), (0x9000, None)]
)
def test_tries_left_come_from_the_status(status, left):
    assert answers.tries_left(status) == left


fields = st.builds(
    element,
    st.sampled_from([0x70, 0x71, 0x82, 0x34, 0x5F]),
    st.binary(max_size=20) | st.binary(max_size=20).map(gzip.compress),
)
templates = st.builds(element, st.sampled_from([0x53, 0x7C, 0x7E]), fields, fields | st.binary())


@settings(max_examples=200, deadline=None, database=None)
@given(templates | st.binary(max_size=40))
def test_parsers_raise_only_value_errors(data):
    for parse in (answers.certificate, answers.guid, answers.pin_reference, answers.signature):
        with suppress(ValueError):
            assert isinstance(parse(data), bytes | int | None)
    assert all(code < 1 << 32 for code in pcsc.parse_features(data).values())


def test_a_long_command_is_chained_and_a_long_answer_is_fetched():
    card = Scripted("9000", "aa6102", "bbcc9000")
    assert apdu.ask(card, 0x87, 7, 0x9A, bytes(256)) == (b"\xaa\xbb\xcc", 0x9000)
    assert card.heard == ["1087079aff" + "00" * 255, "0087079a010000", "00c0000002"]


def test_a_chain_stops_at_the_first_refusal():
    card = Scripted("6982")
    assert apdu.ask(card, 0x87, 7, 0x9A, bytes(600)).status == 0x6982
    assert len(card.heard) == 1


def test_under_t0_no_le_follows_data_and_a_wrong_le_is_corrected():
    card = Scripted("6100", "6c01", "aa9000", takes_le=False)
    assert apdu.ask(card, 0xCB, 0x3F, 0xFF, b"\x5c").data == b"\xaa"
    assert card.heard == ["00cb3fff015c", "00c0000000", "00c0000001"]


def test_a_pin_is_not_repeated_when_the_card_asks_for_another_length():
    card = Scripted("6c08")
    assert apdu.tell(card, 0x20, 0, 0x80, b"12345678") == 0x6C08
    assert len(card.heard) == 1


@pytest.mark.parametrize("part", ["6100", "00" * 256 + "6100"], ids=["empty", "full"])
def test_an_endless_answer_is_cut_off(part):
    with pytest.raises(TokenError, match="does not end"):
        apdu.ask(Scripted(part), 0xCB, 0x3F, 0xFF)


@pytest.mark.parametrize(
    ("uri", "meaning"),
    [
        ("piv:", PivUri()),
        ("PIV:9C", PivUri(0x9C)),
        ("piv:slot=authentication;reader=Yubi%3BKey 5;", PivUri(0x9A, reader="Yubi;Key 5")),
        ("piv:serial=AB12;slot=95", PivUri(0x95, "ab12")),
    ],
)
def test_uris_are_read_and_written(uri, meaning):
    assert parse_uri(uri) == parse_uri(str(meaning)) == meaning


@pytest.mark.parametrize(
    "uri",
    [
        "246810",
        "piv:246810",
        "piv:reader=a?pin-value=246810",
        "piv:246810=",
        "piv:9a;9c",
        "piv:slot=",
    ],
)
def test_a_bad_uri_is_refused_without_being_repeated(uri):
    with pytest.raises(UsageError) as caught:
        parse_uri(uri)
    assert "246810" not in caught.value.message + caught.value.hint
