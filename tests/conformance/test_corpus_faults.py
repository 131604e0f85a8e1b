"""Other tools' signatures, and the faults that the corpus's notes describe."""

import json

import pytest

from hsmsign.conformance.checker import check
from tests.support.cli import hsmsign

FAILS = {
    "CAdESDoubleLTA.p7m": "CAdES_ASN/ATSHI/1",
    "Signature-C-DE_CRY-3.p7m": "CAdES_ASN/STS/2",
    "Signature-C-DE_CRY-4.p7m": "CAdES_ASN/STS/2 CAdES_ASN/SI/1",
    "Signature-C-HU_POL-3.p7m": "CAdES_ASN/SDCRL/1",
    "Signature-C-X-1.p7m": "imprint",
    "Signature-CBp-B-1.p7m": "CAdES_BB/STI/1 CAdES_ASN/STI/3",
    "cades-ats-v3-rev-val-crl.p7s": "CAdES_BB/ATSHI/1",
    "cades-ats-v3-wrong-cert.p7m": "CAdES_BB/ATSHI/1",
    "cades-broken-sig-tst-and-ats-v3.cms": "CAdES_BB/ATSHI/1",
    "cades-double-signing-certificate.p7m": "CAdES_BB/ESS/1 cardinality",
    "cades-double-signing-time.p7m": "CAdES_BS/STI/1 cardinality",
    "cades-dss1956.p7m": "CAdES_BB/ATSHI/1 imprint",
    "cades-duplicated-signed-attrs.p7m": "CAdES_BS/STI/1 cardinality",
    "cades-invalid-ocsp-responses-encoding.p7s": "CAdES_ASN/SDCRL/1",
    "cades-level-b-sig-policy-invalid-digest-algo.p7m": "policy-hash",
    "cades-lta-copied-atst.p7m": "CAdES_BB/ATSHI/1 imprint",
    "cades-t-copied-sigtst.p7m": "imprint",
    "cms-no-sign-cert.p7m": "CAdES_BS/SDC/1 CAdES_BB/ESS/1",
    "cms-wrong-sign-cert-hash-algo.pkcs7": "CAdES_BB/ESS/2",
    "dss-1188/Test.bin.sig": "CAdES_BB/ESS/1",
    "dss-1220/CAdES-BpLTA_modified_ats_hash_element.p7m": "imprint",
    "dss-1220/CAdES-BpT_modified_ts_hash.p7m": "imprint",
    "dss-1344/screenshot.png.signed_qes_detached.p7s": "CAdES_BB/ATSV2/1",
    "dss-1401/sig_with_atsv2.p7s": "CAdES_BB/ATSV2/1",
    "dss-1419/CAdES-BpB-att-SHA256-SHA3_256withRSAandMGF1.p7m": "algorithms-agree",
    "dss-1419/CAdES-BpB-att-SHA256-SHA512withRSA.p7m": "algorithms-agree",
    "dss-1419/CAdES-BpB-att-SHA3_512-SHA256withRSA.p7m": "algorithms-agree",
    "dss-2011/cades-enveloping-broken.pkcs7": "message-digest",
    "dss-646/CAdES_A_DETACHED.csig": "CAdES_BB/ATS/1 CAdES_ASN/SI/1",
    "dss-667/BER_reordered_prova.txt.p7m": "CAdES_ASN/SI/1",
    "evidence-record/C-B-B-wrong-er-attribute.p7m": "evidence-record",
    "evidence-record/C-E-ERS-detached-ber.p7s": "CAdES_BB/ESS/1",
    "evidence-record/C-E-ERS-two-er-mixed.p7m": "evidence-record",
}
FAILS_AS_BASELINE = {
    "cades-bes-signeddata-enveloping.p7m": "CAdES_BS/CTY/1",
    "cades-extended-bes.pkcs7": "CAdES_BS/STI/1",
    "counterSig.p7m": "CAdES_BS/STI/1",
    "no-key-info-cert.pkcs7": "CAdES_BS/SDC/1",
}
WARNS = {
    "Signature-C-X-1.p7m": "referenced-values strong-digest",
    "Signature-CBp-LT-2.p7m": "ocsp-response",
    "cades-b-copied-cnttst.p7m": "cardinality",
    "cades-broken-sig-tst.p7m": "signatures-hold",
    "cms-wrong-sign-cert-ref.p7m": "signatures-hold",
    "dss-1188/Test.bin.sig": "nothing-trails",
    "dss-1619/CAdES-XL-T1-Double-AV2.png.p7m": "CAdES_BB/SDCRL/3 digest-listed",
    "dss-768/FD1&FD2&FEA.pdf.p7m": "digest-listed",
}
SOUND = {
    "Signature-CBp-LT-2.p7m": "B-LT",
    "cades-e-lt.p7m": "E-X-Long",
    "cades-extended-a.pkcs7": "E-A",
    "cades-extended-epes-sig-pol-store.pkcs7": "E-EPES",
    "counterSignedLTA.p7s": "B-LTA",
    "dss-2011/cades-content-tst.pkcs7": "B-B",
    "dss-2011/cades-lta-detached.pkcs7": "B-LTA",
    "evidence-record/C-E-ERS.p7m": "B-LT",
    "evidence-record/CAdES-BpT.p7m": "B-T",
    "evidence-record/Double-C-B-B-basic.p7m": "B-B",
}


def test_the_whole_corpus_runs_and_the_levels_are_those_expected(corpus):
    cases = json.loads((corpus / "cades/expected.json").read_text())
    ran = hsmsign("check", "--json", *(corpus / "cades" / case["file"] for case in cases))
    for case, record in zip(cases, ran.records, strict=True):
        error = record.get("error", {}).get("code")
        assert error == (None if case["parses"] else "not-a-signature"), case["file"]
        expected = {each["level"] for each in case.get("signatures", ()) if "level" in each}
        assert expected <= {each["level_found"] for each in record.get("signers", ())}, case["file"]


def test_no_other_file_of_the_corpus_causes_an_internal_error(corpus):
    folders = ("rfc4134", "ml-dsa", "timestamped-data", "evidence-records", "policies")
    paths = [path for name in folders for path in (corpus / name).rglob("*") if path.is_file()]
    records = hsmsign("check", "--json", "--level", "E-A", *paths).records
    assert len(records) == len(paths)
    assert {record.get("error", {}).get("code") for record in records} == {None, "not-a-signature"}
    assert not any(record.get("conformant") for record in records)


@pytest.mark.parametrize(
    ("name", "ids", "level", "result"),
    [
        *((*row, None, "fail") for row in FAILS.items()),
        *((*row, "B-B", "fail") for row in FAILS_AS_BASELINE.items()),
        *((*row, None, "warning") for row in WARNS.items()),
    ],
)
def test_a_noted_fault_is_flagged(corpus, name, ids, level, result):
    report = check(corpus / "cades" / name, level)
    flagged = {each.id for each in report.assertions + report.requirements if each.result == result}
    assert flagged >= set(ids.split())


@pytest.mark.parametrize(("name", "level"), SOUND.items())
def test_a_sound_signature_of_another_tool_conforms(corpus, name, level):
    report = check(corpus / "cades" / name)
    assert (report.level, report.conformant) == (level, True)
