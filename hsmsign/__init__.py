"""CAdES signatures with keys that never leave their token.

Every public name is importable from here, and loads its module on first use, so that a program
pays only for what it calls. The subpackages are private, apart from `hsmsign.testing`.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hsmsign.crypto.algorithms import Algorithm as Algorithm
    from hsmsign.crypto.x509 import Certificate as Certificate
    from hsmsign.errors import Error as Error
    from hsmsign.errors import FileError as FileError
    from hsmsign.errors import PinError as PinError
    from hsmsign.errors import RefusedError as RefusedError
    from hsmsign.errors import ServiceError as ServiceError
    from hsmsign.errors import TokenError as TokenError
    from hsmsign.errors import UsageError as UsageError
    from hsmsign.pki.tsa import TimeStampService as TimeStampService
    from hsmsign.signing.attributes import SignedAttributes as SignedAttributes
    from hsmsign.signing.extender import Extender as Extender
    from hsmsign.signing.prepared import Prepared as Prepared
    from hsmsign.signing.signer import Signer as Signer
    from hsmsign.tokens.key import Key as Key
    from hsmsign.tokens.opening import open_key as open_key
    from hsmsign.validation.inspection import inspect as inspect
    from hsmsign.validation.report import Indication as Indication
    from hsmsign.validation.report import Report as Report
    from hsmsign.validation.validator import Validator as Validator
    from hsmsign.validation.validator import extract_unverified as extract_unverified

__version__ = "0.1.0"

_HOMES = {
    "crypto.algorithms": "Algorithm",
    "crypto.x509": "Certificate",
    "errors": "Error FileError PinError RefusedError ServiceError TokenError UsageError",
    "pki.tsa": "TimeStampService",
    "signing.attributes": "SignedAttributes",
    "signing.extender": "Extender",
    "signing.prepared": "Prepared",
    "signing.signer": "Signer",
    "tokens.key": "Key",
    "tokens.opening": "open_key",
    "validation.inspection": "inspect",
    "validation.report": "Indication Report",
    "validation.validator": "Validator extract_unverified",
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names.split()}

if not TYPE_CHECKING:
    __all__ = sorted(_MODULES)

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'hsmsign' has no attribute {name!r}")
        value = globals()[name] = getattr(import_module(f"hsmsign.{_MODULES[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
