"""`check` as a whole: its targets, its report and its command."""

import base64
import dataclasses
import io
import random

import pytest

import hsmsign as library
from hsmsign import Extender, SignedAttributes, Signer
from hsmsign.asn1 import der, oids
from hsmsign.conformance.checker import check
from tests.support.cli import hsmsign
from tests.support.misbuilt import DOCUMENT, adding, the_signer


def failures(report):
    rules = report.assertions + report.requirements
    return {each.id: [f.where for f in each.findings] for each in rules if each.result == "fail"}


@pytest.fixture
def saved(tmp_path):
    def save(data, name="a.p7m"):
        (tmp_path / name).write_bytes(data)
        return tmp_path / name

    return save


def test_the_default_target_is_the_level_found(build):
    signature = build.signed(oids.SIGNING_TIME, None)
    report = check(signature)
    assert (report.level, report.conformant) == ("E-BES", True)
    assert {a.result for a in report.assertions if "_BS/" in a.id} == {"not-applicable"}
    assert failures(check(signature, "cades-b-b")) == {"CAdES_BS/STI/1": ["signer 1"]}


@pytest.mark.parametrize(
    ("key_type", "options"),
    [
        ("rsa2048", {"pss": True, "format": "pem"}),
        ("p384", {"digest": "sha3-384", "format": "smime", "detached": True}),
        ("ed25519", {"format": "smime"}),
        ("ed448", {}),
    ],
)
def test_whatever_we_sign_cosign_and_renew_conforms(build, key_type, options):
    services = {"tsa": build.pki.tsa_url, "trust": build.pki.trust}
    attributes = SignedAttributes(algorithm_protection=True, content_timestamp=True)
    key = build.pki.key(key_type=key_type)
    signer = Signer(key, level="B-LTA", attributes=attributes, **services, **options)
    cosigned = Signer(build.key, level="B-T", **services).cosign(signer.sign(DOCUMENT))
    renewed = Extender(digest="sha512", **services).extend(
        Signer(key).countersign(cosigned, signer=1)
    )
    report = check(renewed, "B-LTA")
    assert len(report.signers) == 3
    assert [each for each in report.assertions + report.requirements if each.findings] == []


def test_plain_cms_is_held_to_b_b(build):
    report = check(build.signed(oids.SIGNING_CERTIFICATE_V2, None))
    assert (report.level, report.signers[0].level_found) == ("B-B", "CMS")
    assert failures(report) == {"CAdES_BB/ESS/1": ["signer 1"]}


def test_every_parallel_signer_is_held_to_the_target(build):
    signature = Signer(build.pki.key("Second Signer")).cosign(build.made("B-T"))
    found = check(signature)
    assert found.conformant
    (lower,) = (signer.where for signer in found.signers if signer.level == "B-B")
    assert failures(check(signature, "B-T")) == {"CAdES_BB/STS/1": [lower]}


def test_countersigners_are_checked_at_their_own_level(build):
    signature = build.made("B-T")
    assert check(Signer(build.key).countersign(signature), "B-T")
    changes = {oids.CONTENT_TYPE: None, oids.SIGNER_LOCATION: der.sequence()}
    counter = build.signer(changes, over=the_signer(signature).signature)
    assert failures(check(adding(signature, oids.COUNTERSIGNATURE, counter))) == {
        "CAdES_ASN/SL/4": ["countersigner 1.1, signer-location"]
    }


def test_inner_layers_are_checked_at_their_own_level(build):
    outer = Signer(build.key, level="B-T", tsa=build.pki.tsa_url)
    assert check(outer.sign(build.file()), "B-T")
    assert failures(check(outer.sign(build.signed(oids.MESSAGE_DIGEST, None)))) == {
        "CAdES_BB/MD/1": ["layer 1, signer 1"]
    }
    assert failures(check(outer.sign(build.file(version=None)))) == {
        "CAdES_BB/CMSV": ["layer 1, SignedData"],
        "signed-data": ["layer 1"],
    }


