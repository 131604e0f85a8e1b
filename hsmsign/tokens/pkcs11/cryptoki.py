"""The calls into a PKCS#11 module, made through ctypes.

python-pkcs11 supplies the constants, the encoding of attributes and the templates for new keys.
Its own calls don't suit the modules in the field. It initialises a module without locking or
arguments, fails the whole list of slots for one bad slot or an overstated count, and ties a login
to one session. After a failed signature PIN it calls C_SignFinal, which makes some cards sign
empty data. Its calls can't be mixed with ours either, because p11-kit makes a separate instance
for each caller of C_GetFunctionList.
"""

import ctypes
import sys
from collections.abc import Callable, Mapping
from ctypes import byref, c_char_p, c_ubyte, c_ulong, c_void_p
from enum import IntEnum
from typing import Any, NamedTuple

from pkcs11 import PKCS11Error

from hsmsign.errors import TokenError
from hsmsign.limits import KEY_BITS, SMALL_FILE_BYTES
from hsmsign.tokens.pkcs11 import structures
from hsmsign.tokens.pkcs11.structures import field_text

USER = 1
CONTEXT_SPECIFIC = 2
_OS_LOCKING_OK = 2
_READ_WRITE, _SERIAL = 2, 4
_SPARE = 16  # room for slots that appear between asking for their number and listing them
_LONGEST_LIST = 1 << 16
_BATCH = 1024

Template = Mapping[int, bytes]


class CKR(IntEnum):
    """Return values (PKCS#11 2.40, 3.6)."""

    CANCEL = 0x01
    HOST_MEMORY = 0x02
    SLOT_ID_INVALID = 0x03
    GENERAL_ERROR = 0x05
    FUNCTION_FAILED = 0x06
    ARGUMENTS_BAD = 0x07
    CANT_LOCK = 0x0A
    ATTRIBUTE_READ_ONLY = 0x10
    ATTRIBUTE_SENSITIVE = 0x11
    ATTRIBUTE_TYPE_INVALID = 0x12
    ATTRIBUTE_VALUE_INVALID = 0x13
    DATA_INVALID = 0x20
    DATA_LEN_RANGE = 0x21
    DEVICE_ERROR = 0x30
    DEVICE_MEMORY = 0x31
    DEVICE_REMOVED = 0x32
    FUNCTION_CANCELED = 0x50
    FUNCTION_NOT_SUPPORTED = 0x54
    KEY_HANDLE_INVALID = 0x60
    KEY_SIZE_RANGE = 0x62
    KEY_TYPE_INCONSISTENT = 0x63
    KEY_FUNCTION_NOT_PERMITTED = 0x68
    MECHANISM_INVALID = 0x70
    MECHANISM_PARAM_INVALID = 0x71
    OBJECT_HANDLE_INVALID = 0x82
    OPERATION_ACTIVE = 0x90
    OPERATION_NOT_INITIALIZED = 0x91
    PIN_INCORRECT = 0xA0
    PIN_INVALID = 0xA1
    PIN_LEN_RANGE = 0xA2
    PIN_EXPIRED = 0xA3
    PIN_LOCKED = 0xA4
    SESSION_CLOSED = 0xB0
    SESSION_COUNT = 0xB1
    SESSION_HANDLE_INVALID = 0xB3
    SESSION_READ_ONLY = 0xB5
    TEMPLATE_INCOMPLETE = 0xD0
    TEMPLATE_INCONSISTENT = 0xD1
    TOKEN_NOT_PRESENT = 0xE0
    TOKEN_NOT_RECOGNIZED = 0xE1
    TOKEN_WRITE_PROTECTED = 0xE2
    USER_ALREADY_LOGGED_IN = 0x100
    USER_NOT_LOGGED_IN = 0x101
    USER_PIN_NOT_INITIALIZED = 0x102
    USER_TYPE_INVALID = 0x103
    USER_ANOTHER_ALREADY_LOGGED_IN = 0x104
    DOMAIN_PARAMS_INVALID = 0x130
    CURVE_NOT_SUPPORTED = 0x140
    BUFFER_TOO_SMALL = 0x150
    CRYPTOKI_NOT_INITIALIZED = 0x190
    CRYPTOKI_ALREADY_INITIALIZED = 0x191
    FUNCTION_REJECTED = 0x200


GONE = frozenset({CKR.DEVICE_REMOVED, CKR.TOKEN_NOT_PRESENT})
VAGUE = frozenset({CKR.GENERAL_ERROR, CKR.FUNCTION_FAILED})
# What tokens say to a mechanism that they list, but won't use with this key or input.
REFUSALS = frozenset(
    {
        CKR.MECHANISM_INVALID,
        CKR.MECHANISM_PARAM_INVALID,
        CKR.FUNCTION_NOT_SUPPORTED,
        CKR.KEY_FUNCTION_NOT_PERMITTED,
        CKR.KEY_TYPE_INCONSISTENT,
        CKR.KEY_SIZE_RANGE,
        CKR.ARGUMENTS_BAD,
        CKR.DATA_INVALID,
        CKR.DATA_LEN_RANGE,
    }
)
DECLINED = frozenset({CKR.CANCEL, CKR.FUNCTION_CANCELED, CKR.FUNCTION_REJECTED})
STALE = frozenset(
    {
        CKR.SESSION_CLOSED,
        CKR.SESSION_HANDLE_INVALID,
        CKR.KEY_HANDLE_INVALID,
        CKR.OBJECT_HANDLE_INVALID,
        CKR.CRYPTOKI_NOT_INITIALIZED,
    }
)
READER_HINT = (
    "check the token and its link; another program may hold the reader "
    "(often GnuPG's scdaemon, a browser or the vendor's own tool)"
)


