"""Each of the 141 assertions: held against the standard's text, and made to fail."""

import hashlib
import re

import pytest

from hsmsign.asn1 import der, oids, tlv
from hsmsign.asn1.der import NULL, explicit, integer, octets, sequence, set_of, utf8
from hsmsign.cades.attributes import TYPES
from hsmsign.cms.signer_info import attribute
from hsmsign.conformance.assertions import ASSERTIONS, FORBIDDEN, IDENTIFIERS, OPTIONAL, RETIRED
from hsmsign.conformance.checker import check
from hsmsign.crypto import digests
from hsmsign.crypto.x509 import parse_certificate
from tests.support.misbuilt import (
    DOCUMENT,
    SHA256,
    adding,
    encapsulated,
    keeping,
    signing_certificate,
    the_signer,
)

OID = der.oid("1.3.6.1.4.1.32473.1")
WRONG = integer(7)
HASH = octets(b"\1" * 32)
POLICY_HASH = sequence(SHA256, HASH)
NAME = sequence(set_of([sequence(der.oid("2.5.4.3"), utf8("Test CA"))]))
GENERALIZED = der.element(tlv.GENERALIZED_TIME, b"20260102030405Z")
UTC = der.element(tlv.UTC_TIME, b"260102030405Z")
V1, V2 = oids.SIGNING_CERTIFICATE, oids.SIGNING_CERTIFICATE_V2

# These only allow something, so no signature breaks them: they pass, or don't apply.
CANNOT_FAIL = {
    "BB/SDCRL/1": "permits CRLs in SignedData",
    "BB/SDCRL/2": "permits OCSP answers in SignedData",
    "BB/CS/1": "permits countersignature",
    "BB/CR/1": "permits content-reference",
    "BB/CI/1": "permits content-identifier",
    "BB/CH/1": "permits content-hints",
    "BB/CTI/1": "permits commitment-type-indication",
    "BB/SL/1": "permits signer-location",
    "BB/SA/1": "permits signer-attributes-v2",
    "BB/CTS/1": "permits content-time-stamp",
    "BB/MT/1": "permits mime-type",
    "BB/SPID/1": "permits signature-policy-identifier",
    "BB/SPS/1": "permits signature-policy-store; the requirement policy-store has its condition",
}


def having(oid, value):
    """A signature with this value, in the set where its attribute belongs."""
    return lambda b: (b.signed if TYPES[oid].signed else b.unsigned)(oid, value)


def misplacing(oid):
    def make(b):
        value = (the_signer(b.file()).signed.first(oid) or tlv.read(b.token)).raw
        return (b.unsigned if TYPES[oid].signed else b.signed)(oid, value)

    return make


def first_version(*fields):
    return lambda b: b.file(b.signer({V2: None, V1: signing_certificate(*fields)}))


def crl_reference(identifier):
    listed = sequence(sequence(sequence(HASH, identifier)))
    return having(oids.REVOCATION_REFERENCES, sequence(sequence(explicit(0, listed))))


def ocsp_reference(*identifier):
    listed = sequence(sequence(sequence(sequence(*identifier))))
    return having(oids.REVOCATION_REFERENCES, sequence(sequence(explicit(1, listed))))


def signer_attributes(number, value):
    return having(oids.SIGNER_ATTRIBUTES_V2, sequence(explicit(number, value)))


def sha1_in_the_second_version(b):
    value = octets(hashlib.sha1(b.certificate.der).digest())
    return b.signed(V2, signing_certificate(digests.SHA1.identifier, value))


def first_version_alone(b):
    return first_version(octets(hashlib.sha1(b.certificate.der).digest()))(b)


def with_issuer_serial(b):
    names = sequence(explicit(4, b.certificate.issuer.der))
    return b.signed(V2, signing_certificate(b.hash, sequence(names, b.certificate.serial_der)))


def of_another_type(b):
    kind = "1.3.6.1.4.1.32473.1"
    signer = b.signer({oids.CONTENT_TYPE: der.oid(kind)})
    return b.file(signer, version=integer(3), content=encapsulated(kind=kind))


def without_the_root(b):
    return keeping(b.made("B-LT"), certificates=lambda c: not parse_certificate(c).self_signed)


