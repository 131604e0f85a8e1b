"""A demand stops every pass but the one that it describes."""

import pickle

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

import hsmsign
from hsmsign import Require
from hsmsign.testing.soft_key import SoftKey, pem
from tests.support import cli, forge
from tests.support.forge import DOCUMENT
from tests.support.trusted_lists import europe as europe
from tests.support.trusted_lists import qc_statements, service

ACME = "CN=Alice,2.5.4.5=IT-123,O=Acme\\, Inc."


def named(pki, subject=ACME, **options):
    return pki.key(x509.Name.from_rfc4514_string(subject), **options)


def signed_by(pki, first, *others):
    signed = forge.signer(pki, key=first).sign(DOCUMENT)
    for key in others:
        signed = forge.signer(pki, key=key).cosign(signed)
    return signed


def again(pki, key, name):
    """A second certificate for the same key."""
    certificate = pki.ca.issue(key.private_key.public_key(), name)
    return SoftKey(key.private_key, certificate, key.chain)


def met(pki, signed, *, content=None, options=None, **demands):
    """Whether the demands are met by a file that passes without them."""
    assert forge.validator(pki, **options or {}).verify(signed, content)
    validator = forge.validator(pki, require=Require(**demands), **options or {})
    report = validator.verify(signed, content)
    if not report:
        assert report.indication == "INDETERMINATE"
        assert report.findings[0].code == "requirement-unmet"
        for each in report.signatures:
            assert (each.indication, each.sub_indication) == (
                "INDETERMINATE",
                "SIG_CONSTRAINTS_FAILURE",
            )
            assert "requirement-unmet" in forge.codes(each)
    return bool(report)


def test_signer_by_certificate_folder_or_fingerprint(pki, tmp_path):
    alice, twin, bob = named(pki), named(pki), pki.key("Bob")
    (tmp_path / "alice.pem").write_bytes(pem(alice.certificate, *alice.chain))
    (tmp_path / "bob.der").write_bytes(bob.certificate_der)
    fingerprint = forge.verdict(pki, signed_by(pki, alice)).signer.fingerprint
    in_pairs = ":".join(fingerprint[at : at + 2] for at in range(0, 64, 2)).upper()
    for who in (
        *(alice.certificate, alice.certificate_der, tmp_path / "alice.pem", str(tmp_path)),
        *(f"sha256:{fingerprint}", f"SHA256:{in_pairs}"),
    ):
        assert met(pki, signed_by(pki, alice), signer=who)
        assert not met(pki, signed_by(pki, twin), signer=who)
    assert met(pki, signed_by(pki, bob), signer=tmp_path)


def test_a_renewed_certificate_is_told_from_a_stranger(pki):
    validator = forge.validator(pki, require=Require(signer=pki.key("Acme").certificate))
    for name in ("Acme", "Bolt"):
        report = validator.verify(forge.signature(pki.key(name)))
        assert ("the new certificate" in report.findings[0].hint) == (name == "Acme")


def test_ca_in_the_signers_file_is_not_the_signer(pki):
    ca = pki.ca.sub_ca("Signing CA", key_usage=["key_cert_sign", "crl_sign", "digital_signature"])
    alice = ca.key("Alice")
    by_the_ca = forge.signature(ca.signer)
    assert not met(pki, by_the_ca, signer=pem(alice.certificate, *alice.chain))
    assert met(pki, by_the_ca, signer=ca.certificate)


@pytest.mark.parametrize(
    ("who", "fits"),
    [
        ("serialNumber=IT-123", True),
        ("CN=Alice,serialNumber=IT-123,O=Acme\\, Inc.", True),
        ('O = "Acme, Inc.", commonName = Alice', True),
        ("o=acme\\2C inc.+2.5.4.3=ALICE", True),
        ("serialNumber=IT-12", False),
        ("serialNumber=IT-1234", False),
        ("O=Acme", False),
        ("CN=Alice,serialNumber=IT-124", False),
        ("OU=Alice", False),
    ],
)
def test_attributes_must_be_equal(pki, who, fits):
    assert met(pki, signed_by(pki, named(pki)), signer=who) is fits


@pytest.mark.parametrize("subject", ["CN=Not Acme", "CN=x\\,O=Acme", "O=Acme Evil", "OU=Acme"])
def test_name_that_merely_contains_the_wanted_one(pki, subject):
    assert not met(pki, signed_by(pki, named(pki, subject)), signer="O=Acme")


