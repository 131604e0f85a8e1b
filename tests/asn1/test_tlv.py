from datetime import UTC, datetime

import pytest
from asn1crypto import core

from hsmsign.asn1 import der, tlv
from hsmsign.limits import LimitError


def node(written):
    return tlv.parse(bytes.fromhex(written))


@pytest.mark.parametrize(
    "written", ["04026162", "0481026162", "04840000000261 62", "2480 040161 2403040162 0000"]
)
def test_every_ber_form_gives_the_value_and_keeps_its_bytes(written):
    assert (node(written).octets(), node(written).raw) == (b"ab", bytes.fromhex(written))


@pytest.mark.parametrize(
    "written",
    [
        *("", "30", "3001", "3082 00", "0480 0000", "3080 0500", "3080 000100", "0500 00"),
        *("3089 000000000000000000", "1f81818181 01 00", "3002 0401"),
    ],
)
def test_damage_is_malformed(written):
    with pytest.raises(tlv.Malformed):
        node(written).children()


def test_a_high_tag_number_equals_no_low_one():
    assert node("1f04 00").tag > 0xFF


def test_nested_chunks_meet_the_limit():
    value = der.octets(b"a")
    for _ in range(150):
        value = der.element(0x24, value)
    with pytest.raises(LimitError):
        tlv.parse(value).octets()


@pytest.mark.parametrize("number", [0, 127, 128, 255, 256, -1, -128, -129, 2**159, -(2**63)])
def test_integers_agree_with_asn1crypto(number):
    assert der.integer(number) == core.Integer(number).dump()
    assert tlv.parse(der.integer(number)).integer() == number


@pytest.mark.parametrize("length", [0, 127, 128, 255, 256, 65_536])
def test_lengths_agree_with_asn1crypto(length):
    assert der.octets(bytes(length)) == core.OctetString(bytes(length)).dump()


@pytest.mark.parametrize("oid", ["0.4.0.1733.2.4", "1.39.127.128", "2.999.0", f"2.25.{2**127}"])
def test_object_identifiers_agree_with_asn1crypto(oid):
    assert der.is_oid(oid)
    assert der.oid(oid) == core.ObjectIdentifier(oid).dump()
    assert tlv.parse(der.oid(oid)).oid() == oid


@pytest.mark.parametrize("typed", ["", "1", "3.1", "1.40", "1.2.03", "1.2.", "1.2\n"])
def test_what_is_no_object_identifier(typed):
    assert not der.is_oid(typed)


@pytest.mark.parametrize("written", ["0600", "06022a81", "06032a8001"])
def test_an_object_identifier_has_one_encoding(written):
    with pytest.raises(tlv.Malformed):
        node(written).oid()


@pytest.mark.parametrize(("year", "tag"), [(1949, 0x18), (1950, 0x17), (2049, 0x17), (2050, 0x18)])
def test_the_year_chooses_the_time_type(year, tag):
    moment = datetime(year, 1, 1, tzinfo=UTC)
    read = tlv.parse(der.time(moment))
    assert (read.tag, read.time()) == (tag, moment)


@pytest.mark.parametrize("value", [b"20261231235960Z", b"20270101005959.0+0100"])
def test_leap_seconds_and_offsets_are_read(value):
    moment = tlv.parse(der.element(tlv.GENERALIZED_TIME, value)).time()
    assert moment == datetime(2026, 12, 31, 23, 59, 59, tzinfo=UTC)


@pytest.mark.parametrize("value", [b"", b"20261301000000Z", b"00010101000000+0100"])
def test_an_impossible_time_is_malformed(value):
    with pytest.raises(tlv.Malformed):
        tlv.parse(der.element(tlv.GENERALIZED_TIME, value)).time()


def test_a_set_is_written_in_order():
    assert der.set_of([der.integer(2), der.integer(1)]).hex() == "3106020101020102"