class CallFailed(PKCS11Error):
    def __init__(self, value: int) -> None:
        super().__init__(hex(value))
        self.value = value


class SignFailed(CallFailed):
    """C_Sign failed, after C_SignInit had accepted the key and the mechanism."""

    @property
    def may_be_the_pin(self) -> bool:
        """A module that passes the PIN on only as it signs may refuse it in this way."""
        return self.value in VAGUE


def token_error(
    failure: CallFailed, what: str, code: str = "token-failed", hint: str = READER_HINT
) -> TokenError:
    try:
        name = f"CKR_{CKR(failure.value).name}"
    except ValueError:
        name = f"CKR {failure.value:#x}"
    return TokenError(code, f"{what} ({name})", hint, return_value=failure.value)


PURE_EDDSA = bytes(structures.EddsaParameters())


def pss_parameters(digest: int, mask: int, salt_length: int) -> bytes:
    return bytes(structures.PssParameters(digest, mask, salt_length))


def mechanism(kind: int, parameter: bytes = b"") -> Any:
    return byref(structures.Mechanism(kind, parameter or None, len(parameter)))


class LibraryInfo(NamedTuple):
    manufacturer: str
    description: str
    version: str


class Output:
    """Room for any signature, which saves asking the token for its length."""

    def __init__(self) -> None:
        self.size = KEY_BITS.most // 8
        self.buffer = ctypes.create_string_buffer(self.size)
        self.length = c_ulong()
        self.length_pointer = byref(self.length)


