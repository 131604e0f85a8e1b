"""Trusted lists that a test writes, signs and serves on loopback."""

import base64
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from lxml import etree
from signxml import XMLSigner

from hsmsign.asn1 import der
from hsmsign.pki.trusted_lists.store import TrustedLists
from hsmsign.pki.trusted_lists.update import update_trusted_lists
from hsmsign.testing import Pki
from tests.support.web import Site

ETSI = "http://uri.etsi.org/TrstSvc/"
INFORMATION = f"{ETSI}TrustedList/SvcInfoExt/"
JOURNAL = "urn:test:official-journal"
NOW = datetime.now(UTC).replace(microsecond=0)
DAY = timedelta(days=1)
LONG_AGO = datetime(2005, 1, 1, tzinfo=UTC)

_STATEMENTS = {"compliance": 1, "qscd": 4, "other-law": 7}
_TYPES = {"esign": 1, "eseal": 2, "web": 3}


def qc_statements(words):
    """The extension for words such as "compliance qscd esign"."""
    words = words.split()
    entries = [
        der.sequence(der.oid(f"0.4.0.1862.1.{_STATEMENTS[w]}")) for w in words if w in _STATEMENTS
    ]
    if types := [der.oid(f"0.4.0.1862.1.6.{_TYPES[w]}") for w in words if w in _TYPES]:
        entries.append(der.sequence(der.oid("0.4.0.1862.1.6"), der.sequence(*types)))
    oid = x509.ObjectIdentifier("1.3.6.1.5.5.7.1.3")
    return x509.UnrecognizedExtension(oid, der.sequence(*entries))


def tag(path, *content):
    text = "".join(map(str, content))
    for name in reversed(path.split("/")):
        text = f"<{name}>{text}</{name.split()[0]}>"
    return text


def identity(certificate):
    encoded = base64.b64encode(certificate.public_bytes(Encoding.DER)).decode()
    return tag("ServiceDigitalIdentity/DigitalId/X509Certificate", encoded)


NON_REPUDIATION = tag('KeyUsage/KeyUsageBit name="nonRepudiation"', "true")


def qualifiers(names, criteria=NON_REPUDIATION, test="all"):
    listed = "".join(f'<Qualifier uri="{INFORMATION}{name}"/>' for name in names.split())
    return tag(
        'Extension Critical="true"/Qualifications/QualificationElement',
        tag("Qualifiers", listed),
        tag(f'CriteriaList assert="{test}"', criteria),
    )


def service(
    certificate,
    kind="CA/QC",
    history=(("granted", LONG_AGO),),
    uses="ForeSignatures ForeSeals",
    extensions="",
    name="Test Service",
):
    """`history` holds each status with its start, the present one first."""
    information = 'Extension Critical="true"/AdditionalServiceInformation/URI'
    extensions += "".join(tag(information, INFORMATION + use) for use in uses.split())
    present, *past = (
        tag("ServiceTypeIdentifier", f"{ETSI}Svctype/{kind}")
        + tag("ServiceName/Name", name)
        + identity(certificate)
        + tag("ServiceStatus", f"{ETSI}TrustedList/Svcstatus/{status}")
        + tag("StatusStartingTime", since.isoformat())
        + tag("ServiceInformationExtensions", extensions)
        for status, since in history
    )
    steps = (tag("ServiceHistoryInstance", step) for step in past)
    return tag("TSPService", tag("ServiceInformation", present), tag("ServiceHistory", *steps))


def pointer(country, url, *signers):
    other = "OtherInformation"
    return tag(
        "OtherTSLPointer",
        tag("ServiceDigitalIdentities", *(identity(signer.certificate) for signer in signers)),
        tag("TSLLocation", url),
        tag(
            "AdditionalInformation",
            tag(f"{other}/SchemeTerritory", country),
            tag(f"{other}/MimeType", "application/vnd.etsi.tsl+xml"),
        ),
    )


def unsigned_list(
    country,
    services=(),
    *,
    sequence=1,
    issued=NOW - DAY / 2,
    next_update=NOW + 90 * DAY,
    version=6,
    pointers=(),
    references=(),
):
    kind = "EUlistofthelists" if country == "EU" else "EUgeneric"
    scheme = tag(
        "SchemeInformation",
        tag("TSLVersionIdentifier", version),
        tag("TSLSequenceNumber", sequence),
        tag("TSLType", f"{ETSI}TrustedList/TSLType/{kind}"),
        tag("SchemeInformationURI", *(tag("URI", url) for url in references)),
        tag("SchemeTerritory", country),
        tag("PointersToOtherTSL", *pointers),
        tag("ListIssueDateTime", issued.isoformat()),
        tag("NextUpdate", tag("dateTime", next_update.isoformat()) if next_update else ""),
    )
    providers = tag(
        "TrustServiceProviderList/TrustServiceProvider",
        tag("TSPInformation/TSPName/Name", "Test Provider"),
        tag("TSPServices", *services),
    )
    opening = f'<TrustServiceStatusList xmlns="http://uri.etsi.org/02231/v2#" Id="list-{sequence}">'
    return f"{opening}{scheme}{providers}</TrustServiceStatusList>".encode()


def signed(xml, key, method="ecdsa-sha256"):
    signer = XMLSigner(
        signature_algorithm=method, c14n_algorithm="http://www.w3.org/2001/10/xml-exc-c14n#"
    )
    root = signer.sign(etree.fromstring(xml), key=key.private_key, cert=[key.certificate])
    return etree.tostring(root)


class Europe:
    """A list of lists that points to AT and BE, on a loopback `Site`."""

    def __init__(self, pki, site):
        self.site = site
        self.url = f"{site.url}/EU"
        self.authority = pki.new_root("Test Scheme Root")
        self.keys = {country: self.new_key(country) for country in ("EU", "AT", "BE")}
        self.first_signer = self.keys["EU"].certificate
        self.publish_list_of_lists()
        self.publish("AT")
        self.publish("BE")

    def new_key(self, name, **options):
        return self.authority.key(f"Test {name} Operator", **{"not_before": LONG_AGO} | options)

    def publish(self, country, *services, key=None, path=None, **options):
        data = signed(unsigned_list(country, services, **options), key or self.keys[country])
        self.site.pages[path or f"/{country}"] = data
        return data

    def publish_list_of_lists(self, *, signers=(), pivots=(), **options):
        pointers = [pointer("EU", self.url, *signers or [self.keys["EU"]])]
        pointers += [
            pointer(c, f"{self.site.url}/{c}", k) for c, k in self.keys.items() if c != "EU"
        ]
        references = [*(self.site.url + path for path in pivots), JOURNAL]
        return self.publish("EU", **{"pointers": pointers, "references": references} | options)

    def update(self, **options):
        """Each country's status."""
        options = {"lotl_signers": self.first_signer} | options
        if "from_folder" not in options:
            options["lotl_url"] = self.url
        return {status.country: status for status in update_trusted_lists(**options)}

    def listing(self, *services, **options):
        """The stored lists, after an update that brings these services."""
        self.publish("AT", *services, **options)
        assert not any(status.errors for status in self.update().values())
        return TrustedLists.load()

    def download(self, folder):
        folder.mkdir(exist_ok=True)
        for number, data in enumerate(self.site.pages.values()):
            (folder / f"download ({number})").write_bytes(data)
        return folder


@pytest.fixture
def pki(tmp_path):
    with Pki(tmp_path / "pki") as pki:
        yield pki


@pytest.fixture
def europe(pki):
    with Site() as site:
        yield Europe(pki, site)
