"""The types of EN 319 122-1 annex D, RFC 5126 and RFC 2634 that asn1crypto lacks."""

from asn1crypto import cms, core, ocsp, tsp, x509


def _sequence(name: str, *fields: tuple[object, ...]) -> type:
    return type(name, (core.Sequence,), {"_fields": list(fields)})


def _choice(name: str, *alternatives: tuple[object, ...]) -> type:
    return type(name, (core.Choice,), {"_alternatives": list(alternatives)})


def _many(child: type) -> type:
    return type(f"{child.__name__}s", (core.SequenceOf,), {"_child_spec": child})


def _optional(explicit: int | None = None) -> dict[str, object]:
    return {"optional": True} if explicit is None else {"optional": True, "explicit": explicit}


# An identifier and a value that it defines. Unlike asn1crypto's own, it takes any identifier.
Typed = _sequence("Typed", ("id", core.ObjectIdentifier), ("value", core.Any, _optional()))

CommitmentTypeIndication = _sequence(
    "CommitmentTypeIndication",
    ("commitment_type", core.ObjectIdentifier),
    ("qualifiers", _many(Typed), _optional()),
)
ContentHints = _sequence(
    "ContentHints",
    ("description", core.UTF8String, _optional()),
    ("content_type", core.ObjectIdentifier),
)
ContentReference = _sequence(
    "ContentReference",
    ("content_type", core.ObjectIdentifier),
    ("content_identifier", core.OctetString),
    ("signature_value", core.OctetString),
)
SignerLocation = _sequence(
    "SignerLocation",
    ("country", x509.DirectoryString, _optional(0)),
    ("locality", x509.DirectoryString, _optional(1)),
    ("postal_address", _many(x509.DirectoryString), _optional(2)),
)

SignerAttribute = _many(
    _choice(
        "SignerAttributeChoice",
        ("claimed", _many(Typed), {"explicit": 0}),
        ("certified", cms.AttributeCertificateV2, {"explicit": 1}),
    )
)
_Certified = _choice(
    "Certified",
    ("attribute_certificate", cms.AttributeCertificateV2, {"explicit": 0}),
    ("other", Typed, {"explicit": 1}),
)
SignerAttributeV2 = _sequence(
    "SignerAttributeV2",
    ("claimed", _many(Typed), _optional(0)),
    ("certified", _many(_Certified), _optional(1)),
    ("signed_assertions", _many(Typed), _optional(2)),
)

_HashWithAlgorithm = _sequence(
    "HashWithAlgorithm", ("algorithm", Typed), ("hash", core.OctetString)
)
_OtherHash = _choice("OtherHash", ("sha1", core.OctetString), ("other", _HashWithAlgorithm))
_OtherCertID = _sequence(
    "OtherCertID", ("hash", _OtherHash), ("issuer_serial", tsp.IssuerSerial, _optional())
)
CertificateRefs = _many(_OtherCertID)
OtherSigningCertificate = _sequence(
    "OtherSigningCertificate",
    ("certs", CertificateRefs),
    ("policies", x509.CertificatePolicies, _optional()),
)

SignaturePolicyIdentifier = _choice(
    "SignaturePolicyIdentifier",
    (
        "explicit",
        _sequence(
            "SignaturePolicyId",
            ("policy", core.ObjectIdentifier),
            ("hash", _HashWithAlgorithm),
            ("qualifiers", _many(Typed), _optional()),
        ),
    ),
    ("implied", core.Null),
)
SignaturePolicyStore = _sequence(
    "SignaturePolicyStore",
    ("specification", _choice("Spec", ("oid", core.ObjectIdentifier), ("uri", core.IA5String))),
    ("document", _choice("Document", ("encoded", core.OctetString), ("uri", core.IA5String))),
)

_CrlIdentifier = _sequence(
    "CrlIdentifier",
    ("issuer", x509.Name),
    ("issued", x509.Time),
    ("number", core.Integer, _optional()),
)
_CrlValidatedID = _sequence(
    "CrlValidatedID", ("hash", _OtherHash), ("identifier", _CrlIdentifier, _optional())
)
_OcspIdentifier = _sequence(
    "OcspIdentifier", ("responder", ocsp.ResponderId), ("produced_at", core.GeneralizedTime)
)
_OcspResponsesID = _sequence(
    "OcspResponsesID", ("identifier", _OcspIdentifier), ("hash", _OtherHash, _optional())
)
RevocationRefs = _many(
    _sequence(
        "CrlOcspRef",
        ("crls", _sequence("CRLListID", ("entries", _many(_CrlValidatedID))), _optional(0)),
        ("ocsp", _sequence("OcspListID", ("entries", _many(_OcspResponsesID))), _optional(1)),
        ("other", Typed, _optional(2)),
    )
)

_Hashes = _many(core.OctetString)
HashIndex = _sequence(
    "HashIndex",
    ("algorithm", Typed),
    ("certificates", _Hashes),
    ("crls", _Hashes),
    ("unsigned_attributes", _Hashes),
)
AlgorithmProtection = _sequence(
    "AlgorithmProtection",
    ("digest_algorithm", Typed),
    ("signature_algorithm", Typed, {"implicit": 1, "optional": True}),
    ("mac_algorithm", Typed, {"implicit": 2, "optional": True}),
)
SigningCertificate = tsp.SigningCertificate
SigningCertificateV2 = tsp.SigningCertificateV2
Capabilities = _many(Typed)
