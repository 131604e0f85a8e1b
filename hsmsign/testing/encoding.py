"""The parts that the sandbox's certificates, CRLs, answers and tokens have in common."""

from collections.abc import Iterable
from datetime import timedelta
from typing import Any, TypeAlias

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from hsmsign.asn1 import der, tlv
from hsmsign.crypto import algorithms
from hsmsign.crypto.algorithms import Algorithm
from hsmsign.testing import soft_key
from hsmsign.testing.soft_key import PrivateKey

Extensions: TypeAlias = Iterable[x509.ExtensionType | tuple[x509.ExtensionType, bool]]
"""Extension values, each alone or paired with its critical flag."""

YEAR = timedelta(days=365)
ENUMERATED = 0x0A


def extensions_der(extensions: Extensions) -> bytes:
    """The Extensions sequence, or nothing. Of two with one OID, the later wins."""
    encoded = {}
    for entry in extensions:
        value, critical = entry if isinstance(entry, tuple) else (entry, False)
        encoded[value.oid] = der.sequence(
            der.oid(value.oid.dotted_string),
            der.TRUE if critical else b"",
            der.octets(value.public_bytes()),
        )
    return der.sequence(*encoded.values()) if encoded else b""


def optional(number: int, contents: bytes) -> bytes:
    """[number] around `contents`, or nothing when there are none."""
    return der.explicit(number, contents) if contents else b""


def signed(body: bytes, key: PrivateKey, algorithm: Algorithm, *rest: bytes) -> bytes:
    signature = der.bits(soft_key.sign(key, body, algorithm))
    return der.sequence(body, algorithms.identifier(algorithm), signature, *rest)


def name_of(name: str | x509.Name) -> x509.Name:
    if isinstance(name, x509.Name):
        return name
    return x509.Name(
        [
            x509.NameAttribute(x509.NameOID.ORGANIZATION_NAME, "hsmsign sandbox"),
            x509.NameAttribute(x509.NameOID.COMMON_NAME, name),
        ]
    )


def general_names(name: x509.Name) -> bytes:
    return der.sequence(der.explicit(4, name.public_bytes()))


def key_info(public_key: Any) -> bytes:
    """The SubjectPublicKeyInfo of a cryptography key. Bytes are taken to be one already."""
    if isinstance(public_key, bytes):
        return public_key
    return bytes(public_key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo))


def key_bits(public_key: Any) -> bytes:
    """What key identifiers and OCSP hash: the key without its algorithm."""
    return tlv.parse(key_info(public_key)).fields(2)[1].bits()


def certificates_der(certificates: Iterable[x509.Certificate]) -> list[bytes]:
    return [certificate.public_bytes(Encoding.DER) for certificate in certificates]
