"""A PKI whose keys expire, retire, are stolen or are withdrawn, and the truth about each.

Its services behave as real ones do: they drop a certificate once it has expired, and only the
CRL has an invalidity date. They are reached by a call, not through a socket.
"""

import json
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path
from unittest.mock import patch

from cryptography import x509

import hsmsign
from hsmsign.asn1 import der, tlv
from hsmsign.crypto import algorithms, digests
from hsmsign.crypto.x509 import parse_certificate
from hsmsign.errors import ServiceError
from hsmsign.pki import fetcher
from hsmsign.pki.http import Http, Response
from hsmsign.pki.trusted_lists import store
from hsmsign.pki.trusted_lists.services import Service, Standing
from hsmsign.testing import certificates, encoding, revocation, soft_key
from hsmsign.testing.authority import Authority
from hsmsign.testing.clock import SandboxClock
from hsmsign.testing.time_stamping import TimeStampAuthority

DAY, HOUR, MINUTE = timedelta(days=1), timedelta(hours=1), timedelta(minutes=1)
START = datetime(2030, 1, 1, tzinfo=UTC)
LONG_AGO, NEVER = START - 1000 * DAY, datetime(9000, 1, 1, tzinfo=UTC)
CRL_ISSUER = encoding.name_of("CRL issuer")
TSA_URL = "http://timelines.invalid/tsa"


@dataclass(eq=False)
class Life:
    """One key, and what became of it. NEVER stands for what did not happen."""

    role: str
    key: soft_key.SoftKey
    issuer: "Life | None"
    revoked: datetime = NEVER
    """When its CA published the revocation."""
    retired: bool = False
    stolen: datetime = NEVER
    reported: datetime = NEVER
    """When its CA published the theft."""
    withdrawn: datetime = NEVER
    listed: bool = False
    authority: Authority | None = None
    responder: "Life | None" = None
    issued: list["Life"] = field(default_factory=list)

    def __post_init__(self):
        self.certificate = self.key.certificate
        self.expires = self.certificate.not_valid_after_utc
        self.serial = self.certificate.serial_number

    @property
    def invalid_from(self):
        return min(self.revoked, self.stolen)

    def path(self):
        """Up to the anchor, which is included only if it is a listed one."""
        if self.listed:
            return [self]
        return [self, *self.issuer.path()] if self.issuer else []


@dataclass(frozen=True)
class Published:
    """A genuine CRL (`about` is None) or OCSP answer."""

    der: bytes
    by: Life
    about: Life | None
    at: datetime
    until: datetime


