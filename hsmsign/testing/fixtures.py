"""A pytest plugin. It is loaded wherever hsmsign is installed, so it imports nothing until used."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from hsmsign.testing.pki import Pki
    from hsmsign.testing.sandbox import Sandbox
    from hsmsign.tokens.key import TokenKey


@pytest.fixture
def hsmsign_sandbox(
    tmp_path_factory: pytest.TempPathFactory, monkeypatch: pytest.MonkeyPatch
) -> "Iterator[Sandbox]":
    """A throwaway token, CA and services. Discovery finds this token and no other."""
    from hsmsign.testing.sandbox import Sandbox

    with Sandbox(tmp_path_factory.mktemp("hsmsign")) as sandbox:
        for name, value in sandbox.env.items():
            monkeypatch.setenv(name, value)
        yield sandbox


@pytest.fixture
def hsmsign_key(hsmsign_sandbox: "Sandbox") -> "TokenKey":
    """The sandbox's key, open and ready for `hsmsign.Signer`."""
    return hsmsign_sandbox.open_key()


@pytest.fixture
def hsmsign_pki(tmp_path_factory: pytest.TempPathFactory) -> "Iterator[Pki]":
    """A CA and its services with keys in memory, for tests that need no token."""
    from hsmsign.testing.pki import Pki

    with Pki(tmp_path_factory.mktemp("hsmsign")) as pki:
        yield pki
