"""The levels of TS 119 122-2: made by sign, reached by extend, recognised by verify."""

import hashlib

import pytest

from hsmsign import Extender, RefusedError, SignedAttributes, Signer, Validator
from hsmsign.asn1 import oids, tlv
from hsmsign.cms.signed_data import SignedData
from hsmsign.conformance.checker import check
from hsmsign.testing.soft_key import pem
from tests.support.cli import hsmsign
from tests.support.decoded import by_bouncy_castle
from tests.support.judges import OPENSSL
from tests.support.misbuilt import DOCUMENT, Builder, keeping, the_signer

POLICY = "1.3.6.1.4.1.32473.1"
# What verify calls each level, given that sign writes a signing-time at all of them.
NAMED = {
    "E-BES": "B-B",
    "E-EPES": "B-B",
    "E-T": "B-T",
    **{name: name for name in ("E-C", "E-X-1", "E-X-2", "E-X-Long", "E-X-L-1", "E-X-L-2")},
    "E-A": "B-LTA",
}
ABOVE_E_C = ["E-X-1", "E-X-2", "E-X-Long", "E-X-L-1", "E-X-L-2", "E-A"]
STEPS = {
    "E-BES": ["E-T", "E-C", *ABOVE_E_C],
    "E-EPES": ["E-T", "E-C", "E-A"],
    "E-T": ["E-C", *ABOVE_E_C],
    "E-C": ABOVE_E_C,
    "E-X-1": ["E-X-L-1", "E-A"],
    "E-X-2": ["E-X-L-2", "E-A"],
    "E-X-Long": ["E-X-L-1", "E-X-L-2", "E-A"],
    "E-X-L-1": ["E-A"],
    "E-X-L-2": ["E-A"],
    "E-A": ["E-A"],
}


@pytest.fixture(scope="module")
def pki(box):
    return box.pki


@pytest.fixture(scope="module")
def signed(box):
    """Each level as the command makes it, with the token's key."""
    (box.folder / "document").write_bytes(DOCUMENT)
    made = {}
    for level in NAMED:
        more = ("--key", box.uri, *services(box.pki), *("--policy", POLICY) * (level == "E-EPES"))
        ran = hsmsign(
            "sign", box.folder / "document", "--level", level, "-o", "-", *more, env=box.env
        )
        assert ran.status == 0, ran.err
        made[level] = ran.stdout
    return made


def services(pki):
    return "--tsa", pki.tsa_url, "--trust", pki.root_path


def sign(pki, key, level, **options):
    return Signer(key, level=level, tsa=pki.tsa_url, trust=pki.trust, **options).sign(DOCUMENT)


def extend(pki, signature, level):
    return Extender(level, tsa=pki.tsa_url, trust=pki.trust).extend(signature)


def assert_is(pki, signature, level, name):
    conformance = check(signature, level)
    rules = conformance.assertions + conformance.requirements
    assert [each for each in rules if each.findings and each.id != "above-level"] == []
    # From E-C on, all that validation needs is in the file.
    offline = level not in ("E-BES", "E-EPES", "E-T")
    (report,) = Validator(pki.trust, offline=offline).verify(signature).signatures
    assert (report.indication, report.level) == ("TOTAL_PASSED", name)
    assert all(stamp.trusted for stamp in report.timestamps)
    assert "reference-unresolved" not in [finding.code for finding in report.findings]


def sha256(encodings):
    return [hashlib.sha256(bytes.fromhex(each)).hexdigest() for each in encodings]


@pytest.mark.parametrize("level", NAMED)
def test_sign_makes_each_level(pki, signed, level):
    assert_is(pki, signed[level], level, NAMED[level])
    assert OPENSSL.accepts(signed[level], DOCUMENT, pki.root_path)


@pytest.mark.parametrize(("base", "level"), [(b, n) for b, above in STEPS.items() for n in above])
def test_extend_reaches_each_level_from_each_base(pki, signed, base, level):
    extended = extend(pki, signed[base], level)
    on_references = oids.CERTIFICATE_REFERENCES in the_signer(signed[base]).unsigned
    assert_is(pki, extended, level, level if on_references else NAMED[level])
    before, after = the_signer(signed[base]), the_signer(extended)
    assert after.signed_fields_der == before.signed_fields_der
    assert {e.node.raw for e in before.unsigned.all} < {e.node.raw for e in after.unsigned.all}
    if level == "E-A":
        assert OPENSSL.accepts(extended, DOCUMENT, pki.root_path)


@pytest.mark.parametrize("level", ["E-BES", "E-EPES", "E-T", "E-A"])
def test_without_a_signing_time_verify_gives_the_extended_name(pki, level):
    build = Builder(pki)
    changes = {oids.SIGNING_TIME: None}
    if level == "E-EPES":
        under_policy = sign(pki, build.key, level, attributes=SignedAttributes(policy=POLICY))
        changes[oids.SIGNATURE_POLICY] = (
            the_signer(under_policy).signed.first(oids.SIGNATURE_POLICY).raw
        )
    assert_is(pki, extend(pki, build.file(build.signer(changes)), level), level, level)


