import gzip
import os
import pickle
import select
import socket
import ssl
import subprocess
import sys
import threading
import time
import traceback
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from ipaddress import ip_address

import pytest

from hsmsign import limits
from hsmsign.errors import ServiceError
from hsmsign.limits import MIB, Limit
from hsmsign.pki import addresses
from hsmsign.pki.http import Http, Tls
from tests.support.system import program
from tests.support.web import Site

BRIEF = Limit("seconds for a test", 0.2)


@pytest.fixture
def site():
    with Site() as site:
        site.pages["/"] = b"hello"
        yield site


@pytest.fixture
def outside(monkeypatch):
    """A second loopback server, whose address passes for a public one."""
    monkeypatch.setattr(addresses, "is_public", lambda address: str(address) == "127.0.0.2")
    with Site("127.0.0.2") as site:
        site.pages["/"] = b"outside"
        yield site


@pytest.fixture(scope="module")
def identity(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    command = (
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=Test -passout pass:word"
        " -addext subjectAltName=DNS:service.test -keyout key.pem -out cert.pem"
    )
    openssl = program("openssl", "openssl")
    subprocess.run([openssl, *command.split()], cwd=folder, check=True, capture_output=True)
    return Tls(folder / "cert.pem", folder / "key.pem", "word", folder / "cert.pem")


@pytest.fixture
def secure(identity):
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=identity.ca)
    context.load_cert_chain(identity.certificate, identity.key, identity.password)
    context.verify_mode = ssl.CERT_OPTIONAL
    with Site(tls=context) as site:
        site.url = f"https://service.test:{site.port}"
        site.pages["/"] = lambda h: h.answer(200 if h.connection.getpeercert() else 401)
        yield site


def loopback(_):
    return ["127.0.0.1"]


def redirect(location, status=302):
    return lambda handler: handler.answer(status, b"moved", location=location)


def raw(data, drip=b""):
    def page(handler):
        handler.close_connection = True
        handler.wfile.write(data)
        while drip:
            handler.wfile.write(drip)
            time.sleep(0.02)

    return page


def failure(url, http=None, **options):
    with pytest.raises(ServiceError) as caught:
        (http or Http(resolver=loopback)).request(url, **options)
    return caught.value


def test_gets_posts_and_returns_any_status(site):
    site.pages["/busy"] = lambda handler: handler.answer(429, b"later", Retry_After=7)
    assert Http().request(site.url, private=True).body == b"hello"
    reply = Http().request(f"{site.url}/busy", body=b"", headers={"A": "b"}, private=True)
    assert (reply.status, reply.headers["retry-after"], reply.body) == (429, "7", b"later")
    assert [(seen.method, seen.headers.get("a")) for seen in site.seen] == [
        ("GET", None),
        ("POST", "b"),
    ]


def test_spaces_and_accents_in_a_path_are_encoded_once(site):
    Http().request(f"{site.url}/Test CA é%2B.crl#x", private=True)
    assert site.seen[0].path == "/Test%20CA%20%C3%A9%2B.crl"


def test_importing_loads_no_http_library():
    code = "import sys, hsmsign.pki.http as h; h.Http(); sys.exit('urllib3' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    "address",
    [
        *("0.0.0.0", "10.1.2.3", "100.64.0.1", "127.9.9.9", "169.254.0.1", "172.31.0.1"),
        *("192.0.0.8", "192.168.1.1", "198.18.0.1", "224.0.0.1", "255.255.255.255"),
        *("::", "::1", "fe80::1", "fc00::1", "fec0::1", "ff02::1", "::10.0.0.1", "2001::1"),
        *("::ffff:10.0.0.1", "64:ff9b::a00:1", "64:ff9b:1::1", "2002:a00:1::", "::ffff:0:a00:1"),
    ],
)
def test_special_addresses_are_not_public(address):
    assert not addresses.is_public(ip_address(address))


@pytest.mark.parametrize(
    "address", ["172.32.0.1", "2a00::1", "::ffff:172.32.0.1", "64:ff9b::ac20:1", "2002:ac20:1::"]
)
def test_ordinary_addresses_are_public(address):
    assert addresses.is_public(ip_address(address))


