"""X.509 validation at a proven time (EN 319 102-1, 5.2.6 and 5.6.2.1)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import partial

from hsmsign.crypto.names import Name
from hsmsign.crypto.x509 import Cert
from hsmsign.errors import ServiceError
from hsmsign.limits import PATH_LENGTH, LimitError
from hsmsign.pki import constraints
from hsmsign.pki.anchors import Anchor, Purpose
from hsmsign.pki.paths import Search, usable_key
from hsmsign.times import readable
from hsmsign.validation.blocks import algorithms
from hsmsign.validation.blocks.endings import (
    SOON,
    Ending,
    Holder,
    Subject,
    Use,
    enforce,
    withdrawal,
)
from hsmsign.validation.blocks.links import Link, Top, expiry
from hsmsign.validation.blocks.revocation_data import check_issuing
from hsmsign.validation.context import ValidationContext
from hsmsign.validation.poe import Proof
from hsmsign.validation.report import Deadline
from hsmsign.validation.result import Cause, Result, SubIndication

# Across candidate paths, the problem that is furthest down this list says most.
_USEFULNESS = (
    "NO_CERTIFICATE_CHAIN_FOUND",
    "CHAIN_CONSTRAINTS_FAILURE",
    "OUT_OF_BOUNDS_NO_POE",
    "CRYPTO_CONSTRAINTS_FAILURE_NO_POE",
    "REVOKED_CA_NO_POE",
    "REVOCATION_OUT_OF_BOUNDS_NO_POE",
    "TRY_LATER",
    "REVOKED_NO_POE",
)
_USES = {
    Purpose.SIGNING: Use.SIGNATURE,
    Purpose.TIME_STAMPING: Use.TOKEN,
    Purpose.REVOCATION: Use.STATUS,
}


@dataclass
class Chain:
    result: Result
    path: tuple[Cert, ...]
    """The end entity first. It ends with an anchor only if `anchor` is set."""
    anchor: Anchor | None = None
    revoked_at: datetime | None = None
    """When the end entity was revoked, before or after the time in question."""
    link: Link | Top | None = None
    """The end entity as the authority for something further: an attribute certificate."""
    later: Result | None = None
    """From `issuers_at`, where the end entity's certificate may be younger than its signature."""

    @property
    def expiry(self) -> Deadline:
        first = min(self.path[:-1] or self.path, key=lambda cert: cert.not_after)
        return Deadline(first.not_after, f"the certificate {first} expires")


def validate(
    context: ValidationContext,
    leaf: Cert,
    purpose: Purpose,
    proof: Proof,
    *,
    claimed: datetime | None = None,
    stamped_signer: bool = False,
    top: Top | None = None,
    speaks_below: tuple[Cert, ...] = (),
) -> Chain:
    """Validate `leaf` for an object that it signed, given the proof of that object's existence.

    `claimed` is a time-stamp's own time. The grace period applies to a `stamped_signer`. `top` is
    the one anchor that counts, and `speaks_below` is as in `Subject`.
    """
    subject = Subject(_USES[purpose], proof, claimed, speaks_below)
    used_at = claimed or subject.proof.time
    anchors = partial(_only, top) if top else partial(context.policy.anchors, purpose=purpose)
    best: Chain | None = None
    try:
        for _ in range(PATH_LENGTH.most):
            search = Search(leaf, context.pool, anchors, used_at)
            for path in search:
                start = top or Top(context, path.anchor, _validate_crl_issuer)
                chain = _validated(start, path.certificates, subject, stamped_signer)
                if not chain.result.problems or chain.result.sub_indication == "REVOKED_NO_POE":
                    return chain
                best = max(best or chain, chain, key=_usefulness)
            # Above an anchor that is not in force, a missing issuer may lead to one that is.
            anchored = best and best.anchor and best.anchor.trusted_at(used_at)
            if anchored or not context.policy.trust:
                break
            failures: list[ServiceError] = []
            if not _fetch_issuers(context, search, failures):
                return best or _unanchored(context, search, purpose, failures)
    except LimitError as limit:
        best = best or Chain(Result(), (leaf,))
        message = f"no path from {leaf} was found: the search went {limit.message}"
        best.result.indeterminate("NO_CERTIFICATE_CHAIN_FOUND", limit.code, message, limit.hint)
    return best or _unanchored(context, search, purpose, [])


def issuers_at(context: ValidationContext, chain: Chain, proof: Proof) -> Result | None:
    """What the chain's CAs rest on, by the proof for its end entity. None if one had ended."""
    assert chain.anchor is not None
    (leaf, *issuers), later = chain.path, Result()
    top, subject = Top(context, chain.anchor, _validate_crl_issuer), Subject(Use.SIGNATURE, proof)
    if issuers:
        key = usable_key(issuers[0], context.pool)
        algorithms.check_signed(context, later, leaf, leaf, key, proof)
    if issuers[1:]:
        later.include(validate(context, issuers[0], Purpose.SIGNING, proof, top=top).result)
    else:
        enforce(top.endings(proof, later), subject, later)
    return None if later.problems else later


