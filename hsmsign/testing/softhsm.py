"""A SoftHSM2 token in a folder of its own, which can't see the user's tokens."""

import ctypes
import os
import shutil
import subprocess
from collections.abc import Iterable
from pathlib import Path

from hsmsign import files
from hsmsign.errors import FileError, TokenError
from hsmsign.tokens.pkcs11 import discovery, module

_INSTALL = "sudo apt-get install softhsm2 (or: sudo dnf install softhsm; brew install softhsm)"
_SECURITY_OFFICER_PIN = "87654321"


class SoftHsm:
    """A new store. `mechanisms` are the CKM_ names that it offers; by default all."""

    def __init__(self, folder: files.StrPath, mechanisms: str | Iterable[str] | None = None):
        tool, library = shutil.which("softhsm2-util"), discovery.locate(*discovery.SOFTHSM)
        if not (tool and library):
            raise TokenError("softhsm-missing", "SoftHSM2 is not installed", _INSTALL)
        self._tool = tool
        self.folder = Path(os.path.realpath(folder))
        self.config = self.folder / "softhsm2.conf"
        store = self.folder / "tokens"
        if os.path.lexists(store):
            message = f"{self.folder} holds a token store already, and it was left as it is"
            raise FileError("exists", message, "name a new folder, or remove that one")
        settings = {"directories.tokendir": str(store), "log.level": "ERROR"}
        if mechanisms is not None:
            names = mechanisms.split(",") if isinstance(mechanisms, str) else mechanisms
            settings["slots.mechanisms"] = ",".join(name.strip() for name in names)
        try:
            store.mkdir(mode=0o700, parents=True)
            self.module = _own_copy(library, self.folder)
        except OSError as cause:
            raise files.unwritable(self.folder, cause) from cause
        lines = "".join(f"{name} = {value}\n" for name, value in settings.items())
        files.write(self.config, os.fsencode(lines))
        self.env = {"SOFTHSM2_CONF": str(self.config), "HSMSIGN_MODULES": self.module}
        module.environments[self.module] = {"SOFTHSM2_CONF": str(self.config)}

    def add_token(self, label: str, pin: str) -> None:
        """The PIN shows in the process list, so it must be a throwaway one."""
        command = [self._tool, "--init-token", "--free", "--module", self.module, "--label", label]
        done = subprocess.run(
            [*command, "--pin", pin, "--so-pin", _SECURITY_OFFICER_PIN],
            env=os.environ | self.env,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
        )
        if done.returncode:
            said = " ".join(done.stderr.split())
            hint = "SoftHSM2 can't use a folder with # or = in its path; try another"
            raise TokenError("softhsm-failed", f"softhsm2-util made no token: {said}", hint)


def _own_copy(library: str, folder: Path) -> str:
    """A loaded SoftHSM serves one store, so each store gets its own copy of the library."""
    copy = folder / Path(library).name
    if os.path.lexists(copy):
        return library
    shutil.copy(library, copy)
    try:
        ctypes.CDLL(str(copy))
    except OSError:  # a folder that is mounted noexec; stores must then take turns
        copy.unlink()
        return library
    return str(copy)
