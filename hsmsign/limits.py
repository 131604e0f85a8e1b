"""Every bound on what a file or a service can make us do. docs/limits.md lists them."""

from typing import NamedTuple

from hsmsign.errors import FileError

MIB = 1 << 20


class LimitError(FileError):
    """Input past a limit. It is no ValueError, so that tolerant parsing can't swallow it."""


class Limit(NamedTuple):
    what: str
    most: int

    def check(self, amount: int) -> None:
        if amount > self.most:
            raise self.error()

    def error(self) -> LimitError:
        return LimitError(
            "limit-exceeded",
            f"past the limit of {self.most:,} {self.what}",
            "ordinary input stays far below this limit; ask its sender for a sound copy",
        )


NESTING = Limit("levels of ASN.1 nesting", 100)
ELEMENTS = Limit("elements in one ASN.1 structure", 200_000)
WRAPPINGS = Limit("text encodings around one signature", 4)
LAYERS = Limit("envelope layers", 16)
SIGNERS = Limit("signers and countersigners in one envelope", 1_000)
COUNTERSIGNATURE_DEPTH = Limit("levels of countersignature", 32)
CERTIFICATES = Limit("certificates in one envelope", 5_000)
REVOCATION_VALUES = Limit("CRLs and OCSP answers in one envelope", 5_000)
ATTRIBUTES = Limit("attribute values for one signer", 2_000)
STRUCTURE_BYTES = Limit("bytes of signature, apart from its content", 200 * MIB)
UNHASHED_BYTES = Limit("bytes of content signed by EdDSA or ML-DSA without attributes", 200 * MIB)
KEY_BITS = Limit("bits in an RSA or DSA key", 16_384)
PATH_LENGTH = Limit("certificates in one path", 16)
PATH_CANDIDATES = Limit("issuer candidates tried for one certificate", 500)
FETCHES = Limit("fetches for one file", 200)
FETCH_SECONDS = Limit("seconds after which one file starts no further fetch", 120)
REVOCATION_CHECKS = Limit("checks of responders and CRL issuers for one file", 200_000)
REDIRECTS = Limit("redirects for one request", 5)
RESPONSE_BYTES = Limit("bytes in an OCSP, time-stamp or issuer response", 4 * MIB)
CRL_BYTES = Limit("bytes in a CRL", 200 * MIB)
TRUSTED_LIST_BYTES = Limit("bytes in a trusted list", 50 * MIB)
SMALL_FILE_BYTES = Limit("bytes in a certificate, policy, state or config file", 32 * MIB)
SILENT_SECONDS = Limit("seconds of silence from a service", 10)
RESPONSE_SECONDS = Limit("seconds for an OCSP, time-stamp or issuer response", 20)
DOWNLOAD_SECONDS = Limit("seconds for a CRL or a trusted list", 120)
