"""Attribute values as plain data, for people and for JSON."""

import warnings
from datetime import datetime
from typing import Any

from asn1crypto import core, x509

from hsmsign import times
from hsmsign.asn1 import etsi, oids, tlv
from hsmsign.cades.attributes import TYPES
from hsmsign.crypto import digests, names

_NAMES = {
    oids.DATA: "data",
    oids.SIGNED_DATA: "signed-data",
    oids.TST_INFO: "tst-info",
    oids.ROLE: "role",
    oids.CLAIMED_SAML: "claimed-SAML-assertion",
    oids.SIGNED_SAML: "signed-SAML-assertion",
    oids.POLICY_URI: "uri",
    oids.POLICY_NOTICE: "notice",
    oids.POLICY_SPECIFICATION: "specification",
    **{oid: name for name, oid in oids.COMMITMENTS.items()},
    **{digest.oid: digest.name for digest in digests.ALL},
}
_DEEPEST = 24
_LONGEST_NUMBER = 8


def oid_name(oid: str) -> str:
    return _NAMES.get(oid, oid)


def decoded(oid: str, value: tlv.Node) -> Any:
    """By the attribute's schema; what doesn't fit one, or has none, by its tags alone."""
    schema = TYPES[oid].schema if oid in TYPES else None
    if schema:
        try:
            with warnings.catch_warnings(action="ignore"):
                return _named(getattr(etsi, schema).load(value.raw, strict=True))
        except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError):
            pass
    return by_tags(value)


def by_tags(node: tlv.Node, depth: int = 0) -> Any:
    try:
        if node.tag & tlv.CONSTRUCTED and depth < _DEEPEST:
            parts = [by_tags(child, depth + 1) for child in node.children()]
            return parts[0] if len(parts) == 1 else parts
        if node.tag == tlv.OID:
            return oid_name(node.oid())
        if node.tag in (tlv.UTC_TIME, tlv.GENERALIZED_TIME):
            return times.iso(node.time())
        if node.tag in tlv.STRINGS or node.tag in (0x81, 0x82, names.URI):
            return node.text()
        if node.tag in (tlv.INTEGER, tlv.ENUMERATED) and len(node.value) < _LONGEST_NUMBER:
            return node.integer(node.tag)
    except ValueError:
        return node.raw.hex()
    if node.tag in (tlv.BOOLEAN, tlv.NULL):
        return node.boolean() if node.tag == tlv.BOOLEAN else None
    return _octets(node.value)


def _octets(value: bytes) -> str:
    """Text where it is text, else hexadecimal."""
    text = value.decode(errors="replace")
    readable = "\ufffd" not in text and "".join(text.split()).isprintable()
    return text if readable else value.hex()


def _named(value: Any) -> Any:
    if isinstance(value, core.Any):
        return by_tags(tlv.read(value.dump()))
    if isinstance(value, x509.Name):
        return str(names.name(value.chosen.dump()))
    if isinstance(value, core.Choice):
        return _named(value.chosen)
    if issubclass(type(value), etsi.Typed):
        kind = oid_name(value["id"].dotted)
        inner = None if isinstance(value["value"], core.Void) else _named(value["value"])
        return kind if inner is None else {kind: inner}
    if isinstance(value, core.Sequence):
        return {
            name: _named(value[name]) for name in value if not isinstance(value[name], core.Void)
        }
    if isinstance(value, core.SequenceOf):
        return [_named(item) for item in value]
    if isinstance(value, core.ObjectIdentifier):
        return oid_name(value.dotted)
    native = value.native
    if isinstance(native, bytes):
        return _octets(native)
    if isinstance(native, datetime):
        return times.iso(native)
    if isinstance(native, int) and native.bit_length() >= 8 * _LONGEST_NUMBER:
        return f"{native:x}"
    return native if isinstance(native, str | int | None) else str(native)
