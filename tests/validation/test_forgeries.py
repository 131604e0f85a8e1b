"""What a forger can build from public parts, or from a key that should no longer count."""

from datetime import timedelta

import pytest
from cryptography import x509

from hsmsign import Validator
from hsmsign.asn1 import der, oids, tlv
from hsmsign.cms.signed_data import SignedData
from hsmsign.cms.signer_info import attribute
from hsmsign.testing import SoftKey
from hsmsign.testing.authority import Authority
from tests.support import forge
from tests.support.forge import DOCUMENT, codes, verdict

DAY = timedelta(days=1)


def outcome(report):
    return report.indication, report.sub_indication


def test_the_unforged_signature_passes(pki):
    assert outcome(verdict(pki, forge.signature(pki.key()))) == ("TOTAL_PASSED", None)


def test_changed_content_fails_even_with_no_anchor(pki):
    changed = forge.signature(pki.key()).replace(b"100", b"900")
    assert outcome(verdict(pki, changed, trust=[])) == ("TOTAL_FAILED", "HASH_FAILURE")


def test_changed_signed_attribute_fails(pki):
    now = pki.clock()
    changed = forge.signature(pki.key(), at=now).replace(der.time(now), der.time(now - 9 * DAY))
    assert outcome(verdict(pki, changed)) == ("TOTAL_FAILED", "SIG_CRYPTO_FAILURE")


def test_swapped_certificate_with_the_same_key(pki):
    key = pki.key()
    other = pki.ca.issue(key.private_key.public_key(), "Test Director")
    swapped = forge.signature(key, named=other, certificates=[other, *key.chain])
    report = verdict(pki, swapped)
    assert outcome(report) == ("INDETERMINATE", "NO_SIGNING_CERTIFICATE_FOUND")
    assert report.signature_intact


def test_second_signing_certificate_attribute_must_agree(pki):
    key, other = pki.key(), pki.key()
    attributes = [*forge.usual_attributes(key).values()]
    attributes.append(forge.usual_attributes(other)[oids.SIGNING_CERTIFICATE_V2])
    assert not verdict(pki, forge.signature(key, attributes=sorted(attributes)))


def test_changed_content_type(pki):
    key = pki.key()
    signer = forge.signer_info(key, sorted(forge.usual_attributes(key).values()))
    retyped = forge.signed_data([signer], [key.certificate, *key.chain], content_type="2.999.1")
    assert outcome(verdict(pki, retyped)) == ("TOTAL_FAILED", "FORMAT_FAILURE")


@pytest.mark.parametrize("oid", [oids.MESSAGE_DIGEST, oids.CONTENT_TYPE])
@pytest.mark.parametrize("fault", ["twice", "two values", "missing"])
def test_digest_and_content_type_occur_exactly_once(pki, oid, fault):
    key = pki.key()
    attributes = forge.usual_attributes(key)
    own = attributes.pop(oid)
    value = tlv.read(own).fields()[1].value
    wrong = {"twice": [own, own], "two values": [attribute(oid, value, value)], "missing": []}
    signed = forge.signature(key, attributes=sorted([*attributes.values(), *wrong[fault]]))
    assert outcome(verdict(pki, signed)) == ("TOTAL_FAILED", "FORMAT_FAILURE")


def test_other_repeated_attribute_only_warns(pki):
    key = pki.key()
    attributes = forge.usual_attributes(key)
    twice = sorted([*attributes.values(), attributes[oids.SIGNING_TIME]])
    report = verdict(pki, forge.signature(key, attributes=twice))
    assert report
    assert "attribute-repeated" in codes(report)


def test_signed_attributes_presented_as_the_document(pki):
    key = pki.key()
    stolen = der.set_of(forge.usual_attributes(key).values())
    signer = forge.signer_info(key, None, content=stolen)
    report = verdict(pki, forge.signed_data([signer], [key.certificate, *key.chain], stolen))
    assert (report.signature_intact, report.indication) == (True, "TOTAL_FAILED")


def test_no_attributes_protect_no_other_content_type(pki):
    key = pki.key()
    parts = [forge.signer_info(key, None)], [key.certificate, *key.chain]
    assert verdict(pki, forge.signed_data(*parts)).level == "CMS"
    assert verdict(pki, forge.signed_data(*parts))
    assert not verdict(pki, forge.signed_data(*parts, content_type="2.999.1"))


def test_algorithm_protection_must_name_the_algorithms_in_use(pki):
    key = pki.key()
    claimed = der.sequence(
        der.sequence(der.oid("2.16.840.1.101.3.4.2.3")),
        der.explicit(1, der.oid("1.2.840.10045.4.3.4")),
    )
    attributes = [
        *forge.usual_attributes(key).values(),
        attribute(oids.ALGORITHM_PROTECTION, claimed),
    ]
    assert "algorithm-mismatch" in codes(
        verdict(pki, forge.signature(key, attributes=sorted(attributes)))
    )