def test_file_named_like_attributes_does_not_choose_the_signer(pki, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mallory = pki.key("Mallory")
    (tmp_path / "O=Acme").write_bytes(mallory.certificate_der)
    assert not met(pki, signed_by(pki, mallory), signer="O=Acme")
    assert met(pki, signed_by(pki, mallory), signer="./O=Acme")


def test_each_of_several_signers_is_demanded(pki):
    alice, bob = pki.key("Alice"), pki.key("Bob")
    assert met(pki, signed_by(pki, alice, bob), signer=["CN=Alice", "CN=Bob"])
    assert not met(pki, signed_by(pki, alice), signer=["CN=Alice", "CN=Bob"])


def test_one_key_or_one_subject_counts_once(pki):
    alice, bob, second_alice = pki.key("Alice"), pki.key("Bob"), pki.key("ALICE")
    alias = again(pki, alice, "Carol")
    assert met(pki, signed_by(pki, alice, bob), signers=2)
    assert not met(pki, signed_by(pki, alice, bob), signers=3)
    assert not met(pki, signed_by(pki, alice, second_alice), signers=2)
    assert not met(pki, signed_by(pki, alice, alias), signers=2)
    # Alice's first certificate clashes with both others, which don't clash with each other.
    three = signed_by(pki, alice, second_alice, alias)
    assert met(pki, three, signers=2)
    assert not met(pki, three, signers=3)


def test_signers_of_inner_envelopes_count(pki):
    nested = forge.signer(pki, key=pki.key("Bob")).sign(signed_by(pki, pki.key("Alice")))
    assert met(pki, nested, signer=["CN=Alice", "CN=Bob"], signers=2)


def test_countersigner_does_not_count(pki):
    signed = forge.signer(pki, key=pki.key("Bob")).countersign(signed_by(pki, pki.key("Alice")))
    assert met(pki, signed, signer="CN=Alice")
    assert not met(pki, signed, signer="CN=Bob")
    assert not met(pki, signed, signers=2)


def test_time_stamp_meets_no_demand(pki):
    token, unit = pki.tsa.stamp(DOCUMENT), pki.tsa.signer.certificate
    assert forge.validator(pki).verify(token, DOCUMENT).kind == "time-stamp"
    assert not met(pki, token, content=DOCUMENT)
    assert not met(pki, token, content=DOCUMENT, signer=unit)
    stamped = forge.signer(pki, "B-T").sign(DOCUMENT)
    assert forge.validator(pki).verify(stamped).kind == "signature"
    assert met(pki, stamped)
    assert not met(pki, stamped, signer=unit)


def test_evidence_record_meets_no_demand(pki, tmp_path):
    signature = tmp_path / "a.p7m"
    signature.write_bytes(forge.signer(pki, "B-LT").sign(DOCUMENT))
    hsmsign.Archive(tmp_path, tsa=pki.tsa_url, validator=forge.validator(pki)).seal()
    assert forge.validator(pki).verify(f"{signature}.ers").kind == "evidence-record"
    assert not met(pki, f"{signature}.ers")
    assert met(pki, signature)


def test_required_signer_is_still_checked_for_revocation(pki, tmp_path):
    key = pki.key("Alice")
    signed = signed_by(pki, key)
    pki.revoke(key.certificate)
    validator = forge.validator(pki, require=Require(signer=key.certificate))
    report = validator.extract(signed, tmp_path / "out")
    assert report.signatures[0].sub_indication == "REVOKED_NO_POE"
    assert "whose signature does not pass" in report.findings[0].message
    assert not (tmp_path / "out").exists()


def test_failure_stays_a_failure(pki):
    changed = signed_by(pki, pki.key()).replace(b"Pay 100", b"Pay 900")
    assert forge.validator(pki, require=Require()).verify(changed).indication == "TOTAL_FAILED"


def test_each_level_meets_itself_and_those_below(pki):
    order = ["B-B", "B-T", "B-LT", "B-LTA"]
    for reached, level in enumerate(order):
        signed = forge.signer(pki, level).sign(DOCUMENT)
        assert [met(pki, signed, level=each) for each in order] == [n <= reached for n in range(4)]
    assert met(pki, signed, level="CAdES-T")


def test_untrusted_time_stamp_reaches_no_level(pki):
    stranger = pki.new_tsa(issuer=pki.new_root())
    signed = forge.stamped(signed_by(pki, pki.key()), stranger)
    assert forge.verdict(pki, signed).level == "B-T"
    assert not met(pki, signed, level="B-T")
    archived = forge.archive_stamped(forge.signer(pki, "B-LT").sign(DOCUMENT), stranger)
    assert forge.verdict(pki, archived).level == "B-LTA"
    assert met(pki, archived, level="B-LT")
    assert not met(pki, archived, level="B-LTA")


@pytest.mark.parametrize("revocation", ["require", "skip"])
def test_data_that_was_only_fetched_is_not_there(pki, revocation):
    signed = forge.signer(pki, "B-T").sign(DOCUMENT)
    short = forge.with_data(signed, crls=[pki.ca.crl()])
    whole = forge.with_data(short, crls=[pki.root.crl()])
    assert forge.verdict(pki, short).level == "B-LT"
    assert not met(pki, short, level="B-LT", options={"revocation": revocation})
    assert met(pki, whole, level="B-LT", options={"revocation": revocation})


def test_status_of_the_time_stamp_service_must_be_there_too(pki):
    authority = pki.root.sub_ca("Time CA")
    signed = forge.stamped(forge.signature(pki.key()), pki.new_tsa(issuer=authority))
    short = forge.with_data(signed, crls=[pki.ca.crl(), pki.root.crl()])
    assert not met(pki, short, level="B-LT")
    assert met(pki, forge.with_data(short, crls=[authority.crl()]), level="B-LT")


def test_every_signer_must_reach_the_level(pki):
    first = forge.signer(pki, "B-T", pki.key("Alice")).sign(DOCUMENT)
    assert not met(pki, forge.signer(pki, "B-B", pki.key("Bob")).cosign(first), level="B-T")
    assert met(pki, forge.signer(pki, "B-T", pki.key("Bob")).cosign(first), level="B-T")


@pytest.mark.parametrize(
    ("claims", "qualified"),
    [
        ("compliance qscd", True),
        ("compliance qscd eseal", True),
        ("compliance", False),
        ("", False),
    ],
)
def test_qualified_signature_or_seal(pki, europe, claims, qualified):
    europe.listing(service(pki.ca.certificate))
    signed = signed_by(pki, pki.key(extensions=[qc_statements(claims)]))
    assert met(pki, signed, qualified=True, options={"eu": True}) is qualified


def test_validator_keeps_its_demands_in_another_process(pki):
    validator = hsmsign.Validator(pki.trust, require=Require(signer=["CN=Alice"]))
    copy = pickle.loads(pickle.dumps(validator))
    assert copy.verify(signed_by(pki, pki.key("Alice")))
    assert not copy.verify(signed_by(pki, pki.key("Bob")))


@pytest.mark.parametrize(
    "demand",
    [
        *({"signer": each} for each in ("", [], "sha256:abcd", "sha1:" + "ab" * 20, "absent.pem")),
        *({"signer": each} for each in ("Colour=red", "CN=", "O=Acme, Inc.", "CN=a,", 5)),
        *({"signers": each} for each in (0, -1, "2", True, 10**6)),
        {"level": "B-X"},
        {"level": ""},
        {"qualified": "no"},
    ],
    ids=str,
)
def test_mistyped_demand_is_a_usage_error(demand):
    with pytest.raises(hsmsign.UsageError):
        Require(**demand)


def test_impossible_demands_are_refused_before_any_file_is_read(pki, tmp_path):
    (tmp_path / "empty").mkdir()
    for demand, said in [
        (("--require-signer", tmp_path / "empty"), "holds no readable certificate"),
        (("--require-signer", pki.root_path), "a CA's goes in --trust"),
        (("--require-signer", ""), "is empty"),
        (("--require-signers", "0"), "can't be demanded"),
        (("--require-level", ""), "is not a level"),
        (("--require-qualified",), "add --eu"),
    ]:
        ran = cli.hsmsign("verify", tmp_path / "absent.p7m", "--trust", pki.root_path, *demand)
        assert (ran.status, said in ran.err, "absent" in ran.err) == (2, True, False), ran.err


def test_verdict_names_the_demand_and_who_signed(pki, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.p7m").write_bytes(signed_by(pki, pki.key("Mallory")))
    arguments = ("a.p7m", "--trust", pki.root_path, "--require-signer", "CN=Alice")
    ran = cli.hsmsign("verify", *arguments)
    assert ran.status == 3
    assert "a valid signature by CN=Alice is required; it was signed by CN=Mallory" in ran.out
    assert "Trusted:   yes" in ran.out
    validator = hsmsign.Validator(pki.trust, require=Require(signer="CN=Alice"))
    assert str(validator.verify_file("a.p7m")) + "\n" == ran.out
    ran = cli.hsmsign("extract", *arguments)
    assert (ran.status, "nothing was written" in ran.err) == (3, True)
    assert cli.hsmsign("extract", *arguments, "--unverified").status == 2
    assert not (tmp_path / "a").exists()


def test_without_a_demand_even_a_quiet_extract_says_that_it_wrote_what_did_not_pass(pki, tmp_path):
    (tmp_path / "a.p7m").write_bytes(signed_by(pki, pki.key()))
    for trust, told in (((), True), (("--trust", pki.root_path), False)):
        ran = cli.hsmsign("extract", tmp_path / "a.p7m", "-q", "--force", *trust)
        assert ("wrote " in ran.out) == told


def test_profile_holds_demands_and_its_paths_start_from_the_config_file(pki, tmp_path):
    alice = pki.key("Alice")
    (tmp_path / "alice.der").write_bytes(alice.certificate.public_bytes(Encoding.DER))
    (tmp_path / "a.p7m").write_bytes(signed_by(pki, alice))
    (tmp_path / "config.toml").write_text(
        '[profiles.alice]\nrequire-signer = ["alice.der", "CN=Alice"]\nrequire-level = "B-B"\n'
        '[profiles.bob]\nrequire-signer = "CN=Bob"\n[profiles.two]\nrequire-signers = 2\n'
    )
    verify = ("verify", tmp_path / "a.p7m", "--trust", pki.root_path, "--profile")
    env = {"HSMSIGN_CONFIG": str(tmp_path / "config.toml")}
    assert [cli.hsmsign(*verify, p, env=env).status for p in ("alice", "bob", "two")] == [0, 3, 3]


def test_text_of_a_report_keeps_a_name_on_one_line(pki):
    report = forge.validator(pki).verify(signed_by(pki, pki.key("Eve\nb.p7m: TOTAL_PASSED")))
    assert not any(line.startswith("b.p7m") for line in str(report).splitlines())


def test_who_signed_only_a_detached_signature_or_a_stamp_did_not_sign_its_document(pki):
    alice = forge.signer(pki, key=pki.key("Alice"))
    bobs = forge.signer(pki, key=pki.key("Bob"), detached=True).sign(DOCUMENT)
    assert met(pki, alice.sign(bobs), content=DOCUMENT, signer="CN=Bob")
    assert not met(pki, alice.sign(bobs), content=DOCUMENT, signer="CN=Alice")
    assert not met(pki, alice.sign(pki.tsa.stamp(DOCUMENT)), content=DOCUMENT, signer="CN=Alice")


def test_extract_writes_nothing_that_the_required_signer_did_not_sign(pki, tmp_path):
    alices = forge.signer(pki, key=pki.key("Alice"), detached=True).sign(DOCUMENT)
    around = forge.signer(pki, key=pki.key("Mallory")).sign(alices + b"Pay 900.")
    validator = forge.validator(pki, require=Require(signer="CN=Alice"))
    with pytest.raises(hsmsign.FileError, match="detached"):
        validator.extract(around, tmp_path / "out", content=DOCUMENT)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("level", ["B-LTA", "E-A"])
def test_data_that_came_after_the_archive_time_stamp_is_not_archived(pki, level):
    stamped, crls = (
        forge.stamped(forge.signature(pki.key()), pki.tsa),
        [pki.ca.crl(), pki.root.crl()],
    )
    assert met(
        pki, forge.archive_stamped(forge.with_data(stamped, crls=crls), pki.tsa), level=level
    )
    late = forge.with_data(forge.archive_stamped(stamped, pki.tsa), crls=crls)
    assert met(pki, late, level="B-LT")
    assert not met(pki, late, level=level)
