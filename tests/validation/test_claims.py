"""What a signer says of itself: its policy and its roles."""

import hashlib
from datetime import timedelta

import pytest
from cryptography import x509

from hsmsign import SignedAttributes, Signer, UsageError, Validator
from hsmsign.asn1 import der, oids, tlv
from hsmsign.cms.signer_info import attribute
from hsmsign.conformance.checker import check
from tests.support.cli import hsmsign
from tests.support.misbuilt import DOCUMENT, SHA256, Builder, adding

POLICY = "1.3.6.1.4.1.32473.1"
TEXT = b"The rules."
ROLE = "urn:role:notary"


@pytest.fixture
def build(pki):
    return Builder(pki)


def sign(build, **values):
    return Signer(build.key, attributes=SignedAttributes(**values)).sign(DOCUMENT)


def verify(build, signature, **options):
    pki = build.pki
    return Validator(pki.trust, clock=pki.clock, **options).verify(signature).signatures[0]


def findings(report):
    return {finding.code: finding for finding in report.findings}


def test_a_policy_is_checked_against_the_given_text(build):
    signature = sign(build, policy=POLICY, policy_file=TEXT, policy_notice="Nur für Tests")
    report = verify(build, signature, policy=POLICY, policy_file=TEXT)
    assert report
    assert "policy-hash-intact" in findings(report)
    assert "rules were not evaluated" in findings(report)["policy-not-evaluated"].message
    assert "Nur für Tests" in findings(report)["policy-notice"].message
    other = verify(build, signature, policy_file=b"Other rules.")
    assert (other.indication, other.sub_indication) == ("INDETERMINATE", "POLICY_PROCESSING_ERROR")


def test_a_policy_is_checked_against_its_store(build):
    signature = sign(build, policy=POLICY, policy_file=TEXT, policy_store=True)
    assert "policy-hash-intact" in findings(verify(build, signature))
    swapped = signature.replace(TEXT, TEXT.upper())
    assert verify(build, swapped).sub_indication == "POLICY_PROCESSING_ERROR"
    assert verify(build, swapped, policy_file=TEXT)


def test_a_policy_that_is_not_at_hand_warns_and_is_not_fetched(build, pki):
    signature = sign(build, policy=POLICY, policy_file=TEXT, policy_uri=pki.ca.issuer_url)
    report = verify(build, signature, revocation="skip")
    assert report
    assert pki.ca.issuer_url in findings(report)["policy-unavailable"].message
    assert pki.services.count == 0


def test_a_policy_without_a_hash_is_never_said_to_match(build):
    report = verify(build, sign(build, policy=POLICY), policy_file=TEXT)
    assert report
    assert findings(report).keys() & {"policy-hash-unknown", "policy-hash-intact"} == {
        "policy-hash-unknown"
    }


def test_a_demanded_policy_must_be_the_signed_one(build):
    unreadable = build.signed(oids.SIGNATURE_POLICY, der.sequence(der.oid(POLICY)))
    implied = build.signed(oids.SIGNATURE_POLICY, der.NULL)
    unsigned = build.unsigned(
        oids.SIGNATURE_POLICY, der.sequence(der.oid(POLICY), der.sequence(SHA256, der.octets(b"")))
    )
    for signature in (sign(build), sign(build, policy=POLICY + "1"), unreadable, implied, unsigned):
        assert verify(build, signature)
        assert verify(build, signature, policy=POLICY).sub_indication == "SIG_CONSTRAINTS_FAILURE"


