"""What can be refused without a login is refused without one."""

# ruff: noqa: F811 - the fixtures are imported
from datetime import timedelta

import pytest

from hsmsign import list_keys
from hsmsign.testing import soft_key
from hsmsign.tokens.pkcs11 import discovery
from tests.support.cli import hsmsign
from tests.support.stacks import PIN
from tests.support.stacks_card import reader  # noqa: F401
from tests.support.tokens import box, shim  # noqa: F401


def test_an_unfit_certificate_or_option_costs_no_login(shim, desk):
    box, pki = shim.sandbox, shim.sandbox.pki
    (desk / "other.crt").write_bytes(soft_key.pem(pki.new_root().certificate))
    (desk / "foreign.crt").write_bytes(soft_key.pem(pki.key().certificate))
    long_term = ("--level", "B-LT", "--tsa", pki.tsa_url, "--trust", "other.crt")
    cases = {
        "expired": ("--key", box.add_key(not_after=pki.clock() - timedelta(hours=1))),
        "forbids signing": ("--key", box.add_key(key_usage=["key_agreement"])),
        "is for another key": ("--cert", "foreign.crt"),
        "PSS needs an RSA key": ("--pss",),
        "trust": long_term,
    }
    for words, arguments in cases.items():
        ran = hsmsign("sign", "a.txt", "--module", shim.module, *arguments, env=box.env)
        assert (ran.status in (2, 5), words in ran.err, shim.state.logins) == (True, True, 0), words


def test_sign_prepared_finds_the_key_by_the_certificate_in_the_state(shim, desk):
    box = shim.sandbox
    box.add_key(certified=False)
    (info,) = list_keys(box.add_key(certified=False))
    certificates = {"own": box.pki.ca.issue(info.public_key), "foreign": box.pki.key().certificate}
    for name, certificate in certificates.items():
        (desk / "signer.crt").write_bytes(soft_key.pem(certificate, box.pki.ca.certificate))
        assert hsmsign("prepare", "a.txt", "--cert", "signer.crt", "-o", name).status == 0
    ran = hsmsign("sign-prepared", "foreign", "--module", shim.module, env=box.env)
    assert (ran.status, shim.state.logins) == (5, 0)
    assert hsmsign("sign-prepared", "own", "--module", shim.module, env=box.env).status == 0
    assert hsmsign("complete", "own").status == 0
    assert hsmsign("verify", "a.txt.p7m", "--trust", box.pki.root_path).status == 0


@pytest.mark.xdist_group("card")
def test_a_piv_card_gets_no_pin_for_a_signature_that_is_refused(reader, desk):
    ran = hsmsign("sign", "a.txt", "--key", "piv:", "--pss", env={"HSMSIGN_PIN": PIN})
    assert (ran.status, "PSS needs" in ran.err, reader.card().pins_received) == (2, True, 0)


@pytest.mark.xdist_group("card")
def test_doctor_says_when_a_card_needs_its_uri(reader, monkeypatch):
    monkeypatch.delenv("HSMSIGN_MODULES")
    monkeypatch.setattr(discovery, "discover", list)
    ran = hsmsign("doctor")
    assert (ran.status, "--key piv:" in ran.out, reader.card().pins_received) == (5, True, 0)
