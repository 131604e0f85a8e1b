"""The two stacks on the virtual PIV card: our own client, and OpenSC.

A test module gets the fixture by importing it: `from tests.support.stacks_card import reader`.
"""

import os
from pathlib import Path

import pytest

from hsmsign.errors import TokenError
from hsmsign.testing.piv_card import PivCard
from hsmsign.testing.virtual_reader import VirtualReader
from hsmsign.tokens import pcsc
from tests.support.stacks import PIN, Stack, holder
from tests.support.system import installed_file

_READER = pytest.StashKey()


def new_card(**fields):
    """The ECDSA key wants the PIN for each signature; the RSA key's certificate is compressed."""
    card, keys = PivCard(**{"pin": PIN, **fields}), holder().keys
    card.store(0x9C, keys["ecdsa"].private_key, keys["ecdsa"].certificate)
    card.store(0x9A, keys["rsa"].private_key, keys["rsa"].certificate, compressed=True)
    return card


def lay(reader, card):
    """Have `card` in the first slot. pcscd takes 0.4 s to see a card move, so this rewrites the
    one that is there, which looks the same to a program that is not connected to it.
    """
    if pcsc.list_readers()[0].atr is None:
        reader.insert(card)
    else:
        reader.change(**vars(card))


@pytest.fixture
def reader(pytestconfig):
    """This process's reader, with a new card. Outside such a test, PC/SC finds no service."""
    if _READER not in pytestconfig.stash:
        try:
            started = pytestconfig.stash[_READER] = VirtualReader()
        except TokenError as error:
            pytest.fail(f"{error.message}: {error.hint}", pytrace=False)
        pytestconfig.add_cleanup(started.close)
    reader = pytestconfig.stash[_READER]
    # libpcsclite reads the variable only once, so it stays as it is and a link comes and goes.
    link = Path(os.environ["PCSCLITE_CSOCK_NAME"])
    link.symlink_to(reader.socket)
    try:
        lay(reader, new_card())
        yield reader
        reader.pull(1)
    finally:
        link.unlink()


def piv():
    return Stack("piv", {"rsa": "piv:slot=9a", "ecdsa": "piv:slot=9c"})


def opensc():
    module = installed_file("lib/*/opensc-pkcs11.so", "opensc-pkcs11")
    return Stack("opensc", {"rsa": "pkcs11:id=%01", "ecdsa": "pkcs11:id=%02"}, {"module": module})
