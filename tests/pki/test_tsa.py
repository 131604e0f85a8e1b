import base64
import multiprocessing
import pickle
import ssl
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from datetime import timedelta
from email.utils import format_datetime
from ipaddress import ip_address

import pytest
from asn1crypto import tsp
from cryptography import x509

from hsmsign import limits, times
from hsmsign.asn1 import der
from hsmsign.crypto.digests import SHA256, SHA512
from hsmsign.errors import ServiceError, UsageError
from hsmsign.pki import rate, tsa
from hsmsign.pki.http import Http
from hsmsign.pki.tsa import TimeStampClient, TimeStampService
from hsmsign.testing import Pki, Reply, Server, SoftKey
from tests.support.openssl_services import OpenSslServices

IMPRINT = SHA256.of(b"a signature value")
HOUR = timedelta(hours=1)


@pytest.fixture
def pki(tmp_path):
    with Pki(tmp_path) as pki:
        yield pki


@pytest.fixture
def spare(pki):
    return pki.services.add("spare", pki.services.tsa.normal)


class Time:
    """Stands in for the time module: sleeping takes no time, and is noted."""

    def __init__(self):
        self.slept = 0.0

    def sleep(self, seconds):
        self.slept += seconds

    def time(self):
        return time.time() + self.slept

    def monotonic(self):
        return time.monotonic() + self.slept


@pytest.fixture
def waits(monkeypatch):
    stand_in = Time()
    monkeypatch.setattr(tsa, "time", stand_in)
    monkeypatch.setattr(rate, "time", stand_in)
    return stand_in


def client(*services):
    return TimeStampClient(services, Http(), times.now)


def stamp(stamper, accept=None):
    return stamper.stamp(SHA256, IMPRINT, accept)


def failure(stamper, accept=None):
    with pytest.raises(ServiceError) as caught:
        stamp(stamper, accept)
    return caught.value


def first_then_normal(service, *replies):
    queue = list(replies)
    service.respond(lambda request: queue.pop(0) if queue else service.normal(request))


def test_request_asks_for_the_certificate_with_a_fresh_nonce_and_no_policy(pki):
    stamper = client(pki.tsa_url)
    assert [stamp(stamper).imprint for _ in range(2)] == [IMPRINT] * 2
    first, second = (tsp.TimeStampReq.load(r.body).native for r in pki.services.tsa.requests)
    assert first["cert_req"] and first["req_policy"] is None
    assert first["nonce"] != second["nonce"]
    assert pki.services.tsa.requests[0].headers["content-type"] == "application/timestamp-query"
    assert pki.services.connections == 1


@pytest.mark.parametrize("ess_digest", ["sha1", "sha256"])
def test_openssl_serves_tokens_and_rejections(pki, tmp_path, ess_digest):
    url = OpenSslServices(pki, tmp_path, ess_digest).tsa_url
    token = client(TimeStampService(url, policy="2.999.2")).stamp(SHA512, SHA512.of(b""))
    assert (token.policy, token.digest) == ("2.999.2", SHA512)
    error = failure(client(TimeStampService(url, policy="2.999.9")))
    assert 'unacceptedPolicy ("Requested policy is not supported.")' in error.message


def _with_wrong_key(pki):
    return SoftKey(pki.key().private_key, pki.tsa.certificate)


UNKNOWN = x509.UnrecognizedExtension(x509.ObjectIdentifier("2.999.5"), der.NULL)
FORGERIES = [
    ("has no nonce", lambda pki: {"nonce": None}),
    ("another request's nonce", lambda pki: {"nonce": 7}),
    ("another imprint", lambda pki: {"imprint": bytes(32)}),
    ("another imprint", lambda pki: {"digest": "sha3-256"}),
    ("has the policy 2.999.3, not 2.999.1", lambda pki: {"policy": "2.999.3"}),
    ("critical extension 2.999.5", lambda pki: {"extensions": [(UNKNOWN, True)]}),
    ("lacks the service's certificate", lambda pki: {"certificates": []}),
    ("not bound", lambda pki: {"bound_to": False}),
    ("not bound", lambda pki: {"bound_to": pki.ca.certificate}),
    ("does not verify", lambda pki: {"signer": _with_wrong_key(pki)}),
    ("not a time-stamping", lambda pki: {"signer": pki.key()}),
    ("not a time-stamping", lambda pki: {"signer": pki.new_tsa(key_usage=["crl_sign"]).signer}),
    ("not valid at", lambda pki: {"signer": pki.new_tsa(not_after=pki.clock() - HOUR).signer}),
    ("our clock says", lambda pki: {"at": pki.clock() + HOUR}),
    ("our clock says", lambda pki: {"at": pki.clock() - HOUR}),
]


