"""A path passes without pyhanko-certvalidator only where that library would pass it too."""

from itertools import product

import pytest
from cryptography import x509

from hsmsign.crypto.x509 import parse_certificate
from hsmsign.pki import constraints
from hsmsign.testing import Pki
from tests.support import forge
from tests.support.cli import modules_loaded_by

OID = x509.ObjectIdentifier("1.2.3.4")
POLICIES = x509.CertificatePolicies([x509.PolicyInformation(OID, None)])
ELSEWHERE = x509.NameConstraints([x509.DirectoryName(x509.Name.from_rfc4514_string("O=x"))], None)
MAPS_ANY_POLICY = bytes.fromhex("300d300b0604551d200006032a0304")


def raw(oid, value):
    return x509.UnrecognizedExtension(x509.ObjectIdentifier(oid), value)


VARIANTS = {
    "ordinary": {},
    "no CA": {"ca": False, "key_usage": ["key_cert_sign"]},
    "no room": {"path_length": 0},
    "room for one": {"path_length": 1},
    "negative room": {"extensions": [raw("2.5.29.19", bytes.fromhex("30060101ff0201ff"))]},
    "odd room": {"extensions": [raw("2.5.29.19", bytes.fromhex("30060101ff040105"))]},
    "signs no certificates": {"key_usage": ["crl_sign"]},
    "no key usage": {"key_usage": []},
    "policies": {"extensions": [POLICIES]},
    "policy required": {"extensions": [x509.PolicyConstraints(0, None)]},
    "maps any policy": {"extensions": [raw("2.5.29.33", MAPS_ANY_POLICY)]},
    "other names": {"extensions": [ELSEWHERE]},
    "unknown and critical": {"extensions": [(raw("1.2.3.4", b"\x05\x00"), True)]},
    "critical purpose": {"purposes": ["time_stamping"]},
}


@pytest.fixture(scope="module")
def variants(tmp_path_factory):
    """Signatures and issuers' names are judged elsewhere, so any of these can follow any other."""

    def made(place, name):
        key, options = pki.root.certificate.public_key(), {"ca": True, **VARIANTS[name]}
        return parse_certificate(forge.encoded(pki.root.issue(key, f"{name} {place}", **options)))

    with Pki(tmp_path_factory.mktemp("pki")) as pki:
        return [[made(place, name) for name in VARIANTS] for place in range(4)]


def library_passes(path):
    try:
        return constraints._checked(constraints._outlines(path)) is None
    except (ValueError, TypeError):
        return False


def test_no_path_passes_that_the_library_refuses(variants):
    ordinary = [place[0] for place in variants]
    paths = {
        (*ordinary[:first], one, two, *ordinary[first + 2 :])
        for first in range(3)
        for one, two in product(variants[first], variants[first + 1])
    }
    passed = {path for path in paths if constraints.violation(path) is None}
    assert sum(map(constraints._is_plain, passed)) > 50
    assert [path for path in passed if not library_passes(path)] == []


@pytest.mark.parametrize(
    "name",
    [
        *("no CA", "no room", "negative room", "odd room", "signs no certificates"),
        *("policy required", "maps any policy", "other names", "unknown and critical"),
    ],
)
def test_each_constraint_on_the_upper_ca_is_felt(variants, name):
    path = [place[0] for place in variants]
    assert constraints.violation(tuple(path)) is None
    path[2] = variants[2][list(VARIANTS).index(name)]
    assert constraints.violation(tuple(path))


def test_an_ordinary_path_does_not_load_the_library(pki, tmp_path):
    (tmp_path / "signed.p7m").write_bytes(forge.signer(pki).sign(forge.DOCUMENT))
    modules = modules_loaded_by("verify", tmp_path / "signed.p7m", "--trust", pki.root_path)
    assert [name for name in modules if name.startswith(("pyhanko", "asyncio"))] == []
