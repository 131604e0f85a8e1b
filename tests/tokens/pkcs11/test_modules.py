import ctypes
import os
import shutil
import struct
import subprocess
import sys

import pytest

from hsmsign.tokens.opening import list_keys, open_key
from hsmsign.tokens.pkcs11 import architecture, discovery
from hsmsign.tokens.pkcs11.discovery import Location
from tests.support.system import installed_file
from tests.support.tokens import failure, signs

HEADERS = {
    "32-bit x86 Linux/Unix": b"\x7fELF\1\1\1" + bytes(9) + struct.pack("<HH", 3, 3),
    "64-bit S/390 Linux/Unix": b"\x7fELF\2\2\1" + bytes(9) + struct.pack(">HH", 3, 22),
    "32-bit x86 Windows": b"MZ" + bytes(58) + struct.pack("<I4sH", 64, b"PE", 0x14C),
    "64-bit ARM macOS": b"\xcf\xfa\xed\xfe" + struct.pack("<I", 0x100000C),
    "32-bit x86 macOS and 64-bit x86 macOS": b"\xca\xfe\xba\xbe"
    + struct.pack(">II16xI", 2, 7, 0x1000007),
}


@pytest.mark.parametrize("name", HEADERS)
def test_a_module_for_another_machine_gets_both_architectures_named(tmp_path, name):
    (tmp_path / "module.so").write_bytes(HEADERS[name] + bytes(200))
    error = failure(open_key, module=tmp_path / "module.so")
    assert error.code == "module-architecture"
    assert f"built for {name}," in error.message
    assert architecture.of_this_process()[0] in error.message


def test_a_file_that_is_no_module_is_named(tmp_path):
    (tmp_path / "text.so").write_text("text")
    other_library = installed_file("lib/*/libz.so.1", "zlib1g")
    assert failure(open_key, module=tmp_path / "absent.so").code == "module-not-found"
    assert failure(open_key, module=tmp_path / "text.so").code == "module-unloadable"
    assert "not a PKCS#11 module" in failure(open_key, module=other_library).message


def test_an_empty_module_list_finds_none():
    assert list_keys() == []
    assert failure(open_key).code == "module-not-found"


def test_registered_modules_come_before_known_ones(tmp_path, monkeypatch):
    entries = {
        "a": "# a comment\nmodule: vendor.so\nx-init-reserved: configdir='sql:/db'",
        "b": "module: trust.so\ntrust-policy: yes",
        "c": "module: libykcs11.so\ndisable-in: firefox, hsmsign",
        "d": "module: private.so\nenable-in: ssh",
        "e": "module: uninstalled.so",
        "f": "module: libsofthsm2.so",
    }
    for name, entry in entries.items():
        (tmp_path / f"{name}.module").write_text(entry)
    for name in ("vendor", "trust", "libykcs11", "private", "libsofthsm2", "opensc-pkcs11"):
        (tmp_path / f"{name}.so").touch()
    (tmp_path / "libtpm2_pkcs11.so").touch()
    monkeypatch.setattr(discovery, "DEVICES", tmp_path)
    monkeypatch.delenv("HSMSIGN_MODULES")
    monkeypatch.setattr(discovery, "REGISTRIES", (tmp_path,))
    monkeypatch.setattr(discovery, "LIBRARY_FOLDERS", (tmp_path,))
    assert [place for place in discovery.discover() if str(tmp_path) in place.path] == [
        Location(str(tmp_path / "vendor.so"), "configdir='sql:/db'"),
        Location(str(tmp_path / "libsofthsm2.so")),
        Location(str(tmp_path / "opensc-pkcs11.so")),
    ]
    (tmp_path / "tpmrm0").touch()
    assert Location(str(tmp_path / "libtpm2_pkcs11.so")) in discovery.discover()


def test_a_uri_can_name_its_module_and_its_pin(box, tmp_path, monkeypatch):
    (tmp_path / "pin").write_text(box.pin)
    with open_key(f"{box.uri}?module-name=SoftHSM2&pin-value={box.pin}") as key:
        assert signs(key)
    assert failure(open_key, f"{box.uri}?module-name=other").code == "module-not-found"
    monkeypatch.setenv("HSMSIGN_MODULES", "")
    for path in (box.module, box.folder):
        with open_key(f"{box.uri}?module-path={path}&pin-source=file:{tmp_path}/pin") as key:
            assert signs(key)


def test_one_token_through_several_modules_is_one_token(box, tmp_path, monkeypatch):
    (tmp_path / "link.so").symlink_to(box.module)
    copy = shutil.copy(box.module, tmp_path / "copy.so")
    modules = [tmp_path / "broken.so", box.module, tmp_path / "link.so", copy]
    monkeypatch.setenv("HSMSIGN_MODULES", os.pathsep.join(map(str, modules)))
    assert [key.uri for key in list_keys()] == [box.uri]
    with open_key(pin=box.pin) as key:
        assert signs(key)


def test_init_arguments_reach_the_module_one_set_at_a_time(shim):
    with shim.open(init_args="configdir='a'"):
        assert shim.init_args == "configdir='a'"
        assert failure(shim.open, init_args="b").code == "module-arguments-differ"
    with shim.open(init_args="b"):
        assert shim.init_args == "b"


def test_a_module_that_other_code_started_is_left_running(box):
    library = ctypes.CDLL(box.module)
    assert library.C_Initialize(None) == 0
    with box.open_key() as key:
        assert signs(key)
    assert library.C_Finalize(None) == 0


def test_a_process_ends_cleanly_with_a_key_open_and_in_use(box):
    program = f"""
import threading, time
from hsmsign.tokens.opening import open_key
from hsmsign.crypto.algorithms import Algorithm
key = open_key(pin={box.pin!r})
def work():
    while True:
        key.sign(b"text", Algorithm("ecdsa", "sha256"))
for _ in range(4):
    threading.Thread(target=work, daemon=True).start()
time.sleep(0.1)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=60)
    assert (done.returncode, done.stderr) == (0, b"")
