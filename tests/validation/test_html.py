import hashlib
import re
from datetime import UTC, datetime

import pytest

from hsmsign import SignedAttributes, Signer, Validator
from tests.support.browser import Browser
from tests.support.cli import hsmsign
from tests.support.trusted_lists import DAY, NOW, qc_statements, service
from tests.support.trusted_lists import europe as europe
from tests.support.trusted_lists import pki as pki

TEXT = b"Pay 100 euros."
MARKUP = '</title></svg><img src=x onerror="a=1"><script>\u202e'


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with Browser(tmp_path_factory.mktemp("chromium")) as browser:
        yield browser


@pytest.fixture
def show(browser, pki, tmp_path):
    """Run verify --report and open the page, which must be sound whatever it says."""

    def run(files, *options):
        for name, data in files.items():
            (tmp_path / name).write_bytes(data)
        page = tmp_path / "report.html"
        names = [tmp_path / name for name in files]
        ran = hsmsign("verify", *names, "--trust", pki.root_path, "--report", page, *options)
        browser.open(page)
        browser.screenshot(tmp_path / "report.png")
        assert browser.requests == [page.as_uri()]
        assert browser.each("script, img, link, a, iframe, object, [onerror]") == []
        for width in (360, 860):
            browser.resize(width)
            assert browser.evaluate("document.documentElement.scrollWidth") == width
        return ran.status

    return run


def timeline(browser, scope=""):
    """Each row's label, and where its mark starts and ends."""
    box = "e.querySelector(':scope > path, :scope > circle').getBBox()"
    rows = browser.each(
        f"{scope} svg g", f"[e.querySelector('text').textContent, {box}.x, {box}.width]"
    )
    return {label: (x, x + width) for label, x, width in rows}


def test_a_pass_shows_verdict_document_signer_and_timeline_on_one_sheet(europe, pki, browser, show):
    pki.clock.set(NOW - 200 * DAY)
    key = pki.key(extensions=[qc_statements("compliance qscd eseal")])
    options = {"tsa": pki.tsa_url, "trust": pki.trust, "clock": pki.clock}
    signature = Signer(key, level="B-LTA", **options).sign(TEXT)
    pki.clock.reset()
    europe.listing(service(pki.ca.certificate), service(pki.tsa.certificate, "TSA/QTST"))
    assert show({"invoice.xml.p7m": signature}, "--eu") == 0
    headings = [heading.replace("\n", " ") for heading in browser.each("h1, h2")]
    assert headings == ["Passed: invoice.xml.p7m", "Document", "Passed Signer: Test Signer"]
    facts = browser.each("dd")
    assert facts[:3] == ["invoice.xml", "14 bytes", hashlib.sha256(TEXT).hexdigest()]
    assert "qualified electronic seal" in facts
    assert browser.each("td:last-child") == ["yes", "yes"]
    rows = timeline(browser)
    assert rows["Signature time-stamp"] < rows["Validated"] < rows["Renew by"]
    assert rows["Validated"][1] < rows["Test Signer"][1] < rows["Renew by"][0]
    assert {"Test CA", "Test TSA", "Archive time-stamp"} < set(rows)
    assert len(re.findall(rb"/Type /Page\b", browser.pdf())) == 1


def test_a_failure_leads_with_its_reason(pki, browser, show):
    assert show({"a.txt.p7m": Signer(pki.key()).sign(TEXT).replace(b"100 e", b"900 e")}) == 1
    verdict = browser.each(".verdict > *")
    assert verdict[:2] == ["Failed: a.txt.p7m", "The document is not the one that was signed."]
    assert "HASH_FAILURE" in verdict[-1]
    assert "Renew by" not in browser.evaluate("document.body.textContent")


def test_three_signers_are_shown_and_markup_stays_text(pki, browser, show):
    revoked = pki.key("Revoked Signer", not_before=NOW - 300 * DAY)
    signature = Signer(pki.key("First Signer")).sign(TEXT)
    attributes = SignedAttributes(roles=[MARKUP], locality=MARKUP, content_hint="x" * 5000)
    signature = Signer(pki.key(MARKUP), attributes=attributes).cosign(signature)
    signature = Signer(revoked).cosign(signature)
    pki.revoke(revoked.certificate, at=NOW - 100 * DAY)
    assert show({"<b>&amp;.p7m": signature}) == 3
    shown = MARKUP.replace("\u202e", "\\u202e")
    names, badges = browser.each("h2 bdi"), browser.each("h2 .badge")
    assert dict(zip(names, badges, strict=True)) == {
        "First Signer": "Passed",
        shown: "Passed",
        "Revoked Signer": "Indeterminate",
    }
    assert browser.evaluate("document.title") == "Indeterminate: <b>&amp;.p7m"
    assert browser.each(".verdict p")[0].startswith("Revoked Signer: ")
    assert f"{shown} (claimed by the signer)" in browser.each("dd")
    assert "\u202e" not in browser.evaluate("document.body.textContent")
    rows = timeline(browser, ".signature:has(.INDETERMINATE)")
    assert rows["Revoked Signer"] < rows["Certificate revoked"] < rows["Validated"]


def test_a_batch_lists_every_file_and_a_weaker_policy_shows_on_top(pki, browser, show):
    forever = pki.key(not_after=datetime(9999, 12, 31, tzinfo=UTC))
    good = Signer(pki.key("Witness")).countersign(Signer(forever).sign(TEXT))
    assert show({"a.p7m": good, "b.p7m": b"no signature"}, "--revocation", "skip") == 4
    assert browser.each("h1") == ["Indeterminate: 1 of 2 files passed", "Passed: a.p7m"]
    assert browser.each("td .badge") == ["Passed", "Not read"]
    assert "Revocation was not checked. See 1 warning" in browser.each("article .verdict")[0]
    assert browser.each(".counter h2 bdi") == ["Witness"]


def test_a_bare_time_stamp_is_not_presented_as_a_signature(pki):
    page = Validator(pki.trust).verify(pki.tsa.stamp(TEXT), TEXT).html()
    assert "Nobody has signed it." in page
    assert "Signer" not in page
