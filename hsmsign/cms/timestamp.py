"""A time-stamp token (RFC 3161, RFC 5816)."""

from collections.abc import Sequence

from hsmsign.asn1 import oids, tlv
from hsmsign.asn1.memo import cached_property
from hsmsign.cms import integrity
from hsmsign.cms.integrity import Integrity
from hsmsign.cms.signed_data import SignedData
from hsmsign.crypto import algorithms
from hsmsign.crypto.digests import Digest
from hsmsign.crypto.x509 import Cert, read_extensions
from hsmsign.limits import RESPONSE_BYTES


class TimeStampToken:
    """Raises ValueError for bytes that are not a token."""

    def __init__(self, encoded: bytes) -> None:
        self.der = encoded
        self.signed = SignedData.parse(encoded)
        content = self.signed.content
        if self.signed.encapsulated.type != oids.TST_INFO or content is None:
            raise tlv.Malformed("the token holds no TSTInfo")
        if len(self.signed.signers) != 1:
            raise tlv.Malformed("a token must have exactly one signer")
        RESPONSE_BYTES.check(content.size or 0)
        self.signer = self.signed.signers[0]
        info = tlv.read(b"".join(content.chunks()))
        _, policy, imprint, serial, time, *optional = info.fields(5)
        self.policy = policy.oid()
        self._imprint_algorithm, value, *_ = imprint.fields(2)
        self.imprint = value.octets()
        self.serial = serial.integer()
        self.time = time.expect(tlv.GENERALIZED_TIME).time()
        nonce = tlv.tagged(optional, tlv.INTEGER)
        self.nonce = nonce.integer() if nonce else None
        extensions = tlv.tagged(optional, 0xA1)
        self.extensions = read_extensions(
            tlv.read(b"\x30" + extensions.raw[1:]) if extensions else None
        )

    @cached_property
    def digest(self) -> Digest | None:
        """The imprint's algorithm; None if we don't know it."""
        try:
            return algorithms.stated_digest(self._imprint_algorithm)
        except ValueError:
            return None

    def check(self, known: Sequence[Cert] = ()) -> Integrity:
        """The token's own signature. Its certificate may be inside it, or among `known`."""
        return self._checked_among(known) if known else self._checked

    @cached_property
    def _checked(self) -> Integrity:
        return self._checked_among(())

    def _checked_among(self, known: Sequence[Cert]) -> Integrity:
        certificates = [*self.signed.certificates, *known]
        return integrity.check(self.signer, self.signed.content, certificates)

    def intact(self, checked: Integrity) -> bool | None:
        """Whether the service named in the token signed this very TSTInfo."""
        types = [value.raw for value in self.signer.signed.values(oids.CONTENT_TYPE)]
        if (
            types != [self.signed.encapsulated.type_der]
            or len(self.signer.signed.values(oids.MESSAGE_DIGEST)) != 1
            or False in (checked.bound, checked.digest_intact, checked.signature_intact)
        ):
            return False
        return checked.signature_intact and checked.digest_intact
