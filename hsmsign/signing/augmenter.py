"""Raising signers to a level, in two steps: time-stamp first, then fetch and embed."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime

from hsmsign.asn1 import oids
from hsmsign.cades import imprints, levels
from hsmsign.cades.attributes import LEGACY_ARCHIVES
from hsmsign.cades.levels import Level
from hsmsign.cades.stamps import ARCHIVE_KINDS
from hsmsign.cms.signer_info import SignerInfo
from hsmsign.crypto.digests import Digest
from hsmsign.crypto.x509 import Cert
from hsmsign.errors import RefusedError, ServiceError, TokenError, UsageError
from hsmsign.pki.anchors import Purpose
from hsmsign.signing import embedding, refusals
from hsmsign.signing.draft import Draft
from hsmsign.signing.stamper import Services as Services
from hsmsign.signing.stamper import Stamper
from hsmsign.times import readable
from hsmsign.validation import certificates
from hsmsign.validation.layer import assess
from hsmsign.validation.outcome import Outcome
from hsmsign.validation.precedents import SameSecond
from hsmsign.validation.run import Run
from hsmsign.validation.signature import Judged
from hsmsign.validation.validator import Validator


@dataclass(frozen=True)
class _View:
    """A draft, validated."""

    run: Run
    everyone: list[Judged]

    def of(self, key: bytes) -> Judged:
        judged, *twins = (each for each in self.everyone if each.facts.key == key)
        if twins:
            message = "the very same signature is in the file twice; nothing was changed"
            raise RefusedError("repeated-signer", message, "ask for a copy that holds it once")
        return judged


class Augmenter:
    """`level` None means a fresh archive time-stamp, at whichever level the signer allows."""

    def __init__(
        self,
        level: Level | None,
        tsa: Services,
        validator: Validator,
        digest: Digest | None = None,
        issuer_serial: bool = False,
    ) -> None:
        self.level, self._issuer_serial = level, issuer_serial
        self.needs_data = level is None or level.needs_validation_data
        # Augmenting happens now, and what it embeds must be complete whatever verify accepts.
        policy = replace(validator._policy, at=None, signature_policy=None)
        self._policy = replace(policy, revocation="require") if self.needs_data else policy
        self._local = replace(policy, revocation="skip", fetcher=None)
        self._runs = SameSecond(self._policy)
        self._vetted_until: datetime | None = None
        self.stamper = Stamper(tsa, self._policy, validator._http, digest)
        if self.needs_data and not policy.trust:
            name = level.name if level else "an archive time-stamp"
            message = f"{name} needs validation data, and so a trust anchor"
            raise UsageError("no-trust-anchor", message, "pass the root with --trust, or use --eu")

    def check_signer(self, certificate: Cert, chain: Iterable[Cert]) -> None:
        """Before a key signs: refuse a certificate with which the level can't be reached."""
        if not self._policy.trust:
            return
        run = Run(self._policy)
        run.pool.add(chain)
        judged = certificates.validate(run, certificate, Purpose.SIGNING, run.at)
        if judged.revoked_at and judged.outcome.problems:
            message = f"the certificate {certificate} was revoked on {readable(judged.revoked_at)}"
            raise TokenError("certificate-revoked", message, "get a new certificate from its CA")
        refusals.check_in_force(judged, run.at)
        if self.level and self.needs_data:
            refusals.check_indirect_trust(judged, self.level)
            if isinstance(error := refusals.obstacle(judged.outcome), RefusedError):
                raise UsageError("untrusted-signer", error.message, error.hint)
            self._vetted_until = min(filter(None, (self._vetted_until, judged.expiry.time)))

    def fetch_issuers(self, url: str) -> list[Cert]:
        run = Run(self._policy)
        with suppress(ServiceError):
            return run.fetcher(url, trusted=False).issuers(url, run.since())
        return []

    def check_addition(self, draft: Draft, parent: bytes | None, certificates: list[bytes]) -> None:
        """Before a key signs: refuse to add a signer, or a countersigner below `parent`."""
        refusals.check_unsealed(draft.signed)
        refusals.check_inner_layers(draft)
        view = self._view(draft, Run(self._local))
        for judged in [view.of(parent)] if parent else view.everyone:
            if parent or not judged.facts.is_countersigner:
                refusals.check_intact(judged, checkable=False)
        if parent:
            refusals.check_open(draft, view.of(parent), view.everyone, archiving=False)
        adds = self.needs_data or not set(certificates) <= set(draft.signed.certificate_choices)
        if adds and (name := refusals.freezing(draft.signed)):
            raise refusals.frozen(name, "the file's certificates")

    # The first step: validate, then prove that each signature exists.

    def stamp(self, draft: Draft) -> None:
        until = self._vetted_until
        draft.vetted = draft.vetted and until is not None and self._policy.clock() < until
        if draft.vetted:  # the second step validates it, and once is enough
            (signer,) = draft.signed.signers
            self._stamp_signature(draft, signer, self.stamper.digest_after([signer.digest]))
            return
        if not draft.fresh:
            refusals.check_unsealed(draft.signed)
            refusals.check_inner_layers(draft)
        # A new signer's status is fetched in the second step, which refuses a revoked one.
        policy = self._local if draft.fresh and self.needs_data else self._policy
        view = self._view(draft, Run(policy))
        targets = [view.of(key) for key in draft.keys]
        for judged in targets:
            self._check_target(draft, judged, view)
        for judged in filter(self._needs_stamp, targets):
            self._stamp_signature(draft, judged.facts.signer, self.stamper.digest_for(judged.facts))
        for judged in targets:
            certificate = judged.facts.checked.certificate
            absent = certificate and certificate not in draft.signed.certificates
            if certificate and absent and self._level_for(judged).baseline:  # requirement a
                if name := refusals.freezing(draft.signed):
                    raise refusals.frozen(name, "the file's certificates")
                draft.signed = draft.signed.adding(certificates=[certificate.der])

    def _stamp_signature(self, draft: Draft, signer: SignerInfo, digest: Digest) -> None:
        key, covered = signer.signed_fields_der, imprints.signature_input(signer)
        self.stamper.add(draft, key, digest, oids.SIGNATURE_TIME_STAMP, covered)

    def _check_target(self, draft: Draft, judged: Judged, view: _View) -> None:
        level = self._level_for(judged)
        refusals.check_intact(judged)
        refusals.check_reachable(judged, level)
        assert judged.chain is not None
        refusals.check_indirect_trust(judged.chain, level)
        if judged.facts.checked.digest_intact is None:
            if level.archived:
                message = "an archive time-stamp covers the document, which is not at hand"
                raise UsageError("content-needed", message, "pass it with --content")
            draft.warnings.append("the document was not at hand, so its digest was not checked")
        stamping = self._needs_stamp(judged)
        if stamping:
            refusals.check_in_force(judged.chain, view.run.at)
        lacks = {f for f in level.requires - judged.features if isinstance(f, str)}
        more = stamping or bool(lacks - {oids.ARCHIVE_TIME_STAMP_V3})
        if more or level.archived:
            refusals.check_open(draft, judged, view.everyone, archiving=not more)
        if stamping or level.archived or lacks & {oids.C_TIME_STAMP, oids.REFERENCES_TIME_STAMP}:
            self.stamper.require_service()
        if self.needs_data:
            refusals.check_validates(judged)

    def _needs_stamp(self, judged: Judged) -> bool:
        """A broken stamp counts for nothing; nor, for the long term, does an untrusted one."""
        if not self._level_for(judged).timestamped:
            return False
        if oids.SIGNATURE_TIME_STAMP not in judged.features:
            return True
        if any(oid in judged.features for oid in LEGACY_ARCHIVES):
            return False  # none may be added (EN 319 122-1, 5.5.3)
        stamps = [
            s for s in judged.stamps.values() if s.report.kind in ("signature", *ARCHIVE_KINDS)
        ]
        if not self.needs_data:
            return not any(s.report.imprint_intact and s.report.signature_intact for s in stamps)
        # Missing data can be fetched. With no service to ask, a missing anchor is the error.
        mendable = {"revocation-unknown", *["untrusted"] * (not self.stamper.has_service)}
        return not any({p.finding.code for p in s.outcome.problems} <= mendable for s in stamps)

    # The second step: validation data that is newer than the time-stamps, and what builds on it.

    def complete(self, draft: Draft, since: float) -> None:
        if self.needs_data:
            view = self._view(draft, self._runs.run(since))
            targets = [view.of(key) for key in draft.keys]
            for judged in targets:
                if draft.vetted:
                    self._check_target(draft, judged, view)
                self._add_validation_data(draft, judged, view.run)
            for judged in targets:
                self._add_later_stamps(draft, judged)
                refusals.check_reached(draft, judged, self._level_for(judged))
        refusals.check_preserved(draft)

    def _add_validation_data(self, draft: Draft, judged: Judged, run: Run) -> None:
        level, key = self._level_for(judged), judged.facts.key
        settled = level.met_by(judged.features) and not level.archived
        if settled and (level.has_references or refusals.freezing(draft.signed)):
            return
        needed = self._needed(draft, judged, run, settled)
        if level.has_references:
            digest = self.stamper.digest_for(judged.facts)
            embedding.add_references(draft, judged, level, digest, self._issuer_serial)
        if oids.REVOCATION_VALUES in level.requires:
            embedding.add_values(draft, key, run, needed)
        embedding.embed(draft, key, run.material, needed)

    def _needed(self, draft: Draft, judged: Judged, run: Run, settled: bool) -> Outcome:
        """All that an offline verifier needs. Raises when a part of it can't be had."""
        assert judged.chain is not None
        if error := refusals.obstacle(judged.chain.outcome):
            raise error
        stamps = list(judged.stamps.values())
        archives = [s for s in stamps if s.report.kind in ARCHIVE_KINDS and s.report.imprint_intact]
        essential = archives[-1:] or [s for s in stamps if s.report.kind == "signature"]
        errors = [refusals.obstacle(stamp.outcome) for stamp in essential]
        lapsed = archives and archives[-1].outcome.sub_indication == "OUT_OF_BOUNDS_NO_POE"
        if errors and all(errors) and not lapsed:
            raise refusals.about("its time-stamp", errors[-1])
        needed = Outcome()
        for member in judged.family():
            chains = [member.chain.outcome] if member.chain else []
            others = [*(s.outcome for s in member.stamps.values()), *member.attribute_certificates]
            for outcome in chains + others:
                error = refusals.obstacle(outcome)
                if isinstance(error, ServiceError) and not archives:
                    raise error
                if error:
                    draft.warnings.append(f"a part has no full validation data: {error.message}")
                # A level that is reached gains data for its signers alone, once it is new enough.
                early = any(f.code == "revocation-early" for f in outcome.findings)
                if not (settled and (early or outcome in others) and _on_file(outcome, run)):
                    needed.rely_on(outcome)
            findings = (f for outcome in chains for f in outcome.findings)
            draft.warnings += (
                f"{f.message}; {f.hint}" for f in findings if f.code == "revocation-early"
            )
        draft.warnings += (f.message for f in judged.outcome.findings if f.code == "weak-algorithm")
        return needed

    def _add_later_stamps(self, draft: Draft, judged: Judged) -> None:
        level, facts = self._level_for(judged), judged.facts
        signer, lacks = draft.signer(facts.key), level.requires - judged.features

        def add(oid: str, covered: bytes) -> None:
            token = self.stamper.add(draft, facts.key, self.stamper.digest_for(facts), oid, covered)
            self.stamper.support(draft, facts, token)

        if oids.C_TIME_STAMP in lacks:
            signature_stamps = signer.unsigned.of_type(oids.SIGNATURE_TIME_STAMP)
            add(oids.C_TIME_STAMP, imprints.c_input(signer, signature_stamps))
        if oids.REFERENCES_TIME_STAMP in lacks:
            add(oids.REFERENCES_TIME_STAMP, imprints.references_input(signer))
        if level.archived:
            self.stamper.support(draft, facts, self.stamper.add_archive(draft, facts))

    def _view(self, draft: Draft, run: Run) -> _View:
        run.tokens += draft.tokens
        signers = assess(run, draft.signed, draft.content)
        return _View(run, [member for judged in signers for member in judged.family()])

    def _level_for(self, judged: Judged) -> Level:
        legacy = any(oid in judged.features for oid in LEGACY_ARCHIVES)
        if self.level and not (self.level.archived and legacy):
            return self.level
        # What an older archive attribute protects stays extended, and is renewed as that.
        baseline = levels.B_B.met_by(judged.features) and not legacy
        fits = baseline and levels.B_LTA.forbids.isdisjoint(judged.features)
        return levels.B_LTA if fits else levels.E_A

    def level_name(self, draft: Draft) -> str:
        if not draft.changed:
            return self._view(draft, Run(self._local)).of(draft.keys[0]).report.level
        if self.level and not (self.level.archived and refusals.freezing(draft.signed)):
            return self.level.name
        return self._level_for(self._view(draft, Run(self._local)).of(draft.keys[0])).name


def _on_file(outcome: Outcome, run: Run) -> bool:
    """Whether the file has some revocation data for each certificate that needs any."""
    stored = run.material.revocation
    return all(any(data.concerns(subject) for data in stored) for subject, _ in outcome.evidence)
