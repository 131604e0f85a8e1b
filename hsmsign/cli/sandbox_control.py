"""Orders from the shell to a running sandbox. They travel over its own loopback server."""

import json
import secrets
import threading
import time
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hsmsign import errors, files, times
from hsmsign.crypto import loading
from hsmsign.errors import Error, FileError, ServiceError
from hsmsign.limits import SMALL_FILE_BYTES

if TYPE_CHECKING:
    from hsmsign.testing.pki import Pki
    from hsmsign.testing.services import Request

STATE_FILE = "sandbox.json"

_LOOPBACK = "http://127.0.0.1:"
_FILE_ORDERS = ("issue", "revoke", "reinstate")
_LAST_REPLY_SECONDS = 0.2


class Control:
    """The sandbox's end. Its URL can't be guessed, so only who reads the folder gives orders."""

    def __init__(self, pki: "Pki") -> None:
        self._pki = pki
        self._stopped = threading.Event()
        self.url = pki.services.add(f"control-{secrets.token_hex(16)}", self._answer).url

    def wait(self) -> None:
        """Return when the order to stop has come, and its reply has had time to leave."""
        while not self._stopped.wait(1):  # on Windows, Ctrl-C can't end an endless wait
            pass
        time.sleep(_LAST_REPLY_SECONDS)

    def _answer(self, request: "Request") -> bytes:
        try:
            result = self._obey(**json.loads(request.body))
        except Error as error:
            failure = [type(error).__name__, error.code, error.message, error.hint]
            return json.dumps({"error": failure}).encode()
        return json.dumps({"result": result, "clock": times.iso(self._pki.clock())}).encode()

    def _obey(self, order: str, value: str, reason: str | None) -> str:
        pki = self._pki
        match order:
            case "issue":
                return self._issue(bytes.fromhex(value))
            case "revoke":
                pki.revoke(bytes.fromhex(value), reason=reason or "key-compromise")
                return f"revoked as of {times.readable(pki.clock())}"
            case "reinstate":
                pki.reinstate(bytes.fromhex(value))
                return "no longer revoked"
            case "clock" if value.strip().lower() == "now":
                pki.clock.reset()
                return "the services follow the real time"
            case "clock" | "advance":
                moment = pki.clock.set(value) if order == "clock" else pki.clock.advance(value)
                return f"the services' clock stands at {times.readable(moment)}"
            case "stop":
                self._stopped.set()
                return "stopping"
        return "running"

    def _issue(self, encoded: bytes) -> str:
        from cryptography import x509

        from hsmsign.testing.soft_key import pem

        request = x509.load_der_x509_csr(encoded)
        return pem(self._pki.ca.issue(request.public_key(), request.subject)).decode()


def read_state(folder: Path) -> dict[str, Any] | None:
    """What a sandbox wrote into this folder, or None if none did."""
    with suppress(FileError, ValueError):
        state = json.loads(files.read(folder / STATE_FILE))
        if isinstance(state, dict) and _is_loopback(str(state.get("control"))):
            return state
    return None


def is_running(folder: Path) -> bool:
    try:
        send(folder, "ping", None, None)
    except ServiceError:
        return False
    return True


def send(folder: Path, order: str, value: Any, reason: str | None) -> dict[str, Any]:
    """The answer of the sandbox in `folder`. An error that it met is raised here."""
    from hsmsign.pki.http import Http

    if order in _FILE_ORDERS:
        value = (_request(value) if order == "issue" else _certificate(value)).hex()
    body = json.dumps({"order": order, "value": value, "reason": reason}).encode()
    answer: dict[str, Any] = {}
    if state := read_state(folder):
        with closing(Http()) as http, suppress(ServiceError, ValueError, TypeError):
            answer = dict(json.loads(http.request(state["control"], body=body, private=True).body))
    if "clock" in answer:
        return answer
    match answer.get("error"):
        case ["UsageError" | "FileError" as kind, code, message, hint]:
            raise getattr(errors, kind)(code, message, hint)
    hint = "start it with `hsmsign sandbox DIR`, and leave it running"
    raise ServiceError("sandbox-not-running", f"no sandbox is running in {folder}", hint)


def _is_loopback(url: str) -> bool:
    return url.startswith(_LOOPBACK) and url.removeprefix(_LOOPBACK).partition("/")[0].isdecimal()


def _certificate(path: str) -> bytes:
    return loading.load_certificate(path)[0].der


def _request(path: str) -> bytes:
    return loading.load(path, _sound_request, "CSR", SMALL_FILE_BYTES)[0]


def _sound_request(encoded: bytes) -> bytes:
    from cryptography import x509
    from cryptography.exceptions import UnsupportedAlgorithm

    with suppress(x509.InvalidVersion, UnsupportedAlgorithm):
        request = x509.load_der_x509_csr(encoded)
        if request.is_signature_valid and request.subject:
            return encoded
    raise ValueError("not a request that can be certified")
