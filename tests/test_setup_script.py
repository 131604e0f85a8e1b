"""scripts/setup, in a copy, with stand-ins for the programs that would change this machine."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.system import program

PROJECT = Path(__file__).resolve().parents[1]


class Machine:
    """A PATH with no SoftHSM on it. Stand-ins write their arguments to a log."""

    def __init__(self, folder):
        self.clone, self.bin, self.log = folder / "a clone", folder / "bin", folder / "log"
        shutil.copytree(PROJECT / "scripts", self.clone / "scripts")
        shutil.copy(PROJECT / "pyproject.toml", self.clone)
        self.bin.mkdir()
        for name in ("bash", "cat", "cksum", "dirname", "env"):
            (self.bin / name).symlink_to(program(name, "coreutils"))
        (self.clone / ".venv/bin").mkdir(parents=True)
        self.add(self.clone / ".venv/bin/python")
        self.add("id", "echo 0")

    def add(self, name, then=""):
        path = self.bin / name
        path.write_text(f'#!/bin/sh\necho "{path.name} $*" >>"{self.log}"\n{then}\n')
        path.chmod(0o755)

    def setup(self):
        self.log.write_text("")
        env = {"PATH": str(self.bin), "PYTHON": sys.executable}
        command = [self.clone / "scripts/setup", "demo"]
        done = subprocess.run(command, env=env, capture_output=True, text=True)
        return done.returncode, done.stderr, self.log.read_text()


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


def test_missing_package_is_named_for_each_system_and_installed_through_sudo(machine):
    machine.add("id", "echo 1000")
    machine.add("apt-get")
    machine.add("sudo", '"$@"')
    status, said, calls = machine.setup()
    assert status == 0
    assert "dnf install softhsm\n" in said and "brew install softhsm\n" in said
    assert re.search(r"^sudo .* install --no-install-recommends softhsm2$", calls, re.M)


@pytest.mark.parametrize("apt", [None, "exit 100"])
def test_setup_stops_with_a_hint_when_it_cannot_install(machine, apt):
    if apt:
        machine.add("apt-get", apt)
    status, said, calls = machine.setup()
    assert status == 1 and "hint:" in said and "pip" not in calls


def test_pip_runs_again_only_when_pyproject_changes(machine):
    machine.add("softhsm2-util")
    assert "pip install" in machine.setup()[2]
    assert machine.setup() == (0, "", "")
    with (machine.clone / "pyproject.toml").open("a") as file:
        file.write("\n")
    assert "pip install" in machine.setup()[2]


def test_setup_knows_every_package_that_a_test_asks_for():
    call = r'\b(?:program|installed_file)\([^(),]+, "([\w.+-]+)"\)'
    sources = (path.read_text() for path in (PROJECT / "tests").rglob("*.py"))
    asked = {package for source in sources for package in re.findall(call, source)}
    known = re.findall(r"^    \S+ +(\S+) +\S+ +\S+$", (PROJECT / "scripts/setup").read_text(), re.M)
    assert "softhsm2" in asked
    assert asked - {"bash", "coreutils"} <= set(known)  # the script itself runs on those
