"""Whether a signature or a time-stamp is qualified in the EU (TS 119 615, 4.4 to 4.7)."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from hsmsign.crypto.names import ORGANIZATION, Name
from hsmsign.crypto.x509 import QC_STATEMENTS, Cert
from hsmsign.pki.trusted_lists import criteria
from hsmsign.pki.trusted_lists.services import (
    FOR_SEALS,
    FOR_SIGNATURES,
    GRANTED,
    QUALIFIED_CA,
    QUALIFIED_TSA,
    Service,
    Standing,
)
from hsmsign.pki.trusted_lists.store import TrustedLists

QUALIFIED_SIGNATURE = "qualified-signature"
QUALIFIED_SEAL = "qualified-seal"
ADVANCED_WITH_QC = "advanced-with-qualified-certificate"
NOT_QUALIFIED = "not-qualified"
UNKNOWN = "unknown"

WORDING = {
    QUALIFIED_SIGNATURE: "qualified electronic signature",
    QUALIFIED_SEAL: "qualified electronic seal",
    ADVANCED_WITH_QC: "advanced, with a qualified certificate",
    NOT_QUALIFIED: "not qualified",
    UNKNOWN: "unknown",
}

_REGULATION = datetime(2016, 6, 30, 22, tzinfo=UTC)
"""When Regulation 910/2014 took over from Directive 1999/93/EC: 1 July, in Brussels."""

_COUNTRY = "2.5.4.6"
_EU_SPELLING = {"GB": "UK", "GR": "EL"}

# EN 319 412-5, 4.2, and the policies of TS 101 456.
_COMPLIANCE, _ON_DEVICE, _TYPE, _OTHER_LAW = (f"0.4.0.1862.1.{arc}" for arc in (1, 4, 6, 7))
_QCP_WITH_DEVICE, _QCP = "0.4.0.1456.1.1", "0.4.0.1456.1.2"


class _Kind(NamedTuple):
    """A kind of qualified certificate (tables 1 and 2)."""

    result: str
    use: str
    qc_type: str
    qualifier: str
    contradicted_by: frozenset[str]


_SIGNATURE = _Kind(
    QUALIFIED_SIGNATURE,
    FOR_SIGNATURES,
    f"{_TYPE}.1",
    "QCForESig",
    frozenset({"QCForESeal", "QCForWSA", "QCForLegalPerson"}),
)
_SEAL = _Kind(
    QUALIFIED_SEAL, FOR_SEALS, f"{_TYPE}.2", "QCForESeal", frozenset({"QCForESig", "QCForWSA"})
)


class _Device(NamedTuple):
    """The qualifiers that say where the key is (tables 6 and 7)."""

    yes: frozenset[str]
    no: str
    as_in_certificate: str


_SSCD = _Device(frozenset({"QCWithSSCD"}), "QCNoSSCD", "QCSSCDStatusAsInCert")
_QSCD = _Device(
    frozenset({"QCWithQSCD", "QCQSCDManagedOnBehalf"}), "QCNoQSCD", "QCQSCDStatusAsInCert"
)
_QUALIFIERS = frozenset({"QCStatement", "NotQualified"}).union(
    *(kind.contradicted_by for kind in (_SIGNATURE, _SEAL)),
    *({*device.yes, device.no, device.as_in_certificate} for device in (_SSCD, _QSCD)),
)


class _Claims(NamedTuple):
    """What the certificate says of itself."""

    compliant: bool
    on_device: bool
    types: frozenset[str]
    policies: frozenset[str]


class _Unknown(Exception):
    """The lists or the certificate don't allow an answer."""


def qualify_signature(
    lists: TrustedLists, path: Sequence[Cert], best_time: datetime, passed: bool
) -> str:
    """One of the keys of `WORDING`. `path` runs from the signer's certificate to its anchor."""
    try:
        services = _services(lists, path, QUALIFIED_CA, best_time)
        if not services:
            # A path that did not validate may be one that stops short of a listed CA.
            return NOT_QUALIFIED if passed else UNKNOWN
        certificate = path[0]
        claims = _claims(certificate)
        kind = _kind(services, certificate, claims, best_time)
        # PRO-4.4.4-34: it must have been issued as what it is now.
        at_issuance = kind and _kind(services, certificate, claims, certificate.not_before)
        if kind is None or at_issuance is None:
            return NOT_QUALIFIED
        if kind != at_issuance or not passed:
            return UNKNOWN
        qualifiers = _qualifiers(_standings(services, kind, best_time), certificate)
        return kind.result if _on_device(qualifiers, claims, best_time) else ADVANCED_WITH_QC
    except _Unknown:
        return UNKNOWN


def qualify_timestamp(lists: TrustedLists, path: Sequence[Cert], time: datetime) -> bool | None:
    """Whether a valid time-stamp, whose signer has this path, is qualified (4.6 and 4.7)."""
    try:
        standings = [service.at(time) for service in _services(lists, path, QUALIFIED_TSA, time)]
        listed = [s for s in standings if s and s.kind == QUALIFIED_TSA]
        return _approved(listed, time) and time >= _REGULATION
    except _Unknown:
        return None


