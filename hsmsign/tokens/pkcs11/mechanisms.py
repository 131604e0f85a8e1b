"""The ways in which a token can make each kind of signature, best first.

Raw mechanisms come first: nearly every token has them, and only a hash crosses the wire.
"""

import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from hsmsign.crypto import algorithms, digests
from hsmsign.crypto.algorithms import Algorithm
from hsmsign.crypto.digests import Digest
from hsmsign.crypto.public_key import PublicKey, ecdsa_der
from hsmsign.tokens.pkcs11 import cryptoki

_RSA_PKCS = 0x01
_RSA_X_509 = 0x03
_RSA_PKCS_PSS = 0x0D
_ECDSA = 0x1041
_EDDSA = 0x1057


class _Numbers(NamedTuple):
    digest: int
    mask: int
    pkcs1: int
    pss: int
    ecdsa: int


# PKCS#11 3.0 current mechanisms: CKM_<digest>, CKG_MGF1_<digest>, and three that hash and sign.
_NUMBERS = {
    "sha224": _Numbers(0x255, 5, 0x46, 0x47, 0x1043),
    "sha256": _Numbers(0x250, 2, 0x40, 0x43, 0x1044),
    "sha384": _Numbers(0x260, 3, 0x41, 0x44, 0x1045),
    "sha512": _Numbers(0x270, 4, 0x42, 0x45, 0x1046),
    "sha3-224": _Numbers(0x2B5, 6, 0x66, 0x67, 0x1047),
    "sha3-256": _Numbers(0x2B0, 7, 0x60, 0x63, 0x1048),
    "sha3-384": _Numbers(0x2C0, 8, 0x61, 0x64, 0x1049),
    "sha3-512": _Numbers(0x2D0, 9, 0x62, 0x65, 0x104A),
}

Step = Callable[[bytes], bytes]


class Method(NamedTuple):
    """`prepare` makes the token's input from the data, and `finish` a signature from its output."""

    number: int
    mechanism: Any
    prepare: Step
    finish: Step


def methods(algorithm: Algorithm, key: PublicKey, listed: frozenset[int]) -> list[Method]:
    """The methods whose mechanism the token lists, or all of them if it lists none."""
    return [m for m in _all(algorithm, key) if not listed or m.number in listed]


def usual_algorithms(key: PublicKey) -> list[Algorithm]:
    """For a signature whose algorithm nobody chose, such as that of a certificate request."""
    if key.kind not in ("rsa", "ecdsa"):
        return [Algorithm(key.kind)]
    usual = [digests.SHA256, digests.SHA384, digests.SHA512]
    if key.kind == "ecdsa":
        usual.sort(key=lambda digest: abs(8 * digest.size - key.bits))
        return [Algorithm("ecdsa", digest.name) for digest in usual]
    return [*(Algorithm("rsa-pkcs1", d.name) for d in usual), *map(algorithms.pss, usual)]


def _all(algorithm: Algorithm, key: PublicKey) -> Iterator[Method]:
    if key.kind != algorithm.scheme.partition("-")[0]:
        return
    if algorithm.scheme in ("ed25519", "ed448"):
        # Ed448 needs a parameter, which older tokens refuse. With one, Ed25519 is Ed25519ctx.
        if algorithm.scheme == "ed448":
            yield _method(_EDDSA, bytes, bytes, cryptoki.PURE_EDDSA)
        yield _method(_EDDSA, bytes, bytes)
    elif algorithm.digest in _NUMBERS:
        digest = digests.BY_NAME[algorithm.digest]
        if algorithm.scheme == "ecdsa":
            yield from _ecdsa(digest, key.bits)
        elif algorithm.scheme == "rsa-pkcs1":
            yield from _pkcs1(digest, key.bits)
        elif algorithm.scheme == "rsa-pss":
            yield from _pss(digest, key.bits)


def _method(number: int, prepare: Step, finish: Step, parameter: bytes = b"") -> Method:
    return Method(number, cryptoki.mechanism(number, parameter), prepare, finish)


def _ecdsa(digest: Digest, bits: int) -> Iterator[Method]:
    size = (bits + 7) // 8 or digest.size

    def finish(signature: bytes) -> bytes:
        is_der = len(signature) != 2 * size and signature.startswith(b"\x30")  # a few tokens' slip
        return signature if is_der and bits else ecdsa_der(signature)

    # ECDSA uses only the leading bits of a long hash, and some cards refuse the rest.
    yield _method(_ECDSA, lambda data: digest.of(data)[:size], finish)
    yield _method(_NUMBERS[digest.name].ecdsa, bytes, finish)


def _pkcs1(digest: Digest, bits: int) -> Iterator[Method]:
    size = (bits + 7) // 8
    prefix = algorithms.digest_info(digest, bytes(digest.size))[: -digest.size]
    padded = b"\0\1" + (b"\0" + prefix).rjust(size - digest.size - 2, b"\xff")  # RFC 8017, 9.2
    finish = _full_length(size)
    yield _method(_RSA_PKCS, lambda data: prefix + digest.of(data), finish)
    yield _method(_NUMBERS[digest.name].pkcs1, bytes, finish)
    yield _method(_RSA_X_509, lambda data: padded + digest.of(data), finish)


def _pss(digest: Digest, bits: int) -> Iterator[Method]:
    if (bits + 6) // 8 < 2 * digest.size + 2:
        return
    numbers, finish = _NUMBERS[digest.name], _full_length((bits + 7) // 8)
    parameters = cryptoki.pss_parameters(numbers.digest, numbers.mask, digest.size)
    yield _method(_RSA_PKCS_PSS, digest.of, finish, parameters)
    yield _method(numbers.pss, bytes, finish, parameters)
    yield _method(_RSA_X_509, lambda data: _pss_block(digest, data, bits), finish)


def _pss_block(digest: Digest, data: bytes, bits: int) -> bytes:
    """EMSA-PSS-ENCODE (RFC 8017, 9.1.1), as long as the modulus."""
    salt = os.urandom(digest.size)
    seed = digest.of(bytes(8), digest.of(data), salt)
    length = (bits + 6) // 8 - digest.size - 1
    mask = b"".join(digest.of(seed, n.to_bytes(4)) for n in range(length // digest.size + 1))
    masked = int.from_bytes(b"\1" + salt) ^ int.from_bytes(mask[:length])
    block = int.from_bytes(masked.to_bytes(length) + seed + b"\xbc") % (1 << bits - 1)
    return block.to_bytes((bits + 7) // 8)


def _full_length(size: int) -> Step:
    return lambda signature: signature.rjust(size, b"\0")
