"""The criteria by which a list picks out certificates (TS 119 612, 5.5.9.2.2)."""

from typing import Any, NamedTuple

from hsmsign.crypto.x509 import CERTIFICATE_POLICIES, Cert

ALL, ANY, NONE = "all", "atLeastOne", "none"
KEY_USAGE, POLICIES, PURPOSES, SUBJECT = "key-usage", "policies", "purposes", "subject"
UNKNOWN = "unknown"


class Criteria(NamedTuple):
    """A test and its terms: nested criteria, (bit, value) pairs or OIDs. JSON can hold it."""

    test: str
    terms: list[Any]


def matches(criteria: Criteria, certificate: Cert) -> bool | None:
    """None when that can't be told."""
    test, terms = criteria
    if test in (ALL, ANY, NONE):
        results = {matches(term, certificate) for term in terms}
        if (test != ALL) in results:
            return test == ANY
        return None if None in results or not results else test != ANY
    if test == KEY_USAGE:
        usage = certificate.key_usage
        return usage is not None and all((bit in usage) == wanted for bit, wanted in terms)
    if test == POLICIES:
        held = policies(certificate)
        return None if held is None else held.issuperset(terms)
    if test == PURPOSES:
        return certificate.purposes.issuperset(terms)
    if test == SUBJECT:
        return all(certificate.subject.get(oid) is not None for oid in terms)
    return None


def policies(certificate: Cert) -> frozenset[str] | None:
    """None when the extension is damaged."""
    if CERTIFICATE_POLICIES not in certificate.extensions:
        return frozenset()
    try:
        entries = certificate.extensions[CERTIFICATE_POLICIES].node.fields()
        return frozenset(entry.fields(1)[0].oid() for entry in entries)
    except ValueError:
        return None