@pytest.mark.parametrize(("reason", "forgery"), FORGERIES)
def test_unsound_token_is_refused_and_the_next_service_is_asked(pki, spare, reason, forgery):
    options = forgery(pki)
    pki.services.tsa.respond(lambda request: pki.tsa.reply(request.body, **options))
    service = TimeStampService(pki.tsa_url, policy="2.999.1")
    message = failure(client(service)).message
    assert reason in message and pki.tsa_url in message
    assert stamp(client(service, spare.url)).imprint == IMPRINT
    assert spare.count == 1


def test_token_changed_after_signing_is_refused(pki):
    def relabel(request):
        return pki.tsa.reply(request.body).replace(der.oid("2.999.1"), der.oid("2.999.2"))

    pki.services.tsa.respond(relabel)
    assert "does not verify" in failure(client(pki.tsa_url)).message


@pytest.mark.parametrize(
    ("reply", "reason"),
    [
        (b"\n<!DOCTYPE html><p>Log in", "a web page"),
        (b"", "no time-stamp"),
        (der.sequence(der.sequence(der.integer(0))), "is no time-stamp"),
        (b"\x30\x80" * 500, "is no time-stamp"),
        (der.sequence(der.sequence(der.integer(3))), "waiting"),
        (Reply(status=400), "HTTP 400"),
        (Reply(status=401), "denies access"),
        (Reply(status=503), "HTTP 503"),
        (None, "can't reach"),
    ],
    ids=range(9),
)
def test_bad_reply_is_named_and_never_retried(pki, reply, reason):
    pki.services.tsa.respond(lambda _: reply)
    error = failure(client(pki.tsa_url))
    assert reason in error.message and pki.tsa_url in error.message
    assert "B-B" in error.hint and "extend" in error.hint
    assert pki.services.tsa.count == 1


def test_silent_service_gives_way_to_the_next(pki, spare, monkeypatch):
    monkeypatch.setattr(limits, "SILENT_SECONDS", limits.Limit("seconds of silence", 1))
    pki.services.tsa.hang()
    assert stamp(client(pki.tsa_url, spare.url)).imprint == IMPRINT


def test_callers_refusal_fails_over_and_each_service_is_named(pki, spare):
    reasons = iter(["unknown root", "revoked"])
    message = failure(client(pki.tsa_url, spare.url), lambda _: next(reasons)).message
    assert f"{pki.tsa_url} is refused: unknown root" in message
    assert f"{spare.url} is refused: revoked" in message


def with_credentials(url):
    url = url.replace("//", "//s3cret-name:s3cret-word@") + "?key=s3cret%2Fquery"
    headers = {"X-Api-Key": "Key s3cret-header"}
    return TimeStampService(url, user="s3cret-user", password="s3cret-password", headers=headers)


def test_credentials_reach_their_service_but_no_fail_over_or_redirect(pki, spare):
    service = pki.services.tsa
    for fault in ((500, {}), (307, {"Location": spare.url})):
        service.fail(*fault)
        stamp(client(with_credentials(pki.tsa_url), spare.url))
    sent = service.requests[0].headers
    assert base64.b64decode(sent["authorization"][6:]) == b"s3cret-user:s3cret-password"
    assert sent["x-api-key"] == "Key s3cret-header"
    assert spare.count == 2
    for request in spare.requests:
        assert request.path == "" and not {"authorization", "x-api-key"} & set(request.headers)


def test_credentials_are_never_shown_even_when_the_service_echoes_them(pki):
    def echo(request):
        login = request.headers["authorization"]
        words = [request.path, request.headers["x-api-key"], base64.b64decode(login[6:]).decode()]
        return pki.tsa.rejection("badRequest", f"\x1b[2J no credit: {login} {words}")

    pki.services.tsa.respond(echo)
    service = with_credentials(pki.tsa_url)
    error = failure(client(service))
    shown = f"{service} {service!r} {error!r} {error.hint}"
    assert "badRequest" in shown and "no credit" in shown and error.message.isprintable()
    assert "s3cret" not in shown and base64.b64encode(b"s3cret").decode() not in shown


def test_client_certificate_opens_a_service_that_wants_one(pki, tmp_path):
    name = x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))])
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=pki.root_path)
    context.load_cert_chain(pki.key("Test Server", extensions=[name]).save(tmp_path / "server"))
    context.verify_mode = ssl.CERT_REQUIRED
    identity = pki.key("Test Client").save(tmp_path / "client")
    with Server(tls=context) as server:
        url = server.add("tsa", pki.services.tsa.normal).url
        failure(client(TimeStampService(url, ca=pki.root_path)))
        failure(client(TimeStampService(url, client_certificate=identity)))
        assert server.count == 0
        service = TimeStampService(url, ca=pki.root_path, client_certificate=identity)
        assert stamp(client(service)).imprint == IMPRINT


@pytest.mark.parametrize("status", [429, 503])
@pytest.mark.parametrize("as_date", [False, True])
def test_retry_after_is_honoured(pki, waits, status, as_date):
    value = format_datetime(times.now() + timedelta(seconds=40), True) if as_date else "40"
    first_then_normal(pki.services.tsa, Reply(b"", status, {"Retry-After": value}))
    assert stamp(client(pki.tsa_url)).imprint == IMPRINT
    assert 30 < waits.slept <= 40 and pki.services.tsa.count == 2