@pytest.mark.parametrize(
    "host",
    ["127.0.0.1", "127.1", "0x7F.1", "0177.0.0.1", "2130706433", "[::ffff:7f00:1]", "name.test"],
)
def test_a_private_address_is_refused_in_any_spelling(site, host):
    error = failure(f"http://{host}:{site.port}/")
    assert (error.code, site.seen) == ("private-address", [])
    assert "--allow-host" in error.hint


@pytest.mark.parametrize(
    "spelling", ["name.test", " NAME.test. ", "name.test:80", "http://name.test/"]
)
def test_an_allowed_host_may_be_private(site, spelling):
    http = pickle.loads(pickle.dumps(Http([spelling])))
    http._resolver = loopback
    assert http.request(f"http://name.test:{site.port}/").body == b"hello"
    assert failure(f"http://other.test:{site.port}/", http).code == "private-address"


def test_the_address_that_was_checked_is_the_one_connected_to(outside):
    answers = [["127.0.0.1"], ["127.0.0.2"]]
    http = Http(resolver=lambda _: answers.pop())
    assert http.request(f"http://name.test:{outside.port}/").body == b"outside"
    assert (len(answers), outside.seen[0].headers["host"]) == (1, f"name.test:{outside.port}")


def test_one_private_address_among_public_ones_is_refused(outside):
    http = Http(resolver=lambda _: ["127.0.0.2", "127.0.0.1"])
    assert failure(f"http://name.test:{outside.port}/", http).code == "private-address"


def test_a_redirect_to_a_private_address_is_refused(site, outside):
    outside.pages["/"] = redirect(site.url)
    assert (failure(outside.url).code, site.seen) == ("private-address", [])


def test_a_kept_connection_does_not_skip_the_check(site):
    http = Http()
    http.request(site.url, private=True)
    assert failure(site.url, http).code == "private-address"


@pytest.mark.parametrize("scheme", ["ldap", "ftp", "file", "gopher"])
def test_other_schemes_are_refused_also_after_a_redirect(site, scheme):
    other = f"{scheme}://127.0.0.1:{site.port}/x"
    site.pages["/"] = redirect(other)
    assert failure(other, private=True).code == "unsupported-url"
    assert other in failure(site.url, private=True).message
    assert len(site.seen) == 1


@pytest.mark.parametrize(
    "url", ["http://", "http://[x", "http://a b/", "http://a..b", "http://a:x"]
)
def test_a_malformed_url_is_a_service_error(site, url):
    site.pages["/"] = redirect(url.replace("http:", "https:"))
    assert failure(url).code == failure(site.url, private=True).code == "bad-url"


@pytest.mark.parametrize(("status", "body"), [(301, b"q"), (307, b"q"), (303, b"")])
def test_credentials_never_cross_a_redirect(site, status, body):
    site.pages["/old"] = redirect("/", status)
    url = f"http://user:p%40ss@127.0.0.1:{site.port}/old"
    Http().request(url, body=b"q", secrets={"X-Key": "k"}, private=True)
    first, second = site.seen
    assert (first.headers["authorization"], first.headers["x-key"]) == ("Basic dXNlcjpwQHNz", "k")
    assert not {"authorization", "x-key"} & set(second.headers)
    assert second.body == body


def test_errors_hold_no_credentials(site):
    secret = "hunter2"
    site.pages[f"/?key={secret}"] = raw(f"{secret} is wrong\r\n".encode())
    errors = [
        failure(f"http://user:{secret}@127.0.0.1:{site.port}/?key={secret}", private=True),
        failure(f"http://user:{secret}/x@127.0.0.1:{site.port}/"),
        failure(f"user:{secret}@127.0.0.1:{site.port}/"),
        failure(site.url, secrets={"X-Key": f"{secret}\nx"}, private=True),
    ]
    assert [e.code for e in errors] == ["bad-response", "bad-url", "unsupported-url", "bad-header"]
    assert not any(secret in "".join(traceback.format_exception(e)) + e.hint for e in errors)


