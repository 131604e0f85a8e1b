"""Seven properties of validation. Each takes a timeline that has been played, and yields faults."""

import io
import logging
from contextlib import suppress

import hsmsign
from hsmsign.asn1 import oids
from hsmsign.cms.envelope import open_envelope
from hsmsign.cms.signed_data import SignedData
from hsmsign.cms.source import Source
from hsmsign.validation.engine import Engine
from tests.support import forge
from tests.timelines import forgeries
from tests.timelines.timeline import Timeline
from tests.timelines.world import DAY, NEVER, TSA_URL


def verdict(story, file=None, **options):
    return story.world.validator(**options).verify(file or story.file).signatures[0]


def why(report):
    return "; ".join(finding.message for finding in report.findings if finding.severity != "info")


def sound(story):
    """A pass means that the signer and its CAs held at the proven time, as far as was published."""
    world, runs = story.world, {"online": story.report}
    if story.random.random() < 0.3:
        runs["with --crl"] = verdict(story, offline=True, crls=list(map(world.crl, world.cas)))
    for how, report in runs.items():
        if report and (wrong := story.falsehood(story.file, report, story.first_stamped())):
            yield f"it passes {how}, though {wrong}"
    # The file's "good" may spare asking the CA. It never outranks what the CA did say.
    proven = story.report.proven_time or world.clock()
    for life in world.signer.path() if story.report else ():
        listed = life.invalid_from <= proven and world.clock() <= life.expires and not life.listed
        if listed and any(each.by is life.issuer and not each.about for each in story.served):
            yield f"it passes, though a CRL that was fetched for it revokes the {life.role}"
        if life.listed and life.stolen <= proven and world.clock() <= life.expires:
            yield f"it passes, though the root tells that the withdrawn {life.role} was stolen"


def no_help_from_an_ended_key(story):
    """Nothing that an ended key makes, and no genuine old object, gives a wrong pass."""
    for way in forgeries.WAYS:
        for file, why_wrong in way(story):
            if wrong := why_wrong(verdict(story, file)):
                yield f"a forgery passes ({way.__name__}), though {wrong}"


def no_harm_from_junk(story):
    """Unsigned junk, a repeat or another order changes no verdict."""
    world, file = story.world, story.file
    strangers = type(world)(story.random)
    signed = SignedData.parse(file)
    tokens = [node.raw for node in signed.signers[0].unsigned.values(oids.SIGNATURE_TIME_STAMP)]
    tokens = [*tokens[:1], world.stamper(world.tsa).stamp(b"other data"), b"\x30\x00"]
    tokens.append(strangers.stamper(strangers.tsa).stamp(forge.value_of(file), at=world.clock()))
    for token in tokens:
        file = forge.with_unsigned(file, oids.SIGNATURE_TIME_STAMP, token)
    # The strangers' CAs have the same names, and one of their CRLs revokes our signer.
    slander = [(world.signer.serial, world.signer.certificate.not_valid_before_utc, None)]
    crls = [strangers.ca.authority.crl(entries=slander), *map(strangers.crl, strangers.cas)]
    twins = [life.certificate for life in strangers.cas]
    file = forge.with_data(file, crls=crls, certificates=twins)
    signed = SignedData.parse(file)
    for field in (signed.certificate_set, signed.crl_set, signed.signers[0].unsigned.node):
        members = [member.raw for member in field.children()]
        file = file.replace(b"".join(members), b"".join(story.random.sample(members, len(members))))
    if bool(report := verdict(story, file)) != bool(story.report):
        yield f"with junk it is {report.indication}: {why(report)}"


def complete(story):
    """An honest signature that was stamped and renewed in time passes."""
    yield from story.faults
    if not story.must_pass():
        return
    world = story.world
    if not story.report:
        yield f"online it is refused: {why(story.report)}"
    last = story.stamps[-1] if story.stamps else None
    if last and last.archive:
        # The file has no status for a listed service, which needed none when it stamped.
        has_status = last.service.withdrawn is NEVER
        if has_status and not (report := verdict(story, offline=True, revocation="stored")):
            yield f"with --revocation stored it is refused: {why(report)}"
        world.down = set(world.signer.path()[1:2])
        if not (report := verdict(story)):
            yield f"without the signer's CA it is refused: {why(report)}"
        world.down = set()