def without_the_signers_status(b):
    return keeping(b.made("B-LT"), revocation=lambda data: b.certificate.serial_der not in data)


def without_its_algorithm(index):
    return sequence(*(field.raw for field in tlv.read(index).fields()[1:]))


# For each assertion, a signature that breaks it, and the level that it is held to.
AT_A_LEVEL = {
    "BS/CTY/1": (of_another_type, "B-B"),
    "BS/SDC/1": (lambda b: b.file(certificates=None), "B-B"),
    "BS/STI/1": (having(oids.SIGNING_TIME, None), "B-B"),
    "BB/STS/1": (lambda b: b.file(), "E-T"),
    "BS/SDC/2": (without_the_root, "B-LT"),
    "BS/SDCRL/1": (without_the_signers_status, "B-LT"),
    "BB/ATSV3/1": (lambda b: b.made("B-LT"), "B-LTA"),
    **{
        key: (lambda b, oid=oid: adding(b.made("B-LT"), oid, sequence()), "B-LT")
        for oid, key in FORBIDDEN.items()
    },
}
AS_FOUND = {
    "BS/ALG/1": lambda b: b.file(b.signer(digest=digests.MD5.identifier)),
    "BB/CTY/1": having(oids.CONTENT_TYPE, None),
    "BB/MD/1": having(oids.MESSAGE_DIGEST, None),
    "BB/CMSV": lambda b: b.file(version=None),
    "BB/DAI": lambda b: b.file(digests=None),
    "BB/ECI": lambda b: b.file(content=None),
    "BB/SDC/1": lambda b: b.file(certificates=set_of([b.certificate.der], 0xA0)),
    "BB/SDC/2": lambda b: b.file(certificates=set_of([b.certificate.der, b.issuer] * 2, 0xA0)),
    "BB/SDCRL/3": lambda b: b.file(crls=set_of([b.pki.ca.crl()] * 2, 0xA1)),
    "BB/SI/1": lambda b: b.file(signers=set_of([])),
    "BB/STI/1": having(oids.SIGNING_TIME, GENERALIZED),
    "BB/ESS/1": having(V2, None),
    "BB/ESS/2": sha1_in_the_second_version,
    "BB/ESS/3": first_version(HASH),
    "BB/ESS/4": with_issuer_serial,
    "BS/ESS/1": first_version_alone,
    "BB/ATSHI/1": lambda b: b.archived(label=None),
    **{key: lambda b, oid=oid: b.unsigned(oid, b.token) for oid, key in RETIRED.items()},
    **{key: misplacing(oid) for oid, key in IDENTIFIERS.items()},
    "ASN/CTY/2": having(oids.CONTENT_TYPE, utf8("data")),
    "ASN/CTY/3": having(oids.CONTENT_TYPE, OID),
    "ASN/CTY/4": lambda b: b.file(label=oids.DATA),
    "ASN/MD/2": having(oids.MESSAGE_DIGEST, der.bits(hashlib.sha256(DOCUMENT).digest())),
    "ASN/CMSV/1": lambda b: b.file(version=integer(6)),
    "ASN/DAI/1": lambda b: b.file(digests=set_of([der.oid(digests.SHA256.oid)])),
    "ASN/SAI/1": lambda b: b.file(b.signer(algorithm=sequence(WRONG))),
    "ASN/ECI/1": lambda b: b.file(content=encapsulated(utf8("text"))),
    "ASN/SDC/1": lambda b: b.file(certificates=set_of([b.certificate.der, WRONG], 0xA0)),
    "ASN/SDCRL/1": lambda b: b.file(crls=set_of([b.issuer], 0xA1)),
    "ASN/SI/1": lambda b: b.file(b.signer(signature=None)),
    "ASN/AI/1": lambda b: b.file(b.signer(digest=sequence())),
    "ASN/STI/2": having(oids.SIGNING_TIME, der.element(tlv.UTC_TIME, b"2601020304Z")),
    "ASN/STI/3": having(oids.SIGNING_TIME, GENERALIZED),
    "ASN/ESS/2": having(V1, sequence(WRONG)),
    "ASN/ESS/3": first_version(HASH, WRONG),
    "ASN/ESS/4": first_version(WRONG),
    "ASN/ESS/5": having(V2, signing_certificate(HASH, sequence(NAME, WRONG))),
    "ASN/ESSv2/2": having(V2, sequence(sequence())),
    "ASN/ESSv2/3": having(V2, signing_certificate(SHA256)),
    "ASN/CS/2": having(oids.COUNTERSIGNATURE, sequence(integer(1))),
    "ASN/CR/2": having(oids.CONTENT_REFERENCE, sequence(OID, HASH)),
    "ASN/CI/2": having(oids.CONTENT_IDENTIFIER, utf8("one")),
    "ASN/CH/2": having(oids.CONTENT_HINTS, sequence(der.ia5("text"), OID)),
    "ASN/CTI/2": having(oids.COMMITMENT_TYPE, OID),
    "ASN/CTI/3": having(oids.COMMITMENT_TYPE, sequence(utf8("origin"))),
    "ASN/CTI/4": having(oids.COMMITMENT_TYPE, sequence(OID, sequence(sequence(WRONG)))),
    "ASN/SL/2": having(oids.SIGNER_LOCATION, sequence(der.element(0x80, b"IT"))),
    "ASN/SL/3": having(oids.SIGNER_LOCATION, sequence(explicit(2, sequence(*[utf8("x")] * 7)))),
    "ASN/SL/4": having(oids.SIGNER_LOCATION, sequence()),
    "ASN/SA/2": having(oids.SIGNER_ATTRIBUTES_V2, sequence()),
    "ASN/SA/3": signer_attributes(0, utf8("Director")),
    "ASN/SA/4": signer_attributes(1, sequence()),
    "ASN/SA/5": signer_attributes(0, sequence(attribute(oids.ROLE, WRONG))),
    "ASN/SA/6": signer_attributes(1, sequence(explicit(0, sequence(sequence())))),
    "ASN/SA/7": lambda b: signer_attributes(1, sequence(explicit(0, b.issuer)))(b),
    "ASN/CTS/2": having(oids.CONTENT_TIME_STAMP, sequence(OID)),
    "ASN/MT/2": having(oids.MIME_TYPE, der.ia5("text/plain")),
    "ASN/SPI/2": having(oids.SIGNATURE_POLICY, NULL),
    "ASN/SPI/3": having(oids.SIGNATURE_POLICY, sequence(OID)),
    "ASN/SPI/4": having(oids.SIGNATURE_POLICY, sequence(OID, HASH)),
    "ASN/SPI/5": having(
        oids.SIGNATURE_POLICY,
        sequence(
            OID,
            POLICY_HASH,
            sequence(sequence(der.oid(oids.POLICY_NOTICE), sequence(utf8("n" * 201)))),
        ),
    ),
    "ASN/SPS/2": having(oids.POLICY_STORE, sequence(HASH)),
    "ASN/SPS/3": having(oids.POLICY_STORE, sequence(OID, utf8("policy"))),
    "ASN/STS/2": lambda b: b.unsigned(oids.SIGNATURE_TIME_STAMP, octets(b.token)),
    "ASN/CCR/2": having(oids.CERTIFICATE_REFERENCES, sequence(HASH)),
    "ASN/CCR/3": having(oids.CERTIFICATE_REFERENCES, sequence(sequence(WRONG))),
    "ASN/CCR/4": having(oids.CERTIFICATE_REFERENCES, sequence(sequence(sequence(SHA256)))),
    "ASN/CCR/5": having(oids.CERTIFICATE_REFERENCES, sequence(sequence(sequence(SHA256, WRONG)))),
    "ASN/CRR/2": having(oids.REVOCATION_REFERENCES, sequence(sequence(explicit(3, NULL)))),
    "ASN/CRR/3": crl_reference(WRONG),
    "ASN/CRR/4": crl_reference(sequence(NAME, GENERALIZED)),
    "ASN/CRR/5": crl_reference(sequence(sequence(set_of([])), UTC)),
    "ASN/CRR/6": crl_reference(sequence(sequence(set_of([sequence(OID)])), UTC)),
    "ASN/CRR/7": having(oids.REVOCATION_REFERENCES, sequence(sequence(explicit(1, sequence())))),
    "ASN/CRR/8": ocsp_reference(explicit(1, NAME), UTC),
    "ASN/CRR/9": ocsp_reference(NAME, GENERALIZED),
    "ASN/CRR/10": ocsp_reference(explicit(2, WRONG), GENERALIZED),
    "ASN/CV/2": lambda b: b.unsigned(oids.CERTIFICATE_VALUES, sequence(b.pki.ca.crl())),
    "ASN/RV/2": lambda b: b.unsigned(oids.REVOCATION_VALUES, sequence(b.pki.ca.crl())),
    "ASN/ESCTS/2": lambda b: b.unsigned(oids.C_TIME_STAMP, b.file()),
    "ASN/TSCCR/2": having(oids.REFERENCES_TIME_STAMP, WRONG),
    "ASN/ATSV3/1": lambda b: b.archived(under=oids.SIGNATURE_TIME_STAMP),
    "ASN/ATSV3/2": having(oids.ARCHIVE_TIME_STAMP_V3, sequence()),
    "ASN/ATSHI/1": lambda b: b.archived(label=oids.HASH_INDEX_V2),
    "ASN/ATSHI/2": lambda b: b.archived(without_its_algorithm),
    "ASN/LTV/2": having(oids.LONG_TERM_VALIDATION, sequence(UTC)),
    "ASN/ATSV2/2": having(oids.ARCHIVE_TIME_STAMP_V2, HASH),
}
BREAKING = {key: (make, None) for key, make in AS_FOUND.items()} | AT_A_LEVEL