def test_a_redirect_loop_ends_at_the_limit(site):
    site.pages["/"] = redirect("/")
    assert limits.REDIRECTS.what in failure(site.url, private=True).message


@pytest.mark.parametrize(
    "page",
    [
        raw(b"HTTP/1.1 200 OK\r\nSlow: ", b"x"),
        raw(b"HTTP/1.1 200 OK\r\nContent-Length: 9999\r\n\r\n", b"x"),
        raw(b"HTTP/1.0 200 OK\r\n\r\n", b"x"),
        raw(b"", b"HTTP/1.1 100 Continue\r\n\r\n"),
    ],
)
def test_the_deadline_stops_a_server_that_drips(site, secure, identity, page):
    for server in (site, secure):
        server.pages["/"] = page
        error = failure(server.url, private=True, time=BRIEF, tls=identity)
        assert error.code == "timeout"
        assert BRIEF.what in error.message


def test_the_deadline_stops_a_slow_resolver(site):
    done = threading.Event()
    http = Http(resolver=lambda _: done.wait() and [])
    assert failure(f"http://name.test:{site.port}/", http, time=BRIEF).code == "timeout"
    done.set()
    assert "not found" in failure(f"http://name.test:{site.port}/", http).message


def test_silence_has_its_own_limit(site, monkeypatch):
    monkeypatch.setattr(limits, "SILENT_SECONDS", BRIEF)
    site.pages["/"] = lambda handler: handler.rfile.read(1)
    assert BRIEF.what in failure(site.url, private=True).message


def test_a_large_body_is_refused_however_it_is_sent(site):
    bomb = gzip.compress(bytes(MIB)) * 2000
    for page in (
        raw(b"HTTP/1.1 200 OK\r\nContent-Length: 99999999999\r\n\r\n"),
        raw(b"HTTP/1.0 200 OK\r\n\r\n" + bytes(5 * MIB)),
        lambda handler: handler.answer(200, bomb, content_encoding="gzip"),
    ):
        site.pages["/"] = page
        assert limits.RESPONSE_BYTES.what in failure(site.url, private=True).message


def test_a_large_body_is_held_once(site):
    site.pages["/"] = bytes(40 * MIB)
    tracemalloc.start()
    try:
        body = Http().request(site.url, private=True, size=limits.CRL_BYTES).body
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(body) == 40 * MIB < peak < 55 * MIB


def test_compressed_and_chunked_bodies_are_decoded(site):
    packed = gzip.compress(b"hello")
    head = b"HTTP/1.1 200 OK\r\nContent-Encoding: gzip\r\nTransfer-Encoding: chunked\r\n\r\n"
    site.pages["/"] = raw(head + b"%x\r\n%b\r\n0\r\n\r\n" % (len(packed), packed))
    assert Http().request(site.url, private=True).body == b"hello"


def test_a_chunked_body_leaves_the_connection_fit_for_more(site):
    head = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"
    site.pages["/"] = lambda handler: handler.wfile.write(head + b"2\r\nok\r\n0\r\n\r\n")
    http = Http()
    assert [http.request(site.url, private=True).body for _ in range(2)] == [b"ok", b"ok"]
    assert len({seen.port for seen in site.seen}) == 1


