"""The tokens that a module shows at one moment."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from pkcs11 import PKCS11Error, TokenFlag

from hsmsign import text
from hsmsign.tokens.pkcs11 import store_lock
from hsmsign.tokens.pkcs11.module import Module
from hsmsign.tokens.pkcs11.uri import Uri


@dataclass(frozen=True)
class Token:
    """`attributes` has the names of RFC 7512. A `nameless` token is known only by its slot."""

    attributes: Mapping[str, str]
    flags: TokenFlag
    native: Any
    nameless: bool = False

    def __str__(self) -> str:
        return f'token "{text.printable(self.label)}"'

    @property
    def label(self) -> str:
        return self.attributes["token"]

    @property
    def serial(self) -> str:
        return self.attributes["serial"]

    @property
    def slot(self) -> str:
        return self.attributes["slot-id"]

    @property
    def identity(self) -> tuple[str, str]:
        """A card with two PINs shows as two labels with one serial number."""
        return self.serial, self.label

    @property
    def uri(self) -> Uri:
        names = ("token", "serial", "slot-id") if self.nameless else ("token", "serial")
        return Uri({name: self.attributes[name] for name in names})

    @property
    def tries_left(self) -> int | None:
        if self.flags & TokenFlag.USER_PIN_LOCKED:
            return 0
        return 1 if self.flags & TokenFlag.USER_PIN_FINAL_TRY else None

    @property
    def has_lost_a_try(self) -> bool:
        return self.tries_left is not None or bool(self.flags & TokenFlag.USER_PIN_COUNT_LOW)

    def among(self, tokens: "list[Token]") -> "Token | None":
        """This token in a later listing, in whatever slot it is now."""
        same = [token for token in tokens if token.identity == self.identity]
        if self.nameless or len(same) > 1:
            same = [token for token in same if token.slot == self.slot]
        return same[0] if same else None


def present(module: Module, failures: list[PKCS11Error] | None = None) -> list[Token]:
    """The initialised tokens. A slot that fails spoils no other. Call it inside the gate."""
    tokens = []
    with store_lock.held(module.path):
        for slot in module.calls.library.get_slots(token_present=True):
            try:
                token = _token(module, slot)
            except PKCS11Error as failure:
                if failures is not None:
                    failures.append(failure)
                continue
            if token.label or token.flags & TokenFlag.TOKEN_INITIALIZED:
                tokens.append(token)
    counts = Counter(token.identity for token in tokens)
    return [replace(token, nameless=counts[token.identity] > 1) for token in tokens]


def _token(module: Module, slot: Any) -> Token:
    native = slot.get_token()
    attributes = {
        "token": native.label,
        "manufacturer": native.manufacturer_id,
        "model": native.model,
        "serial": native.serial.decode(errors="replace"),
        "slot-id": str(slot.slot_id),
        "slot-description": slot.slot_description,
        "slot-manufacturer": slot.manufacturer_id,
        "library-manufacturer": module.info.manufacturer,
        "library-description": module.info.description,
        "library-version": module.info.version,
    }
    unpadded = {name: value.rstrip(" \0") for name, value in attributes.items()}
    return Token(unpadded, native.flags, native)
