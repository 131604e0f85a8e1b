import subprocess

import pytest
from cryptography import x509
from pkcs11 import Attribute

from hsmsign.tokens.enrolment import generate_key, import_certificate
from hsmsign.tokens.opening import list_keys
from hsmsign.tokens.request import request_certificate
from tests.support.system import program
from tests.support.tokens import editing, failure, signs


@pytest.mark.parametrize("key_type", ["RSA-2048", "p384", "ed25519"])
def test_a_key_goes_from_generation_to_a_certificate(box, key_type):
    made = generate_key(key_type=key_type, label="new", pin=box.pin)
    with box.open_key(made.uri) as key:
        assert key.certificate is None
        encoded = request_certificate(key, r"CN=Test Seal, O=A\, B,serialNumber=7,C=DE")
    judge = [program("openssl", "openssl"), "req", "-verify", "-noout"]
    assert b"verify OK" in subprocess.run(judge, input=encoded, capture_output=True).stderr
    request = x509.load_pem_x509_csr(encoded)
    assert [part.value for part in request.subject] == ["DE", "7", "A, B", "Test Seal"]

    issuer = box.pki.ca.sub_ca()
    certificate = issuer.issue(request.public_key(), request.subject)
    assert import_certificate(certificate, chain=issuer.chain, pin=box.pin).uri == made.uri
    with box.open_key(made.uri) as key:
        assert (key.certificate.serial, len(key.chain)) == (certificate.serial_number, 2)
        assert signs(key)


def test_a_new_key_cannot_be_read_out_or_used_for_anything_else(box):
    wanted = {"NEVER_EXTRACTABLE": True, "ALWAYS_SENSITIVE": True, "DECRYPT": False, "LOCAL": True}
    with editing(box) as contents:
        (key,) = contents.private_keys()
        assert {name: key.read(Attribute[name]) for name in wanted} == wanted


def test_no_key_is_replaced_or_doubled(box):
    before = list_keys()
    same_id = box.uri.partition(";object")[0]
    assert failure(generate_key, label="signer", pin=box.pin).code == "key-exists"
    assert failure(generate_key, same_id, label="new", pin=box.pin).code == "key-exists"
    assert list_keys() == before


def test_a_certificate_is_stored_once_and_only_for_its_own_key(box):
    with box.open_key() as key:
        import_certificate(key.certificate, chain=key.chain, pin=box.pin)
    foreign = box.pki.key().certificate
    assert failure(import_certificate, foreign, pin=box.pin).code == "certificate-mismatch"
    with editing(box) as contents:
        assert len(contents.certificates) == 2


def test_bad_arguments_are_refused_before_any_token_is_looked_for():
    assert failure(generate_key, key_type="rsa1024", label="a").code == "bad-key-type"
    assert failure(generate_key).code == "bad-label"
    assert failure(generate_key, "pkcs11:object=b", label="a").code == "bad-label"
    assert failure(generate_key, "piv:", label="a").code == "piv-read-only"


def test_a_subject_must_be_a_name(box):
    key = box.open_key()
    for subject in ("", "Test Seal", "C=Germany", "XX=1"):
        assert failure(request_certificate, key, subject).code == "bad-subject"
