from datetime import UTC, datetime

import pytest
from cryptography import x509

from hsmsign.crypto.loading import load_certificates
from hsmsign.pki.trusted_lists.store import TrustedLists
from hsmsign.validation.qualification import (
    ADVANCED_WITH_QC,
    NOT_QUALIFIED,
    QUALIFIED_SEAL,
    QUALIFIED_SIGNATURE,
    UNKNOWN,
    qualify_signature,
    qualify_timestamp,
)
from tests.support.trusted_lists import (
    DAY,
    LONG_AGO,
    NON_REPUDIATION,
    NOW,
    qc_statements,
    qualifiers,
    service,
    tag,
)
from tests.support.trusted_lists import europe as europe
from tests.support.trusted_lists import pki as pki

IN_2014 = datetime(2014, 1, 1, tzinfo=UTC)


def path_of(ca, claims="compliance qscd", *more, **options):
    key = ca.key(extensions=[qc_statements(claims), *more], **options)
    return load_certificates([key.certificate, ca.certificate])


def policy(oid):
    return x509.CertificatePolicies([x509.PolicyInformation(x509.ObjectIdentifier(oid), None)])


@pytest.mark.parametrize(
    ("claims", "listed", "expected"),
    [
        ("compliance qscd", "", QUALIFIED_SIGNATURE),
        ("compliance qscd esign", "QCQSCDStatusAsInCert", QUALIFIED_SIGNATURE),
        ("compliance qscd eseal", "", QUALIFIED_SEAL),
        ("compliance eseal", "", ADVANCED_WITH_QC),
        ("compliance qscd web", "", NOT_QUALIFIED),
        ("compliance qscd esign eseal", "", UNKNOWN),
        ("compliance qscd other-law", "", NOT_QUALIFIED),
        ("qscd esign", "QCWithQSCD", NOT_QUALIFIED),
        ("qscd esign", "QCStatement", QUALIFIED_SIGNATURE),
        ("", "QCStatement", UNKNOWN),
        ("", "QCStatement QCForESeal QCQSCDManagedOnBehalf", QUALIFIED_SEAL),
        ("compliance eseal", "QCForESig QCWithQSCD", QUALIFIED_SIGNATURE),
        ("compliance", "QCWithSSCD", ADVANCED_WITH_QC),
        ("compliance qscd", "QCNoQSCD", ADVANCED_WITH_QC),
        ("compliance qscd", "NotQualified", NOT_QUALIFIED),
        ("compliance qscd", "NotQualified QCStatement", UNKNOWN),
        ("compliance qscd", "QCWithQSCD QCNoQSCD", UNKNOWN),
        ("compliance qscd", "QCForLegalPerson", UNKNOWN),
        ("compliance qscd", "Novelty", UNKNOWN),
    ],
)
def test_the_lists_qualifiers_outrank_the_certificate(europe, pki, claims, listed, expected):
    lists = europe.listing(service(pki.ca.certificate, extensions=qualifiers(listed)))
    assert qualify_signature(lists, path_of(pki.ca, claims), NOW, True) == expected


def policies(*oids):
    return tag("PolicySet", *(tag("PolicyIdentifier/Identifier", oid) for oid in oids))


def other(name, oid):
    return tag(f"otherCriteriaList/{name}/Item/Identifier", oid)


@pytest.mark.parametrize(
    ("test", "criteria", "applies"),
    [
        ("all", policies("urn:oid:2.999.7") + NON_REPUDIATION, True),
        ("all", policies("2.999.7", "2.999.8"), False),
        ("all", NON_REPUDIATION.replace("true", "false"), False),
        ("atLeastOne", policies("2.999.8") + policies("2.999.7") + tag("Novelty"), True),
        ("atLeastOne", policies("2.999.8") + tag("Novelty"), None),
        ("none", policies("2.999.8") + tag("Description", "text"), True),
        ("none", tag('CriteriaList assert="all"', NON_REPUDIATION), False),
        ("all", other("CertSubjectDNAttribute", "2.5.4.3"), True),
        ("all", other("CertSubjectDNAttribute", "2.5.4.97"), False),
        ("all", other("ExtendedKeyUsage", "1.3.6.1.5.5.7.3.4"), False),
        ("all", "", None),
    ],
)
def test_criteria_pick_the_certificates_that_a_qualifier_is_for(
    europe, pki, test, criteria, applies
):
    extension = qualifiers("QCWithQSCD", criteria, test)
    lists = europe.listing(service(pki.ca.certificate, extensions=extension))
    result = qualify_signature(lists, path_of(pki.ca, "compliance", policy("2.999.7")), NOW, True)
    assert result == {True: QUALIFIED_SIGNATURE, False: ADVANCED_WITH_QC, None: UNKNOWN}[applies]


