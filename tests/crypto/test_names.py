import pytest

from hsmsign.asn1 import der, tlv
from hsmsign.crypto.names import COMMON_NAME, ORGANIZATION, name


def part(oid, value):
    return der.sequence(der.oid(oid), der.utf8(value) if isinstance(value, str) else value)


def named(*parts):
    return name(der.sequence(*(der.element(tlv.SET, each) for each in parts)))


@pytest.mark.parametrize(
    "value",
    [
        " FORLÌ  ca ",
        "Forli\u0300 CA",
        der.element(tlv.TELETEX_STRING, "Forlì CA".encode("latin-1")),
        der.element(tlv.PRINTABLE_STRING, "Forlì CA".encode()),
        der.element(tlv.BMP_STRING, "Forlì CA".encode("utf-16-be")),
    ],
)
def test_string_type_case_and_spaces_make_no_difference(value):
    assert named(part(COMMON_NAME, value)) in {named(part(COMMON_NAME, "Forlì CA"))}


def test_accents_types_and_the_order_of_parts_do():
    first, second = part(COMMON_NAME, "é"), part(ORGANIZATION, "é")
    others = named(part(COMMON_NAME, "e")), named(first), named(second), named(first + second)
    assert len({named(first, second), named(second, first), *others}) == 6
    assert named(first + second) == named(second + first)


def test_a_value_can_not_pose_as_another_attribute():
    shown = named(part(ORGANIZATION, "a"), part(COMMON_NAME, "b,O=c"), part("1.2.3", der.NULL))
    assert (str(shown), shown.short) == (r"1.2.3=#0500,CN=b\,O=c,O=a", "b,O=c")
