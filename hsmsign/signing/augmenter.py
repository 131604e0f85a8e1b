"""Raising signers to a level, in two steps: time-stamp first, then fetch and embed."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime

from hsmsign.asn1 import der, oids, tlv
from hsmsign.cades import imprints, levels
from hsmsign.cades.attributes import LEGACY_ARCHIVES
from hsmsign.cades.hash_index import Indexer
from hsmsign.cades.levels import Level
from hsmsign.cades.stamps import ARCHIVE_KINDS, Coverage
from hsmsign.cms import splicing
from hsmsign.cms.signed_data import Encapsulated, SignedData
from hsmsign.cms.signer_info import attribute
from hsmsign.cms.timestamp import TimeStampToken
from hsmsign.crypto import digests
from hsmsign.crypto.digests import Digest
from hsmsign.crypto.x509 import Cert
from hsmsign.errors import Error, RefusedError, ServiceError, UsageError
from hsmsign.pki.anchors import Purpose
from hsmsign.pki.tsa import TimeStampClient, TimeStampService
from hsmsign.signing import embedding, refusals
from hsmsign.signing.draft import Draft
from hsmsign.validation import certificates, time_stamps
from hsmsign.validation.layer import assess
from hsmsign.validation.outcome import Outcome
from hsmsign.validation.run import Run
from hsmsign.validation.signature import Judged
from hsmsign.validation.validator import Validator

Services = str | TimeStampService | Sequence[str | TimeStampService]

_USUAL_DIGESTS = (digests.SHA256, digests.SHA384, digests.SHA512, digests.BY_NAME["sha3-512"])
_NEVER = datetime.max.replace(tzinfo=UTC)


@dataclass(frozen=True)
class _View:
    """A draft, validated."""

    run: Run
    everyone: list[Judged]

    def of(self, key: bytes) -> Judged:
        return next(judged for judged in self.everyone if judged.facts.key == key)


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
        self.level, self._digest, self._issuer_serial = level, digest, issuer_serial
        self.needs_data = level is None or level.needs_validation_data
        # Augmenting happens now, and what it embeds must be complete whatever verify accepts.
        policy = replace(validator._policy, at=None, signature_policy=None)
        self._policy = replace(policy, revocation="require") if self.needs_data else policy
        self._local = replace(policy, revocation="skip", fetcher=None)
        services = [tsa] if isinstance(tsa, str | TimeStampService) else tsa
        self._client = TimeStampClient(services, validator._http, policy.clock) if tsa else None
        if self.needs_data and not policy.trust:
            name = level.name if level else "an archive time-stamp"
            message = f"{name} needs validation data, and so a trust anchor"
            raise UsageError("no-trust-anchor", message, "pass the root with --trust, or use --eu")

    def require_service(self) -> TimeStampClient:
        if self._client is None:
            raise UsageError("no-tsa", "this needs a time-stamp service", "name one with --tsa URL")
        if self._policy.fetcher is None:
            message = "a time-stamp needs the network, and --offline forbids it"
            raise UsageError(
                "offline", message, "leave out --offline, or sign B-B and extend later"
            )
        return self._client

    def check_signer(self, certificate: Cert, chain: Iterable[Cert]) -> None:
        """Before a key signs: refuse a certificate with which the level can't be reached."""
        if not self._policy.trust:
            return
        run = Run(self._policy)
        run.pool.add(chain)
        judged = certificates.validate(run, certificate, Purpose.SIGNING, run.at)
        refusals.check_in_force(judged, run.at)
        if self.level and self.needs_data:
            refusals.check_indirect_trust(judged, self.level)
            if isinstance(error := refusals.obstacle(judged.outcome), RefusedError):
                raise UsageError("untrusted-signer", error.message, error.hint)

    def fetch_issuers(self, url: str) -> list[Cert]:
        run = Run(self._policy)
        with suppress(ServiceError):
            return run.fetcher(url).issuers(url, run.since())
        return []

    def check_addition(self, draft: Draft, parent: bytes | None, certificates: list[bytes]) -> None:
        """Before a key signs: refuse to add a signer, or a countersigner below `parent`."""
        refusals.check_unsealed(draft.signed)
        view = self._view(draft, local=True)
        for judged in [view.of(parent)] if parent else view.everyone:
            if parent or not judged.facts.is_countersigner:
                refusals.check_intact(judged, checkable=False)
        if parent:
            refusals.check_open(draft, view.of(parent), view.everyone, archiving=False)
        adds = self.needs_data or not set(certificates) <= set(draft.signed.certificate_choices)
        if adds and (name := refusals.freezing(draft.signed)):
            raise refusals.frozen(name, "the file's certificates")

    def token(self, digest: Digest, imprint: bytes, known: Iterable[Cert] = ()) -> TimeStampToken:
        """A time-stamp. With trust anchors at hand, only from a service that they vouch for."""
        known = list(known)

        def refusal(token: TimeStampToken) -> str | None:
            error = refusals.obstacle(self._judge_token(Run(self._policy), token, known))
            return error.message if isinstance(error, RefusedError) else None

        accept = refusal if self._policy.trust else None
        return _in_der(self.require_service().stamp(digest, imprint, accept))

    # The first step: validate, then prove that each signature exists.

    def stamp(self, draft: Draft) -> None:
        if not draft.fresh:
            refusals.check_unsealed(draft.signed)
        view = self._view(draft)
        targets = [view.of(key) for key in draft.keys]
        for judged in targets:
            self._check_target(draft, judged, view)
        for judged in filter(self._needs_stamp, targets):
            self._add_stamp(
                draft,
                judged,
                oids.SIGNATURE_TIME_STAMP,
                imprints.signature_input(judged.facts.signer),
            )
        for judged in targets:
            certificate = judged.facts.checked.certificate
            absent = certificate and certificate not in draft.signed.certificates
            if certificate and absent and self._level_for(judged).baseline:  # requirement a
                if name := refusals.freezing(draft.signed):
                    raise refusals.frozen(name, "the file's certificates")
                draft.signed = draft.signed.adding(certificates=[certificate.der])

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
            self.require_service()
        if self.needs_data and isinstance(
            e := refusals.obstacle(judged.chain.outcome), RefusedError
        ):
            raise e

    def _needs_stamp(self, judged: Judged) -> bool:
        """A broken stamp counts for nothing; nor, for the long term, does one that has lapsed."""
        if not self._level_for(judged).timestamped:
            return False
        stamps = [s for s in judged.stamps.values() if s.report.kind == "signature"]
        if stamps and any(
            s.report.kind in ARCHIVE_KINDS and s.report.trusted for s in judged.stamps.values()
        ):
            return False
        intact = [s for s in stamps if s.report.imprint_intact and s.report.signature_intact]
        if self.needs_data and not any(oid in judged.features for oid in LEGACY_ARCHIVES):
            intact = [s for s in intact if s.outcome.sub_indication != "OUT_OF_BOUNDS_NO_POE"]
        return not intact

    # The second step: validation data that is newer than the time-stamps, and what builds on it.

    def complete(self, draft: Draft, since: float) -> None:
        if self.needs_data:
            view = self._view(draft, since=since)
            targets = [view.of(key) for key in draft.keys]
            for judged in targets:
                self._add_validation_data(draft, judged, view.run)
            for judged in targets:
                self._add_later_stamps(draft, judged)
        refusals.check_preserved(draft)

    def _add_validation_data(self, draft: Draft, judged: Judged, run: Run) -> None:
        level, key = self._level_for(judged), judged.facts.key
        settled = level.met_by(judged.features) and not level.archived
        if settled and (level.has_references or refusals.freezing(draft.signed)):
            return
        needed = self._needed(draft, judged, run, settled)
        if level.has_references:
            digest = self._digest_for(judged)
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
        if all(errors) and not lapsed:
            raise _about("its time-stamp", errors[-1])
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
                # A level that is reached gains newer data for its signers alone.
                if not (settled and outcome in others and _on_file(outcome, run)):
                    needed.rely_on(outcome)
            findings = (f for outcome in chains for f in outcome.findings)
            draft.warnings += (
                f"{f.message}; {f.hint}" for f in findings if f.code == "revocation-early"
            )
        draft.warnings += (f.message for f in judged.outcome.findings if f.code == "weak-algorithm")
        if not needed.evidence:
            draft.warnings.append(
                "every certificate is a trust anchor, so none has revocation data"
            )
        return needed

    def _add_later_stamps(self, draft: Draft, judged: Judged) -> None:
        level, key = self._level_for(judged), judged.facts.key
        signer = draft.signer(key)
        if oids.C_TIME_STAMP in level.requires - judged.features:
            stamps = signer.unsigned.of_type(oids.SIGNATURE_TIME_STAMP)
            self._add_stamp(draft, judged, oids.C_TIME_STAMP, imprints.c_input(signer, stamps))
        if oids.REFERENCES_TIME_STAMP in level.requires - judged.features:
            self._add_stamp(
                draft, judged, oids.REFERENCES_TIME_STAMP, imprints.references_input(signer)
            )
        if level.archived:
            self._add_archive_stamp(draft, judged)

    def _add_stamp(self, draft: Draft, judged: Judged, oid: str, covered: bytes) -> None:
        digest = self._digest_for(judged)
        token = self.token(digest, digest.of(covered), draft.signed.certificates)
        draft.add(judged.facts.key, attribute(oid, token.der))
        if self.needs_data and oid != oids.SIGNATURE_TIME_STAMP:
            self._support(draft, judged.facts.key, token)

    def _add_archive_stamp(self, draft: Draft, judged: Judged) -> None:
        key, content = judged.facts.key, judged.facts.content
        digest = self._digest_for(judged)
        value = content.digest(digest) if content else None
        if value is None:
            message = f"an archive time-stamp needs the document's {digest.name} digest"
            raise UsageError("content-needed", message, "pass the document, or that digest")
        signer = draft.signer(key)
        index = Indexer(draft.signed, signer).make(digest)
        imprint = digest.of(imprints.archive_input(draft.signed, signer, value, index))
        token = self.token(digest, imprint, draft.signed.certificates)
        indexed = token.signer.adding(attribute(oids.HASH_INDEX_V3, index))
        stored = token.signed.replacing(token.signer, indexed).encode()
        if not judged.facts.is_countersigner:
            draft.signed = draft.signed.adding(digest=digest)
        draft.add(key, attribute(oids.ARCHIVE_TIME_STAMP_V3, stored))
        self._support(draft, key, token)

    def _support(self, draft: Draft, key: bytes, token: TimeStampToken) -> None:
        """A service that the file hasn't met before needs its own validation data."""
        offline = Run(replace(self._policy, fetcher=None, crls={}, cached_crl=lambda url: None))
        offline.material.add_signed_data(draft.signed, ())
        offline.material.add_attributes(draft.signer(key), ())
        if refusals.obstacle(self._judge_token(offline, token, ())):
            outcome = self._judge_token(Run(self._policy), token, draft.signed.certificates)
            if error := refusals.obstacle(outcome):
                raise _about("the new time-stamp", error)
            embedding.embed(draft, key, offline.material, outcome)

    @staticmethod
    def _judge_token(run: Run, token: TimeStampToken, known: Iterable[Cert]) -> Outcome:
        run.material.add_token(token, ())
        run.take_stock()
        run.pool.add(known)
        return time_stamps.judge(run, "new", token, Coverage(True), ()).outcome

    def _view(self, draft: Draft, *, since: float | None = None, local: bool = False) -> _View:
        run = Run(self._local if local else self._policy, since)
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
        if self.level and not (self.level.archived and refusals.freezing(draft.signed)):
            return self.level.name
        return self._level_for(self._view(draft, local=True).of(draft.keys[0])).name

    def _digest_for(self, judged: Judged) -> Digest:
        stamped = (stamp.token.digest for stamp in judged.facts.stamps)
        return self.digest_after([judged.facts.signer.digest, *filter(None, stamped)])

    def digest_after(self, used: Sequence[Digest]) -> Digest:
        """The digest that was asked for; else a usual one as strong as those used, that lasts."""
        if self._digest:
            return self._digest
        size = max(digest.size for digest in used)
        ends = self._policy.lifetimes.of_digest
        strong = [digest for digest in _USUAL_DIGESTS if digest.size >= size]
        return max(strong, key=lambda digest: ends(digest.name) or _NEVER)


def _on_file(outcome: Outcome, run: Run) -> bool:
    """Whether the file has some revocation data for each certificate that needs any."""
    stored = run.material.revocation
    return all(any(data.concerns(subject) for data in stored) for subject, _ in outcome.evidence)


def _about(what: str, error: Error | None) -> Error:
    assert error is not None
    return type(error)(error.code, f"{what} can't be validated: {error.message}", error.hint)


def _in_der(token: TimeStampToken) -> TimeStampToken:
    """Table 1, requirement l. Services send BER and unsorted sets; no signed byte is touched."""
    signed = token.signed

    def in_order(field: tlv.Node) -> tlv.Node:
        return tlv.read(der.set_of(splicing.members_of(field), field.tag))

    framed = SignedData(
        signed.version,
        in_order(signed.digest_algorithms),
        Encapsulated(signed.encapsulated.type_der, signed.content),
        in_order(signed.certificate_set) if signed.certificate_set else None,
        in_order(signed.crl_set) if signed.crl_set else None,
        in_order(signed.signer_set),
    )
    return TimeStampToken(framed.encode())
