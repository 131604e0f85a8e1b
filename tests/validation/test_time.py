"""A signature outlives its certificate exactly when the proofs allow it."""

import asyncio
from datetime import timedelta

import pytest
from cryptography import x509

import hsmsign
from hsmsign.asn1 import der, oids
from hsmsign.cms.signer_info import attribute
from tests.support import forge
from tests.support.forge import DOCUMENT, codes, verdict

DAY = timedelta(days=1)


def test_renewed_twice_passes_after_25_years_and_unrenewed_does_not(pki):
    first = forge.signer(pki, "B-LTA").sign(DOCUMENT)
    renewed = first
    for digest in ("sha384", "sha512"):
        pki.clock.advance("11y")
        pki.new_generation()
        renewed = forge.extender(pki, digest=digest).extend(renewed)
    pki.clock.advance("3y")
    report = verdict(pki, renewed)
    assert report, report.findings
    assert all(certificate.not_after < pki.clock() for certificate in report.chain)
    assert [stamp.digest for stamp in report.timestamps] == ["sha256", "sha256", "sha384", "sha512"]
    assert report.renew_by.time == pki.tsa.signer.certificate.not_valid_after_utc
    assert verdict(pki, first).indication == "INDETERMINATE"


def test_renewal_with_a_new_service_still_passes_offline(pki):
    signed = forge.signer(pki, "B-LTA").sign(DOCUMENT)
    pki.clock.advance("11y")
    pki.new_generation()
    assert verdict(pki, forge.extender(pki).extend(signed), offline=True)


def test_renewal_that_came_too_late_is_refused(pki):
    signed = forge.signer(pki, "B-LTA").sign(DOCUMENT)
    pki.clock.advance("13y")
    pki.new_generation()
    with pytest.raises(hsmsign.RefusedError, match="expired"):
        forge.extender(pki).extend(signed)


def test_b_lt_outlives_the_signer_but_not_the_time_stamp_service(pki):
    signed = forge.signer(pki, "B-LT").sign(DOCUMENT)
    pki.clock.advance("5y")
    assert verdict(pki, signed)
    assert not verdict(pki, forge.without_revocation_data(signed))
    pki.clock.advance("8y")
    assert verdict(pki, signed).sub_indication == "OUT_OF_BOUNDS_NO_POE"


def test_revocation_after_the_time_stamp_is_told_and_harmless(pki):
    key = pki.key()
    signed = forge.signer(pki, "B-T", key).sign(DOCUMENT)
    pki.revoke(key.certificate, at=pki.clock.advance("1d"))
    report = verdict(pki, signed)
    assert report
    assert "revoked-later" in codes(report)


def test_archive_stamp_proves_only_what_its_index_lists(pki):
    """Data added after the last archive time-stamp has no proof once its signer has expired."""
    soon = pki.clock() + 30 * DAY
    pki.ca.responder = pki.key(
        "Responder", purposes=["ocsp_signing"], not_after=soon, extensions=[forge.NO_CHECK]
    )
    key = pki.key(crl=False, not_after=soon)
    covered = forge.signer(pki, "B-LTA", key).sign(DOCUMENT)
    pki.clock.advance("90d")
    assert verdict(pki, covered)
    stripped = verdict(pki, forge.without_revocation_data(covered))
    assert [stamp.imprint_intact for stamp in stripped.timestamps] == [True, False]
    assert not stripped
    pki.clock.reset()
    uncovered = forge.signer(pki, "B-LT", key).sign(DOCUMENT)
    pki.clock.advance("90d")
    assert verdict(pki, uncovered).sub_indication == "REVOCATION_OUT_OF_BOUNDS_NO_POE"


def test_outer_archive_stamp_proves_the_inner_envelope(pki):
    key = pki.key(not_after=pki.clock() + 2 * DAY)
    inner = forge.with_data(forge.signature(key), crls=[pki.ca.crl()])
    archived, plain = (forge.signer(pki, level).sign(inner) for level in ("B-LTA", "B-B"))
    pki.clock.advance("10d")
    assert forge.validator(pki).verify(archived)
    assert [bool(each) for each in forge.validator(pki).verify(plain).signatures] == [True, False]


def test_signature_from_before_its_certificate_fails(pki):
    signed = forge.stamped(forge.signature(pki.key()), pki.tsa, at=pki.clock() - 9 * DAY)
    report = verdict(pki, signed)
    assert (report.indication, report.sub_indication) == ("TOTAL_FAILED", "NOT_YET_VALID")


@pytest.mark.parametrize("end", ["REVOKED", "EXPIRED", "TIMESTAMP_ORDER_FAILURE"])
def test_content_time_stamp_proves_that_signing_came_too_late(pki, end):
    now = pki.clock()
    key = pki.key(not_before=now - 9 * DAY, not_after=now + (-2 if end == "EXPIRED" else 9) * DAY)
    stamp = attribute(oids.CONTENT_TIME_STAMP, pki.tsa.stamp(DOCUMENT, at=now - DAY))
    signed = forge.signature(key, attributes=sorted([*forge.usual_attributes(key).values(), stamp]))
    if end == "REVOKED":
        pki.revoke(key.certificate, at=now - 2 * DAY)
    if end == "TIMESTAMP_ORDER_FAILURE":
        signed = forge.stamped(signed, pki.tsa, at=now - 3 * DAY)
    assert verdict(pki, signed).sub_indication == end


