"""The types of RFC 5652 and EN 319 122-1 annex D, each under its assertion of TS 119 124-4."""

import re
from collections.abc import Callable

from hsmsign.asn1 import oids, tlv
from hsmsign.cms.signed_data import CERTIFICATES_TAG, CRLS_TAG, OTHER_REVOCATION_TAG
from hsmsign.cms.signer_info import SIGNED_ATTRIBUTES, UNSIGNED_ATTRIBUTES
from hsmsign.cms.timestamp import TimeStampToken
from hsmsign.conformance.grammar import (
    ANY,
    Part,
    Shape,
    choice,
    defined_by,
    explicit,
    optional,
    sequence,
    several,
    tagged,
)
from hsmsign.crypto.x509 import parse_certificate
from hsmsign.pki.crl import Crl
from hsmsign.pki.ocsp import OcspAnswer

_LONGEST_NOTICE = 200


def _require(holds: Callable[[tlv.Node], object], otherwise: str) -> Callable[[tlv.Node], None]:
    def test(node: tlv.Node) -> None:
        if not holds(node):
            raise ValueError(otherwise)

    return test


def _readable(what: str, read: Callable[[bytes], object]) -> Shape:
    """A type of another standard, which is sound if its own reader takes it."""

    def test(node: tlv.Node) -> None:
        try:
            read(node.raw)
        except ValueError as cause:
            raise ValueError(f"it is not {what}: {cause}") from None

    return tagged(tlv.SEQUENCE).where(test)


def _string(tag: int, encoding: str, pattern: str = ".*") -> Shape:
    def holds(node: tlv.Node) -> object:
        try:
            return re.fullmatch(pattern, node.value.decode(encoding), re.DOTALL)
        except UnicodeError:
            return False

    return tagged(tag).where(_require(holds, "it has characters that its string type can't hold"))


_OID = tagged(tlv.OID).where(tlv.Node.oid)
_INTEGER = tagged(tlv.INTEGER)
_OCTETS = tagged(tlv.OCTET_STRING, tlv.OCTET_STRING | tlv.CONSTRUCTED).where(tlv.Node.octets)
_SEQUENCE = tagged(tlv.SEQUENCE)
_UTC_TIME = tagged(tlv.UTC_TIME).where(tlv.Node.time)
_GENERALIZED_TIME = tagged(tlv.GENERALIZED_TIME).where(tlv.Node.time)
_UTF8 = _string(tlv.UTF8_STRING, "utf-8")
_IA5 = _string(tlv.IA5_STRING, "ascii")
_BMP = _string(tlv.BMP_STRING, "utf-16-be")
_DIRECTORY_STRING = choice(
    _UTF8,
    _string(tlv.PRINTABLE_STRING, "ascii", r"[A-Za-z0-9 '()+,./:=?-]*"),
    tagged(tlv.TELETEX_STRING),
    _string(tlv.UNIVERSAL_STRING, "utf-32-be"),
    _BMP,
)
_TYPED = sequence(type=_OID, value=optional(ANY))
_IDENTIFIER = sequence(algorithm=_OID, parameters=optional(ANY))
_ALGORITHM = _IDENTIFIER.under("ASN/AI/1")
_ATTRIBUTE = sequence(type=_OID, values=tagged(tlv.SET).where(tlv.Node.children))

_CERTIFICATE = _readable("a certificate", parse_certificate)
_CRL = _readable("a CRL", Crl)
_TOKEN = _readable("a time-stamp token", TimeStampToken)
_ANSWER = _readable("an OCSP answer", OcspAnswer)
_BASIC_ANSWER = _ANSWER.where(
    _require(
        lambda node: node.inner().tag == tlv.SEQUENCE,
        "found a whole OCSPResponse where a BasicOCSPResponse belongs",
    )
)
_WHOLE_ANSWER = _ANSWER.where(
    _require(
        lambda node: node.inner().tag == tlv.ENUMERATED,
        "found a bare BasicOCSPResponse where a whole OCSPResponse belongs",
    )
)

# A.2: CMS

VERSION = _INTEGER.where(
    _require(lambda node: 1 <= node.integer() <= 5, "the version is not 1, 2, 3, 4 or 5")
).under("ASN/CMSV/1")
DIGEST_ALGORITHMS = several(_IDENTIFIER, tag=tlv.SET).under("ASN/DAI/1")
ENCAPSULATED = sequence(eContentType=_OID, eContent=optional(explicit(0, _OCTETS))).under(
    "ASN/ECI/1"
)
CERTIFICATES = several(
    choice(_CERTIFICATE, tagged(0xA0, 0xA1, 0xA2), sequence(0xA3, format=_OID, value=ANY)),
    tag=CERTIFICATES_TAG,
).under("ASN/SDC/1")
_ANSWERS = {oids.OCSP_RESPONSE: _WHOLE_ANSWER, oids.BASIC_OCSP_RESPONSE: _BASIC_ANSWER}
CRLS = several(choice(_CRL, defined_by(_ANSWERS, ANY, OTHER_REVOCATION_TAG)), tag=CRLS_TAG).under(
    "ASN/SDCRL/1"
)


