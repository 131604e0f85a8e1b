import os
import subprocess

import pytest
from cryptography import x509

from hsmsign import Signer
from hsmsign.testing import Sandbox
from hsmsign.testing.soft_key import pem
from tests.support.cli import COMMAND, hsmsign
from tests.support.trusted_lists import DAY, JOURNAL, LONG_AGO, NOW, qc_statements, service
from tests.support.trusted_lists import europe as europe
from tests.support.trusted_lists import pki as pki

QUALIFIED = [qc_statements("compliance qscd esign")]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def update(europe, tmp_path):
    (tmp_path / "journal.pem").write_bytes(pem(europe.first_signer))
    command = ("trust", "update", "--lotl-url", europe.url, "--lotl-signers", "journal.pem")
    return lambda *more: hsmsign(*command, *more)


@pytest.fixture
def verify(tmp_path):
    def run(signature, *options):
        (tmp_path / "a.txt.p7m").write_bytes(signature)
        ran = hsmsign("verify", "a.txt.p7m", "--eu", "--json", *options)
        return ran.status, ran.record["signatures"][0]

    return run


def codes(result):
    return {finding["code"] for finding in result["findings"]}


def test_update_then_list_shows_countries_services_and_ages(europe, pki, update):
    assert "trust update" in hsmsign("trust", "list").err
    europe.publish("AT", service(pki.ca.certificate, name="Test\u202e CA"), issued=NOW - 3 * DAY)
    first = update()
    assert (first.status, first.err, first.out.count("updated")) == (0, "", 3)
    row = hsmsign("trust", "list").out.splitlines()[2].split()
    assert row[:4] + row[5:7] == ["AT", "current", "1", "1", "3", "days"]
    assert "Test\\u202e CA: CA/QC, granted since 2005-01-01" in hsmsign("trust", "list", "at").out
    later = hsmsign("trust", "list", "AT", "--json", "--at", NOW + 100 * DAY).record
    assert (later["state"], later["age_days"], len(later["entries"])) == ("lapsed", 103, 1)
    assert hsmsign("trust", "list", "XX").status == 2


def test_a_failed_list_is_named_and_sets_the_exit_status(europe, update):
    update()
    europe.site.pages["/AT"] = b"<html/>"
    ran = update()
    assert (ran.status, "AT list" in ran.err, "this copy is kept" in ran.out) == (4, True, True)
    del europe.site.pages["/BE"]
    ran = update("--json")
    assert ran.status == 6
    assert [(r["outcome"], [e["code"] for e in r["errors"]]) for r in ran.records] == [
        ("unchanged", []),
        ("failed", ["list-malformed"]),
        ("failed", ["list-unreachable"]),
    ]


def test_a_folder_with_missing_countries_is_no_failure(europe, update, tmp_path):
    del europe.site.pages["/BE"]
    europe.download(tmp_path / "lists")
    (tmp_path / "config.toml").write_text(f'lotl-url = "{europe.url}"')
    options = ("--from", "lists", "--offline", "--lotl-signers", "journal.pem")
    ran = hsmsign("trust", "update", *options, env={"HSMSIGN_CONFIG": "config.toml"})
    assert (ran.status, ran.out.splitlines()[-1], europe.site.seen) == (0, "Missing: BE", [])
    assert (update("--offline").status, europe.site.seen) == (2, [])


def test_without_a_terminal_the_first_update_refuses(europe):
    ran = hsmsign("trust", "update", "--lotl-url", europe.url, stdin=b"y\n")
    assert (ran.status, "--lotl-signers" in ran.err) == (2, True)
    assert hsmsign("trust", "list").out == ""


@pytest.mark.parametrize(("answer", "status", "stored"), [(b"y\n", 0, 3), (b"\n", 1, 0)])
def test_a_person_confirms_the_first_signers(europe, answer, status, stored):
    keyboard, terminal = os.openpty()
    os.write(keyboard, answer)
    command = [*COMMAND, "trust", "update", "--lotl-url", europe.url]
    done = subprocess.run(command, stdin=terminal, capture_output=True, text=True, timeout=60)
    os.close(terminal)
    os.close(keyboard)
    fingerprint = europe.first_signer.fingerprint(europe.first_signer.signature_hash_algorithm)
    assert fingerprint.hex(" ").upper() in done.stderr
    assert JOURNAL in done.stderr
    assert (done.returncode, len(hsmsign("trust", "list", "--json").records)) == (status, stored)


def test_verify_trusts_a_listed_ca_and_tells_the_qualification(europe, pki, verify):
    signature = Signer(pki.key(extensions=QUALIFIED), level="B-T", tsa=pki.tsa_url).sign(b"text")
    status, result = verify(signature)
    assert (status, result["qualification"]) == (3, "unknown")
    assert "trusted-lists-missing" in codes(result)
    europe.listing(service(pki.ca.certificate), service(pki.tsa.certificate, "TSA/QTST"))
    status, result = verify(signature)
    assert (status, result["qualification"], codes(result)) == (0, "qualified-signature", set())
    assert result["timestamps"][0]["qualified"] is True
    assert "trusted-lists-old" in codes(verify(signature, "--at", NOW + 99 * DAY)[1])
    assert hsmsign("verify", "a.txt.p7m").status == 3
    own_trust = hsmsign("verify", "a.txt.p7m", "--trust", pki.root_path, "--json").record
    assert own_trust["signatures"][0]["qualification"] is None


