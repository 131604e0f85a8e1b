import re
import sys

import pytest

from hsmsign import limits
from hsmsign.errors import Error, FileError
from hsmsign.pki.trusted_lists.store import TrustedLists
from hsmsign.pki.trusted_lists.update import stored_trusted_lists
from tests.support.forge import YEAR
from tests.support.trusted_lists import DAY, JOURNAL, NOW, pointer, service, signed, unsigned_list
from tests.support.trusted_lists import europe as europe
from tests.support.trusted_lists import pki as pki


def codes(status):
    return [error.code for error in status.errors]


def refusal(europe, **options):
    """The code of an update that must fail and change nothing."""
    path = TrustedLists.load().path
    before = path.exists() and path.read_bytes()
    with pytest.raises(Error) as caught:
        europe.update(**options)
    assert (path.exists() and path.read_bytes()) == before
    return caught.value.code


def names():
    return [listed.name for listed in TrustedLists.load().services_in("AT")]


def test_lists_are_fetched_verified_and_stored(europe, pki):
    europe.publish("AT", service(pki.ca.certificate), version=5)
    first = europe.update()
    assert [(s.country, s.outcome, s.state, s.services) for s in first.values()] == [
        ("EU", "updated", "current", 0),
        ("AT", "updated", "current", 1),
        ("BE", "updated", "current", 0),
    ]
    europe.publish("BE", sequence=2)
    again = europe.update(lotl_signers=())
    assert [s.outcome for s in again.values()] == ["unchanged", "unchanged", "updated"]
    assert [s.sequence for s in stored_trusted_lists()] == [1, 1, 2]


def test_a_list_signed_with_rsa_pss_verifies(europe):
    key = europe.keys["AT"] = europe.new_key("AT", key_type="rsa2048")
    europe.publish_list_of_lists()
    europe.site.pages["/AT"] = signed(unsigned_list("AT"), key, "sha256-rsa-MGF1")
    assert europe.update()["AT"].outcome == "updated"


def test_a_list_is_never_trusted_for_naming_its_own_signer(europe):
    assert refusal(europe, lotl_signers=()) == "lotl-signers-needed"
    assert europe.site.seen == []
    assert refusal(europe, lotl_signers=(), confirm=lambda *_: False) == "lotl-signers-declined"
    stranger = europe.new_key("EU").certificate
    assert (
        refusal(europe, lotl_signers=stranger, confirm=lambda *_: True) == "list-signer-untrusted"
    )
    assert {seen.path for seen in europe.site.seen} == {"/EU"}


def test_confirmed_signers_are_remembered_and_never_asked_for_again(europe):
    asked = []

    def confirm(signers, journal):
        asked.append(([signer.subject for signer in signers], journal))
        return True

    europe.update(lotl_signers=(), confirm=confirm)
    intruder = europe.new_key("Other")
    europe.publish_list_of_lists(sequence=2, key=intruder, signers=[intruder])
    assert refusal(europe, lotl_signers=(), confirm=confirm) == "list-signer-untrusted"
    assert asked == [(["CN=Test EU Operator,O=hsmsign sandbox"], JOURNAL)]


def wrapped(good, forged):
    """The forged list, with the genuine one inside it and the signature moved to the top."""
    signature = re.search(rb"<ds:Signature.*</ds:Signature>", good, re.S)[0]
    end = b"</TrustServiceStatusList>"
    return forged.replace(end, good.replace(signature, b"") + signature + end)


def spoiled(europe, pki):
    listed = [service(pki.ca.certificate, name="Forged")]
    forged = unsigned_list("AT", listed, sequence=9)
    good = europe.publish("AT", service(pki.ca.certificate, name="Newer"), sequence=8)
    signature = re.search(rb"<ds:Signature.*</ds:Signature>", good, re.S)[0]
    return {
        "altered": good.replace(b"Newer", b"Forged"),
        "bad signature value": re.sub(rb"(SignatureValue>)[^<]{8}", rb"\1AAAAAAAA", good),
        "empty signature value": re.sub(rb"(SignatureValue>)[^<]+", rb"\1", good),
        "unsigned": forged,
        "cut short": good[:-40],
        "html": b"<html>Down for maintenance</html>",
        "wrapped": wrapped(good, forged),
        "wrapped under the same id": wrapped(good, forged.replace(b"list-9", b"list-8")),
        "two signatures": good.replace(signature, signature * 2),
        "signed by another country": signed(forged, europe.keys["BE"]),
        "of another country": signed(unsigned_list("BE", listed, sequence=9), europe.keys["AT"]),
        "lapsed": europe.publish("AT", *listed, sequence=9, next_update=NOW - DAY / 4),
        "older": europe.publish("AT", *listed, sequence=4),
        "reissued earlier": europe.publish("AT", *listed, sequence=5, issued=NOW - 9 * DAY),
        "future version": europe.publish("AT", *listed, sequence=9, version=7),
        "dtd": b"<!DOCTYPE TrustServiceStatusList>" + good,
        "absent": None,
    }


