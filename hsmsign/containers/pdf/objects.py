"""PDF objects as plain values, read from bytes and written back (ISO 32000-2, 7.3).

pyHanko's own reader does not serve here. It loads each stream whole, hides a repeated key, does
not say where a string lies, and changes some names and numbers when it writes them again.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple, TypeAlias

from pyhanko.pdf_utils import generic

from hsmsign.containers.pdf import limits
from hsmsign.containers.pdf.limits import Damaged


class Ref(NamedTuple):
    number: int
    generation: int = 0


@dataclass(frozen=True)
class Verbatim:
    """Bytes that are written as they are: a placeholder, or a malformed number such as `--5`."""

    text: bytes


@dataclass(frozen=True)
class Stream:
    """A stream in a file. Its data stays there, from `start` on."""

    dictionary: "Dictionary"
    ref: Ref
    start: int


class PlacedString(bytes):
    """A hexadecimal /Contents string, with the offsets of its `<` and of what follows its `>`."""

    span: tuple[int, int]


Value: TypeAlias = (
    "bool | int | Decimal | str | bytes | Ref | Verbatim | Stream | list[Value] | Dictionary | None"
)
"""A name is a str that starts with a slash, in Latin-1. A string is bytes."""
Dictionary: TypeAlias = "dict[str, Value]"

SPACE = b"\0\t\n\f\r "
BLANK = rb"(?:[\0\t\n\f\r ]++|%[^\r\n]*+)"
_REGULAR = rb"[^\0\t\n\f\r ()<>\[\]{}/%]"
_TOKEN = re.compile(
    BLANK + rb"*+(?:(?P<name>/" + _REGULAR + rb"*+)"
    rb"|(?P<ref>(?P<number>\d{1,10}+)" + BLANK + rb"++(?P<generation>\d{1,10}+)" + BLANK + rb"*+R"
    rb"(?!" + _REGULAR + rb"))"
    rb"|(?P<integer>[-+]?\d{1,32}+(?!" + _REGULAR + rb"))"
    rb"|(?P<mark><<|>>|[\[\](])"
    rb"|(?P<hex><[0-9A-Fa-f\0\t\n\f\r ]*+>?)"
    rb"|(?P<word>" + _REGULAR + rb"*+))"
)
_REAL = re.compile(rb"[-+]?(?:\d{1,40}\.\d{0,60}|\.\d{1,60})")
_NUMERIC = re.compile(rb"[-+.\d][-+.\deE]*")
_KEYWORDS: dict[bytes, bool | None] = {b"true": True, b"false": False, b"null": None}
_IN_STRING = re.compile(rb"[()]|\\(?:[0-7]{1,3}|\r\n|.)", re.DOTALL)
_ESCAPES = {b"n": b"\n", b"r": b"\r", b"t": b"\t", b"b": b"\b", b"f": b"\f"}
_ESCAPES |= dict.fromkeys((b"\r", b"\n", b"\r\n"), b"")
_NAME_ESCAPE = re.compile(rb"#([0-9A-Fa-f]{2})")
_BAD_ESCAPE = re.compile(rb"#(?![0-9A-Fa-f]{2})")
_RAW_HASH = "\u0100"
"""Stands for each # of a malformed name, which is kept as it is: viewers differ on its meaning."""
_IRREGULAR_NAME = re.compile(rb"[^!-~]|#00|#(?![0-9A-Fa-f]{2})")
_SPLIT_NAME = re.compile(rb"[\0-\x1f\x80\xff]")  # PDFium takes the last two for white space
_DEEPEST_AGREED = 32  # PDFium gives up at 64 levels, and reads on in the wrong place
INHERITABLE = frozenset({"/Resources", "/MediaBox", "/CropBox", "/Rotate"})
INHERITABLE |= {"/FT", "/Ff", "/V", "/DV", "/DA", "/Q", "/MaxLen", "/Opt"}
"""The keys that a page or a field inherits. Null is kept under them, since it can stop that."""
_TEXT_MARKS = {b"\xfe\xff": "utf-16-be", b"\xff\xfe": "utf-16-le", b"\xef\xbb\xbf": "utf-8"}
_NOT_IN_A_NAME = re.compile(r"[\0\x1b\ufeff\ufffd]|\A\.|\.\.|\.\Z")
_NEEDS_ESCAPE = re.compile(rb"[^!-~]|[#()<>\[\]{}/%]")


