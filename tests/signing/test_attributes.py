"""The optional attributes, from the library and from the command."""

import hashlib

import pytest
from asn1crypto import core
from cryptography import x509

from hsmsign import SignedAttributes, Signer, UsageError, Validator, inspect
from hsmsign.asn1 import der, oids
from hsmsign.cades.attributes import TYPES
from hsmsign.conformance.checker import check
from hsmsign.testing import Sandbox
from hsmsign.testing.soft_key import pem
from tests.support.cli import hsmsign
from tests.support.decoded import by_bouncy_castle
from tests.support.judges import OPENSSL
from tests.support.misbuilt import DOCUMENT, the_signer

POLICY = "1.3.6.1.4.1.32473.1"
POLICY_TEXT = "Règles de signature\n".encode()
SAML = "<Assertion>Łódź</Assertion>".encode()
TEXTS = {
    "mime_type": "text/plain; charset=utf-8",
    "content_hint": "Договор № 7",
    "content_id": "契約-7",
    "commitment": "proof-of-approval",
    "country": "Ελλάδα",
    "locality": "São Paulo",
    "address": ["Straße 1", "٢ شارع", "3 🏠", "4", "5", "6"],
    "roles": ["Président", "会計"],
    "policy": POLICY,
    "policy_uri": "https://example.com/política.pdf",
    "policy_notice": "ñ" * 200,
    "policy_spec": "1.3.6.1.4.1.32473.2",
}
FLAGS = ("content_timestamp", "policy_store", "algorithm_protection", "issuer_serial")
OPTIONS = {
    "roles": "--role",
    "attribute_certificates": "--attribute-cert",
    "signed_assertions": "--signed-assertion",
}


def arguments(values):
    for name, value in values.items():
        option = OPTIONS.get(name, "--" + name.replace("_", "-"))
        for each in value if isinstance(value, list) else [value]:
            yield from [option] if each is True else [option, each]


@pytest.fixture(scope="module")
def box(tmp_path_factory):
    with Sandbox(tmp_path_factory.mktemp("attributes")) as sandbox:
        sandbox.key = sandbox.open_key()
        sandbox.document = saved(sandbox, "document.txt", DOCUMENT)
        yield sandbox


def saved(box, name, data):
    (box.folder / name).write_bytes(data)
    return box.folder / name


def sign(box, **values):
    return Signer(box.key, attributes=SignedAttributes(**values)).sign(DOCUMENT)


@pytest.fixture(scope="module")
def everything(box):
    holder = x509.load_der_x509_certificate(box.key.certificate.der)
    certified = box.pki.attribute_certificate(holder, "urn:role:notary")
    return {
        **TEXTS,
        **dict.fromkeys(FLAGS, True),
        "reply_to": saved(box, "first.p7m", sign(box, content_id="first")),
        "attribute_certificates": [saved(box, "role.ac", certified)],
        "saml": [saved(box, "claimed.xml", SAML)],
        "signed_assertions": [saved(box, "signed.xml", SAML + b"<Signature/>")],
        "policy_file": saved(box, "policy.txt", POLICY_TEXT),
    }


@pytest.fixture(scope="module", params=["library", "command"])
def signature(request, box, everything):
    authority = saved(box, "authority.pem", pem(box.pki.ca.attribute_authority.certificate))
    if request.param == "library":
        attributes = SignedAttributes(**everything)
        signer = Signer(box.key, attributes=attributes, tsa=box.pki.tsa_url, chain=authority)
        return signer.sign(DOCUMENT)
    more = ("--tsa", box.pki.tsa_url, "--chain", authority, *arguments(everything))
    ran = hsmsign("sign", box.document, "--key", box.uri, "-o", "-", *more, env=box.env)
    assert ran.status == 0, ran.err
    return ran.stdout


def test_every_attribute_passes_check_verify_and_openssl(box, signature):
    report = check(signature, "B-B")
    assert report.conformant
    assert [each.id for each in report.assertions if each.findings] == ["CAdES_BB/ESS/4"]
    permitted = [each for each in report.assertions if each.prescription == "permitted"]
    absent = [each.id for each in permitted if each.result != "pass"]
    assert absent == ["CAdES_BB/SDCRL/1", "CAdES_BB/SDCRL/2", "CAdES_BB/CS/1"]
    assert Validator(box.pki.trust).verify(signature)
    assert OPENSSL.accepts(signature, DOCUMENT, box.pki.root_path)


