"""A time-stamp dates what it covers. An ended key can add a certificate or a status afterwards."""

from datetime import timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding

import hsmsign
from hsmsign.validation import context
from tests.support import forge
from tests.support.forge import codes, verdict
from tests.support.trusted_lists import LONG_AGO, service
from tests.support.trusted_lists import europe as europe

DAY, HOUR = timedelta(days=1), timedelta(hours=1)


@pytest.fixture
def pki(pki):
    pki.tsa = pki.new_tsa(issuer=pki.root)
    pki.clock.advance("1s")
    return pki


def withdraw(pki, europe, ca):
    history = ("withdrawn", pki.clock()), ("granted", LONG_AGO)
    stamps = service(pki.tsa.certificate, "TSA/QTST", uses="")
    europe.listing(service(ca.certificate, history=history), stamps)


def below_two_cas(pki, upper, *, archived):
    """A B-LTA signature. The lower CA's certificate is under its archive time-stamp, or not."""
    lower = upper.sub_ca("Test Lower CA")
    key = lower.key()
    carried = [key.certificate, upper.certificate, *[lower.certificate] * archived]
    signed = forge.stamped(forge.signature(key, at=pki.clock(), certificates=carried), pki.tsa)
    pki.clock.advance(HOUR)
    signed = forge.with_data(signed, crls=[lower.crl(), upper.crl(), pki.root.crl()])
    signed = forge.archive_stamped(signed, pki.tsa)
    return forge.with_data(signed, certificates=[lower.certificate] * (not archived))


@pytest.mark.parametrize("archived", [True, False])
@pytest.mark.parametrize("revocation", ["require", "skip"])
def test_a_signature_does_not_date_a_certificate_by_an_expired_ca(pki, revocation, archived):
    upper = pki.root.sub_ca("Test Upper CA", not_after=pki.clock() + 50 * DAY)
    signed = below_two_cas(pki, upper, archived=archived)
    deadline = verdict(pki, signed, revocation=revocation).renew_by.time
    assert (deadline == upper.certificate.not_valid_after_utc) != archived
    pki.clock.advance(100 * DAY)
    report = verdict(pki, signed, revocation=revocation)
    assert report.sub_indication == (None if archived else "OUT_OF_BOUNDS_NO_POE")
    assert archived or '"Test Lower CA" was issued before' in report.findings[0].message


@pytest.mark.parametrize("archived", [True, False])
@pytest.mark.parametrize("reason", ["ca-compromise", "superseded"])
def test_nor_one_by_a_stolen_key(pki, reason, archived):
    upper = pki.root.sub_ca("Test Upper CA")
    signed = below_two_cas(pki, upper, archived=archived)
    pki.revoke(upper.certificate, at=pki.clock.advance(DAY), reason=reason)
    pki.clock.advance(DAY)
    assert bool(verdict(pki, signed)) == (archived or reason == "superseded")


@pytest.mark.parametrize("archived", [True, False])
def test_a_withdrawn_cas_undated_certificate_gets_a_warning(pki, europe, archived):
    signed = below_two_cas(pki, pki.ca, archived=archived)
    pki.clock.advance(DAY)
    withdraw(pki, europe, pki.ca)
    pki.clock.advance(DAY)
    report = verdict(pki, signed, trust=(), eu=True)
    assert report and ("ca-withdrawn" in codes(report)) != archived


def test_a_batch_tells_a_dated_certificate_from_the_same_one_undated(pki, tmp_path):
    upper = pki.root.sub_ca("Test Upper CA", not_after=pki.clock() + 50 * DAY)
    lower = upper.sub_ca("Test Lower CA")
    key = lower.key()
    bare = forge.signature(key, at=pki.clock(), certificates=[key.certificate, upper.certificate])
    bare = forge.stamped(bare, pki.tsa)
    pki.clock.advance(HOUR)
    bare = forge.with_data(bare, crls=[lower.crl(), upper.crl(), pki.root.crl()])
    dated = forge.archive_stamped(forge.with_data(bare, certificates=[lower.certificate]), pki.tsa)
    late = forge.with_data(forge.archive_stamped(bare, pki.tsa), certificates=[lower.certificate])
    (tmp_path / "in").mkdir()
    (tmp_path / "in/a.p7m").write_bytes(dated)
    (tmp_path / "in/b.p7m").write_bytes(late)
    pki.clock.advance(100 * DAY)
    reports = forge.validator(pki, offline=True, crls=pki.root.crl()).verify_files(tmp_path / "in")
    assert [bool(report) for _, report in reports] == [True, False]


