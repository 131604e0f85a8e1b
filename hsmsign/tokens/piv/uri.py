"""`piv:` URIs, which are shaped like those of RFC 7512: `piv:slot=9c;reader=YubiKey`."""

from dataclasses import dataclass
from urllib.parse import quote, unquote_to_bytes

from hsmsign.errors import UsageError
from hsmsign.tokens.piv import session

_SLOTS = {
    "authentication": session.AUTHENTICATION,
    "signature": session.SIGNATURE,
    "key-management": session.KEY_MANAGEMENT,
    "card-authentication": session.CARD_AUTHENTICATION,
    **{f"{slot:02x}": slot for slot in session.CONTAINERS},
}


@dataclass(frozen=True)
class PivUri:
    """What is left out matches anything. `reader` is a reader's name, or a part of it."""

    slot: int | None = None
    serial: str | None = None
    reader: str | None = None

    def __str__(self) -> str:
        slot = f"{self.slot:02x}" if self.slot else None
        fields = {"slot": slot, "serial": self.serial, "reader": self.reader}
        return "piv:" + ";".join(f"{k}={quote(v, safe='')}" for k, v in fields.items() if v)


def parse_uri(uri: str) -> PivUri:
    """No error repeats any of the URI, where someone may have put a PIN."""
    scheme, colon, path = uri.strip().partition(":")
    if scheme.lower() != "piv" or not colon:
        raise _bad("does not start with piv:")
    if "pin-value" in path.lower() or "pin=" in path.lower():
        raise _bad("can't hold a PIN", "use --pin-file or HSMSIGN_PIN, or pass pin= to the library")
    fields: dict[str, str] = {}
    for part in filter(None, path.split(";")):
        name, value = part.split("=", 1) if "=" in part else ("slot", part)
        name = name.lower()
        if name not in ("slot", "serial", "reader"):
            raise _bad("has an attribute other than slot, serial and reader")
        if name in fields or not value:
            raise _bad(f"needs exactly one value for {name}")
        fields[name] = unquote_to_bytes(value.encode(errors="surrogateescape")).decode(
            errors="replace"
        )
    slot = fields.get("slot", "").lower()
    if slot and slot not in _SLOTS:
        raise _bad("names a slot that PIV lacks", "the slots are 9a, 9c, 9d, 9e and 82 to 95")
    return PivUri(_SLOTS.get(slot), fields.get("serial", "").lower() or None, fields.get("reader"))


def _bad(problem: str, hint: str = "write it like piv: or piv:slot=9c;reader=Yubi") -> UsageError:
    return UsageError("bad-key-uri", f"the piv: URI {problem}", hint)