def test_bouncy_castle_decodes_what_went_in(box, everything, signature):
    assert by_bouncy_castle(signature) == {
        "commitment": ["1.2.840.113549.1.9.16.6.5"],
        "hint": [TEXTS["content_hint"]],
        "hint-type": ["1.2.840.113549.1.7.1"],
        "content-id": [TEXTS["content_id"]],
        "country": [TEXTS["country"]],
        "locality": [TEXTS["locality"]],
        "address": TEXTS["address"],
        "claim": ["2.5.4.72 Président", "2.5.4.72 会計", f"0.4.0.19122.1.2 #{SAML.hex()}"],
        "certified": [everything["attribute_certificates"][0].read_bytes().hex()],
        "policy": [POLICY],
        "policy-hash": [hashlib.sha256(POLICY_TEXT).hexdigest()],
        "policy-uri": ["https://example.com/pol%C3%ADtica.pdf"],
        "policy-notice": [TEXTS["policy_notice"]],
        "policy-qualifier": [f"0.4.0.19122.2.1 {TEXTS['policy_spec']}"],
        "content-imprint": [hashlib.sha256(DOCUMENT).hexdigest()],
        "certificate-hash": [hashlib.sha256(box.key.certificate.der).hexdigest()],
        "certificate-serial": [str(box.key.certificate.serial)],
        "protected": ["2.16.840.1.101.3.4.2.1", "1.2.840.10045.4.3.2"],
    }


def test_what_bouncy_castle_has_no_class_for_decodes_too(everything, signature):
    signer = the_signer(signature)

    def native(attributes, oid):
        return core.load(attributes.first(oid).raw).native

    first = the_signer(everything["reply_to"].read_bytes())
    assert native(signer.signed, oids.MIME_TYPE) == TEXTS["mime_type"]
    reference = native(signer.signed, oids.CONTENT_REFERENCE)
    assert list(reference.values()) == [oids.DATA, b"first", first.signature]
    store = native(signer.unsigned, oids.POLICY_STORE)
    assert list(store.values()) == [TEXTS["policy_spec"], POLICY_TEXT]
    assertion = signer.signed.first(oids.SIGNER_ATTRIBUTES_V2).fields()[2].inner().inner()
    assert core.load(assertion.raw)[1].native == SAML + b"<Signature/>"


def test_text_in_any_script_comes_back_from_verify_and_inspect(box, signature):
    path = saved(box, "shown.p7m", signature)
    verified = hsmsign("verify", path, "--trust", box.pki.root_path).out
    assert "Président (claimed)" in verified
    assert TEXTS["policy_notice"] in verified
    shown = hsmsign("inspect", path).out
    for name in ("content_hint", "content_id", "country", "locality", "address", "roles"):
        for text in TEXTS[name] if isinstance(TEXTS[name], list) else [TEXTS[name]]:
            assert text in shown


def test_nothing_optional_is_written_unasked(box):
    signer = the_signer(sign(box))
    names = {TYPES[entry.oid].name for entry in signer.signed.all + signer.unsigned.all}
    assert names == {"content-type", "message-digest", "signing-time", "signing-certificate-v2"}


@pytest.mark.parametrize(
    ("name", "oid"),
    [
        ("proof-of-origin", "1.2.840.113549.1.9.16.6.1"),
        ("proofOfReceipt", "1.2.840.113549.1.9.16.6.2"),
        ("delivery", "1.2.840.113549.1.9.16.6.3"),
        ("proof-of-sender", "1.2.840.113549.1.9.16.6.4"),
        ("Proof of Approval", "1.2.840.113549.1.9.16.6.5"),
        ("proof_of_creation", "1.2.840.113549.1.9.16.6.6"),
        (POLICY, POLICY),
    ],
)
def test_a_commitment_goes_by_its_name_or_an_oid(box, name, oid):
    assert by_bouncy_castle(sign(box, commitment=name))["commitment"] == [oid]


def test_a_callers_own_attribute_is_signed(box):
    signature = sign(box, custom={POLICY: der.utf8("order 7")})
    assert the_signer(signature).signed.first(POLICY).text() == "order 7"
    assert "order 7" in str(inspect(signature))
    assert check(signature)
    assert not Validator(box.pki.trust).verify(signature.replace(b"order 7", b"order 8"))


@pytest.mark.parametrize("name", ["PA_AD_RB_v2_3.der", "PA_AD_RT_v2_3.der"])
def test_a_brazilian_policy_is_signed_by_its_own_hash_and_oid(box, corpus, name):
    path = corpus / "policies" / name
    policy = core.load(path.read_bytes())
    signature = sign(box, policy_file=path, policy_store=True)
    found = by_bouncy_castle(signature)
    assert found["policy-hash"] == [policy[2].native.hex()]
    assert found["policy"] == [policy[1][0].native]
    assert check(signature, "E-EPES")
    with pytest.raises(UsageError, match="the policy file is the policy"):
        sign(box, policy=POLICY, policy_file=path)


