"""B-B to B-LTA, as other programs see them."""

import hashlib
import subprocess
from datetime import datetime

import pytest
from asn1crypto import cms

import hsmsign
from hsmsign.asn1 import der, tlv
from hsmsign.cms.signed_data import SignedData
from hsmsign.testing import Reply, SoftKey
from tests.support import forge
from tests.support.forge import DOCUMENT, verdict
from tests.support.judges import BOUNCY_CASTLE, OPENSSL, PYHANKO
from tests.support.openssl_services import OpenSslServices
from tests.support.system import program

LEVELS = ["B-B", "B-T", "B-LT", "B-LTA"]


def is_der(node):
    """Shortest definite lengths, no chunked strings, and every set in order."""
    children = node.children() if node.tag & tlv.CONSTRUCTED else []
    # Here every context tag around several members of one kind is an IMPLICIT SET OF.
    is_set = node.tag in (tlv.SET, 0xA0, 0xA1) and len({child.tag for child in children}) == 1
    return (
        node.raw == der.element(node.tag, node.value)
        and node.tag != tlv.OCTET_STRING | tlv.CONSTRUCTED
        and (not is_set or [c.raw for c in children] == sorted(c.raw for c in children))
        and all(map(is_der, children))
    )


@pytest.mark.parametrize("services", ["ours", "openssl's"])
@pytest.mark.parametrize("detached", [False, True])
@pytest.mark.parametrize("level", LEVELS)
def test_each_level_is_accepted_by_the_judges(pki, tmp_path, level, detached, services):
    key, tsa = pki.key(), pki.tsa_url
    if services != "ours":
        theirs = OpenSslServices(pki, tmp_path)
        key, tsa = theirs.key(), theirs.tsa_url
    signed = forge.signer(pki, level, key, detached=detached, tsa=tsa).sign(DOCUMENT)
    content = DOCUMENT if detached else None
    for judge in [OPENSSL, BOUNCY_CASTLE] + [PYHANKO] * (level in LEVELS[:2]):
        assert (accepted := judge.accepts(signed, content, pki.root_path)), accepted.reason
    report = verdict(pki, signed, content, offline=level in LEVELS[2:])
    assert (report.level, report.indication, report.findings) == (level, "TOTAL_PASSED", ())
    assert is_der(tlv.parse(signed))


def test_b_lt_holds_each_certificate_and_answer_once_as_rfc_5940_says(pki):
    key = pki.key()
    signed = forge.signer(pki, "B-LTA", key).sign(DOCUMENT)
    parsed = cms.ContentInfo.load(signed)["content"]
    certificates = [choice.chosen.dump() for choice in parsed["certificates"]]
    keys = (
        key,
        pki.ca.signer,
        pki.root.signer,
        pki.tsa.signer,
        pki.ca.responder,
        pki.root.responder,
    )
    assert sorted(certificates) == sorted(each.certificate_der for each in keys)
    answers = [choice.chosen for choice in parsed["crls"]]
    assert [a["other_rev_info_format"].dotted for a in answers] == ["1.3.6.1.5.5.7.16.2"] * 3
    assert parsed["version"].native == "v5"


def test_crls_serve_where_there_is_no_responder(pki):
    pki.services.ocsp.fail()
    signed = forge.signer(pki, "B-LT").sign(DOCUMENT)
    parsed = cms.ContentInfo.load(signed)["content"]
    assert ([c.name for c in parsed["crls"]], parsed["version"].native) == (["crl", "crl"], "v1")
    assert verdict(pki, signed, offline=True)


def test_revocation_data_is_fetched_after_the_time_stamp_past_any_cache(pki):
    signer = forge.signer(pki, "B-LT")
    signer.sign(DOCUMENT)
    pki.clock.advance("1h")
    assert verdict(pki, signer.sign(DOCUMENT), offline=True, grace="0s")


def test_data_that_is_still_older_warns_and_says_when_to_extend(pki, tmp_path):
    pki.services.ocsp.fail()
    early = {str(n): a.crl() for n, a in enumerate((pki.root, pki.ca))}
    pki.services.crl.respond(lambda request: Reply(early[request.path[1]]))
    pki.clock.advance("1h")
    written = forge.signer(pki, "B-LT").sign_file(DOCUMENT, tmp_path / "out")
    assert "extend again after" in " ".join(written.warnings)