def test_busy_service_is_passed_over_until_its_time_has_come(pki, spare, waits):
    first_then_normal(pki.services.tsa, Reply(b"", 429, {"Retry-After": "40"}))
    stamper = client(pki.tsa_url, spare.url)
    stamp(stamper), stamp(stamper)
    assert (pki.services.tsa.count, spare.count, waits.slept) == (1, 2, 0)
    waits.sleep(41)
    stamp(stamper)
    assert (pki.services.tsa.count, spare.count) == (2, 2)


def test_block_for_a_day_fails_at_once_and_is_respected(pki, waits):
    pki.services.tsa.fail(429, {"Retry-After": "86400"})
    stamper = client(pki.tsa_url)
    assert "86400 s" in failure(stamper).message
    assert "--tsa-rate" in failure(stamper).hint
    assert (pki.services.tsa.count, waits.slept) == (1, 0)


@pytest.mark.parametrize("status", [400, 401, 429, 500])
def test_asking_stops_after_repeated_failures_and_resumes_later(pki, waits, status):
    stamper = client(pki.tsa_url)
    with pki.services.tsa.fail(status):
        messages = [failure(stamper).message for _ in range(10)]
    assert pki.services.tsa.count == tsa.STRIKES
    assert "not asked again" in messages[-1]
    waits.sleep(tsa.REST_AFTER_REFUSALS)
    assert stamp(stamper).imprint == IMPRINT


def test_failures_far_apart_do_not_add_up(pki):
    stamper = client(pki.tsa_url)
    for _ in range(2 * tsa.STRIKES):
        with pki.services.tsa.fail(500):
            failure(stamper)
        assert stamp(stamper).imprint == IMPRINT


@pytest.mark.parametrize("spelling", ["2/1200", " 2 / 20m "])
def test_rate_holds_from_one_run_to_the_next(pki, waits, caplog, spelling):
    slept = []
    for _ in range(5):
        stamp(client(TimeStampService(pki.tsa_url, rate=spelling)))
        slept.append(round(waits.slept / 1200))
    assert slept == [0, 0, 1, 1, 2]
    assert "waiting" in caplog.text


def test_rate_holds_without_a_cache_folder(pki, waits, monkeypatch):
    monkeypatch.setenv("HSMSIGN_CACHE_DIR", str(pki.root_path))
    stamper = client(TimeStampService(pki.tsa_url, rate="1/hour"))
    stamp(stamper), stamp(stamper)
    assert round(waits.slept / 3600) == 1


@pytest.mark.parametrize("in_processes", [False, True])
def test_rate_holds_whatever_the_number_of_workers(pki, in_processes):
    arrivals, service = [], pki.services.tsa
    service.respond(lambda request: arrivals.append(time.time()) or service.normal(request))
    stamper = client(TimeStampService(pki.tsa_url, rate="2/0.25"))
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(2, spawn) if in_processes else ThreadPoolExecutor(6) as pool:
        jobs = [pool.submit(stamper.stamp, SHA256, IMPRINT) for _ in range(3)]
    assert [job.result().imprint for job in jobs] == [IMPRINT] * 3
    assert max(arrivals) - min(arrivals) >= 0.25


def test_request_that_is_slow_to_arrive_keeps_its_place_in_the_rate(waits):
    pace = rate.Pace("a service", rate.Rate(1, 2))
    with pace.turn():
        waits.sleep(5)
        with pace.turn():
            assert waits.slept > limits.RESPONSE_SECONDS.most


def test_each_thread_gets_the_token_for_its_own_imprint(pki):
    stamper, imprints = client(pki.tsa_url), [SHA256.of(bytes([n])) for n in range(40)]
    with ThreadPoolExecutor(8) as pool:
        tokens = pool.map(lambda imprint: stamper.stamp(SHA256, imprint), imprints)
    assert [token.imprint for token in tokens] == imprints


def test_service_survives_pickling():
    service = with_credentials("https://127.0.0.1/tsa")
    assert {pickle.loads(pickle.dumps(service))} == {service}


@pytest.mark.parametrize(
    "settings",
    [
        {"url": "ftp://name:s3cret@127.0.0.1/"},
        {"url": "my-tsa"},
        {"policy": "baseline"},
        *({"rate": text} for text in ("20", "0/5", "5/0", "-1/5", "5/fortnight", "")),
        {"password": "s3cret"},
        {"client_key": "key.pem"},
        {"client_certificate": "client.pem"},
    ],
    ids=str,
)
def test_bad_settings_are_refused_before_any_request(settings):
    with pytest.raises(UsageError) as caught:
        TimeStampService(**{"url": "http://127.0.0.1/"} | settings)
    assert "s3cret" not in caught.value.message


def test_client_needs_a_service():
    with pytest.raises(UsageError, match="no time-stamp service"):
        client()
