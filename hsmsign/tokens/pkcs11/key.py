"""A private key behind a PKCS#11 module."""

import time
from collections.abc import Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from typing import NoReturn

from pkcs11 import Attribute

from hsmsign.crypto.algorithms import Algorithm
from hsmsign.crypto.public_key import PublicKey
from hsmsign.crypto.x509 import Cert, Certificate
from hsmsign.errors import PinError, TokenError, UsageError
from hsmsign.tokens import pin
from hsmsign.tokens.key import TokenKey
from hsmsign.tokens.pin_guard import Refusals
from hsmsign.tokens.pkcs11 import cryptoki, mechanisms, pairing
from hsmsign.tokens.pkcs11.access import Access, may_have_cost_a_try
from hsmsign.tokens.pkcs11.connection import NO_PIN_WANTED, PIN_FAILURES
from hsmsign.tokens.pkcs11.contents import Contents
from hsmsign.tokens.pkcs11.cryptoki import CKR, DECLINED, REFUSALS, VAGUE, CallFailed
from hsmsign.tokens.pkcs11.mechanisms import Method
from hsmsign.tokens.pkcs11.pairing import Entry
from hsmsign.tokens.pkcs11.sessions import Pool, Session
from hsmsign.tokens.pkcs11.uri import Uri
from hsmsign.tokens.retry import retried

# Any other failure of a signature may be a module's way to say that the PIN was wrong.
_NOT_ABOUT_THE_PIN = REFUSALS | DECLINED | cryptoki.GONE | cryptoki.STALE | NO_PIN_WANTED
_RECOVERIES = 2  # new sessions first, then a new start of the module