def test_b_b_needs_no_network_and_no_anchor(pki):
    assert verdict(pki, hsmsign.Signer(pki.key()).sign(DOCUMENT), revocation="skip")
    assert pki.services.connections == 0


def test_a_key_needs_only_three_members(pki):
    soft = pki.key(key_type="rsa2048")

    class CloudKey:
        certificate, chain, sign = soft.certificate, soft.chain, soft.sign

    signed = hsmsign.Signer(CloudKey(), pss=True, digest="SHA-384").sign(DOCUMENT)
    assert OPENSSL.accepts(signed, None, pki.root_path)


@pytest.mark.parametrize("level", ["B-B", "B-LTA"])
def test_signing_and_verifying_from_a_digest_alone(pki, level):
    digest = hashlib.sha256(DOCUMENT).digest()
    signed = forge.signer(pki, level).sign_digest(digest)
    validator = forge.validator(pki)
    assert validator.verify(signed, DOCUMENT).signatures[0].level == level
    assert validator.verify(signed, digests={"sha256": digest})
    assert validator.verify(signed, digests={"sha256": bytes(32)}).indication == "TOTAL_FAILED"
    assert validator.verify(signed, digests={"sha512": bytes(64)}).indication == "INDETERMINATE"
    with pytest.raises(hsmsign.UsageError, match="32 bytes"):
        forge.signer(pki).sign_digest(digest.hex().encode())


@pytest.mark.parametrize("form", ["pem", "smime"])
@pytest.mark.parametrize("detached", [False, True])
@pytest.mark.parametrize(
    "document", [DOCUMENT + b"\x00\xff", b"Content-Type: text/plain\r\n\r\nx\r\n"]
)
def test_text_formats_are_read_by_openssl(pki, tmp_path, form, detached, document):
    signed = forge.signer(pki, "B-LTA", format=form, detached=detached).sign(document)
    (tmp_path / "document").write_bytes(document)
    command = [
        program("openssl", "openssl"),
        "cms",
        "-verify",
        "-cades",
        "-binary",
        "-purpose",
        "any",
    ]
    command += ["-CAfile", pki.root_path, "-inform", form]
    command += ["-content", tmp_path / "document"] * (detached and form == "pem")
    assert subprocess.run(command, input=signed, capture_output=True).stdout == document
    assert verdict(pki, signed, document, offline=True)


@pytest.mark.parametrize(
    ("issued", "code"),
    [
        ({"key_usage": ["key_agreement"]}, "certificate-key-usage"),
        ({"purposes": ["time_stamping"]}, "certificate-key-usage"),
        ({"years": (-2, -1)}, "certificate-expired"),
        ({"years": (1, 2)}, "certificate-not-yet-valid"),
    ],
)
def test_unfit_certificate_is_refused(pki, issued, code):
    issued = dict(issued)
    start, end = (pki.clock() + years * forge.YEAR for years in issued.pop("years", (-1, 1)))
    with pytest.raises(hsmsign.TokenError) as refusal:
        hsmsign.Signer(pki.key(not_before=start, not_after=end, **issued))
    assert refusal.value.code == code


def test_certificate_that_expires_under_a_running_signer_is_refused(pki):
    signer = forge.signer(pki)
    signer.sign(DOCUMENT)
    pki.clock.advance("3y")
    with pytest.raises(hsmsign.TokenError, match="expired"):
        signer.sign(DOCUMENT)


def test_certificate_of_another_key_is_caught_by_the_self_check(pki):
    crossed = SoftKey(pki.key().private_key, pki.key().certificate, [pki.ca.certificate])
    with pytest.raises(hsmsign.TokenError, match="does not verify"):
        hsmsign.Signer(crossed).sign(DOCUMENT)
    unchecked = hsmsign.Signer(crossed, self_check=False).sign(DOCUMENT)
    assert verdict(pki, unchecked).indication == "TOTAL_FAILED"


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"digest": "sha1"}, "bad-digest"),
        ({"digest": "md5"}, "bad-digest"),
        ({"pss": True}, "bad-argument"),
        ({"level": "B-X"}, "bad-level"),
        ({"format": "xml"}, "bad-format"),
        ({"level": "B-T"}, "no-tsa"),
        ({"level": "cades-b-lt", "tsa": "http://127.0.0.1:9/"}, "no-trust-anchor"),
    ],
)
def test_impossible_options_are_refused_up_front(pki, options, code):
    with pytest.raises(hsmsign.UsageError) as refusal:
        hsmsign.Signer(pki.key(), **options)
    assert refusal.value.code == code


