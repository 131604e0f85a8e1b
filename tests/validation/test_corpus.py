"""Other people's files, against the results that are published with them."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

import hsmsign
from hsmsign import Validator

EXPECTED = Path(__file__).resolve().parents[3] / "shared/corpus/cades/expected.json"
CASES = json.loads(EXPECTED.read_text()) if EXPECTED.exists() else [{"file": "absent"}]


def differences(expected, actual):
    """How one reported signature differs from an expected one. Absent keys are not checked."""
    found = [
        f"{key}: {actual[key]} for {expected[key]}"
        for key in ("level", "signature_intact", "digest_intact")
        if key in expected and actual[key] != expected[key]
    ]
    if (actual["signer"] or {}).get("serial") != expected["serial"]:
        found.append("another signer")
    stamps = list(actual["timestamps"])
    for stamp in expected["timestamps"]:
        wanted = {**stamp, "time": stamp["time"][:19] + "Z"}
        match = next((s for s in stamps if wanted.items() <= s.items()), None)
        if match is None:
            found.append(f"no time-stamp like {stamp} in {stamps}")
        else:
            stamps.remove(match)
    if len(actual["countersignatures"]) != len(expected["countersignatures"]):
        found.append("another number of countersignatures")
    for pair in zip(expected["countersignatures"], actual["countersignatures"], strict=False):
        found += differences(*pair)
    return found


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_signature_gives_its_published_results(corpus, case):
    folder = corpus / "cades"

    def signatures(**options):
        chain = [folder / name for name in case.get("chain", ())]
        content = case["content"] and folder / case["content"]
        report = Validator(chain=chain, offline=True, **options).verify_file(
            folder / case["file"], content
        )
        return json.loads(json.dumps(report.as_dict()))["signatures"]

    if not case["parses"]:
        with pytest.raises(hsmsign.FileError):
            signatures()
        return
    found = signatures()
    assert len(found) == len(case["signatures"])
    for expected in case["signatures"]:
        at = min(range(len(found)), key=lambda n: len(differences(expected, found[n])))
        assert differences(expected, found[at]) == []
        for verdict in expected.get("verdicts", ()):
            trust = [folder / verdict["trust"]] if verdict["trust"] else []
            judged = signatures(trust=trust, at=verdict["at"])[at]
            assert judged["indication"] == verdict["indication"], judged["findings"]


def test_all_pkits_paths_are_right_in_one_call(corpus):
    certs = corpus / "pkits/certs"
    paths = sorted(p for p in certs.iterdir() if p.name.startswith(("Valid", "Invalid")))
    assert len([path for path in paths if "DSA" not in path.name]) == 200
    options = ["--trust", certs / "TrustAnchorRootCertificate.crt", "--chain", certs]
    options += ["--crl", corpus / "pkits/crls", "--at", "2020-01-01", "--offline", "--json"]
    command = [sys.executable, "-m", "hsmsign", "trust", "check", *options, *paths]
    done = subprocess.run(command, capture_output=True, text=True)
    verdicts = {Path(r["file"]).name: r for r in map(json.loads, done.stdout.splitlines())}
    assert len(verdicts) == len(paths), done.stderr
    wrong = {
        name: verdict["findings"]
        for name, verdict in verdicts.items()
        if "DSA" not in name
        and (verdict["indication"] == "TOTAL_PASSED") != name.startswith("Valid")
    }
    assert wrong == {}


def rfc4134(corpus, name, **options):
    folder = corpus / "rfc4134"
    roots = [folder / "CarlDSSSelf.cer", folder / "CarlRSASelf.cer"]
    validator = Validator(roots, offline=True, at="2003-01-01", **options)
    return validator.verify_file(folder / name, folder / "ExContent.bin" if "4.3" in name else None)


@pytest.mark.parametrize(
    "name", [*(f"4.{n}.bin" for n in (1, 2, 3, 4, 5, 6, 7, 10)), "4.8.eml", "4.9.eml"]
)
def test_rfc4134_signatures_verify(corpus, name):
    report = rfc4134(corpus, name, revocation="skip")
    assert len(report.signatures) == (2 if name == "4.6.bin" else 1)
    assert len(report.signatures[0].countersignatures) == (name == "4.4.bin")
    for signature in (*report.signatures, *report.signatures[0].countersignatures):
        assert (signature.signature_intact, signature.digest_intact) == (True, True)
        assert signature.level == "CMS"
    assert report, report.signatures[0].findings


def test_rfc4134_bundle_without_signers_does_not_pass(corpus):
    report = rfc4134(corpus, "4.11.bin")
    assert (bool(report), report.signatures) == (False, ())


def test_rfc4134_crl_revokes_its_users(corpus):
    report = rfc4134(corpus, "4.1.bin", crls=corpus / "rfc4134/CarlDSSCRLForAll.crl")
    assert report.signatures[0].sub_indication == "REVOKED_NO_POE"


@pytest.mark.parametrize("size", [44, 65, 87])
def test_ml_dsa_verifies_with_its_own_certificate_only(corpus, size):
    signature = corpus / f"ml-dsa/SignedData_ML-DSA-{size}.pem"
    own = Validator(corpus / f"ml-dsa/ML-DSA-{size}.cert.pem", offline=True, at="2025-01-01")
    signed = own.verify_file(signature).signatures[0]
    assert (signed.signature_intact, signed.digest_intact) == (True, True)
    assert Validator(offline=True).verify_file(signature).signatures[0].signature_intact is None


def test_timestamped_data_has_three_intact_stamps(corpus):
    folder = corpus / "timestamped-data"
    file = folder / "FileDaFirmare.txt.tsd.der"
    report = Validator(offline=True).verify_file(file)
    stamps = report.signatures[0].timestamps
    assert [(s.imprint_intact, s.signature_intact) for s in stamps] == [(True, True)] * 3
    other = Validator(offline=True).verify_file(file, folder / "FileDaFirmare.data")
    assert other.indication == "TOTAL_FAILED"


@pytest.mark.parametrize(("content", "intact"), [(b"Test123", True), (b"x", False), (None, None)])
def test_bare_time_stamp_is_checked_against_its_document(corpus, content, intact):
    report = Validator(offline=True).verify_file(corpus / "cades/d-trust.tsr", content)
    (stamp,) = report.signatures[0].timestamps
    assert (stamp.imprint_intact, stamp.signature_intact) == (intact, True)
    assert report.indication == ("TOTAL_FAILED" if intact is False else "INDETERMINATE")