class Pkcs11Key(TokenKey):
    """Made by `open_key`. It finds its token again after a loss or a fork."""

    def __init__(
        self, access: Access, pool: Pool, entry: Entry, public: PublicKey, others: Sequence[Cert]
    ) -> None:
        assert entry.private
        self.public = public
        self.access = access
        self.entry = entry
        self.resources = ExitStack()
        self._landmark = access.connection.landmark
        self._connection = access.connection
        self._module = access.connection.module
        self._uri = entry.uri(self._connection.token.uri)
        self._certificate = entry.cert.public if entry.cert else None
        issuers = pairing.chain_of(entry.cert, others) if entry.cert else ()
        self._chain = tuple(cert.public for cert in issuers)
        self._listed = entry.private.mechanisms(pool.mechanisms)
        # A key of Google's KMS has one digest, which only its hash-and-sign mechanism names.
        one_digest = pool.token.make.startswith("Google")
        self._digests = mechanisms.digests_among(self._listed) if one_digest else set()
        self._methods: dict[Algorithm, list[Method]] = {}
        self._proven: set[Algorithm] = set()
        self._pin_each_time = bool(entry.private.read(Attribute.ALWAYS_AUTHENTICATE))
        self._pin_has_signed = False
        self._pin_is_a_guess = False  # the key does not say that it wants one each time
        self._refusals = Refusals()
        # OpenSC keeps the PIN, and sends it by itself when it finds the card logged out.
        self._connection.in_turn |= self._pin_each_time or pool.token.is_opensc
        self._bound: tuple[Pool, int] | None = pool, entry.private.handle

    def __repr__(self) -> str:
        return f"<key {self.uri}>"

    def __reduce__(self) -> NoReturn:
        raise TypeError("a token key can't be pickled: call open_key in each process")

    @property
    def uri(self) -> str:
        return str(self._uri)

    @property
    def certificate(self) -> Certificate | None:
        return self._certificate

    @property
    def chain(self) -> Sequence[Certificate]:
        return self._chain

    @property
    def public_key(self) -> bytes:
        return self.public.der

    def supports(self, algorithm: Algorithm) -> bool:
        return bool(self._methods_for(algorithm))

    def sign(self, data: bytes, algorithm: Algorithm) -> bytes:
        methods = self._methods.get(algorithm) or self._methods_for(algorithm)
        if not methods:
            raise self._unsupported(algorithm, None)
        position = recoveries = 0
        noted = self._refusals.latest
        pool, _ = self._bound or self._closed()

        def once() -> bytes:
            nonlocal pool
            method = methods[position]
            while True:
                pool, handle = self._bound or self._closed()
                output = self._attempt(pool, handle, method, method.prepare(data), noted)
                if output is not None:
                    return method.finish(output, data)
                self._bind(noted)

        def recover(failure: CallFailed, _: int) -> None:
            nonlocal position, recoveries
            refused, unproven = failure.value in REFUSALS, algorithm not in self._proven
            if position + 1 < len(methods) and (refused or (unproven and failure.value in VAGUE)):
                position += 1
            elif refused and (recoveries or unproven):
                raise self._unsupported(algorithm, failure) from None
            else:
                self._recover(pool, failure, recoveries)
                position, recoveries = 0, recoveries + 1

        try:
            signature = retried(once, CallFailed, recover)
        except TokenError as error:
            if pool.refused or error.code == pin.TOKEN_REMOVED:
                self._connection.drop(pool)
            raise
        if position:
            method = methods[position]
            self._methods[algorithm] = [method, *(m for m in methods if m is not method)]
        self._proven.add(algorithm)
        return signature

    def close(self) -> None:
        with self._connection.lock:
            self._bound = None
            resources = self.resources.pop_all()
        resources.close()

    def _attempt(
        self, pool: Pool, handle: int, method: Method, data: bytes, noted: TokenError | None
    ) -> bytes | None:
        """The token's output, or None if the pool has died since the key was found in it."""
        connection = self._connection
        if connection.in_turn or not pool.proven:
            with connection.lock, self._refusals.shared(noted):
                if connection.in_turn or not pool.proven:
                    return self._attempt_in_turn(pool, handle, method, data)
        with self._module.gate:
            if not pool.alive:
                return None
            session = pool.take()
            try:
                signature = self._signature(pool, session, handle, method, data)
            except BaseException:
                pool.discard(session)
                raise
            pool.put_back(session)
            return signature

    def _attempt_in_turn(self, pool: Pool, handle: int, way: Method, data: bytes) -> bytes | None:
        with self._module.gate:
            if not pool.alive:
                return None
            with pool.borrowed() as session:
                if self._pin_each_time:
                    return self._signature(pool, session, handle, way, data, with_pin=True)
                if not pool.logged_in:
                    signature = self._signature(pool, session, handle, way, data)
                else:
                    signature = self._signature_on_login(pool, session, handle, way, data)
            pool.proven |= signature is not None
            return signature

    def _signature_on_login(
        self, pool: Pool, session: Session, handle: int, way: Method, data: bytes
    ) -> bytes | None:
        """A signature for which the module may send the login PIN to the token."""
        guard = self.access.pin
        with self.access.signing(pool, first=not self._proven) as attempt:
            if attempt is None:
                pool.refused = True
                return None
            try:
                signature = self._signature(pool, session, handle, way, data)
            except (CallFailed, TokenError) as failure:
                attempt.unheard = not may_have_cost_a_try(pool, failure)
                raise
            if signature is not None and not pool.proven:
                guard.signed("login")
            return signature

    def _signature(
        self,
        pool: Pool,
        session: Session,
        handle: int,
        way: Method,
        data: bytes,
        *,
        with_pin: bool = False,
    ) -> bytes | None:
        if pool.refused:  # while this thread waited for the gate or a session
            return None
        try:
            self._module.calls.sign_init(session.handle, way.mechanism, handle)
            if with_pin:
                return self._signature_with_pin(pool, session, way, data)
            return self._output(pool, session, way, data)
        except CallFailed as failure:
            if failure.value in VAGUE:
                self._connection.may_be_leaving()
            if failure.value not in PIN_FAILURES:
                raise
            error = self.access.refusal(pool, failure)
            if isinstance(error, PinError):
                self._refusals.add(error)
            raise error from None

    def _output(self, pool: Pool, session: Session, way: Method, data: bytes) -> bytes:
        started = time.monotonic()
        try:
            return self._module.calls.sign(session.handle, data, session.output, way.size)
        except CallFailed as failure:
            # A YubiKey that nobody touches gives up with the answer of a lost login.
            waited = time.monotonic() - started >= pin.TOUCH_SECONDS
            if not (waited and failure.value == CKR.USER_NOT_LOGGED_IN and pool.logged_in):
                raise
            pool.refused = True  # so that the threads that wait get this error too
            self._refusals.add(error := self._untouched())
            raise error from None

    def _signature_with_pin(self, pool: Pool, session: Session, way: Method, data: bytes) -> bytes:
        connection, guard = self._connection, self.access.signature_pin
        guessed = guard is self.access.pin and guard.holds_pin and not self._proven
        self._pin_has_signed &= guard.holds_pin
        unproven = not (self._pin_has_signed or pool.token.is_opensc or pool.token.is_piv)
        with ExitStack() as turn:
            try:
                connection.present_pin(pool, session, guard, turn)
                with guard.unless_cut_short("signature") if unproven else nullcontext():
                    signature = self._output(pool, session, way, data)
            except PinError as error:
                raise self._explained(error, guessed) from None
            except CallFailed as failure:
                if failure.value in PIN_FAILURES:
                    guard.revoke("signature")
                    refusal = connection.login_error(pool, guard, failure)
                    raise self._explained(refusal, guessed) from None
                harmless = self._pin_has_signed or failure.value in _NOT_ABOUT_THE_PIN
                if harmless or connection.leaves(pool):
                    raise
                guard.revoke("signature", surely=False)
                raise self._in_doubt(failure) from None
            guard.signed("signature")
            guard.signed("login")
        self._pin_has_signed = True
        return signature

    def _explained(self, error: TokenError, guessed: bool) -> TokenError:
        """`guessed` says that the login PIN was tried, for want of a signature PIN."""
        wrong = error.code in ("pin-refused", "login-failed")
        if not (guessed and wrong and isinstance(error, PinError)):
            return error
        message = f"{self._connection.token} took the PIN for login, but not for signing"
        hint = (
            "don't repeat this, as each time costs a try: give the key's own PIN with "
            "--ask-signature-pin or --signature-pin-file (signature_pin=)"
        )
        details = {"return_value": error.return_value, "tries_left": error.tries_left}
        return PinError("signature-pin-needed", message, hint, **details)

    def _in_doubt(self, failure: CallFailed) -> PinError:
        what = f"{self._connection.token} was given the PIN for a signature, and did not sign"
        message = cryptoki.token_error(failure, what).message
        hint = "some tokens answer a wrong PIN in this way, so check it before you try again"
        if failure.value == CKR.USER_NOT_LOGGED_IN:
            hint = "if it blinks, touch the token; otherwise check the PIN before you try again"
        return PinError("login-failed", message, hint, return_value=failure.value)

    def _untouched(self) -> TokenError:
        what = f"{self._connection.token} did not sign, as when it waits in vain for a touch"
        failure = CallFailed(CKR.USER_NOT_LOGGED_IN.value)
        hint = "try again, and touch the token when it blinks"
        return cryptoki.token_error(failure, what, "signature-declined", hint)

    def _recover(self, pool: Pool, failure: CallFailed, recoveries: int) -> None:
        connection, value = self._connection, failure.value
        if value in DECLINED:
            what = f"{connection.token} declined to sign"
            hint = "touch the token, or confirm the signature on it, when it asks"
            raise cryptoki.token_error(failure, what, "signature-declined", hint) from None
        if value in NO_PIN_WANTED and self._pin_is_a_guess:
            self._pin_each_time = self._pin_is_a_guess = False
            raise self._untouched() from None
        logged_out = value == CKR.USER_NOT_LOGGED_IN
        if logged_out and not pool.logged_in:
            connection.wants_login = True
        if recoveries == _RECOVERIES:
            connection.drop(pool)
            raise (self._untouched() if logged_out else connection.error(failure)) from None
        if logged_out and recoveries and not (self._proven or self._pin_each_time):
            # A fresh login was not enough, whatever the key says of itself.
            self._pin_each_time = self._pin_is_a_guess = connection.in_turn = True
        connection.drop(pool, restart=recoveries > 0 and not logged_out)

    def _bind(self, noted: TokenError | None) -> None:
        """Find the key again, and log in only if its token is back."""

        def bind(pool: Pool) -> None:
            with self._refusals.shared(noted):
                if (self._bound or self._closed())[0] is not pool:
                    self._bound = pool, self._find(pool)

        self._connection.run(bind)

    def _find(self, pool: Pool) -> int:
        # Cards of one make may all have one label and no serial number.
        if not pool.logged_in and self._landmark:
            name, public = self._landmark
            with pool.borrowed() as session:
                contents = Contents(session, certificate_given=True)
                # The landmark may be another key's, which has been retired since.
                if not any(
                    entry.is_for(key)
                    for uri, key in ((name, public), (Uri(), self.public))
                    for entry in pairing.visible(contents, uri)
                ):
                    raise self._missing()
            self._connection.landmark = self._landmark
        self.access.log_in_for(pool, replace(self._uri, token={}), self.public)
        with pool.borrowed() as session:
            contents = Contents(session, certificate_given=True)
            for uri in (replace(self._uri, token={}), Uri()):
                for entry in self.access.keys(pool, contents, uri, self.public):
                    if entry.private and entry.is_for(self.public):
                        return entry.private.handle
        raise self._missing()

    def _methods_for(self, algorithm: Algorithm) -> list[Method]:
        if algorithm not in self._methods:
            fits = not self._digests or algorithm.digest in self._digests
            found = mechanisms.methods(algorithm, self.public, self._listed) if fits else []
            self._methods[algorithm] = found
        return self._methods[algorithm]

    def _unsupported(self, algorithm: Algorithm, failure: CallFailed | None) -> TokenError:
        what = f"the {self.public} key on {self._connection.token} can't sign {algorithm}"
        others = [a for a in mechanisms.usual_algorithms(self.public) if a != algorithm]
        offered = ", ".join(str(other) for other in others if self.supports(other))
        hint = f"the token offers {offered}" if offered else "use another key, or another module"
        if failure:
            return cryptoki.token_error(failure, what, "algorithm-unsupported", hint)
        return TokenError("algorithm-unsupported", what, hint)

    def _missing(self) -> TokenError:
        hint = "put the right token back, or open the key again"
        return TokenError(
            "key-not-found", f"{self._connection.token} no longer holds the key", hint
        )

    def _closed(self) -> NoReturn:
        raise UsageError("key-closed", "the key is closed", "sign inside its `with` block")
