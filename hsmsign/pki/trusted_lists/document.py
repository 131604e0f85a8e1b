"""A list as it arrived, and the way from there to the bytes that its signature covers."""

import base64
import hashlib
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from functools import cached_property
from typing import NamedTuple, cast

from cryptography import x509
from lxml import etree
from signxml.exceptions import InvalidDigest
from signxml.verifier import SignatureConfiguration, VerifyResult, XMLVerifier

from hsmsign import text, times
from hsmsign.crypto.x509 import Cert, parse_certificate
from hsmsign.errors import FileError
from hsmsign.pki.trusted_lists import parsing
from hsmsign.pki.trusted_lists.scheme import EU, Scheme
from hsmsign.pki.trusted_lists.services import Service

UNTRUSTED = "list-signer-untrusted"
NO_COUNTRY = "??"
HEAD_BYTES = 1 << 16

_ROOT = "{http://uri.etsi.org/02231/v2#}TrustServiceStatusList"
_DS = "{http://www.w3.org/2000/09/xmldsig#}"
_AGAIN = "download it again; if that does not help, tell the list's operator"


class Verified(NamedTuple):
    scheme: Scheme
    services: list[Service]
    signer: Cert


def looks_like_a_list(head: bytes) -> bool:
    return re.search(r"<([\w.-]+:)?TrustServiceStatusList\b", _decoded(head)) is not None


class Document:
    """`country`, `sequence`, `claims` and `claimed_signers` are unsigned. They only say what to
    try: everything that is kept comes from `verify`.
    """

    def __init__(self, origin: str, data: bytes) -> None:
        self.origin = origin
        self.data = data
        # Found without a parser, so that a list that is broken is still known by its country.
        head = _decoded(data[:HEAD_BYTES])
        country = re.search(r"SchemeTerritory\s*>\s*([A-Z]{2})\s*<", head)
        sequence = re.search(r"TSLSequenceNumber\s*>\s*([0-9]{1,18})\s*<", head)
        self.country = country[1] if country else NO_COUNTRY
        self.sequence = int(sequence[1]) if sequence else 0

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.data).hexdigest()

    @cached_property
    def claims(self) -> Scheme:
        with self._reading():
            return parsing.read_scheme(self._parse(self.data))

    @cached_property
    def claimed_signers(self) -> list[Cert]:
        found = []
        for element in self._signature(self._parse(self.data)).iterfind(
            f"{_DS}KeyInfo/{_DS}X509Data/{_DS}X509Certificate"
        ):
            with suppress(ValueError):
                found.append(parse_certificate(base64.b64decode(element.text or "")))
        return found

    def signers_among(self, trusted: Iterable[Cert]) -> list[Cert]:
        keys = {claimed.key.der for claimed in self.claimed_signers}
        return [certificate for certificate in trusted if certificate.key.der in keys]

    def verify(self, country: str, trusted: Iterable[Cert], at: datetime | None) -> Verified:
        """The list of `country`, if one of `trusted` signed it and it is current at `at`.

        With None it is judged as of its own issue, as a pivot is.
        """
        signers = self.signers_among(trusted)
        if not signers:
            raise self._untrusted(country)
        signers.sort(key=lambda signer: (signer.valid_at(at or times.now()), signer.not_after))
        signer = signers[-1]
        root = self._signed_root(signer)
        with self._reading():
            scheme = parsing.read_scheme(root)
        edition = scheme.edition
        if edition.country != country:
            raise self.error(
                "list-misplaced", f"is the list of {edition.country}, not of {country}"
            )
        if at and edition.next_update and edition.lapsed(at):
            raise self.error(
                "list-lapsed",
                f"lapsed on {times.readable(edition.next_update)}",
                "get the current edition, or pass --at to work as of an earlier date",
            )
        # An expired key could backdate a list, so a list that claims to be current needs a
        # signer that is. A closed list of lists would never lapse, and gets no such leave.
        historic = at is None or (edition.next_update is None and country != EU)
        moment = edition.issued if historic or at is None else max(at, edition.issued)
        if not signer.valid_at(moment):
            raise self.error(
                "list-signer-expired",
                f"is signed by {signer}, which is not valid on {times.readable(moment)}",
            )
        return Verified(scheme, list(parsing.read_services(root, edition)), signer)

    def error(self, code: str, problem: str, hint: str = _AGAIN) -> FileError:
        return FileError(code, text.printable(f"{self.origin} {problem}"), hint)

    def _signed_root(self, signer: Cert) -> etree._Element:
        """The list, parsed anew from the very bytes that were hashed (TS 119 612, 5.7)."""
        root = self._parse(self.data)
        references = self._signature(root).findall(f"{_DS}SignedInfo/{_DS}Reference")
        whole = ("", f"#{root.get('Id')}")
        index = next((i for i, ref in enumerate(references) if ref.get("URI") in whole), None)
        if index is None:
            raise self.error("list-signature-broken", "has a signature that covers only a part")
        expected = SignatureConfiguration(
            location="./",
            expect_references=True,
            ignore_ambiguous_key_info=True,  # the key is ours, whatever the signature names
            verification_time=signer.not_before,  # `verify` judges the signer's validity
        )
        try:
            with warnings.catch_warnings(action="ignore"):
                results = XMLVerifier().verify(
                    self.data,
                    x509_cert=x509.load_der_x509_certificate(signer.der),
                    expect_config=expected,
                    parser=_parser(),
                    validate_schema=False,
                )
            signed = cast(list[VerifyResult], results)[index].signed_data
        except Exception as cause:  # signxml lets a malformed signature raise almost anything
            reason = str(cause)[:120].rstrip(": ") or type(cause).__name__
            if isinstance(cause, InvalidDigest):
                reason = "the list was changed after signing"
            raise self.error(
                "list-signature-broken", f"has a signature that does not verify ({reason})"
            ) from None
        return self._parse(signed)

    def _parse(self, data: bytes) -> etree._Element:
        try:
            root = etree.fromstring(data, _parser())
        except etree.XMLSyntaxError as cause:
            problem = f"is not well-formed XML (line {cause.lineno})"
            raise self.error("list-malformed", problem) from None
        if root.getroottree().docinfo.internalDTD is not None:
            raise self.error("list-malformed", "has a DTD, which no trusted list has")
        if root.tag != _ROOT:
            raise self.error("list-malformed", "is not a trusted list")
        return root

    def _signature(self, root: etree._Element) -> etree._Element:
        signatures = root.findall(f"{_DS}Signature")
        if not signatures:
            raise self.error("list-unsigned", "is not signed")
        if len(signatures) > 1:
            raise self.error("list-signature-broken", "has more than one signature")
        return signatures[0]

    def _untrusted(self, country: str) -> FileError:
        signer = self.claimed_signers[0] if self.claimed_signers else "an unnamed key"
        if country == EU:
            problem = "is not a trusted signer of the list of lists, and no pivot makes it one"
            hint = "supply its pivots, or the Official Journal's signers with --lotl-signers FILE"
        else:
            problem = f"the list of lists does not name as a signer for {country}"
            hint = "get the current list of lists and the current edition of this list"
        return self.error(UNTRUSTED, f"is signed by {signer}, which {problem}", hint)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except ValueError as cause:
            raise self.error("list-malformed", f"can't be read: {str(cause)[:120]}") from None


def _parser() -> etree.XMLParser:
    return etree.XMLParser(resolve_entities=False, load_dtd=False, no_network=True)


def _decoded(head: bytes) -> str:
    return text.decode(head, "replace")