def test_the_commands_walk_a_detached_signature_up_the_levels(pki, tmp_path):
    (tmp_path / "a").write_bytes(DOCUMENT)
    path = tmp_path / "a.p7s"
    path.write_bytes(Signer(pki.key(), level="E-BES", detached=True).sign(DOCUMENT))
    for level in ("E-C", "cades-e-x-2", "E-X-L-2", "E-A"):
        assert hsmsign("check", path, "--level", level).status == 1
        assert hsmsign("extend", path, "--level", level, "--in-place", *services(pki)).status == 0
        assert hsmsign("check", path, "--level", level).status == 0
        ran = hsmsign("verify", path, "--trust", pki.root_path, "--offline", "--json")
        assert ran.status == 0
        assert ran.record["signatures"][0]["level"] == level.upper().removeprefix("CADES-")


def test_e_c_keeps_its_revocation_data_and_can_grow_without_the_services(pki, signed):
    found = by_bouncy_castle(signed["E-C"])
    stored = [
        tlv.read(c).children()[1].raw for c in SignedData.parse(signed["E-C"]).revocation_choices
    ]
    assert len(found["ocsp-ref"]) == 2
    assert set(found["ocsp-ref"]) <= set(sha256(answer.hex() for answer in stored))
    extended = Extender("E-X-Long", validator=Validator(pki.trust, offline=True)).extend(
        signed["E-C"]
    )
    assert_is(pki, extended, "E-X-Long", "E-X-Long")


@pytest.mark.parametrize("source", ["ocsp", "crl"])
def test_bouncy_castle_finds_the_value_of_each_reference(pki, source):
    key = pki.key(ocsp=source == "ocsp")
    signature = sign(pki, key, "E-X-Long")
    found = by_bouncy_castle(signature)
    held = [choice.hex() for choice in SignedData.parse(signature).certificate_choices]
    path = [authority.signer.certificate_der.hex() for authority in (pki.ca, pki.root)]
    assert found["certificate-ref"][:2] == sha256(path)
    assert set(found["certificate-ref"]) <= set(sha256(held + found["certificate-value"]))
    assert set(sha256(found["certificate-value"])) <= set(found["certificate-ref"])
    assert found[f"{source}-ref"]
    assert found["ocsp-ref"] == sha256(found["ocsp-value"])
    assert found["crl-ref"] == sha256(found["crl-value"])
    issuer = pki.ca.certificate.subject.public_bytes().hex()
    assert found["crl-issuer"] == [issuer] * (source == "crl")


def test_attribute_references_hold_what_only_the_attribute_certificate_needs(pki):
    key, authority = pki.key(), pki.ca.attribute_authority.signer
    certified = [pki.attribute_certificate(key.certificate, "urn:role:notary")]
    options = {"attributes": SignedAttributes(attribute_certificates=certified)}
    signature = sign(pki, key, "E-X-Long", chain=pem(authority.certificate), **options)
    assert_is(pki, signature, "E-X-Long", "E-X-Long")
    found = by_bouncy_castle(signature)
    assert found["attribute-certificate-ref"] == sha256([authority.certificate_der.hex()])
    assert not set(found["attribute-certificate-ref"]) & set(found["certificate-ref"])
    # One answer for the authority's certificate, and one for the attribute certificate.
    assert len(found["attribute-ocsp-ref"]) == 2
    assert found["ocsp-ref"] + found["attribute-ocsp-ref"] == sha256(found["ocsp-value"])
    (role,) = Validator(pki.trust, offline=True).verify(signature).signatures[0].roles
    assert role.certified_by


def test_a_signed_assertion_brings_the_attribute_references_too(pki):
    attributes = SignedAttributes(signed_assertions=[b"<Assertion/>"])
    signature = sign(pki, pki.key(), "E-C", attributes=attributes)
    assert oids.ATTRIBUTE_CERTIFICATE_REFERENCES in the_signer(signature).unsigned
    assert_is(pki, signature, "E-C", "E-C")


def test_a_reference_without_its_value_is_a_warning_and_stops_the_long_levels(pki, signed):
    stripped = keeping(signed["E-C"], revocation=lambda _: False)
    (report,) = Validator(pki.trust).verify(stripped).signatures
    (finding,) = (each for each in report.findings if each.code == "reference-unresolved")
    assert (report.indication, report.level, finding.severity) == ("TOTAL_PASSED", "E-C", "warning")
    with pytest.raises(RefusedError, match="2 references"):
        extend(pki, stripped, "E-X-Long")


@pytest.mark.parametrize("level", ["E-C", *ABOVE_E_C[:-1]])
def test_direct_trust_is_refused(pki, level):
    key = pki.key()
    options = {"tsa": pki.tsa_url, "trust": [key.certificate, *pki.trust]}
    signature = Signer(key).sign(DOCUMENT)
    for job in (
        lambda: Signer(key, level=level, **options),
        lambda: Extender(level, **options).extend(signature),
    ):
        with pytest.raises(RefusedError) as refusal:
            job()
        assert refusal.value.code == "direct-trust"


@pytest.mark.parametrize(
    ("base", "level", "reason", "possible"),
    [
        ("E-C", "B-LT", "complete-certificate-references", "E-X-Long"),
        ("E-X-L-1", "B-LTA", "which that level forbids", "E-A"),
        ("E-BES", "E-EPES", "no signature policy", "B-B"),
    ],
)
def test_a_forbidden_step_names_the_reason_and_the_possible_level(
    pki, signed, tmp_path, base, level, reason, possible
):
    path = tmp_path / "a.p7m"
    path.write_bytes(signed[base])
    ran = hsmsign("extend", path, "--level", level, "--in-place", *services(pki))
    assert (ran.status, path.read_bytes()) == (1, signed[base])
    assert reason in ran.err
    assert f"possible is {possible}" in ran.err
