"""A strict ASN.1 matcher that blames the innermost rule.

A decoder stops at the first fault, and a tolerant one hides it. Annex A of TS 119 124-4 has an
assertion for each nested type, so each shape here can carry the rule that it answers to.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from hsmsign.asn1 import tlv
from hsmsign.conformance.ledger import Ledger

_TAG_NAMES = {
    tlv.BOOLEAN: "BOOLEAN",
    tlv.INTEGER: "INTEGER",
    tlv.BIT_STRING: "BIT STRING",
    tlv.OCTET_STRING: "OCTET STRING",
    tlv.OCTET_STRING | tlv.CONSTRUCTED: "OCTET STRING",
    tlv.NULL: "NULL",
    tlv.OID: "OBJECT IDENTIFIER",
    tlv.ENUMERATED: "ENUMERATED",
    tlv.UTF8_STRING: "UTF8String",
    tlv.PRINTABLE_STRING: "PrintableString",
    tlv.TELETEX_STRING: "TeletexString",
    tlv.IA5_STRING: "IA5String",
    tlv.UTC_TIME: "UTCTime",
    tlv.GENERALIZED_TIME: "GeneralizedTime",
    tlv.VISIBLE_STRING: "VisibleString",
    tlv.UNIVERSAL_STRING: "UniversalString",
    tlv.BMP_STRING: "BMPString",
    tlv.SEQUENCE: "SEQUENCE",
    tlv.SET: "SET",
}
_CONTEXT = 0x80

Part = tuple[str, "Shape", tlv.Node]
"""Something inside an element: its field name, what it should be, and what it is."""


@dataclass(frozen=True)
class Shape:
    tags: tuple[int, ...]
    """Empty for ANY."""
    parts: Callable[[tlv.Node], list[Part]] = lambda node: []
    """Raises ValueError, saying what is wrong with the element itself."""
    rule: str | None = None
    optional: bool = False

    def fits(self, node: tlv.Node) -> bool:
        return not self.tags or node.tag in self.tags

    def under(self, rule: str | None) -> "Shape":
        return replace(self, rule=rule)

    def where(self, test: Callable[[tlv.Node], object]) -> "Shape":
        """This shape, with a further test that raises ValueError."""

        def parts(node: tlv.Node) -> list[Part]:
            found = self.parts(node)
            test(node)
            return found

        return replace(self, parts=parts)


ANY = Shape(())


def match(shape: Shape, node: tlv.Node, ledger: Ledger, rule: str = "", path: str = "") -> None:
    """Write to `ledger` each rule that `node` meets or breaks. `rule` is the enclosing one."""
    rule = shape.rule or rule
    ledger.applies(rule)
    try:
        if not shape.fits(node):
            wanted = " or ".join(dict.fromkeys(map(tag_name, shape.tags)))
            raise ValueError(f"found {tag_name(node.tag)} where {wanted} belongs")
        parts = shape.parts(node)
    except ValueError as cause:
        (ledger.at(path.lstrip(".")) if path else ledger).breach(rule, str(cause))
        return
    for name, inner, child in parts:
        match(inner, child, ledger, rule, path + name)


def tag_name(tag: int) -> str:
    if tag & ~0x3F == _CONTEXT:
        return f"[{tag & 0x1F}]" if tag & tlv.CONSTRUCTED else f"primitive [{tag & 0x1F}]"
    return _TAG_NAMES.get(tag, f"tag {tag:#04x}")


def tagged(*tags: int) -> Shape:
    """Any element with one of these tags."""
    return Shape(tags)


def optional(shape: Shape) -> Shape:
    return replace(shape, optional=True)


def sequence(tag: int = tlv.SEQUENCE, /, **fields: Shape) -> Shape:
    def parts(node: tlv.Node) -> list[Part]:
        children, found = node.children(), []
        for name, shape in fields.items():
            if children and (shape.fits(children[0]) or not shape.optional):
                found.append((f".{name}", shape, children.pop(0)))
            elif not shape.optional:
                raise ValueError(f"{name} is missing")
        if children:
            raise ValueError(f"found {tag_name(children[0].tag)} where no field has that type")
        return found

    return Shape((tag,), parts)


def several(
    member: Shape, least: int = 0, most: int | None = None, tag: int = tlv.SEQUENCE
) -> Shape:
    """SEQUENCE OF, or with `tag` a SET OF."""

    def parts(node: tlv.Node) -> list[Part]:
        children = node.children()
        if len(children) < least:
            raise ValueError("the list is empty")
        if most is not None and len(children) > most:
            raise ValueError(f"the list has {len(children)} members, and may have {most}")
        return [(f"[{number}]", member, child) for number, child in enumerate(children, 1)]

    return Shape((tag,), parts)


def choice(*alternatives: Shape) -> Shape:
    tags = tuple(tag for shape in alternatives for tag in shape.tags)
    return Shape(tags, lambda node: [("", next(s for s in alternatives if s.fits(node)), node)])


def explicit(number: int, inner: Shape) -> Shape:
    def parts(node: tlv.Node) -> list[Part]:
        children = node.children()
        if len(children) != 1:
            raise ValueError(f"[{number}] holds {len(children)} elements where one belongs")
        return [("", inner, children[0])]

    return Shape((0xA0 | number,), parts)


def defined_by(
    values: Mapping[str, Shape], otherwise: Shape | None, tag: int = tlv.SEQUENCE
) -> Shape:
    """An identifier, and a value whose shape it decides. None allows no other identifier."""

    def parts(node: tlv.Node) -> list[Part]:
        first = node.children(at_least=1)[0]
        if first.tag != tlv.OID:
            raise ValueError(f"found {tag_name(first.tag)} where OBJECT IDENTIFIER belongs")
        if (value := values.get(first.oid(), otherwise)) is None:
            raise ValueError(f"the type {first.oid()} is not one of those defined")
        return sequence(tag, type=ANY, value=value).parts(node)

    return Shape((tag,), parts)
