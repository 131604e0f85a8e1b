import json
import os
import shlex
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from hsmsign.testing import Pki
from hsmsign.testing.soft_key import pem
from tests.support.cli import COMMAND, hsmsign

pytestmark = pytest.mark.xdist_group("sandbox-command")


@contextmanager
def started(folder, *options):
    command = [*COMMAND, "sandbox", folder, *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with started(tmp_path_factory.mktemp("it's running"), "--json") as process:
        yield json.loads(process.stdout.readline())


@pytest.fixture
def run(running, tmp_path, monkeypatch):
    """Runs a command against the sandbox, in a folder that holds `document`."""
    monkeypatch.chdir(tmp_path)
    Path("document").write_text("The agreed text.")
    yield lambda *words: hsmsign(*words, env=running["env"])
    hsmsign("sandbox", running["folder"], "--clock", "now")


def test_commands_that_it_suggests_work_in_a_shell_and_sigterm_ends_it(tmp_path):
    (tmp_path / "FILE").write_text("The agreed text.")
    with started(tmp_path / "a folder") as process:
        lines = []
        while not lines or "--revoke" not in lines[-1]:
            lines.append(next(process.stdout))
        script = [line for line in lines if line.startswith(("  . ", "  hsmsign"))]
        script.insert(0, f'hsmsign() {{ {shlex.join(COMMAND)} "$@"; }}\n')
        shell = subprocess.run(["sh", "-ec", "".join(script)], cwd=tmp_path, capture_output=True)
        assert shell.returncode == 0, shell.stderr
        assert b"B-LTA" in shell.stdout and b"revoked as of" in shell.stdout
        process.send_signal(signal.SIGTERM)
        assert process.wait(20) == 0


def test_hold_and_its_lifting_show_in_the_verdict(running, run):
    order = ("sandbox", running["folder"])
    verify = ("verify", "document.p7m", "--trust", running["root"])
    assert run("sign", "document").status == run(*verify).status == 0
    run(*order, "--revoke", running["certificate"], "--reason", "certificate-hold")
    assert run(*verify).status == 3
    run(*order, "--reinstate", running["certificate"])
    assert run(*verify).status == 0


def test_clock_lets_a_later_day_be_tried(running, run):
    order = ("sandbox", running["folder"], "--json")
    run("sign", "document")
    later = run(*order, "--advance", "1y").record["clock"]
    verify = ("verify", "document.p7m", "--trust", running["root"], "--at", later)
    assert run(*verify).status == 0
    assert run(*order, "--clock", "2020-01-02").record["clock"] == "2020-01-02T00:00:00Z"
    assert run(*order, "--clock", "now").record["clock"] < later


def test_request_from_a_new_key_is_certified(running, run):
    Path("request").write_bytes(run("key", "request", "--subject", "CN=Test Seal").stdout)
    Path("issued").write_bytes(run("sandbox", running["folder"], "--issue", "request").stdout)
    run("sign", "document", "--cert", "issued")
    report = run("verify", "document.p7m", "--trust", running["root"], "--json")
    assert report.status == 0
    assert report.record["signatures"][0]["signer"]["subject"] == "CN=Test Seal"

    encoded = x509.load_pem_x509_csr(Path("request").read_bytes()).public_bytes(Encoding.DER)
    Path("changed").write_bytes(encoded.replace(b"Seal", b"Deal"))
    assert run("sandbox", running["folder"], "--issue", "changed").status == 4


@pytest.mark.parametrize(
    ("words", "status", "said"),
    [
        ("", 4, "running in"),
        ("--force", 4, "running in"),
        ("--clock 01/02/2030", 2, "ambiguous"),
        ("--advance soon", 2, "not a duration"),
        ("--advance 1d --stop", 2, "don't go together"),
        ("--reason superseded", 2, "belongs to --revoke"),
        ("--revoke document", 4, "no readable certificate"),
        ("--revoke stranger.pem", 2, "no authority of this sandbox"),
        ("--issue stranger.pem", 4, "no readable CSR"),
    ],
)
def test_bad_order_is_refused_and_the_sandbox_runs_on(running, run, words, status, said):
    with Pki("other") as other:
        Path("stranger.pem").write_bytes(pem(other.key().certificate))
    ran = run("sandbox", running["folder"], *words.split())
    assert ran.status == status and said in ran.err
    assert run("sandbox", running["folder"], "--clock", "now").status == 0


@pytest.mark.parametrize("name", ["root.pem", "sandbox.json"])
def test_folder_with_other_things_is_left_alone_even_with_force(tmp_path, name):
    (tmp_path / name).write_text("{}")
    ran = hsmsign("sandbox", tmp_path, "--force")
    assert ran.status == 4 and "other things" in ran.err
    assert os.listdir(tmp_path) == [name]  # noqa: PTH208


def test_failed_start_leaves_the_folder_empty(tmp_path):
    assert hsmsign("sandbox", tmp_path, "--key-type", "rot13").status == 2
    assert list(tmp_path.iterdir()) == []


def test_stopped_sandbox_is_replaced_only_when_asked_and_the_users_files_stay(tmp_path):
    with started(tmp_path, "--json") as process:
        process.stdout.readline()
        assert hsmsign("sandbox", tmp_path, "--stop").status == 0
        assert process.wait(20) == 0
    first_root = (tmp_path / "root.pem").read_bytes()
    (tmp_path / "mine").write_text("kept")
    assert hsmsign("sandbox", tmp_path, "--stop").status == 6
    assert "--force" in hsmsign("sandbox", tmp_path).err
    with started(tmp_path, "--json", "--force") as process:
        assert Path(json.loads(process.stdout.readline())["root"]).read_bytes() != first_root
    assert (tmp_path / "mine").read_text() == "kept"
