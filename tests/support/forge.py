"""Signatures built field by field, so that a test can get any one field wrong."""

import hashlib
from dataclasses import replace
from datetime import timedelta

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

import hsmsign
from hsmsign.asn1 import der, oids, tlv
from hsmsign.cades import imprints
from hsmsign.cades.hash_index import Indexer
from hsmsign.cms.signed_data import SignedData
from hsmsign.cms.signer_info import attribute
from hsmsign.crypto import algorithms, digests
from hsmsign.testing.soft_key import usual_algorithm
from hsmsign.times import now

DOCUMENT = b"Pay 100 to the bearer.\n"
YEAR = timedelta(days=365)
NO_CHECK = x509.OCSPNoCheck()


def encoded(certificate):
    return certificate if isinstance(certificate, bytes) else certificate.public_bytes(Encoding.DER)


def usual_attributes(key, content=DOCUMENT, at=None, digest="sha256"):
    """By OID, so that a test can replace or drop one."""
    reference = der.sequence(der.octets(hashlib.sha256(key.certificate_der).digest()))
    values = {
        oids.CONTENT_TYPE: der.oid(oids.DATA),
        oids.SIGNING_TIME: der.time(at or now()),
        oids.MESSAGE_DIGEST: der.octets(digests.named(digest).of(content)),
        oids.SIGNING_CERTIFICATE_V2: der.sequence(der.sequence(reference)),
    }
    return {oid: attribute(oid, value) for oid, value in values.items()}


def signer_info(key, attributes, *, content=DOCUMENT, digest="sha256", stored=None, named=None):
    """`attributes` are signed in the order given, and `stored` instead if that differs."""
    certificate = named or key.certificate
    algorithm = usual_algorithm(key.private_key, digest)
    signed = content if attributes is None else der.element(tlv.SET, *attributes)
    return der.sequence(
        der.integer(1),
        der.sequence(certificate.issuer.public_bytes(), der.integer(certificate.serial_number)),
        digests.named(digest).identifier,
        b"" if attributes is None else der.explicit(0, *(stored or attributes)),
        algorithms.identifier(algorithm),
        der.octets(key.sign(signed, algorithm)),
    )


def signed_data(signers, certificates, content=DOCUMENT, content_type=oids.DATA):
    inside = b"" if content is None else der.explicit(0, der.octets(content))
    body = der.sequence(
        der.integer(1),
        der.set_of([digests.SHA256.identifier]),
        der.sequence(der.oid(content_type), inside),
        der.set_of(map(encoded, certificates), 0xA0) if certificates else b"",
        der.set_of(signers),
    )
    return der.sequence(der.oid(oids.SIGNED_DATA), der.explicit(0, body))


def signature(key, *, attributes=None, at=None, digest="sha256", certificates=None, **options):
    """A B-B signature, made without any of the signer's own refusals."""
    attributes = attributes or sorted(usual_attributes(key, at=at, digest=digest).values())
    signer = signer_info(key, attributes, digest=digest, **options)
    return signed_data([signer], certificates or [key.certificate, *key.chain])


def value_of(signed):
    return SignedData.parse(signed).signers[0].signature


def with_unsigned(signed, oid, *values):
    parsed = SignedData.parse(signed)
    first = parsed.signers[0]
    return parsed.replacing(first, first.adding(attribute(oid, *values))).encode()


def stamped(signed, tsa, **options):
    token = tsa.stamp(value_of(signed), **options)
    return with_unsigned(signed, oids.SIGNATURE_TIME_STAMP, token)


def archive_stamped(signed, tsa):
    """With an archive time-stamp over what is there, however incomplete that is."""
    parsed, sha256 = SignedData.parse(signed), digests.SHA256
    index = Indexer(parsed, parsed.signers[0]).make(sha256)
    covered = imprints.archive_input(parsed, parsed.signers[0], sha256.of(DOCUMENT), index)
    token = with_unsigned(tsa.stamp(covered), oids.HASH_INDEX_V3, index)
    return with_unsigned(signed, oids.ARCHIVE_TIME_STAMP_V3, token)


def with_data(signed, *, crls=(), answers=(), certificates=()):
    choices = [*crls, *(der.explicit(1, der.oid(oids.OCSP_RESPONSE), each) for each in answers)]
    added = [encoded(each) for each in certificates]
    return SignedData.parse(signed).adding(revocation=choices, certificates=added).encode()


def without_revocation_data(signed):
    return replace(SignedData.parse(signed), crl_set=None).encode()


def streamed(signed, chunk=5):
    """The same signature in BER: indefinite lengths, and the content in chunks."""
    parsed = SignedData.parse(signed)
    content = b"".join(parsed.content.chunks())

    def open_ended(tag, *parts):
        return bytes([tag, 0x80]) + b"".join(parts) + b"\0\0"

    pieces = (der.octets(content[at : at + chunk]) for at in range(0, len(content), chunk))
    inside = open_ended(0xA0, open_ended(0x24, *pieces))
    fields = (parsed.certificate_set, parsed.crl_set, parsed.signer_set)
    body = open_ended(
        0x30,
        parsed.version.raw,
        parsed.digest_algorithms.raw,
        open_ended(0x30, parsed.encapsulated.type_der, inside),
        *(open_ended(field.tag, field.value) for field in fields if field),
    )
    return open_ended(0x30, der.oid(oids.SIGNED_DATA), open_ended(0xA0, body))


def validator(pki, **options):
    return hsmsign.Validator(**{"trust": pki.trust, "clock": pki.clock} | options)


def verdict(pki, signed, content=None, **options):
    """The report on the first signer."""
    return validator(pki, **options).verify(signed, content).signatures[0]


def codes(report):
    return {finding.code for finding in report.findings}


def signer(pki, level="B-B", key=None, **options):
    settings = {"tsa": pki.tsa_url, "trust": pki.trust, "clock": pki.clock} | options
    return hsmsign.Signer(key or pki.key(), level=level, **settings)


def extender(pki, level=None, **options):
    settings = {"tsa": pki.tsa_url, "trust": pki.trust, "clock": pki.clock} | options
    return hsmsign.Extender(level, **settings)
