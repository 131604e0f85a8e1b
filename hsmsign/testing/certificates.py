"""The encodings of certificates (RFC 5280, 4) and attribute certificates (RFC 5755, 4)."""

import hashlib
from collections.abc import Collection, Sequence
from datetime import datetime
from typing import Any

from cryptography import x509
from cryptography.x509.oid import AuthorityInformationAccessOID as Access

from hsmsign.asn1 import der
from hsmsign.crypto import algorithms
from hsmsign.crypto.algorithms import Algorithm
from hsmsign.errors import UsageError
from hsmsign.testing import encoding
from hsmsign.testing.encoding import Extensions
from hsmsign.testing.soft_key import PrivateKey, SoftKey

SIGNER_USAGE = ("digital_signature", "content_commitment")
CA_USAGE = ("key_cert_sign", "crl_sign")
_USAGES = (
    *SIGNER_USAGE,
    "key_encipherment",
    "data_encipherment",
    "key_agreement",
    *CA_USAGE,
    "encipher_only",
    "decipher_only",
)
_PURPOSES = {
    "server_auth": "1.3.6.1.5.5.7.3.1",
    "client_auth": "1.3.6.1.5.5.7.3.2",
    "code_signing": "1.3.6.1.5.5.7.3.3",
    "email_protection": "1.3.6.1.5.5.7.3.4",
    "time_stamping": "1.3.6.1.5.5.7.3.8",
    "ocsp_signing": "1.3.6.1.5.5.7.3.9",
}
_ROLE = "2.5.4.72"


def certificate(
    serial: int,
    issuer: x509.Name,
    validity: tuple[datetime, datetime],
    subject: x509.Name,
    public_key: Any,
    extensions: Extensions,
    issuer_key: PrivateKey,
    algorithm: Algorithm,
) -> x509.Certificate:
    body = der.sequence(
        der.explicit(0, der.integer(2)),
        der.integer(serial),
        algorithms.identifier(algorithm),
        issuer.public_bytes(),
        der.sequence(*map(der.time, validity)),
        subject.public_bytes(),
        encoding.key_info(public_key),
        der.explicit(3, encoding.extensions_der(extensions)),
    )
    return x509.load_der_x509_certificate(encoding.signed(body, issuer_key, algorithm))


def attribute_certificate(
    serial: int,
    validity: tuple[datetime, datetime],
    holder: x509.Certificate,
    role: str,
    extensions: Extensions,
    issuer: SoftKey,
    algorithm: Algorithm,
) -> bytes:
    base = der.explicit(0, encoding.general_names(holder.issuer), der.integer(holder.serial_number))
    # RFC 5755, 4.4.5 wants a URI as the role's name; other text goes into a directory name.
    if ":" in role and role.isascii() and " " not in role:
        role_name = der.element(0x86, role.encode())
    else:
        name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, role)])
        role_name = der.explicit(4, name.public_bytes())
    attribute = der.sequence(der.oid(_ROLE), der.set_of([der.sequence(der.explicit(1, role_name))]))
    body = der.sequence(
        der.integer(1),
        der.sequence(base),
        der.explicit(0, encoding.general_names(issuer.certificate.subject)),
        algorithms.identifier(algorithm),
        der.integer(serial),
        der.sequence(*map(der.generalized_time, validity)),
        der.sequence(attribute),
        encoding.extensions_der(extensions),
    )
    return encoding.signed(body, issuer.private_key, algorithm)


def key_id(public_key: Any) -> bytes:
    return hashlib.sha1(encoding.key_bits(public_key)).digest()


def authority_key_id(issuer: x509.Certificate) -> x509.AuthorityKeyIdentifier:
    return x509.AuthorityKeyIdentifier(key_id(issuer.public_key()), None, None)


def subject_extensions(
    public_key: Any,
    ca: bool,
    path_length: int | None,
    key_usage: Collection[str],
    purposes: Collection[str],
) -> Extensions:
    yield x509.BasicConstraints(ca, path_length), True
    yield x509.SubjectKeyIdentifier(key_id(public_key))
    if unknown := set(key_usage) - set(_USAGES):
        hint = "use any of " + ", ".join(_USAGES)
        raise UsageError("bad-key-usage", f"{min(unknown)!r} is not a key usage", hint)
    if key_usage:
        yield x509.KeyUsage(*(usage in key_usage for usage in _USAGES)), True
    if purposes:
        oids = [_PURPOSES.get(purpose, purpose) for purpose in purposes]
        # RFC 3161, 2.3 makes it critical for a time-stamping certificate.
        critical = _PURPOSES["time_stamping"] in oids
        yield x509.ExtendedKeyUsage(map(x509.ObjectIdentifier, oids)), critical


def location_extensions(
    ocsp: Sequence[str], crl: Sequence[str], issuer: Sequence[str]
) -> Extensions:
    uri = x509.UniformResourceIdentifier
    access = [x509.AccessDescription(Access.OCSP, uri(url)) for url in ocsp]
    access += [x509.AccessDescription(Access.CA_ISSUERS, uri(url)) for url in issuer]
    if access:
        yield x509.AuthorityInformationAccess(access)
    if crl:
        points = [x509.DistributionPoint([uri(url)], None, None, None) for url in crl]
        yield x509.CRLDistributionPoints(points)