def _services(lists: TrustedLists, path: Sequence[Cert], kind: str, at: datetime) -> list[Service]:
    """The services of this kind that are nearest to the start of the path (4.3)."""
    if not path or not lists.editions:
        raise _Unknown
    for distance, certificate in enumerate(path):
        listed = lists.services_of(certificate)
        services = [s for s in listed if any(step.kind == kind for step in s.history)]
        if not services:
            continue
        if any(lists.editions[service.country].lapsed(at) for service in services):
            raise _Unknown
        # PRO-4.4.4-06: a listed root does not qualify another organisation's CA below it.
        if distance > 1 and not any(_provides(service, path[0].issuer) for service in services):
            raise _Unknown
        return services
    # "Not listed" holds only if the list that would name it is here, and current.
    unusable = {*lists.missing, *(c for c, e in lists.editions.items() if e.lapsed(at))}
    country = (path[0].issuer.get(_COUNTRY) or "").upper()
    if _EU_SPELLING.get(country, country) in unusable or (unusable and not country):
        raise _Unknown
    return []


def _provides(service: Service, issuer: Name) -> bool:
    name = (issuer.get(ORGANIZATION) or issuer.short).casefold().split()
    return any(name == provider.casefold().split() for provider in service.provider_names)


def _kind(
    services: list[Service], certificate: Cert, claims: _Claims, at: datetime
) -> _Kind | None:
    """What the certificate was qualified for at that time, if anything (4.4)."""
    found, doubt = [], False
    # PRO-4.4.4-33: the Directive knew no seals.
    directive = min(at, certificate.not_before) < _REGULATION
    for kind in (_SIGNATURE,) if directive else (_SIGNATURE, _SEAL):
        try:
            standings = _standings(services, kind, at)
            if _approved(standings, at):
                qualifiers = _qualifiers(standings, certificate)
                if _qualified_for(kind, qualifiers, claims, directive):
                    found.append(kind)
        except _Unknown:
            doubt = True
    if len(found) > 1 or (doubt and not found):  # table 4
        raise _Unknown
    return found[0] if found else None


def _standings(services: list[Service], kind: _Kind, at: datetime) -> list[Standing]:
    """Since the Regulation, a CA is qualified only for the uses that its entry names."""
    standings = [s for service in services if (s := service.at(at)) and s.kind == QUALIFIED_CA]
    return [s for s in standings if at < _REGULATION or kind.use in s.uses]


def _approved(standings: list[Standing], at: datetime) -> bool:
    verdicts = {s.approved if at < _REGULATION else s.status == GRANTED for s in standings}
    if len(verdicts) > 1 or not all(standing.understood for standing in standings):
        raise _Unknown
    return True in verdicts


def _qualifiers(standings: list[Standing], certificate: Cert) -> set[str]:
    found: set[str] = set()
    for qualification in (q for standing in standings for q in standing.qualifications):
        applies = criteria.matches(qualification.criteria, certificate)
        if applies is None or (applies and not _QUALIFIERS.issuperset(qualification.qualifiers)):
            raise _Unknown
        found.update(qualification.qualifiers if applies else ())
    return found


def _qualified_for(kind: _Kind, qualifiers: set[str], claims: _Claims, directive: bool) -> bool:
    """Tables 1, 2 and 5: the list's qualifiers outrank the certificate's statements."""
    contradictions = kind.contradicted_by - ({"QCForLegalPerson"} if directive else set())
    if qualifiers & contradictions or {"NotQualified", "QCStatement"} <= qualifiers:
        raise _Unknown
    by_policy = directive and not claims.policies.isdisjoint({_QCP, _QCP_WITH_DEVICE})
    if "NotQualified" in qualifiers:
        return False
    if not (claims.compliant or by_policy or "QCStatement" in qualifiers):
        return False
    if directive or kind.qualifier in qualifiers:
        return True
    types = claims.types or ({_SIGNATURE.qc_type} if claims.compliant else set())
    if not types or (kind.qc_type in types and len(types) > 1):
        raise _Unknown
    return kind.qc_type in types


def _on_device(qualifiers: set[str], claims: _Claims, at: datetime) -> bool:
    """Whether the key was in a qualified signature creation device (4.5)."""
    device = _SSCD if at < _REGULATION else _QSCD
    yes, no = bool(qualifiers & device.yes), device.no in qualifiers
    if yes + no + (device.as_in_certificate in qualifiers) > 1:
        raise _Unknown
    stated = claims.on_device or (device is _SSCD and _QCP_WITH_DEVICE in claims.policies)
    return yes or (stated and not no)


def _claims(certificate: Cert) -> _Claims:
    extension = certificate.extensions.get(QC_STATEMENTS)
    try:
        entries = [entry.fields(1) for entry in extension.node.fields()] if extension else []
        statements = {oid.oid(): details for oid, *details in entries}
        types = frozenset(
            t.oid() for details in statements.get(_TYPE, ()) for t in details.fields()
        )
    except ValueError:
        raise _Unknown from None
    # With the law of another country named, "compliant" does not mean the EU's.
    compliant = _COMPLIANCE in statements and _OTHER_LAW not in statements
    policies = criteria.policies(certificate) or frozenset()
    return _Claims(compliant, _ON_DEVICE in statements, types, policies)
