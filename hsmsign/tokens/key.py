"""What hsmsign needs from a private key."""

from collections.abc import Sequence
from typing import Protocol

from hsmsign.crypto.algorithms import Algorithm
from hsmsign.crypto.loading import CertificateLike


class Key(Protocol):
    """A private key, wherever it lives. Implement this to sign with a cloud KMS.

    A key may also have `supports(algorithm) -> bool`. A signer that was given no digest or
    padding then picks the first of its usual algorithms that the key supports.
    """

    @property
    def certificate(self) -> "CertificateLike | None":
        """The key's certificate, or None while it has none."""

    @property
    def chain(self) -> "Sequence[CertificateLike]":
        """The certificates above it, as far as they are known."""

    def sign(self, data: bytes, algorithm: Algorithm) -> bytes:
        """Sign `data`, which is not hashed yet. An ECDSA signature comes back as DER."""
