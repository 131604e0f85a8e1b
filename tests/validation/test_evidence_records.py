"""Evidence records: other people's, and ones that are built here to be wrong in one way each."""

import hashlib
import json
import subprocess
import sys
from pathlib import Path

import pytest

from hsmsign import FileError, Signer, Validator
from hsmsign.asn1 import oids
from hsmsign.cades import hash_tree
from hsmsign.cades.evidence_record import first_record
from hsmsign.cades.hash_tree import HashTree
from hsmsign.cms.signed_data import SignedData
from hsmsign.cms.signer_info import attribute
from hsmsign.crypto.digests import SHA256, SHA384, SHA512
from hsmsign.testing import Pki
from tests.support.cli import hsmsign

EXPECTED = Path(__file__).resolve().parents[3] / "shared/corpus/cades/expected.json"
CASES = [
    case
    for case in (json.loads(EXPECTED.read_text()) if EXPECTED.exists() else [])
    if any("evidence_records" in signature for signature in case.get("signatures", ()))
] or [{"file": "absent"}]
DOCUMENT = b"a document"


@pytest.mark.parametrize("kind", ["INIT", "CHAIN", "SEQ"])
@pytest.mark.parametrize("good", [True, False])
def test_published_record_gives_its_published_result(corpus, good, kind):
    record = corpus / f"evidence-records/ER_{'OK' if good else 'NOK'}_{kind}.ers"
    ran = hsmsign("verify", record, "--content", record.with_name("BIN.bin"), "--offline", "--json")
    assert [each["intact"] for each in ran.record["evidence_records"]] == [good]
    assert ran.status == (3 if good else 1)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_embedded_records_agree_with_their_notes(corpus, case):
    folder = corpus / "cades"
    content = case["content"] and folder / case["content"]
    found = Validator(offline=True).verify_file(folder / case["file"], content).evidence_records
    expected = [r for each in case["signatures"] for r in each.get("evidence_records", ())]
    assert len(found) == len(expected)
    for record, notes in zip(found, expected, strict=True):
        assert notes["incorporation"] == f"{record.source.upper()}_EVIDENCE_RECORD"
        stamps = [stamp.as_dict() for stamp in record.timestamps]
        for stamp, wanted in zip(stamps, notes["timestamps"], strict=True):
            assert {**wanted, "time": wanted["time"][:19] + "Z"}.items() <= stamp.items()
        checks = [r["intact"] for r in notes["references"] if "ORPHAN" not in r["type"]]
        checks += [stamp["imprint_intact"] for stamp in notes["timestamps"]]
        assert record.intact is (all(checks) and "faulty" not in case["note"])


@pytest.mark.parametrize("leaves", [1, 2, 3, 5, 8, 13])
def test_each_reduced_tree_leads_to_the_root(leaves):
    groups = [[SHA256.of(b"%d %d" % (n, m)) for m in range(n % 3 + 1)] for n in range(leaves)]
    tree = HashTree(SHA256, (hash_tree.node(SHA256, group) for group in groups))
    for position, group in enumerate(groups):
        lists = tree.reduced(position, group)
        assert set(group) <= set(lists[0] if lists else [tree.root])
        value = [] if lists else group
        for values in lists:  # by the letter of RFC 4998, 4.3
            value = [hashlib.sha256(b"".join(sorted([*values, *value]))).digest()]
        assert value == [tree.root]


@pytest.fixture(scope="module")
def _running(tmp_path_factory):
    with Pki(tmp_path_factory.mktemp("pki")) as running:
        yield running


@pytest.fixture
def pki(_running):
    _running.clock.set("2030-01-01")
    _running.new_generation()
    return _running


def sign(pki, content=DOCUMENT, **options):
    return Signer(pki.key(), clock=pki.clock, **options).sign(content)


def stamped(pki, digest, group, tsa=None):
    token = (tsa or pki.tsa).token(hash_tree.node(digest, group), digest.name)
    return digest, (tuple(group),), token


def record_over(pki, *objects, digest=SHA256, tsa=None):
    return first_record(*stamped(pki, digest, [digest.of(each) for each in objects], tsa))


def renewed(pki, record, *objects, digest=SHA256, tsa=None):
    group = record.renewal_group(digest, [digest.of(each) for each in objects])
    return record.renewed(*stamped(pki, digest, group, tsa))


def embedding(signature, record, oid=oids.INTERNAL_EVIDENCE_RECORD):
    signed = SignedData.parse(signature)
    signer = signed.signers[0]
    return signed.replacing(signer, signer.adding(attribute(oid, record.der))).encode()


def verify(pki, signature, record=None, content=None, *, after="3y", **options):
    """By default when the signer's certificate has expired, so that only a proof can save it."""
    pki.clock.advance(after)
    validator = Validator(pki.trust, clock=pki.clock, revocation="skip", offline=True, **options)
    return validator.verify(signature, content, evidence_record=getattr(record, "der", record))