def _only(top: Top, subject: Name) -> Sequence[Anchor]:
    return [top.anchor] if subject == top.certificate.subject else []


def _validate_crl_issuer(top: Top, signer: Cert, proof: Proof, cas: tuple[Cert, ...]) -> Result:
    """A CRL issuer must chain to the anchor of the certificate it speaks for (RFC 5280, 6.3.3)."""
    chain = validate(top.context, signer, Purpose.REVOCATION, proof, top=top, speaks_below=cas)
    return chain.result


def _usefulness(chain: Chain) -> int:
    found = chain.result.sub_indication
    return _USEFULNESS.index(found) if found in _USEFULNESS else 0


def _validated(top: Top, path: tuple[Cert, ...], subject: Subject, stamped_signer: bool) -> Chain:
    context, result = top.context, Result()
    chain = Chain(result, path, top.anchor)
    result.certificates += path
    # 1. The anchor.
    if top.anchor.periods is not None:
        enforce([*top.withdrawal(subject), *top.compromises(subject, result)], subject, result)
    if subject.use is Use.TOKEN and path[1:]:
        gone = withdrawal(context, path[0], Purpose.TIME_STAMPING, subject.proof.time)
        enforce(gone, subject._replace(claimed=None), result)
    # 2. The constraints of RFC 5280, 6.1.
    if violation := constraints.violation(path):
        result.indeterminate(
            "CHAIN_CONSTRAINTS_FAILURE",
            "path-constraints",
            f"the path from {path[0]} to {path[-1]} is not valid: {violation}",
            "ask the signer's CA about it; the certificate can't be relied on as it stands",
        )
    # 3. The dates.
    _check_dates(top, path, subject, result)
    # 4. Revocation, from the anchor down, because what a CA says counts only while that CA holds.
    checks = context.policy.revocation != "skip"
    links = _links(top, path, subject) if checks or subject.proof.poes else []
    chain.link = links[-1] if links else top
    if checks and not result.problems:
        _check_revocation(top, links, chain, subject, stamped_signer)
    # 5. A signature or a token names its own certificate. A CRL doesn't, and none names a CA's.
    for link in links if subject.use is Use.STATUS else links[:-1]:
        if not result.problems:
            check_issuing(context, link.certificate, link.above, subject.proof, result)
    for link in links[:-1]:
        link.heed_later_data(result)
    # 6. The algorithms.
    for certificate, issuer in _downward(path):
        _check_inherited_parameters(context, certificate, issuer, result)
        name, key = f"the certificate {certificate}", usable_key(issuer, context.pool)
        algorithms.check_signed(context, result, name, certificate, key, subject.proof)
    return chain


def _check_inherited_parameters(
    context: ValidationContext, certificate: Cert, issuer: Cert, result: Result
) -> None:
    """Whoever chooses a DSA key's parameters can sign with it, so only its CA may offer any."""
    if certificate.key.kind != "dsa" or certificate.key.parameters:
        return
    own = certificate.key.inheriting(issuer.key).der
    rivals = (
        other for other in context.pool.named(certificate.issuer) if other.issued(certificate)
    )
    if any(certificate.key.inheriting(rival.key).der != own for rival in rivals):
        message = f"the file offers DSA parameters for {certificate} that are not its CA's"
        result.indeterminate(
            "CHAIN_CONSTRAINTS_FAILURE", "path-constraints", message, "do not rely on it"
        )


def _check_dates(top: Top, path: tuple[Cert, ...], subject: Subject, result: Result) -> None:
    moment = subject.proof.time
    for certificate in path[:-1] or path:
        is_leaf = certificate is path[0]
        # A CA's certificate may have been issued again since; the end entity's may not.
        if certificate.not_before > (moment if is_leaf else top.context.at):
            result.indeterminate(
                "OUT_OF_BOUNDS_NO_POE",
                "certificate-not-yet-valid",
                f"the certificate {certificate} is valid only from "
                f"{readable(certificate.not_before)}",
                "check this computer's clock, and --at",
            )
        ending = expiry(certificate, Holder.SIGNER if is_leaf else Holder.CA)
        if subject.use is Use.TOKEN and len(path) == 1 and top.anchor.periods is not None:
            ending = _listed_expiry(top, ending, subject, result)
        enforce([ending], subject, result)
    if len(path) > 1 and path[-1].not_after < moment:
        result.warn(
            "anchor-expired",
            f"the anchor {path[-1]} expired on {readable(path[-1].not_after)}; "
            "it counts because you trust it",
        )