def test_signers_own_root_inside_the_file(pki):
    root = pki.new_root(pki.root.certificate.subject)
    key = root.key("Test Signer")
    signed = forge.signature(key, certificates=[key.certificate, root.certificate])
    assert outcome(verdict(pki, signed)) == ("INDETERMINATE", "NO_CERTIFICATE_CHAIN_FOUND")
    assert pki.services.count == 0


@pytest.mark.parametrize("leaf_is_anchor", [False, True])
def test_leaf_acting_as_a_ca(pki, leaf_is_anchor):
    leaf = pki.key("Test Leaf", key_usage=[])
    key = Authority(pki, leaf).key("Test Director")
    signed = forge.signature(key, certificates=[key.certificate, leaf.certificate, *leaf.chain])
    trust = [leaf.certificate] if leaf_is_anchor else pki.trust
    report = verdict(pki, signed, trust=trust, revocation="skip")
    assert outcome(report) == ("INDETERMINATE", "CHAIN_CONSTRAINTS_FAILURE")


@pytest.mark.parametrize("anchor", ["root", "ca"])
def test_name_constraints_and_path_length_bind_anchors_too(pki, anchor):
    allowed = x509.Name([x509.NameAttribute(x509.NameOID.ORGANIZATION_NAME, "Allowed")])
    limit = x509.NameConstraints([x509.DirectoryName(allowed)], None)
    named, short = pki.root.sub_ca(extensions=[limit]), pki.root.sub_ca("Short", path_length=0)
    for top, key, passes in (
        (named, named.key(allowed), True),
        (named, named.key("Outside"), False),
        (short, short.key("Direct"), True),
        (short, short.sub_ca().key("Too deep"), False),
    ):
        trust = pki.trust if anchor == "root" else [top.certificate]
        assert bool(verdict(pki, forge.signature(key), trust=trust)) is passes


def test_key_usage_must_allow_signing(pki):
    assert "key-usage" in codes(verdict(pki, forge.signature(pki.key(key_usage=["key_agreement"]))))
    assert verdict(pki, forge.signature(pki.key(key_usage=["content_commitment"])))


def test_forged_certificate_signature(pki):
    key = pki.key()
    altered = x509.load_der_x509_certificate(
        key.certificate_der.replace(b"Test Signer", b"Test Chairs")
    )
    report = verdict(pki, forge.signature(SoftKey(key.private_key, altered, key.chain)))
    assert outcome(report) == ("INDETERMINATE", "CERTIFICATE_CHAIN_GENERAL_FAILURE")


@pytest.fixture(params=["expired", "revoked"])
def ended(request, pki):
    """A key that ended a day ago, with a time at which it was good, and the verdict it gets."""
    then = pki.clock() - 10 * DAY
    until = then + (9 if request.param == "expired" else 99) * DAY
    key = pki.key(not_before=then - DAY, not_after=until)
    crls = [pki.ca.crl(this_update=then + DAY)]
    if request.param == "revoked":
        pki.revoke(key.certificate, at=then + 9 * DAY)
    signed = forge.with_data(forge.signature(key, at=then), crls=crls)
    return signed, then, "OUT_OF_BOUNDS_NO_POE" if request.param == "expired" else "REVOKED_NO_POE"


def test_a_true_time_stamp_saves_an_ended_certificate(pki, ended):
    signed, then, _ = ended
    report = verdict(pki, forge.stamped(signed, pki.tsa, at=then))
    assert report
    assert report.proven_time == then.replace(microsecond=0)


def test_back_dated_signing_time_proves_nothing(pki, ended):
    signed, _, expected = ended
    report = verdict(pki, signed)
    assert (report.sub_indication, report.proven_time) == (expected, None)


def test_time_stamp_copied_from_another_signature(pki, ended):
    signed, then, expected = ended
    token = pki.tsa.stamp(forge.value_of(forge.signature(pki.key())), at=then)
    report = verdict(pki, forge.with_unsigned(signed, oids.SIGNATURE_TIME_STAMP, token))
    assert (report.sub_indication, report.timestamps[0].imprint_intact) == (expected, False)


@pytest.mark.parametrize(
    "fault",
    ["no purpose", "two purposes", "untrusted", "unbound", "rebound", "too young", "revoked"],
)
def test_time_stamp_from_a_service_that_does_not_hold(pki, ended, fault):
    signed, then, expected = ended
    tsa, options = pki.new_tsa(), {}
    if fault == "no purpose":
        tsa = pki.new_tsa(purposes=[])
    elif fault == "two purposes":
        tsa = pki.new_tsa(purposes=["time_stamping", "1.3.6.1.5.5.7.3.4"])
    elif fault == "untrusted":
        tsa = pki.new_tsa(issuer=pki.new_root())
    elif fault == "too young":
        tsa = pki.new_tsa(not_before=then + DAY)
    elif fault == "revoked":
        pki.revoke(tsa.signer.certificate, at=then + DAY)
    else:
        options = {"bound_to": False if fault == "unbound" else pki.ca.certificate}
    report = verdict(pki, forge.stamped(signed, tsa, at=then, **options))
    assert (report.sub_indication, report.timestamps[0].trusted) == (expected, False)


