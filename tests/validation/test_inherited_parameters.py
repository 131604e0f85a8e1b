"""A DSA key takes its parameters from its CA, and from nobody else."""

import hashlib

import pytest
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import dsa, utils

from hsmsign import Validator
from hsmsign.asn1 import der, oids, tlv
from hsmsign.cms.signer_info import attribute
from hsmsign.crypto import algorithms, digests
from hsmsign.times import now
from tests.support import forge

ALGORITHM = algorithms.identifier(algorithms.Algorithm("dsa", "sha256"))
CA_RIGHTS = der.sequence(der.oid("2.5.29.19"), der.octets(der.sequence(der.TRUE)))


def name(text):
    return der.sequence(der.set_of([der.sequence(der.oid("2.5.4.3"), der.utf8(text))]))


def body(subject, y, *parameters):
    """Only a CA states its parameters here."""
    stated = der.sequence(*map(der.integer, parameters)) if parameters else b""
    return der.sequence(
        der.explicit(0, der.integer(2)),
        der.integer(1 if parameters else 2),
        ALGORITHM,
        name("Test CA"),
        der.sequence(der.time(now() - forge.YEAR), der.time(now() + forge.YEAR)),
        name(subject),
        der.sequence(der.sequence(der.oid(algorithms.DSA), stated), der.bits(der.integer(y))),
        der.explicit(3, der.sequence(CA_RIGHTS)) if parameters else b"",
    )


def signed_by(key, *certificates):
    digest = der.octets(hashlib.sha256(forge.DOCUMENT).digest())
    attributes = (
        attribute(oids.CONTENT_TYPE, der.oid(oids.DATA)),
        attribute(oids.MESSAGE_DIGEST, digest),
    )
    signer = der.sequence(
        der.integer(1),
        der.sequence(name("Test CA"), der.integer(2)),
        digests.SHA256.identifier,
        der.explicit(0, *attributes),
        ALGORITHM,
        der.octets(key.sign(der.element(tlv.SET, *attributes), hashes.SHA256())),
    )
    return forge.signed_data([signer], certificates)


@pytest.mark.filterwarnings("ignore:DSA is deprecated")
def test_parameters_from_a_made_up_issuer_never_pass():
    parameters = dsa.generate_parameters(1024)
    numbers = parameters.parameter_numbers()
    p, q, g = numbers.p, numbers.q, numbers.g
    ca, victim = parameters.generate_private_key(), parameters.generate_private_key()
    ca_y, victim_y = (key.public_key().public_numbers().y for key in (ca, victim))
    root = der.sequence(body("Test CA", ca_y, p, q, g), ALGORITHM, der.bits(b""))
    issued = body("Test Signer", victim_y)
    value = ca.sign(issued, hashes.SHA256())
    leaf = der.sequence(issued, ALGORITHM, der.bits(value))
    validator = Validator(root, revocation="skip", algorithm_ends={"dsa-2047": None})
    assert validator.verify(signed_by(victim, leaf))

    # With the victim's public value as the generator, the victim's private value is 1. What is
    # left is to find an issuer's key under which the CA's signature still verifies.
    r, s = utils.decode_dss_signature(value)
    z = int.from_bytes(hashlib.sha256(issued).digest()) >> 256 - q.bit_length()
    u1, u2 = z * pow(s, -1, q) % q, r * pow(s, -1, q) % q
    y = pow(pow(g, u1, p) * pow(ca_y, u2, p) * pow(victim_y, -u1, p), pow(u2, -1, q), p)
    made_up = der.sequence(body("Test CA", y, p, q, victim_y), ALGORITHM, der.bits(b""))
    public = dsa.DSAPublicNumbers(victim_y, dsa.DSAParameterNumbers(p, q, victim_y))
    forged = signed_by(dsa.DSAPrivateNumbers(1, public).private_key(), leaf, made_up)
    (report,) = validator.verify(forged).signatures
    assert (report.signature_intact, report.sub_indication) == (True, "CHAIN_CONSTRAINTS_FAILURE")