def test_the_spanish_policy_is_signed_by_the_hash_of_its_file(box, corpus):
    path = corpus / "policies/politica_de_firma_anexo_1.pdf"
    signature = sign(box, policy="urn:oid:2.16.724.1.3.1.1.2.1.9", policy_file=path)
    found = by_bouncy_castle(signature)
    assert found["policy-hash"] == [hashlib.sha256(path.read_bytes()).hexdigest()]
    assert found["policy"] == ["2.16.724.1.3.1.1.2.1.9"]


BAD_VALUES = [
    ({"address": list("1234567")}, "at most 6 lines"),
    ({"policy": POLICY, "policy_notice": "ñ" * 201}, "at most 200 characters"),
    ({"policy": POLICY, "policy_store": True}, "needs the policy's hash"),
    ({"level": "E-EPES"}, "needs a signature policy"),
    ({"policy_uri": "https://example.com/"}, "without the policy"),
    ({"policy": "the usual one"}, "not an OID"),
    ({"policy": POLICY, "policy_uri": "no scheme"}, "not a URI"),
    ({"policy": POLICY, "policy_spec": "no scheme"}, "not a URI"),
    ({"commitment": "proof-of-nothing"}, "not a commitment type"),
    ({"mime_type": "pdf"}, "not a MIME type"),
    ({"country": " "}, "is empty"),
    ({"roles": [""]}, "is empty"),
    ({"content_id": ""}, "is empty"),
    ({"locality": "\udcff"}, "not valid text"),
    ({"content_timestamp": True}, "needs a time-stamp service"),
]


class UntouchableKey:
    def __getattr__(self, name):
        raise AssertionError(f"the key was asked for its {name}")


@pytest.mark.parametrize(("values", "message"), BAD_VALUES)
def test_a_bad_value_is_refused_before_the_pin(box, tmp_path, values, message):
    # Had the token been opened, this PIN would have ended the command with status 5.
    env = box.env | {"HSMSIGN_PIN": "wrong-pin"}
    output = ("--key", box.uri, "-o", tmp_path / "out.p7m")
    ran = hsmsign("sign", box.document, *output, *arguments(values), env=env)
    assert (ran.status, list(tmp_path.iterdir())) == (2, [])
    assert message in ran.err
    assert "hint: " in ran.err

    attributes = {name: value for name, value in values.items() if name != "level"}
    with pytest.raises(UsageError, match=message):
        level = values.get("level", "B-B")
        Signer(UntouchableKey(), level=level, attributes=SignedAttributes(**attributes))


@pytest.mark.parametrize(
    "values",
    [
        {"country": 39},
        {"roles": [b"bytes"]},
        {"roles": None},
        {"saml": [None]},
        {"custom": [POLICY]},
        {"custom": {"no OID": der.NULL}},
        {"custom": {POLICY: "text"}},
        {"custom": {POLICY: der.NULL * 2}},
        {"custom": {POLICY: der.sequence(b"\x30\x80\0\0")}},
        {"custom": {oids.CLAIMED_SAML: der.octets(SAML)}},
        {"custom": {oids.SIGNING_TIME: der.NULL}},
        *({"custom": {oid: der.NULL}} for oid, kind in TYPES.items() if kind.deprecated),
        {"signed_assertions": [b"\x30\x80" + der.oid(POLICY) + b"\0\0"]},
    ],
    ids=str,
)
def test_the_library_refuses_wrong_types_ber_and_deprecated_attributes(values):
    with pytest.raises(UsageError) as refusal:
        Signer(UntouchableKey(), attributes=SignedAttributes(**values))
    assert refusal.value.code == "bad-attribute"


def test_a_reply_needs_a_content_identifier_to_refer_to(box):
    with pytest.raises(UsageError, match="no content identifier"):
        sign(box, reply_to=sign(box))


def test_a_countersignature_takes_attributes_but_none_about_a_document(box):
    def countersign(**values):
        return Signer(box.key, attributes=SignedAttributes(**values)).countersign(sign(box))

    assert check(countersign(commitment="approval", roles=["Witness"], algorithm_protection=True))
    for values in ({"mime_type": "text/plain"}, {"content_hint": "A letter"}):
        with pytest.raises(UsageError, match="countersignature"):
            countersign(**values)
