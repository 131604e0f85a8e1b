"""From a URI to one key. The token is settled before any login, so a PIN goes to no other."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

from pkcs11 import PKCS11Error

from hsmsign.crypto.public_key import PublicKey
from hsmsign.crypto.x509 import Cert
from hsmsign.errors import TokenError, UsageError
from hsmsign.files import StrPath
from hsmsign.tokens.key import Vet
from hsmsign.tokens.pin import Consent, Pin, PinGuard
from hsmsign.tokens.pin_file import read_pin_file
from hsmsign.tokens.pkcs11 import cryptoki, discovery, pairing, slots
from hsmsign.tokens.pkcs11.connection import Connection, connected
from hsmsign.tokens.pkcs11.discovery import Location
from hsmsign.tokens.pkcs11.key import Access, Pkcs11Key
from hsmsign.tokens.pkcs11.module import Module, using
from hsmsign.tokens.pkcs11.objects import Contents, fingerprint
from hsmsign.tokens.pkcs11.pairing import Entry
from hsmsign.tokens.pkcs11.sessions import Pool
from hsmsign.tokens.pkcs11.slots import Token
from hsmsign.tokens.pkcs11.uri import Uri

T = TypeVar("T")


@dataclass(frozen=True)
class Credentials:
    pin: Pin | None = field(default=None, repr=False)
    signature_pin: Pin | None = field(default=None, repr=False)
    allow_last_try: Consent = False

    def access(self, connection: Connection, uri: Uri) -> Access:
        def guard(pin: Pin | None, *, signature: bool) -> PinGuard:
            token, allow = connection.token, self.allow_last_try
            return PinGuard(
                pin, token.identity, token.label, signature=signature, allow_last_try=allow
            )

        pin = self.pin
        if pin is None:
            pin = read_pin_file(uri.pin_file) if uri.pin_file else uri.pin
        login = guard(pin, signature=False)
        if self.signature_pin is None:
            return Access(connection, login, login)
        return Access(connection, login, guard(self.signature_pin, signature=True))


@dataclass(frozen=True)
class Sighting:
    """A token that fits the URI, and the keys that it shows without a login.

    `misfits` are its other keys. They are read only where the URI names a key that does not show.
    """

    place: Location
    connection: Connection
    token: Token
    entries: list[Entry]
    certificates: list[Cert]
    misfits: list[Entry]

    def may_be(self, other: "Sighting") -> bool:
        """Labels and serial numbers repeat, and two modules may show two PINs of one card."""
        ours, theirs = (
            {fingerprint(entry.public) for entry in sighting.entries if entry.public}
            for sighting in (self, other)
        )
        differ = ours and theirs and ours.isdisjoint(theirs)
        return self.token.uri == other.token.uri and not differ


@dataclass
class Survey:
    """What each module showed. One that fails is noted, and spoils no other."""

    locations: list[Location]
    sightings: list[Sighting] = field(default_factory=list)
    failures: list[tuple[Location, TokenError]] = field(default_factory=list)
    # The token is None where not even its name could be read.
    unreadable: list[tuple[Token | None, TokenError]] = field(default_factory=list)
    descriptions: dict[Location, str] = field(default_factory=dict)

    def distinct(self) -> list[Sighting]:
        """Each token once, through the first module that shows it, or one that shows more."""
        read = {sighting.token.identity for sighting in self.sightings}
        for token, error in self.unreadable:
            if token is None or token.identity not in read:  # the PIN may be meant for this one
                error.hint += "; to use another token, name it with --key" if read else ""
                raise error
        found: list[Sighting] = []
        for sighting in sorted(self.sightings, key=lambda each: not each.entries):
            if not any(map(sighting.may_be, found)):
                found.append(sighting)
        return found


def locations(uri: Uri, module: StrPath | None, init_args: str | None) -> list[Location]:
    path = os.fspath(module) if module else uri.module_path
    if not path:
        found = discovery.by_name(uri.module_name) if uri.module_name else discovery.discover()
    elif os.path.isdir(path) and not module:  # noqa: PTH112 - RFC 7512, 2.4 allows a folder
        found = discovery.in_folder(path, uri.module_name)
    else:
        is_bare_name = Path(path).name == path and not os.path.exists(path)  # noqa: PTH110
        found = [Location((is_bare_name and discovery.locate(path)) or path)]
    if init_args and len(found) > 1:
        hint = "name that module with --module"
        raise UsageError("module-missing", "init arguments are meant for one module", hint)
    return [Location(place.path, init_args or place.init_args) for place in found]


@contextmanager
def survey(uri: Uri, places: list[Location]) -> Iterator[Survey]:
    found = Survey(places)
    with ExitStack() as stack:
        for place in places:
            try:
                module = stack.enter_context(using(place))
                info = module.info
                found.descriptions[place] = f"{info.description} {info.version}"
                tokens, mute = _tokens(module)
            except TokenError as error:
                found.failures.append((place, error))
                continue
            if mute:
                found.failures.append((place, mute))
                if not uri.token:
                    found.unreadable.append((None, mute))
            for token in (token for token in tokens if uri.matches(token.attributes)):
                connection = stack.enter_context(connected(module, token))
                try:
                    shown = on_token(connection, lambda pool: _shown(pool, uri))
                    found.sightings.append(Sighting(place, connection, token, *shown))
                except TokenError as error:
                    found.failures.append((place, error))
                    found.unreadable.append((token, error))
        yield found


def on_token(connection: Connection, work: Callable[[Pool], T]) -> T:
    """Do `work`, once more on new sessions if those that other keys left open have gone stale."""
    for last in (False, True):
        try:
            with connection.pool() as pool:
                return work(pool)
        except PKCS11Error as failure:
            connection.drop(pool)
            if last:
                raise connection.error(failure) from None
    raise AssertionError


def open_pkcs11_key(
    uri: Uri,
    places: list[Location],
    credentials: Credentials,
    given: Sequence[Cert] = (),
    vet: Vet | None = None,
) -> Pkcs11Key:
    """`given` is the key's certificate and its issuers, where they come from a file."""
    cert = given[0] if given else None
    with survey(uri, places) as found, ExitStack() as kept:
        sighting, shown = _choose(found, uri, cert)
        if vet and (likely := cert or (shown.cert if shown else None)):
            vet(likely, [*given, *sighting.certificates])
        access = credentials.access(sighting.connection, uri)

        def open_on(pool: Pool) -> Pkcs11Key:
            if not pool.logged_in:
                access.connection.landmark = _landmark(sighting, shown)
            access.log_in(pool)
            with pool.borrowed() as session:
                contents = Contents(session.native)
                entries = access.keys(pool, contents, uri, cert.key if cert else None)
                entry = _one(sighting.token, entries, uri, cert)
                if entry.public is None:
                    raise TokenError(
                        "no-public-key",
                        f"{sighting.token} has no public key or certificate for this key",
                        "give its certificate with --cert",
                    )
                others = [*given, *pairing.certificates(contents)]
                return Pkcs11Key(access, pool, entry, entry.public, others)

        module = kept.enter_context(using(Location(access.connection.module.path)))
        kept.enter_context(connected(module, sighting.connection.token))
        key = on_token(access.connection, open_on)
        key.resources = kept.pop_all()
        return key


