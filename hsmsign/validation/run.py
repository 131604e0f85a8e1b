"""The state of validating one file: its time, its material, its proofs and its budget."""

import time
from collections.abc import Iterable
from datetime import datetime

from hsmsign import times
from hsmsign.cades.material import Material, RevocationData
from hsmsign.cms.timestamp import TimeStampToken
from hsmsign.crypto.algorithms import Algorithm
from hsmsign.crypto.names import Name
from hsmsign.crypto.public_key import PublicKey
from hsmsign.crypto.x509 import Cert, Signed
from hsmsign.errors import ServiceError
from hsmsign.limits import FETCH_SECONDS, FETCHES, REVOCATION_CHECKS, Limit
from hsmsign.pki.crl import Crl
from hsmsign.pki.fetcher import REUSE_SECONDS, Fetcher
from hsmsign.pki.ocsp import OcspAnswer
from hsmsign.pki.paths import Pool
from hsmsign.validation.outcome import Outcome
from hsmsign.validation.policy import Policy
from hsmsign.validation.proofs import Proofs
from hsmsign.validation.report import Deadline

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


class Run:
    """`since` is a time.monotonic() value; it replaces the usual rule on what is reused.

    `at` is a moment ago, for runs that share one "now".
    """

    def __init__(
        self, policy: Policy, since: float | None = None, at: datetime | None = None
    ) -> None:
        self.policy = policy
        self._now = policy.clock()
        self._started = time.monotonic()
        self._since = since
        self.at = policy.at or at or self._now
        self.horizon = max(self.at, self._now) + times.SKEW
        """Nothing can have been issued after this."""
        self.proofs = Proofs(self.at)
        self.material = Material()
        self.tokens: list[TimeStampToken] = []
        """Tokens that are parsed already. They count only where the file holds the same bytes."""
        self.pool = Pool(below=policy.certificates)
        self.vouching: list[Cert] = []
        """The responders and CRL issuers whose own validation is under way."""
        self._crls: dict[Name, dict[Crl, None]] = {}
        self._answers: dict[int, dict[OcspAnswer, None]] = {}
        self._trusted = _Budget(FETCHES, FETCH_SECONDS)
        self._untrusted = _Budget(UNTRUSTED_FETCHES, UNTRUSTED_SECONDS)
        self._checks = 0

    def take_stock(self) -> None:
        """Make what was added to `material` available to the checks."""
        self.pool.add(self.material.certificates)
        self.add_revocation(self.material.revocation)

    def add_revocation(self, values: Iterable[RevocationData]) -> None:
        for data in values:
            if isinstance(data, Crl):
                self._crls.setdefault(data.issuer, {})[data] = None
                continue
            self.pool.add(data.certificates)
            for serial in data.serials:
                self._answers.setdefault(serial, {})[data] = None

    def crls(self, issuers: Iterable[Name]) -> list[Crl]:
        held = [source for source in (self._crls, self.policy.crls) if source]
        return list({crl: None for name in issuers for each in held for crl in each.get(name, ())})

    def answers(self, serial: int) -> list[OcspAnswer]:
        return list(self._answers.get(serial, ()))

    def existed(self, data: RevocationData) -> datetime:
        return self.proofs.time(self.material.revocation.get(data, ()))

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
        if self._since is not None:
            return self._since
        age = REUSE_SECONDS if moment is None else (self._now - moment).total_seconds()
        return self._started - min(max(age, 0), REUSE_SECONDS)

    def judge_algorithms(
        self,
        outcome: Outcome,
        what: object,
        existed: datetime,
        digests: Iterable[str | None],
        key: PublicKey | None = None,
    ) -> None:
        """An algorithm serves only for what is proven to be older than its end date."""
        lifetimes = self.policy.lifetimes
        ends: list[tuple[object, datetime | None]] = [(d, lifetimes.of_digest(d)) for d in digests]
        if key:
            ends.append((key, lifetimes.of_key(key)))
        for name, end in ends:
            if end and existed < end:
                outcome.deadlines.append(Deadline(end, f"{name} reaches its end date"))
            elif end:
                outcome.doubt(
                    "CRYPTO_CONSTRAINTS_FAILURE_NO_POE",
                    "weak-algorithm",
                    f"{what} rests on {name}, which is not trusted after {end:%Y-%m-%d}, "
                    "and nothing proves that it is older",
                    "ask for a new signature, or for an archived copy with an earlier time-stamp",
                )

    def judge_signed(
        self, outcome: Outcome, what: object, signed: Signed, key: PublicKey, existed: datetime
    ) -> None:
        algorithm: Algorithm = signed.algorithm
        self.judge_algorithms(outcome, what, existed, (algorithm.digest,), key)
