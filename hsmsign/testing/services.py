"""HTTP services on loopback that log their requests and fail on demand."""

import socket
import ssl
import threading
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler
from typing import Any, Self, TypeAlias

_LOG_LENGTH = 10_000


@dataclass(frozen=True)
class Request:
    """`path` is what follows the service's URL, and header names are in lower case."""

    method: str
    path: str
    headers: Mapping[str, str]
    body: bytes


@dataclass(frozen=True)
class Reply:
    body: bytes = b""
    status: int = 200
    headers: Mapping[str, str] = field(default_factory=dict)


Handler: TypeAlias = Callable[[Request], Reply | bytes | None]
"""Answers a request. None drops the connection."""


class Service:
    """One service. `normal` is its own handler, and `delay` the seconds it waits to answer.

    `count` counts its requests, and `requests` holds the latest of them. A fault starts at once.
    It ends at `reset`, or with its block when it is used in a `with` statement.
    """

    def __init__(self, url: str, normal: Handler, closing: threading.Event) -> None:
        self.url = url
        self.normal = normal
        self.delay = 0.0
        self.count = 0
        self.requests: list[Request] = []
        self._fault: Handler | None = None
        self._closing = closing
        self._lock = threading.Lock()

    def respond(self, handler: Handler) -> AbstractContextManager[object]:
        """Let `handler` answer instead. It may call `normal`, and change what that gives."""
        restore = ExitStack()
        restore.callback(setattr, self, "_fault", self._fault)
        self._fault = handler
        return restore

    def fail(
        self, status: int = 503, headers: Mapping[str, str] | None = None
    ) -> AbstractContextManager[object]:
        return self.respond(lambda _: Reply(b"", status, headers or {}))

    def garbage(
        self, body: bytes = b"<html><body>Down for maintenance</body></html>"
    ) -> AbstractContextManager[object]:
        return self.respond(lambda _: Reply(body, 200, {"Content-Type": "text/html"}))

    def hang(self) -> AbstractContextManager[object]:
        """Take each request, and never answer it."""

        def wait(_: Request) -> None:
            self._closing.wait()

        return self.respond(wait)

    def reset(self) -> None:
        """End every fault and delay, and forget the requests."""
        with self._lock:
            self._fault, self.delay, self.count, self.requests = None, 0.0, 0, []

    def _answer(self, request: Request) -> Reply | None:
        with self._lock:
            self.count += 1
            self.requests.append(request)
            if len(self.requests) > 2 * _LOG_LENGTH:
                del self.requests[:_LOG_LENGTH]
        if self.delay and self._closing.wait(self.delay):
            return None
        reply = (self._fault or self.normal)(request)
        return Reply(reply) if isinstance(reply, bytes) else reply


class Server:
    """Serves HTTP/1.1 on a free port of 127.0.0.1 until it is closed, or HTTPS with `tls`.

    `connections` counts the connections that it has accepted.
    """

    def __init__(self, *, tls: ssl.SSLContext | None = None) -> None:
        self._services: dict[str, Service] = {}
        self._closing = threading.Event()
        self._open: set[socket.socket] = set()
        self._tls = tls
        self._listener = socket.create_server(("127.0.0.1", 0), backlog=1024)
        self._address = self._listener.getsockname()
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self._address[1]}"
        self.connections = 0
        self._acceptor = threading.Thread(target=self._accept, daemon=True)
        self._acceptor.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def count(self) -> int:
        """The requests to all services together."""
        return sum(service.count for service in self._services.values())

    def add(self, name: str, handler: Handler) -> Service:
        """Serve `handler` at /NAME and below."""
        self._services[name] = Service(f"{self.url}/{name}", handler, self._closing)
        return self._services[name]

    def reset(self) -> None:
        self.connections = 0
        for service in self._services.values():
            service.reset()

    def close(self) -> None:
        if self._closing.is_set():
            return
        self._closing.set()
        # Closing a socket doesn't wake the thread that waits on it, but a connection does.
        with suppress(OSError), socket.socket() as knock:
            knock.settimeout(1)
            knock.connect(self._address)
        self._acceptor.join(1)
        self._listener.close()
        for connection in self._open.copy():
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def _accept(self) -> None:
        while not self._closing.is_set():
            with suppress(OSError):
                connection, peer = self._listener.accept()
                if self._closing.is_set():
                    connection.close()
                    return
                if self._tls:
                    connection = self._tls.wrap_socket(
                        connection, server_side=True, do_handshake_on_connect=False
                    )
                self.connections += 1
                self._open.add(connection)
                threading.Thread(target=self._serve, args=(connection, peer), daemon=True).start()

    def _serve(self, connection: socket.socket, peer: Any) -> None:
        try:
            with connection, suppress(OSError):
                _Exchange(connection, peer, self)  # type: ignore[arg-type]
        finally:
            self._open.discard(connection)

    def _answer(self, method: str, target: str, headers: Any, body: bytes) -> Reply | None:
        name = target.removeprefix("/").partition("?")[0].partition("/")[0]
        if name not in self._services:
            return Reply(status=404)
        lowered = {key.lower(): value for key, value in headers.items()}
        return self._services[name]._answer(Request(method, target[len(name) + 1 :], lowered, body))


class _Exchange(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    wbufsize = -1  # headers and body leave in one segment
    server: Any

    def do_GET(self) -> None:
        length = self.headers.get("Content-Length", "0")
        if not length.isdecimal():
            self.send_error(400)
            return
        body = self.rfile.read(int(length))
        reply = self.server._answer(self.command, self.path, self.headers, body)
        if reply is None:
            self.close_connection = True
            return
        self.send_response_only(reply.status)
        for name, value in {"Content-Length": str(len(reply.body)), **reply.headers}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(reply.body)

    do_POST = do_GET

    def log_message(self, format: str, *args: Any) -> None:
        """Stay silent: `Service.requests` is the log."""