@pytest.mark.parametrize(
    ("fault", "code"),
    [
        ("altered", "list-signature-broken"),
        ("bad signature value", "list-signature-broken"),
        ("empty signature value", "list-signature-broken"),
        ("unsigned", "list-unsigned"),
        ("cut short", "list-malformed"),
        ("html", "list-malformed"),
        ("wrapped", "list-signature-broken"),
        ("wrapped under the same id", "list-signature-broken"),
        ("two signatures", "list-signature-broken"),
        ("signed by another country", "list-signer-untrusted"),
        ("of another country", "list-misplaced"),
        ("lapsed", "list-lapsed"),
        ("older", "list-older"),
        ("reissued earlier", "list-older"),
        ("future version", "list-malformed"),
        ("dtd", "list-malformed"),
        ("absent", "list-unreachable"),
    ],
)
def test_a_bad_list_is_named_and_the_last_good_copy_stays(europe, pki, fault, code):
    europe.listing(service(pki.ca.certificate, name="Good"), sequence=5)
    europe.site.pages["/AT"] = spoiled(europe, pki)[fault]
    europe.publish("BE", sequence=2)
    result = europe.update()
    assert (result["AT"].outcome, codes(result["AT"]), names()) == ("failed", [code], ["Good"])
    assert f"{europe.site.url}/AT" in result["AT"].errors[0].message
    assert result["BE"].outcome == "updated"


def test_what_the_signature_leaves_out_is_not_read(europe, pki):
    good = europe.publish("AT", service(pki.ca.certificate, name="Whole Name"))
    smuggled = unsigned_list("AT", [service(pki.root.certificate, name="Forged")], sequence=2)
    europe.site.pages["/AT"] = good.replace(b"Whole Name", b"Whole<!-- cut --> Name").replace(
        b"</ds:Signature>", b"<ds:Object>%b</ds:Object></ds:Signature>" % smuggled
    )
    europe.update()
    assert names() == ["Whole Name"]


def test_no_dtd_or_entity_is_resolved(europe, tmp_path):
    good, url = europe.site.pages["/AT"], f"{europe.site.url}/outside"
    (tmp_path / "outside").write_text("<unclosed")
    laughs = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(12))
    for doctype, entity in (
        (f'SYSTEM "{url}"', ""),
        (f'[<!ENTITY % p SYSTEM "{url}"> %p;]', ""),
        (f'[<!ENTITY e SYSTEM "{(tmp_path / "outside").as_uri()}">]', "&e;"),
        (f'[<!ENTITY e0 "x">{laughs}]', "&e12;"),
    ):
        body = good.replace(b"Test Provider", entity.encode())
        europe.site.pages["/AT"] = f"<!DOCTYPE TrustServiceStatusList {doctype}>".encode() + body
        (error,) = europe.update()["AT"].errors
        assert error.code == "list-malformed"
        assert "has a DTD" in error.message or entity == "&e12;"
    assert "/outside" not in {seen.path for seen in europe.site.seen}


def test_an_expired_signer_is_refused_unless_the_list_is_closed(europe):
    europe.keys["AT"] = europe.new_key("AT", not_after=NOW - 5 * DAY)
    europe.publish_list_of_lists()
    europe.publish("AT", issued=NOW - 9 * DAY)
    assert codes(europe.update()["AT"]) == ["list-signer-expired"]
    europe.publish("AT", issued=NOW - 9 * DAY, next_update=None)
    assert europe.update()["AT"].state == "closed"


def test_a_list_past_the_size_limit_is_refused(europe, tmp_path, monkeypatch):
    europe.site.pages["/AT"] += b" " * 20_000
    monkeypatch.setattr(limits, "TRUSTED_LIST_BYTES", limits.Limit("bytes in a list", 20_000))
    assert codes(europe.update()["AT"]) == ["limit-exceeded"]
    result = europe.update(from_folder=europe.download(tmp_path / "lists"))
    assert codes(result["??"]) == ["limit-exceeded"]


