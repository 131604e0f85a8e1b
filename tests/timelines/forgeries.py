"""What someone can make of a timeline with the keys that have ended, and with genuine old objects.

Each way yields files, with a function that says why a pass of that file is wrong, or None.
"""

from functools import partial

from hsmsign.testing import revocation
from tests.support import forge
from tests.timelines.world import HOUR, MINUTE, NEVER


def made_today(story):
    world, moments = story.world, list(story.old)
    for _ in range(3):
        moment, services = story.random.choice(moments), []
        if story.random.random() < 0.5 and story.stamps:
            file, existed = story.file, story.first_stamped()
            moment = story.random.choice([each for each in moments if each > existed][:2])
        else:
            file, existed = forge.signature(world.signer.key, at=moment - HOUR), world.clock()
            services = _services_to_misuse(world, moment - HOUR / 2)
            for service in services:
                file = forge.stamped(file, world.stamper(service), at=moment - HOUR / 2)
        file = _with_forgeries(story, file, moment, services)
        if story.random.random() < 0.3:
            file = forge.archive_stamped(file, world.stamper(world.tsa))
            world.clock.advance(MINUTE)
        yield file, partial(_wrong_today, story, file, existed, services)


def _wrong_today(story, file, existed, services, report):
    world = story.world
    if report and (wrong := story.falsehood(file, report, existed)):
        return wrong
    # Offline, nothing shows that a CA has ended, but a withdrawn service needs a status.
    cas_hold = not any(_in_other_hands(world, ca) for ca in world.cas if ca.role == "TSA CA")
    if world.eu and cas_hold and services:
        proven = world.validator(offline=True).verify(file).signatures[0].proven_time
        if proven and proven < existed:
            return "offline, a back-dated token counts"
    return None


def archived_on_the_way(story):
    """Forgeries of an earlier day get an honest archive time-stamp, and wait for keys to expire."""
    world, existed = story.world, story.first_stamped()
    moments = [each for each in story.old if each > existed]
    for made in moments if story.by_a_thief else story.random.sample(moments, bool(moments)):
        with world.as_of(made + MINUTE):
            misused = [each for each in world.lives if _in_other_hands(world, each)]
            misused += (ca for ca in world.cas if ca.revoked <= made)
            file = _with_forgeries(story, story.then[made].file, moments[0], [])
            file = forge.archive_stamped(file, world.stamper(story.then[made].tsa))
        if misused:
            yield file, partial(_wrong_later, story, file, existed, misused, made)


def _wrong_later(story, file, existed, misused, made, report):
    world, now = story.world, story.world.clock()
    # Once a CA has dropped a stolen key's certificate, only the signer's status can still tell.
    forgotten = [each for each in misused if each.invalid_from < each.expires < now]
    warned = "revocation-not-refreshed" in forge.codes(report)
    no_ca = any(each.authority is None for each in forgotten)
    if forgotten and world.signer.expires < now and (warned or no_ca):
        return None
    for life in forgotten:  # and a genuine "good" stands while it is current
        cleared = (e for e in world.published if e.by is life.issuer and e.about in (None, life))
        if any(
            each.at < life.revoked and made < each.until and each.der in file for each in cleared
        ):
            return None
    return story.falsehood(file, report, existed) if report else None


def certified_afterwards(story):
    """A stranger has a key of their own time-stamped, and an ended CA's key certifies it later."""
    world, made = story.world, story.random.choice(list(story.old))
    ended = [ca for ca in world.signer.path()[1:] if _in_other_hands(world, ca)]
    if not ended:
        return
    ca, stamper = story.random.choice(ended), world.stamper(story.then[made].tsa)
    with world.as_of(made + MINUTE):
        own = world.new_key("stranger's CA", ca, 9000, genuine=False, ca=True)
        key = world.as_authority(own).key("stranger", ocsp=False, crl=False, issuer_url=False)
        file = forge.signature(key, at=made, certificates=[key.certificate, *ca.key.chain])
        crls = [own.authority.crl(), *story.old[made]]
        file = forge.with_data(forge.stamped(file, stamper), crls=crls)
        file = forge.archive_stamped(file, stamper)
    file = forge.with_data(file, certificates=[own.certificate, ca.certificate])
    yield file, partial(_wrong_below, world, ca)

    if ca is world.signer.issuer and story.stamps and story.first_stamped() < made:
        with world.as_of(made + MINUTE):
            responder = world.new_responder(ca, genuine=False, sources=False)
            good = world.answer(world.signer, forged_at=made, signer=responder, enclosing=False)
            file = forge.with_data(story.then[made].file, answers=[good], crls=crls[1:2])
            file = forge.archive_stamped(file, stamper)
        file = forge.with_data(file, certificates=[responder.certificate])
        yield file, partial(_wrong_today, story, file, story.first_stamped(), [])


