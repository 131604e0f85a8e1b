"""The encodings of CRLs (RFC 5280, 5) and OCSP answers (RFC 6960, 4.2)."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

from cryptography import x509

from hsmsign.asn1 import der
from hsmsign.crypto import algorithms, digests
from hsmsign.crypto.algorithms import Algorithm
from hsmsign.errors import UsageError
from hsmsign.testing import encoding
from hsmsign.testing.encoding import ENUMERATED, Extensions
from hsmsign.testing.soft_key import SoftKey

# RFC 5280, 5.3.1
REASONS = {
    "unspecified": 0,
    "key-compromise": 1,
    "ca-compromise": 2,
    "affiliation-changed": 3,
    "superseded": 4,
    "cessation-of-operation": 5,
    "certificate-hold": 6,
    "remove-from-crl": 8,
    "privilege-withdrawn": 9,
    "aa-compromise": 10,
}
_BASIC_RESPONSE = "1.3.6.1.5.5.7.48.1.1"


@dataclass(frozen=True)
class Revocation:
    at: datetime
    reason: str | None = None

    @property
    def reason_der(self) -> bytes:
        return der.element(ENUMERATED, bytes([REASONS[self.reason]])) if self.reason else b""


def reason_named(reason: str | x509.ReasonFlags | None) -> str | None:
    """A reason in any usual spelling: key-compromise, key_compromise, keyCompromise."""
    if reason is None:
        return None
    given = reason if isinstance(reason, str) else reason.name
    for name in REASONS:
        if name.replace("-", "") == "".join(filter(str.isalpha, given.lower())):
            return name
    hint = "use one of " + ", ".join(REASONS)
    raise UsageError("bad-reason", f"{given!r} is not a reason for revocation", hint)


def crl(
    issuer: x509.Name,
    revoked: Mapping[int, Revocation],
    this_update: datetime,
    next_update: datetime | None,
    extensions: Extensions,
    signer: SoftKey,
    algorithm: Algorithm,
) -> bytes:
    entries = [_entry(serial, revocation) for serial, revocation in revoked.items()]
    body = der.sequence(
        der.integer(1),
        algorithms.identifier(algorithm),
        issuer.public_bytes(),
        der.time(this_update),
        der.time(next_update) if next_update else b"",
        der.sequence(*entries) if entries else b"",
        encoding.optional(0, encoding.extensions_der(extensions)),
    )
    return encoding.signed(body, signer.private_key, algorithm)


def _entry(serial: int, revocation: Revocation) -> bytes:
    extensions = b""
    if reason := revocation.reason_der:
        extensions = der.sequence(der.sequence(der.oid("2.5.29.21"), der.octets(reason)))
    return der.sequence(der.integer(serial), der.time(revocation.at), extensions)


def certificate_id(issuer: x509.Certificate, serial: int, digest: digests.Digest) -> bytes:
    return der.sequence(
        der.sequence(der.oid(digest.oid), der.NULL),
        der.octets(digest.of(issuer.subject.public_bytes())),
        der.octets(digest.of(encoding.key_bits(issuer.public_key()))),
        der.integer(serial),
    )


def single_response(
    identifier: bytes,
    status: Revocation | str,
    this_update: datetime,
    next_update: datetime | None,
    extensions: Extensions = (),
) -> bytes:
    if isinstance(status, Revocation):
        reason = encoding.optional(0, status.reason_der)
        encoded_status = der.explicit(1, der.generalized_time(status.at), reason)
    else:
        encoded_status = der.element({"good": 0x80, "unknown": 0x82}[status])
    return der.sequence(
        identifier,
        encoded_status,
        der.generalized_time(this_update),
        der.explicit(0, der.generalized_time(next_update)) if next_update else b"",
        encoding.optional(1, encoding.extensions_der(extensions)),
    )


def ocsp_response(
    responses: Sequence[bytes],
    produced_at: datetime,
    extensions: Extensions,
    signer: SoftKey,
    algorithm: Algorithm,
    certificates: Iterable[x509.Certificate],
    *,
    by_name: bool = False,
) -> bytes:
    if by_name:
        responder = der.explicit(1, signer.certificate.subject.public_bytes())
    else:
        key_hash = hashlib.sha1(encoding.key_bits(signer.certificate.public_key())).digest()
        responder = der.explicit(2, der.octets(key_hash))
    body = der.sequence(
        responder,
        der.generalized_time(produced_at),
        der.sequence(*responses),
        encoding.optional(1, encoding.extensions_der(extensions)),
    )
    included = encoding.certificates_der(certificates)
    trailer = der.explicit(0, der.sequence(*included)) if included else b""
    basic = encoding.signed(body, signer.private_key, algorithm, trailer)
    return der.sequence(
        der.element(ENUMERATED, b"\0"),
        der.explicit(0, der.sequence(der.oid(_BASIC_RESPONSE), der.octets(basic))),
    )


def ocsp_refusal(status: int) -> bytes:
    """An unsigned answer: 1 is malformedRequest, 3 tryLater and 6 unauthorized."""
    return der.sequence(der.element(ENUMERATED, bytes([status])))
