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
from hsmsign.pki.paths import Path, Search, usable_key
from hsmsign.times import readable
from hsmsign.validation.outcome import Outcome
from hsmsign.validation.report import Deadline
from hsmsign.validation.revocation import RevocationCheck
from hsmsign.validation.run import Run
from hsmsign.validation.testimony import Issuer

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


@dataclass
class Chain:
    outcome: Outcome
    path: tuple[Cert, ...]
    """The end entity first. It ends with an anchor only if `anchor` is set."""
    anchor: Anchor | None = None
    revoked_at: datetime | None = None
    """When the end entity was revoked, before or after the time in question."""
    until: datetime | None = None
    """When the first certificate below the anchor expires or is revoked."""
    algorithm_ends: Sequence[Deadline] = ()
    """Those of the signatures on its certificates."""
    later: Outcome | None = None
    """From `issuers_at`, where the end entity's certificate may be younger than its signature."""

    @property
    def expiry(self) -> Deadline:
        first = min(self.path[:-1] or self.path, key=lambda cert: cert.not_after)
        return Deadline(first.not_after, f"the certificate {first} expires")

    def issuer(self, run: Run) -> Issuer:
        """The end entity as the authority for something further: an attribute certificate."""
        return Issuer(self.path[0], self.path[-1], self.until, partial(_vouch, run, self.path[-1]))


def validate(
    run: Run,
    leaf: Cert,
    purpose: Purpose,
    moment: datetime,
    *,
    used_at: datetime | None = None,
    signer: bool = False,
    stamped: bool = False,
    root: Cert | None = None,
) -> Chain:
    """Judge `leaf` for an object that is proven to have existed at `moment`.

    `used_at` is a time-stamp's own time, when its anchor had to be in force. The grace period
    applies to a `signer` whose time is proven, or who is `stamped` at this very moment. `root` is
    the one anchor that counts.
    """
    anchors = partial(run.policy.anchors, purpose=purpose)
    if root is not None:
        anchors = partial(_only, root)
    signer = signer and (stamped or moment < run.at)
    best: Chain | None = None
    try:
        for _ in range(PATH_LENGTH.most):
            search = Search(leaf, run.pool, anchors, used_at or moment)
            for path in search:
                chain = _judged(run, path, moment, used_at, signer)
                if not chain.outcome.problems or chain.outcome.sub_indication == "REVOKED_NO_POE":
                    return chain
                best = max(best or chain, chain, key=_usefulness)
            # Above an anchor that is not in force, a missing issuer may lead to one that is.
            anchored = best and best.anchor and best.anchor.trusted_at(used_at or moment)
            if anchored or not run.policy.trust:
                break
            failures: list[str] = []
            if not _fetch_issuers(run, search, failures):
                return best or _unanchored(run, search, purpose, failures)
    except LimitError as limit:
        if best is None:
            best = Chain(Outcome(), (leaf,))
            message = f"no path from {leaf} was found: the search went {limit.message}"
            best.outcome.doubt("NO_CERTIFICATE_CHAIN_FOUND", limit.code, message, limit.hint)
    return best or _unanchored(run, search, purpose, [])


def issuers_at(run: Run, chain: Chain, moment: datetime) -> Outcome | None:
    """What the chain's CAs rest on as of a later moment. None if one of them had ended."""
    assert chain.anchor is not None
    (leaf, *issuers), later = chain.path, Outcome()
    if issuers:
        run.judge_signed(later, leaf, leaf, usable_key(issuers[0], run.pool), moment)
    if issuers[1:]:
        above = validate(run, issuers[0], Purpose.SIGNING, moment, root=issuers[-1])
        later.problems += above.outcome.problems
        later.deadlines += (above.expiry, *above.algorithm_ends)
        later.rely_on(above.outcome)
    return later if chain.anchor.trusted_at(moment) and not later.problems else None


