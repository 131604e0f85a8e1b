"""Keys and certificates as a token stores them. An attribute that it won't give is unknown."""

from contextlib import suppress
from functools import cached_property
from typing import Any

from pkcs11 import Attribute, KeyType, ObjectClass, PKCS11Error
from pkcs11.attributes import AttributeMapper, handle_ulong

from hsmsign.asn1 import der, tlv
from hsmsign.crypto import algorithms
from hsmsign.crypto.public_key import CURVES, PublicKey
from hsmsign.crypto.x509 import Cert, parse_certificate
from hsmsign.tokens.pkcs11 import cryptoki
from hsmsign.tokens.pkcs11.cryptoki import CKR

_PUBLIC_KEY_INFO: Any = 0x129
EDWARDS_OIDS = {32: "1.3.101.112", 57: "1.3.101.113"}
"""By the length of the point, because tokens name these curves in several ways."""
_KINDS = {KeyType.RSA: "rsa", KeyType.EC: "ecdsa", KeyType.EC_EDWARDS: "edwards"}
_LOST = cryptoki.GONE | {CKR.SESSION_CLOSED, CKR.SESSION_HANDLE_INVALID}


def _label(value: str | bytes) -> bytes:
    return value.encode() if isinstance(value, str) else value


# The binding's own mapper raises on a label that is not UTF-8, and on a vendor's key type.
MAPPER = AttributeMapper()
MAPPER.register_handler(Attribute.LABEL, _label, bytes)
MAPPER.register_handler(Attribute.KEY_TYPE, *handle_ulong)
MAPPER.register_handler(_PUBLIC_KEY_INFO, bytes, bytes)


class Stored:
    """One object. Its attributes are read on demand, so use it only while its session is held."""

    def __init__(self, native: Any) -> None:
        self._native = native
        self.handle: int = native.handle

    def read(self, attribute: Attribute) -> Any:
        try:
            return self._native[attribute]
        except PKCS11Error as failure:
            if cryptoki.return_value(failure) in _LOST:
                raise
            return None

    @cached_property
    def id(self) -> bytes:
        return self.read(Attribute.ID) or b""

    @cached_property
    def label(self) -> bytes:
        return self.read(Attribute.LABEL) or b""


class StoredCertificate(Stored):
    @cached_property
    def cert(self) -> Cert | None:
        try:
            # Some cards pad the value to the size of the file that holds it.
            return parse_certificate(tlv.read(self.read(Attribute.VALUE) or b"").raw)
        except ValueError:
            return None


class StoredKey(Stored):
    @cached_property
    def kind(self) -> str | None:
        return _KINDS.get(self.read(Attribute.KEY_TYPE))

    @cached_property
    def curve(self) -> bytes:
        return b"" if self.kind == "rsa" else self.read(Attribute.EC_PARAMS) or b""

    @cached_property
    def public(self) -> PublicKey | None:
        """The public key, if this object tells it. A private EC key seldom does."""
        with suppress(ValueError):
            if encoded := self._from_numbers() or self.read(_PUBLIC_KEY_INFO):
                return PublicKey(encoded)
        return None

    def could_be(self, public: PublicKey) -> bool:
        if self.kind == "edwards":
            is_448 = b"448" in self.curve or self.curve == der.oid(EDWARDS_OIDS[57])
            return public.kind == ("ed448" if is_448 else "ed25519")
        named = self.curve.startswith(b"\x06") and public.parameters
        same_curve = not named or named.raw == self.curve
        return self.kind in (None, public.kind) and same_curve

    def _from_numbers(self) -> bytes | None:
        if self.kind == "rsa":
            if not (modulus := self.read(Attribute.MODULUS)):
                return None
            exponent = self.read(Attribute.PUBLIC_EXPONENT) or b"\1\0\1"
            numbers = (der.integer(int.from_bytes(number)) for number in (modulus, exponent))
            return _key_info(algorithms.RSA, der.NULL, der.sequence(*numbers))
        if not self.kind or not (point := self.read(Attribute.EC_POINT)):
            return None
        # The standard wraps a point in an OCTET STRING, and some tokens do not.
        if self.kind == "edwards":
            point = point if len(point) in EDWARDS_OIDS else tlv.parse(point).value
            oid = EDWARDS_OIDS.get(len(point))
            return _key_info(oid, b"", point) if oid else None
        bare_lengths = {1 + 2 * ((bits + 7) // 8) for _, bits in CURVES.values()}
        point = point if len(point) in bare_lengths else tlv.parse(point).value
        return _key_info(algorithms.EC, self.curve, point)


class Contents:
    """What one session can see."""

    def __init__(self, session: Any) -> None:
        self.session = session

    @cached_property
    def certificates(self) -> list[StoredCertificate]:
        found = map(StoredCertificate, self._find(ObjectClass.CERTIFICATE, None, None))
        return [stored for stored in found if stored.cert]

    def public_keys(self, id: bytes | None = None, label: bytes | None = None) -> list[StoredKey]:
        return list(map(StoredKey, self._find(ObjectClass.PUBLIC_KEY, id, label)))

    def private_keys(self, id: bytes | None = None, label: bytes | None = None) -> list[StoredKey]:
        return list(map(StoredKey, self._find(ObjectClass.PRIVATE_KEY, id, label)))

    def _find(self, kind: ObjectClass, id: bytes | None, label: bytes | None) -> list[Any]:
        template = {Attribute.CLASS: kind, Attribute.ID: id, Attribute.LABEL: label}
        wanted = {name: value for name, value in template.items() if value is not None}
        return list(self.session.get_objects(wanted, batch_size=100))


def fingerprint(key: PublicKey) -> bytes:
    """Equal for one key in any encoding: an RSA modulus, or a point's x coordinate."""
    with suppress(ValueError):
        if key.kind == "rsa":
            return tlv.parse(key.value).fields(2)[0].value.lstrip(b"\0")
    return key.value[1 : 1 + (key.bits + 7) // 8] if key.kind == "ecdsa" and key.bits else key.value


def _key_info(oid: str, parameters: bytes, value: bytes) -> bytes:
    return der.sequence(der.sequence(der.oid(oid), parameters), der.bits(value))