class Cryptoki:
    """A loaded module. A method raises `CallFailed` unless the module answers CKR_OK."""

    def __init__(self, path: str) -> None:
        self._loaded = ctypes.CDLL(path)
        if not hasattr(self._loaded, "C_GetFunctionList"):
            raise OSError("it is not a PKCS#11 module")
        self._table = ctypes.POINTER(structures.FunctionList)()
        if self._loaded.C_GetFunctionList(byref(self._table)) or not self._table:
            raise OSError("it gives no function list")
        function = self.function
        self._initialize = function(0, c_void_p)
        self._finalize = function(1, c_void_p)
        self._get_info = function(2, c_void_p)
        self._get_slot_list = function(4, c_ubyte, c_void_p, c_void_p)
        self._get_slot_info = function(5, c_ulong, c_void_p)
        self._get_token_info = function(6, c_ulong, c_void_p)
        self._get_mechanism_list = function(7, c_ulong, c_void_p, c_void_p)
        self._open_session = function(12, c_ulong, c_ulong, c_void_p, c_void_p, c_void_p)
        self._close_session = function(13, c_ulong)
        self._login = function(18, c_ulong, c_ulong, c_char_p, c_ulong)
        self._logout = function(19, c_ulong)
        self._create_object = function(20, c_ulong, c_void_p, c_ulong, c_void_p)
        self._get_attribute_value = function(24, c_ulong, c_ulong, c_void_p, c_ulong)
        self._find_objects_init = function(26, c_ulong, c_void_p, c_ulong)
        self._find_objects = function(27, c_ulong, c_void_p, c_ulong, c_void_p)
        self._find_objects_final = function(28, c_ulong)
        self._sign_init = function(42, c_ulong, c_void_p, c_ulong)
        self._sign = function(43, c_ulong, c_char_p, c_ulong, c_void_p, c_void_p)
        self._generate_key_pair = function(
            59, c_ulong, c_void_p, c_void_p, c_ulong, c_void_p, c_ulong, c_void_p, c_void_p
        )
        self.is_loaded = True

    def unload(self) -> None:
        """No call may follow. Only Windows has a need for this, so elsewhere it does nothing."""
        if sys.platform == "win32" and self.is_loaded:
            self.is_loaded = False
            ctypes.WinDLL("kernel32").FreeLibrary(c_void_p(self._loaded._handle))

    def function(self, position: int, *arguments: Any) -> Callable[..., int]:
        """The function at a position of CK_FUNCTION_LIST. Some modules leave gaps in it."""
        if address := self._table.contents.functions[position]:
            return ctypes.CFUNCTYPE(c_ulong, *arguments)(address)
        return lambda *_: CKR.FUNCTION_NOT_SUPPORTED.value

    def initialize(self, arguments: str | None, *, threads: bool) -> None:
        flags = _OS_LOCKING_OK if threads else 0
        # Kept, because a module may hold on to the pointer.
        self._arguments = structures.InitializeArguments(
            flags=flags, reserved=arguments.encode(errors="surrogateescape") if arguments else None
        )
        _check(self._initialize(byref(self._arguments) if threads or arguments else None))

    def finalize(self) -> None:
        self._finalize(None)

    def info(self) -> LibraryInfo:
        info = structures.Info()
        _check(self._get_info(byref(info)))
        return LibraryInfo(
            field_text(bytes(info.manufacturer)),
            field_text(bytes(info.description)),
            "{}.{}".format(*info.version),
        )

    def slots(self) -> list[int]:
        """The slots that hold a token."""
        return _listed(self._get_slot_list, True)

    def slot_info(self, slot: int) -> structures.SlotInfo:
        info = structures.SlotInfo()
        _check(self._get_slot_info(slot, byref(info)))
        return info

    def token_info(self, slot: int) -> structures.TokenInfo:
        info = structures.TokenInfo()
        _check(self._get_token_info(slot, byref(info)))
        return info

    def mechanisms(self, slot: int) -> list[int]:
        return _listed(self._get_mechanism_list, slot)

    def open_session(self, slot: int, *, writable: bool) -> int:
        flags, session = _SERIAL | (_READ_WRITE if writable else 0), c_ulong()
        _check(self._open_session(slot, flags, None, None, byref(session)))
        return session.value

    def close_session(self, session: int) -> None:
        self._close_session(session)

    def login(self, session: int, user: int, pin: str | None) -> None:
        """Without a PIN, the reader's own pad asks for it."""
        encoded = None if pin is None else pin.encode()
        _check(self._login(session, user, encoded, len(encoded or b"")))

    def logout(self, session: int) -> None:
        self._logout(session)

    def find(self, session: int, template: Template, most: int | None = None) -> list[int]:
        """The objects that match, or the first `most` of them."""
        wanted = attribute_array(template)  # a module may read it until the search ends
        _check(self._find_objects_init(session, wanted, len(template)))
        found: dict[int, None] = {}
        batch, count = (c_ulong * (most or _BATCH))(), c_ulong()
        try:
            while most is None or len(found) < most:
                _check(self._find_objects(session, batch, len(batch), byref(count)))
                before = len(found)
                found.update(dict.fromkeys(batch[: count.value]))
                if len(found) == before:
                    break
        finally:
            self._find_objects_final(session)
        return list(found)[:most]

    def attribute(self, session: int, handle: int, kind: int, size: int | None = None) -> bytes:
        """One attribute of an object. A known `size` saves asking for it."""
        attribute = structures.Attribute(kind)
        if size is None:
            _check(self._get_attribute_value(session, handle, byref(attribute), 1))
            size = attribute.length
        if size > SMALL_FILE_BYTES.most:  # as CK_UNAVAILABLE_INFORMATION is
            raise CallFailed(CKR.ATTRIBUTE_TYPE_INVALID.value)
        if not size:
            return b""
        buffer = ctypes.create_string_buffer(size)
        attribute.value, attribute.length = ctypes.addressof(buffer), size
        _check(self._get_attribute_value(session, handle, byref(attribute), 1))
        if attribute.length == structures.UNAVAILABLE:
            raise CallFailed(CKR.ATTRIBUTE_TYPE_INVALID.value)
        return buffer.raw[: attribute.length]

    def create_object(self, session: int, template: Template) -> None:
        made = c_ulong()
        _check(self._create_object(session, attribute_array(template), len(template), byref(made)))

    def generate_key_pair(
        self, session: int, kind: int, public: Template, private: Template
    ) -> int:
        """Returns the public key's handle."""
        made = c_ulong(), c_ulong()
        templates = attribute_array(public), len(public), attribute_array(private), len(private)
        _check(self._generate_key_pair(session, mechanism(kind), *templates, *map(byref, made)))
        return made[0].value

    def sign_init(self, session: int, mechanism: Any, key: int) -> None:
        if value := self._sign_init(session, mechanism, key):
            raise CallFailed(value)

    def sign(self, session: int, data: bytes, output: Output, size: int | None = None) -> bytes:
        """`size` is the signature's exact length, for a module that refuses more room."""
        output.length.value = size or output.size
        if value := self._sign(session, data, len(data), output.buffer, output.length_pointer):
            raise SignFailed(value)
        return output.buffer.raw[: output.length.value]


def attribute_array(template: Template) -> Any:
    attributes = (structures.Attribute(kind, value, len(value)) for kind, value in template.items())
    return (structures.Attribute * len(template))(*attributes)


def _listed(function: Callable[..., int], subject: int) -> list[int]:
    """A list of numbers. The count that comes first may be too high (PKCS#11 2.40, 5.2)."""
    count = c_ulong()
    _check(function(subject, None, byref(count)))
    if not count.value:
        return []
    count.value = min(count.value, _LONGEST_LIST) + _SPARE
    numbers = (c_ulong * count.value)()
    _check(function(subject, numbers, byref(count)))
    return list(dict.fromkeys(numbers[: count.value]))


def _check(value: int) -> None:
    if value:
        raise CallFailed(value)