def _name(rule: str | None = None, part_rule: str | None = None) -> Shape:
    part = sequence(type=_OID, value=ANY).under(part_rule)
    return several(several(part, least=1, tag=tlv.SET)).under(rule)


SIGNER_INFO = sequence(
    version=VERSION,
    sid=choice(sequence(issuer=_name(), serialNumber=_INTEGER), tagged(0x80)),
    digestAlgorithm=_ALGORITHM,
    signedAttrs=optional(several(_ATTRIBUTE, least=1, tag=SIGNED_ATTRIBUTES)),
    signatureAlgorithm=_IDENTIFIER.under("ASN/SAI/1"),
    signature=_OCTETS,
    unsignedAttrs=optional(several(_ATTRIBUTE, least=1, tag=UNSIGNED_ATTRIBUTES)),
).under("ASN/SI/1")

# A.3.1 to A.3.3: the time and the signing certificate

_SIGNING_TIME = choice(_UTC_TIME, _GENERALIZED_TIME).where(
    _require(  # RFC 5652, 11.3
        lambda node: re.fullmatch(rb"\d{%d}Z" % (12 + 2 * (node.tag != tlv.UTC_TIME)), node.value),
        "the time is not written in whole seconds with a final Z",
    )
)
_GENERAL_NAME = tagged(0xA0, 0x81, 0x82, 0xA3, 0xA4, 0xA5, 0x86, 0x87, 0x88)
_ISSUER_SERIAL = optional(
    sequence(issuer=several(_GENERAL_NAME, least=1), serialNumber=_INTEGER).under("ASN/ESS/5")
)
_HASH = _OCTETS.under("ASN/ESS/4")
_CERTIFICATE_ID = sequence(certHash=_HASH, issuerSerial=_ISSUER_SERIAL).under("ASN/ESS/3")
_CERTIFICATE_ID_V2 = sequence(
    hashAlgorithm=optional(_ALGORITHM), certHash=_HASH, issuerSerial=_ISSUER_SERIAL
).under("ASN/ESSv2/3")


def _signing_certificate(entry: Shape) -> Shape:
    return sequence(certs=several(entry, least=1), policies=optional(several(_TYPED)))


# A.3.5 to A.3.10: the content and the signer

_CONTENT_HINTS = sequence(contentDescription=optional(_UTF8), contentType=_OID).where(
    _require(  # ESS makes the description optional, and EN 319 122-1, 5.2.4.1 wants it for data.
        lambda node: node.inner().tag != tlv.OID or node.inner().oid() != oids.DATA,
        "id-data has no contentDescription",
    )
)
_COMMITMENT = sequence(
    commitmentTypeId=_OID.under("ASN/CTI/3"),
    commitmentTypeQualifier=optional(several(_TYPED.under("ASN/CTI/4"), least=1)),
)
_FILLED = _require(lambda node: node.value, "it has no field at all")
_LOCATION_FIELDS = sequence(
    countryName=optional(explicit(0, _DIRECTORY_STRING)),
    localityName=optional(explicit(1, _DIRECTORY_STRING)),
    postalAddress=optional(explicit(2, several(_DIRECTORY_STRING, 1, 6).under("ASN/SL/3"))),
)
_LOCATION = Shape(
    (tlv.SEQUENCE,),
    lambda node: [*_LOCATION_FIELDS.parts(node), ("", ANY.where(_FILLED).under("ASN/SL/4"), node)],
)

