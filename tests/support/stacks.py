"""Real token stacks, each set up in a folder of its own with an RSA and an ECDSA key.

Their tools, not hsmsign, put the keys on the tokens. Servers listen on unix sockets only.
"""

import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.serialization import pkcs12

import hsmsign
from hsmsign.testing import Pki
from hsmsign.tokens.opening import open_key
from tests.support.system import installed_file, program

PIN = "246810"
WRONG_PIN = "135799"
_PROFILE_FOLDER = Path(__file__).resolve().parents[2] / "softhsm"
PROFILES = sorted(_PROFILE_FOLDER.glob("*.conf"))
_IDS = {"rsa": "01", "ecdsa": "02"}


@dataclass
class Stack:
    """`uris` names the keys "rsa" and "ecdsa", and `options` is the rest of `open_key`'s call.

    `kinds` are the keys that the token has a mechanism for. The last is the default.
    """

    name: str
    uris: dict
    options: dict = field(default_factory=dict)
    environment: dict = field(default_factory=dict)
    server: "Server | None" = None
    kinds: tuple = ("rsa", "ecdsa")

    def open(self, kind=None, **options):
        uri = self.uris[kind or self.kinds[-1]]
        return open_key(uri, **{"pin": PIN, **self.options, **options})

    def arguments(self, kind="ecdsa"):
        module = self.options.get("module")
        return ["--key", self.uris[kind], *(["--module", str(module)] if module else [])]


@dataclass(frozen=True)
class Holder:
    """The keys that every stack holds, and the root above them in PEM."""

    keys: dict
    chain: tuple
    root: bytes

    def validator(self):
        return hsmsign.Validator(
            trust=[self.root], chain=self.chain, offline=True, revocation="skip"
        )


@cache
def holder():
    with tempfile.TemporaryDirectory() as folder, Pki(folder) as pki:
        plain = {"ocsp": False, "crl": False, "issuer_url": False}
        keys = {
            "rsa": pki.key("Test Signer RSA", "rsa2048", **plain),
            "ecdsa": pki.key("Test Signer", "p256", **plain),
        }
        return Holder(keys, keys["rsa"].chain, pki.root_path.read_bytes())


def run(*command, environment=None):
    done = subprocess.run(
        [str(part) for part in command],
        env={**os.environ, **(environment or {})},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=120,
    )
    if done.returncode:
        pytest.fail(f"{command[0]} failed: {done.stdout}{done.stderr}", pytrace=False)
    return done.stdout