def test_the_service_must_be_qualified_at_issuance_and_at_signing(europe, pki):
    history = [("withdrawn", NOW - 10 * DAY), ("granted", NOW - 30 * DAY)]
    lists = europe.listing(service(pki.ca.certificate, history=history))
    results = [
        qualify_signature(
            lists, path_of(pki.ca, not_before=NOW - issued * DAY), NOW - at * DAY, True
        )
        for issued, at in ((20, 15), (20, 5), (40, 15))
    ]
    assert results == [QUALIFIED_SIGNATURE, NOT_QUALIFIED, NOT_QUALIFIED]


@pytest.mark.parametrize("entry", [{"kind": "CA/PKC"}, {"uses": "ForeSeals"}, {"uses": ""}])
def test_a_claim_that_the_list_does_not_back_is_not_qualified(europe, pki, entry):
    lists = europe.listing(service(pki.ca.certificate, **entry))
    assert qualify_signature(lists, path_of(pki.ca), NOW, True) == NOT_QUALIFIED


def test_a_namesake_of_a_listed_ca_is_not_qualified(europe, pki):
    lists = europe.listing(service(pki.ca.certificate))
    assert qualify_signature(lists, path_of(pki.new_root("Test CA")), NOW, True) == NOT_QUALIFIED


def test_the_directive_rules_older_signatures(europe, pki):
    history = [("granted", datetime(2016, 6, 30, 22, tzinfo=UTC)), ("accredited", LONG_AGO)]
    lists = europe.listing(service(pki.ca.certificate, history=history))

    def result(oid, at):
        path = path_of(pki.ca, "", policy(oid), not_before=IN_2014 - DAY)
        return qualify_signature(lists, path, at, True)

    assert result("0.4.0.1456.1.1", IN_2014) == QUALIFIED_SIGNATURE
    assert result("0.4.0.1456.1.1", NOW) == result("0.4.0.1456.1.2", IN_2014) == ADVANCED_WITH_QC
    assert result("2.999.7", IN_2014) == NOT_QUALIFIED


def test_a_listed_root_qualifies_only_its_providers_cas(europe, pki):
    lists = europe.listing(service(pki.root.certificate))
    for organisation, expected in (("TEST provider", QUALIFIED_SIGNATURE), ("Other", UNKNOWN)):
        ca = pki.root.sub_ca(x509.Name.from_rfc4514_string(f"CN=Test CA,O={organisation}"))
        path = path_of(ca) + load_certificates(pki.root.certificate)
        assert qualify_signature(lists, path, NOW, True) == expected


def test_unknown_is_said_as_unknown(europe, pki):
    path = path_of(pki.ca)
    assert qualify_signature(TrustedLists.load(), path, NOW, True) == UNKNOWN
    lists = europe.listing(service(pki.ca.certificate))
    damaged = x509.UnrecognizedExtension(qc_statements("").oid, b"\x30\x01\x00")
    unreadable = load_certificates([pki.key(extensions=[damaged]).certificate, pki.ca.certificate])
    assert qualify_signature(lists, unreadable, NOW, True) == UNKNOWN
    assert qualify_signature(lists, path, NOW, False) == UNKNOWN
    assert qualify_signature(lists, path[:1], NOW, False) == UNKNOWN
    assert qualify_signature(lists, [], NOW, False) == UNKNOWN
    assert qualify_signature(lists, path, NOW + 99 * DAY, True) == UNKNOWN
    withdrawn = service(pki.ca.certificate, history=[("withdrawn", LONG_AGO)])
    lists = europe.listing(service(pki.ca.certificate), withdrawn)
    assert qualify_signature(lists, path, NOW, True) == UNKNOWN


@pytest.mark.parametrize(("country", "expected"), [("BE", UNKNOWN), ("AT", NOT_QUALIFIED)])
def test_unlisted_means_unqualified_only_if_the_countrys_list_is_there(
    europe, pki, country, expected
):
    del europe.site.pages["/BE"]
    europe.update()
    ca = pki.new_root(x509.Name.from_rfc4514_string(f"CN=Test CA,C={country}"))
    assert qualify_signature(TrustedLists.load(), path_of(ca), NOW, True) == expected


def test_a_time_stamp_is_qualified_while_its_service_is(europe, pki):
    plain = pki.new_tsa("Plain TSA").certificate
    path = load_certificates(pki.tsa.certificate)
    assert qualify_timestamp(TrustedLists.load(), path, NOW) is None
    history = [("withdrawn", NOW - DAY), ("granted", LONG_AGO)]
    lists = europe.listing(service(pki.tsa.certificate, "TSA/QTST", history), service(plain, "TSA"))
    moments = (IN_2014, NOW - 2 * DAY, NOW, NOW + 99 * DAY)
    assert [qualify_timestamp(lists, path, at) for at in moments] == [False, True, False, None]
    assert qualify_timestamp(lists, load_certificates(plain), NOW) is False