class Parser:
    """Reads values from `data`, which lies at `origin` in the file, or else in an object stream."""

    def __init__(self, data: bytes, position: int = 0, origin: int | None = None) -> None:
        self.data, self.position, self._origin = data, position, origin
        self.values = 0
        self.ambiguous = False
        """Whether viewers differ on it: a key with two values, or a reference such as `1 0R`."""
        self.irregular = False
        """Whether a name or a number departs from the standard, so that viewers may misread it."""

    def value(self) -> Value:
        return self._value(self._token(), 0)

    def word(self) -> bytes:
        """The keyword that comes next, if any."""
        return self._token()["word"] or b""

    def _token(self) -> re.Match[bytes]:
        token = _TOKEN.match(self.data, self.position)
        assert token  # an empty word matches anywhere
        self.position = token.end()
        self._count()
        return token

    def _count(self) -> None:
        self.values += 1
        if self.values > limits.PDF_OBJECT_VALUES.most:
            raise limits.PDF_OBJECT_VALUES.error()

    def _value(self, token: re.Match[bytes], depth: int) -> Value:
        kind = token.lastgroup or ""
        text = token[kind]
        if kind == "name":
            return self._name(text)
        if kind == "integer":
            return int(text)
        if kind == "ref":
            self.ambiguous |= text[-2:-1].isdigit()
            return Ref(int(token["number"]), int(token["generation"]))
        if text == b"<<":
            return self._dictionary(depth + 1)
        if text == b"[":
            return self._array(depth + 1)
        if text == b"(":
            return self._string()
        if kind == "hex" and text.endswith(b">"):
            digits = text[1:-1].translate(None, SPACE).decode()
            return bytes.fromhex(digits + "0" * (len(digits) % 2))
        if text in _KEYWORDS:
            return _KEYWORDS[text]
        if _REAL.fullmatch(text):
            if len(text) > 10:  # MuPDF reads a long number in another way, which can overflow
                whole, _, fraction = text.partition(b".")
                self.irregular |= len(whole) > 9
                self.ambiguous |= len(whole) > 9 and len(fraction) > 20
            return Decimal(text.decode())
        if _NUMERIC.fullmatch(text):
            self.irregular = True
            self.ambiguous |= b"e" in text.lower()  # to PDFium it is a keyword, and ends an array
            return Verbatim(text)
        raise Damaged("a value is malformed")

    def _name(self, text: bytes) -> str:
        if not _IRREGULAR_NAME.search(text):
            return _unescaped_name(text) if b"#" in text else text.decode()
        self.irregular = True
        self.ambiguous |= bool(_SPLIT_NAME.search(text))
        return _unescaped_name(text)

    def _nest(self, depth: int) -> None:
        if depth > _DEEPEST_AGREED:
            limits.PDF_NESTING.check(depth)
            self.ambiguous = True

    def _array(self, depth: int) -> list[Value]:
        self._nest(depth)
        items = []
        while (token := self._token())["mark"] != b"]":
            items.append(self._value(token, depth))
        return items

    def _dictionary(self, depth: int) -> Dictionary:
        self._nest(depth)
        entries: Dictionary = {}
        while (token := self._token())["mark"] != b">>":
            if not token["name"]:
                raise Damaged("a dictionary is malformed")
            key, token = self._name(token["name"]), self._token()
            value = self._value(token, depth)
            if key == "/Contents" and token["hex"] and self._origin is not None:
                assert isinstance(value, bytes)
                value = PlacedString(value)
                value.span = (self._origin + token.start("hex"), self._origin + token.end())
            if key in entries and repr(entries[key]) != repr(value):  # 2 is not 2.0
                self.ambiguous = True
            entries[key] = value
        return {k: value for k, value in entries.items() if value is not None or k in INHERITABLE}

    def _string(self) -> bytes:
        text, depth = bytearray(), 1
        for special in _IN_STRING.finditer(self.data, self.position):
            self._count()
            text += self.data[self.position : special.start()]
            self.position = special.end()
            depth += {b"(": 1, b")": -1}.get(special[0], 0)
            if not depth:
                return bytes(text)
            text += _unescaped(special[0])
        self.position = len(self.data)
        raise Damaged("a string has no end")


def _unescaped(special: bytes) -> bytes:
    escaped = special.removeprefix(b"\\")
    if escaped[0] in b"01234567":
        return bytes([int(escaped, 8) & 0xFF])
    return _ESCAPES.get(escaped, escaped)


def _unescaped_name(text: bytes) -> str:
    limits.PDF_OBJECT_VALUES.check(text.count(b"#"))
    if _BAD_ESCAPE.search(text):
        return text.decode("latin-1").replace("#", _RAW_HASH)
    return _NAME_ESCAPE.sub(lambda found: bytes([int(found[1], 16)]), text).decode("latin-1")


def encode(value: Value) -> bytes:
    """A value in PDF syntax. Strings are hexadecimal, so that no text can be read as syntax."""
    match value:
        case str() if _RAW_HASH in value:
            return value.replace(_RAW_HASH, "#").encode("latin-1")
        case str():
            name = value[1:].encode("latin-1")
            return b"/" + _NEEDS_ESCAPE.sub(lambda found: b"#%02X" % found[0][0], name)
        case Ref():
            return b"%d %d R" % value
        case bool():
            return b"true" if value else b"false"
        case int():
            return b"%d" % value
        case Decimal():
            return format(value, "f").encode()
        case bytes():
            return b"<%s>" % value.hex().encode()
        case list():
            return b"[%s]" % b" ".join(map(encode, value))
        case dict():
            return b"<<%s>>" % b" ".join(
                b"%s %s" % (encode(k), encode(v)) for k, v in value.items()
            )
        case Verbatim():
            return value.text
        case Stream():
            raise Damaged(f"object {value.ref.number} is a stream where none belongs")
    return b"null"


def references_in(value: Value) -> Iterator[Ref]:
    pending = [value]
    while pending:
        item = pending.pop()
        if isinstance(item, Ref):
            yield item
        elif isinstance(item, list):
            pending += item
        elif isinstance(item, dict):
            pending += item.values()
        elif isinstance(item, Stream):
            pending.append(item.dictionary)


def text_of(value: Value) -> str:
    """A text string as a person reads it. Anything but a string is empty."""
    if not isinstance(value, bytes):
        return ""
    text = generic.pdf_string(value)
    return str(text) if isinstance(text, str) else value.decode("latin-1")


def is_plain_name(value: Value) -> bool:
    """Whether all viewers read a field's name alike: no escape, stray byte or empty part."""
    if not isinstance(value, bytes):
        return False
    mark = next(filter(value.startswith, _TEXT_MARKS), b"")
    text = value[len(mark) :].decode(_TEXT_MARKS.get(mark, "latin-1"), "replace")
    return not _NOT_IN_A_NAME.search(text) and (not mark or text == text_of(value))


def text_string(text: str) -> bytes:
    if text.isascii() and text.isprintable():
        return text.encode()
    return b"\xfe\xff" + text.encode("utf-16-be", "replace")
