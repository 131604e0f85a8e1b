# ruff: noqa: F811 - the fixtures are imported
import os
from datetime import timedelta

import pytest
from cryptography import x509

from hsmsign import list_keys
from hsmsign.testing import Sandbox, soft_key
from tests.support.cli import hsmsign
from tests.support.tokens import box, shim  # noqa: F401


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.txt").write_text("text")


def failed_checks(*arguments):
    ran = hsmsign("doctor", "--json", *arguments)
    return ran.status, {r["check"]: r["message"] for r in ran.records if r["status"] == "failed"}


def test_tokens_says_which_module_shows_what_without_a_login(shim, tmp_path):
    box, shim.state.tries = shim.sandbox, 1
    modules = os.pathsep.join([str(tmp_path / "a.txt"), shim.module])
    ran = hsmsign("tokens", env={"HSMSIGN_MODULES": modules})
    assert ran.status == 0
    assert all(part in ran.out for part in (shim.module, box.uri, "CN=Test Signer", "1 try left"))
    assert "a.txt" in ran.err
    record = hsmsign("tokens", "--json", "--module", shim.module).record
    assert (record["uri"], record["key_type"], record["tries_left"]) == (box.uri, "P-256", 1)
    assert shim.state.logins == 0


def test_tokens_logs_in_when_asked_and_reports_a_named_module_that_fails(box):
    assert hsmsign("tokens", "--login").status == 5
    assert hsmsign("tokens", "--login", "--json", env=box.env).record["uri"] == box.uri
    assert hsmsign("tokens", "--module", "a.txt").status == 5
    ran = hsmsign("tokens", "--login", "--key", "pkcs11:?pin-source=a.txt")
    assert (ran.status, "check the PIN in a.txt" in ran.err) == (5, True)


def test_enrolment_from_an_empty_slot_to_a_signature(box, tmp_path):
    uri = hsmsign("key", "generate", "--label", "new", "--type", "p256", env=box.env).out.strip()
    assert hsmsign("key", "generate", "--label", "new", env=box.env).status == 5
    request = ("key", "request", "--subject", "CN=Test Seal")
    assert hsmsign(*request, env=box.env).status == 2  # the certified key is not assumed
    assert hsmsign(*request, "--key", uri, "-o", "a.txt").status == 4
    csr = x509.load_pem_x509_csr(hsmsign(*request, "--key", uri, env=box.env).stdout)
    (tmp_path / "new.crt").write_bytes(
        soft_key.pem(box.pki.ca.issue(csr.public_key(), csr.subject))
    )
    stored = hsmsign("key", "import-cert", "new.crt", "--json", env=box.env).record
    assert (stored["uri"], stored["certificate"]["subject"]) == (uri, "CN=Test Seal")
    assert hsmsign("sign", "a.txt", "--key", uri, env=box.env).status == 0
    assert hsmsign("verify", "a.txt.p7m", "--trust", box.pki.root_path).status == 0


def test_a_pin_on_the_command_line_is_refused_and_not_repeated():
    ran = hsmsign("sign", "a.txt", "--key", "pkcs11:token=a?pin-value=s3cret")
    assert (ran.status, "s3cret" in ran.out + ran.err) == (2, False)


def test_without_a_terminal_nothing_is_asked(shim):
    ran = hsmsign("sign", "a.txt", "--module", shim.module, stdin=shim.sandbox.pin)
    assert (ran.status, "no terminal" in ran.err) == (5, True)
    other = shim.sandbox.add_key()
    ran = hsmsign("sign", "a.txt", "--module", shim.module, env={"HSMSIGN_PIN": "any"})
    assert (ran.status, other in ran.err, shim.sandbox.uri in ran.err) == (2, True, True)
    assert shim.state.logins == 0


