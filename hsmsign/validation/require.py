"""What a caller can demand of a signature, beyond that it is valid."""

import os
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from hsmsign.cades import levels
from hsmsign.crypto import names
from hsmsign.crypto.loading import CertificateLike, load_certificates
from hsmsign.crypto.names import Name
from hsmsign.crypto.x509 import Cert
from hsmsign.errors import FileError, UsageError
from hsmsign.limits import SIGNERS

_FINGERPRINT = re.compile(r"\s*(sha-?\d+|md5):(.*)", re.IGNORECASE | re.DOTALL)
_TYPE = r"\s*([A-Za-z][A-Za-z0-9 ]*?|\d+(?:\.\d+)+)\s*="
# One attribute of a subject, as RFC 4514 and OpenSSL print it. A "+" that starts none is text.
_ATTRIBUTE = re.compile(
    rf'{_TYPE}\s*(?:"((?:\\.|[^"\\])*)"\s*|((?:\\.|[^,+\\]|\+(?!{_TYPE}))*))(?:[,+](?!\s*\Z)|\Z)'
)
_WAYS = (
    "give a certificate file, a folder of them, sha256:HEX, or attributes such as CN=Alice,O=Acme"
)


class Identity(NamedTuple):
    """A required signer: the words for it, and the test that a certificate must meet."""

    description: str
    fits: Callable[[Cert], bool]
    subjects: frozenset[Name] = frozenset()
    """Those of the certificates that it was given as."""


@dataclass(frozen=True, kw_only=True)
class Require:
    """Demands on a signature, for `Validator(require=...)`. An unmet one stops a pass.

    `signer` names who must have signed: a certificate (a file, bytes or an object), a folder of
    certificates of which any one will do, "sha256:HEX", or subject attributes such as
    "serialNumber=IT-123,O=Acme". A list demands each of its members.
    `signers` is how many different people must have signed.
    Each signer must reach `level`, and with `qualified` must be qualified by the EU lists.

    Even an empty `Require()` demands one signer, so a bare time-stamp does not pass.
    A demand that is mistyped, or can never be met, raises UsageError.
    """

    signer: "CertificateLike | Iterable[CertificateLike] | None" = None
    signers: int = 1
    level: str | None = None
    qualified: bool = False
    _identities: tuple[Identity, ...] = field(init=False, repr=False, compare=False)
    _level: levels.Level | None = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        if type(self.signers) is not int or not 1 <= self.signers <= SIGNERS.most:
            message = f"{self.signers!r} signers can't be demanded"
            raise _bad(message, f"give a whole number from 1 to {SIGNERS.most:,}")
        if type(self.qualified) is not bool:
            raise _bad(f"qualified is {self.qualified!r}", "pass True or False")
        level = None if self.level is None else levels.named(self.level)
        object.__setattr__(self, "_level", level)
        given = self.signer
        several: tuple[CertificateLike, ...] = ()
        if isinstance(given, Iterable) and not isinstance(given, str | bytes | bytearray):
            # An empty list is what a failed look-up of one's partners gives.
            if not (several := tuple(given)):
                raise _bad("the list of required signers is empty", "name one, or pass None")
            object.__setattr__(self, "signer", several)
        elif given is not None:
            several = (given,)
        object.__setattr__(self, "_identities", tuple(map(_identity, several)))


def parsed(require: Require) -> tuple[tuple[Identity, ...], levels.Level | None]:
    """The signers and the level, as they were read when the demands were made."""
    return require._identities, require._level


def names_a_path(signer: str) -> bool:
    """Whether this text names a file or a folder.

    The spelling alone decides. Otherwise whoever can put a file named "O=Acme" into the working
    folder would choose the signer.
    """
    return not (_FINGERPRINT.match(signer) or re.match(_TYPE, signer))


def _identity(given: CertificateLike) -> Identity:
    if isinstance(given, str) and not names_a_path(given):
        if fingerprint := _FINGERPRINT.match(given):
            return _by_fingerprint(*fingerprint.groups())
        return Identity(given.strip(), partial(_has_attributes, _attributes(given)))
    try:
        found = load_certificates([given])
    except FileError as cause:
        raise _bad(f"a required signer can't be read: {cause.message}", _WAYS) from None
    # A signer's file often holds its chain too, and those CAs are not the signer.
    issuers = {each.issuer for each in found if each.issuer != each.subject}
    wanted = [
        each for each in found if each.may_sign and not (each.is_ca and each.subject in issuers)
    ]
    if not wanted:
        message = f"the required signer {found[0]} has a certificate that can't sign documents"
        raise _bad(message, "name the signer's own certificate; a CA's goes in --trust")
    description = str(wanted[0])
    if len(wanted) > 1:
        place = f" in {given}" if isinstance(given, str | os.PathLike) else ""
        description = f"any of the {len(wanted)} certificates{place}"
    fits = partial(_is_among, frozenset(each.fingerprint for each in wanted))
    return Identity(description, fits, frozenset(each.subject for each in wanted))


def _by_fingerprint(algorithm: str, written: str) -> Identity:
    digits = re.sub(r"[:\s]", "", written).lower()
    if algorithm.lower().replace("-", "") != "sha256" or not re.fullmatch("[0-9a-f]{64}", digits):
        message = f"{algorithm}:{written} is not a SHA-256 fingerprint, which has 64 hex digits"
        raise _bad(message, "openssl x509 -noout -fingerprint -sha256 -in FILE prints it")
    return Identity(f"sha256:{digits}", partial(_is_among, frozenset({digits})))


def _attributes(written: str) -> frozenset[names.Comparable]:
    found, position = [], 0
    while position < len(written):
        attribute = _ATTRIBUTE.match(written, position)
        if attribute is None:
            message = f"the required signer {written!r} is not a list of subject attributes"
            raise _bad(message, r"write it like CN=Alice,O=Acme\, Inc.")
        label, value = attribute[1], _unescaped(attribute[2] or attribute[3] or "")
        oid = names.attribute_type(label)
        if oid is None:
            hint = f"use an OID, or one of {', '.join(names.LABELS.values())}; for a file, ./NAME"
            raise _bad(f"{label} is not an attribute of a subject", hint)
        if not value.strip():
            raise _bad(f"the required signer's {label} is empty", "give it a value")
        found.append(names.comparable(oid, value))
        position = attribute.end()
    return frozenset(found)


def _unescaped(value: str) -> str:
    """RFC 4514, 2.4: a backslash comes before a special character, or a byte of UTF-8 in hex."""

    def replaced(escape: re.Match[str]) -> str:
        return escape[1] or bytes.fromhex(escape[0].replace("\\", "")).decode(errors="replace")

    return re.sub(r"(?:\\[0-9A-Fa-f]{2})+|\\(.)", replaced, value)


def _is_among(fingerprints: frozenset[str], certificate: Cert) -> bool:
    return certificate.fingerprint in fingerprints


def _has_attributes(wanted: frozenset[names.Comparable], certificate: Cert) -> bool:
    return wanted <= certificate.subject.comparables


def _bad(message: str, hint: str) -> UsageError:
    return UsageError("bad-requirement", message, hint)
