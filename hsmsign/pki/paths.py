"""Finding paths from a certificate to a trust anchor, within a budget."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import datetime
from itertools import chain
from typing import NamedTuple

from hsmsign.crypto.names import Name
from hsmsign.crypto.public_key import PublicKey
from hsmsign.crypto.x509 import Cert
from hsmsign.limits import PATH_CANDIDATES, PATH_LENGTH
from hsmsign.pki.anchors import Anchor


class Path(NamedTuple):
    certificates: tuple[Cert, ...]
    """From the end entity to the anchor's certificate, which may be the same one."""
    anchor: Anchor


class Pool:
    """Certificates that are at hand but not trusted, on top of a longer-lived pool."""

    def __init__(self, certificates: Iterable[Cert] = (), below: "Pool | None" = None) -> None:
        self._by_subject: dict[Name, dict[Cert, None]] = {}
        self._below = below
        self.add(certificates)

    def add(self, certificates: Iterable[Cert]) -> None:
        for certificate in certificates:
            self._by_subject.setdefault(certificate.subject, {})[certificate] = None

    def named(self, subject: Name) -> list[Cert]:
        own = self._by_subject.get(subject, {})
        return [
            *own,
            *(c for c in (self._below.named(subject) if self._below else ()) if c not in own),
        ]

    @property
    def own(self) -> tuple[Cert, ...]:
        """Those that were added to this pool, and not to the one below."""
        return tuple(chain.from_iterable(self._by_subject.values()))

    def __iter__(self) -> Iterator[Cert]:
        return chain(self.own, self._below or ())


class Search:
    """Yields each path whose signatures hold. Raises LimitError when the budget runs out.

    An anchor that is not in force at `moment` may still be an ordinary CA below another.
    """

    def __init__(
        self, leaf: Cert, pool: Pool, anchors: Callable[[Name], Sequence[Anchor]], moment: datetime
    ) -> None:
        self._pool, self._anchors = pool, anchors
        self._leaf, self._moment = leaf, moment
        self._tried = 0
        self.dead_ends: list[tuple[Cert, ...]] = []
        """The paths that reached no anchor."""
        self.forged: Cert | None = None
        """A certificate whose issuer is at hand, and did not sign it."""

    def __iter__(self) -> Iterator[Path]:
        for anchor in self._anchors(self._leaf.subject):
            if anchor.certificate == self._leaf:
                yield Path((self._leaf,), anchor)
        yield from self._above((self._leaf,))

    def _above(self, below: tuple[Cert, ...]) -> Iterator[Path]:
        PATH_LENGTH.check(len(below))
        top = below[-1]
        anchors = self._anchors(top.issuer)
        found = False
        for anchor in anchors:
            if anchor.certificate != top and self._signed(below, anchor.certificate):
                found = True
                yield Path((*below, anchor.certificate), anchor)
        visited = [(cert.subject, cert.key.der) for cert in below]
        trusted = [anchor.certificate for anchor in anchors if anchor.trusted_at(self._moment)]
        listed = (anchor.certificate for anchor in anchors)
        for issuer in dict.fromkeys((*self._pool.named(top.issuer), *listed)):
            if issuer in trusted or (issuer.subject, issuer.key.der) in visited:
                continue
            if self._signed(below, issuer):
                found = True
                yield from self._above((*below, issuer))
        if not found:
            self.dead_ends.append(below)

    def _signed(self, below: tuple[Cert, ...], issuer: Cert) -> bool:
        self._tried += 1
        PATH_CANDIDATES.check(self._tried)
        top = below[-1]
        if top.signed_by(usable_key(issuer, self._pool)):
            return True
        if top.authority_key_id and top.authority_key_id == issuer.key_id:
            self.forged = self.forged or top
        return False


def usable_key(certificate: Cert, pool: Pool) -> PublicKey:
    """The certificate's key, with the DSA parameters that it may inherit."""
    if certificate.key.kind != "dsa":
        return certificate.key
    return certificate.key_among(pool.named(certificate.issuer))
