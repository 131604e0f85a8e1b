"""The facts about the signers of one envelope: all that needs no trust and no clock."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from hsmsign.cades.material import Holders, Material, RevocationData
from hsmsign.cades.stamps import Coverage, Imprints, Stamp, stamps_of
from hsmsign.cms import integrity
from hsmsign.cms.content import Content
from hsmsign.cms.integrity import Integrity
from hsmsign.cms.signed_data import SignedData
from hsmsign.cms.signer_info import SignerInfo
from hsmsign.cms.source import Source
from hsmsign.cms.timestamp import TimeStampToken
from hsmsign.crypto.digests import Digest
from hsmsign.crypto.x509 import Cert
from hsmsign.limits import COUNTERSIGNATURE_DEPTH, SIGNERS


@dataclass(eq=False)
class Facts:
    """One signer or countersigner."""

    signed: SignedData
    signer: SignerInfo
    content: Content | None
    """What it signed: the document, or for a countersigner a signature value."""
    place: tuple[int, ...]
    """(0,) is the first signer, and (0, 1) its second countersigner."""
    key: bytes
    """What stands for this signature among the proofs of existence."""
    holders: Holders
    stamps: list[Stamp]
    unreadable_stamps: list[str]
    countersigners: list["Facts"] = field(default_factory=list)
    checked: Integrity = field(init=False)
    coverage: dict[Stamp, Coverage] = field(default_factory=dict)
    revocation: list[RevocationData] = field(init=False)
    """What SignedData.crls holds."""

    @property
    def is_countersigner(self) -> bool:
        return len(self.place) > 1

    def holders_of(self, stamp: Stamp) -> Holders:
        if stamp.kind != "content":
            return (stamp.value, *self.holders)
        # A signed attribute is as old as the signature, if that signature is really over it.
        # An ECDSA key can be fitted to any old value, unless the attributes name its certificate.
        signed = (self.key,) if self.checked.signature_intact and self.checked.bound else ()
        return (stamp.value, *signed, *self.holders)

    def family(self) -> Iterator["Facts"]:
        yield self
        for countersigner in self.countersigners:
            yield from countersigner.family()


def gather(
    signed: SignedData,
    content: Content | None,
    material: Material,
    holders: Holders = (),
    known: list[Cert] | None = None,
    parsed: Sequence[TimeStampToken] = (),
) -> list[Facts]:
    """Read each signer, add what it carries to `material`, and check what can be checked."""
    signers = [
        _read(signed, signer, content, (number,), holders, parsed)
        for number, signer in enumerate(signed.signers)
    ]
    everyone = [facts for signer in signers for facts in signer.family()]
    SIGNERS.check(len(everyone))
    material.add_signed_data(signed, holders)
    choices = set(signed.revocation_choices)
    stored = [data for data, held in material.revocation.items() if not choices.isdisjoint(held)]
    for facts in everyone:
        facts.revocation = stored
        material.add_attributes(facts.signer, facts.holders)
        material.add_legacy_tokens(facts.signer, facts.holders)
        for stamp in facts.stamps:
            material.add_certificates(stamp.token.signed.certificates, ())
    if content:
        content.hash(digest for facts in signers for digest in _content_digests(facts))
    certificates = list(dict.fromkeys([*signed.certificates, *material.certificates])) + (
        known or []
    )
    for facts in everyone:
        facts.checked = integrity.check(facts.signer, facts.content, certificates)
        if facts.stamps:
            imprints = Imprints(signed, facts.signer, facts.content, facts.stamps)
            for stamp in facts.stamps:
                facts.coverage[stamp] = imprints.coverage(stamp)
                material.add_token(stamp.token, (stamp.value, *facts.holders))
    return signers


def _read(
    signed: SignedData,
    signer: SignerInfo,
    content: Content | None,
    place: tuple[int, ...],
    holders: Holders,
    parsed: Sequence[TimeStampToken],
) -> Facts:
    COUNTERSIGNATURE_DEPTH.check(len(place) - 1)
    key = signer.signed_fields_der
    facts = Facts(signed, signer, content, place, key, holders, *stamps_of(signer, parsed))
    for number, countersigner in enumerate(signer.countersignatures):
        value = Content.of(Source(signer.signature))
        inside = (countersigner.der, *holders)
        nested = _read(signed, countersigner, value, (*place, number), inside, parsed)
        facts.countersigners.append(nested)
    return facts


def _content_digests(facts: Facts) -> Iterator[Digest]:
    with suppress(ValueError):
        yield facts.signer.digest
    for stamp in facts.stamps:
        if stamp.kind in ("content", "archive-v3") and stamp.token.digest:
            yield stamp.token.digest
