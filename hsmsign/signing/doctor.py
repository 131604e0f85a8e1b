"""Why signing can't work. No token gets a PIN, and no result names a person or a secret."""

import os
import platform
import re
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import PurePath
from typing import TYPE_CHECKING, Literal

from hsmsign import shell, text, times
from hsmsign.crypto import digests
from hsmsign.crypto.loading import (
    CertificateLike,
    Certificates,
    load_certificate,
    load_certificates,
)
from hsmsign.crypto.public_key import PublicKey
from hsmsign.crypto.x509 import Cert, Usage, parse_certificate
from hsmsign.errors import Error, ServiceError
from hsmsign.files import StrPath
from hsmsign.tokens import pcsc
from hsmsign.tokens.inventory import distinct_tokens, take_inventory
from hsmsign.tokens.key import KeyInfo, Source, TokenInfo
from hsmsign.tokens.pin import tries_text
from hsmsign.tokens.pin_file import read_pin_file
from hsmsign.tokens.pkcs11 import mechanisms, pairing
from hsmsign.tokens.pkcs11.cryptoki import READER_HINT
from hsmsign.tokens.pkcs11.objects import fingerprint
from hsmsign.tokens.schemes import FILE, PIV, as_uri, key_file, offline_refusal, scheme_of

if TYPE_CHECKING:
    from hsmsign.pki.tsa_service import TimeStampService

_EXPIRY_NOTICE = timedelta(days=30)
_PCSCD_SOCKET = "/run/pcscd/pcscd.comm"
# Cards put their holder's name in the label, and readers their serial number in their name.
_PRIVATE = (
    (r'token "[^"]*"', "the token"),
    (r"\([0-9A-Fa-f]{8,}\)", "(...)"),
    (r"(pkcs11|piv):\w\S*", "the URI"),
    (r"(hashivault|awskms)://\S*\w", r"\1://..."),
    (r"/(keys|sign)/[\w.@-]+", r"/\1/NAME"),
)


@dataclass(frozen=True)
class Diagnosis:
    """The result of one check. Only the status "failed" stands in the way of signing."""

    check: str
    status: Literal["ok", "note", "warning", "failed"]
    message: str
    hint: str | None = None


_PIV_ONLY = Diagnosis("key", "failed", "no module shows the PIV card", "pass --key piv:")
_NOT_ASKED = Diagnosis("time-stamp", "note", "no service was asked, since --offline forbids it")


def diagnose(
    uri: str | None = None,
    *,
    module: StrPath | None = None,
    init_args: str | None = None,
    certificate: "CertificateLike | None" = None,
    chain: Certificates = (),
    pin_file: StrPath | None = None,
    tsa: "str | TimeStampService | Sequence[str | TimeStampService]" = (),
    password: str | None = None,
    offline: bool = False,
) -> list[Diagnosis]:
    """Check everything that signing needs, and return a `Diagnosis` for each check.

    It looks at the key, what holds it, and its certificate, and asks each `tsa` for one
    time-stamp. It signs nothing and sends no PIN to a token. A PKCS#12 file can't be locked, so
    it is opened with `pin_file` or `password`. With `offline`, no service is asked.
    """
    scheme = scheme_of(uri)
    if scheme.holder in ("module", "card"):
        held = _on_tokens(uri, module, init_args, certificate, chain)
    elif offline and scheme.holder == "service":
        refusal = offline_refusal()
        held = iter([Diagnosis("key", "failed", refusal.message, refusal.hint)])
    else:
        with suppress(Error):  # reported below
            password = read_pin_file(pin_file) if pin_file else password
        held = _elsewhere(uri or "", password if scheme is FILE else None, certificate, chain)
    found = [
        Diagnosis("system", "ok", _versions()),
        *held,
        *(_pin_file(pin_file, tried=scheme is FILE) if pin_file else ()),
        *([_NOT_ASKED] if offline and tsa else _time_stamps(tsa)),
    ]
    return [replace(d, message=_safe(d.message), hint=d.hint and _safe(d.hint)) for d in found]


