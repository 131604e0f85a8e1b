"""No key counts under which one signature value fits every document."""

import pytest
from cryptography.hazmat.primitives.asymmetric import dsa, ed448, ed25519

from hsmsign.asn1 import der, tlv
from hsmsign.crypto.algorithms import DSA, Algorithm
from hsmsign.crypto.degenerate import is_degenerate
from hsmsign.crypto.digests import Unsupported
from hsmsign.crypto.public_key import PublicKey

P25519, P448 = 2**255 - 19, 2**448 - 2**224 - 1
OF_ORDER_8 = 0x7A03AC9277FDC74EC6CC392CFA53202A0F67100D760B3CBA4FD84D3D706A17C7


def domain(*numbers):
    return der.sequence(*map(der.integer, numbers))


@pytest.mark.parametrize("sign", [0, 1])
@pytest.mark.parametrize("y", [0, 1, P25519 - 1, P25519 + 1, OF_ORDER_8, P25519 - OF_ORDER_8])
def test_ed25519_points_of_small_order(y, sign):
    assert is_degenerate("ed25519", None, (y | sign << 255).to_bytes(32, "little"))


@pytest.mark.parametrize("y", [0, 1, P448 - 1])
def test_ed448_points_of_small_order(y):
    assert is_degenerate("ed448", None, y.to_bytes(57, "little"))


@pytest.mark.parametrize("kind", ["ed25519", "ed448"])
def test_ordinary_points(kind):
    key = {"ed25519": ed25519.Ed25519PrivateKey, "ed448": ed448.Ed448PrivateKey}[kind].generate()
    assert not is_degenerate(kind, None, key.public_key().public_bytes_raw())


@pytest.mark.parametrize(
    ("p", "q", "g", "y", "degenerate"),
    [
        (23, 11, 2, 4, False),
        (23, 11, 1, 4, True),
        (23, 11, 2, 1, True),
        (23, 11, 25, 4, True),
        (23, 11, 22, 4, True),  # of order 2
        (23, 11, 2, 5, True),  # of order 22
        (121, 11, 12, 23, True),  # of order 11, yet every power is 1 modulo q
        (31, 15, 5, 25, True),  # of order 3, which divides q
    ],
)
def test_dsa_numbers(p, q, g, y, degenerate):
    assert is_degenerate("dsa", tlv.read(domain(p, q, g)), der.integer(y)) == degenerate


def test_the_value_that_fits_every_document_verifies_for_none():
    identity = (1).to_bytes(32, "little")
    key = PublicKey(der.sequence(der.sequence(der.oid("1.3.101.112")), der.bits(identity)))
    with pytest.raises(Unsupported):
        key.verifies(identity + bytes(32), b"anything", Algorithm("ed25519"))


@pytest.mark.filterwarnings("ignore:.*DSA")
def test_a_dsa_key_with_a_generator_of_one_verifies_nothing():
    numbers = dsa.generate_private_key(1024).public_key().public_numbers()
    p, q = numbers.parameter_numbers.p, numbers.parameter_numbers.q
    algorithm = der.sequence(der.oid(DSA), domain(p, q, 1))
    key = PublicKey(der.sequence(algorithm, der.bits(der.integer(numbers.y))))
    with pytest.raises(Unsupported):
        key.verifies(domain(numbers.y % q, numbers.y % q), b"anything", Algorithm("dsa", "sha1"))