def test_a_time_stamp_service_is_no_ca_and_a_ca_no_time_stamp_service(europe, pki, verify):
    signature = Signer(pki.key(), level="B-T", tsa=pki.tsa_url).sign(b"text")
    outcomes = []
    for kind in ("TSA/QTST", "CA/QC", "Certstatus/OCSP"):
        europe.listing(service(pki.ca.certificate, kind))
        status, result = verify(signature)
        outcomes.append((status, result["timestamps"][0]["trusted"]))
    assert outcomes == [(3, True), (0, False), (3, False)]


def test_a_withdrawn_service_anchors_only_what_is_proven_older(europe, pki, verify):
    pki.clock.set(NOW - 20 * DAY)
    key = pki.key(extensions=QUALIFIED)
    stamped = Signer(key, level="B-T", tsa=pki.tsa_url, clock=pki.clock).sign(b"text")
    claimed = Signer(key, clock=pki.clock).sign(b"text")
    pki.clock.reset()
    late = Signer(key, level="B-T", tsa=pki.tsa_url).sign(b"text")
    history = [("withdrawn", NOW - 10 * DAY), ("granted", LONG_AGO)]
    europe.listing(
        service(pki.ca.certificate, history=history), service(pki.tsa.certificate, "TSA")
    )
    results = [verify(signature) for signature in (stamped, claimed, late)]
    assert [(status, result["qualification"]) for status, result in results] == [
        (0, "qualified-signature"),
        (3, "not-qualified"),
        (3, "not-qualified"),
    ]
    assert "anchor-not-in-force" in codes(results[1][1])


@pytest.mark.parametrize(("country", "status"), [("AT", 0), ("BE", 3)])
def test_a_listed_responder_answers_only_for_its_own_provider(europe, pki, verify, country, status):
    options = {"purposes": ["ocsp_signing"], "extensions": [x509.OCSPNoCheck()]}
    pki.ca.responder = pki.new_root().key("Test Responder", **options)
    services = {"AT": [service(pki.ca.certificate)], "BE": []}
    services[country].append(service(pki.ca.responder.certificate, "Certstatus/OCSP/QC"))
    europe.publish("BE", *services["BE"])
    europe.listing(*services["AT"])
    assert verify(Signer(pki.key(crl=False)).sign(b"text"))[0] == status


def test_trust_check_takes_the_lists(europe, pki, tmp_path):
    (tmp_path / "signer.pem").write_bytes(pem(pki.key().certificate))
    assert hsmsign("trust", "check", "signer.pem", "--eu").status == 3
    europe.listing(service(pki.ca.certificate))
    assert hsmsign("trust", "check", "signer.pem", "--eu").status == 0


def test_sign_and_extend_take_their_anchors_from_the_lists(europe, tmp_path):
    (tmp_path / "a.txt").write_text("text")
    with Sandbox(tmp_path / "sandbox") as box:
        eu = ("--eu", "--tsa", box.pki.tsa_url)
        sign = ("sign", "a.txt", "--key", box.uri, "--level", "B-LT", *eu)
        refused = hsmsign(*sign, env=box.env)
        assert (refused.status, "no trust anchor" in refused.err) == (2, True)
        assert not (tmp_path / "a.txt.p7m").exists()
        europe.listing(service(box.pki.ca.certificate), service(box.pki.tsa.certificate, "TSA"))
        assert hsmsign(*sign, env=box.env).status == 0
        assert hsmsign("extend", "a.txt.p7m", "--level", "B-LTA", "--in-place", *eu).status == 0
    ran = hsmsign("verify", "a.txt.p7m", "--eu", "--offline", "--json")
    assert (ran.status, ran.record["signatures"][0]["level"]) == (0, "B-LTA")


def test_the_2019_lists_alone_validate_a_hungarian_signature(corpus, tmp_path):
    lists, at = corpus / "trusted-lists" / "2019", ("--at", "2019-09-10", "--offline")
    (tmp_path / "lists").mkdir()
    for name in ("EU.xml", "HU.xml"):
        (tmp_path / "lists" / name).symlink_to(lists / name)
    signers = ("--lotl-signers", lists / "lotl-signers.pem")
    assert hsmsign("trust", "update", "--from", "lists", *signers, *at).status == 0
    ran = hsmsign("verify", corpus / "cades" / "Signature-C-HU_POL-3.p7m", "--eu", "--json", *at)
    (result,) = ran.record["signatures"]
    assert (ran.status, result["qualification"]) == (0, "qualified-signature")
    assert "Qualified KET e-Szigno CA 2009" in result["chain"][-1]["subject"]
