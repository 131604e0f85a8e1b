"""A throwaway token, PKI and services, for trying hsmsign and for testing code that uses it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hsmsign.testing.authority import Authority
    from hsmsign.testing.clock import SandboxClock
    from hsmsign.testing.piv_card import PivCard
    from hsmsign.testing.pki import Pki
    from hsmsign.testing.sandbox import Sandbox
    from hsmsign.testing.services import Reply, Request, Server, Service
    from hsmsign.testing.soft_key import SoftKey
    from hsmsign.testing.time_stamping import TimeStampAuthority
    from hsmsign.testing.virtual_reader import VirtualReader

__all__ = [
    "Authority",
    "PivCard",
    "Pki",
    "Reply",
    "Request",
    "Sandbox",
    "SandboxClock",
    "Server",
    "Service",
    "SoftKey",
    "TimeStampAuthority",
    "VirtualReader",
]

# Loaded on first use, so that a PKI alone needs no token library.
_MODULES = {
    "Authority": "authority",
    "PivCard": "piv_card",
    "Pki": "pki",
    "Reply": "services",
    "Request": "services",
    "Sandbox": "sandbox",
    "SandboxClock": "clock",
    "Server": "services",
    "Service": "services",
    "SoftKey": "soft_key",
    "TimeStampAuthority": "time_stamping",
    "VirtualReader": "virtual_reader",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