def results(signature, level=None):
    return {each.id.removeprefix("CAdES_"): each for each in check(signature, level).assertions}


@pytest.fixture(scope="module")
def standard(spec):
    """Each assertion's id and text, in the order of the standard."""
    text = (spec / "ts-119-124-4.txt").read_text().replace("CAdES ASN/", "CAdES_ASN/")
    return re.findall(r"TA id:\W*(CAdES_[\w/]+)(.*?)Tag:", text, re.DOTALL)


def test_ids_and_prescription_levels_are_those_of_the_standard(standard):
    stated = [(id_, re.search(r"Prescription level:\W*(\w+)", text)[1]) for id_, text in standard]
    assert len(stated) == 141
    assert [(rule.id, rule.prescription) for rule in ASSERTIONS.values()] == stated


def test_object_identifiers_are_those_of_the_standard(standard):
    texts = dict(standard)
    for oid, key in IDENTIFIERS.items():
        arcs = re.search(r"\{(.*?)\}", texts[f"CAdES_{key}"], re.DOTALL)[1]
        numbers = [*re.findall(r"\((\d+)\)", arcs), arcs.split()[-1]]
        assert ".".join(numbers) == oid, key


def test_every_assertion_either_has_a_breaking_signature_or_only_permits():
    permitted = {key for key, rule in ASSERTIONS.items() if rule.prescription == "permitted"}
    assert CANNOT_FAIL.keys() == permitted
    assert BREAKING.keys() == ASSERTIONS.keys() - permitted