_ROLE_SYNTAX = sequence(roleAuthority=optional(tagged(0xA0)), roleName=explicit(1, _GENERAL_NAME))
# The assertion knows strings alone, but EN 319 122-1, 5.2.6 names these two other values.
_CLAIM = defined_by(
    {
        oids.ROLE: several(choice(_DIRECTORY_STRING, _ROLE_SYNTAX), least=1, tag=tlv.SET),
        oids.CLAIMED_SAML: several(_OCTETS, 1, 1, tlv.SET),
    },
    several(_DIRECTORY_STRING, least=1, tag=tlv.SET),
).under("ASN/SA/5")
_ATTRIBUTE_CERTIFICATE = sequence(
    acinfo=sequence(
        version=_INTEGER,
        holder=_SEQUENCE,
        issuer=tagged(tlv.SEQUENCE, 0xA0),
        signature=_ALGORITHM,
        serialNumber=_INTEGER,
        attrCertValidityPeriod=sequence(notBefore=_GENERALIZED_TIME, notAfter=_GENERALIZED_TIME),
        attributes=several(_ATTRIBUTE),
        issuerUniqueID=optional(tagged(tlv.BIT_STRING)),
        extensions=optional(several(_SEQUENCE, least=1)),
    ).under("ASN/SA/7"),
    signatureAlgorithm=_ALGORITHM,
    signatureValue=tagged(tlv.BIT_STRING),
).under("ASN/SA/6")
_CERTIFIED = choice(explicit(0, _ATTRIBUTE_CERTIFICATE), explicit(1, _TYPED))
_SIGNER_ATTRIBUTES = sequence(
    claimedAttributes=optional(explicit(0, several(_CLAIM).under("ASN/SA/3"))),
    certifiedAttributesV2=optional(explicit(1, several(_CERTIFIED, least=1).under("ASN/SA/4"))),
    signedAssertions=optional(explicit(2, several(_TYPED, least=1))),
).where(_FILLED)

# A.3.13 and A.3.14: the policy

_DISPLAY_TEXT = choice(_string(tlv.VISIBLE_STRING, "ascii", "[ -~]*"), _BMP, _UTF8).where(
    _require(
        lambda node: 1 <= len(node.text()) <= _LONGEST_NOTICE,
        f"the text is empty, or longer than {_LONGEST_NOTICE} characters",
    )
)
_SPECIFICATION = choice(_OID, _IA5)
_QUALIFIERS = {
    oids.POLICY_URI: _IA5,
    oids.POLICY_NOTICE: sequence(
        noticeRef=optional(sequence(organization=_DISPLAY_TEXT, noticeNumbers=several(_INTEGER))),
        explicitText=optional(_DISPLAY_TEXT),
    ),
    oids.POLICY_SPECIFICATION: _SPECIFICATION,
}
_POLICY = sequence(
    sigPolicyId=_OID,
    sigPolicyHash=sequence(hashAlgorithm=_ALGORITHM, hashValue=_OCTETS).under("ASN/SPI/4"),
    sigPolicyQualifiers=optional(
        several(defined_by(_QUALIFIERS, None).under("ASN/SPI/5"), least=1)
    ),
).under("ASN/SPI/3")
_IMPLIED = tagged(tlv.NULL).where(_require(lambda node: False, "the policy is only implied"))
_STORE = sequence(spDocSpec=_SPECIFICATION, spDocument=choice(_OCTETS, _IA5).under("ASN/SPS/3"))

# A.3.16 to A.3.19: references and values

_HASH_VALUE = _OCTETS.under("ASN/CCR/5")
_OTHER_HASH = choice(
    _HASH_VALUE, sequence(hashAlgorithm=_ALGORITHM, hashValue=_HASH_VALUE).under("ASN/CCR/4")
).under("ASN/CCR/3")
_CERTIFICATE_REFERENCES = several(sequence(otherCertHash=_OTHER_HASH, issuerSerial=_ISSUER_SERIAL))
_NAME = _name("ASN/CRR/5", "ASN/CRR/6")
_CRL_ID = sequence(
    crlHash=_OTHER_HASH,
    crlIdentifier=optional(
        sequence(crlissuer=_NAME, crlIssuedTime=_UTC_TIME, crlNumber=optional(_INTEGER)).under(
            "ASN/CRR/4"
        )
    ),
)
_RESPONDER = choice(explicit(1, _NAME), explicit(2, _OCTETS.under("ASN/CRR/10"))).under("ASN/CRR/9")
_OCSP_ID = sequence(
    ocspIdentifier=sequence(ocspResponderID=_RESPONDER, producedAt=_GENERALIZED_TIME).under(
        "ASN/CRR/8"
    ),
    ocspRefHash=optional(_OTHER_HASH),
)
_REVOCATION_REFERENCES = several(
    sequence(
        crlids=optional(explicit(0, sequence(crls=several(_CRL_ID)).under("ASN/CRR/3"))),
        ocspids=optional(explicit(1, sequence(ocspResponses=several(_OCSP_ID)).under("ASN/CRR/7"))),
        otherRev=optional(explicit(2, _TYPED)),
    )
)
_REVOCATION_VALUES = sequence(
    crlVals=optional(explicit(0, several(_CRL))),
    ocspVals=optional(explicit(1, several(_BASIC_ANSWER))),
    otherRevVals=optional(explicit(2, _TYPED)),
)