def test_the_command_takes_the_policy_and_its_text(build, pki, tmp_path):
    signature = sign(build, policy=POLICY, policy_file=TEXT, policy_notice="Aviso: sólo pruebas")
    for name, data in (("a.p7m", signature), ("right", TEXT), ("wrong", b"Other rules.")):
        (tmp_path / name).write_bytes(data)

    def run(*more):
        return hsmsign("verify", tmp_path / "a.p7m", "--trust", pki.root_path, *more)

    ran = run("--policy", POLICY, "--policy-file", tmp_path / "right")
    assert ran.status == 0
    assert "Aviso: sólo pruebas" in ran.out
    assert "rules were not evaluated" in ran.out
    assert run("--policy-file", tmp_path / "wrong").status == 3
    assert run("--policy", POLICY + "1").status == 3


@pytest.mark.parametrize(
    "hashed",
    [
        lambda policy: policy.raw,
        lambda policy: policy.value,
        lambda policy: b"".join(field.raw for field in policy.fields()[:2]),
    ],
    ids=["whole file", "RFC 5126", "embedded"],
)
def test_an_asn1_policy_matches_by_each_of_the_three_rules(build, corpus, hashed):
    right, wrong = ((corpus / f"policies/PA_AD_{n}_v2_3.der").read_bytes() for n in ("RB", "RT"))
    value = der.octets(hashlib.sha256(hashed(tlv.parse(right))).digest())
    claim = der.sequence(der.oid(POLICY), der.sequence(SHA256, value))
    signature = build.signed(oids.SIGNATURE_POLICY, claim)
    assert "policy-hash-intact" in findings(verify(build, signature, policy_file=right))
    assert not verify(build, signature, policy_file=wrong)
    # A policy that was altered but still carries the old hash is not the one that was signed.
    assert not verify(build, signature, policy_file=right.replace(b"Brasil", b"Brazil"))


def test_another_tools_hash_of_the_spanish_policy_matches(corpus):
    validator = Validator(
        offline=True, policy_file=corpus / "policies/politica_de_firma_anexo_1.pdf"
    )
    path = corpus / "cades/dss-728/CADES-B-DETACHED-withpolicy1586434883385020407.cades"
    assert "policy-hash-intact" in findings(validator.verify(path.read_bytes()).signatures[0])


def carrying(build, certificate):
    """Built by hand, because sign refuses some of these certificates."""
    value = der.sequence(der.explicit(1, der.sequence(der.explicit(0, certificate))))
    return build.signed(oids.SIGNER_ATTRIBUTES_V2, value)


def test_a_role_shows_as_claimed_or_certified(build, pki, tmp_path):
    certified = [pki.attribute_certificate(build.key.certificate, ROLE)]
    attributes = SignedAttributes(roles=["Director"], attribute_certificates=certified)
    authority = pki.ca.attribute_authority.certificate
    signature = Signer(build.key, attributes=attributes, chain=authority).sign(DOCUMENT)
    (tmp_path / "a.p7m").write_bytes(signature)
    command = ("verify", tmp_path / "a.p7m", "--trust", pki.root_path)
    roles = hsmsign(*command, "--json").record["signatures"][0]["roles"]
    assert [(r["name"], r["status"]) for r in roles] == [
        ("Director", "claimed"),
        (ROLE, "certified"),
    ]
    assert "Test Attribute Authority" in roles[1]["certified_by"]
    assert f"{ROLE} (certified by" in hsmsign(*command).out


def issued(pki, key, **options):
    return pki.attribute_certificate(key.certificate, ROLE, **options)


def revoked(pki, key):
    certificate = issued(pki, key)
    pki.revoke(certificate, at=pki.clock() - timedelta(hours=1))
    return certificate


def of_a_revoked_authority(pki, key):
    pki.revoke(pki.ca.attribute_authority.certificate, at=pki.clock() - timedelta(hours=1))
    return issued(pki, key)


def of_an_untrusted_authority(pki, key):
    pki.ca.attribute_authority = pki.new_root().attribute_authority
    return issued(pki, key)


