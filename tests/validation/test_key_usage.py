"""A value that a key made for another protocol is no signature over a document."""

import hashlib

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes

from hsmsign.asn1 import der
from hsmsign.crypto.digests import SHA256
from hsmsign.crypto.x509 import Signed
from hsmsign.pki.crl import Crl
from hsmsign.pki.ocsp import OcspAnswer
from hsmsign.testing import SoftKey
from tests.support import forge
from tests.support.forge import DOCUMENT, codes, verdict

TLS_SERVER, TLS_CLIENT, MAIL = (f"1.3.6.1.5.5.7.3.{number}" for number in (1, 2, 4))


def dressed_up(issued, key, *, detached=False):
    """What `key` issued, as a document and a signature without attributes. It takes no key."""
    certificate = key.certificate
    signer = der.sequence(
        der.integer(1),
        der.sequence(certificate.issuer.public_bytes(), der.integer(certificate.serial_number)),
        SHA256.identifier,
        issued._algorithm.raw,
        der.octets(issued._signature),
    )
    content = None if detached else issued.body.raw
    return forge.signed_data([signer], [certificate, *key.chain], content)


def refused_for_its_key(report):
    assert report.signature_intact
    return (report.sub_indication, "key-usage" in codes(report)) == (
        "CHAIN_CONSTRAINTS_FAILURE",
        True,
    )


@pytest.mark.parametrize("purposes", [["ocsp_signing"], ["ocsp_signing", MAIL]])
def test_an_ocsp_answer_is_no_signature(pki, purposes):
    responder = pki.key(purposes=purposes)
    answer = pki.ca.ocsp_answer(pki.key().certificate, nonce=b"Pay 1000", signer=responder)
    assert refused_for_its_key(verdict(pki, dressed_up(OcspAnswer(answer), responder)))


@pytest.mark.parametrize("from_digest", [False, True])
def test_a_certificate_is_no_signature_of_its_ca(pki, from_digest):
    issuer = pki.root.sub_ca(key_usage=["digital_signature", "key_cert_sign"])
    issued = Signed(issuer.key("Pay 1000").certificate_der)
    signed = dressed_up(issued, issuer.signer, detached=from_digest)
    digests = {"sha256": hashlib.sha256(issued.body.raw).digest()} if from_digest else None
    assert refused_for_its_key(forge.validator(pki).verify(signed, digests=digests).signatures[0])


def test_a_self_signed_certificate_is_no_signature_of_its_holder(pki):
    private, name, now = pki.key().private_key, pki.key().certificate.subject, pki.clock()
    builder = x509.CertificateBuilder(name, name, private.public_key(), 1, now, now + forge.YEAR)
    key = SoftKey(private, builder.sign(private, hashes.SHA256()))
    signed = dressed_up(Signed(key.certificate_der), key)
    assert refused_for_its_key(verdict(pki, signed, trust=[key.certificate]))


def test_a_crl_is_no_signature_of_its_issuer(pki):
    key = pki.key(key_usage=["digital_signature", "crl_sign"])
    assert refused_for_its_key(verdict(pki, dressed_up(Crl(pki.ca.crl(signer=key)), key)))


@pytest.mark.parametrize("content", ["text", "text from a zero", "a signature"])
def test_a_ca_may_sign_a_document_without_attributes(pki, content):
    key = pki.root.sub_ca(key_usage=["digital_signature", "key_cert_sign"]).signer
    nested = forge.signature(pki.key())
    document = {"text": DOCUMENT, "text from a zero": b"0 apples"}.get(content, nested)
    signer = forge.signer_info(key, None, content=document)
    assert verdict(pki, forge.signed_data([signer], [key.certificate], document))


def test_anyone_else_may_sign_der_without_attributes(pki):
    key, document = pki.key(), der.sequence(der.integer(1))
    signer = forge.signer_info(key, None, content=document)
    assert verdict(pki, forge.signed_data([signer], [key.certificate, *key.chain], document))


@pytest.mark.parametrize(
    ("purposes", "passes", "told"),
    [
        (["ocsp_signing"], False, True),
        (["time_stamping"], False, True),
        ([TLS_SERVER], True, True),
        ([TLS_SERVER, TLS_CLIENT], True, True),
        ([TLS_CLIENT], True, False),
        ([TLS_SERVER, MAIL], True, False),
    ],
)
def test_extended_key_usage(pki, purposes, passes, told):
    report = verdict(pki, forge.signature(pki.key(purposes=purposes)))
    assert (bool(report), "key-usage" in codes(report)) == (passes, told)