def _on_tokens(
    uri: str | None,
    module: StrPath | None,
    init_args: str | None,
    certificate: "CertificateLike | None",
    chain: Certificates,
) -> Iterator[Diagnosis]:
    sources = take_inventory(uri, module, init_args)
    tokens = distinct_tokens(sources)
    # Without a piv: URI, signing looks only at what the modules show.
    reached = [t for t in tokens if scheme_of(t.uri) is scheme_of(uri)]
    yield from _modules(sources, needed=not tokens)
    yield from _readers(needed=scheme_of(uri) is PIV, suspected=not tokens)
    yield from _tokens(tokens)
    if tokens and not reached:
        yield _PIV_ONLY
    yield from _keys(reached or tokens, certificate, chain)


def _elsewhere(
    uri: str, password: str | None, certificate: "CertificateLike | None", chain: Certificates
) -> Iterator[Diagnosis]:
    """A key in a file or a service, for which modules and readers do not matter."""
    try:
        given = None if certificate is None else load_certificate(certificate)[0]
    except Error as error:
        yield Diagnosis("certificate", "failed", error.message, error.hint)
        return
    (source,) = take_inventory(uri, pin=password, certificate=given)
    in_file = scheme_of(uri) is FILE
    for failure in source.errors:
        message = failure.message
        if in_file:  # CAs name the file after its holder
            name = re.escape(PurePath(key_file(as_uri(uri)) or "").name)
            message = re.sub(rf"(?<![\w.]){name}(?!\w)", "FILE", message)
        check = "service" if isinstance(failure, ServiceError) else "key"
        yield Diagnosis(check, "failed", message, failure.hint)
    for token in source.tokens:
        if in_file:
            yield Diagnosis("file", "note", "the key is in a PKCS#12 file, and not in hardware")
        else:
            message = f"{source.description} answers; the permission to sign was not tried"
            yield Diagnosis("service", "ok", message)
        if token.uri.endswith("//") and token.uri == uri.strip().lower():
            hint = f"pass one of the URIs that `hsmsign tokens --key {token.uri}` lists"
            yield Diagnosis("key", "failed", "the key URI names the service, and no key", hint)
        elif token.keys:
            yield from _keys([token], certificate, chain)
        elif in_file:
            hint = "to have it checked, give the password by --pin-file or HSMSIGN_PIN"
            yield Diagnosis("key", "warning", "the key is behind the file's password", hint)
        else:
            yield Diagnosis("key", "warning", "no key for signing shows", "check --key")


def _versions() -> str:
    packages = ", ".join(f"{n} {version(n)}" for n in ("hsmsign", "python-pkcs11", "cryptography"))
    system = f"{platform.system()} {platform.machine()}"
    return f"{packages}; Python {platform.python_version()} on {system}"


def _modules(sources: list[Source], *, needed: bool) -> Iterator[Diagnosis]:
    if not sources:
        hint = "install the token's software (OpenSC for most cards), or name it with --module"
        yield Diagnosis("module", "failed", "no PKCS#11 module was found", hint)
    for source in sources:
        if source.tokens or not source.errors:
            name = f"{source.module} ({source.description})" if source.module else "the PIV client"
            shown = text.counted(len(source.tokens), "token")
            yield Diagnosis("module", "ok", f"{name} shows {shown}")
        for error in source.errors:
            yield Diagnosis("module", "failed" if needed else "warning", error.message, error.hint)


def _readers(*, needed: bool, suspected: bool) -> Iterator[Diagnosis]:
    """An HSM needs no reader, so a fault here counts only when it may be the cause."""
    bad: Literal["note", "warning", "failed"]
    bad = "failed" if needed else "warning" if suspected else "note"
    if not needed and not find_spec("smartcard"):
        socket = os.environ.get("PCSCLITE_CSOCK_NAME", _PCSCD_SOCKET)
        if platform.system() == "Linux" and not os.path.exists(socket):  # noqa: PTH110
            hint = "a card or USB token needs it: sudo systemctl start pcscd"
            yield Diagnosis("readers", bad, "pcscd is not running", hint)
        else:
            hint = f"checking them needs an extra; {shell.install_hint('pcsc')}"
            yield Diagnosis("readers", "note", "readers were not checked", hint)
        return
    try:
        readers = pcsc.list_readers()
    except Error as error:
        yield Diagnosis("readers", bad, error.message, error.hint)
        return
    if not readers:
        yield Diagnosis("readers", bad, "no reader is plugged in", "plug in the reader or token")
    for reader in readers:
        if reader.state in ("card", "empty"):
            state = "holds a card" if reader.state == "card" else "is empty"
            yield Diagnosis("readers", "ok", f"{reader.name} {state}")
        else:
            yield Diagnosis("readers", "warning", f"{reader.name} is {reader.state}", READER_HINT)


