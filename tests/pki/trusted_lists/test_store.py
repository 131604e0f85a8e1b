import pickle
import subprocess
import sys

import pytest
from cryptography import x509

from hsmsign.asn1 import der
from hsmsign.crypto.loading import load_certificate, load_certificates
from hsmsign.crypto.names import Name
from hsmsign.errors import FileError
from hsmsign.pki.anchors import Purpose
from hsmsign.pki.trusted_lists.store import TrustedLists
from tests.support.trusted_lists import DAY, LONG_AGO, NOW, service, tag
from tests.support.trusted_lists import europe as europe
from tests.support.trusted_lists import pki as pki


def anchors(lists, certificate, purpose=Purpose.SIGNING):
    return lists.anchors(load_certificate(certificate)[0].subject, purpose)


def test_nothing_stored_trusts_nothing_and_says_so(pki):
    lists = TrustedLists.load()
    assert anchors(lists, pki.ca.certificate) == []
    assert [code for code, _ in lists.warnings(NOW)] == ["trusted-lists-missing"]


@pytest.mark.parametrize(
    ("kind", "uses", "expected"),
    [
        ("CA/QC", "ForeSeals ForWebSiteAuthentication", [Purpose.SIGNING]),
        ("CA/PKC", "", [Purpose.SIGNING]),
        ("CA/QC", "ForWebSiteAuthentication", []),
        ("TSA/QTST", "", [Purpose.TIME_STAMPING]),
        ("Certstatus/OCSP/QC", "", [Purpose.REVOCATION]),
        ("EDS/Q", "", []),
    ],
)
def test_a_service_anchors_only_what_its_type_allows(europe, pki, kind, uses, expected):
    lists = europe.listing(service(pki.ca.certificate, kind, uses=uses))
    assert [p for p in Purpose if anchors(lists, pki.ca.certificate, p)] == expected


def test_a_service_anchors_only_while_its_history_says_so(europe, pki):
    history = [
        ("withdrawn", NOW - 10 * DAY),
        ("accredited", NOW - 40 * DAY),
        ("granted", NOW - 20 * DAY),
        ("accreditationrevoked", NOW - 30 * DAY),
        ("granted", NOW - 5 * DAY),  # the past can't outrank the present status
    ]
    lists = europe.listing(service(pki.ca.certificate, history=history))
    (anchor,) = anchors(pickle.loads(pickle.dumps(lists)), pki.ca.certificate)
    trusted = [
        days for days in (41, 40, 31, 30, 20, 11, 10, 4) if anchor.trusted_at(NOW - days * DAY)
    ]
    assert trusted == [40, 31, 20, 11]


def test_a_closed_list_vouches_for_nothing_after_its_issue(europe, pki):
    lists = europe.listing(service(pki.ca.certificate), issued=NOW - DAY, next_update=None)
    assert anchors(lists, pki.ca.certificate)[0].periods == ((LONG_AGO, NOW - DAY),)


@pytest.mark.parametrize(("critical", "trusted"), [("true", False), ("false", True)])
def test_an_unknown_critical_extension_voids_a_service(europe, pki, critical, trusted):
    extension = tag(f'Extension Critical="{critical}"/Novelty')
    lists = europe.listing(service(pki.ca.certificate, extensions=extension))
    assert anchors(lists, pki.ca.certificate)[0].trusted_at(NOW) is trusted


def test_an_unreadable_entry_spoils_no_other(europe, pki):
    odd = service(pki.root.certificate).replace("2005-01-01", "some day")
    lists = europe.listing(odd, service(pki.ca.certificate))
    assert [len(anchors(lists, ca.certificate)) for ca in (pki.root, pki.ca)] == [0, 1]


def test_a_name_is_found_in_any_case_and_string_type(europe, pki):
    ca = pki.new_root(x509.Name.from_rfc4514_string("CN=Test CA"))
    lists = europe.listing(service(ca.certificate))

    def found(text):
        attribute = der.sequence(der.oid("2.5.4.3"), der.element(0x13, text))
        return len(lists.anchors(Name(der.sequence(der.set_of([attribute]))), Purpose.SIGNING))

    assert (found(b" TEST  ca"), found(b"TestCA")) == (1, 0)


def test_a_responder_belongs_to_its_own_provider(europe, pki):
    own, foreign = pki.key("Own").certificate, pki.key("Foreign").certificate
    europe.publish("BE", service(foreign, "Certstatus/OCSP"))
    lists = europe.listing(service(pki.ca.certificate), service(own, "Certstatus/OCSP"))
    ca, *others = load_certificates([pki.ca.certificate, own, foreign, pki.root.certificate])
    assert [lists.same_provider(other, ca) for other in others] == [True, False, False]


def test_missing_and_old_lists_are_warned_of(europe):
    del europe.site.pages["/BE"]
    europe.publish("AT", next_update=NOW + DAY)
    europe.update()
    (missing, absent), (old, lapsed) = TrustedLists.load().warnings(NOW + 2 * DAY)
    assert (missing, old) == ("trusted-lists-missing", "trusted-lists-old")
    assert absent.endswith(": BE") and lapsed.endswith(": AT")
    assert len(TrustedLists.load().warnings(NOW)) == 1


def test_a_damaged_store_is_refused(europe, pki):
    path = europe.listing(service(pki.ca.certificate, history=[("withdrawn", NOW)])).path
    good = path.read_bytes()
    for data in (b"", good[:-1], good.replace(b"withdrawn", b"granted")):
        path.write_bytes(data)
        with pytest.raises(FileError, match="damaged"):
            TrustedLists.load()


def test_using_the_lists_needs_no_xml_library(europe, pki):
    europe.listing(service(pki.root.certificate))
    code = f"""
import sys
sys.modules.update(lxml=None, signxml=None)
from hsmsign.crypto.loading import load_certificate, load_certificates
from hsmsign.pki.trusted_lists.update import TrustedLists
import hsmsign.validation.qualification
print(len(TrustedLists.load().services_of(load_certificate({str(pki.root_path)!r})[0])))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "1\n"
