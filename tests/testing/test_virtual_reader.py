# ruff: noqa: F811 - the reader fixture is imported
import os
from pathlib import Path

import pytest

from hsmsign.crypto.algorithms import Algorithm
from hsmsign.crypto.x509 import parse_certificate
from hsmsign.errors import TokenError, UsageError
from hsmsign.testing.virtual_reader import VirtualReader
from tests.support.stacks import PIN, holder, run
from tests.support.stacks_card import new_card, opensc, reader  # noqa: F401
from tests.support.system import program

pytestmark = pytest.mark.xdist_group("card")

VERIFY = bytes.fromhex("0020008008")
SIGN_9C = bytes.fromhex("0087119c267c2482008120") + bytes(33)


@pytest.mark.parametrize(
    ("kind", "number", "mechanism", "scheme"),
    [("rsa", "01", "SHA256-RSA-PKCS", "rsa-pkcs1"), ("ecdsa", "02", "ECDSA-SHA256", "ecdsa-plain")],
)
def test_openscs_own_tool_signs_with_the_card(reader, tmp_path, kind, number, mechanism, scheme):
    text, signature = tmp_path / "text", tmp_path / "signature"
    text.write_bytes(b"text")
    tool = [program("pkcs11-tool", "opensc"), "--module", opensc().options["module"], "--sign"]
    run(*tool, "--pin", PIN, "--id", number, "-m", mechanism, "-i", text, "-o", signature)
    key = parse_certificate(holder().keys[kind].certificate_der).key
    assert key.verifies(signature.read_bytes(), b"text", Algorithm(scheme, "sha256"))
    assert reader.card().signatures == 1


def test_the_card_counts_tries_and_locks():
    card = new_card()
    answers = [card.answer(VERIFY + b"00000000").hex() for _ in range(4)]
    assert answers == ["63c2", "63c1", "63c0", "6983"]
    assert card.answer(VERIFY + PIN.encode() + b"\xff\xff").hex() == "6983"


def test_the_signature_key_wants_the_pin_just_before_each_use():
    card = new_card()
    assert card.answer(SIGN_9C).hex() == "6982"
    card.answer(VERIFY + PIN.encode() + b"\xff\xff")
    assert [card.answer(SIGN_9C)[-2:].hex() for _ in range(2)] == ["9000", "6982"]


def test_vpcd_listens_in_a_network_of_its_own_and_stops_with_its_owner():
    with VirtualReader() as own:
        host = own._process.pid
        [pcscd] = Path(f"/proc/{host}/task/{host}/children").read_text().split()
        listening = f":{35963:04X} "
        assert listening in Path(f"/proc/{pcscd}/net/tcp").read_text()
        assert Path(f"/proc/{pcscd}/ns/net").readlink() != Path("/proc/self/ns/net").readlink()
        with pytest.raises(UsageError, match="never held a card"):
            own.insert()
    assert not Path(f"/proc/{pcscd}").exists()
    assert not own.socket.exists()


def test_a_misspelt_field_is_refused(reader):
    with pytest.raises(UsageError, match="no tries"):
        reader.change(tries=1)


def test_forbidden_namespaces_are_named_with_the_stacks_that_cannot_run(tmp_path, monkeypatch):
    unshare = tmp_path / "unshare"
    unshare.write_text("#!/bin/sh\necho 'Operation not permitted' >&2\nexit 1\n")
    unshare.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    with pytest.raises(TokenError, match=r"forbids.*not permitted.*OpenSC.*PIV client"):
        VirtualReader()
