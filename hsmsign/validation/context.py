"""The state of validating one file: its time, its material, its proofs and its budget."""

import time
from collections.abc import Callable, Container, Hashable, Iterable
from datetime import datetime
from itertools import chain
from typing import NamedTuple, TypeVar

from hsmsign import times
from hsmsign.cades.material import Material, RevocationData
from hsmsign.cms.timestamp import TimeStampToken
from hsmsign.crypto.names import Name
from hsmsign.crypto.x509 import Cert
from hsmsign.errors import ServiceError
from hsmsign.limits import FETCH_SECONDS, FETCHES, REVOCATION_CHECKS, Limit
from hsmsign.pki.crl import Crl
from hsmsign.pki.fetcher import REUSE_SECONDS, Fetcher
from hsmsign.pki.ocsp import OcspAnswer
from hsmsign.pki.paths import Pool
from hsmsign.validation.path_cache import PathCache
from hsmsign.validation.poe import PoeSet, Proof
from hsmsign.validation.policy import Policy

Answer = TypeVar("Answer")

_MOST_CACHED_BYTES = 1 << 17
"""A file with more validation data is validated on its own, so that it isn't kept in memory."""

UNTRUSTED_FETCHES = Limit("fetches of issuers for the untrusted certificates of one file", 32)
UNTRUSTED_SECONDS = Limit("seconds after which one file starts no further fetch of an issuer", 30)


class _Budget:
    """The different requests that one file may make, and for how long after the first."""

    def __init__(self, requests: Limit, seconds: Limit) -> None:
        self._limits = requests, seconds
        self._asked: set[object] = set()
        self._first_asked: float | None = None

    def spend(self, request: object) -> None:
        self._asked.add(request)
        now = time.monotonic()
        self._first_asked = self._first_asked or now
        used = len(self._asked), now - self._first_asked
        for limit, amount in zip(self._limits, used, strict=True):
            if amount > limit.most:
                raise ServiceError("limit-exceeded", limit.error().message, limit.error().hint)


class _AtHand(NamedTuple):
    certificates: tuple[Cert, ...]
    """Without the policy's own, which are the same for all, and may be thousands."""
    revocation: tuple[RevocationData, ...]


class ValidationContext:
    """The state of validating one file.

    The files that share a `cache` share its validation time, and its rule on what is fetched again.
    """

    def __init__(self, policy: Policy, cache: PathCache | None = None) -> None:
        self.policy = policy
        self._now = policy.clock()
        self._started = time.monotonic()
        self._cache = cache
        self.at = policy.at or (cache.at if cache else self._now)
        self.horizon = max(self.at, self._now) + times.SKEW
        """Nothing can have been issued after this."""
        self.poes = PoeSet(self.at)
        self.material = Material()
        self.tokens: list[TimeStampToken] = []
        """Tokens that are parsed already. They count only where the file holds the same bytes."""
        self.pool = Pool(below=policy.certificates)
        self.vouching: list[Cert] = []
        """The responders and CRL issuers whose own validation is under way."""
        self._crls: dict[Name, dict[Crl, None]] = {}
        self._answers: dict[int, dict[OcspAnswer, None]] = {}
        self.additions = 0
        """How often revocation data was added, so that a check can notice more."""
        self._trusted = _Budget(FETCHES, FETCH_SECONDS)
        self._untrusted = _Budget(UNTRUSTED_FETCHES, UNTRUSTED_SECONDS)
        self._checks = 0
        self._carried: Container[RevocationData] = ()
        self.late: list[RevocationData] | None = None
        """The revocation data that came after the first path was validated."""

    def knowing(self, revocations: Iterable[RevocationData]) -> "ValidationContext":
        """A context for the same file and time, which has this data at hand from the start."""
        again = ValidationContext(self.policy, self._cache)
        again.at, again.horizon = self.at, self.horizon
        again._now, again._started, again.poes = self._now, self._started, PoeSet(self.at)
        again._carried = self.material.revocation
        again.pool.add(self.pool.own)
        again.add_revocation(revocations)
        return again

    def take_stock(self) -> None:
        """Make what was added to `material` available to the checks."""
        self.pool.add(self.material.certificates)
        self.add_revocation(self.material.revocation)

    def add_revocation(self, values: Iterable[RevocationData]) -> None:
        for data in values:
            self.additions += 1
            if self.late is not None:
                self.late.append(data)
            if isinstance(data, Crl):
                self._crls.setdefault(data.issuer, {})[data] = None
                continue
            self.pool.add(data.certificates)
            for serial in data.serials:
                self._answers.setdefault(serial, {})[data] = None

    def crls(self, issuers: Iterable[Name]) -> list[Crl]:
        held = [source for source in (self._crls, self.policy.crls) if source]
        if not held:
            return []
        return list({crl: None for name in issuers for each in held for crl in each.get(name, ())})

    def answers(self, serial: int) -> list[OcspAnswer]:
        return list(self._answers.get(serial, ()))

    def is_stored(self, data: RevocationData) -> bool:
        """Whether the file holds it, also in a layer that is yet to be read."""
        return data in self.material.revocation or data in self._carried

    def proof(self, data: RevocationData) -> Proof:
        return self.poes.proof(self.material.revocation.get(data, ()))

    def certificate_proof(self, certificate: Cert) -> Proof:
        return self.poes.proof(self.material.holders_of(certificate))

    def spend(self) -> None:
        """Count one look at a responder or a CRL issuer, of which a file can demand many."""
        self._checks += 1
        REVOCATION_CHECKS.check(self._checks)

    def fetcher(self, request: object, *, trusted: bool = True) -> Fetcher:
        """The fetcher, for one more request. Raises ServiceError when the budget is spent.

        Anyone can add an untrusted certificate to a file, so its URLs have a budget of their own.
        """
        (self._trusted if trusted else self._untrusted).spend(request)
        if self.policy.fetcher is None:
            raise ServiceError("offline", "the network is not used", "leave out --offline")
        return self.policy.fetcher

    def since(self, moment: datetime | None = None) -> float:
        """How recently an answer must have been fetched to speak of the proven time `moment`."""
        if self._cache and self._cache.since is not None:
            return self._cache.since
        age = REUSE_SECONDS if moment is None else (self._now - moment).total_seconds()
        return self._started - min(max(age, 0), REUSE_SECONDS)

    def recall(self, question: Hashable, validate: Callable[[], Answer]) -> Answer:
        """An earlier file's answer, if all that was at hand and its proofs were the same.

        `question` holds whatever `validate` depends on, apart from the validation data.
        """
        if self.late is None:
            self.late = []
        if self._cache is None or self._carried:
            return validate()
        stored, at_hand = tuple(self.material.revocation), self._at_hand()
        if sum(len(each.der) for each in (*at_hand.certificates, *stored)) > _MOST_CACHED_BYTES:
            return validate()
        proofs = map(self.proof, at_hand.revocation), map(self.certificate_proof, at_hand[0])
        key = (question, stored, at_hand, tuple(chain(*proofs)))
        if (known := self._cache.get(key)) is None:
            self._cache.put(key, known := (validate(), self._at_hand()))
        elif known[1] != at_hand:
            # What was fetched for that answer is at hand for the next question, as it was then.
            self.pool.add(known[1].certificates)
            self.add_revocation(known[1].revocation)
        answer: Answer = known[0]
        return answer

    def _at_hand(self) -> _AtHand:
        return _AtHand(self.pool.own, tuple(chain(*self._crls.values(), *self._answers.values())))
