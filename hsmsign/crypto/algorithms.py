"""The table of signature algorithms, and their identifiers."""

from dataclasses import dataclass

from hsmsign.asn1 import der, tlv
from hsmsign.asn1.memo import remembered
from hsmsign.crypto import digests
from hsmsign.crypto.digests import Digest, Unsupported

_PKCS1 = "1.2.840.113549.1.1."
_NIST = "2.16.840.1.101.3.4.3."
RSA = _PKCS1 + "1"
RSA_PSS = _PKCS1 + "10"
EC = "1.2.840.10045.2.1"
DSA = "1.2.840.10040.4.1"
_MGF1 = _PKCS1 + "8"

PURE_SCHEMES = {
    "1.3.101.112": "ed25519",
    "1.3.101.113": "ed448",
    _NIST + "17": "ml-dsa-44",
    _NIST + "18": "ml-dsa-65",
    _NIST + "19": "ml-dsa-87",
}
"""Schemes that hash by themselves. One OID names both the key and the signature."""


def _family(scheme: str, arc: str, first: int, names: str) -> dict[str, tuple[str, str | None]]:
    return {f"{arc}{n}": (scheme, name) for n, name in enumerate(names.split(), first)}


_SHA2 = "sha224 sha256 sha384 sha512"
_SHA3 = "sha3-224 sha3-256 sha3-384 sha3-512"

# A row without a digest takes the one that the SignerInfo names.
_TABLE: dict[str, tuple[str, str | None]] = {
    RSA: ("rsa-pkcs1", None),
    **_family("rsa-pkcs1", _PKCS1, 4, "md5 sha1"),
    **_family("rsa-pkcs1", _PKCS1, 11, "sha256 sha384 sha512 sha224 sha512-224 sha512-256"),
    **_family("rsa-pkcs1", _NIST, 13, _SHA3),
    "1.3.14.3.2.29": ("rsa-pkcs1", "sha1"),
    "1.3.36.3.3.1.2": ("rsa-pkcs1", "ripemd160"),
    EC: ("ecdsa", None),
    "1.2.840.10045.4.1": ("ecdsa", "sha1"),
    **_family("ecdsa", "1.2.840.10045.4.3.", 1, _SHA2),
    **_family("ecdsa", _NIST, 9, _SHA3),
    **_family("ecdsa-plain", "0.4.0.127.0.7.1.1.4.1.", 1, f"sha1 {_SHA2}"),  # BSI TR-03111
    DSA: ("dsa", None),
    "1.2.840.10040.4.3": ("dsa", "sha1"),
    **_family("dsa", _NIST, 1, f"{_SHA2} {_SHA3}"),
    **{oid: (scheme, None) for oid, scheme in PURE_SCHEMES.items()},
}
_OIDS = {row: oid for oid, row in reversed(_TABLE.items())}


@dataclass(frozen=True)
class Algorithm:
    """How a key is to sign.

    `scheme` is "rsa-pkcs1", "rsa-pss", "ecdsa", "ed25519" or "ed448". `digest` is a name such
    as "sha256", and None for EdDSA, which takes the data itself. RSASSA-PSS uses MGF1 with
    `mask_digest` and a salt of `salt_length` bytes; when signing, both follow `digest`.
    """

    scheme: str
    digest: str | None = None
    salt_length: int | None = None
    mask_digest: str | None = None

    def __str__(self) -> str:
        return f"{self.scheme} with {self.digest}" if self.digest else self.scheme


def pss(digest: Digest) -> Algorithm:
    return Algorithm("rsa-pss", digest.name, digest.size, digest.name)


def digest_of(algorithm: Algorithm) -> Digest | None:
    return digests.BY_NAME[algorithm.digest] if algorithm.digest else None


def digest_info(digest: Digest, value: bytes) -> bytes:
    """What RSA PKCS#1 v1.5 pads and signs. Here the NULL is required (RFC 8017, 9.2)."""
    return der.sequence(_with_null(digest), der.octets(value))


def identifier(algorithm: Algorithm) -> bytes:
    """The AlgorithmIdentifier of a signature that we make."""
    digest = digest_of(algorithm)
    if algorithm.scheme == "rsa-pss" and digest:
        # RFC 4055, 2.1 keeps the NULL inside these parameters.
        parameters = der.sequence(
            der.explicit(0, _with_null(digest)),
            der.explicit(1, der.sequence(der.oid(_MGF1), _with_null(digest))),
            der.explicit(2, der.integer(digest.size)),
        )
        return der.sequence(der.oid(RSA_PSS), parameters)
    oid = der.oid(_OIDS[algorithm.scheme, algorithm.digest])
    return der.sequence(oid, der.NULL if algorithm.scheme == "rsa-pkcs1" else b"")


@remembered(entries=128, longest=256)
def identified(encoded: bytes, digest: Digest | None = None) -> Algorithm:
    """The algorithm that an AlgorithmIdentifier names; `digest` serves where it names none."""
    oid_field, *parameters = tlv.parse(encoded).fields(1)
    oid = oid_field.oid()
    if oid == RSA_PSS:
        return _pss_parameters(parameters[0].fields() if parameters else [])
    if oid not in _TABLE:
        raise Unsupported(f"the signature algorithm {oid} is not known")
    scheme, name = _TABLE[oid]
    if name is None and oid not in PURE_SCHEMES:
        if digest is None:
            raise Unsupported(f"the signature algorithm {oid} names no digest")
        name = digest.name
    return Algorithm(scheme, name)


def stated_digest(identifier: tlv.Node) -> Digest:
    """A digest field's algorithm. Some old tools put a signature algorithm's OID there."""
    return _stated_digest(identifier.raw)


@remembered(entries=32, longest=64)
def _stated_digest(encoded: bytes) -> Digest:
    identifier = tlv.read(encoded)
    _, name = _TABLE.get(identifier.fields(1)[0].oid(), (None, None))
    return digests.BY_NAME[name] if name else digests.identified(identifier)


def _with_null(digest: Digest) -> bytes:
    return der.sequence(der.oid(digest.oid), der.NULL)


def _pss_parameters(fields: list[tlv.Node]) -> Algorithm:
    """RSASSA-PSS-params, with the defaults of RFC 4055, 3.1."""
    digest = mask = digests.SHA1
    salt_length = 20
    for field in fields:
        if field.tag == 0xA0:
            digest = digests.identified(field.inner())
        elif field.tag == 0xA1:
            function, mask_digest, *_ = field.inner().fields(2)
            if function.oid() != _MGF1:
                raise Unsupported("RSASSA-PSS uses a mask function that is not known")
            mask = digests.identified(mask_digest)
        elif field.tag == 0xA2:
            salt_length = field.inner().integer()
        elif field.tag != 0xA3 or field.inner().integer() != 1:
            raise Unsupported("RSASSA-PSS has parameters that are not known")
    if not 0 <= salt_length <= 2048:
        raise Unsupported("RSASSA-PSS has an impossible salt length")
    return Algorithm("rsa-pss", digest.name, salt_length, mask.name)