def test_a_negative_chunk_size_does_not_lift_the_size_limit(site):
    site.pages["/"] = raw(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n-1\r\n", b"x")
    assert failure(site.url, private=True, time=Limit("seconds", 3)).code == "bad-response"


def test_a_failed_request_is_not_repeated(site):
    site.pages["/"] = raw(b"")
    site.pages["/short"] = raw(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nabc")
    assert failure(site.url, body=b"q", private=True).code == "unreachable"
    assert failure(f"{site.url}/short", private=True).code == "bad-response"
    assert len(site.seen) == 2


def test_a_stale_connection_is_replaced(site):
    pages = [lambda h: h.answer(200, b"again"), raw(b""), lambda h: h.answer(200)]
    site.pages["/"] = lambda handler: pages.pop()(handler)
    http = Http()
    http.request(site.url, private=True)
    assert http.request(site.url, body=b"q", private=True).body == b"again"


def test_the_next_address_is_tried(site):
    with socket.socket() as closed:
        closed.bind(("127.0.0.2", site.port))
        http = Http(resolver=lambda _: ["127.0.0.2", "127.0.0.1"])
        assert http.request(f"http://name.test:{site.port}/", private=True).body == b"hello"
        assert failure(f"http://127.0.0.2:{site.port}/", private=True).code == "unreachable"


def test_32_threads_keep_their_connections(site):
    together = threading.Barrier(32)
    site.pages["/"] = lambda handler: (together.wait(10), handler.answer(200, b"hello"))
    http = Http()
    http.request(f"{site.url}/first", private=True)
    with ThreadPoolExecutor(32) as pool:
        bodies = set(pool.map(lambda _: http.request(site.url, private=True).body, range(96)))
    assert (bodies, len({seen.port for seen in site.seen})) == ({b"hello"}, 32)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_opens_its_own_connection(site):
    http = Http()
    http.request(site.url, private=True)
    if not (child := os.fork()):
        try:
            http.request(site.url, private=True)
            http.close()
        finally:
            os._exit(0)
    os.waitpid(child, 0)
    http.request(site.url, private=True)
    before, forked, after = (seen.port for seen in site.seen)
    assert before == after != forked


def test_tls_checks_the_server_and_shows_the_client_certificate(secure, identity):
    http = Http(resolver=loopback)
    assert http.request(secure.url, private=True, tls=identity).status == 200
    assert http.request(secure.url, private=True, tls=Tls(ca=identity.ca)).status == 401
    assert failure(secure.url, http, private=True).code == "tls-failed"
    other_name = secure.url.replace("service", "other")
    assert failure(other_name, http, private=True, tls=identity).code == "tls-failed"


def test_a_client_certificate_never_crosses_a_redirect(secure, identity, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", str(identity.ca))
    secure.pages["/old"] = redirect("/")
    reply = Http(resolver=loopback).request(f"{secure.url}/old", private=True, tls=identity)
    assert reply.status == 401


def test_unusable_tls_files_are_named(secure, identity):
    for tls in (Tls(identity.certificate, identity.key), Tls(ca="absent.pem")):
        assert failure(secure.url, private=True, tls=tls).code == "bad-tls-file"


def test_the_environment_names_the_proxy(site, outside, monkeypatch):
    url = f"http://name.test:{site.port}/"
    outside.pages[url] = b"proxied"
    monkeypatch.setenv("HTTP_PROXY", f"user:word@127.0.0.2:{outside.port}")
    assert Http(resolver=loopback).request(url, private=True).body == b"proxied"
    assert outside.seen[0].headers["proxy-authorization"] == "Basic dXNlcjp3b3Jk"
    assert failure(url).code == "private-address"
    assert Http().request(site.url, private=True).body == b"hello"
    for exempt in ("*", "other, .test", f"name.test:{site.port}"):
        monkeypatch.setenv("no_proxy", exempt)
        assert Http(resolver=loopback).request(url, private=True).body == b"hello"
    monkeypatch.setenv("no_proxy", "ame.test")
    assert Http(resolver=loopback).request(url, private=True).body == b"proxied"


def test_https_goes_through_a_tunnel(site, secure, identity, monkeypatch):
    def tunnel(handler):
        handler.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
        with socket.create_connection(secure.server_address) as far:
            other = {far: handler.connection, handler.connection: far}
            while data := (end := select.select(list(other), [], [])[0][0]).recv(65536):
                other[end].sendall(data)

    monkeypatch.setenv("https_proxy", site.url)
    assert "the proxy answered 404" in failure(secure.url, private=True).message
    site.pages[f"service.test:{secure.port}"] = tunnel
    reply = Http(resolver=loopback).request(
        secure.url, private=True, tls=identity, secrets={"X-Key": "k"}
    )
    assert (reply.status, secure.seen[0].headers["x-key"]) == (200, "k")
    assert "x-key" not in site.seen[-1].headers
