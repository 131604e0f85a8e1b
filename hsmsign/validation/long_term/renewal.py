"""Whether a signature could do without its CAs' services."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import datetime
from functools import partial

from hsmsign.cades.material import Holders, RevocationData
from hsmsign.crypto.x509 import Cert
from hsmsign.pki.anchors import Purpose
from hsmsign.validation.blocks import certificates
from hsmsign.validation.context import ValidationContext
from hsmsign.validation.result import Result
from hsmsign.validation.signature import SignatureResult
from hsmsign.validation.time_stamps import TimeStampResult


def settles(
    context: ValidationContext,
    signature: SignatureResult,
    stamps: Sequence[TimeStampResult],
    *,
    archived: bool = False,
) -> bool:
    """Whether the file's own validation data settles the signer's path at its proven time.

    It must also hold the status of the service of one of `stamps`, if there are any. With
    `archived`, only the data under an archive time-stamp or a record counts.
    """
    chain, parsed = signature.chain, signature.parsed
    if chain is None:
        return False
    data = [d for d in context.material.revocation if not archived or context.proof(d).archived]
    settled = partial(_settles, context, data)
    services = (settled(s.result, s.path[0], s.holders, s.report.time) for s in stamps)
    own = settled(chain.result, chain.path[0], (parsed.signer_id, *parsed.holders))
    return own and (not stamps or any(services))


def _settles(
    whole: ValidationContext,
    data: Sequence[RevocationData],
    result: Result,
    leaf: Cert,
    holders: Holders,
    claimed: datetime | None = None,
) -> bool:
    """`result` is the path's validation with all sources, which often needed only `data`."""
    if _is_strict(whole) and all(each in data for each in result.revocation):
        return not result.problems
    purpose = Purpose.TIME_STAMPING if claimed else Purpose.SIGNING
    proof = whole.poes.proof(holders)
    chain = certificates.validate(_on_its_own(whole, data), leaf, purpose, proof, claimed=claimed)
    return not chain.result.problems


def _is_strict(context: ValidationContext) -> bool:
    return context.policy.revocation in ("require", "stored")


def _on_its_own(whole: ValidationContext, data: Iterable[RevocationData]) -> ValidationContext:
    context = ValidationContext(
        replace(whole.policy.on_its_own(), at=whole.at, revocation="stored")
    )
    context.poes, context.material, context.pool = whole.poes, whole.material, whole.pool
    context.add_revocation(data)
    return context