def possible_issuers(run: Run, anchor: Cert, outcome: Outcome) -> list[Cert]:
    """Whatever fits as the CA above an anchor. Anyone can make such a certificate."""
    found = [a.certificate for use in Purpose for a in run.policy.anchors(anchor.issuer, use)]
    for url in anchor.issuer_urls:
        try:
            found += run.fetcher(url).issuers(url, run.since())
        except ServiceError as failure:
            if failure.code == "limit-exceeded":
                outcome.doubt("TRY_LATER", failure.code, failure.message, failure.hint)
    found += run.pool.named(anchor.issuer)
    return [each for each in dict.fromkeys(found) if each != anchor and each.issued(anchor)]


def _only(root: Cert, subject: Name) -> Sequence[Anchor]:
    return [Anchor(root)] if subject == root.subject else []


def _vouch(run: Run, root: Cert, certificate: Cert, moment: datetime) -> Outcome:
    """A CRL issuer must chain to the anchor of the certificate it speaks for (RFC 5280, 6.3.3)."""
    chain = validate(run, certificate, Purpose.REVOCATION, moment, root=root)
    chain.outcome.deadlines.append(chain.expiry)
    return chain.outcome


def _usefulness(chain: Chain) -> int:
    found = chain.outcome.sub_indication
    return _USEFULNESS.index(found) if found in _USEFULNESS else 0


def _judged(
    run: Run, path: Path, moment: datetime, stamped_at: datetime | None, signer: bool
) -> Chain:
    used_at = stamped_at or moment
    certificates, outcome = path.certificates, Outcome()
    chain = Chain(outcome, certificates, path.anchor)
    outcome.certificates += certificates
    if not path.anchor.trusted_at(used_at):
        outcome.doubt(
            "NO_CERTIFICATE_CHAIN_FOUND",
            "anchor-not-in-force",
            f"{certificates[-1]} is on a trusted list, but was not in force on {readable(used_at)}",
            "a time-stamp from while the service was granted would be needed",
        )
    if violation := constraints.violation(certificates):
        outcome.doubt(
            "CHAIN_CONSTRAINTS_FAILURE",
            "path-constraints",
            f"the path from {certificates[0]} to {certificates[-1]} is not valid: {violation}",
            "ask the signer's CA about it; the certificate can't be relied on as it stands",
        )
    _check_dates(run, certificates, moment, outcome)
    if not outcome.problems:
        _check_revocation(run, chain, moment, stamped_at, signer)
    earlier = len(outcome.deadlines)
    for certificate, issuer in _downward(certificates):
        _check_inherited_parameters(run, certificate, issuer, outcome)
        key = usable_key(issuer, run.pool)
        run.judge_signed(outcome, f"the certificate {certificate}", certificate, key, moment)
    chain.algorithm_ends = outcome.deadlines[earlier:]
    return chain


def _check_inherited_parameters(
    run: Run, certificate: Cert, issuer: Cert, outcome: Outcome
) -> None:
    """Whoever chooses a DSA key's parameters can sign with it, so only its CA may offer any."""
    if certificate.key.kind != "dsa" or certificate.key.parameters:
        return
    own = certificate.key.inheriting(issuer.key).der
    rivals = (other for other in run.pool.named(certificate.issuer) if other.issued(certificate))
    if any(certificate.key.inheriting(rival.key).der != own for rival in rivals):
        message = f"the file offers DSA parameters for {certificate} that are not its CA's"
        outcome.doubt("CHAIN_CONSTRAINTS_FAILURE", "path-constraints", message, "do not rely on it")