@pytest.mark.parametrize("its_own", [True, False])
def test_a_retired_cas_crl_issuer_speaks_for_that_ca_alone(pki, its_own):
    retired = pki.root.sub_ca("Test Retired CA")
    ca = retired if its_own else pki.ca
    signed = forge.stamped(forge.signature(ca.key(), at=pki.clock()), pki.tsa)
    pki.revoke(retired.certificate, at=pki.clock.advance(DAY), reason="cessation-of-operation")
    pki.clock.advance(DAY)
    signer = retired.key(ca.certificate.subject, key_usage=["crl_sign"])
    crls = [ca.crl(signer=signer), pki.root.crl()]
    crls_signer = retired.ocsp_answer(signer.certificate)
    certificates = [signer.certificate, retired.certificate]
    signed = forge.with_data(signed, crls=crls, answers=[crls_signer], certificates=certificates)
    assert bool(verdict(pki, signed, offline=True)) == its_own


def test_a_withdrawn_key_does_not_lift_a_hold_that_its_ca_serves(pki, europe):
    key = pki.key(ocsp=False)
    pki.revoke(key.certificate, reason="certificate-hold")
    signed = forge.stamped(forge.signature(key, at=pki.clock.advance(DAY)), pki.tsa)
    pki.clock.advance(DAY)
    withdraw(pki, europe, pki.ca)
    forged = pki.ca.crl(entries=[], this_update=pki.clock.advance(DAY) + timedelta(minutes=1))
    report = verdict(pki, forge.with_data(signed, crls=[forged]), trust=(), eu=True)
    assert "on-hold" in codes(report) and not report


def signed_by_a_thief(pki, **options):
    key = pki.key(**options)
    pki.revoke(key.certificate)
    return key, forge.stamped(forge.signature(key, at=pki.clock.advance(DAY)), pki.tsa)


def revocable_responder(pki, ca=None, **options):
    usage = {"purposes": ["ocsp_signing"], "extensions": [x509.OCSPNoCheck()]}
    return (ca or pki.ca).key("Test Responder", ocsp=False, **usage, **options)


def test_a_stolen_responder_can_not_say_that_it_left_in_good_order(pki):
    stolen = revocable_responder(pki)
    key, signed = signed_by_a_thief(pki, crl=False, not_after=pki.clock() + 30 * DAY)
    good = pki.ca.ocsp_answer(key.certificate, status="good", signer=stolen)
    pki.clock.advance(60 * DAY)
    pki.reinstate(key.certificate)  # it has expired, and its CA drops it
    pki.revoke(stolen.certificate, reason="superseded")
    lie = pki.ca.ocsp_answer(stolen.certificate, signer=stolen)
    pki.revoke(stolen.certificate, reason="key-compromise")
    assert not verdict(pki, forge.with_data(signed, answers=[good, lie]))


def test_a_stolen_responders_answer_does_not_ripen_when_it_expires(pki):
    stolen = revocable_responder(pki, not_after=pki.clock() + 30 * DAY)
    pki.revoke(stolen.certificate)
    key, signed = signed_by_a_thief(pki)
    good = pki.ca.ocsp_answer(key.certificate, status="good", signer=stolen)
    signed = forge.archive_stamped(forge.with_data(signed, answers=[good]), pki.tsa)
    pki.clock.advance(40 * DAY)
    assert verdict(pki, signed).sub_indication == "REVOKED_NO_POE"


@pytest.mark.parametrize("reason", [None, "ca-compromise", "superseded"])
def test_a_withdrawn_ca_that_is_revoked_with_no_reason_may_be_stolen(pki, europe, reason):
    signed = forge.stamped(forge.signature(pki.key(), at=pki.clock()), pki.tsa)
    pki.revoke(pki.ca.certificate, at=pki.clock.advance(DAY), reason=reason)
    withdraw(pki, europe, pki.ca)
    pki.clock.advance(DAY)
    assert bool(verdict(pki, signed, eu=True)) == (reason == "superseded")


