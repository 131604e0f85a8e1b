"""Validating one envelope: facts first, then proofs from the newest stamp back, then verdicts."""

from itertools import chain

from hsmsign.cades import references
from hsmsign.cades.material import Holders
from hsmsign.cades.stamps import ARCHIVE_KINDS, Stamp
from hsmsign.cms.content import Content
from hsmsign.cms.signed_data import SignedData
from hsmsign.validation import signature, time_stamps
from hsmsign.validation.context import ValidationContext
from hsmsign.validation.parsed import ParsedSigner, parse_signers
from hsmsign.validation.result import Result
from hsmsign.validation.signature import SignatureResult
from hsmsign.validation.time_stamps import TimeStampResult

# A stamp is judged after every stamp that can cover it.
_TURN = {
    "archive-v3": 0,
    "archive-v2": 1,
    "c-timestamp": 2,
    "references": 2,
    "signature": 3,
    "content": 4,
}


def content_key(layer: int) -> bytes:
    """What stands for one layer's content among the proofs. It holds the layers inside."""
    return b"the content of layer %d" % layer


def read_signers(
    context: ValidationContext, signed: SignedData, content: Content | None, holders: Holders = ()
) -> list[ParsedSigner]:
    signers = parse_signers(
        signed, content, context.material, holders, context.policy.known, context.tokens
    )
    context.take_stock()
    return signers


def validate_signers(
    context: ValidationContext, signers: list[ParsedSigner], layer: int, shared: Result
) -> list[SignatureResult]:
    stamps = _validate_stamps(context, signers, layer)
    return [
        signature.validate_signature(context, parsed, stamps, layer, shared) for parsed in signers
    ]


def validate_signed_data(
    context: ValidationContext, signed: SignedData, content: Content | None
) -> list[SignatureResult]:
    """The signers of one envelope on its own, as the jobs that extend it see them."""
    return validate_signers(context, read_signers(context, signed, content), 0, Result())


def _validate_stamps(
    context: ValidationContext, signers: list[ParsedSigner], layer: int
) -> dict[Stamp, TimeStampResult]:
    found = [(f, stamp) for signer in signers for f in signer.family() for stamp in f.stamps]
    # Stamps are listed oldest first, so this keeps the newest first within each turn.
    found.reverse()
    found.sort(key=lambda pair: (_TURN[pair[1].kind], context.at - pair[1].token.time))
    validated = {}
    for parsed, stamp in found:
        coverage, holders = parsed.coverage[stamp], parsed.holders_of(stamp)
        checked = validated[stamp] = time_stamps.validate_time_stamp(
            context, stamp.kind, stamp.token, coverage, holders
        )
        covered = list(coverage.values)
        if stamp.kind in ("signature", "c-timestamp", *ARCHIVE_KINDS):
            covered.append(parsed.signer_id)
        if stamp.kind in ("content", *ARCHIVE_KINDS) and not parsed.is_countersigner:
            covered.append(content_key(layer))
        if stamp.kind in ("references", "c-timestamp") and checked.report.trusted:
            covered += _referenced(context, parsed, holders)
        archive = stamp.kind in ARCHIVE_KINDS
        time_stamps.prove(context, checked, covered, archive=archive)
    return validated


def _referenced(context: ValidationContext, parsed: ParsedSigner, holders: Holders) -> list[bytes]:
    """The validation data that time-stamped references bind, by a hash that still holds."""
    bound, resolved = [], references.resolve(parsed.signer, context.material, references.COMPLETE)
    for data, digest in chain(resolved.certificate_digests, resolved.revocation):
        end = context.policy.lifetimes.of_digest(digest.name) if digest else None
        if digest and (end is None or context.poes.proof((*holders, data.der)).time < end):
            bound.append(data.der)
    return bound