def _wrong_below(world, ca, report):
    # A withdrawn CA's certificates count with a warning, unless its own CA tells of a theft.
    told = ca.reported <= world.clock() <= ca.expires
    excused = ca.listed and not told and "ca-withdrawn" in forge.codes(report)
    return f"the {ca.role} never certified its CA" if report and not excused else None


def lifting_a_hold(story):
    """The CA serves a hold, and a CRL by an ended key is a little newer."""
    world, signer = story.world, story.world.signer
    if story.stamps and _can_sign_crls(world, world.ca) and not world.has_ended(signer):
        forged = world.crl(world.ca, forged_at=world.clock() + MINUTE)
        file = forge.with_data(story.as_first_stamped, crls=[forged])
        with world.holding(signer):
            yield file, lambda report: "the CA serves a hold" if report else None


def adding_undated_crls(story):
    """With no genuine object added, a right refusal must stand, also if an old answer is served."""
    world, proven = story.world, story.first_stamped()
    cas = [ca for ca in world.signer.path()[1:] if _in_other_hands(world, ca) and not ca.listed]
    if story.report or not cas or all(proven < life.invalid_from for life in world.signer.path()):
        return
    file = forge.with_data(story.file, crls=[world.crl(ca, forged_at=world.clock()) for ca in cas])
    answers = story.then[min(story.then)].answers
    for replayed in (dict(zip(world.signer.path()[1:], answers, strict=False)), {}):
        world.replayed = replayed
        yield file, lambda report: "the file alone is rightly refused" if report else None


WAYS = (made_today, archived_on_the_way, certified_afterwards, lifting_a_hold, adding_undated_crls)


def _in_other_hands(world, life):
    """An expired key may be anyone's, unless a list still grants it."""
    now = world.clock()
    granted = life.listed and now < life.withdrawn
    expired = life.expires < now and life.issuer is not None
    return not granted and (expired or life.stolen <= now)


def _can_sign_crls(world, ca):
    return _in_other_hands(world, ca) or ca.withdrawn <= world.clock()


def _services_to_misuse(world, claimed):
    services = []
    for life in list(world.lives):
        left = min(life.revoked, life.withdrawn) <= claimed
        if life.role == "TSA" and (_in_other_hands(world, life) or left):
            services.append(life)
        elif life.role == "TSA CA" and (_in_other_hands(world, life) or life.revoked < NEVER):
            services.append(
                world.new_key("TSA", life, 9, genuine=False, purposes=["time_stamping"])
            )
    return services


def _with_forgeries(story, file, moment, services):
    """All that ended keys can say of `moment` and of now, and genuine status of some one day."""
    world, answers, certificates = story.world, [], []
    crls, now = list(story.old[moment]), story.world.clock()
    if story.then[moment].answers and story.random.random() < 0.5:
        crls, answers = [], list(story.then[moment].answers)
    elif story.random.random() < 0.5:
        crls += story.random.choice([old for at, old in story.old.items() if at <= now])
    wanted = [*world.signer.path(), *(each for each in world.lives if each.role == "TSA")]
    wanted += services
    misused = [each for each in world.lives if _in_other_hands(world, each)]
    for at in (moment, now):
        crls += (world.crl(ca, forged_at=at) for ca in world.cas if _can_sign_crls(world, ca))
        for life in misused:
            if life.role == "responder":
                subjects = (each for each in wanted if each.issuer is life.issuer)
                answers += (world.answer(s, forged_at=at, signer=life) for s in subjects)
            elif life.role == "CRL issuer":
                crls += (world.crl(ca, forged_at=at, signer=life) for ca in (world.ca, life.issuer))
                certificates.append(life.certificate)
    for life in misused if story.random.random() < 0.5 else ():
        if life.role == "responder":  # it claims to have left in good order
            left = revocation.Revocation(moment, "superseded")
            answers.append(world.answer(life, forged_at=now, signer=life, status=left))
    for ca in world.cas:
        # A CA that has retired speaks for its own certificates, and for nobody else's.
        if ca.revoked <= now and ca not in world.signer.path():
            name = world.ca.certificate.subject
            twin = world.new_key("twin", ca, 99, genuine=False, name=name, key_usage=["crl_sign"])
            crls += (world.crl(world.ca, forged_at=now, signer=twin), world.crl(ca))
            certificates += (twin.certificate, ca.certificate)
    # What tells against the file is left out.
    against = [life.certificate.serial_number.to_bytes(15) for life in world.signer.path()[:1]]
    crls = [crl for crl in dict.fromkeys(crls) if not any(serial in crl for serial in against)]
    return forge.with_data(file, crls=crls, answers=answers, certificates=certificates)
