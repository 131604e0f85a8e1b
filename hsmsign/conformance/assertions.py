"""The 141 assertions of TS 119 124-4, under their own ids and in their order.

The checks name them without the `CAdES_` that every id starts with. BS/ binds baseline
signatures alone, BB/ all of CAdES, and ASN/ the syntax of whatever is present.
"""

from collections.abc import Iterator

from hsmsign.asn1 import oids
from hsmsign.cades.attributes import TYPES, name_of
from hsmsign.conformance.rules import MANDATORY, PERMITTED, RECOMMENDED, Rule, cms, en

PREFIX = "CAdES_"

# 5.3.3 to 5.3.13
OPTIONAL = {
    oids.COUNTERSIGNATURE: "BB/CS/1",
    oids.CONTENT_REFERENCE: "BB/CR/1",
    oids.CONTENT_IDENTIFIER: "BB/CI/1",
    oids.CONTENT_HINTS: "BB/CH/1",
    oids.COMMITMENT_TYPE: "BB/CTI/1",
    oids.SIGNER_LOCATION: "BB/SL/1",
    oids.SIGNER_ATTRIBUTES_V2: "BB/SA/1",
    oids.CONTENT_TIME_STAMP: "BB/CTS/1",
    oids.MIME_TYPE: "BB/MT/1",
    oids.SIGNATURE_POLICY: "BB/SPID/1",
    oids.POLICY_STORE: "BB/SPS/1",
}
# 7.2.1 and 7.2.2
FORBIDDEN = {
    oids.CERTIFICATE_REFERENCES: "BS/CCR/1",
    oids.REVOCATION_REFERENCES: "BS/CRR/1",
    oids.ATTRIBUTE_CERTIFICATE_REFERENCES: "BS/ACR/1",
    oids.ATTRIBUTE_REVOCATION_REFERENCES: "BS/ARR/1",
    oids.CERTIFICATE_VALUES: "BS/CV/1",
    oids.REVOCATION_VALUES: "BS/RV/1",
    oids.C_TIME_STAMP: "BS/ESCTS/1",
    oids.REFERENCES_TIME_STAMP: "BS/TSCCR/1",
}
# 8.2.2
RETIRED = {
    oids.ARCHIVE_TIME_STAMP_V1: "BB/ATS/1",
    oids.ARCHIVE_TIME_STAMP_V2: "BB/ATSV2/1",
    oids.LONG_TERM_VALIDATION: "BB/LTV/1",
}


def _shall(key: str, source: str, statement: str) -> Rule:
    return Rule(key, MANDATORY, source, statement)


def _should(key: str, source: str, statement: str) -> Rule:
    return Rule(key, RECOMMENDED, source, statement)


def _may(key: str, source: str, statement: str) -> Rule:
    return Rule(key, PERMITTED, source, statement)


_LEVELS = (
    # Clause 5: B-B
    _shall("BS/ALG/1", en("6.2.1"), "Nothing is hashed with MD5."),
    _shall("BB/CTY/1", en("5.1.1"), "A signer has one content-type."),
    _shall("BS/CTY/1", en("6.3"), "The content-type is id-data."),
    _shall("BB/MD/1", en("5.1.2"), "A signer has one message-digest."),
    _shall("BB/CMSV", cms("5.1"), "SignedData states its version."),
    _shall("BB/DAI", cms("5.1"), "SignedData lists digest algorithms."),
    _shall("BB/ECI", cms("5.1"), "SignedData has its encapContentInfo."),
    _should("BB/SDC/1", cms("5.1"), "SignedData holds the certificates of the signer's path."),
    _should("BB/SDC/2", cms("5.1"), "SignedData holds no certificate twice."),
    _shall("BS/SDC/1", en("6.3"), "SignedData holds the signer's certificate."),
    _may("BB/SDCRL/1", cms("5.1"), "SignedData may hold CRLs."),
    _may("BB/SDCRL/2", cms("5.1"), "SignedData may hold OCSP answers."),
    _should("BB/SDCRL/3", cms("5.1"), "SignedData holds no CRL or OCSP answer twice."),
    _shall("BB/SI/1", cms("5.1"), "SignedData has at least one signer."),
    _shall("BB/STI/1", en("5.2.1"), "The signing-time has the type that its year calls for."),
    _shall("BS/STI/1", en("6.3"), "A signer has one signing-time."),
    _shall("BB/ESS/1", en("5.2.2"), "A signer has a signing-certificate, of either version."),
    _shall("BB/ESS/2", en("5.2.2"), "A SHA-1 certificate hash goes in signing-certificate."),
    _shall("BB/ESS/3", en("5.2.2"), "Any other certificate hash goes in signing-certificate-v2."),
    _should("BB/ESS/4", en("5.2.2"), "The signing certificate's reference has no issuerSerial."),
    _should("BS/ESS/1", en("6.3"), "A signer has signing-certificate-v2."),
    *(
        _may(key, en(TYPES[oid].clause), f"A signer may have {name_of(oid)}.")
        for oid, key in OPTIONAL.items()
    ),
    # Clause 6: B-T
    _shall("BB/STS/1", en("5.3"), "From B-T and E-T on, a signer has a signature-time-stamp."),
    # Clause 7: B-LT
    *(
        _shall(key, en("6.3"), f"B-LT and B-LTA have no {name_of(oid)}.")
        for oid, key in FORBIDDEN.items()
    ),
    _shall("BS/SDC/2", en("6.3"), "From B-LT on, every certificate for validation is present."),
    _shall("BS/SDCRL/1", en("6.3"), "From B-LT on, all revocation data for validation is present."),
    # Clause 8: B-LTA
    _shall("BB/ATSV3/1", en("5.5.3"), "B-LTA and E-A have an archive-time-stamp-v3."),
    _shall("BB/ATSHI/1", en("5.5.2"), "Each archive-time-stamp-v3 has a sound ats-hash-index-v3."),
    *(
        _shall(key, en(TYPES[oid].clause), f"A new signature has no {name_of(oid)}.")
        for oid, key in RETIRED.items()
    ),
)