def warnings(report):
    return {f.code for f in report.signatures[0].findings if f.severity == "warning"}


def test_record_proves_that_a_signature_is_older_than_its_certificates_expiry(pki):
    signature, sealed = sign(pki), pki.clock()
    record = record_over(pki, signature)
    report = verify(pki, signature, record)
    (found,) = report.evidence_records
    assert report
    assert (found.intact, found.trusted, found.covers) == (True, True, ("signature", "content"))
    assert found.proven_time == report.signatures[0].proven_time == sealed
    assert report.signatures[0].renew_by.time == pki.tsa.certificate.not_valid_after_utc
    assert not verify(pki, signature, after="0s")


def other_file(pki, signature):
    return record_over(pki, signature + b"\0")


def untrusted_service(pki, signature):
    return record_over(pki, signature, tsa=pki.new_tsa(issuer=pki.new_root()))


def tree_off_its_imprint(pki, signature):
    return first_record(SHA256, ((SHA256.of(signature),),), pki.tsa.stamp(b"other"))


def listed_above_the_first_list(pki, signature):
    pair = [SHA256.of(b"other"), SHA256.of(signature)]
    token = pki.tsa.token(hash_tree.node(SHA256, pair), "sha256")
    return first_record(SHA256, ((pair[0],), (pair[1],)), token)


def changed_token(pki, signature):
    record = record_over(pki, signature).der
    return record[:-1] + bytes([record[-1] ^ 1])


def renewal_of_something_else(pki, signature):
    return record_over(pki, signature).renewed(*stamped(pki, SHA256, [SHA256.of(b"other")]))


def new_tree_without_the_old_chain(pki, signature):
    return record_over(pki, signature).renewed(*stamped(pki, SHA512, [SHA512.of(signature)]))


def renewal_from_before(pki, signature):
    record = record_over(pki, signature)
    pki.clock.advance(hours=-1)
    return renewed(pki, record)


def cut_short(pki, signature):
    return record_over(pki, signature).der[:-20]


@pytest.mark.parametrize(
    "make",
    [
        other_file,
        untrusted_service,
        tree_off_its_imprint,
        listed_above_the_first_list,
        changed_token,
        renewal_of_something_else,
        new_tree_without_the_old_chain,
        renewal_from_before,
        cut_short,
    ],
)
def test_bad_record_proves_nothing_and_lowers_no_verdict(pki, make):
    signature = sign(pki)
    record, intact = make(pki, signature), make is untrusted_service
    report = verify(pki, signature, record, after="1d")
    assert report
    assert f"evidence-record-{'untrusted' if intact else 'broken'}" in warnings(report)
    assert [(r.intact, r.trusted) for r in report.evidence_records] == [(intact, False)]
    assert report.signatures[0].proven_time is None
    assert verify(pki, signature, record).indication == "INDETERMINATE"


@pytest.mark.parametrize("digest", [SHA256, SHA512])
@pytest.mark.parametrize(("wait", "holds"), [("11y", True), ("13y", False)])
def test_each_stamp_must_hold_at_the_time_of_the_next(pki, wait, holds, digest):
    signature = sign(pki)
    record = record_over(pki, signature)
    pki.clock.advance(wait)
    pki.new_generation()
    report = verify(pki, signature, renewed(pki, record, signature, digest=digest), after="9y")
    assert (bool(report), report.evidence_records[0].intact) == (holds, True)


def test_untrusted_renewal_adds_no_time_and_takes_none_away(pki):
    signature = sign(pki)
    pki.clock.advance("1d")
    stranger = pki.new_tsa(issuer=pki.new_root(), not_after=pki.clock().replace(year=2049))
    record = renewed(pki, record_over(pki, signature), tsa=stranger)
    assert verify(pki, signature, record)
    assert not verify(pki, signature, record, after="10y")


@pytest.mark.parametrize(
    ("wait", "digest", "holds"),
    [("4y", SHA512, True), ("4y", SHA384, False), ("6y", SHA512, False)],
)
def test_tree_must_be_renewed_before_its_digest_ends(pki, wait, digest, holds):
    signature = sign(pki)
    record = record_over(pki, signature, digest=SHA384)
    pki.clock.advance(wait)
    record = renewed(pki, record, signature, digest=digest)
    assert bool(verify(pki, signature, record, algorithm_ends={"sha384": "2035-01-01"})) is holds


