"""A time-stamping authority (RFC 3161, RFC 5816)."""

import hashlib
from collections.abc import Iterable
from datetime import datetime
from typing import Any

from asn1crypto import tsp
from cryptography import x509

from hsmsign.asn1 import der, tlv
from hsmsign.crypto import algorithms, digests
from hsmsign.crypto.algorithms import Algorithm
from hsmsign.testing import encoding, soft_key
from hsmsign.testing.encoding import Extensions
from hsmsign.testing.soft_key import SoftKey
from hsmsign.times import Clock

_PKCS9 = "1.2.840.113549.1.9."
_SIGNED_DATA = "1.2.840.113549.1.7.2"
_TST_INFO = _PKCS9 + "16.1.4"
_EDDSA_DIGESTS = {"ed25519": digests.SHA512, "ed448": digests.SHAKE256_512}  # RFC 8419, 3.1

# The bits of PKIFailureInfo (RFC 3161, 2.4.2)
_FAILURES = {
    "badAlg": 0,
    "badRequest": 2,
    "badDataFormat": 5,
    "timeNotAvailable": 14,
    "unacceptedPolicy": 15,
    "unacceptedExtension": 16,
    "addInfoNotAvailable": 17,
    "systemFailure": 25,
}


class TimeStampAuthority:
    """Makes time-stamps with `signer`. They are correct unless an argument says otherwise."""

    def __init__(self, signer: SoftKey, clock: Clock, policy: str = "2.999.1") -> None:
        self.signer = signer
        self.certificate = signer.certificate
        self.policy = policy  # 2.999 is the arc for examples
        self._clock = clock

    def stamp(self, data: bytes, digest: str = "sha256", **options: Any) -> bytes:
        """A token over `data`, with the options of `token`."""
        return self.token(digests.named(digest).of(data), digest, **options)

    def token(
        self,
        imprint: bytes,
        digest: str = "sha256",
        *,
        at: datetime | None = None,
        nonce: int | None = None,
        policy: str | None = None,
        accuracy_seconds: int | None = None,
        extensions: Extensions = (),
        signer: SoftKey | None = None,
        algorithm: Algorithm | None = None,
        certificates: Iterable[x509.Certificate] | None = None,
        bound_to: x509.Certificate | bool = True,
    ) -> bytes:
        """A TimeStampToken in DER, over an imprint that is hashed already.

        It carries `certificates`: by default the signer's and its chain. `bound_to` is the one
        that its signing-certificate-v2 attribute names, and False leaves that attribute out.
        """
        signer = signer or self.signer
        extended = encoding.extensions_der(extensions)
        info = der.sequence(
            der.integer(1),
            der.oid(policy or self.policy),
            der.sequence(digests.named(digest).identifier, der.octets(imprint)),
            der.integer(x509.random_serial_number() >> 40),
            der.generalized_time(at or self._clock()),
            der.sequence(der.integer(accuracy_seconds)) if accuracy_seconds else b"",
            b"" if nonce is None else der.integer(nonce),
            b"\xa1" + extended[1:] if extended else b"",
        )
        return _signed_data(
            info,
            signer,
            algorithm or soft_key.usual_algorithm(signer.private_key),
            (signer.certificate, *signer.chain) if certificates is None else certificates,
            signer.certificate if bound_to is True else bound_to or None,
        )

    def reply(self, request: bytes, **options: Any) -> bytes:
        """The TimeStampResp to a TimeStampReq. The options of `token` override the request."""
        try:
            asked = tsp.TimeStampReq.load(request, strict=True)
            imprint = asked["message_imprint"]["hashed_message"].native
            digest = digests.by_oid(asked["message_imprint"]["hash_algorithm"]["algorithm"].dotted)
            usual = {"imprint": imprint, "digest": digest.name, "nonce": asked["nonce"].native}
            policy, wants_certificate = asked["req_policy"].native, asked["cert_req"].native
        except digests.Unsupported:
            return self.rejection("badAlg", "unknown digest algorithm")
        except (ValueError, TypeError):
            return self.rejection("badDataFormat", "not a time-stamp request")
        if len(imprint) != digest.size:
            return self.rejection("badDataFormat", "the imprint has the wrong length")
        if policy not in (None, self.policy) and "policy" not in options:
            return self.rejection("unacceptedPolicy", f"the only policy is {self.policy}")
        if not wants_certificate:
            usual["certificates"] = ()
        return der.sequence(der.sequence(der.integer(0)), self.token(**usual | options))

    @staticmethod
    def rejection(failure: str, text: str) -> bytes:
        """A TimeStampResp that refuses, with a failure as RFC 3161 names it, such as "badAlg"."""
        full_octets, bit = divmod(_FAILURES[failure], 8)
        flags = der.element(tlv.BIT_STRING, bytes([7 - bit, *bytes(full_octets), 0x80 >> bit]))
        return der.sequence(der.sequence(der.integer(2), der.sequence(der.utf8(text)), flags))


def _signed_data(
    info: bytes,
    signer: SoftKey,
    algorithm: Algorithm,
    certificates: Iterable[x509.Certificate],
    bound_to: x509.Certificate | None,
) -> bytes:
    digest = algorithms.digest_of(algorithm) or _EDDSA_DIGESTS[algorithm.scheme]
    values = {_PKCS9 + "3": der.oid(_TST_INFO), _PKCS9 + "4": der.octets(digest.of(info))}
    if bound_to:
        fingerprint = hashlib.sha256(*encoding.certificates_der([bound_to])).digest()
        values[_PKCS9 + "16.2.47"] = der.sequence(
            der.sequence(der.sequence(der.octets(fingerprint)))
        )
    attributes = [der.sequence(der.oid(oid), der.set_of([value])) for oid, value in values.items()]
    signer_info = der.sequence(
        der.integer(1),
        der.sequence(
            signer.certificate.issuer.public_bytes(), der.integer(signer.certificate.serial_number)
        ),
        digest.identifier,
        der.set_of(attributes, 0xA0),
        algorithms.identifier(algorithm),
        der.octets(signer.sign(der.set_of(attributes), algorithm)),
    )
    included = encoding.certificates_der(certificates)
    signed_data = der.sequence(
        der.integer(3),
        der.set_of([digest.identifier]),
        der.sequence(der.oid(_TST_INFO), der.explicit(0, der.octets(info))),
        der.set_of(included, 0xA0) if included else b"",
        der.set_of([signer_info]),
    )
    return der.sequence(der.oid(_SIGNED_DATA), der.explicit(0, signed_data))
