"""Evidence records inside a signature, and the bytes that each covers (RFC 4998, annex A)."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

from hsmsign.asn1 import oids, tlv
from hsmsign.cades.attributes import EVIDENCE_RECORDS
from hsmsign.cades.evidence_record import EvidenceRecord
from hsmsign.cms import splicing
from hsmsign.cms.content import Content
from hsmsign.cms.signed_data import SignedData
from hsmsign.cms.signer_info import Attribute, SignerInfo
from hsmsign.limits import Limit, LimitError

EMBEDDED_RECORDS = Limit("evidence records in one envelope", 16)


@dataclass(frozen=True, eq=False)
class Embedded:
    """`record` is None when it can't be read, and `flaw` then says why."""

    attribute: Attribute
    value: tlv.Node
    record: EvidenceRecord | None
    flaw: str | None = None

    @property
    def external(self) -> bool:
        """Whether it claims to cover a detached document too."""
        return self.attribute.oid == oids.EXTERNAL_EVIDENCE_RECORD


def embedded_records(signed: SignedData) -> list[Embedded]:
    """Oldest first, and those that can't be read last."""
    found: list[Embedded] = []
    for entry in (entry for signer in signed.signers for entry in signer.unsigned.all):
        for value in entry.values if entry.oid in EVIDENCE_RECORDS else ():
            try:
                EMBEDDED_RECORDS.check(len(found) + 1)
                found.append(Embedded(entry, value, EvidenceRecord(value.raw)))
            except (ValueError, LimitError) as cause:
                found.append(Embedded(entry, value, None, str(cause)))
    return sorted(found, key=lambda e: (0, e.record.stamps[0].token.time) if e.record else (1,))


def earlier_states(
    signed: SignedData, found: Sequence[Embedded], position: int
) -> Iterator[tuple[Content, list[Embedded]]]:
    """What the file may have been when one record was made, with the records that it then held.

    That is the file without this record and the later ones. Records that share an attribute
    may have been made side by side, and then none of them covers another.
    """
    before = list(found[:position])
    apart = [each for each in before if each.attribute is not found[position].attribute]
    for kept in [apart, before] if apart != before else [before]:
        values = [each.value for each in kept]
        as_stored, resorted = (_keeping(signed, values, sort) for sort in (False, True))
        yield Content(partial(SignedData.chunks, as_stored)), kept
        if resorted.signer_set.raw != as_stored.signer_set.raw:
            yield Content(partial(SignedData.chunks, resorted)), kept


def _keeping(signed: SignedData, kept: list[tlv.Node], sort: bool) -> SignedData:
    """A signer that gains a record grows, and DER may then have moved it: `sort` undoes that."""
    arrange: Callable[[list[bytes]], list[bytes]] = sorted if sort else list
    signers = arrange([_signer_keeping(signer, kept) for signer in signed.signers])
    return replace(signed, signer_set=tlv.read(splicing.refilled(signed.signer_set, signers)))


def _signer_keeping(signer: SignerInfo, kept: list[tlv.Node]) -> bytes:
    unsigned = signer.unsigned
    if unsigned.node is None or not any(oid in unsigned for oid in EVIDENCE_RECORDS):
        return signer.der
    attributes = []
    for entry in unsigned.all:
        values = [value.raw for value in entry.values if value in kept]
        if entry.oid not in EVIDENCE_RECORDS or len(values) == len(entry.values):
            attributes.append(entry.node.raw)
        elif values:
            fewer = splicing.refilled(entry.value_set, values)
            attributes.append(splicing.refilled(entry.node, [entry.type.raw, fewer]))
    rest = splicing.refilled(unsigned.node, attributes) if attributes else b""
    return splicing.refilled(signer.node, [signer.signed_fields_der, rest])