class Server:
    """A program that runs until it is stopped, together with the children that it starts."""

    def __init__(self, folder, command, ready, environment=None):
        self._command, self._ready = [str(part) for part in command], ready
        self._environment = {**os.environ, **(environment or {})}
        self._log = folder / f"{Path(command[0]).name}.log"
        self._process = None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        if self._process:
            return
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(
                self._command,
                env=self._environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        deadline = time.monotonic() + 30
        while not self._ready():
            if self._process.poll() is not None or time.monotonic() > deadline:
                self.stop()
                pytest.fail(f"{self._command[0]} did not start: {self._log.read_text()}")
            time.sleep(0.02)

    def stop(self):
        process, self._process = self._process, None
        if process:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def _listening(path):
    def ready():
        with socket.socket(socket.AF_UNIX) as probe:
            return probe.connect_ex(str(path)) == 0

    return ready


@contextmanager
def _short_folder():
    """A socket's path has room for about 100 bytes, which pytest's folders can exceed."""
    with tempfile.TemporaryDirectory(prefix="stack-") as name:
        yield Path(name)


def _key_files(folder, kind):
    key = holder().keys[kind]
    private, certificate = folder / f"{kind}.key", folder / f"{kind}.crt"
    private.write_bytes(
        key.private_key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
    )
    certificate.write_bytes(key.certificate.public_bytes(serialization.Encoding.PEM))
    return private, certificate


def _uris(token):
    return {kind: f"pkcs11:token={token};object={kind}" for kind in _IDS}


@contextmanager
def softhsm(profile=_PROFILE_FOLDER / "default.conf"):
    """SoftHSM, with the settings of one of the profiles in softhsm/."""
    module = installed_file("lib/softhsm/libsofthsm2.so", "softhsm2")
    tool, pkcs11_tool = program("softhsm2-util", "softhsm2"), program("pkcs11-tool", "opensc")
    with _short_folder() as folder:
        # A copy is a library of its own, whatever other tests have SoftHSM doing in this process.
        module = shutil.copy(module, folder)
        (folder / "tokens").mkdir()
        config, place = folder / "softhsm2.conf", f"directories.tokendir = {folder}/tokens\n"
        config.write_text(place)
        environment = {"SOFTHSM2_CONF": str(config)}
        new_token = ["--init-token", "--free", "--label", "contract", "--so-pin", "87654321"]
        run(tool, *new_token, "--pin", PIN, environment=environment)
        for kind, number in _IDS.items():
            private, certificate = _key_files(folder, kind)
            names = ["--label", kind, "--id", number, "--pin", PIN]
            run(tool, "--import", private, "--token", "contract", *names, environment=environment)
            store = ["--module", module, "--write-object", certificate, "--type", "cert"]
            run(pkcs11_tool, *store, "--token-label", "contract", *names, environment=environment)
        lines = profile.read_text().splitlines(keepends=True)
        config.write_text(place + "".join(s for s in lines if not s.startswith("directories.")))
        name = f"softhsm-{profile.stem}"
        listed = "".join(line for line in lines if line.startswith("slots.mechanisms"))
        kinds = tuple(kind for kind in _IDS if not listed or f"_{kind.upper()}" in listed)
        yield Stack(name, _uris("contract"), {"module": module}, environment, kinds=kinds)


@contextmanager
def p11_kit():
    """SoftHSM in another process, as an HSM is. Stopping `server` cuts the link."""
    client = installed_file("lib/*/pkcs11/p11-kit-client.so", "p11-kit-modules")
    with softhsm() as far, _short_folder() as folder:
        client = shutil.copy(client, folder)  # once loaded, it keeps its server's address
        path = folder / "socket"
        command = [program("p11-kit", "p11-kit"), "server", "--foreground", "--name", path]
        command += ["--provider", far.options["module"], "pkcs11:token=contract"]
        with Server(folder, command, _listening(path), far.environment) as server:
            environment = {"P11_KIT_SERVER_ADDRESS": f"unix:path={path}"}
            yield Stack("p11-kit", far.uris, {"module": client}, environment, server)


@contextmanager
def nss():
    module = installed_file("lib/**/libsoftokn3.so", "libnss3")
    certutil, pk12util = program("certutil", "libnss3-tools"), program("pk12util", "libnss3-tools")
    with _short_folder() as folder:
        database, pin = f"sql:{folder}", folder / "pin"
        pin.write_text(PIN)
        quick = {"NSS_MAX_MP_PBE_ITERATION_COUNT": "2"}  # a test PIN needs no stretching
        run(certutil, "-N", "-d", database, "-f", pin, environment=quick)
        for kind, key in holder().keys.items():
            bundle = folder / f"{kind}.p12"
            protection = serialization.BestAvailableEncryption(PIN.encode())
            bundle.write_bytes(
                pkcs12.serialize_key_and_certificates(
                    kind.encode(), key.private_key, key.certificate, None, protection
                )
            )
            run(pk12util, "-i", bundle, "-d", database, "-k", pin, "-w", pin, environment=quick)
        options = {"module": module, "init_args": f"configdir='{database}'"}
        yield Stack("nss", _uris("NSS%20Certificate%20DB"), options)


@contextmanager
def tpm2():
    """tpm2-pkcs11 on a software TPM, behind a resource manager on a private D-Bus."""
    module = installed_file("lib/*/pkcs11/libtpm2_pkcs11.so", "libtpm2-pkcs11-1")
    ptool = program("tpm2_ptool", "libtpm2-pkcs11-tools")
    with _short_folder() as folder, ExitStack() as servers:
        tpm, bus = folder / "tpm", folder / "bus"
        environment = {
            "DBUS_SESSION_BUS_ADDRESS": f"unix:path={bus}",
            "TPM2TOOLS_TCTI": "tabrmd:bus_type=session",
            "TPM2_PKCS11_TCTI": "tabrmd:bus_type=session",
            "TPM2_PKCS11_STORE": str(folder),
            "TPM2_PKCS11_LOG_LEVEL": "0",
            # With the machine's own FAPI settings, the module would look for a real TPM.
            "TSS2_FAPICONF": str(folder / "no-fapi.json"),
            "TSS2_LOG": "all+none",
        }

        def start(command, ready):
            servers.enter_context(Server(folder, command, ready, environment))

        def answers():
            probe = [program("tpm2_getrandom", "tpm2-tools"), "--hex", "1"]
            done = subprocess.run(probe, env={**os.environ, **environment}, capture_output=True)
            return done.returncode == 0

        swtpm = [program("swtpm", "swtpm"), "socket", "--tpm2", "--tpmstate", f"dir={folder}"]
        swtpm += ["--server", f"type=unixio,path={tpm}", "--ctrl", f"type=unixio,path={tpm}.ctrl"]
        start([*swtpm, "--flags", "not-need-init,startup-clear"], _listening(f"{tpm}.ctrl"))
        dbus = [program("dbus-daemon", "dbus-daemon"), "--session", "--nofork", "--nosyslog"]
        start([*dbus, f"--address=unix:path={bus}"], _listening(bus))
        abrmd = [program("tpm2-abrmd", "tpm2-abrmd"), "--session", "--allow-root"]
        start([*abrmd, f"--tcti=swtpm:path={tpm}"], answers)

        def tool(*arguments):
            run(ptool, *arguments, f"--path={folder}", environment=environment)

        tool("init", "--transient-parent=tpm2-tools-ecc-default")
        tool("addtoken", "--pid=1", "--label=contract", "--sopin=87654321", f"--userpin={PIN}")
        for kind, algorithm in (("rsa", "rsa"), ("ecdsa", "ecc")):
            private, certificate = _key_files(folder, kind)
            names = ["--label=contract", f"--key-label={kind}"]
            source = [f"--privkey={private}", f"--algorithm={algorithm}", f"--userpin={PIN}"]
            tool("import", *names, *source)
            tool("addcert", *names, certificate)
        yield Stack("tpm2", _uris("contract"), {"module": module}, environment)