def test_a_detached_archive_imprint_is_checked_without_the_document(build):
    options = {"tsa": build.pki.tsa_url, "trust": build.pki.trust}
    signature = Signer(build.key, level="B-LTA", detached=True, **options).sign(DOCUMENT)
    assert check(signature, "B-LTA")
    value = the_signer(signature).signed.first(oids.MESSAGE_DIGEST).value
    (where,) = failures(check(signature.replace(value, bytes(32))))["imprint"]
    assert "archive-time-stamp-v3" in where


def test_it_uses_no_network(build):
    signature = build.made("B-T")
    before = build.pki.services.count
    assert not check(signature, "B-LTA")
    assert build.pki.services.count == before


def test_an_unreadable_file_is_explained_through_its_wrapping(build):
    report = check(io.BytesIO(base64.encodebytes(build.file(content=None))))
    assert failures(report) == {"CAdES_BB/ECI": ["SignedData"]}


def test_a_flood_of_findings_is_cut_short(build):
    report = check(build.unsigned(oids.CERTIFICATE_VALUES, der.sequence(der.NULL * 500)))
    (flooded,) = (each for each in report.assertions if each.result == "fail")
    assert (len(flooded.findings), flooded.findings[-1].found) == (51, "450 more")


def test_the_report_is_frozen(build):
    with pytest.raises(dataclasses.FrozenInstanceError):
        check(build.file()).level = "B-LTA"


def test_damage_anywhere_gives_a_report_or_a_clear_error(build):
    signature, chance, outcomes = build.made("E-X-L-2"), random.Random(1), set()
    for _ in range(150):
        damaged = bytearray(signature)
        damaged[chance.randrange(len(damaged))] ^= 1 << chance.randrange(8)
        try:
            outcomes.add(check(bytes(damaged), "E-X-L-2").conformant)
        except library.FileError as error:
            assert error.hint
    assert False in outcomes


def test_json_has_each_assertion_once(build, saved):
    path = saved(build.signed(oids.MIME_TYPE, der.ia5("a/b")))
    ran = hsmsign("check", path, "--json")
    record = ran.record
    assert record == check(path).as_dict()
    assert (ran.status, record["file"], record["conformant"]) == (1, str(path), False)
    assert len({each["id"] for each in record["assertions"]}) == len(record["assertions"]) == 141
    assert {each["result"] for each in record["assertions"]} == {"pass", "fail", "not-applicable"}
    (failed,) = (each for each in record["assertions"] if each["result"] == "fail")
    assert failed["id"] == "CAdES_ASN/MT/2"
    assert failed["findings"] == [
        {
            "result": "fail",
            "where": "signer 1, mime-type",
            "found": "found IA5String where UTF8String belongs",
        }
    ]


def test_the_text_shows_what_is_broken_and_all_shows_the_rest(build, saved):
    path = saved(build.file())
    ran = hsmsign("check", path, "--level", "B-T")
    assert ran.status == 1
    assert ran.out.startswith(f"{path}: does not conform to CAdES-B-T\n")
    assert "fail CAdES_BB/STS/1" in ran.out
    assert "signer 1: signature-time-stamp is missing" in ran.out
    assert ran.out.count("CAdES_") == 1
    ran = hsmsign("check", "-", "--all", stdin=build.file())
    assert (ran.status, ran.out.count("CAdES_")) == (0, 141)


def test_a_batch_goes_on_past_what_is_no_signature(build, saved, tmp_path):
    others = [
        saved(b"%PDF-1.7", "a.pdf"),
        saved(build.file()[:-9], "short.p7m"),
        saved(build.token, "a.tst"),
        saved(build.issuer, "a.cer"),
        tmp_path / "absent",
    ]
    ran = hsmsign("check", *others, saved(build.file()), "--json")
    assert ran.status == 4
    assert ["error" in record for record in ran.records] == [True] * 5 + [False]
    assert hsmsign("check", *others, saved(build.file(version=None))).status == 1


def test_a_wrong_level_is_a_usage_error(build, saved):
    ran = hsmsign("check", saved(build.file()), "--level", "B-X")
    assert (ran.status, ran.out) == (2, "")
    assert "E-X-Long" in ran.err