def test_a_bad_list_of_lists_changes_nothing(europe):
    good = europe.publish_list_of_lists(sequence=5)
    europe.update()
    europe.publish("AT", sequence=2)
    for code, data in {
        "list-signature-broken": good.replace(b"/BE<", b"/XX<"),
        "list-older": europe.publish_list_of_lists(sequence=4),
        "list-lapsed": europe.publish_list_of_lists(sequence=6, next_update=NOW - DAY / 4),
        "list-malformed": good[:900],
        "list-unreachable": None,
    }.items():
        europe.site.pages["/EU"] = data
        assert refusal(europe) == code


def test_a_country_that_leaves_the_list_of_lists_is_dropped(europe, pki):
    europe.listing(service(pki.ca.certificate))
    del europe.keys["AT"]
    europe.publish_list_of_lists(sequence=2)
    assert (list(europe.update()), names()) == (["EU", "BE"], [])


@pytest.fixture
def successors(europe):
    """Two pivots, each of which hands over to a new signer and retires the one before."""
    second, third = europe.new_key("Second"), europe.new_key("Third")
    past = {"issued": NOW - 400 * DAY, "next_update": NOW - 200 * DAY}
    europe.publish_list_of_lists(sequence=2, signers=[second], path="/p2.xml", **past)
    europe.publish_list_of_lists(sequence=3, signers=[third], path="/p3.xml", key=second, **past)
    europe.publish_list_of_lists(sequence=4, signers=[third], pivots=PIVOTS, key=third)
    return second, third


PIVOTS = ["/p3.xml", "/p2.xml"]


def test_pivots_lead_to_the_present_signer_and_are_fetched_once(europe, successors):
    assert europe.update()["EU"].sequence == 4
    third = successors[1]
    europe.publish_list_of_lists(sequence=5, signers=[third], pivots=PIVOTS, key=third)
    assert europe.update()["EU"].sequence == 5
    assert [seen.path for seen in europe.site.seen if seen.path in PIVOTS] == PIVOTS


def test_pivots_work_from_a_folder(europe, successors, tmp_path):
    result = europe.update(from_folder=europe.download(tmp_path / "lists"))
    assert (result["EU"].sequence, result["EU"].errors, europe.site.seen) == (4, (), [])


def test_a_gap_in_the_pivots_is_refused(europe, successors):
    good = europe.site.pages.pop("/p2.xml")
    assert refusal(europe) == "list-unreachable"
    europe.site.pages["/p2.xml"] = good.replace(b"/BE<", b"/XX<")
    assert refusal(europe) == "list-signature-broken"
    europe.publish_list_of_lists(sequence=2, signers=successors, key=successors[0], path="/p2.xml")
    assert refusal(europe) == "list-signer-untrusted"


def test_a_retired_signer_stays_retired(europe, successors):
    current = europe.site.pages["/EU"]
    europe.publish_list_of_lists(sequence=9, pivots=PIVOTS)
    assert refusal(europe) == "list-signer-untrusted"
    europe.site.pages["/EU"] = current
    europe.update()
    europe.publish_list_of_lists(sequence=9)
    assert refusal(europe) == "list-signer-untrusted"


def test_the_list_that_retires_its_own_signer_can_be_read_twice(europe):
    europe.publish_list_of_lists(signers=[europe.new_key("Second")])
    assert [europe.update()["EU"].outcome for _ in range(2)] == ["updated", "unchanged"]


def test_a_new_journal_notice_outranks_the_pivots_before_it(europe, successors):
    references = [JOURNAL, *(europe.site.url + path for path in PIVOTS)]
    europe.publish_list_of_lists(sequence=9, references=references)
    assert europe.update()["EU"].sequence == 9


def test_an_unverified_list_cannot_point_at_another_private_host(europe, successors):
    references = [f"http://localhost:{europe.site.port}{path}" for path in PIVOTS]
    europe.publish_list_of_lists(sequence=4, references=references, key=successors[1])
    assert refusal(europe) == "private-address"
    assert europe.update(allow_hosts=["localhost"])["EU"].sequence == 4


def test_a_folder_is_read_by_content_and_missing_countries_are_kept(europe, pki, tmp_path):
    europe.listing(service(pki.ca.certificate, name="Kept"))
    folder = tmp_path / "lists"
    (folder / "subfolder").mkdir(parents=True)
    (folder / "AT.xml").write_text("<notes/>")
    (folder / "photo").write_bytes(bytes(range(256)))
    (folder / "earlier").write_bytes(europe.publish("BE", sequence=2, next_update=NOW - DAY / 4))
    (folder / "liste é.txt").write_text(europe.publish("BE", sequence=3).decode(), "utf-16")
    result = europe.update(from_folder=folder, lotl_signers=(), offline=True)
    assert [(s.outcome, s.sequence, s.errors) for s in result.values()] == [
        ("unchanged", 1, ()),
        ("absent", 1, ()),
        ("updated", 3, ()),
    ]
    assert names() == ["Kept"]
    assert (
        refusal(europe, from_folder=folder, lotl_signers=(), at=NOW + 99 * DAY)
        == "no-list-of-lists"
    )


