import os
import subprocess
import sys

from hsmsign.crypto import algorithms, digests
from hsmsign.testing import Sandbox
from hsmsign.tokens.opening import list_keys
from tests.support.cli import hsmsign
from tests.support.tokens import failure, signs


def test_sandboxes_are_apart_from_each_other_and_from_the_users_store(tmp_path, monkeypatch):
    monkeypatch.setenv("SOFTHSM2_CONF", str(tmp_path / "users.conf"))
    with Sandbox(tmp_path / "a") as first, Sandbox(tmp_path / "b c") as second:
        keys = [first.open_key(), second.open_key()]
        assert all(map(signs, keys))
        assert [info.uri for info in list_keys(module=second.module)] == [second.uri]
    assert os.environ["SOFTHSM2_CONF"] == str(tmp_path / "users.conf")
    assert failure(signs, keys[0]).code == "key-closed"


def test_its_environment_shuts_out_the_users_settings(tmp_path, monkeypatch):
    config = tmp_path / "users.toml"
    config.write_text('[profiles.card]\nmodule = "real-token.so"')
    monkeypatch.setenv("HSMSIGN_CONFIG", str(config))
    monkeypatch.setenv("HSMSIGN_PROFILE", "card")
    with Sandbox(tmp_path) as box:
        assert hsmsign("tokens", "--json", env=box.env).record["uri"] == box.uri


def test_a_folder_that_holds_a_store_is_left_alone(tmp_path):
    with Sandbox(tmp_path) as first:
        assert failure(Sandbox, tmp_path).code == "exists"
        assert signs(first.open_key())


def test_mechanisms_limit_the_token(tmp_path):
    with Sandbox(tmp_path, key_type="rsa2048", mechanisms=["CKM_SHA256_RSA_PKCS"]) as box:
        key = box.open_key()
        assert signs(key)
        assert not key.supports(algorithms.pss(digests.SHA256))


def test_without_softhsm_the_error_has_the_install_line(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "apt-get install softhsm2" in failure(Sandbox, tmp_path).hint


def test_the_pytest_plugin_costs_nothing_until_a_fixture_is_used(tmp_path):
    (tmp_path / "test_theirs.py").write_text("""
import sys

def test_unused():
    assert not {"pkcs11", "cryptography", "asn1crypto"} & set(sys.modules)

def test_used(hsmsign_sandbox, hsmsign_key, hsmsign_pki):
    from hsmsign.tokens.opening import list_keys
    assert [key.certificate for key in list_keys()] == [hsmsign_key.certificate]
    assert hsmsign_pki.tsa.stamp(b"text")
""")
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-p", "hsmsign.testing.fixtures", "test_theirs.py"],
        cwd=tmp_path,
        env=os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"},
        capture_output=True,
        text=True,
    )
    assert "2 passed" in done.stdout, done.stdout