def only_token(found: Survey, uri: Uri, cert: Cert | None = None) -> Sighting:
    sightings = found.distinct()
    if len(sightings) > 1:
        raise _several("tokens", [sighting.token.uri for sighting in sightings], uri)
    if sightings:
        _refuse_a_stranger(sightings[0], uri, cert)
        return sightings[0]
    if not found.locations:
        name = f' named "{uri.module_name}"' if uri.module_name else ""
        hint = "install the token's software and name its library with --module, or try --key piv:"
        raise TokenError("module-not-found", f"no PKCS#11 module{name} was found", hint)
    if found.failures and len(found.locations) == 1:
        raise found.failures[0][1]
    what = f"no token fits {Uri(uri.token)}" if uri.token else "no token is present"
    hint = "plug it in, or name its library with --module; `hsmsign doctor` says what it can see"
    raise TokenError("token-not-found", what, hint)


def _tokens(module: Module) -> tuple[list[Token], TokenError | None]:
    """With them, the error of a slot that holds a token and won't say which."""
    for last in (False, True):
        tokens: list[Token] = []
        failures: list[PKCS11Error] = []
        with module.gate:
            try:
                tokens, listed = slots.present(module, failures), True
            except PKCS11Error as failure:
                failures, listed = [failure], False
        if tokens or last or not module.shared:
            break
        module.restart()  # its link may have dropped since another key started it
    empty = (*cryptoki.GONE, cryptoki.CKR.TOKEN_NOT_RECOGNIZED)
    for cause in failures:
        if cryptoki.return_value(cause) not in empty:
            error = cryptoki.token_error(cause, f"the module {module.path} can't reach a token")
            if not listed:
                raise error
            return tokens, error
    return tokens, None


