"""The one table of attributes, which signing, validation, `inspect` and `check` all read."""

from typing import NamedTuple

from hsmsign.asn1 import oids


class AttributeType(NamedTuple):
    oid: str
    name: str
    signed: bool
    clause: str
    """Of EN 319 122-1, unless it names another document."""
    schema: str | None = None
    """Its type in asn1.etsi, where it is a structure of its own."""
    repeats: bool = False
    deprecated: bool = False
    stamp: str | None = None
    """The kind of time-stamp that it holds."""


def _signed(oid: str, name: str, clause: str, schema: str | None = None) -> AttributeType:
    return AttributeType(oid, name, True, clause, schema)


def _unsigned(oid: str, name: str, clause: str, schema: str | None = None) -> AttributeType:
    return AttributeType(oid, name, False, clause, schema)


def _stamp(oid: str, name: str, clause: str, kind: str) -> AttributeType:
    return AttributeType(oid, name, kind == "content", clause, repeats=True, stamp=kind)


def _repeating(row: AttributeType) -> AttributeType:
    return row._replace(repeats=True)


def _deprecated(row: AttributeType) -> AttributeType:
    return row._replace(deprecated=True)


_ROWS = (
    _signed(oids.CONTENT_TYPE, "content-type", "5.1.1"),
    _signed(oids.MESSAGE_DIGEST, "message-digest", "5.1.2"),
    _signed(oids.SIGNING_TIME, "signing-time", "5.2.1"),
    _signed(oids.SIGNING_CERTIFICATE, "signing-certificate", "5.2.2.2", "SigningCertificate"),
    _signed(
        oids.SIGNING_CERTIFICATE_V2, "signing-certificate-v2", "5.2.2.3", "SigningCertificateV2"
    ),
    _signed(
        oids.COMMITMENT_TYPE, "commitment-type-indication", "5.2.3", "CommitmentTypeIndication"
    ),
    _signed(oids.CONTENT_HINTS, "content-hints", "5.2.4.1", "ContentHints"),
    _signed(oids.MIME_TYPE, "mime-type", "5.2.4.2"),
    _signed(oids.SIGNER_LOCATION, "signer-location", "5.2.5", "SignerLocation"),
    _signed(oids.SIGNER_ATTRIBUTES_V2, "signer-attributes-v2", "5.2.6.1", "SignerAttributeV2"),
    _repeating(_unsigned(oids.COUNTERSIGNATURE, "countersignature", "5.2.7")),
    _stamp(oids.CONTENT_TIME_STAMP, "content-time-stamp", "5.2.8", "content"),
    _signed(
        oids.SIGNATURE_POLICY, "signature-policy-identifier", "5.2.9", "SignaturePolicyIdentifier"
    ),
    _unsigned(oids.POLICY_STORE, "signature-policy-store", "5.2.10", "SignaturePolicyStore"),
    _signed(oids.CONTENT_REFERENCE, "content-reference", "5.2.11", "ContentReference"),
    _signed(oids.CONTENT_IDENTIFIER, "content-identifier", "5.2.12"),
    _stamp(oids.SIGNATURE_TIME_STAMP, "signature-time-stamp", "5.3", "signature"),
    _unsigned(oids.HASH_INDEX_V3, "ats-hash-index-v3", "5.5.2", "HashIndex"),
    _stamp(oids.ARCHIVE_TIME_STAMP_V3, "archive-time-stamp-v3", "5.5.3", "archive-v3"),
    _unsigned(
        oids.CERTIFICATE_REFERENCES, "complete-certificate-references", "A.1.1.1", "CertificateRefs"
    ),
    _unsigned(oids.CERTIFICATE_VALUES, "certificate-values", "A.1.1.2"),
    _unsigned(
        oids.REVOCATION_REFERENCES, "complete-revocation-references", "A.1.2.1", "RevocationRefs"
    ),
    _unsigned(oids.REVOCATION_VALUES, "revocation-values", "A.1.2.2"),
    _unsigned(
        oids.ATTRIBUTE_CERTIFICATE_REFERENCES,
        "attribute-certificate-references",
        "A.1.3",
        "CertificateRefs",
    ),
    _unsigned(
        oids.ATTRIBUTE_REVOCATION_REFERENCES,
        "attribute-revocation-references",
        "A.1.4",
        "RevocationRefs",
    ),
    _stamp(
        oids.REFERENCES_TIME_STAMP, "time-stamped-certs-crls-references", "A.1.5.1", "references"
    ),
    _stamp(oids.C_TIME_STAMP, "CAdES-C-time-stamp", "A.1.5.2", "c-timestamp"),
    _deprecated(
        _signed(
            oids.OTHER_SIGNING_CERTIFICATE,
            "other-signing-certificate",
            "A.2.2",
            "OtherSigningCertificate",
        )
    ),
    _deprecated(_signed(oids.SIGNER_ATTRIBUTES, "signer-attributes", "A.2.3", "SignerAttribute")),
    _deprecated(_repeating(_unsigned(oids.ARCHIVE_TIME_STAMP_V1, "archive-time-stamp", "A.2.4"))),
    _deprecated(_stamp(oids.ARCHIVE_TIME_STAMP_V2, "archive-time-stamp-v2", "A.2.4", "archive-v2")),
    _deprecated(_repeating(_unsigned(oids.LONG_TERM_VALIDATION, "long-term-validation", "A.2.5"))),
    _deprecated(_unsigned(oids.HASH_INDEX_V1, "ats-hash-index", "A.2.6")),
    _deprecated(_unsigned(oids.HASH_INDEX_V2, "ats-hash-index-v2", "A.2.6", "HashIndex")),
    _repeating(_unsigned(oids.INTERNAL_EVIDENCE_RECORD, "internal-evidence-record", "RFC 4998, A")),
    _repeating(_unsigned(oids.EXTERNAL_EVIDENCE_RECORD, "external-evidence-record", "RFC 4998, A")),
    _signed(
        oids.ALGORITHM_PROTECTION, "cms-algorithm-protection", "RFC 6211", "AlgorithmProtection"
    ),
    _signed(oids.SMIME_CAPABILITIES, "smime-capabilities", "RFC 8551, 2.5.2", "Capabilities"),
)
TYPES = {row.oid: row for row in _ROWS}
STAMP_KINDS = {row.oid: row.stamp for row in _ROWS if row.stamp}

EVIDENCE_RECORDS = (oids.INTERNAL_EVIDENCE_RECORD, oids.EXTERNAL_EVIDENCE_RECORD)
LEGACY_ARCHIVES = (
    oids.ARCHIVE_TIME_STAMP_V1,
    oids.ARCHIVE_TIME_STAMP_V2,
    oids.LONG_TERM_VALIDATION,
)
"""These cover SignedData's certificates and CRLs as a whole, and so freeze them (5.5.3)."""
NOT_EVALUATED = (oids.ARCHIVE_TIME_STAMP_V1, oids.LONG_TERM_VALIDATION)


def name_of(oid: str) -> str:
    return TYPES[oid].name if oid in TYPES else oid