def honest_date(story):
    """It passes in the same way a day before `renew_by`, and a renewal then keeps it alive."""
    world, options, report = story.world, {}, story.report
    if report.proven_time and story.random.random() < 0.3:
        options = {"offline": True, "revocation": "stored"}
        report = verdict(story, **options)
    if not (report and story.report) or story.may_hide_a_theft():
        return
    date = report.renew_by
    if date.time <= world.clock():
        yield f"the date is past: {date}"
    world.go_to(max(date.time - DAY, world.clock()))
    if not (late := verdict(story, **options)):
        yield f"a day before {date} it is refused: {why(late)}"
    if options:
        return
    world.new_tsa(days=900)
    try:
        story.extend(None)
    except hsmsign.Error as refusal:
        yield f"a day before {date} it can't be renewed: {refusal.message}"
        return
    world.go_to(date.time + 30 * DAY)
    if not (late := verdict(story)):
        yield f"renewed a day before {date}, it is refused later: {why(late)}"


def extension_keeps_its_word(story):
    """After B-LT or B-LTA every layer passes offline, or the command names the layer."""
    world, level = story.world, story.random.choice(["B-LT", "B-LTA"])
    options = {"tsa": TSA_URL, "validator": world.validator()}
    output = io.BytesIO()
    has_no_excuse = story.report and not story.may_hide_a_theft()
    with suppress(hsmsign.RefusedError, hsmsign.ServiceError):
        if story.random.random() < 0.5:
            written = hsmsign.Extender(level, **options).extend_file(story.file, output)
        else:
            ca = world.new_ca("outer CA", world.root)
            ca.listed = world.eu
            options["validator"] = world.validator()
            key = world.new_key("outer signer", ca, 100).key
            signer = hsmsign.Signer(key, level=level, clock=world.clock, **options)
            written = signer.sign_file(story.file, output)
        for report in world.validator(offline=True).verify(output.getvalue()).signatures:
            layer = f"envelope {report.layer}" if report.layer else "this level already, and"
            named = any(f"{layer} will not pass offline" in each for each in written.warnings)
            if not report and not (named and not (report.layer and has_no_excuse)):
                yield f"at {level}, layer {report.layer} is refused offline: {why(report)}"


def sources_agree(story):
    """OCSP, CRLs or both give one verdict where they state the same, in a batch or alone."""
    world = story.world
    others = [forge.signature(world.signer.key, at=world.clock()), story.file]
    others.insert(1, forge.without_revocation_data(story.file))
    batch = Engine.of(world.validator()).frozen()
    *_, last = (batch.file(open_envelope(Source(each)), None, None).report for each in others)
    if last.signatures[0].indication != story.report.indication:
        yield f"in a batch it is {last.indication}"
    # Only a CRL has an invalidity date, or the status of a responder.
    revoked_responder = any(e.role == "responder" and e.revoked < NEVER for e in world.lives)
    if revoked_responder or any(life.stolen < life.revoked for life in world.lives):
        return
    for down in ("ocsp", "crl") if world.responders != "checked" else ("ocsp",):
        world.down = {down}
        if bool(report := verdict(story)) != bool(story.report):
            yield f"without {down} it is {report.indication}: {why(report)}"
    world.down = set()


# The last three move the clock or add keys, so they come in this order.
PROPERTIES = (
    *(sound, complete, no_harm_from_junk, sources_agree),
    *(no_help_from_an_ended_key, extension_keeps_its_word, honest_date),
)


def check(seed, properties=PROPERTIES):
    """Play one timeline. Returns whether its signature passes, and each property's faults."""
    story = Timeline(seed)
    logging.disable()
    try:
        with story.world.running():
            story.play()
            earlier = len(story.world.published)
            story.report, told = verdict(story), str(story)
            story.served = story.world.published[earlier:]
            faults = []
            for each in properties:
                story.random.seed(f"{seed} {each.__name__}")
                faults += ((each.__name__, f"seed {seed}: {f}\n  {told}") for f in each(story))
    finally:
        logging.disable(logging.NOTSET)
    return bool(story.report), faults
