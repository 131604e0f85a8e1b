"""The rules on SignedData's own fields, also for a file that is too far off to be read."""

from collections import Counter
from contextlib import suppress

from hsmsign.asn1 import oids, tlv
from hsmsign.cades import material
from hsmsign.cms.cursor import Cursor
from hsmsign.cms.envelope import Envelope
from hsmsign.cms.signed_data import CERTIFICATES_TAG, CRLS_TAG, OTHER_REVOCATION_TAG, SignedData
from hsmsign.cms.source import Source
from hsmsign.cms.wrappers import find_wrapping
from hsmsign.conformance import syntax
from hsmsign.conformance.grammar import match, tag_name
from hsmsign.conformance.ledger import Ledger
from hsmsign.crypto import algorithms
from hsmsign.limits import SIGNERS, STRUCTURE_BYTES, WRAPPINGS
from hsmsign.pki.ocsp import OcspAnswer
from hsmsign.text import counted

# RFC 5652, 5.1: the fields that must be there, in order, with the assertion that says so.
_REQUIRED = (
    ("version", tlv.INTEGER, "BB/CMSV"),
    ("digestAlgorithms", tlv.SET, "BB/DAI"),
    ("encapContentInfo", tlv.SEQUENCE, "BB/ECI"),
    ("signerInfos", tlv.SET, "BB/SI/1"),
)
_OPTIONAL = {CERTIFICATES_TAG: "certificates", CRLS_TAG: "crls"}
_SHAPES = {
    "version": syntax.VERSION,
    "digestAlgorithms": syntax.DIGEST_ALGORITHMS,
    "encapContentInfo": syntax.ENCAPSULATED,
    "certificates": syntax.CERTIFICATES,
    "crls": syntax.CRLS,
}
# The version that an attribute certificate, or one in another format, calls for.
_VERSION_FOR_CERTIFICATE = {0xA1: 3, 0xA2: 4, 0xA3: 5}


def check_envelope(envelope: Envelope, ledger: Ledger) -> None:
    signed = envelope.signature
    # It could not have been read without these.
    for key in ("signed-data", "ASN/CTY/4", "BB/CMSV", "BB/DAI", "BB/ECI", "ASN/ECI/1"):
        ledger.applies(key)
    fields = {
        "version": signed.version,
        "digestAlgorithms": signed.digest_algorithms,
        "certificates": signed.certificate_set,
        "crls": signed.crl_set,
        "signerInfos": signed.signer_set,
    }
    _check_fields({name: node for name, node in fields.items() if node}, ledger)
    _check_content(signed, ledger.at("SignedData.encapContentInfo"))
    _check_version(signed, ledger.at("SignedData.version"))
    _check_digests(signed, ledger.at("SignedData.digestAlgorithms"))
    if signed.certificate_choices:
        _check_repeats(signed.certificate_choices, "BB/SDC/2", ledger.at("SignedData.certificates"))
    if signed.revocation_choices:
        _check_revocation(signed, ledger.at("SignedData.crls"))
    trailing = envelope.stored.size - envelope.end
    ledger.expect("nothing-trails", not trailing, f"{counted(trailing, 'byte')} after its end")


def check_unreadable(source: Source, ledger: Ledger) -> bool:
    """Name what is wrong with a file that can't be read. False if it is no SignedData at all."""
    try:
        kind, wrapped, *_ = _outermost(source).fields(2)
        label, nodes = kind.oid(), wrapped.expect(0xA0).inner().fields()
    except ValueError:
        return False
    required = [node for node in nodes if node.tag not in _OPTIONAL]
    if label != oids.SIGNED_DATA and [n.tag for n in required] != [row[1] for row in _REQUIRED]:
        return False
    ledger.at("ContentInfo").expect("ASN/CTY/4", label == oids.SIGNED_DATA, f"its type is {label}")
    fields = {_OPTIONAL[node.tag]: node for node in nodes if node.tag in _OPTIONAL}
    complete = len(required) >= len(_REQUIRED)
    for name, tag, key in _REQUIRED:
        present = required and (complete or required[0].tag == tag)
        ledger.at("SignedData").expect(key, present, f"{name} is missing")
        if present:
            fields[name] = required.pop(-1 if name == "signerInfos" else 0)
    _check_fields(fields, ledger)
    return True


