"""The time-stamp client: it fails over between services, and spares one that refuses."""

import threading
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from datetime import UTC
from typing import Any, TypeAlias

from hsmsign import times
from hsmsign.cms.timestamp import TimeStampToken
from hsmsign.crypto.digests import Digest
from hsmsign.errors import ServiceError, UsageError
from hsmsign.limits import LimitError
from hsmsign.pki import tsa_messages, tsa_service
from hsmsign.pki.http import Http, Response
from hsmsign.pki.rate import Pace, parse_rate
from hsmsign.pki.tsa_messages import Query
from hsmsign.pki.tsa_service import TimeStampService
from hsmsign.text import printable

__all__ = ["Accept", "TimeStampClient", "TimeStampService"]

Accept: TypeAlias = Callable[[TimeStampToken], str | None]
"""The caller's trust check. It returns its reason to refuse a token, or None."""

STRIKES = 3
"""After this many failures in a row, a service is left alone for a while."""
REST_AFTER_REFUSALS = 600.0
REST_AFTER_OUTAGE = 30.0
PATIENCE = 60.0
"""The most seconds that one time-stamp waits for services that say when to come back."""
PAUSE = 1.0
"""The least seconds before a busy service is asked again."""

_HEADERS = {
    "content-type": "application/timestamp-query",
    "accept": "application/timestamp-reply, */*",
}
_LATER = "a new signature can be made at B-B now, and raised later with `hsmsign extend`"
_UNTRUSTED = "if the service has a new root, add it with --tsa-trust; or name another with --tsa"
_OTHER_SERVICE = "check the address, or name another service with --tsa"
_ITS_FAULT = "the fault is the service's: tell its operator, or name another with --tsa"
_DOWN = "the service is out of order: try again later, or name another with --tsa"
_REJECTIONS = {
    "badAlg": "the service does not take this digest: choose another with --digest",
    "unacceptedPolicy": "check --tsa-policy against what the service offers, or leave it out",
    "timeNotAvailable": _DOWN,
    "systemFailure": _DOWN,
}


class _Failure(Exception):
    """`refusal` is set when the service is up and says no, and `pause` when it is only busy."""

    def __init__(
        self, reason: str, hint: str, *, refusal: bool = False, pause: float | None = None
    ) -> None:
        self.reason = reason
        self.hint = hint
        self.refusal = refusal
        self.pause = pause


class TimeStampClient:
    """Asks its services in order until one gives a sound token. Safe across threads."""

    def __init__(
        self, services: Sequence[str | TimeStampService], http: Http, clock: times.Clock = times.now
    ) -> None:
        if isinstance(services, str | TimeStampService):
            services = [services]
        if not services:
            raise UsageError("no-tsa", "no time-stamp service is named", "pass --tsa URL")
        self.services = tuple(
            TimeStampService(service) if isinstance(service, str) else service
            for service in services
        )
        self._http = http
        self._clock = clock
        self._standings = [_Standing(service) for service in self.services]

    def __reduce__(self) -> tuple[Any, ...]:
        return TimeStampClient, (self.services, self._http, self._clock)

    def stamp(self, digest: Digest, imprint: bytes, accept: Accept | None = None) -> TimeStampToken:
        """A token over `imprint` that passed every check, `accept` last of all."""
        give_up = time.monotonic() + PATIENCE
        failures: dict[_Standing, _Failure] = {}
        candidates = self._standings
        while candidates:
            for standing in candidates:
                try:
                    return self._try(standing, digest, imprint, accept)
                except _Failure as failure:
                    failures[standing] = failure
            # Only a service that said it was busy is asked twice for one time-stamp.
            candidates = [
                standing
                for standing in candidates
                if failures[standing].pause is not None and standing.resting_until < give_up
            ]
            if candidates:
                soonest = min(standing.resting_until for standing in candidates)
                time.sleep(max(soonest - time.monotonic(), 0))
        reasons = "; ".join(failure.reason for failure in failures.values())
        hints = "; ".join(dict.fromkeys(failure.hint for failure in failures.values()))
        raise ServiceError("tsa-failed", f"no time-stamp: {reasons}", f"{hints}; {_LATER}")

    def _try(
        self, standing: "_Standing", digest: Digest, imprint: bytes, accept: Accept | None
    ) -> TimeStampToken:
        service = standing.service
        query = Query(digest, imprint, service.policy)
        standing.check()
        with standing.pace.turn() if standing.pace else nullcontext():
            started = standing.check()  # it may have refused another thread meanwhile
            try:
                token = self._ask(service, query)
                if accept and (reason := accept(token)):
                    raise _Failure(f"the token from {service} is refused: {reason}", _UNTRUSTED)
            except _Failure as failure:
                standing.failed(failure, started)
                raise
        standing.succeeded()
        return token

    def _ask(self, service: TimeStampService, query: Query) -> TimeStampToken:
        asked = self._clock()
        try:
            response = self._http.request(
                service.url,
                body=query.der,
                headers=_HEADERS,
                private=True,
                secrets=tsa_service.secret_headers(service),
                tls=tsa_service.tls_of(service),
            )
        except ServiceError as cause:
            named = str(service) in cause.message  # after a redirect, it names another address
            reason = cause.message if named else f"{service}: {cause.message}"
            raise _Failure(reason, cause.hint) from None
        try:
            _check_status(service, response)
            token = tsa_messages.read_token(response.body)
            flaw = tsa_messages.flaw(token, query)
        except (ValueError, LimitError):
            is_page = response.body.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<")
            what = "a web page" if is_page else "something"
            reason = f"{service} answered with {what} that is no time-stamp"
            raise _Failure(reason, _OTHER_SERVICE) from None
        hint = _ITS_FAULT
        if not flaw and (flaw := tsa_messages.wrong_time(token, asked, self._clock())):
            hint = "check this machine's clock, or name another service with --tsa"
        if flaw:
            raise _Failure(f"the token from {service} {printable(flaw)}", hint)
        return token


