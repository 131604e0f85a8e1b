"""Attribute certificates (RFC 5755): a role that an authority certifies for a signer."""

from hsmsign.asn1 import oids, tlv
from hsmsign.crypto import algorithms, names
from hsmsign.crypto.x509 import Cert, Signed, read_extensions

_NO_REVOCATION_AVAILABLE = "2.5.29.56"
_AUDIT_IDENTITY = "1.3.6.1.5.5.7.1.4"
_SUBJECT_ALT_NAME = "2.5.29.17"


class AttributeCertificate(Signed):
    def __init__(self, encoded: bytes) -> None:
        super().__init__(encoded)
        version, holder, issuer, _, serial, validity, attributes, *optional = self.body.fields(7)
        version.integer()
        self._holder = holder.fields(1)
        issuers = names.general_names(issuer.expect(0xA0).inner())
        if len(issuers) != 1 or not isinstance(issuers[0], names.Name):
            raise tlv.Malformed("an attribute certificate must name one issuer")
        self.issuer: names.Name = issuers[0]
        self.serial, self.serial_der = serial.integer(), serial.raw
        self.not_before, self.not_after = (node.time() for node in validity.fields(2)[:2])
        self.roles = roles_in(attributes.fields())
        self.extensions = read_extensions(tlv.tagged(optional, tlv.SEQUENCE))

    def __str__(self) -> str:
        return f'the attribute certificate from "{self.issuer.short}"'

    @property
    def revocable(self) -> bool:
        return _NO_REVOCATION_AVAILABLE not in self.extensions

    @property
    def understood(self) -> bool:
        return all(oid == _AUDIT_IDENTITY for oid, e in self.extensions.items() if e.critical)

    def held_by(self, holder: Cert) -> bool:
        """Whether every way in which it names its holder fits this certificate (4.2.2)."""
        try:
            return all(_names_holder(form, holder) for form in self._holder)
        except ValueError:
            return False


def roles_in(attributes: list[tlv.Node]) -> list[str]:
    """The roles in a list of X.501 attributes. Tools write RoleSyntax, or just a string."""
    roles = []
    for attribute in attributes:
        kind, values, *_ = attribute.fields(2)
        for value in values.children():
            if value.tag in tlv.STRINGS:
                roles.append(value.text())
            elif kind.oid() == oids.ROLE and (name := tlv.tagged(value.fields(), 0xA1)):
                role = names.general_name(name.inner())
                roles.append(role.short if isinstance(role, names.Name) else name.inner().text())
    return roles


def _names_holder(form: tlv.Node, holder: Cert) -> bool:
    if form.tag == 0xA0:
        issuer, serial, *_ = form.children(at_least=2)
        return holder.issuer in names.general_names(issuer) and serial.integer() == holder.serial
    if form.tag == 0xA1:
        aliases = holder.extensions.get(_SUBJECT_ALT_NAME)
        known = {holder.subject, *(names.general_names(aliases.node) if aliases else ())}
        return not known.isdisjoint(names.general_names(form))
    kind, *_, algorithm, value = form.children(0xA2, 3)
    digested = {0: holder.key.der, 1: holder.der}.get(kind.integer(tlv.ENUMERATED))
    return digested is not None and algorithms.stated_digest(algorithm).of(digested) == value.bits()