@pytest.mark.parametrize("which", ["HSMSIGN_PIN", "HSMSIGN_SIGNATURE_PIN"])
def test_a_batch_with_a_wrong_pin_costs_one_try(shim, tmp_path, which):
    uri = shim.sandbox.add_key(always_authenticate=True)
    names = [tmp_path / f"{number}.txt" for number in range(200)]
    for name in names:
        name.touch()
    pins = {"HSMSIGN_PIN": shim.sandbox.pin, which: "s3cret"}
    ran = hsmsign("sign", *names, "--jobs", 8, "--key", uri, "--module", shim.module, env=pins)
    assert (ran.status, shim.state.tries, list(tmp_path.glob("*.p7m"))) == (5, 2, [])
    assert "s3cret" not in ran.out + ran.err
    assert ("check HSMSIGN_PIN" in ran.err) == (which == "HSMSIGN_PIN")


def test_a_pin_file_from_notepad_outranks_the_environment(box, tmp_path):
    (tmp_path / "pin").write_bytes(f"{box.pin}\r\n".encode("utf-16"))
    for option in (["--pin-file", "pin"], ["--key", "pkcs11:?pin-source=pin", "--force"]):
        ran = hsmsign("sign", "a.txt", *option, env={"HSMSIGN_PIN": "wrong"})
        assert (ran.status, ran.err) == (0, "")


def test_a_login_certificate_signs_with_a_warning(box):
    uri = box.add_key(key_usage=["digital_signature"])
    ran = hsmsign("sign", "a.txt", "--key", uri, env=box.env)
    assert (ran.status, ran.err.count("nonRepudiation")) == (0, 1)


def test_doctor_tries_no_pin_and_shows_nothing_private(shim, tmp_path):
    box = shim.sandbox
    tsa = box.pki.tsa_url.replace("://", "://user:s3cret@")
    settings = {"HSMSIGN_PIN": "s3cret", "HOME": str(tmp_path)}
    ran = hsmsign("doctor", "--module", shim.module, "--tsa", tsa, env=settings)
    assert (ran.status, shim.state.logins, box.pki.services.tsa.count) == (0, 0, 1)
    shim.state.open_error = 0x30
    broken = hsmsign("doctor", "--module", shim.module, env=settings)
    assert (broken.status, "scdaemon" in broken.out) == (5, True)
    serial = box.uri.split(";")[1].removeprefix("serial=")
    for private in ("s3cret", "Test Signer", '"sandbox"', serial, str(tmp_path)):
        assert private not in ran.out + ran.err + broken.out + broken.err


def test_doctor_finds_each_fault(shim, tmp_path):
    box, day = shim.sandbox, timedelta(days=1)
    assert set(failed_checks("--module", "a.txt")[1]) == {"module", "token"}
    assert set(failed_checks("--key", "piv:")[1]) >= {"readers", "token"}
    assert set(failed_checks("--key", "pkcs11:object=absent")[1]) == {"key"}
    assert "s3cret" not in failed_checks("--pin-file", "s3cret")[1]["pin"]
    assert "s3cret" not in failed_checks("--key", "pkcs11:?pin-source=s3cret")[1]["pin"]
    faults = {
        "no certificate": {"certified": False},
        "expired": {"not_before": box.pki.clock() - 2 * day, "not_after": box.pki.clock() - day},
        "not valid before": {"not_before": box.pki.clock() + day},
        "forbids": {"key_usage": ["key_agreement"]},
    }
    for words, options in faults.items():
        status, failed = failed_checks("--key", box.add_key(**options))
        assert (status, words in failed["certificate"]) == (5, True)
    foreign = box.pki.key().save(tmp_path / "foreign.pem")
    assert "none of the keys" in failed_checks("--cert", foreign)[1]["certificate"]
    with box.pki.services.tsa.garbage():
        assert failed_checks("--tsa", box.pki.tsa_url)[0] == 6
    shim.state.tries = 0
    assert "locked" in failed_checks("--module", shim.module)[1]["token"]


def test_doctor_sees_that_a_token_cannot_use_its_key(tmp_path):
    with Sandbox(tmp_path / "box", mechanisms="CKM_RSA_PKCS") as box:
        assert "no mechanism" in failed_checks("--module", box.module)[1]["key"]


