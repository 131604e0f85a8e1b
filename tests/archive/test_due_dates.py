"""A file is due before it stops validating: none goes from "ok" straight to "invalid"."""

from datetime import UTC, datetime, timedelta

import pytest

import hsmsign
from hsmsign.asn1 import der, oids
from tests.support import forge
from tests.support.forge import DOCUMENT, YEAR

DAY = timedelta(days=1)


def states_around(end, pki, tmp_path, signed, *, sealed=False):
    def archive():
        return hsmsign.Archive(folder, validator=forge.validator(pki), tsa=pki.tsa_url)

    (folder := tmp_path / "shelf").mkdir()
    (folder / "file.p7m").write_bytes(signed)
    if sealed:
        archive().seal()
    states = []
    for moment in (end - DAY, end + 8 * DAY):
        pki.clock.set(moment)
        states += (entry.state for entry in archive().status())
    return states


@pytest.mark.parametrize("sealed", [False, True])
def test_the_algorithms_above_a_service_count(pki, tmp_path, sealed):
    pki.clock.set("2029-01-01")
    pki.new_generation()
    pki.tsa = pki.new_tsa(issuer=pki.root.sub_ca("Test RSA CA", "rsa2048"))
    signed = forge.signer(pki, "B-B" if sealed else "B-LTA").sign(DOCUMENT)
    end = datetime(2031, 1, 1, tzinfo=UTC)
    assert states_around(end, pki, tmp_path, signed, sealed=sealed) == ["due", "invalid"]


def test_an_archive_time_stamp_over_no_revocation_data_ends_with_the_signer(pki, tmp_path):
    key = pki.key()
    signed = forge.archive_stamped(forge.stamped(forge.signature(key), pki.tsa), pki.tsa)
    end = key.certificate.not_valid_after_utc
    assert states_around(end, pki, tmp_path, signed) == ["due", "invalid"]


def test_a_time_stamp_from_after_the_signers_expiry_adds_no_time(pki, tmp_path):
    lasting, end = pki.tsa, pki.clock() + 3 * YEAR
    pki.tsa = pki.new_tsa("Test Brief TSA", not_after=end)
    signed = forge.signer(pki, "B-LT").sign(DOCUMENT)
    pki.clock.advance(2.5 * YEAR)
    late = forge.stamped(signed, lasting)
    assert states_around(end, pki, tmp_path, late) == ["due", "invalid"]


def plain_cms(pki, key, certificates):
    attributes = forge.usual_attributes(key, at=pki.clock())
    del attributes[oids.SIGNING_CERTIFICATE_V2]
    return forge.signed_data([forge.signer_info(key, sorted(attributes.values()))], certificates)


def test_a_certificate_from_outside_the_file_is_proven_by_a_renewal_in_time(pki, shelf):
    end = pki.clock() + 3 * YEAR
    key = pki.root.sub_ca("Test Brief CA", not_after=end).key()
    (shelf.folder / "file.p7m").write_bytes(plain_cms(pki, key, []))

    def archive():
        validator = forge.validator(pki, chain=[key.certificate, *key.chain])
        return hsmsign.Archive(shelf.folder, validator=validator, tsa=pki.tsa_url)

    archive().seal()
    states = []
    for moment in (end - 2 * YEAR + 300 * DAY, end - 30 * DAY, end + YEAR):
        pki.clock.set(moment)
        states += (entry.state for entry in archive().renew())
    assert states[-1] == "ok" and "renewed" in states and "invalid" not in states


def test_a_seal_proves_a_certificate_wherever_the_file_holds_it(pki, tmp_path):
    end = pki.clock() + 3 * YEAR
    key = pki.root.sub_ca("Test Brief CA", not_after=end).key()
    values = der.sequence(*map(forge.encoded, (key.certificate, *key.chain)))
    signed = forge.with_unsigned(plain_cms(pki, key, []), oids.CERTIFICATE_VALUES, values)
    (folder := tmp_path / "shelf").mkdir()
    (folder / "file.p7m").write_bytes(signed)
    archive = hsmsign.Archive(folder, validator=forge.validator(pki), tsa=pki.tsa_url)
    archive.seal()
    for moment in (end - 2 * YEAR + 300 * DAY, end - 30 * DAY, end + YEAR):
        pki.clock.set(moment)
        assert [entry.state for entry in archive.renew()] in (["ok"], ["renewed"])


def test_plain_cms_with_its_own_crls_is_not_due_in_the_past(pki):
    key = pki.key()
    signed = forge.stamped(plain_cms(pki, key, [key.certificate, *key.chain]), pki.tsa)
    pki.clock.advance(DAY)
    signed = forge.with_data(signed, crls=[pki.ca.crl(), pki.root.crl()])
    pki.clock.advance(3 * YEAR)
    report = forge.verdict(pki, signed)
    assert report and report.renew_by.time > pki.clock()