@pytest.mark.parametrize(("by_ocsp", "by_extend"), [(False, True), (False, False), (True, False)])
def test_a_forgotten_ca_that_nothing_clears_for_the_archive_time_is_told(pki, by_ocsp, by_extend):
    """`extend` stores that CA's status again, so our own files have no such gap."""
    pki.tsa = pki.new_tsa(issuer=pki.new_root("Test Stamp Root"))
    trust = [*pki.trust, pki._issuer_of(pki.tsa.certificate)[0].certificate]
    ca = pki.root.sub_ca("Test Short CA", not_after=pki.clock() + 300 * DAY)
    key = ca.key(not_after=pki.clock() + 299 * DAY)
    signed = forge.stamped(forge.signature(key, at=pki.clock()), pki.tsa)
    pki.clock.advance(HOUR)
    if by_ocsp:  # such an answer does not spare asking, though the root has nothing more to say
        responder = revocable_responder(pki, pki.root)
        answers = [pki.root.ocsp_answer(ca.certificate, signer=responder)]
        signed = forge.with_data(signed, crls=[ca.crl()], answers=answers)
    else:
        signed = forge.with_data(signed, crls=[ca.crl(), pki.root.crl()])
    pki.clock.advance(200 * DAY)
    if by_extend:
        validator = forge.validator(pki, trust=trust)
        signed = hsmsign.Extender("B-LTA", tsa=pki.tsa_url, validator=validator).extend(signed)
    else:
        signed = forge.archive_stamped(signed, pki.tsa)
    pki.clock.advance(200 * DAY)
    report = verdict(pki, signed, trust=trust)
    assert report and ("revocation-not-refreshed" in codes(report)) != by_extend


@pytest.mark.parametrize("junk", [0, 501])
def test_junk_does_not_silence_a_crl_by_a_separate_issuer(pki, junk):
    services = pki.root.sub_ca("Test Services CA")
    crl_key = services.key(pki.ca.certificate.subject, key_usage=["crl_sign"])
    key, stolen = pki.key(), pki.clock()
    signed = forge.stamped(forge.signature(key, at=pki.clock.advance(DAY)), pki.tsa)
    pki.clock.advance(HOUR)
    signed = forge.with_data(signed, answers=[pki.ca.ocsp_answer(key.certificate)])
    pki.revoke(key.certificate, at=stolen)
    crl, anyone = pki.ca.crl(signer=crl_key), pki.new_root("Test Anyone")
    name, public = services.certificate.subject, anyone.certificate.public_key()
    twins = [anyone.issue(public, name, ca=True) for _ in range(junk)]
    signed = forge.with_data(signed, certificates=twins)
    report = verdict(pki, signed, crls=crl, chain=[crl_key.certificate, services.certificate])
    assert not report and ("limit-exceeded" if junk else "revoked") in codes(report)
    for each in (signed, forge.with_data(signed, crls=[crl])):
        assert "crl-unverified" in codes(verdict(pki, each, crls=crl))


@pytest.mark.parametrize("stolen_first", [True, False])
def test_a_withdrawn_cas_theft_counts_from_its_own_date(pki, europe, stolen_first):
    stolen = pki.clock() + (HOUR if stolen_first else 3 * DAY)
    when = pki.clock.advance(DAY)
    signed = forge.stamped(forge.signature(pki.key(), at=when), pki.tsa)
    pki.clock.advance(HOUR)
    signed = forge.archive_stamped(forge.with_data(signed, crls=[pki.ca.crl()]), pki.tsa)
    pki.clock.advance(5 * DAY)
    pki.revoke(pki.ca.certificate, at=stolen, reason="ca-compromise")
    withdraw(pki, europe, pki.ca)
    pki.clock.advance(DAY)
    assert bool(verdict(pki, signed, eu=True)) != stolen_first


def test_a_time_stamps_warning_goes_to_each_signer_that_it_dates(pki):
    key = pki.key()
    signed = forge.signature(key, at=pki.clock())
    copy = forge.SignedData.parse(forge.stamped(signed, pki.tsa)).signers[0].der
    pki.revoke(pki.tsa.certificate, at=pki.clock.advance(DAY), reason="cessation-of-operation")
    pki.clock.advance(DAY)
    report = verdict(pki, forge.with_unsigned(signed, forge.oids.COUNTERSIGNATURE, copy))
    assert report.proven_time and "service-retired" in codes(report)