def _tokens(tokens: list[TokenInfo]) -> Iterator[Diagnosis]:
    if not tokens:
        hint = "plug it in, and check --key and --module; `hsmsign tokens` lists all that are seen"
        yield Diagnosis("token", "failed", "no token is present that fits", hint)
    for number, token in enumerate(tokens, 1):
        name = f"token {number} ({token.model})"
        if token.tries_left == 0:
            all_locked = all(other.tries_left == 0 for other in tokens)
            hint = "unblock it with the PUK, in the token's own software"
            message = f"the PIN of {name} is locked"
            yield Diagnosis("token", "failed" if all_locked else "warning", message, hint)
        elif token.failed_logins:
            left = f", and has {tries_text(token.tries_left)}" if token.tries_left else ""
            message = f"{name} has had {text.counted(token.failed_logins, 'failed login')}{left}"
            hint = (
                "make sure of the PIN; a right one, or `hsmsign forget-failed-pins NAME`, clears it"
            )
            yield Diagnosis("token", "warning", message, hint)
        elif token.tries_left == 1 or token.pin_failed:
            state = "has 1 try left" if token.tries_left else "was last entered wrongly"
            hint = "make sure of the PIN; a right one restores the count"
            yield Diagnosis("token", "warning", f"the PIN of {name} {state}", hint)
        else:
            left = f", with {tries_text(token.tries_left)}" if token.tries_left else ""
            yield Diagnosis("token", "ok", f"{name} is present{left}")


def _keys(
    tokens: list[TokenInfo], certificate: "CertificateLike | None", chain: Certificates
) -> Iterator[Diagnosis]:
    try:
        given, issuers = (None, []) if certificate is None else load_certificate(certificate)
        issuers += load_certificates(chain)
    except Error as error:
        yield Diagnosis("certificate", "failed", error.message, error.hint)
        return
    keys = [(token, key) for token in tokens for key in token.keys]
    if given and keys:
        mark = fingerprint(given.key)
        keys = [(token, key) for token, key in keys if _mark(key) == mark]
        if not keys:
            message = "the certificate is for none of the keys that show"
            yield Diagnosis("certificate", "failed", message, "check --cert and --key")
            return
    if not keys:
        if tokens:
            hint = "`hsmsign tokens --login` lists hidden keys; `hsmsign key generate` makes one"
            message = "no key that fits shows without a login"
            yield Diagnosis("key", "warning" if given else "failed", message, hint)
        if given:
            yield _certificate(given)
            yield _chain(given, [*issuers, *(c for token in tokens for c in token.certificates)])
        return

    def cert_of(key: KeyInfo) -> Cert | None:
        return given or (parse_certificate(key.certificate.der) if key.certificate else None)

    best = max(pairing.fitness(cert_of(key)) for _, key in keys)
    chosen = [(token, key) for token, key in keys if pairing.fitness(cert_of(key)) == best]
    if len(chosen) > 1 or len({token.uri for token, _ in keys}) > 1:
        hint = "pass one with --key; `hsmsign tokens` lists their URIs"
        yield Diagnosis("key", "warning", f"{len(keys)} keys fit", hint)
    for token, key in chosen:
        yield _key(token, key, cert := cert_of(key))
        if cert:
            yield _certificate(cert)
            yield _chain(cert, [*issuers, *token.certificates])
        else:
            hint = "pass it with --cert; `hsmsign key request` makes the request for a new one"
            yield Diagnosis("certificate", "failed", "the key has no certificate", hint)


def _mark(key: KeyInfo) -> bytes | None:
    return fingerprint(PublicKey(key.public_key)) if key.public_key else None


