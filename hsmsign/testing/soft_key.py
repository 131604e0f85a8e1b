"""Keys in memory, for tests that need no token."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, padding, rsa

from hsmsign import files
from hsmsign.crypto.algorithms import Algorithm
from hsmsign.errors import UsageError

PrivateKey: TypeAlias = (
    rsa.RSAPrivateKey
    | ec.EllipticCurvePrivateKey
    | ed25519.Ed25519PrivateKey
    | ed448.Ed448PrivateKey
)

KEY_TYPES: dict[str, Callable[[], PrivateKey]] = {
    **{
        f"rsa{bits}": partial(rsa.generate_private_key, 65537, bits)
        for bits in (1024, 2048, 3072, 4096)
    },
    "p256": partial(ec.generate_private_key, ec.SECP256R1()),
    "p384": partial(ec.generate_private_key, ec.SECP384R1()),
    "p521": partial(ec.generate_private_key, ec.SECP521R1()),
    "brainpoolp256r1": partial(ec.generate_private_key, ec.BrainpoolP256R1()),
    "brainpoolp384r1": partial(ec.generate_private_key, ec.BrainpoolP384R1()),
    "brainpoolp512r1": partial(ec.generate_private_key, ec.BrainpoolP512R1()),
    "ed25519": ed25519.Ed25519PrivateKey.generate,
    "ed448": ed448.Ed448PrivateKey.generate,
}


@dataclass(frozen=True)
class SoftKey:
    """A private key in memory, with its certificate and the intermediates above it."""

    private_key: PrivateKey = field(repr=False)
    certificate: x509.Certificate
    chain: tuple[x509.Certificate, ...] = ()

    def sign(self, data: bytes, algorithm: Algorithm) -> bytes:
        return sign(self.private_key, data, algorithm)

    @property
    def certificate_der(self) -> bytes:
        return self.certificate.public_bytes(serialization.Encoding.DER)

    def save(self, path: files.StrPath) -> Path:
        """Write the unencrypted key, its certificate and its chain as one PEM file."""
        key = self.private_key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
        files.write(path, key + pem(self.certificate, *self.chain), overwrite=True)
        return Path(path)


def generate(key_type: str) -> PrivateKey:
    name = key_type.lower().replace("-", "")
    if name not in KEY_TYPES:
        hint = "use one of " + ", ".join(KEY_TYPES)
        raise UsageError("bad-key-type", f"{key_type!r} is not a key type", hint)
    return KEY_TYPES[name]()


def usual_algorithm(key: PrivateKey, digest: str = "sha256") -> Algorithm:
    if isinstance(key, rsa.RSAPrivateKey):
        return Algorithm("rsa-pkcs1", digest)
    if isinstance(key, ec.EllipticCurvePrivateKey):
        return Algorithm("ecdsa", digest)
    return Algorithm("ed25519" if isinstance(key, ed25519.Ed25519PrivateKey) else "ed448")


def sign(key: PrivateKey, data: bytes, algorithm: Algorithm) -> bytes:
    scheme = "rsa-pkcs1" if algorithm.scheme == "rsa-pss" else algorithm.scheme
    if scheme != usual_algorithm(key).scheme:
        message = f"this key can't sign by {algorithm}"
        raise UsageError("bad-algorithm", message, "choose an algorithm of the key's type")
    if isinstance(key, ed25519.Ed25519PrivateKey | ed448.Ed448PrivateKey):
        return key.sign(data)
    digest = _hash(algorithm.digest or "sha256")
    if isinstance(key, ec.EllipticCurvePrivateKey):
        return key.sign(data, ec.ECDSA(digest))
    if algorithm.scheme == "rsa-pss":
        return key.sign(data, padding.PSS(padding.MGF1(digest), digest.digest_size), digest)
    return key.sign(data, padding.PKCS1v15(), digest)


def pem(*certificates: x509.Certificate) -> bytes:
    return b"".join(each.public_bytes(serialization.Encoding.PEM) for each in certificates)


def _hash(name: str) -> Any:
    return getattr(hashes, name.upper().replace("-", "_"))()