IDENTIFIERS: dict[str, str] = {}
"""For each attribute of annex A, the assertion about its object identifier."""


def _syntax(code: str, source: str, *statements: str) -> Iterator[Rule]:
    for number, statement in enumerate(statements, 1):
        yield _shall(f"ASN/{code}/{number}", source, statement)


def _attribute(code: str, oid: str, *statements: str) -> Iterator[Rule]:
    """Annex A starts each attribute with its identifier."""
    kind = TYPES[oid]
    IDENTIFIERS[oid] = f"ASN/{code}/1"
    identifier = f"{oid} stands for the {'signed' if kind.signed else 'unsigned'} {kind.name}."
    return _syntax(code, en(kind.clause), identifier, *statements)


def _stamp(code: str, oid: str) -> Iterator[Rule]:
    return _attribute(code, oid, f"The value of {name_of(oid)} is a time-stamp token.")


_ANNEX_A = (
    *_attribute("CTY", oids.CONTENT_TYPE, "The value of content-type is an object identifier."),
    _shall("ASN/CTY/3", cms("4"), f"Plain data goes by {oids.DATA} wherever its type is named."),
    _shall("ASN/CTY/4", cms("5"), f"SignedData goes by {oids.SIGNED_DATA}."),
    *_attribute("MD", oids.MESSAGE_DIGEST, "The value of message-digest is an OCTET STRING."),
    *_syntax("CMSV", cms("10.2.5"), "A version is an integer from 1 to 5."),
    *_syntax("DAI", cms("10.1.1"), "digestAlgorithms is a set of algorithm identifiers."),
    *_syntax("SAI", cms("10.1.2"), "signatureAlgorithm is an algorithm identifier."),
    *_syntax("ECI", cms("5.2"), "encapContentInfo is a content type and perhaps an OCTET STRING."),
    *_syntax("SDC", cms("10.2.3"), "Each member of certificates is one of the CertificateChoices."),
    *_syntax("SDCRL", cms("10.2.1"), "Each member of crls is a CRL, or what its label says."),
    *_syntax("SI", cms("5.3"), "A SignerInfo has its fields in order, and signedAttrs in DER."),
    *_syntax("AI", cms("10.1"), "An algorithm identifier is a SEQUENCE that starts with an OID."),
    *_attribute(
        "STI",
        oids.SIGNING_TIME,
        "The value of signing-time is a UTCTime or GeneralizedTime, in whole seconds of UTC.",
        "The years 1950 to 2049 take a UTCTime, and all others a GeneralizedTime.",
    ),
    *_attribute(
        "ESS",
        oids.SIGNING_CERTIFICATE,
        "signing-certificate is a list of ESSCertID, and perhaps one of policies.",
        "An ESSCertID is a hash, and perhaps an IssuerSerial.",
        "A certificate's hash is an OCTET STRING.",
        "An IssuerSerial is GeneralNames and a serial number.",
    ),
    *_attribute(
        "ESSv2",
        oids.SIGNING_CERTIFICATE_V2,
        "signing-certificate-v2 is a list of ESSCertIDv2, and perhaps one of policies.",
        "An ESSCertIDv2 is an algorithm (SHA-256 if absent), a hash, and perhaps an IssuerSerial.",
    ),
    *_attribute("CS", oids.COUNTERSIGNATURE, "A countersignature is a SignerInfo."),
    *_attribute(
        "CR",
        oids.CONTENT_REFERENCE,
        "content-reference is a content type, a content identifier and a signature value.",
    ),
    *_attribute("CI", oids.CONTENT_IDENTIFIER, "content-identifier is an OCTET STRING."),
    *_attribute("CH", oids.CONTENT_HINTS, "content-hints is a UTF8String and a content type."),
    *_attribute(
        "CTI",
        oids.COMMITMENT_TYPE,
        "commitment-type-indication is a commitment type, and perhaps a list of qualifiers.",
        "A commitment type is an object identifier.",
        "A commitment's qualifier is an object identifier, and perhaps a value.",
    ),
    *_attribute(
        "SL",
        oids.SIGNER_LOCATION,
        "signer-location has a country [0], a locality [1] and an address [2], each optional.",
        "An address is one to six directory strings.",
        "signer-location is not empty.",
    ),
    *_attribute(
        "SA",
        oids.SIGNER_ATTRIBUTES_V2,
        "signer-attributes-v2 has one or more of claims [0], certificates [1] and assertions [2].",
        "The claims are a list of attributes.",
        "The certificates are a list of attribute certificates [0], or ones in other syntax [1].",
        "A claim is a type and a set of directory strings, roles or SAML assertions.",
        "An attribute certificate is a body, an algorithm and a signature.",
        "The body of an attribute certificate has the fields of RFC 5755.",
    ),
    *_stamp("CTS", oids.CONTENT_TIME_STAMP),
    *_attribute("MT", oids.MIME_TYPE, "mime-type is a UTF8String."),
    *_attribute(
        "SPI",
        oids.SIGNATURE_POLICY,
        "signature-policy-identifier names its policy; an implied one is not allowed.",
        "A policy is named by an OID, a hash, and perhaps a list of qualifiers.",
        "A policy's hash is an algorithm and an OCTET STRING.",
        "A policy's qualifier is a URI, a notice or the specification of its syntax.",
    ),
    *_attribute(
        "SPS",
        oids.POLICY_STORE,
        "signature-policy-store is the specification of a syntax, and a document.",
        "The stored document is an OCTET STRING, or a URI in an IA5String.",
    ),
    *_stamp("STS", oids.SIGNATURE_TIME_STAMP),
    *_attribute(
        "CCR",
        oids.CERTIFICATE_REFERENCES,
        "Certificate references are a list of hashes, each perhaps with an IssuerSerial.",
        "An OtherHash is a bare SHA-1 hash, or one with its algorithm.",
        "A hash with its algorithm is a SEQUENCE of the algorithm and the value.",
        "A hash value is an OCTET STRING.",
    ),
    *_attribute(
        "CRR",
        oids.REVOCATION_REFERENCES,
        "Revocation references are a list of groups of CRLs [0], answers [1] and others [2].",
        "A CRLListID holds a list of hashes, each perhaps with a CrlIdentifier.",
        "A CrlIdentifier is a name, a UTCTime, and perhaps a number.",
        "A name is a list of sets, none of them empty.",
        "A part of a name is a type and a value.",
        "An OcspListID holds a list of OcspIdentifier, each perhaps with a hash.",
        "An OcspIdentifier is a responder and a GeneralizedTime.",
        "A responder goes by its name [1] or by the hash of its key [2].",
        "The hash of a responder's key is an OCTET STRING.",
    ),
    *_attribute("CV", oids.CERTIFICATE_VALUES, "certificate-values is a list of certificates."),
    *_attribute(
        "RV",
        oids.REVOCATION_VALUES,
        "revocation-values has CRLs [0], basic OCSP answers [1] and others [2], each optional.",
    ),
    *_stamp("ESCTS", oids.C_TIME_STAMP),
    *_stamp("TSCCR", oids.REFERENCES_TIME_STAMP),
    *_stamp("ATSV3", oids.ARCHIVE_TIME_STAMP_V3),
    *_attribute(
        "ATSHI", oids.HASH_INDEX_V3, "ats-hash-index-v3 is an algorithm and three lists of hashes."
    ),
    *_attribute(
        "LTV",
        oids.LONG_TERM_VALIDATION,
        "long-term-validation is a time, and perhaps a proof, certificates and revocation data.",
    ),
    *_stamp("ATSV2", oids.ARCHIVE_TIME_STAMP_V2),
)

ASSERTIONS = {rule.id: rule._replace(id=PREFIX + rule.id) for rule in (*_LEVELS, *_ANNEX_A)}