def _outermost(source: Source) -> tlv.Node:
    for _ in range(WRAPPINGS.most):
        if source.read(0, 1) == bytes([tlv.SEQUENCE]) or not (wrapping := find_wrapping(source)):
            break
        source = wrapping.inside()
    head = source.read(0, 64)
    tag, body, _ = tlv.header(head, 0, len(head))
    if tag != tlv.SEQUENCE or tlv.read(head, body).tag != tlv.OID:
        raise tlv.Malformed("this is no ContentInfo")
    return tlv.read(source.read(0, min(source.size, STRUCTURE_BYTES.most)))


def _check_fields(fields: dict[str, tlv.Node], ledger: Ledger) -> None:
    for name, node in fields.items():
        if name in _SHAPES:
            match(_SHAPES[name], node, ledger, path=f"SignedData.{name}")
    if "signerInfos" not in fields:
        return
    here = ledger.at("SignedData.signerInfos")
    try:
        signers = fields["signerInfos"].children(tlv.SET)
    except ValueError as cause:
        here.breach("BB/SI/1", f"it is no set of signers: {cause}")
        return
    SIGNERS.check(len(signers))
    here.expect("BB/SI/1", signers, "it is empty")
    for number, node in enumerate(signers, 1):
        match(syntax.SIGNER_INFO, node, ledger.at(f"signer {number}"))


def _check_content(signed: SignedData, ledger: Ledger) -> None:
    """The reader also takes the bare content of PKCS #7, which CMS has dropped."""
    if signed.content and signed.encapsulated.stored:
        cursor = Cursor(signed.encapsulated.stored)
        cursor.enter(tlv.SEQUENCE)
        cursor.element()
        cursor.enter(0xA0)
        if (tag := cursor.peek()) == tlv.SEQUENCE:
            ledger.breach("ASN/ECI/1", f"found {tag_name(tag)} where OCTET STRING belongs")


def _check_version(signed: SignedData, ledger: Ledger) -> None:
    modern = signed.encapsulated.type != oids.DATA or any(s.version == 3 for s in signed.signers)
    called_for = (_VERSION_FOR_CERTIFICATE.get(c[0], 1) for c in signed.certificate_choices)
    plain = max([3 if modern else 1, *called_for])
    # With OCSP answers RFC 5652 wants 5 and EN 319 122-1, 4.4 wants 1 or 3, so either passes.
    other = any(choice[0] == OTHER_REVOCATION_TAG for choice in signed.revocation_choices)
    wanted = 5 if other else plain
    version = signed.version.integer()
    if (version, plain) == (3, 1):  # RFC 5126, 8.1 asked for 3 throughout
        ledger.doubt("version", f"it is 3, as older CAdES wanted, and CMS calls for {wanted}")
    elif 1 <= version <= 5:
        ledger.expect("version", version in (wanted, plain), f"it is {version}, not {wanted}")


def _check_digests(signed: SignedData, ledger: Ledger) -> None:
    entries = signed.digest_algorithms.children()
    ledger.expect("BB/DAI", entries or not signed.signers, "it is empty")
    listed: Counter[str] = Counter()
    for entry in entries:
        with suppress(ValueError):
            listed[algorithms.stated_digest(entry).name] += 1
    for signer in signed.signers:
        with suppress(ValueError):
            name = signer.digest.name
            found = f"{name} is listed {counted(listed[name], 'time')}"
            ledger.expect("digest-listed", listed[name] == 1, found)


def _check_revocation(signed: SignedData, ledger: Ledger) -> None:
    values = []
    for choice in signed.revocation_choices:
        data = None
        with suppress(ValueError):
            stored = next(material.chosen(choice))
            if isinstance(data := material.read_revocation(stored), OcspAnswer):
                ledger.applies("BB/SDCRL/2")
                found = "an answer is stored as a bare BasicOCSPResponse"
                ledger.expect("ocsp-response", stored != data.der, found)
            elif data:
                ledger.applies("BB/SDCRL/1")
        values.append(data.der if data else choice)
    _check_repeats(values, "BB/SDCRL/3", ledger)


def _check_repeats(values: list[bytes], key: str, ledger: Ledger) -> None:
    ledger.applies(key)
    first: dict[bytes, int] = {}
    for number, value in enumerate(values, 1):
        if first.setdefault(value, number) != number:
            ledger.breach(key, f"member {number} repeats member {first[value]}")