def test_doctor_says_when_the_chain_is_short(box, tmp_path):
    def chain(*arguments):
        records = hsmsign("doctor", "--json", *arguments).records
        return [record["status"] for record in records if record["check"] == "chain"]

    assert chain() == ["note"]
    issuer, uri = box.pki.ca.sub_ca(), box.add_key(certified=False)
    (tmp_path / "own.crt").write_bytes(soft_key.pem(issuer.issue(list_keys(uri)[0].public_key)))
    (tmp_path / "ca.crt").write_bytes(soft_key.pem(issuer.certificate))
    assert chain("--cert", "own.crt") == ["warning"]
    assert chain("--cert", "own.crt", "--chain", "ca.crt", "--chain", box.pki.root_path) == ["ok"]


def test_a_configured_pin_file_stays_with_its_token(shim, tmp_path):
    (tmp_path / "pin").write_text(shim.sandbox.pin)
    settings = {"HSMSIGN_CONFIG": str(tmp_path / "config.toml")}

    def logins(config, *arguments):
        (tmp_path / "config.toml").write_text(f'pin-file = "pin"\n{config}')
        before = shim.state.logins
        hsmsign("sign", "a.txt", "--force", "--module", shim.module, *arguments, env=settings)
        return shim.state.logins - before

    uri, other = shim.sandbox.uri, 'key = "pkcs11:token=other"\n'
    assert logins(other, "--key", uri) == 0
    assert logins(f'{other}[profiles.p]\nkey = "{uri}"', "--profile", "p") == 0
    assert logins('module = "other.so"') == 0
    assert logins('key = "pkcs11:token=sandbox;object=other"', "--key", uri) == 1
    assert logins("", "--key", uri) == 1
    # A URI that names no token leads to one only by its key's name.
    own, module = "pkcs11:object=signer", f"module-path={shim.module}"
    assert logins('key = "pkcs11:object=other"', "--key", own) == 0
    assert logins('key = "pkcs11:id=%99"', "--key", "pkcs11:") == 0
    assert logins(f'key = "pkcs11:object=other?{module}"', "--key", f"{uri}?{module}") == 0
    assert logins(f'key = "{own}"') == logins(f'key = "{own}"', "--key", own) == 1


def test_a_uris_pin_source_outranks_a_configured_pin_file_but_not_a_typed_one(box, tmp_path):
    (tmp_path / "pin").write_text(box.pin)
    (tmp_path / "other").write_text("wrong")
    uri, settings = f"{box.uri}?pin-source=pin", {"HSMSIGN_CONFIG": str(tmp_path / "config.toml")}
    (tmp_path / "config.toml").write_text(f'pin-file = "other"\n[profiles.p]\nkey = "{uri}"')
    for options, status in [
        (["--key", uri], 0),
        (["--profile", "p"], 0),
        (["--key", uri, "--pin-file", "other"], 5),
    ]:
        assert hsmsign("sign", "a.txt", "--force", *options, env=settings).status == status


@pytest.mark.parametrize(
    ("option", "value", "words"),
    [
        ("--pin-file", "s3cret", "the PIN file: No such file"),
        ("--pin-file", "box/s3cret", "the PIN file in box: No such file"),
        ("--signature-pin-file", "s3cret", "the signature PIN file"),
        ("--key", "pkcs11:?pin-source=s3cret", "the PIN file"),
    ],
)
def test_a_pin_that_is_given_as_its_files_name_is_not_repeated(box, option, value, words):
    ran = hsmsign("sign", "a.txt", option, value)
    assert (ran.status, words in ran.err, "s3cret" in ran.out + ran.err) == (4, True, False)


def test_module_arguments_are_not_repeated(shim):
    module = ("--module", shim.module, "--module-args", "password=s3cret")
    new = ("key", "generate", "--label", "new", "--type", "p256")
    ran = hsmsign(*new, *module, env={"HSMSIGN_PIN": shim.sandbox.pin})
    assert (ran.status, "--module-args ..." in ran.err, "s3cret" in ran.err) == (0, True, False)