def _key(token: TokenInfo, key: KeyInfo, cert: Cert | None) -> Diagnosis:
    if cert and key.module:
        usual = mechanisms.usual_algorithms(cert.key)
        if not any(mechanisms.methods(a, cert.key, token.mechanisms) for a in usual):
            message = f"the token offers no mechanism that signs with its {cert.key} key"
            return Diagnosis("key", "failed", message, "use another key, or another module")
    return Diagnosis("key", "ok", f"the key is {key.key_type or 'of an unknown type'}")


def _certificate(cert: Cert) -> Diagnosis:
    now, end = times.now(), f"{cert.not_after:%Y-%m-%d}"
    renew = "renew it: `hsmsign key request`, then --cert or `hsmsign key import-cert`"
    other = "use the certificate that was issued for signing"
    if now > cert.not_after:
        return Diagnosis("certificate", "failed", f"it expired on {end}", renew)
    if now < cert.not_before:
        message = f"it is not valid before {cert.not_before:%Y-%m-%d %H:%M} UTC"
        return Diagnosis("certificate", "failed", message, "check this machine's clock")
    if not cert.may_sign or cert.is_for_a_service:
        return Diagnosis("certificate", "failed", "its key usage forbids signing", other)
    if not cert.allows(Usage.NON_REPUDIATION):
        return Diagnosis("certificate", "warning", "its key usage lacks nonRepudiation", other)
    if cert.not_after - now < _EXPIRY_NOTICE:
        return Diagnosis("certificate", "warning", f"it expires on {end}", renew)
    return Diagnosis("certificate", "ok", f"it is for signing, and valid until {end}")


def _chain(cert: Cert, known: Sequence[Cert]) -> Diagnosis:
    path = [cert, *pairing.chain_of(cert, known)]
    issuers = text.counted(len(path) - 1, "issuer")
    if path[-1].self_signed:
        return Diagnosis("chain", "ok", f"it has {issuers}, and ends in a self-signed certificate")
    hint = "pass the missing issuers with --chain, or store them: `hsmsign key import-cert --chain`"
    if len(path) > 1:
        message = f"it has {issuers} and no root, which is enough if a root issued the last"
        return Diagnosis("chain", "note", message)
    message = "it is short: the certificate's issuer is not at hand, so "
    if cert.issuer_urls:
        return Diagnosis("chain", "warning", message + "signing will try to download it", hint)
    return Diagnosis("chain", "warning", message + "receivers may find no path", hint)


def _pin_file(path: StrPath, *, tried: bool) -> Iterator[Diagnosis]:
    try:
        read_pin_file(path)
    except Error as error:
        # What was given as the file's name may be the PIN itself.
        message = error.message.replace(f"read {os.fspath(path)}", "read the PIN file")
        yield Diagnosis("pin", "failed", message, error.hint)
    else:
        untried = "" if tried else "; the PIN was not tried"
        yield Diagnosis("pin", "ok", f"the PIN file can be read{untried}")


def _time_stamps(
    services: "str | TimeStampService | Sequence[str | TimeStampService]",
) -> list[Diagnosis]:
    if not services:
        return []
    from hsmsign.pki.http import Http
    from hsmsign.pki.tsa import TimeStampClient

    found = []
    with closing(Http()) as http:
        for service in TimeStampClient(services, http).services:  # type: ignore[arg-type]
            try:
                TimeStampClient([service], http).stamp(digests.SHA256, os.urandom(32))
            except Error as error:
                found.append(Diagnosis("time-stamp", "failed", error.message, error.hint))
            else:
                found.append(Diagnosis("time-stamp", "ok", f"{service} gave a sound time-stamp"))
    if any(diagnosis.status == "ok" for diagnosis in found):  # signing fails over to that one
        return [replace(d, status="warning") if d.status == "failed" else d for d in found]
    return found


def _safe(line: str) -> str:
    home = os.path.expanduser("~")  # noqa: PTH111 - Path.home raises where there is none
    if len(home) > 1:
        line = line.replace(home + os.sep, "~" + os.sep)
    for pattern, replacement in _PRIVATE:
        line = re.sub(pattern, replacement, line)
    return text.printable(line)