def test_strays_in_a_folder_are_named(europe, tmp_path):
    europe.publish("FR", key=europe.keys["AT"])
    europe.site.pages["/stub"] = europe.site.pages["/AT"][:150]
    result = europe.update(from_folder=europe.download(tmp_path / "lists"))
    assert (codes(result["FR"]), codes(result["??"])) == (["list-unknown"], ["list-malformed"])


def test_a_broken_list_of_lists_does_not_fall_back_to_an_earlier_one(europe, tmp_path):
    europe.site.pages["/newer"] = europe.publish_list_of_lists(sequence=2, path="/newer")[:-9]
    assert refusal(europe, from_folder=europe.download(tmp_path / "lists")) == "list-malformed"


def test_wrong_usage_is_explained(europe, tmp_path, monkeypatch):
    assert refusal(europe, offline=True) == "conflicting-options"
    assert refusal(europe, from_folder=tmp_path, lotl_url=europe.url) == "conflicting-options"
    assert refusal(europe, from_folder=tmp_path) == "no-trusted-list"
    assert refusal(europe, from_folder=tmp_path / "absent") == "unreadable"
    monkeypatch.setitem(sys.modules, "signxml", None)
    assert refusal(europe) == "missing-extra"
    assert europe.site.seen == []


def test_a_slower_update_does_not_undo_a_faster_one(europe):
    old = europe.site.pages["/BE"]

    def overtaken(handler):
        europe.publish("BE", sequence=2)
        europe.update()
        handler.answer(200, old)

    europe.site.pages["/BE"] = overtaken
    with pytest.raises(FileError, match="another update"):
        europe.update()
    assert TrustedLists.load().editions["BE"].sequence == 2


def test_an_expired_signer_can_not_back_date_a_pivot(europe):
    expired, thief = europe.new_key("Old EU", not_after=NOW - 2 * YEAR), europe.new_key("Thief")
    europe.publish_list_of_lists(signers=[europe.keys["EU"], expired], sequence=5)
    europe.update()
    dates = {"issued": NOW - 3 * YEAR, "next_update": NOW - 2 * YEAR}
    europe.publish_list_of_lists(signers=[thief], key=expired, sequence=6, path="/6.xml", **dates)
    europe.publish_list_of_lists(signers=[thief], key=thief, sequence=7, pivots=["/6.xml"])
    assert refusal(europe) == "list-signer-untrusted"


def test_an_expired_signer_can_not_back_date_a_closed_list(europe):
    expired = europe.new_key("Old AT", not_after=NOW - YEAR)
    own = pointer("EU", europe.url, europe.keys["EU"])
    both = pointer("AT", f"{europe.site.url}/AT", europe.keys["AT"], expired)
    europe.publish_list_of_lists(pointers=[own, both])
    europe.listing(sequence=5)
    europe.publish("AT", key=expired, sequence=999, issued=NOW - 2 * YEAR, next_update=None)
    status = europe.update()["AT"]
    assert (status.sequence, codes(status)) == (5, ["list-older"])


@pytest.mark.parametrize("signed_again", [True, False])
def test_a_list_goes_with_the_key_that_signed_it(europe, pki, signed_again):
    europe.listing(service(pki.ca.certificate), sequence=999)
    europe.site.pages["/AT"] = b"down"
    assert europe.update()["AT"].sequence == 999
    europe.keys["AT"] = europe.new_key("New AT")
    europe.publish_list_of_lists(sequence=2)
    if signed_again:
        europe.publish("AT", sequence=6)
    status = europe.update()["AT"]
    expected = ("current", 6) if signed_again else ("missing", None)
    assert (status.state, status.sequence, status.services) == (*expected, 0)


def test_an_edition_that_was_dated_ahead_does_not_shut_out_the_next(europe, pki):
    europe.listing(service(pki.ca.certificate), sequence=5, issued=NOW + 30 * DAY)
    europe.publish("AT", sequence=6)
    status = europe.update()["AT"]
    assert (status.sequence, status.services) == (6, 0)
