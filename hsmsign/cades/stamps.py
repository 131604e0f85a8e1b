"""The time-stamps of a signer, and whether each imprint fits what it claims to cover."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from hsmsign.asn1 import oids, tlv
from hsmsign.cades import imprints
from hsmsign.cades.attributes import EVIDENCE_RECORDS, NOT_EVALUATED, STAMP_KINDS, TYPES
from hsmsign.cades.hash_index import HashIndex, Indexer
from hsmsign.cms import splicing
from hsmsign.cms.content import Content
from hsmsign.cms.signed_data import SignedData
from hsmsign.cms.signer_info import Attribute, SignerInfo
from hsmsign.cms.timestamp import TimeStampToken
from hsmsign.crypto.digests import Digest

ARCHIVE_KINDS = ("archive-v2", "archive-v3")


@dataclass(frozen=True, eq=False)
class Stamp:
    kind: str
    oid: str
    value: bytes
    """The attribute value as stored."""
    token: TimeStampToken


@dataclass(frozen=True)
class Coverage:
    """`intact` is None when the imprint can't be computed. Only an intact stamp covers anything."""

    intact: bool | None
    values: list[bytes] = field(default_factory=list)
    """The certificates, revocation data and attribute values that it protects, as stored."""
    digests: tuple[Digest, ...] = ()
    """Digests that the protection rests on, beside the imprint's own."""
    flaw: str | None = None


def read_token(value: tlv.Node) -> TimeStampToken:
    """A token. Some tools wrap it in an OCTET STRING, or leave it in the service's response."""
    if value.tag == tlv.OCTET_STRING:
        value = tlv.parse(value.value)
    if value.inner().tag == tlv.SEQUENCE:
        value = value.fields(2)[1]
    return TimeStampToken(value.raw)


def stamps_of(
    signer: SignerInfo, parsed: Iterable[TimeStampToken] = ()
) -> tuple[list[Stamp], list[str]]:
    """The time-stamps that can be read, oldest first, and the types of those that can't."""
    stamps, unreadable = [], []
    at_hand = {token.der: token for token in parsed}
    for oid, kind in STAMP_KINDS.items():
        for value in (signer.signed if TYPES[oid].signed else signer.unsigned).values(oid):
            try:
                token = at_hand.get(value.raw) or read_token(value)
                stamps.append(Stamp(kind, oid, value.raw, token))
            except ValueError:
                unreadable.append(oid)
    stamps.sort(key=lambda stamp: (stamp.token.time, stamp.kind in ARCHIVE_KINDS, _depth(stamp)))
    return stamps, unreadable


def legacy_stamps(signer: SignerInfo) -> list[Stamp]:
    """The tokens in the first archive-time-stamp and in long-term-validation."""
    found = []
    for oid in NOT_EVALUATED:
        for value in signer.unsigned.values(oid):
            with suppress(ValueError):
                inside = value.fields(2)[1].inner() if oid == oids.LONG_TERM_VALIDATION else value
                found.append(Stamp("legacy", oid, value.raw, read_token(inside)))
    return found


def _depth(stamp: Stamp) -> int:
    """Of two archive stamps made in one second, the later has the longer index."""
    try:
        return len(HashIndex.of(stamp.token).hashes[2]) if stamp.kind == "archive-v3" else 0
    except ValueError:
        return 0


