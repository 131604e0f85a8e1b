"""Files in which time-stamps are all there is: .tsr, .tst and RFC 5544's .tsd."""

from hsmsign.cades.material import Holders
from hsmsign.cades.stamps import Coverage
from hsmsign.cms.content import Content
from hsmsign.cms.signed_data import SignedData
from hsmsign.cms.timestamp import TimeStampToken
from hsmsign.cms.timestamped_data import Link, TimeStampedData
from hsmsign.validation import time_stamps
from hsmsign.validation.layer import content_key
from hsmsign.validation.outcome import Outcome
from hsmsign.validation.report import SignatureReport
from hsmsign.validation.run import Run


def judge_stamps(
    run: Run,
    body: SignedData | TimeStampedData,
    content: Content | None,
    layer: int,
    holders: Holders,
    shared: Outcome,
) -> SignatureReport:
    """The first stamp's verdict, in the shape of a signature by its service."""
    links: tuple[Link, ...]
    if isinstance(body, SignedData):
        token = TimeStampToken(body.encode())
        links, protected = (Link(token.der, token, None),), b""
    else:
        links, protected = body.links, body.protected
    for link in links:
        run.material.add_token(link.token, (link.der, *holders))
        run.material.add_revocation([link.crl] if link.crl else [], (link.der, *holders))
    run.take_stock()

    judged = []
    for number in reversed(range(len(links))):
        link = links[number]
        if number:
            kind, covered = "archive-v2", [links[number - 1].der]
            coverage = Coverage(_imprint_fits(link.token, covered[0], None))
        else:
            kind, covered = "content", [content_key(layer)]
            coverage = Coverage(_imprint_fits(link.token, protected, content) if content else None)
        stamp = time_stamps.judge(run, kind, link.token, coverage, (link.der, *holders))
        time_stamps.prove(run, stamp, covered, archive=True)
        judged.append(stamp)
    first, *later = reversed(judged)

    outcome = Outcome()
    outcome.include(first.outcome)
    outcome.include(shared)
    for stamp in later:
        stamp.explain(outcome)
    outcome.note("time-stamp-only", "this is a time-stamp: it says when, and nothing about who")
    return SignatureReport(
        layer=layer,
        level="CMS",
        indication=outcome.indication,
        sub_indication=outcome.sub_indication,
        signer=first.report.service,
        signature_intact=first.report.signature_intact,
        digest_intact=first.report.imprint_intact,
        findings=outcome.findings,
        timestamps=tuple(stamp.report for stamp in (first, *later)),
        chain=tuple(cert.public for cert in first.path),
        proven_time=first.report.time if first.report.trusted else None,
        renew_by=first.lasts,
    )


def _imprint_fits(token: TimeStampToken, before: bytes, content: Content | None) -> bool | None:
    digest = token.digest
    if digest is None:
        return None
    if content and not before:
        value = content.digest(digest)
        return None if value is None else value == token.imprint
    if content and not content.readable:
        return None
    state = digest.new()
    state.update(before)
    for chunk in content.chunks() if content else ():
        state.update(chunk)
    return digest.finish(state) == token.imprint
