"""Certificates and CRLs from wherever a caller has them: objects, bytes, files or folders."""

import base64
import binascii
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from hsmsign import files, text
from hsmsign.asn1 import tlv
from hsmsign.crypto.x509 import Cert, Certificate, parse_certificate
from hsmsign.errors import FileError, UsageError
from hsmsign.limits import ELEMENTS, SMALL_FILE_BYTES, Limit, LimitError

if TYPE_CHECKING:
    from cryptography import x509

CertificateLike: TypeAlias = "Certificate | Cert | x509.Certificate | bytes | files.StrPath"
Certificates: TypeAlias = "CertificateLike | Iterable[CertificateLike]"

T = TypeVar("T")

# Nothing here can backtrack, so that a file of dashes takes no longer than any other.
# DER says where it ends, so a block that has lost only its END line is whole.
_BLOCK = re.compile(rb"- ?BEGIN ([^-\n]{0,80}+)-++([^-]*+)", re.IGNORECASE)
_COMMENT = re.compile(rb"(?:\xef\xbb\xbf)?[ \t]*+(?:[#;]|//)")
_LONG_DASHES = ("\u2013".encode(), "\u2014".encode())
_NOT_BASE64 = re.sub(rb"[A-Za-z0-9+/]", b"", bytes(range(256)))
_SIGNED_DATA = "1.2.840.113549.1.7.2"
_SIGNING_USES = ("2.5.29.37.0", "1.3.6.1.5.5.7.3.4")


def load_certificates(sources: Certificates) -> list[Cert]:
    """Every certificate in `sources`, once each, in order."""
    return load(sources, parse_certificate, "certificate", SMALL_FILE_BYTES)


def load_certificate(source: CertificateLike) -> tuple[Cert, list[Cert]]:
    """The end-entity certificate in `source`, and any others that came with it."""
    found = load_certificates([source])
    issuers = {cert.issuer for cert in found if cert.issuer != cert.subject}
    leaf = min(found, key=lambda cert: (cert.subject in issuers, cert.is_ca))
    return leaf, [cert for cert in found if cert is not leaf]


def load(sources: Any, parse: Callable[[bytes], T], what: str, limit: Limit) -> list[T]:
    if sources is None:
        return []
    if isinstance(sources, str | bytes | bytearray) or not _is_collection(sources):
        sources = [sources]
    found: list[T] = []
    for source in sources:
        if isinstance(source, str) and "-----BEGIN" in source:
            source = source.encode()
        if isinstance(source, str | os.PathLike):
            if not (origin := os.fspath(source)):
                # An unset shell variable would otherwise make the current folder the anchors.
                message = f"the path of a {what} is empty"
                raise UsageError("bad-argument", message, "name a file or a folder")
            items = _from_path(Path(source), parse, what, limit)
        else:
            origin = "the given data"
            items = _whole(_encoded(source, what), parse, what, origin)
        if not items:
            code = "no-" + what.lower().replace(" ", "-")
            hint = f"give the {what} in PEM or DER form, or a folder that holds one"
            raise FileError(code, f"{origin} holds no readable {what}", hint)
        found += items
    return list(dict.fromkeys(found))


def parse_all(data: bytes, parse: Callable[[bytes], T], what: str | None = None) -> list[T]:
    """What `parse` accepts in DER, PEM, bare base64 or a PKCS#7 bundle.

    With `what`, a part that should be one and is damaged raises ValueError, naming its place.
    """
    if _is_signature(data):
        return []  # not even from its document, or from the bytes after it
    if found := _accepted(_elements(data), parse, what):
        if what and (cut := _cut_at(data)):
            raise ValueError(f"byte {cut}: the {what} there is cut short")
        return found
    data = _plain(data)
    if not _BLOCK.search(data):
        return _accepted(_elements(_from_base64(data)), parse, what)
    for block in _blocks(data):
        ELEMENTS.check(len(found))
        label, contents = block[1].upper().split(), _from_base64(block[2])
        # OpenSSL's own trust settings follow a TRUSTED CERTIFICATE.
        most = 1 if b"TRUSTED" in label else None
        if most and _is_rejected(contents):
            continue
        inside = _accepted(islice(_elements(contents), most), parse, what)
        named = [word for word in label if word not in (b"TRUSTED", b"X509")]
        if what and not inside and named == what.upper().encode().split():
            line = len(data[: block.end(1)].splitlines())
            raise ValueError(f"line {line}: the {what} there is damaged")
        found += inside
    return found


def _blocks(data: bytes) -> Iterator[re.Match[bytes]]:
    """The PEM blocks that are not commented out."""
    commented, previous = _COMMENT.match(data), 0
    for count, block in enumerate(_BLOCK.finditer(data), 1):
        ELEMENTS.check(count)
        if line := max(data.rfind(end, previous, block.start()) for end in (b"\n", b"\r")) + 1:
            commented = _COMMENT.match(data, line)
        previous = block.start()
        if not commented:
            yield block