# A.3.23 and A.3.24: archives

_HASH_INDEX = sequence(
    hashIndAlgorithm=_ALGORITHM,
    certificatesHashIndex=several(_OCTETS),
    crlsHashIndex=several(_OCTETS),
    unsignedAttrValuesHashIndex=several(_OCTETS),
)


def _long_term_parts(node: tlv.Node) -> list[Part]:
    """The proof has the same two tags as the extras after it, so its first field tells."""
    second = node.children()[1:2]
    filled = second and second[0].tag & tlv.CONSTRUCTED and second[0].value
    proven = filled and second[0].inner().inner().tag in (tlv.OID, tlv.INTEGER)
    proof = {"poeValue": choice(explicit(0, _TOKEN), explicit(1, _SEQUENCE))} if proven else {}
    return sequence(
        poeDate=_GENERALIZED_TIME,
        **proof,
        extraCertificates=optional(CERTIFICATES.under(None)),
        extraRevocation=optional(CRLS.under(None)),
    ).parts(node)


VALUES = {
    oids.CONTENT_TYPE: _OID.under("ASN/CTY/2"),
    oids.MESSAGE_DIGEST: _OCTETS.under("ASN/MD/2"),
    oids.SIGNING_TIME: _SIGNING_TIME.under("ASN/STI/2"),
    oids.SIGNING_CERTIFICATE: _signing_certificate(_CERTIFICATE_ID).under("ASN/ESS/2"),
    oids.SIGNING_CERTIFICATE_V2: _signing_certificate(_CERTIFICATE_ID_V2).under("ASN/ESSv2/2"),
    oids.COUNTERSIGNATURE: SIGNER_INFO.under("ASN/CS/2"),
    oids.CONTENT_REFERENCE: sequence(
        contentType=_OID, signedContentIdentifier=_OCTETS, originatorSignatureValue=_OCTETS
    ).under("ASN/CR/2"),
    oids.CONTENT_IDENTIFIER: _OCTETS.under("ASN/CI/2"),
    oids.CONTENT_HINTS: _CONTENT_HINTS.under("ASN/CH/2"),
    oids.COMMITMENT_TYPE: _COMMITMENT.under("ASN/CTI/2"),
    oids.SIGNER_LOCATION: _LOCATION.under("ASN/SL/2"),
    oids.SIGNER_ATTRIBUTES_V2: _SIGNER_ATTRIBUTES.under("ASN/SA/2"),
    oids.CONTENT_TIME_STAMP: _TOKEN.under("ASN/CTS/2"),
    oids.MIME_TYPE: _UTF8.under("ASN/MT/2"),
    oids.SIGNATURE_POLICY: choice(_POLICY, _IMPLIED).under("ASN/SPI/2"),
    oids.POLICY_STORE: _STORE.under("ASN/SPS/2"),
    oids.SIGNATURE_TIME_STAMP: _TOKEN.under("ASN/STS/2"),
    oids.CERTIFICATE_REFERENCES: _CERTIFICATE_REFERENCES.under("ASN/CCR/2"),
    oids.REVOCATION_REFERENCES: _REVOCATION_REFERENCES.under("ASN/CRR/2"),
    # Annex A has nothing on the two attribute references, which are of the same types.
    oids.ATTRIBUTE_CERTIFICATE_REFERENCES: _CERTIFICATE_REFERENCES.under("ASN/CCR/2"),
    oids.ATTRIBUTE_REVOCATION_REFERENCES: _REVOCATION_REFERENCES.under("ASN/CRR/2"),
    oids.CERTIFICATE_VALUES: several(_CERTIFICATE).under("ASN/CV/2"),
    oids.REVOCATION_VALUES: _REVOCATION_VALUES.under("ASN/RV/2"),
    oids.C_TIME_STAMP: _TOKEN.under("ASN/ESCTS/2"),
    oids.REFERENCES_TIME_STAMP: _TOKEN.under("ASN/TSCCR/2"),
    oids.ARCHIVE_TIME_STAMP_V3: _TOKEN.under("ASN/ATSV3/2"),
    oids.HASH_INDEX_V3: _HASH_INDEX.under("ASN/ATSHI/2"),
    oids.LONG_TERM_VALIDATION: Shape((tlv.SEQUENCE,), _long_term_parts, "ASN/LTV/2"),
    oids.ARCHIVE_TIME_STAMP_V2: _TOKEN.under("ASN/ATSV2/2"),
}
"""The shape of each attribute's value."""
