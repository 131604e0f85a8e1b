"""What a signer claims or has certified about itself (EN 319 122-1, 5.2.6; RFC 5126, 5.11.3)."""

from dataclasses import dataclass, field

from hsmsign.asn1 import oids, tlv
from hsmsign.cms.signer_info import SignerInfo
from hsmsign.pki.attribute_certificate import AttributeCertificate, roles_in


@dataclass
class SignerAttributes:
    claimed_roles: list[str] = field(default_factory=list)
    certificates: list[AttributeCertificate] = field(default_factory=list)
    assertions: int = 0
    """Signed assertions, and certificates in another syntax: neither can be evaluated."""


def read_signer_attributes(signer: SignerInfo) -> SignerAttributes:
    """Raises ValueError when an attribute is there and can't be read."""
    found = SignerAttributes()
    for oid in (oids.SIGNER_ATTRIBUTES_V2, oids.SIGNER_ATTRIBUTES):
        for part in (part for value in signer.signed.values(oid) for part in value.fields()):
            if part.tag == 0xA0:
                found.claimed_roles += roles_in(part.inner().fields())
            elif part.tag == 0xA1 and oid == oids.SIGNER_ATTRIBUTES:
                found.certificates.append(AttributeCertificate(part.inner().raw))
            elif part.tag == 0xA1:
                for choice in part.inner().fields():
                    _add_certified(choice, found)
            else:
                found.assertions += len(part.inner().fields())
    return found


def _add_certified(choice: tlv.Node, found: SignerAttributes) -> None:
    if choice.tag == 0xA0:
        found.certificates.append(AttributeCertificate(choice.inner().raw))
    else:
        found.assertions += 1