class _Standing:
    """How one service has been doing, and when it may be asked again."""

    def __init__(self, service: TimeStampService) -> None:
        self.service = service
        self.pace = Pace(str(service), parse_rate(service.rate)) if service.rate else None
        self.resting_until = 0.0
        self._cause: _Failure | None = None
        self._strikes = 0
        self._last_strike = 0.0
        self._lock = threading.Lock()

    def check(self) -> float:
        """The time now, unless the service is to be left alone."""
        with self._lock:
            now, cause = time.monotonic(), self._cause
            if cause and now < self.resting_until:
                note = f" (not asked again for {self.resting_until - now:.0f} s)"
                raise _Failure(cause.reason + note, cause.hint, pause=cause.pause)
            return now

    def succeeded(self) -> None:
        with self._lock:
            self._strikes = 0

    def failed(self, failure: _Failure, started: float) -> None:
        with self._lock:
            now = time.monotonic()
            # Requests that were under way together met one fault, and count as one.
            if started >= self._last_strike:
                self._strikes, self._last_strike = self._strikes + 1, now
            rest = failure.pause or 0.0
            if self._strikes >= STRIKES:
                rest = max(rest, REST_AFTER_REFUSALS if failure.refusal else REST_AFTER_OUTAGE)
                failure.pause = None
            if now + rest > self.resting_until:
                self.resting_until, self._cause = now + rest, failure


def _check_status(service: TimeStampService, response: Response) -> None:
    status = response.status
    pause = _retry_after(response)
    if status == 429 or (status == 503 and pause is not None):
        asks = "" if pause is None else f", and asks for a pause of {pause:.0f} s"
        raise _Failure(
            f"{service} is busy (HTTP {status}){asks}",
            "keep to the service's limit with --tsa-rate",
            refusal=status == 429,
            pause=max(pause or 0, PAUSE),
        )
    if status in (401, 403):
        hint = "check its credentials: HSMSIGN_TSA_USER and HSMSIGN_TSA_PASSWORD, or the config"
        raise _Failure(f"{service} denies access (HTTP {status})", hint, refusal=True)
    if rejection := tsa_messages.read_rejection(response.body):
        text = printable(tsa_service.redacted(rejection.text, service)[:300])
        raise _Failure(
            f"{service} rejected the request: {rejection.name}" + (f' ("{text}")' if text else ""),
            _REJECTIONS.get(rejection.name, "ask the service's operator what it wants"),
            refusal=True,
        )
    if status != 200:
        hint = _OTHER_SERVICE if status < 500 else _DOWN
        raise _Failure(f"{service} answered HTTP {status}", hint, refusal=status < 500)


def _retry_after(response: Response) -> float | None:
    """RFC 9110, 10.2.3: a number of seconds, or a date."""
    value = response.headers.get("retry-after", "").strip()
    if value.isdecimal():
        return float(value[:12])
    if value:
        from email.utils import parsedate_to_datetime

        with suppress(ValueError, OverflowError):
            moment = parsedate_to_datetime(value)
            return (moment.replace(tzinfo=moment.tzinfo or UTC) - times.now()).total_seconds()
    return None