def of_the_signer_itself(pki, key):
    pki.ca.attribute_authority.signer = key
    pki.ca.attribute_authority.certificate = key.certificate
    return issued(pki, key)


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda pki, key: issued(pki, pki.key()), "someone else"),
        (lambda pki, key: issued(pki, key, not_after=pki.clock() - timedelta(1)), "not valid"),
        (lambda pki, key: issued(pki, key, not_before=pki.clock() + timedelta(1)), "not valid"),
        (lambda pki, key: issued(pki, key).replace(b"notary", b"bishop"), "verifies its signature"),
        (lambda pki, key: issued(pki, key, ocsp=False, crl=False), "revocation"),
        (revoked, "revoked"),
        (of_a_revoked_authority, "revoked"),
        (of_an_untrusted_authority, "trust"),
        (of_the_signer_itself, "the signer issued it"),
    ],
)
def test_a_certificate_that_does_not_hold_leaves_its_role_claimed(build, pki, make, reason):
    signature = carrying(build, make(pki, build.key))
    report = verify(build, signature, chain=pki.ca.attribute_authority.certificate)
    assert report
    assert [role.certified_by for role in report.roles] == [None]
    assert reason in findings(report)["role-not-certified"].message


def test_a_certificate_that_can_not_be_revoked_needs_no_revocation_data(build, pki):
    none_available = x509.UnrecognizedExtension(x509.ObjectIdentifier("2.5.29.56"), der.NULL)
    certificate = issued(pki, build.key, ocsp=False, crl=False, extensions=[none_available])
    report = verify(
        build, carrying(build, certificate), chain=pki.ca.attribute_authority.certificate
    )
    assert report.roles[0].certified_by


def test_an_untrusted_signer_has_no_certified_role(build, pki):
    signature = carrying(build, issued(pki, build.key))
    authority = pki.ca.attribute_authority.certificate
    (report,) = Validator(authority, revocation="skip").verify(signature).signatures
    assert [role.certified_by for role in report.roles] == [None]


def test_an_unsigned_role_is_not_shown(build):
    claims = der.sequence(der.explicit(0, der.sequence(attribute(oids.ROLE, der.utf8("King")))))
    assert verify(build, adding(build.file(), oids.SIGNER_ATTRIBUTES_V2, claims)).roles == ()


def test_the_deprecated_signer_attributes_are_still_read(build, pki):
    claimed = der.explicit(0, der.sequence(attribute(oids.ROLE, der.utf8("Director"))))
    value = der.sequence(claimed, der.explicit(1, issued(pki, build.key)))
    signature = build.signed(oids.SIGNER_ATTRIBUTES, value)
    roles = verify(build, signature, chain=pki.ca.attribute_authority.certificate).roles
    assert [(r.name, bool(r.certified_by)) for r in roles] == [("Director", False), (ROLE, True)]


def test_signed_assertions_are_said_to_prove_nothing(build):
    report = verify(build, sign(build, signed_assertions=[b"<Assertion/>"]))
    assert "prove nothing" in findings(report)["not-evaluated"].message


def test_sign_refuses_the_attribute_certificate_of_someone_else(build, pki):
    with pytest.raises(UsageError, match="was not issued to"):
        sign(build, attribute_certificates=[issued(pki, pki.key())])


@pytest.mark.parametrize("ocsp", [True, False], ids=["ocsp", "crl"])
def test_b_lt_keeps_a_role_certified_offline_after_its_certificate_ends(build, pki, ocsp):
    certificate = issued(pki, build.key, ocsp=ocsp, not_after=pki.clock() + timedelta(hours=1))
    signature = Signer(
        build.key,
        level="B-LT",
        attributes=SignedAttributes(attribute_certificates=[certificate]),
        chain=pki.ca.attribute_authority.certificate,
        tsa=pki.tsa_url,
        trust=pki.trust,
    ).sign(DOCUMENT)
    assert not any(each.findings for each in check(signature, "B-LT").assertions)
    pki.clock.advance(hours=2)
    report = verify(build, signature, offline=True)
    assert report
    assert report.roles[0].certified_by
