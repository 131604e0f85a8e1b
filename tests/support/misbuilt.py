"""Signatures put together from their parts, so that a test can spoil exactly one."""

import hashlib
from functools import cached_property

from hsmsign import Algorithm, Signer
from hsmsign.asn1 import der, oids, tlv
from hsmsign.cades import imprints
from hsmsign.cades.hash_index import Indexer
from hsmsign.cms.signed_data import SignedData
from hsmsign.cms.signer_info import attribute
from hsmsign.cms.timestamp import TimeStampToken
from hsmsign.crypto import algorithms, digests
from hsmsign.crypto.x509 import parse_certificate
from hsmsign.testing.soft_key import SoftKey

DOCUMENT = b"A document to sign.\n"
ECDSA = Algorithm("ecdsa", "sha256")
SHA256 = digests.SHA256.identifier


def encapsulated(content=None, kind=oids.DATA):
    return der.sequence(der.oid(kind), der.explicit(0, content or der.octets(DOCUMENT)))


def signing_certificate(*fields, policies=b""):
    return der.sequence(der.sequence(der.sequence(*fields)), policies)


def the_signer(signature):
    return SignedData.parse(signature).signers[0]


def adding(signature, oid, *values):
    """The signature with one more unsigned attribute on its first signer."""
    signed = SignedData.parse(signature)
    signer = signed.signers[0]
    return signed.replacing(signer, signer.adding(attribute(oid, *values))).encode()


def without(signature, *types):
    signed = SignedData.parse(signature)
    signer = signed.signers[0]
    kept = [entry.node.raw for entry in signer.unsigned.all if entry.oid not in types]
    changed = signer.with_unsigned(der.set_of(kept, 0xA1) if kept else b"")
    return signed.replacing(signer, changed).encode()


def keeping(signature, certificates=lambda _: True, revocation=lambda _: True):
    """The signature with only those members of SignedData that the two tests accept."""
    outer = tlv.parse(signature).fields()
    tests = {0xA0: certificates, 0xA1: revocation}
    fields = [
        der.set_of(filter(tests[node.tag], (member.raw for member in node)), node.tag)
        if node.tag in tests
        else node.raw
        for node in outer[1].inner().fields()
    ]
    return der.sequence(outer[0].raw, der.explicit(0, der.sequence(*fields)))


class Builder:
    """With no argument, each method makes something that conforms. None drops a part."""

    def __init__(self, pki, key: SoftKey | None = None):
        self.pki, self.key = pki, key or pki.key()
        self.certificate = parse_certificate(self.key.certificate_der)
        self.hash = der.octets(hashlib.sha256(self.certificate.der).digest())
        self.issuer = pki.ca.signer.certificate_der
        self._made = {}

    def made(self, level):
        """What hsmsign itself makes at this level."""
        if level not in self._made:
            signer = Signer(self.key, level=level, tsa=self.pki.tsa_url, trust=self.pki.trust)
            self._made[level] = signer.sign(DOCUMENT)
        return self._made[level]

    @cached_property
    def token(self):
        """A sound token, over something else."""
        return self.pki.tsa.stamp(b"something else")

    def signer(self, signed=(), unsigned=(), *, extra=(), order=sorted, over=DOCUMENT, **changes):
        values = {
            oids.CONTENT_TYPE: der.oid(oids.DATA),
            oids.MESSAGE_DIGEST: der.octets(hashlib.sha256(over).digest()),
            oids.SIGNING_TIME: der.time(self.pki.clock()),
            oids.SIGNING_CERTIFICATE_V2: signing_certificate(self.hash),
        } | dict(signed)
        attributes = order([*(attribute(oid, v) for oid, v in values.items() if v), *extra])
        others = [attribute(oid, value) for oid, value in dict(unsigned).items()]
        fields = {
            "version": der.integer(1),
            "sid": der.sequence(self.certificate.issuer.der, self.certificate.serial_der),
            "digest": SHA256,
            "attributes": der.element(0xA0, *attributes),
            "algorithm": algorithms.identifier(ECDSA),
            "signature": der.octets(self.key.sign(der.element(tlv.SET, *attributes), ECDSA)),
            "unsigned": der.set_of(others, 0xA1) if others else None,
        } | changes
        return der.sequence(*filter(None, fields.values()))

    def file(self, signer=None, *, label=oids.SIGNED_DATA, **changes):
        fields = {
            "version": der.integer(1),
            "digests": der.set_of([SHA256]),
            "content": encapsulated(),
            "certificates": der.set_of([self.certificate.der, self.issuer], 0xA0),
            "crls": None,
            "signers": der.set_of([signer or self.signer()]),
        } | changes
        body = der.sequence(*filter(None, fields.values()))
        return der.sequence(der.oid(label), der.explicit(0, body))

    def signed(self, oid, value):
        return self.file(self.signer({oid: value}))

    def unsigned(self, oid, value):
        return self.file(self.signer(unsigned={oid: value}))

    def stamped(self, signature=None, **options):
        signature = signature or self.file()
        token = self.pki.tsa.stamp(the_signer(signature).signature, **options)
        return adding(signature, oids.SIGNATURE_TIME_STAMP, token)

    def archived(self, change=lambda index: index, label=oids.HASH_INDEX_V3, under=None):
        """B-LT with an archive time-stamp whose imprint fits its index, whatever that holds."""
        signed = SignedData.parse(self.made("B-LT"))
        signer = signed.signers[0]
        index = change(Indexer(signed, signer).make(digests.SHA256))
        covered = imprints.archive_input(signed, signer, hashlib.sha256(DOCUMENT).digest(), index)
        token = TimeStampToken(self.pki.tsa.stamp(covered)).der
        token = adding(token, label, index) if label else token
        return adding(signed.encode(), under or oids.ARCHIVE_TIME_STAMP_V3, token)