def test_the_unspoiled_signatures_break_nothing(build):
    for signature in (build.file(), build.stamped(), build.made("B-LT"), build.archived()):
        report = check(signature)
        assert [each for each in report.assertions + report.requirements if each.findings] == []


@pytest.mark.parametrize("key", BREAKING)
def test_a_broken_assertion_says_what_was_found_and_where(build, key):
    make, level = BREAKING[key]
    report = check(make(build), level)
    (broken,) = (each for each in report.assertions if each.id == f"CAdES_{key}")
    mandatory = broken.prescription == "mandatory"
    assert broken.result == ("fail" if mandatory else "warning")
    assert report.conformant is not mandatory
    assert broken.findings[0].found
    assert broken.findings[0].where.startswith(("signer 1", "SignedData", "ContentInfo"))


@pytest.mark.parametrize("oid", OPTIONAL, ids=OPTIONAL.values())
def test_a_permitted_attribute_passes_when_present_and_else_does_not_apply(build, oid):
    assert results(having(oid, sequence())(build))[OPTIONAL[oid]].result == "pass"
    assert results(build.file())[OPTIONAL[oid]].result == "not-applicable"


def test_crls_and_answers_are_told_apart(build):
    def both(signature):
        return [results(signature)[key].result for key in ("BB/SDCRL/1", "BB/SDCRL/2")]

    assert both(build.file(crls=set_of([build.pki.ca.crl()], 0xA1))) == ["pass", "not-applicable"]
    assert both(build.made("B-LT")) == ["not-applicable", "pass"]


