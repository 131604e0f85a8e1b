"""The table of digest algorithms."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from hsmsign.asn1 import der, tlv
from hsmsign.errors import UsageError

_NIST = "2.16.840.1.101.3.4.2."


class Unsupported(ValueError):
    """An algorithm that we can't compute. A check that needs it has no result."""


@dataclass(frozen=True, eq=False)
class Digest:
    name: str
    oid: str
    size: int
    for_signing: bool = False
    parameters: bytes = b""

    @cached_property
    def identifier(self) -> bytes:
        """The AlgorithmIdentifier, with its parameters absent (RFC 5754, 2)."""
        return der.sequence(der.oid(self.oid), self.parameters)

    @cached_property
    def _empty(self) -> Any:
        try:
            return hashlib.new(self.name.removesuffix("-len").replace("-", "_"))
        except ValueError:
            raise Unsupported(f"this Python has no {self.name}") from None

    def new(self) -> Any:
        """A hashlib object, to be read with `finish`."""
        return self._empty.copy()

    def finish(self, state: Any) -> bytes:
        value: bytes = state.digest() if state.digest_size else state.digest(self.size)
        return value

    def of(self, *parts: bytes | memoryview) -> bytes:
        state = self._empty.copy()
        for part in parts:
            state.update(part)
        return self.finish(state)

    def __reduce__(self) -> tuple[Any, ...]:
        return by_oid, (self.oid,)


MD5 = Digest("md5", "1.2.840.113549.2.5", 16)
SHA1 = Digest("sha1", "1.3.14.3.2.26", 20)
SHA256 = Digest("sha256", _NIST + "1", 32, for_signing=True)
SHA384 = Digest("sha384", _NIST + "2", 48, for_signing=True)
SHA512 = Digest("sha512", _NIST + "3", 64, for_signing=True)
# The digest that goes with Ed448 (RFC 8419, 3.1).
SHAKE256_512 = Digest("shake-256-len", _NIST + "18", 64, parameters=der.integer(512))

ALL = (
    MD5,
    SHA1,
    Digest("ripemd160", "1.3.36.3.2.1", 20),
    Digest("sha224", _NIST + "4", 28, for_signing=True),
    SHA256,
    SHA384,
    SHA512,
    Digest("sha512-224", _NIST + "5", 28),
    Digest("sha512-256", _NIST + "6", 32),
    Digest("sha3-224", _NIST + "7", 28, for_signing=True),
    Digest("sha3-256", _NIST + "8", 32, for_signing=True),
    Digest("sha3-384", _NIST + "9", 48, for_signing=True),
    Digest("sha3-512", _NIST + "10", 64, for_signing=True),
    Digest("shake-128", _NIST + "11", 32),
    Digest("shake-256", _NIST + "12", 64),
    SHAKE256_512,
)
BY_NAME = {digest.name: digest for digest in ALL}
_BY_OID = {digest.oid: digest for digest in ALL}


def by_oid(oid: str) -> Digest:
    if oid not in _BY_OID:
        raise Unsupported(f"the digest algorithm {oid} is not known")
    return _BY_OID[oid]


def identified(identifier: tlv.Node) -> Digest:
    """The digest that an AlgorithmIdentifier names. NULL parameters are accepted."""
    oid, *parameters = identifier.fields(1)
    digest = by_oid(oid.oid())
    stated = b"".join(parameter.raw for parameter in parameters)
    if stated != digest.parameters and (digest.parameters or stated != der.NULL):
        raise Unsupported(f"{digest.name} has parameters that are not known")
    return digest


def named(name: str) -> Digest:
    """A digest by name, in any usual spelling: sha256, SHA-256, sha3_256."""
    for digest in ALL:
        if _bare(digest.name) == _bare(name):
            return digest
    raise UsageError("bad-digest", f"{name!r} is not a digest algorithm", _choices())


def for_signing(name: str) -> Digest:
    """A digest by name that is fit for new signatures and time-stamps."""
    digest = named(name)
    if not digest.for_signing:
        raise UsageError("bad-digest", f"{digest.name} is not used for new signatures", _choices())
    return digest


def _bare(name: str) -> str:
    return "".join(filter(str.isalnum, str(getattr(name, "name", name)).lower()))


def _choices() -> str:
    return "use one of " + ", ".join(digest.name for digest in ALL if digest.for_signing)