def _is_rejected(trusted_certificate: bytes) -> bool:
    """Whether its settings distrust it for every purpose, or for mail, as `openssl cms` asks."""
    try:
        settings = tlv.read(trusted_certificate, tlv.read(trusted_certificate).end)
        return any(use.oid() in _SIGNING_USES for use in tlv.tagged(settings.fields(), 0xA0) or ())
    except ValueError:
        return False


def _cut_at(data: bytes) -> int | None:
    position = 0
    try:
        while data[position : position + 1] == b"\x30":
            position = tlv.read(data, position).end
    except ValueError:
        return position
    return None


def _accepted(
    encodings: Iterable[bytes], parse: Callable[[bytes], T], what: str | None = None
) -> list[T]:
    found, others = [], []
    for count, encoded in enumerate(encodings, 1):
        ELEMENTS.check(count)
        try:
            found.append(parse(encoded))
        except ValueError:
            others.append(encoded)
    if what == "CRL" and found and len(_accepted(others, parse_certificate)) < len(others):
        raise ValueError("beside a sound CRL: a part is neither a CRL nor a certificate")
    return found


def pem(encoded: bytes, label: str = "CERTIFICATE") -> bytes:
    body = base64.b64encode(encoded)
    lines = b"".join(body[at : at + 64] + b"\n" for at in range(0, len(body), 64))
    return f"-----BEGIN {label}-----\n".encode() + lines + f"-----END {label}-----\n".encode()


def _is_collection(value: object) -> bool:
    # cryptography's CRL iterates over its entries.
    return isinstance(value, Iterable) and not hasattr(value, "public_bytes")


def _encoded(source: Any, what: str) -> bytes:
    if isinstance(source, bytes | bytearray | memoryview):
        return bytes(source)
    if isinstance(getattr(source, "der", None), bytes):
        return bytes(source.der)
    if hasattr(source, "public_bytes"):
        from cryptography.hazmat.primitives.serialization import Encoding

        return bytes(source.public_bytes(Encoding.DER))
    raise UsageError(
        "bad-argument",
        f"a {type(source).__name__} is not a {what}",
        "pass a path, bytes, or an object of the cryptography package",
    )


def _whole(data: bytes, parse: Callable[[bytes], T], what: str, origin: object) -> list[T]:
    try:
        return parse_all(data, parse, what)
    except ValueError as cause:
        hint = "get a new copy, or remove that part"
        raise FileError("malformed", f"{origin}, {cause}", hint) from None


def _from_path(path: Path, parse: Callable[[bytes], T], what: str, limit: Limit) -> list[T]:
    if not os.path.isdir(path):  # noqa: PTH112 - Path.is_dir raises on a name that is too long
        return _whole(files.read(path, limit), parse, what, path)
    try:
        entries = sorted(path.iterdir())
    except OSError as cause:
        raise files.unreadable(path, cause) from cause
    found = []
    for entry in filter(os.path.isfile, entries):
        # A certificate that is passed over can only fail to help. A CRL may hide a revocation.
        if what == "CRL" and entry.suffix.lower() == ".crl" and not entry.name.startswith("."):
            found += load(entry, parse, what, limit)
            continue
        try:
            data = files.read(entry, limit)
        except FileError:  # a folder may hold other files
            continue
        if what == "CRL":
            found += _whole(data, parse, what, entry)
            continue
        with suppress(LimitError):
            found += parse_all(data, parse)
    return found


def _plain(data: bytes) -> bytes:
    if not text.encoding_of(data).startswith("utf-8"):
        data = text.decode(data, "replace").encode()
    for dash in _LONG_DASHES:  # a word processor's
        data = data.replace(dash, b"-")
    return data


def _from_base64(letters: bytes) -> bytes:
    """Quoting in mail, and a line end spelled out in JSON, are not part of the data."""
    for spelled in (rb"\r", rb"\n"):
        letters = letters.replace(spelled, b"")
    letters = letters.translate(None, _NOT_BASE64)
    letters += b"=="
    try:
        return binascii.a2b_base64(letters)
    except binascii.Error:
        return b""


def _elements(data: bytes) -> Iterator[bytes]:
    position = 0
    with suppress(ValueError):
        while data[position : position + 1] == b"\x30":
            node = tlv.read(data, position)
            position = node.end
            if node.inner().tag == tlv.OID:
                yield from _bundled(node)
            else:
                yield node.raw


def _is_signature(data: bytes) -> bool:
    try:
        kind, content, *_ = tlv.read(data).fields(2)
        return kind.oid() == _SIGNED_DATA and bool(content.inner().fields(4)[-1].value)
    except ValueError:
        return False


def _bundled(content_info: tlv.Node) -> Iterator[bytes]:
    """The members of a .p7b bundle. A signature is none: a signer's own root is never loaded."""
    kind, content, *_ = content_info.fields(2)
    if kind.oid() == _SIGNED_DATA:
        _, _, _, *sets, signers = content.inner().fields(4)
        if not signers.children():
            for members in sets:
                yield from (member.raw for member in members.children())