class World:
    def __init__(self, random, sources="both", names_thefts=True):
        """`sources` tell the signer's status. A CA may revoke a stolen key and give no reason."""
        self.random, self.clock = random, SandboxClock(START)
        self.sources, self.names_thefts = sources, names_thefts
        self.crl_issuer = self.held = None
        self.replayed = {}
        """For some keys, an old OCSP answer that is served in place of a new one."""
        self.eu = random.random() < 0.4
        self.responders = random.choice(["nocheck", "nocheck, revocable", "checked"])
        self.responder_days = random.choice([15, 200, 3000, 3000])
        self.lives, self.cas, self.published, self.down = [], [], [], set()
        self.root = self._root()
        above = self.new_ca("upper CA", self.root) if random.random() < 0.25 else self.root
        self.ca = self.new_ca("CA", above)
        self.ca.listed = self.eu
        self.tsa_ca = self.new_ca("TSA CA", self.root)
        self.new_tsa()
        named = {"crl": sources == "both"}
        if sources == "a CRL issuer":
            named, self.crl_issuer = _naming_the_crl_issuer(self.ca), self._new_crl_issuer()
        self.signer = self.new_key("signer", self.ca, random.choice([100, 700, 3000]), **named)

    # Keys.

    def _register(self, authority):
        base = f"http://timelines.invalid/{len(self.cas)}"
        return f"{base}/ocsp", f"{base}/crl", f"{base}/issuer"

    def _root(self):
        key, name = soft_key.generate("p256"), encoding.name_of("root")
        public = key.public_key()
        usage = certificates.subject_extensions(public, True, None, certificates.CA_USAGE, ())
        dates, algorithm = (LONG_AGO, START + 30_000 * DAY), soft_key.usual_algorithm(key)
        own = certificates.certificate(1, name, dates, name, public, usage, key, algorithm)
        return self._as_ca(Life("root", soft_key.SoftKey(key, own), None))

    def _as_ca(self, life):
        self.as_authority(life)
        self.cas.append(life)
        return life

    def as_authority(self, life):
        life.authority = Authority(self, life.key)
        return life.authority

    def new_key(self, role, issuer, days, *, genuine=True, name=None, **options):
        # No expiry falls on the hour of an event.
        dates = {"not_before": LONG_AGO, "not_after": self.clock() + days * DAY + 12.5 * HOUR}
        name = name or f"{role} {len(self.lives)}"
        life = Life(role, issuer.authority.key(name, **dates, **options), issuer)
        if genuine:
            self.lives.append(life)
            issuer.issued.append(life)
        return life

    def new_ca(self, role, issuer, days=None):
        days = days or self.random.choice([400, 5000, 5000])
        return self._as_ca(self.new_key(role, issuer, days, ca=True))

    def new_tsa(self, days=None):
        if self.has_ended(self.tsa_ca) or (
            days and self.tsa_ca.expires < self.clock() + days * DAY
        ):
            self.tsa_ca = self.new_ca("TSA CA", self.root, days)
        days = days or self.random.choice([200, 900, 3000])
        self.tsa = self.new_key("TSA", self.tsa_ca, days, purposes=["time_stamping"])
        self.tsa.listed = self.eu

    def new_responder(self, ca, sources=True, **options):
        checked = sources and self.responders == "checked"
        return self.new_key(
            *("responder", ca, self.responder_days),
            key_usage=["digital_signature"],
            purposes=["ocsp_signing"],
            extensions=[] if checked else [x509.OCSPNoCheck()],
            ocsp=False,
            crl=sources and self.responders != "nocheck",
            **options,
        )

    def _new_crl_issuer(self):
        """Its own status is on a CRL that it signs."""
        above = self.ca if self.eu else self.root
        options = {"name": CRL_ISSUER, "key_usage": ["crl_sign"], **_naming_the_crl_issuer(above)}
        return self.new_key("CRL issuer", above, self.responder_days, **options)

    def has_ended(self, life):
        return min(life.expires, life.revoked, life.withdrawn) <= self.clock() + 3 * DAY

    def go_to(self, moment):
        """There is always a sound time-stamp service."""
        self.clock.set(moment)
        if self.has_ended(self.tsa) or self.has_ended(self.tsa.issuer):
            self.new_tsa()
        if self.crl_issuer and self.has_ended(self.crl_issuer):
            self.crl_issuer = self._new_crl_issuer()

    @contextmanager
    def as_of(self, moment):
        """For what somebody made on an earlier day, and kept."""
        now = self.clock()
        self.clock.set(moment)
        yield
        self.clock.set(now)

    @contextmanager
    def holding(self, life):
        self.held = life
        yield
        self.held = None

    def end(self, life, how, stolen_ago=0):
        now = self.clock()
        if life.expires < now and how != "withdrawn":
            return False  # no CA revokes what has expired
        if how == "retired" and life.revoked is NEVER:
            life.revoked, life.retired = now, True
        elif how == "stolen" and life.stolen is NEVER:
            life.revoked, life.retired = min(life.revoked, now), False
            life.stolen, life.reported = min(life.revoked, now - stolen_ago * DAY), now
        elif how != "withdrawn" or not life.listed:
            return False
        if life.listed:
            life.withdrawn = min(life.withdrawn, now)
        if how == "stolen":  # a list drops what stands on a stolen key
            for below in (each for each in life.issued if each.listed):
                self.end(below, "stolen", stolen_ago) or self.end(below, "withdrawn")
        self.go_to(now)
        return True

    # What the CAs say.

    def _revocation(self, life):
        """As its CA tells it now, or None."""
        if life.revoked <= self.clock() <= life.expires:
            theft = "key-compromise" if self.names_thefts else None
            return revocation.Revocation(life.revoked, "superseded" if life.retired else theft)
        return revocation.Revocation(START, "certificate-hold") if life is self.held else None

    def crl(self, ca, *, forged_at=None, signer=None):
        at, signer = forged_at or self.clock(), signer or ca
        indirect = signer.role == "CRL issuer"
        until = at + (200 if ca is self.root else 7) * DAY
        told = ((life, self._revocation(life)) for life in (() if forged_at else ca.issued))
        entries = [_entry(life, revoked, indirect) for life, revoked in told if revoked]
        algorithm = soft_key.usual_algorithm(signer.key.private_key)
        body = der.sequence(
            der.integer(1),
            algorithms.identifier(algorithm),
            signer.certificate.subject.public_bytes(),
            *(der.time(at), der.time(until)),
            der.sequence(*entries) if entries else b"",
            der.explicit(0, der.sequence(_scope(ca))) if indirect else b"",
        )
        encoded = encoding.signed(body, signer.key.private_key, algorithm)
        if not forged_at:
            self.published.append(Published(encoded, ca, None, at, until))
        return encoded

    def answer(self, life, *, forged_at=None, signer=None, status="good", enclosing=True):
        ca, at = life.issuer, forged_at or self.clock()
        if signer is None and (ca.responder is None or self.has_ended(ca.responder)):
            ca.responder = self.new_responder(ca)
        signer = (signer or ca.responder).key
        status = status if forged_at else self._revocation(life) or "good"
        about = revocation.certificate_id(ca.certificate, life.serial, digests.SHA1)
        encoded = revocation.ocsp_response(
            [revocation.single_response(about, status, at, at + DAY)],
            at,
            [],
            signer,
            soft_key.usual_algorithm(signer.private_key),
            [signer.certificate] * enclosing,
        )
        if not forged_at:
            self.published.append(Published(encoded, ca, life, at, at + DAY))
        return encoded

    def stamper(self, life):
        return TimeStampAuthority(life.key, self.clock)

    def _serve(self, url, body=None, **_):
        if url == TSA_URL:
            return Response(200, {}, self.stamper(self.tsa).reply(body))
        *_, number, service = url.split("/")
        ca = self.cas[int(number)]
        if service in self.down or ca in self.down:
            raise ServiceError("unreachable", f"can't reach {url}", "")
        if service == "issuer":
            return Response(200, {}, ca.key.certificate_der)
        if service == "crl":
            return Response(200, {}, self.crl(ca))
        if service == "crl-indirect":
            return Response(200, {}, self.crl(ca, signer=self.crl_issuer))
        serial = tlv.read(body).inner().inner().inner().inner().fields()[3].integer()
        life = next((each for each in ca.issued if each.serial == serial), None)
        if life is None:
            raise ServiceError("unreachable", f"{url} does not know the certificate", "")
        return Response(200, {}, self.replayed.get(life) or self.answer(life))

    # The product, in this world.

    def _lists(self):
        lines = [json.dumps({"editions": [], "countries": []}).encode()]
        for life in (each for each in self.lives if each.listed):
            kind = "TSA/QTST" if life.role == "TSA" else "CA/QC"
            until = None if life.withdrawn is NEVER else life.withdrawn
            history = [Standing(LONG_AGO, until, kind, "granted", (), (), True)]
            if until:
                history.insert(0, Standing(until, None, kind, "withdrawn", (), (), True))
            listed = (parse_certificate(life.key.certificate_der),)
            lines.append(store._line(Service("AT", life.role, ("P",), listed, tuple(history))))
        body = b"\n".join([*lines, b""])
        return store.TrustedLists(Path("lists"), store._first_line(body) + body)

    def validator(self, **options):
        trust = {"eu": True} if self.eu else {"trust": self.root.key.certificate_der}
        chain = [each.certificate for each in self.lives if each.role == "CRL issuer"]
        return hsmsign.Validator(clock=self.clock, chain=chain, **trust, **options)

    @contextmanager
    def running(self):
        """No request leaves the process, and nothing is kept on disk."""
        with ExitStack() as stack:
            for owner, name, replacement in (
                (Http, "request", lambda _, url, **options: self._serve(url, **options)),
                (store.TrustedLists, "load", self._lists),
                (fetcher, "_store", lambda *_: None),
                (fetcher, "_cache_path", lambda _: Path("/nonexistent/timelines.crl")),
            ):
                stack.enter_context(patch.object(owner, name, replacement))
            yield self


def _extension(oid, value):
    return der.sequence(der.oid(oid), der.octets(value))


def _indirect_url(ca):
    return x509.UniformResourceIdentifier(ca.authority.crl_url + "-indirect")


def _naming_the_crl_issuer(ca):
    point = x509.DistributionPoint(
        [_indirect_url(ca)], None, None, [x509.DirectoryName(CRL_ISSUER)]
    )
    return {"ocsp": False, "crl": False, "extensions": [x509.CRLDistributionPoints([point])]}


def _scope(ca):
    scope = x509.IssuingDistributionPoint(
        [_indirect_url(ca)], None, False, False, None, True, False
    )
    return _extension("2.5.29.28", scope.public_bytes())


def _entry(life, revoked, indirect):
    extensions = [_extension("2.5.29.21", revoked.reason_der)] if revoked.reason else []
    if life.stolen < life.revoked:
        extensions.append(_extension("2.5.29.24", der.generalized_time(life.stolen)))
    if indirect:
        issuer = der.explicit(4, life.certificate.issuer.public_bytes())
        extensions.append(_extension("2.5.29.29", der.sequence(issuer)))
    listed = der.sequence(*extensions) if extensions else b""
    return der.sequence(der.integer(life.serial), der.time(revoked.at), listed)
