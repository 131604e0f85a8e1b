"""What each module and reader shows, failures included, for `tokens` and `doctor`."""

import os
from dataclasses import dataclass, replace
from importlib.util import find_spec

from pkcs11 import TokenFlag

from hsmsign.crypto.x509 import Cert
from hsmsign.errors import TokenError
from hsmsign.files import StrPath
from hsmsign.tokens.key import KeyInfo
from hsmsign.tokens.opening import is_piv
from hsmsign.tokens.pin import Consent, Pin
from hsmsign.tokens.pkcs11 import selection
from hsmsign.tokens.pkcs11.objects import Contents
from hsmsign.tokens.pkcs11.pairing import Entry
from hsmsign.tokens.pkcs11.selection import Credentials, Sighting
from hsmsign.tokens.pkcs11.sessions import Pool
from hsmsign.tokens.pkcs11.uri import Uri, parse


@dataclass(frozen=True)
class TokenInfo:
    """`pin_failed` says that a wrong PIN was entered since the last right one."""

    uri: str
    label: str
    model: str
    keys: tuple[KeyInfo, ...]
    tries_left: int | None = None
    pin_failed: bool = False
    pin_pad: bool = False
    mechanisms: frozenset[int] = frozenset()
    certificates: tuple[Cert, ...] = ()


@dataclass(frozen=True)
class Source:
    """A PKCS#11 module, or the PIV client when `module` is None."""

    module: str | None
    description: str
    tokens: tuple[TokenInfo, ...]
    errors: tuple[TokenError, ...] = ()


def take_inventory(
    uri: str | None = None,
    module: StrPath | None = None,
    init_args: str | None = None,
    pin: Pin | None = None,
    allow_last_try: Consent = False,
) -> list[Source]:
    """Without `pin`, nothing logs in."""
    if is_piv(uri):
        return [_piv_cards(uri or "")]
    wanted = parse(uri or "pkcs11:")
    places = selection.locations(wanted, module, init_args)
    with selection.survey(wanted, places) as found:
        if pin is not None:
            only = selection.only_token(found, wanted)
            entries = _after_login(only, wanted, Credentials(pin, None, allow_last_try))
            found.sightings = [replace(only, entries=entries)]
        sources = [
            Source(
                place.path,
                found.descriptions.get(place, ""),
                tuple(_token(sighting) for sighting in found.sightings if sighting.place == place),
                tuple(error for where, error in found.failures if where == place),
            )
            for place in places
        ]
    unrestricted = not (uri or module or pin or "HSMSIGN_MODULES" in os.environ)
    if unrestricted and find_spec("smartcard") and (cards := _piv_cards("piv:")).tokens:
        sources.append(cards)
    return sources


def key_info(sighting: Sighting, entry: Entry) -> KeyInfo:
    return KeyInfo(
        str(entry.uri(sighting.token.uri)),
        sighting.token.label,
        entry.label.decode(errors="replace"),
        str(entry.public) if entry.public else None,
        entry.cert.public if entry.cert else None,
        sighting.place.path,
        entry.public.der if entry.public else None,
    )


def _after_login(sighting: Sighting, wanted: Uri, credentials: Credentials) -> list[Entry]:
    access = credentials.access(sighting.connection, wanted)

    def read(pool: Pool) -> list[Entry]:
        access.log_in(pool)
        with pool.borrowed() as session:
            return access.keys(pool, Contents(session.native), wanted, None)

    return selection.on_token(sighting.connection, read)


def _token(sighting: Sighting) -> TokenInfo:
    token = sighting.token
    return TokenInfo(
        str(token.uri),
        token.label,
        token.attributes["model"],
        tuple(sorted((key_info(sighting, e) for e in sighting.entries), key=lambda k: k.label)),
        token.tries_left,
        bool(token.flags & TokenFlag.USER_PIN_COUNT_LOW),
        bool(token.flags & TokenFlag.PROTECTED_AUTHENTICATION_PATH),
        selection.on_token(sighting.connection, lambda pool: pool.mechanisms),
        tuple(sighting.certificates),
    )


def _piv_cards(uri: str) -> Source:
    from hsmsign.tokens.piv.cards import find_cards
    from hsmsign.tokens.piv.uri import PivUri, parse_uri

    wanted = parse_uri(uri)
    try:
        cards, failures = find_cards(wanted)
    except TokenError as error:
        cards, failures = [], [error]
    tokens = []
    for card in cards:
        keys = tuple(
            KeyInfo(
                card.uri(slot), card.label, f"{slot:02x}", str(c.key), c.public, None, c.key.der
            )
            for slot, c in card.certificates.items()
            if wanted.slot in (None, slot)
        )
        name = PivUri(None, card.serial, None if card.serial else card.reader)
        tokens.append(TokenInfo(str(name), card.label, "PIV", keys, card.tries_left))
    return Source(None, "PIV cards over PC/SC", tuple(tokens), tuple(failures))
