"""ats-hash-index: the list of what an archive-time-stamp-v3 protects (EN 319 122-1, 5.5.2)."""

from dataclasses import dataclass

from hsmsign.asn1 import der, oids, tlv
from hsmsign.cms.signed_data import SignedData
from hsmsign.cms.signer_info import SignerInfo
from hsmsign.cms.timestamp import TimeStampToken
from hsmsign.crypto import algorithms, digests
from hsmsign.crypto.digests import Digest

VERSIONS = (oids.HASH_INDEX_V3, oids.HASH_INDEX_V2, oids.HASH_INDEX_V1)

Entries = list[tuple[bytes, list[bytes]]]
"""Each hash, with the values that it stands for."""


@dataclass(frozen=True)
class HashIndex:
    der: bytes
    oid: str
    digest: Digest
    hashes: tuple[list[bytes], ...]

    @classmethod
    def of(cls, token: TimeStampToken) -> "HashIndex":
        """The index inside a token. Raises ValueError when it is missing or malformed."""
        found = [(oid, value) for oid in VERSIONS for value in token.signer.unsigned.values(oid)]
        if len(found) != 1:
            raise tlv.Malformed("its hash index is " + ("malformed" if found else "missing"))
        oid, node = found[0]
        fields = node.fields(3)
        # The oldest index leaves SHA-256 out, as its default.
        named = len(fields) > 3 or oid != oids.HASH_INDEX_V1
        digest = algorithms.stated_digest(fields.pop(0)) if named else digests.SHA256
        if len(fields) != 3:
            raise tlv.Malformed("its hash index is malformed")
        hashes = tuple([entry.octets() for entry in field.fields()] for field in fields)
        return cls(node.raw, oid, digest, hashes)


class Indexer:
    """Hashes the parts of one signature once, however many indexes are compared with them."""

    def __init__(self, signed: SignedData, signer: SignerInfo) -> None:
        self._signed, self._signer = signed, signer
        self._tables: dict[tuple[Digest, bool], list[dict[bytes, list[bytes]]]] = {}

    def make(self, digest: Digest) -> bytes:
        """An ATSHashIndexV3 over all that is there now."""
        lists = (
            der.sequence(*(der.octets(value) for value, _ in entries))
            for entries in self._entries(digest, by_value=True)
        )
        return der.sequence(digest.identifier, *lists)

    def covered(self, index: HashIndex) -> list[bytes]:
        """The values that `index` lists. Raises ValueError if one is not in the signature."""
        key = index.digest, index.oid == oids.HASH_INDEX_V3
        if key not in self._tables:
            self._tables[key] = [dict(entries) for entries in self._entries(*key)]
        try:
            return [
                value
                for hashes, table in zip(index.hashes, self._tables[key], strict=True)
                for listed in hashes
                for value in table[listed]
            ]
        except KeyError:
            raise ValueError("its hash index lists something that is not in the file") from None

    def _entries(self, digest: Digest, by_value: bool) -> tuple[Entries, Entries, Entries]:
        attributes: Entries = []
        for attribute in self._signer.unsigned.all:
            values = [value.raw for value in attribute.values]
            if by_value:
                attributes += ((digest.of(attribute.type.raw, value), [value]) for value in values)
            else:
                attributes.append((digest.of(attribute.node.raw), values))
        return (
            [(digest.of(choice), [choice]) for choice in self._signed.certificate_choices],
            [(digest.of(choice), [choice]) for choice in self._signed.revocation_choices],
            attributes,
        )