@pytest.mark.parametrize("reason", ["superseded", "ca-compromise"])
def test_a_cas_revocation_that_is_fetched_for_its_crl_counts_for_the_signature(pki, reason):
    ended = pki.clock()
    short_lived = x509.UnrecognizedExtension(x509.ObjectIdentifier("2.5.29.56"), b"\5\0")
    key = pki.key(extensions=[short_lived], ocsp=False, crl=False)
    tsa = pki.new_tsa(issuer=pki.new_root("Test Stamp Root"))
    signed = forge.stamped(forge.signature(key, at=pki.clock.advance(DAY)), tsa)
    pki.clock.advance(HOUR)
    signed = forge.with_data(signed, crls=[pki.ca.crl(), pki.root.crl()])
    pki.clock.advance(10 * DAY)
    trust = [*pki.trust, pki._issuer_of(tsa.certificate)[0].certificate]
    assert verdict(pki, signed, trust=trust)
    pki.revoke(pki.ca.certificate, at=ended, reason=reason)
    assert verdict(pki, signed, trust=trust).sub_indication == "REVOKED_CA_NO_POE"


def test_any_warning_on_a_time_stamps_service_reaches_the_signature(pki):
    crl_key = pki.root.key(pki.root.certificate.subject, key_usage=["crl_sign"])
    signed = forge.stamped(forge.signature(pki.key(), at=pki.clock()), pki.tsa)
    signed = forge.with_data(signed, crls=[pki.ca.crl(), pki.root.crl()])
    pki.revoke(pki.tsa.certificate, at=pki.clock.advance(HOUR))
    report = verdict(pki, signed, offline=True, crls=pki.root.crl(signer=crl_key))
    assert report.proven_time and "crl-unverified" in codes(report)


def test_an_undated_crl_does_not_keep_the_date_of_a_cas_theft_from_being_read(pki, monkeypatch):
    stolen = pki.clock()
    signed = forge.stamped(forge.signature(pki.key(), at=pki.clock.advance(DAY)), pki.tsa)
    signed = forge.with_data(signed, crls=[pki.ca.crl(), pki.root.crl()])
    pki.clock.advance(HOUR)
    signed = forge.archive_stamped(signed, pki.tsa)
    now = pki.clock.advance(10 * DAY)
    pki.revoke(pki.ca.certificate, reason="ca-compromise")
    entry = x509.RevokedCertificateBuilder(pki.ca.certificate.serial_number, now)
    entry = entry.add_extension(x509.InvalidityDate(stolen), False).build()
    crl = x509.CertificateRevocationListBuilder(pki.root.certificate.subject, now, now + DAY)
    crl = crl.add_revoked_certificate(entry).sign(pki.root.signer.private_key, SHA256())
    monkeypatch.setattr(pki.root, "crl", lambda **_: crl.public_bytes(Encoding.DER))
    pki.clock.advance(HOUR)
    assert "revoked" in codes(verdict(pki, forge.with_data(signed, crls=[pki.ca.crl()])))


def test_a_withdrawn_responder_does_not_spare_asking_the_ca_that_certified_it(pki, europe):
    usage = {"purposes": ["ocsp_signing"], "extensions": [x509.OCSPNoCheck()]}
    responder = pki.ca.key("Test Listed Responder", ocsp=False, crl=False, **usage)
    history = ("withdrawn", pki.clock()), ("granted", LONG_AGO)
    listed = service(responder.certificate, "Certstatus/OCSP/QC", history, uses="")
    stamps = service(pki.tsa.certificate, "TSA/QTST", uses="")
    europe.listing(service(pki.ca.certificate), listed, stamps)
    key, signed = signed_by_a_thief(pki)
    good = pki.ca.ocsp_answer(key.certificate, status="good", signer=responder)
    signed = forge.with_data(signed, answers=[good])
    assert verdict(pki, signed, trust=(), eu=True).sub_indication == "REVOKED_NO_POE"
    assert "ca-withdrawn" in codes(verdict(pki, signed, trust=(), eu=True, offline=True))


def test_a_withdrawn_service_is_told_though_its_ca_is_listed(pki, europe):
    history = ("withdrawn", pki.clock()), ("granted", LONG_AGO)
    unit = service(pki.tsa.certificate, "TSA/QTST", history, uses="")
    above = service(pki.root.certificate, "TSA/QTST", uses="")
    europe.listing(service(pki.ca.certificate), unit, above)
    signed = forge.stamped(forge.signature(pki.key(), at=pki.clock.advance(DAY)), pki.tsa)
    pki.clock.advance(DAY)
    report = verdict(pki, signed, trust=(), eu=True)
    assert report.proven_time and "service-withdrawn" in codes(report)


