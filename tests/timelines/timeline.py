"""One signature's history in a `World`, and what is true of it. No verdict is consulted here."""

import random
from dataclasses import dataclass
from datetime import datetime
from itertools import product

import hsmsign
from tests.support import forge
from tests.timelines.world import DAY, HOUR, NEVER, START, TSA_URL, Life, World

_SOURCES = ("both", "OCSP", "a CRL issuer")
_ACTS = ("stamp", "B-LT", "B-LTA", "B-LTA", "wait", "wait")


@dataclass(frozen=True)
class Stamp:
    time: datetime
    service: Life
    archive: bool


@dataclass(frozen=True)
class Snapshot:
    file: bytes
    tsa: Life
    answers: list[bytes]
    """The genuine OCSP answers on the CAs above the signer."""


def is_by_a_thief(seed):
    return seed % 7 == 5


class Timeline:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.by_a_thief = is_by_a_thief(seed)
        """Whether it is stamped just after its key was revoked, so that only a forgery helps."""
        sources = _SOURCES[seed % 3] if self.by_a_thief else "both"
        self.world = World(self.random, sources, names_thefts=seed % 5 != 3)
        self.file = forge.signature(self.world.signer.key, at=START)
        self.stamps, self.moments, self.log, self.faults = [], [], [], []
        self.old = {}
        """For each moment of the story, the CRLs that anyone could have kept from then."""
        self.then, self.as_first_stamped = {}, None

    def play(self):
        world, choose = self.world, self.random.choice
        day, acts = START, [choose(["stamp", "B-LT", "B-LT", "B-LTA", "wait"])]
        if self.by_a_thief:
            world.end(world.signer, "stolen")
            world.answer(world.signer)  # from now on there is a responder whose key can end
            self.note("signer stolen")
            acts = ["stamp", "wait"]
        for act in acts + [choose(_ACTS) for _ in range(self.random.randint(0, 2))]:
            world.go_to(day + HOUR)
            self._act(act)
            self._keep(day + 2 * HOUR)
            if self.by_a_thief and len(self.old) == 1 and choose([True, False]):
                day = self._steal_an_accomplice(day)
            for _ in range(choose([0, 1, 1, 2])):
                world.go_to(day := day + choose([10, 60]) * DAY)
                self._end_a_key()
                self._keep(day + 2 * HOUR)
            day += choose([10, 10, 60, 250]) * DAY
        world.go_to(day + 5 * HOUR)

    def _steal_an_accomplice(self, day):
        """The thief also gets a key that gives status, and may wait until it has expired."""
        world, choose = self.world, self.random.choice
        # A responder that names no source is trusted for life (RFC 6960, 4.2.2.2.1).
        responder = world.ca if world.responders == "nocheck" else world.ca.responder
        life = choose([world.ca, *[world.crl_issuer or responder] * 2])
        world.go_to(day := day + (choose([10, 250]) if life is world.ca else 10) * DAY)
        world.end(life, "stolen")
        self.note(f"{life.role} stolen")
        self._keep(day + 2 * HOUR)
        return day + choose([10, 200]) * DAY

    def _keep(self, moment):
        world = self.world
        world.go_to(moment)
        self.old[moment] = [world.crl(ca) for ca in world.cas]
        cas = world.signer.path()[1:] if self.by_a_thief else ()
        answers = [world.answer(ca) for ca in cas]
        self.then[moment] = Snapshot(self.file, world.tsa, answers)

    def first_stamped(self):
        return self.stamps[0].time if self.stamps else self.world.clock()

    def _end_a_key(self):
        world, choose = self.world, self.random.choice
        among = [
            world.signer,
            world.signer,
            *world.signer.path(),
            world.ca,
            world.tsa,
            world.tsa_ca,
        ]
        among += (stamp.service for stamp in self.stamps)
        among += (each for each in world.lives if each.retired)
        if world.responders != "nocheck":
            among += [world.ca.responder] * 2 if world.ca.responder else []
        among += [world.crl_issuer] * 4 if world.crl_issuer else []
        life = choose(among)
        how = choose(["retired", "stolen", "stolen", *["withdrawn"] * 2 * life.listed])
        ago = choose([0, 0, 15, 70]) if how == "stolen" else 0
        if world.end(life, how, ago):
            self.note(f"{life.role} {how}" + (f" {ago} days before" if ago else ""))

    def _act(self, act):
        world = self.world
        if act == "stamp":
            self.file = forge.stamped(self.file, world.stamper(world.tsa))
            self.stamps.append(Stamp(world.clock(), world.tsa, archive=False))
            if self.random.random() < 0.5:
                world.new_tsa()
        elif act != "wait":
            expected = self.must_pass()
            try:
                self.extend(act)
            except hsmsign.Error as refusal:
                act += f" refused ({refusal.code})"
                if expected and refusal.code != "certificate-revoked":
                    self.faults.append(f"an honest {act}: {refusal.message}")
        self.note(act)
        if self.stamps and not self.as_first_stamped:
            self.as_first_stamped = forge.without_revocation_data(self.file)

    def extend(self, level):
        world = self.world
        extender = hsmsign.Extender(level, tsa=TSA_URL, validator=world.validator())
        before, self.file = _stamps_in(self.file), extender.extend(self.file)
        for archive, (old, new) in enumerate(zip(before, _stamps_in(self.file), strict=True)):
            self.stamps += [Stamp(world.clock(), world.tsa, bool(archive))] * (new - old)

    def note(self, what):
        self.log.append(f"day {(self.world.clock() - START).days}: {what}")

    def __str__(self):
        world = self.world
        lives = (f"{life.role} until {(life.expires - START).days}" for life in world.lives)
        trust = "--eu" if world.eu else "--trust"
        setting = f"{trust}; status by {world.sources}; responders: {world.responders}; "
        setting += ", ".join(lives)
        return "\n  ".join([setting, *self.log, f"day {(world.clock() - START).days}: now"])

    # What must pass.

    def must_pass(self):
        """Whether it was stamped, and each stamp renewed, before anything that it needs ended."""
        world, now = self.world, self.world.clock()
        archives = [stamp for stamp in self.stamps if stamp.archive]
        proven = self.stamps[0].time if self.stamps else now
        if not all(_held(life, proven) for life in world.signer.path()):
            return False
        # Status must be had from a CA that holds, while the CA still knows the certificate.
        had = archives[0].time if archives else now
        cas = world.signer.path()[1:]
        if world.signer.expires < had or not all(_may_speak(ca, had) for ca in cas):
            return False
        if any(each.role == "responder" and each.revoked is not NEVER for each in world.lives):
            return not archives and not self.stamps
        for stamp in [*self.stamps[:1], *archives]:
            renewed = next((a.time for a in archives if a.time > stamp.time), None)
            if renewed is None and archives and not stamp.archive:
                renewed = archives[0].time
            service, *above = stamp.service.path()
            at = renewed or now
            granted = service.listed and service.withdrawn is NEVER
            if not (granted or _may_speak(service, at)) or not all(_held(c, at) for c in above):
                return False
        return True

    # What must not.

    def falsehood(self, file, report, existed):
        """Why a pass is wrong, or None. The signature was really first stamped at `existed`."""
        proven = report.proven_time or self.world.clock()
        if proven < existed:
            return f"it is taken to be from day {(proven - START).days}, before it was stamped"
        for life in self.world.signer.path():
            if life.withdrawn <= proven or (life.expires < proven and not life.listed):
                return f"the {life.role} had expired or was withdrawn"
            revoked = life.invalid_from <= proven and not life.listed
            if revoked and not self._unknowable(life, file, proven):
                return f"the {life.role} was revoked"
        return None

    def may_hide_a_theft(self):
        """Whether a CA has dated a theft back to before a stamp, after it had said "good".

        The file's "good" spares asking. Whatever is fetched later for another reason reveals the
        theft, and is then as a new revocation.
        """
        pairs = product(self.world.signer.path(), self.stamps)
        return any(life.stolen <= stamp.time < life.reported for life, stamp in pairs)

    def _unknowable(self, life, file, proven):
        """Whether the file and the reachable sources together don't show the revocation."""
        ca, dropped = life.issuer, life.expires < self.world.clock()
        told = life.revoked if life.revoked <= proven else life.reported
        for each in self.world.published:
            good = each.by is ca and each.about in (None, life) and each.at < told
            # A genuine "good" from after the proven time is the last word (5.2.5). An
            # earlier one stands while it is current, if the CA has forgotten since.
            stands = each.at >= proven or (dropped and each.until >= proven)
            if good and stands and each.der in file:
                return True
        # What a withdrawn CA's key says can't be told from the truth once the CA has forgotten.
        now = self.world.clock()
        return dropped and ca.withdrawn <= now and not ca.reported <= now <= ca.expires


def _held(life, at):
    if life.listed:
        return at < min(life.withdrawn, life.stolen)
    return at < min(life.expires, life.invalid_from)


def _may_speak(life, at):
    """A key that left in good order still speaks of its past."""
    ends = life.expires if life.role == "TSA" or not life.listed else NEVER
    return at < min(ends, life.stolen)


def _stamps_in(file):
    unsigned = forge.SignedData.parse(file).signers[0].unsigned
    kinds = (forge.oids.SIGNATURE_TIME_STAMP, forge.oids.ARCHIVE_TIME_STAMP_V3)
    return [len(unsigned.values(kind)) for kind in kinds]