def test_signer_that_the_anchors_do_not_cover_or_that_is_revoked_never_signs(pki):
    with pytest.raises(hsmsign.UsageError, match="trust anchor"):
        forge.signer(pki, "B-LT", pki.new_root().key("Test Stranger"))
    key = pki.key()
    pki.revoke(key.certificate)
    with pytest.raises(hsmsign.TokenError, match="revoked"):
        forge.signer(pki, "B-T", key)
    assert pki.services.tsa.count == 0


def test_token_from_an_untrusted_service_is_not_embedded(pki):
    pki.tsa = pki.new_tsa(issuer=pki.new_root())
    with pytest.raises(hsmsign.ServiceError, match="is refused") as failure:
        forge.signer(pki, "B-LT").sign(DOCUMENT)
    assert verdict(pki, failure.value.signature).level == "B-B"


@pytest.mark.parametrize("trusting", [False, True])
def test_new_token_with_an_ended_algorithm_is_not_embedded(pki, trusting):
    validator = forge.validator(
        pki, trust=pki.trust * trusting, algorithm_ends={"sha256": "2020-01-01"}
    )
    with pytest.raises(hsmsign.ServiceError, match="rests on sha256"):
        hsmsign.Signer(
            pki.key(), level="B-T", digest="sha384", tsa=pki.tsa_url, validator=validator
        ).sign(DOCUMENT)


def test_directly_trusted_signer_reaches_the_level_or_is_refused(pki):
    key = pki.key()
    signed = forge.signer(pki, "B-LTA", key, trust=[key.certificate, *pki.trust]).sign(DOCUMENT)
    assert verdict(pki, signed).level == "B-LTA"
    nothing_to_ask = forge.signer(
        pki, "B-LT", key, trust=[key.certificate, pki.tsa.signer.certificate]
    )
    with pytest.raises(hsmsign.RefusedError, match="itself a trust anchor"):
        nothing_to_ask.sign(DOCUMENT)


def test_short_chain_is_completed_from_chain_or_issuer_url_or_warned_of(pki):
    key = pki.key()
    alone = SoftKey(key.private_key, key.certificate)

    def count(**options):
        signer = hsmsign.Signer(alone, **options)
        return len(SignedData.parse(signer.sign(DOCUMENT)).certificates), len(signer.warnings)

    assert count() == (1, 1)
    assert count(chain=[pki.ca.certificate, pki.tsa.signer.certificate]) == (2, 0)
    assert count(validator=hsmsign.Validator(allow_hosts=["127.0.0.1"])) == (3, 0)


@pytest.mark.parametrize(
    "mistake",
    [
        lambda key: hsmsign.Signer("pkcs11:object=signer"),
        lambda key: hsmsign.Signer(key, attributes={"mime_type": "text/plain"}),
        lambda key: hsmsign.Signer(key, clock=datetime.now),
        lambda key: hsmsign.Signer(key, digest=256),
        lambda key: hsmsign.Validator(clock=datetime.now),
        lambda key: hsmsign.Signer(key).sign("text"),
        lambda key: hsmsign.Validator().verify("MIIB" * 999),
    ],
)
def test_argument_of_the_wrong_kind_gets_a_short_error(pki, mistake):
    with pytest.raises(hsmsign.UsageError) as refusal:
        mistake(pki.key())
    assert len(refusal.value.message) < 100


def test_signer_that_is_revoked_after_it_was_built_writes_nothing(pki):
    key = pki.key()
    signer = forge.signer(pki, "B-LT", key)
    pki.revoke(key.certificate)
    with pytest.raises(hsmsign.RefusedError, match="revoked"):
        signer.sign(DOCUMENT)