def test_a_crl_that_is_fetched_for_the_signer_counts_for_its_time_stamp_too(pki):
    pki.tsa, key, stolen = pki.new_tsa(issuer=pki.ca), pki.key(), pki.clock()
    signed = forge.stamped(forge.signature(key, at=pki.clock.advance(DAY)), pki.tsa)
    pki.revoke(key.certificate, at=pki.clock.advance(DAY))
    sound = pki.new_tsa(issuer=pki.root)
    good = pki.ca.ocsp_answer(pki.tsa.certificate)
    signed = forge.archive_stamped(forge.with_data(signed, answers=[good]), sound)
    pki.clock.advance(10 * DAY)
    assert verdict(pki, signed)
    pki.revoke(pki.tsa.certificate, at=stolen)
    assert verdict(pki, signed).sub_indication == "REVOKED_NO_POE"
    wrapped = hsmsign.Signer(pki.new_root().key(), clock=pki.clock).sign(signed)
    assert not any(forge.validator(pki).verify(wrapped).signatures)


def test_a_crl_in_an_inner_layer_counts_for_the_outer_signer(pki):
    key, older = pki.key(), [pki.ca.crl(), pki.root.crl()]
    pki.revoke(key.certificate, at=pki.clock.advance(HOUR))
    inner = forge.with_data(forge.signature(pki.key()), crls=[pki.ca.crl()])
    outer = forge.with_data(hsmsign.Signer(key, clock=pki.clock).sign(inner), crls=older)
    assert verdict(pki, outer, offline=True).sub_indication == "REVOKED_NO_POE"


@pytest.mark.parametrize("role", ["responder", "CRL issuer"])
def test_a_key_that_names_no_source_is_not_cleared_by_an_older_crl(pki, role):
    usage = {"purposes": ["ocsp_signing"]} if role == "responder" else {"key_usage": ["crl_sign"]}
    name = "Test Responder" if role == "responder" else pki.ca.certificate.subject
    stolen, older = pki.ca.key(name, ocsp=False, crl=False, **usage), pki.ca.crl()
    pki.revoke(stolen.certificate, at=pki.clock.advance(HOUR))
    key, signed = signed_by_a_thief(pki)
    pki.clock.advance(HOUR)
    if role == "responder":
        forged = {"answers": [pki.ca.ocsp_answer(key.certificate, status="good", signer=stolen)]}
    else:
        forged = {"crls": [pki.ca.crl(entries=[], signer=stolen)]}
    signed = forge.with_data(signed, crls=[older], certificates=[stolen.certificate])
    assert verdict(pki, forge.with_data(signed, **forged)).sub_indication == "REVOKED_NO_POE"


@pytest.mark.parametrize("kept_by", ["the budget", "an outage"])
def test_a_delta_crl_that_is_not_read_is_told(pki, monkeypatch, kept_by):
    service = pki.services.add("delta", lambda _: b"no CRL")
    point = x509.DistributionPoint([x509.UniformResourceIdentifier(service.url)], None, None, None)
    signed = forge.signature(pki.key(ocsp=False, extensions=[x509.FreshestCRL([point])]))
    if kept_by == "the budget":  # the root's answer and the base CRL
        monkeypatch.setattr(context, "FETCHES", context.FETCHES._replace(most=2))
    report = verdict(pki, signed)
    code = "limit-exceeded" if kept_by == "the budget" else "revocation-not-refreshed"
    assert (bool(report), code in codes(report)) == (kept_by == "an outage", True)


@pytest.mark.parametrize("reason", ["ca-compromise", "superseded", None])
def test_a_theft_ends_every_certificate_of_the_key(pki, reason):
    own = pki.ca.certificate
    twin = pki.root.issue(own.public_key(), own.subject, ca=True)
    pki.revoke(twin, reason=reason)
    signed = forge.signature(pki.key(), at=pki.clock.advance(DAY))
    assert bool(verdict(pki, signed, chain=twin)) == (reason != "ca-compromise")


@pytest.mark.parametrize("root_at_hand", [True, False])
def test_a_withdrawn_ca_whose_issuer_is_not_asked_is_told(pki, europe, root_at_hand):
    above = pki.new_root("Test Unlisted Root")
    ca = above.sub_ca("Test Listed CA", issuer_url=False)
    signed = forge.stamped(forge.signature(ca.key(), at=pki.clock()), pki.tsa)
    signed = forge.archive_stamped(forge.with_data(signed, crls=[ca.crl()]), pki.tsa)
    pki.clock.advance(DAY)
    withdraw(pki, europe, ca)
    pki.clock.advance(DAY)
    report = verdict(pki, signed, trust=(), eu=True, chain=[above.certificate] * root_at_hand)
    assert report and ("revocation-not-refreshed" in codes(report)) != root_at_hand