def _check_dates(run: Run, path: tuple[Cert, ...], moment: datetime, outcome: Outcome) -> None:
    for certificate in path[:-1] or path:
        # A CA's certificate may have been issued again since; the end entity's may not.
        if certificate.not_before > (moment if certificate is path[0] else run.at):
            outcome.doubt(
                "OUT_OF_BOUNDS_NO_POE",
                "certificate-not-yet-valid",
                f"the certificate {certificate} is valid only from "
                f"{readable(certificate.not_before)}",
                "check this computer's clock, and --at",
            )
        elif certificate.not_after < moment:
            outcome.doubt(
                "OUT_OF_BOUNDS_NO_POE",
                "certificate-expired",
                f"the certificate {certificate} expired on {readable(certificate.not_after)}, "
                "and no trusted time-stamp proves that it was used before then",
                "ask for a time-stamped copy; if you know when the file existed, give that as --at",
            )
    if len(path) > 1 and path[-1].not_after < moment:
        outcome.warn(
            "anchor-expired",
            f"the anchor {path[-1]} expired on {readable(path[-1].not_after)}; "
            "it counts because you trust it",
        )


def _check_revocation(
    run: Run, chain: Chain, moment: datetime, stamped_at: datetime | None, signer: bool
) -> None:
    """From the anchor down, because what a CA says counts only while that CA holds."""
    root = chain.path[-1]
    vouch = partial(_vouch, run, root)
    for certificate, issuer in _downward(chain.path):
        revoked_at = None
        if run.policy.revocation != "skip":
            authority = Issuer(issuer, root, chain.until, vouch)
            if certificate is chain.path[0]:
                check = RevocationCheck(run, certificate, authority, moment, stamped_at)
                revoked_at = chain.revoked_at = check.judge(chain.outcome, signer=signer)
            else:
                check = RevocationCheck(run, certificate, authority, moment)
                revoked_at = check.judge(chain.outcome, ca=True)
        chain.until = min(filter(None, (chain.until, certificate.not_after, revoked_at)))


def _downward(path: tuple[Cert, ...]) -> Iterator[tuple[Cert, Cert]]:
    return ((path[at], path[at + 1]) for at in reversed(range(len(path) - 1)))


def _fetch_issuers(run: Run, search: Search, failures: list[str]) -> bool:
    """Follow the issuer URLs at each dead end. True if that brought a new certificate."""
    added = False
    for top in dict.fromkeys(path[-1] for path in search.dead_ends):
        for url in () if run.policy.fetcher is None or top.self_signed else top.issuer_urls:
            try:
                fetched = run.fetcher(url, trusted=False).issuers(url, run.since())
            except ServiceError as failure:
                failures.append(failure.message)
                continue
            new = [cert for cert in fetched if cert not in run.pool.named(cert.subject)]
            run.pool.add(new)
            added = added or bool(new)
            if new:
                break
    return added


def _unanchored(run: Run, search: Search, purpose: Purpose, failures: list[str]) -> Chain:
    chain = Chain(Outcome(), max(search.dead_ends, key=len))
    leaf, top = chain.path[0], chain.path[-1]
    option = "--trust or --tsa-trust" if purpose is Purpose.TIME_STAMPING else "--trust"
    sub_indication, code = "NO_CERTIFICATE_CHAIN_FOUND", "untrusted"
    hint = f"get the root certificate from a source that you trust and pass it with {option}"
    if search.forged:
        sub_indication, code = "CERTIFICATE_CHAIN_GENERAL_FAILURE", "certificate-signature"
        message = f"the signature on the certificate {search.forged} does not verify"
        hint = "the certificate is damaged or forged; do not rely on it"
    elif not run.policy.trust:
        code, message = "no-trust-anchor", f"no trust anchor was given, so {leaf} is not trusted"
        hint += ", or use --eu"
    elif top.subject == top.issuer:
        message = f"{leaf} leads to {top}, which is not a trust anchor for {purpose.value}"
    else:
        message = f'{leaf} leads to no trust anchor: the issuer "{top.issuer.short}" is not at hand'
        message += "".join(f"; {failure}" for failure in failures[:3])
        hint = f"pass that issuer with --chain, and its root with {option}"
        if any("public address" in failure for failure in failures):
            hint += "; --allow-host lets it be fetched from a private host"
    if run.policy.lists and not search.forged and run.policy.lists.warnings(run.at):
        hint = f"run hsmsign trust update, as the EU lists are missing or old; or {hint}"
    chain.outcome.doubt(sub_indication, code, message, hint)
    return chain
