"""The block that a PIV card signs. The card does the bare arithmetic, so the host pads."""

import os

from hsmsign.crypto import algorithms, digests
from hsmsign.crypto.algorithms import Algorithm
from hsmsign.crypto.digests import Digest
from hsmsign.crypto.public_key import PublicKey

# SP 800-78-5, table 9. RSA-4096 is Yubico's addition.
CARD_ALGORITHMS = {
    "RSA-2048": 0x07,
    "RSA-3072": 0x05,
    "RSA-4096": 0x16,
    "P-256": 0x11,
    "P-384": 0x14,
}
_SCHEMES = {"rsa": ("rsa-pkcs1", "rsa-pss"), "ecdsa": ("ecdsa",)}


def fits(key: PublicKey, algorithm: Algorithm) -> bool:
    if algorithm.scheme not in _SCHEMES.get(key.kind, ()):
        return False
    if key.oid == algorithms.RSA_PSS and algorithm.scheme != "rsa-pss":
        return False
    return algorithm.digest in digests.BY_NAME


def block(key: PublicKey, data: bytes, algorithm: Algorithm) -> bytes:
    """What to send for a signature over `data`, with an algorithm that `fits`."""
    digest = digests.BY_NAME[algorithm.digest or ""]
    value, size = digest.of(data), key.bits // 8
    if algorithm.scheme == "ecdsa":
        # FIPS 186-5, 6.4.1 takes a long hash's leftmost bits; zeros in front change no number.
        return value[:size].rjust(size, b"\0")
    if algorithm.scheme == "rsa-pss":
        return _pss(digest, value, size)
    # EMSA-PKCS1-v1_5 (RFC 8017, 9.2)
    return b"\0\1" + (b"\0" + algorithms.digest_info(digest, value)).rjust(size - 2, b"\xff")


def _pss(digest: Digest, value: bytes, size: int) -> bytes:
    """EMSA-PSS (RFC 8017, 9.1.1), for a modulus of whole octets."""
    salt = os.urandom(digest.size)
    seed = digest.of(bytes(8), value, salt)
    length = size - digest.size - 1
    mask = b"".join(digest.of(seed, n.to_bytes(4)) for n in range(length // digest.size + 1))
    masked = int.from_bytes(b"\1" + salt) ^ int.from_bytes(mask[:length])
    below_modulus = (1 << 8 * length - 1) - 1
    return (masked & below_modulus).to_bytes(length) + seed + b"\xbc"