def test_time_stamping_usage_that_is_not_critical_is_told(pki):
    usage = x509.ExtendedKeyUsage([x509.ExtendedKeyUsageOID.TIME_STAMPING])
    lax = pki.new_tsa(extensions=[(usage, False)])
    report = verdict(pki, forge.stamped(forge.signature(pki.key()), lax))
    assert (report.timestamps[0].trusted, codes(report)) == (True, {"timestamp-key-usage"})


def test_time_stamp_from_the_future_proves_nothing(pki):
    signed = forge.stamped(forge.signature(pki.key()), pki.tsa, at=pki.clock() + DAY)
    report = verdict(pki, signed)
    assert (bool(report), report.timestamps[0].trusted, report.proven_time) == (True, False, None)


def test_old_algorithm_is_verified_and_then_judged_by_date(pki):
    then = pki.clock() - 10 * DAY
    key = pki.key(not_before=then - DAY)
    signed = forge.signature(key, digest="sha1", at=then)
    report = verdict(pki, signed)
    assert (report.signature_intact, report.sub_indication) == (
        True,
        "CRYPTO_CONSTRAINTS_FAILURE_NO_POE",
    )
    ends = {"SHA-1": then + DAY}
    assert not verdict(pki, signed, algorithm_ends=ends)
    assert verdict(pki, forge.stamped(signed, pki.tsa, at=then), algorithm_ends=ends)
    assert not verdict(
        pki, forge.stamped(signed, pki.tsa, at=then, digest="sha1"), algorithm_ends=ends
    )


@pytest.mark.parametrize("ending", ["sha256", "ecdsa-256"])
def test_archive_stamp_carries_a_signature_past_an_algorithms_end(pki, ending):
    signed = forge.signer(pki, "B-LTA").sign(DOCUMENT)
    ends = {ending: pki.clock() + 10 * DAY}
    assert verdict(pki, signed, algorithm_ends=ends).renew_by.time == ends[ending]
    strong = pki.new_root("Strong Root", "ed25519")
    pki.tsa = pki.new_tsa("Strong TSA", "ed25519", issuer=strong, ocsp=False)
    trust = [*pki.trust, strong.certificate]
    renewed = forge.extender(pki, digest="sha512", trust=trust).extend(signed)
    pki.clock.advance("20d")
    assert verdict(pki, renewed, algorithm_ends=ends, trust=trust)
    assert not verdict(pki, signed, algorithm_ends=ends, trust=trust)


def test_validation_time_can_be_set(pki):
    signed = forge.signature(pki.key())
    assert not verdict(pki, signed, at=pki.clock() + 999 * DAY, revocation="skip")
    assert not verdict(pki, signed, at=pki.clock() - 9 * DAY, revocation="skip")
    assert verdict(pki, signed, at=pki.clock() + 99 * DAY, revocation="skip")


@pytest.mark.parametrize("oid", [oids.LONG_TERM_VALIDATION, oids.ARCHIVE_TIME_STAMP_V1])
def test_what_can_not_be_evaluated_is_named(pki, oid):
    signed = forge.with_unsigned(forge.signature(pki.key()), oid, der.sequence())
    report = verdict(pki, signed)
    assert ("not-evaluated" in codes(report), report.proven_time) == (True, None)


def test_it_works_inside_a_running_event_loop(pki):
    async def job():
        ca = pki.root.sub_ca(path_length=7)  # constraints that no earlier test has had checked
        return verdict(pki, forge.signer(pki, "B-LTA", ca.key("Test Signer")).sign(DOCUMENT))

    assert asyncio.run(job())


@pytest.mark.parametrize(
    ("reason", "after", "proves"),
    [("cessation-of-operation", DAY, True), ("superseded", -DAY, False), (None, DAY, False)],
)
def test_service_that_retires_in_good_order_leaves_earlier_tokens_valid(pki, reason, after, proves):
    then = pki.clock() - 9 * DAY
    signed = forge.stamped(forge.signature(pki.key(not_before=then - DAY)), pki.tsa, at=then)
    pki.revoke(pki.tsa.signer.certificate, at=then + after, reason=reason)
    assert verdict(pki, signed).timestamps[0].trusted is proves


def test_natural_arguments_are_taken(pki, tmp_path):
    path = tmp_path / "a.p7m"
    path.write_bytes(forge.signature(pki.key()))
    tomorrow = (pki.clock() + DAY).date()
    validator = forge.validator(pki, at=tomorrow, grace=3600, crls=None, revocation="skip")
    ((_, report),) = validator.verify_files(str(path))
    assert (bool(report), report.validation_time.date()) == (True, tomorrow)
