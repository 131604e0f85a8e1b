"""Telling whether two sightings are of one token, when each module shows it in its own way."""

import hashlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from hsmsign.asn1 import tlv
from hsmsign.crypto.public_key import PublicKey

_WHOLE = 16


@dataclass(frozen=True)
class Owner:
    """The token that a PIN belongs to, as one module or `piv:` shows it.

    `make` is its manufacturer and model, which differ between modules. `keys` are hashes of the
    public keys that it shows without a login, which don't.
    """

    make: str
    label: str
    serial: str
    keys: tuple[str, ...] = ()

    @classmethod
    def of(cls, make: str, label: str, serial: str, keys: Iterable[bytes]) -> Self:
        """`keys` are the fingerprints of the public keys."""
        return cls(make, label, serial, tuple(sorted(set(map(_hashed, keys)))))

    @property
    def tag(self) -> str:
        return _hashed(repr((self.make, self.label, self.serial, self.keys)).encode())

    @property
    def name(self) -> str:
        """Its serial number or else its label, for a hint. Empty if both would need quoting."""
        names = (self.serial.strip() if self._number else "", self.label)
        return next((each for each in names if each.isascii() and each.isalnum()), "")

    @property
    def marks(self) -> list[str]:
        """Names of which two owners share at least one if they may be the same."""
        own = [self._number or f"{self.make}/{self.label}", *self.keys]
        return sorted({_hashed(name.encode(errors="replace")) for name in own})

    def may_be(self, other: "Owner") -> bool:
        """Whether a failed login of one must count for the other."""
        if self.make != other.make:
            return self._shares_key(other) or self._shares_number(other)
        # A card with two PINs shows as two labels with one serial number.
        same_name = self.label == other.label or self._shares_key(other)
        return same_name and self._number == other._number

    def surely_is(self, other: "Owner") -> bool:
        """Whether a good login of one clears the count of the other."""
        same_label = self.label == other.label
        # Tools copy one serial number to many cards, and one key to a second card.
        fewer, more = sorted((set(self.keys), set(other.keys)), key=len)
        if not fewer <= more or (more and not fewer):
            return False
        if self.make != other.make:
            if self._shares_number(other):
                return same_label or self._shares_key(other)
            # Two whole serial numbers that differ may be those of a card and its spare.
            return self._shares_key(other) and min(len(self.serial), len(other.serial)) < _WHOLE
        return same_label and self._number == other._number

    def is_called(self, name: str) -> bool:
        return name == self.label or (bool(self._number) and _number(name) == self._number)

    @property
    def _number(self) -> str:
        return _number(self.serial)

    def _shares_number(self, other: "Owner") -> bool:
        return bool(self._number) and self._number == other._number

    def _shares_key(self, other: "Owner") -> bool:
        return not set(self.keys).isdisjoint(other.keys)


def fingerprint(key: PublicKey) -> bytes:
    """Equal for one key in any encoding: an RSA modulus, or a point's x coordinate."""
    with suppress(ValueError):
        if key.kind == "rsa":
            return tlv.parse(key.value).fields(2)[0].value.lstrip(b"\0")
    return key.value[1 : 1 + (key.bits + 7) // 8] if key.kind == "ecdsa" and key.bits else key.value


def _number(serial: str) -> str:
    """PKCS#11 has room for 16 characters, and OpenSC keeps the last ones of a longer number."""
    return serial.strip().lower()[-_WHOLE:].lstrip("0")


def _hashed(value: bytes) -> str:
    return hashlib.sha256(value).hexdigest()[:24]