def _listed_expiry(top: Top, ending: Ending, subject: Subject, result: Result) -> Ending:
    """A listed time-stamp service lives as long as its list says, whatever its certificate does."""
    moment = subject.proof.time
    if not (ending.precedes(moment) and top.anchor.trusted_at(moment)):
        return ending
    message = f"{ending.name} expired on {readable(ending.time)}; "
    message += "its time-stamps count because a trusted list still granted it afterwards"
    result.warn(Cause.SERVICE_EXPIRED, message, "extend the signature before it is withdrawn")
    name = f"the trust in {top.certificate}, which only its trusted list keeps up,"
    return ending._replace(time=top.anchor.end(moment) or top.context.at + SOON, name=name)


def _links(top: Top, path: tuple[Cert, ...], subject: Subject) -> list[Link]:
    """From the anchor down."""
    links: list[Link] = []
    for certificate, _ in _downward(path):
        holder = Holder.SIGNER if certificate is path[0] else Holder.CA
        if subject.use is Use.STATUS and holder is Holder.CA:
            holder = holder if certificate in subject.speaks_below else Holder.OTHER_CA
        links.append(Link(top.context, certificate, links[-1] if links else top, holder))
    return links


def _check_revocation(
    top: Top, links: list[Link], chain: Chain, subject: Subject, stamped_signer: bool
) -> None:
    if subject.use is Use.TOKEN and not top.anchor.trusted_at(subject.proof.time):
        top.check_withdrawn_service(subject, chain.result)
    for link in links:
        is_leaf = link is chain.link
        endings = link.check_status(subject, chain.result, signer=is_leaf and stamped_signer)
        if is_leaf and endings and endings[0].revocation:
            chain.revoked_at = endings[0].revocation.time


def _downward(path: tuple[Cert, ...]) -> Iterator[tuple[Cert, Cert]]:
    return ((path[at], path[at + 1]) for at in reversed(range(len(path) - 1)))


def _fetch_issuers(
    context: ValidationContext, search: Search, failures: list[ServiceError]
) -> bool:
    """Follow the issuer URLs at each dead end. True if that brought a new certificate."""
    added = False
    for top in dict.fromkeys(path[-1] for path in search.dead_ends):
        for url in () if context.policy.fetcher is None or top.self_signed else top.issuer_urls:
            try:
                fetched = context.fetcher(url, trusted=False).issuers(url, context.since())
            except ServiceError as failure:
                failures.append(failure)
                continue
            new = [cert for cert in fetched if cert not in context.pool.named(cert.subject)]
            context.pool.add(new)
            added = added or bool(new)
            if new:
                break
    return added


def _unanchored(
    context: ValidationContext, search: Search, purpose: Purpose, failures: list[ServiceError]
) -> Chain:
    chain = Chain(Result(), max(search.dead_ends, key=len))
    leaf, top = chain.path[0], chain.path[-1]
    option = "--trust or --tsa-trust" if purpose is Purpose.TIME_STAMPING else "--trust"
    sub_indication: SubIndication = "NO_CERTIFICATE_CHAIN_FOUND"
    code = "untrusted"
    hint = f"get the root certificate from a source that you trust and pass it with {option}"
    if search.forged:
        sub_indication, code = "CERTIFICATE_CHAIN_GENERAL_FAILURE", "certificate-signature"
        message = f"the signature on the certificate {search.forged} does not verify"
        hint = "the certificate is damaged or forged; do not rely on it"
    elif not context.policy.trust:
        code, message = "no-trust-anchor", f"no trust anchor was given, so {leaf} is not trusted"
        hint += ", or use --eu"
    elif any(each.certificate != top for each in context.policy.anchors(top.issuer, purpose)):
        message = (
            f'{leaf} leads to a CA called "{top.issuer.short}", but not to the anchor of that name'
        )
        hint = "anyone can copy a name, so do not rely on it; if that CA itself publishes another "
        hint += f"certificate, pass it with --chain, or if it is a root with {option}"
    elif top.subject == top.issuer:
        message = f"{leaf} leads to {top}, which is not a trust anchor for {purpose.value}"
    else:
        message = f'{leaf} leads to no trust anchor: the issuer "{top.issuer.short}" is not at hand'
        message += "".join(f"; {failure.message}" for failure in failures[:3])
        hint = f"pass that issuer with --chain, and its root with {option}"
        if any(failure.code == "private-address" for failure in failures):
            hint += "; --allow-host lets it be fetched from a private host"
    if context.policy.lists and not search.forged and context.policy.lists.warnings(context.at):
        hint = f"run hsmsign trust update, as the EU lists are missing or old; or {hint}"
    chain.result.indeterminate(sub_indication, code, message, hint)
    return chain