def test_altered_time_in_a_time_stamp(pki, ended):
    signed, then, expected = ended
    now = pki.clock()
    stamped = forge.stamped(signed, pki.tsa, at=now)
    report = verdict(pki, stamped.replace(der.generalized_time(now), der.generalized_time(then)))
    assert (report.sub_indication, report.timestamps[0].signature_intact) == (expected, False)


def test_content_time_stamp_says_nothing_of_when_it_was_signed(pki):
    then = pki.clock() - 10 * DAY
    key = pki.key(not_before=then - DAY, not_after=then + DAY)
    stamp = attribute(oids.CONTENT_TIME_STAMP, pki.tsa.stamp(DOCUMENT, at=then))
    signed = forge.signature(key, attributes=sorted([*forge.usual_attributes(key).values(), stamp]))
    report = verdict(pki, signed)
    assert (report.timestamps[0].trusted, report.sub_indication) == (True, "OUT_OF_BOUNDS_NO_POE")


def test_tsa_trust_splits_the_anchors(pki, ended):
    signed, then, expected = ended
    other = pki.new_root()
    own, foreign = (forge.stamped(signed, t, at=then) for t in (pki.tsa, pki.new_tsa(issuer=other)))
    assert verdict(pki, foreign, tsa_trust=other.certificate)
    assert verdict(pki, own, tsa_trust=other.certificate).sub_indication == expected
    assert not verdict(pki, forge.signature(other.key("Test Signer")), tsa_trust=other.certificate)


def test_attached_signature_with_another_content(pki):
    signed = forge.signature(pki.key())
    assert verdict(pki, signed, DOCUMENT)
    report = verdict(pki, signed, b"Pay 900 to the bearer.\n")
    assert (*outcome(report), report.digest_intact) == ("TOTAL_FAILED", "HASH_FAILURE", False)


def test_no_signers_at_all(pki):
    report = Validator(pki.trust).verify(forge.signed_data([], [pki.ca.certificate]))
    assert (report.indication, bool(report), codes(report)) == (
        "TOTAL_FAILED",
        False,
        {"no-signers"},
    )


def test_one_bad_parallel_signer_lowers_the_file(pki):
    good, bad = pki.key(), pki.new_root().key("Test Stranger")
    signers = [
        forge.signer_info(k, sorted(forge.usual_attributes(k).values())) for k in (good, bad)
    ]
    signed = forge.signed_data(signers, [good.certificate, bad.certificate, *good.chain])
    report = Validator(pki.trust).verify(signed)
    assert sorted(map(bool, report.signatures)) == [False, True]
    assert report.indication == "INDETERMINATE"


def test_countersignature_moved_to_another_signature(pki):
    countersigned = forge.signer(pki).countersign(forge.signature(pki.key()))
    (moved,) = SignedData.parse(countersigned).signers[0].countersignatures
    signed = forge.with_unsigned(forge.signature(pki.key()), oids.COUNTERSIGNATURE, moved.der)
    report = verdict(pki, signed)
    assert report.countersignatures[0].indication == "TOTAL_FAILED"
    assert report
    assert "countersignature-invalid" in codes(report)


def test_countersignature_presented_as_a_signature(pki):
    original = forge.signature(pki.key())
    parsed = SignedData.parse(forge.signer(pki).countersign(original))
    lifted = parsed.signers[0].countersignatures[0].der
    signed = forge.signed_data([lifted], parsed.certificate_choices, forge.value_of(original))
    assert outcome(verdict(pki, signed)) == ("TOTAL_FAILED", "FORMAT_FAILURE")


@pytest.mark.parametrize(
    ("permitted", "excluded", "name", "passes"),
    [
        (None, ".bank.example", "www.bank.example", False),
        (None, ".bank.example", "bank.example", True),
        (None, "", "www.bank.example", False),
        (".acme.example", None, "www.acme.example", True),
        (".acme.example", None, "acme.example", False),
        ("acme.example", None, "ACME.example.", True),
        ("acme.example", None, "notacme.example", False),
    ],
)
def test_dns_constraints_in_the_forms_that_cas_write(pki, permitted, excluded, name, passes):
    unused = x509.OtherName(x509.ObjectIdentifier("1.3.6.1.4.1.311.20.2.3"), der.utf8("@acme"))
    subtrees = (
        None if base is None else [x509.DNSName(base), unused] for base in (permitted, excluded)
    )
    ca = pki.root.sub_ca(extensions=[x509.NameConstraints(*subtrees)])
    key = ca.key("Test Signer", extensions=[x509.SubjectAlternativeName([x509.DNSName(name)])])
    assert bool(verdict(pki, forge.signature(key), revocation="skip")) is passes


@pytest.mark.parametrize("with_its_root", [True, False])
def test_a_root_that_copies_an_anchors_name_is_told_as_such(pki, with_its_root):
    twin = pki.new_root(pki.root.certificate.subject)
    key = twin.key()
    carried = [key.certificate, *[twin.certificate] * with_its_root]
    report = forge.verdict(pki, forge.signature(key, certificates=carried), offline=True)
    assert "but not to the anchor of that name" in report.findings[0].message