def _shown(pool: Pool, uri: Uri) -> tuple[list[Entry], list[Cert], list[Entry]]:
    with pool.borrowed() as session:
        contents = Contents(session.native)
        # Private keys show when this process is logged in, and on some tokens always.
        entries = pairing.usable(contents, uri)
        if not (pool.logged_in or (entries and uri.names_object)):
            marks = {fingerprint(entry.public) for entry in entries if entry.public}
            public = pairing.visible(contents, uri)
            entries += [e for e in public if e.public and fingerprint(e.public) not in marks]
        unseen = uri.names_object and not (entries or pool.logged_in)
        misfits = pairing.visible(contents, Uri()) if unseen else []
        return entries, pairing.certificates(contents), misfits


def _choose(found: Survey, uri: Uri, cert: Cert | None) -> tuple[Sighting, Entry | None]:
    options = [(sighting, entry) for sighting in found.distinct() for entry in sighting.entries]
    if cert:
        matching = [(sighting, entry) for sighting, entry in options if entry.is_for(cert.key)]
        if options and not matching:
            _refuse_unless_hidden(found.distinct(), uri, cert)
        options = matching
    if not options:
        return only_token(found, uri, cert), None
    # Among tokens nothing is preferred, because the PIN may have been meant for either.
    if all(sighting is options[0][0] for sighting, _ in options):
        best = max(pairing.fitness(entry.cert) for _, entry in options)
        options = [option for option in options if pairing.fitness(option[1].cert) == best]
    if len(options) > 1:
        raise _several("keys", [entry.uri(sighting.token.uri) for sighting, entry in options])
    return options[0]


def _refuse_unless_hidden(sightings: list[Sighting], uri: Uri, cert: Cert) -> None:
    """Keys show, and none is the certificate's. A hidden one is sought only where the URI says."""
    entries = [entry for sighting in sightings for entry in sighting.entries]
    if uri.names_object:
        if all(entry.kind == "public" for entry in entries):
            raise mismatch(cert)
    elif not uri.token and all(s.entries for s in sightings) and all(e.public for e in entries):
        error = mismatch(cert)
        error.hint += ". For a key that shows only after a login, name its token with --key"
        raise error


def _refuse_a_stranger(sighting: Sighting, uri: Uri, cert: Cert | None) -> None:
    """Only other keys show, and no token is named: the one that the PIN is for may be away.

    A label may show only after a login, so that is tried until the token reports a lost try.
    """
    misfits = sighting.misfits if sighting.token.has_lost_a_try else []
    if misfits and not uri.token and not (cert and any(e.is_for(cert.key) for e in misfits)):
        raise TokenError(
            "key-not-found",
            f"{sighting.token} shows no key that fits {uri} and has lost a try, so no PIN was sent",
            "plug in the token that holds it; `hsmsign tokens` lists the keys. "
            "For a key that shows only after a login, name its token too, with token=",
        )


def _landmark(sighting: Sighting, shown: Entry | None) -> tuple[Uri, PublicKey] | None:
    for entry in [shown] if shown else sighting.entries:
        if entry.public and not entry.private and (entry.id or entry.label or shown):
            return entry.uri(Uri()), entry.public
    return None


def _one(token: Token, entries: list[Entry], uri: Uri, cert: Cert | None) -> Entry:
    if cert:
        fitting = [replace(entry, cert=cert) for entry in entries if entry.is_for(cert.key)]
        if not fitting and (entries or not uri.names_object):
            raise mismatch(cert)
        entries = fitting[:1]
    if not entries:
        names = f" that fits {replace(uri, token={})}" if uri.names_object else ""
        hint = "`hsmsign tokens --login` lists its keys, and `hsmsign key generate` makes one"
        raise TokenError("key-not-found", f"{token} holds no signing key{names}", hint)
    best = max(pairing.fitness(entry.cert) for entry in entries)
    entries = [entry for entry in entries if pairing.fitness(entry.cert) == best]
    if len(entries) > 1:
        raise _several("keys", [entry.uri(token.uri) for entry in entries])
    return entries[0]


def mismatch(cert: Cert) -> TokenError:
    return TokenError(
        "certificate-mismatch",
        f"the certificate of {cert} is for another key",
        "use the certificate that was issued for this key; `hsmsign tokens` lists the keys",
    )


def _several(what: str, uris: list[Uri], wanted: Uri | None = None) -> UsageError:
    if wanted:
        uris = [replace(wanted, token=uri.token) for uri in uris]
    names, hint = sorted(map(str, uris)), "pass one of their URIs with --key"
    if len(set(names)) < len(names):
        hint += ", and its module with --module"
    return UsageError("key-ambiguous", f"{len(uris)} {what} fit", hint, candidates=names)