def test_only_the_innermost_type_is_blamed(build):
    found = results(AS_FOUND["ASN/CRR/10"](build))
    assert [key for key, each in found.items() if each.result == "fail"] == ["ASN/CRR/10"]
    (finding,) = found["ASN/CRR/10"].findings
    assert finding.found == "found INTEGER where OCTET STRING belongs"
    assert finding.where == (
        "signer 1, complete-revocation-references, "
        "[1].ocspids.ocspResponses[1].ocspIdentifier.ocspResponderID"
    )


@pytest.mark.parametrize(
    ("key", "make"),
    [
        ("ASN/STI/3", having(oids.SIGNING_TIME, der.element(0x18, b"20500101000000Z"))),
        ("ASN/SA/5", signer_attributes(0, sequence(attribute(oids.CLAIMED_SAML, HASH)))),
        (
            "ASN/SA/5",
            signer_attributes(
                0, sequence(attribute(oids.ROLE, sequence(explicit(1, der.element(0x86, b"a:b")))))
            ),
        ),
        ("ASN/CH/2", having(oids.CONTENT_HINTS, sequence(OID))),
        ("ASN/CRR/10", ocsp_reference(explicit(2, HASH), GENERALIZED)),
        ("ASN/CRR/4", crl_reference(sequence(NAME, UTC))),
        ("ASN/SPS/3", having(oids.POLICY_STORE, sequence(OID, der.ia5("file:policy")))),
        ("BB/ESS/2", first_version_alone),
        (
            "ASN/LTV/2",
            lambda b: b.unsigned(
                oids.LONG_TERM_VALIDATION,
                sequence(GENERALIZED, explicit(0, b.token), explicit(0, b.issuer)),
            ),
        ),
        (
            "ASN/LTV/2",
            lambda b: b.unsigned(
                oids.LONG_TERM_VALIDATION, sequence(GENERALIZED, explicit(1, b.pki.ca.crl()))
            ),
        ),
    ],
)
def test_forms_that_we_never_write_pass_too(build, key, make):
    assert results(make(build))[key].result == "pass"


@pytest.mark.parametrize(
    ("key", "make"),
    [
        ("ASN/SI/1", lambda b: b.file(b.signer(order=lambda each: sorted(each)[::-1]))),
        ("ASN/SI/1", having(oids.MIME_TYPE, b"\x0c\x81\x03a/b")),
        ("ASN/SI/1", having(oids.CONTENT_IDENTIFIER, der.element(0x24, HASH))),
        ("ASN/SI/1", having(oids.COMMITMENT_TYPE, b"\x30\x80" + OID + b"\0\0")),
        ("ASN/MT/2", having(oids.MIME_TYPE, der.element(tlv.UTF8_STRING, b"\xff"))),
        ("ASN/CH/2", having(oids.CONTENT_HINTS, sequence(der.oid(oids.DATA)))),
        ("ASN/CMSV/1", lambda b: b.file(version=HASH)),
        ("ASN/ECI/1", lambda b: b.file(content=encapsulated(NAME, "1.3.6.1.4.1.32473.1"))),
        ("BB/DAI", lambda b: b.file(digests=set_of([]))),
        ("BB/SI/1", lambda b: b.file(signers=None)),
        ("BS/ALG/1", lambda b: b.stamped(digest="md5")),
        ("BS/STI/1", lambda b: b.file(b.signer(extra=[attribute(oids.SIGNING_TIME, UTC)]))),
        ("BB/ATSHI/1", lambda b: keeping(b.archived(), certificates=lambda c: c != b.issuer)),
    ],
)
def test_other_ways_to_break_an_assertion(build, key, make):
    assert results(make(build))[key].result == "fail"
