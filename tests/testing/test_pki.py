"""OpenSSL and cryptography judge what the sandbox's PKI makes."""

import base64
import http.client
import subprocess
import threading
from datetime import UTC, datetime, timedelta
from urllib.parse import quote, urlsplit

import pytest
from asn1crypto import cms
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509 import ocsp

from hsmsign.crypto import algorithms, digests
from hsmsign.errors import UsageError
from hsmsign.testing import Pki, SandboxClock
from hsmsign.testing.soft_key import pem
from tests.support.system import program


@pytest.fixture
def pki(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Pki(tmp_path) as pki:
        (tmp_path / "ca.pem").write_bytes(pem(pki.ca.certificate))
        yield pki


def openssl(line):
    done = subprocess.run(
        [program("openssl", "openssl"), *line.split()], capture_output=True, text=True
    )
    return done.stdout + done.stderr


def fetch(url, body=None, timeout=5):
    parts = urlsplit(url)
    connection = http.client.HTTPConnection(parts.netloc, timeout=timeout)
    try:
        connection.request("POST" if body else "GET", parts.path, body)
        response = connection.getresponse()
        return response.read() if response.status == 200 else response.status
    finally:
        connection.close()


def ocsp_request(certificate, issuer):
    builder = ocsp.OCSPRequestBuilder().add_certificate(certificate, issuer, hashes.SHA256())
    return builder.build().public_bytes(Encoding.DER)


@pytest.mark.parametrize("key_type", ["rsa2048", "p384", "brainpoolP256r1", "ed25519", "ed448"])
def test_openssl_accepts_a_path_through_a_ca_of_each_key_type(pki, key_type):
    pki.ca.sub_ca(key_type=key_type).key().save("leaf.pem")
    said = openssl("verify -x509_strict -CAfile root.pem -untrusted leaf.pem leaf.pem")
    assert said == "leaf.pem: OK\n"


def test_openssl_accepts_a_pss_signature(pki):
    algorithm = algorithms.pss(digests.SHA384)
    pki.ca.sub_ca(key_type="rsa2048").key(algorithm=algorithm).save("leaf.pem")
    assert openssl("verify -CAfile root.pem -untrusted leaf.pem leaf.pem") == "leaf.pem: OK\n"


def test_openssl_follows_a_hold_and_its_lifting_through_the_crls(pki):
    key = pki.key()
    key.save("leaf.pem")

    def verdict():
        crls = [x509.load_der_x509_crl(fetch(ca.crl_url)) for ca in (pki.root, pki.ca)]
        (pki.folder / "crls.pem").write_bytes(b"".join(c.public_bytes(Encoding.PEM) for c in crls))
        return openssl(
            "verify -crl_check_all -CRLfile crls.pem -CAfile root.pem -untrusted ca.pem leaf.pem"
        )

    assert verdict() == "leaf.pem: OK\n"
    pki.revoke(key.certificate, reason="certificateHold")
    assert "certificate revoked" in verdict()
    pki.reinstate(key.certificate)
    assert verdict() == "leaf.pem: OK\n"


def test_openssl_accepts_the_responders_answers_with_its_nonce(pki):
    pki.key().save("leaf.pem")
    ask = f"ocsp -CAfile root.pem -verify_other ca.pem -issuer ca.pem -url {pki.ca.ocsp_url}"
    said = openssl(f"{ask} -cert leaf.pem")
    assert "Response verify OK" in said and "leaf.pem: good" in said and "WARNING" not in said
    pki.revoke("leaf.pem", reason="superseded")
    said = openssl(f"{ask} -cert leaf.pem")
    assert "Response verify OK" in said and "leaf.pem: revoked" in said and "superseded" in said
    assert "7: unknown" in openssl(f"{ask} -serial 7")


def test_responder_answers_a_get_and_refuses_what_is_not_its_own(pki):
    request = ocsp_request(pki.key().certificate, pki.ca.certificate)
    in_path = quote(base64.b64encode(request), safe="")
    statuses = [
        ocsp.load_der_ocsp_response(answer).response_status.name
        for answer in (
            fetch(f"{pki.ca.ocsp_url}/{in_path}"),
            fetch(pki.root.ocsp_url, request),
            fetch(pki.ca.ocsp_url, b"nonsense"),
        )
    ]
    assert statuses == ["SUCCESSFUL", "UNAUTHORIZED", "MALFORMED_REQUEST"]


def test_data_from_before_a_revocation_does_not_show_it(pki):
    certificate, earlier = pki.key().certificate, pki.clock() - timedelta(hours=1)
    pki.revoke(certificate)
    assert len(x509.load_der_x509_crl(pki.ca.crl(this_update=earlier))) == 0
    answer = ocsp.load_der_ocsp_response(pki.ca.ocsp_answer(certificate, this_update=earlier))
    assert answer.certificate_status.name == "GOOD"


@pytest.mark.parametrize("key_type", ["p256", "rsa2048"])
def test_openssl_accepts_a_time_stamp(pki, key_type):
    pki.tsa = pki.new_tsa(key_type=key_type)
    openssl("ts -query -data root.pem -sha384 -cert -out query")
    (pki.folder / "reply").write_bytes(fetch(pki.tsa_url, (pki.folder / "query").read_bytes()))
    assert "Verification: OK" in openssl("ts -verify -queryfile query -in reply -CAfile root.pem")
    assert "FAILED" in openssl("ts -verify -data ca.pem -in reply -CAfile root.pem")


def test_openssl_reads_a_rejection(pki):
    openssl("ts -query -data root.pem -tspolicy 2.999.7 -out query")
    (pki.folder / "reply").write_bytes(fetch(pki.tsa_url, (pki.folder / "query").read_bytes()))
    assert "policy is not supported" in openssl("ts -reply -in reply -text")


def test_issuer_url_serves_the_issuer(pki):
    access = pki.key().certificate.extensions.get_extension_for_class(
        x509.AuthorityInformationAccess
    )
    served = fetch(access.value[1].access_location.value)
    assert x509.load_der_x509_certificate(served) == pki.ca.certificate
    assert fetch(f"{pki.services.issuer.url}/99.cer") == 404


def test_attribute_certificate_names_its_holder_and_can_be_revoked(pki):
    holder = pki.key().certificate
    encoded = pki.attribute_certificate(holder, "urn:example:auditor")
    info = cms.AttributeCertificateV2.load(encoded).native["ac_info"]
    assert info["holder"]["base_certificate_id"]["serial"] == holder.serial_number
    assert info["attributes"][0]["values"][0]["role_name"] == "urn:example:auditor"
    pki.revoke(encoded)
    authority = pki.ca.attribute_authority
    crl = x509.load_der_x509_crl(fetch(authority.crl_url))
    assert crl.is_signature_valid(authority.certificate.public_key())
    assert [entry.serial_number for entry in crl] == [info["serial_number"]]


def test_new_generation_outlives_the_first_and_both_stay_trusted(pki):
    first = pki.root.certificate
    later = pki.clock.advance("25y")
    pki.new_generation()
    pki.key().save("leaf.pem")
    assert first.not_valid_after_utc < later
    assert x509.load_pem_x509_certificates(pki.root_path.read_bytes()) == pki.trust
    assert pki.trust == [first, pki.root.certificate]
    at = int(later.timestamp())
    assert "OK" in openssl(f"verify -attime {at} -CAfile root.pem -untrusted leaf.pem leaf.pem")


def test_clock_stands_still_once_set_and_runs_again_after_a_reset():
    clock = SandboxClock()
    clock.set("2001-02-03")
    clock.advance("1d", hours=2)
    assert clock() == datetime(2001, 2, 4, 2, tzinfo=UTC)
    clock.reset()
    assert clock() > datetime(2025, 1, 1, tzinfo=UTC)


def test_faults_end_with_their_block_and_requests_are_logged(pki):
    service = pki.services.crl
    with service.fail(502):
        assert fetch(pki.ca.crl_url) == 502
    with service.garbage():
        assert fetch(pki.ca.crl_url).startswith(b"<html>")
    with service.hang(), pytest.raises(TimeoutError):
        fetch(pki.ca.crl_url, timeout=0.1)
    assert fetch(pki.ca.crl_url).startswith(b"\x30")
    assert (service.count, pki.services.ocsp.count) == (4, 0)
    assert service.requests[0].method == "GET"


def test_closing_ends_kept_connections_and_their_threads(tmp_path):
    before = set(threading.enumerate())
    with Pki(tmp_path) as pki:
        connection = http.client.HTTPConnection(urlsplit(pki.tsa_url).netloc)
        for _ in range(3):
            connection.request("GET", "/crl/0.crl")
            connection.getresponse().read()
        assert pki.services.connections == 1
    for thread in set(threading.enumerate()) - before:
        thread.join(5)
        assert not thread.is_alive()
    connection.close()


@pytest.mark.parametrize(
    ("mistake", "code"),
    [
        (lambda pki: pki.key(key_type="rot13"), "bad-key-type"),
        (lambda pki: pki.key(key_usage=["signing"]), "bad-key-usage"),
        (lambda pki: pki.revoke(pki.root.certificate), "unknown-certificate"),
        (lambda pki: pki.revoke(pki.ca.certificate, reason="whim"), "bad-reason"),
        (lambda pki: pki.key().sign(b"", algorithms.Algorithm("ed448")), "bad-algorithm"),
    ],
)
def test_mistakes_get_a_clear_error(pki, mistake, code):
    with pytest.raises(UsageError) as caught:
        mistake(pki)
    assert caught.value.code == code