def test_record_covers_a_detached_document(pki):
    signature = sign(pki, detached=True, digest="sha384")
    both, alone = record_over(pki, signature, DOCUMENT), record_over(pki, signature)
    changed = verify(pki, signature, both, b"another")
    assert (changed.indication, changed.evidence_records[0].intact) == ("TOTAL_FAILED", False)
    partly = verify(pki, signature, alone, DOCUMENT, algorithm_ends={"sha384": "2037-01-01"})
    assert partly.evidence_records[0].covers == ("signature",)
    assert "document-not-covered" in [f.code for f in partly.evidence_records[0].findings]
    assert (bool(partly), partly.signatures[0].renew_by.time.year) == (True, 2037)
    # Once the signer's digest has ended, only the record can vouch for the document.
    ended = {"algorithm_ends": {"sha384": "2035-01-01"}, "after": "0s"}
    assert verify(pki, signature, both, DOCUMENT, **ended)
    assert not verify(pki, signature, alone, DOCUMENT, **ended)


def test_record_covers_inner_layers(pki):
    twice = sign(pki, sign(pki))
    assert [bool(s) for s in verify(pki, twice, record_over(pki, twice)).signatures] == [True] * 2


def test_embedded_record_proves_its_own_layer_and_no_outer_one(pki):
    inner = sign(pki)
    report = verify(pki, sign(pki, embedding(inner, record_over(pki, inner))))
    assert [bool(signature) for signature in report.signatures] == [False, True]


def test_embedded_record_does_not_cover_what_was_added_later(pki):
    signature = sign(pki)
    signed = SignedData.parse(embedding(signature, record_over(pki, signature)))
    added = signed.adding(signers=[SignedData.parse(sign(pki)).signers[0].der]).encode()
    report = verify(pki, added)
    assert (report.evidence_records[0].intact, any(report.signatures)) == (False, False)


def test_embedded_record_does_not_keep_itself_alive_but_a_later_one_does(pki):
    signature, first = sign(pki), pki.clock()
    once = embedding(signature, record_over(pki, signature))
    pki.clock.advance("11y")
    pki.new_generation()
    twice = embedding(once, record_over(pki, once))
    assert not verify(pki, once)
    report = verify(pki, twice)
    assert (bool(report), report.signatures[0].proven_time) == (True, first)


def test_external_record_needs_the_document(pki):
    signature = sign(pki, detached=True)
    record = record_over(pki, signature, DOCUMENT)
    signature = embedding(signature, record, oids.EXTERNAL_EVIDENCE_RECORD)
    assert verify(pki, signature, content=DOCUMENT)
    (unchecked,) = verify(pki, signature).evidence_records
    assert (unchecked.intact, unchecked.trusted) == (None, False)


def test_record_on_its_own_is_judged_over_any_data(pki):
    record = renewed(pki, record_over(pki, DOCUMENT), DOCUMENT, digest=SHA512).der
    verdicts = [verify(pki, record, None, data).indication for data in (DOCUMENT, b"x", None)]
    assert verdicts == ["TOTAL_PASSED", "TOTAL_FAILED", "INDETERMINATE"]
    validator = Validator(pki.trust, clock=pki.clock)
    known = {"sha256": SHA256.of(DOCUMENT), "sha512": SHA512.of(DOCUMENT)}
    assert validator.verify(record, digests=known)
    assert not validator.verify(record, digests={"sha256": known["sha256"]})
    with pytest.raises(FileError, match="evidence record, but it is damaged"):
        validator.verify(record[:-9], DOCUMENT)


@pytest.mark.parametrize("kind", ["record", "time-stamp"])
def test_proof_of_time_does_not_pass_for_a_signature(pki, tmp_path, kind):
    proof = record_over(pki, DOCUMENT).der if kind == "record" else pki.tsa.stamp(DOCUMENT)
    assert verify(pki, proof, None, DOCUMENT)
    assert verify(pki, proof, None, DOCUMENT, policy="1.2.3").indication == "INDETERMINATE"
    (tmp_path / "a.P7S").write_bytes(proof)
    assert verify(pki, tmp_path / "a.P7S", None, DOCUMENT).indication == "INDETERMINATE"


def test_commands_find_the_record_and_its_file(pki, tmp_path):
    signature, record = tmp_path / "a.txt.p7m", tmp_path / "a.txt.p7m.ers"
    signature.write_bytes(sign(pki))
    options = ["--trust", pki.root_path, "--at", "2034-01-01", "--revocation", "skip"]
    assert hsmsign("verify", signature, *options).status == 3
    record.write_bytes(record_over(pki, signature.read_bytes()).der)
    for command in (["verify", signature], ["verify", record], ["extract", signature]):
        ran = hsmsign(*command, *options, "--report", tmp_path / "report.html", "--force")
        assert (ran.status, "Evidence record (file): intact" in ran.out) == (0, True)
    assert (tmp_path / "a.txt").read_bytes() == DOCUMENT


def test_signature_without_a_record_loads_no_code_for_records(pki):
    script = (
        "import sys, hsmsign; hsmsign.Validator(offline=True).verify(sys.stdin.buffer);"
        "print([name for name in sys.modules if 'hsmsign' in name and 'record' in name])"
    )
    done = subprocess.run([sys.executable, "-c", script], input=sign(pki), capture_output=True)
    assert done.stdout.strip() == b"[]", done.stderr