class Imprints:
    """Checks the stamps of one signer. `content` is what that signer signed."""

    def __init__(
        self, signed: SignedData, signer: SignerInfo, content: Content | None, stamps: list[Stamp]
    ) -> None:
        self._signed, self._signer, self._content = signed, signer, content
        self._times = {stamp.value: stamp.token.time for stamp in stamps}
        self._indexer = Indexer(signed, signer)
        self._v2_heads: dict[Digest, Any] = {}

    def coverage(self, stamp: Stamp) -> Coverage:
        digest = stamp.token.digest
        if digest is None:
            return Coverage(None, flaw="its digest algorithm is not known")
        check = {
            "content": self._content_stamp,
            "signature": self._signature_stamp,
            "references": self._references_stamp,
            "c-timestamp": self._c_stamp,
            "archive-v2": self._archive_v2,
            "archive-v3": self._archive_v3,
        }[stamp.kind]
        try:
            return check(stamp, digest)
        except ValueError as cause:
            return Coverage(False, flaw=str(cause))

    def _content_stamp(self, stamp: Stamp, digest: Digest) -> Coverage:
        value = self._content.digest(digest) if self._content else None
        return Coverage(None if value is None else value == stamp.token.imprint)

    def _signature_stamp(self, stamp: Stamp, digest: Digest) -> Coverage:
        return Coverage(digest.of(imprints.signature_input(self._signer)) == stamp.token.imprint)

    def _references_stamp(self, stamp: Stamp, digest: Digest) -> Coverage:
        return Coverage(digest.of(imprints.references_input(self._signer)) == stamp.token.imprint)

    def _c_stamp(self, stamp: Stamp, digest: Digest) -> Coverage:
        present = self._signer.unsigned.of_type(oids.SIGNATURE_TIME_STAMP)
        # A signature time-stamp may have been added after this one was made.
        earlier = [entry for entry in present if not any(self._later(entry, stamp))]
        for covered in (present, earlier):
            if digest.of(imprints.c_input(self._signer, covered)) == stamp.token.imprint:
                return Coverage(True, [value.raw for entry in covered for value in entry.values])
        return Coverage(False)

    def _archive_v3(self, stamp: Stamp, digest: Digest) -> Coverage:
        index = HashIndex.of(stamp.token)
        values = self._indexer.covered(index)
        value = self._content.digest(digest) if self._content else None
        if value is None:
            return Coverage(None, values)
        imprint = digest.of(imprints.archive_input(self._signed, self._signer, value, index.der))
        return Coverage(imprint == stamp.token.imprint, values, (index.digest,))

    def _archive_v2(self, stamp: Stamp, digest: Digest) -> Coverage:
        if self._content is None or not self._content.readable:
            return Coverage(None)
        if digest not in self._v2_heads:
            self._v2_heads[digest] = digest.new()
            for chunk in imprints.archive_v2_head(self._signed, self._content):
                self._v2_heads[digest].update(chunk)
        for attributes in self._before(stamp):
            for tail in imprints.archive_v2_tails(self._signer, attributes):
                state = self._v2_heads[digest].copy()
                state.update(tail)
                if digest.finish(state) == stamp.token.imprint:
                    values = [
                        v.raw for entry in attributes for v in Attribute(tlv.read(entry)).values
                    ]
                    fields = self._signed.certificate_choices + self._signed.revocation_choices
                    return Coverage(True, values + fields)
        return Coverage(False)

    def _before(self, stamp: Stamp) -> Iterator[list[bytes]]:
        """The unsigned attributes as they were when a v2 stamp was made: by time, then by place."""
        younger = (oids.ARCHIVE_TIME_STAMP_V3, oids.LONG_TERM_VALIDATION, *EVIDENCE_RECORDS)
        attributes = self._signer.unsigned.all
        by_time = []
        for entry in attributes:
            if entry.oid == stamp.oid:
                later = self._later(entry, stamp)
                kept = [v.raw for v, late in zip(entry.values, later, strict=True) if not late]
                values = splicing.refilled(entry.value_set, kept)
                by_time += [splicing.refilled(entry.node, [entry.type.raw, values])] * bool(kept)
            elif entry.oid not in younger:
                by_time.append(entry.node.raw)
        yield by_time
        holds = [any(value.raw == stamp.value for value in entry.values) for entry in attributes]
        yield [entry.node.raw for entry in attributes[: holds.index(True)]]

    def _later(self, entry: Attribute, stamp: Stamp) -> list[bool]:
        """For each value of an attribute, whether it is `stamp` itself or a later token."""
        time = stamp.token.time
        values = (value.raw for value in entry.values)
        return [value == stamp.value or self._times.get(value, time) > time for value in values]
