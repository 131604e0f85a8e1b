"""A private key behind a PKCS#11 module."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import NoReturn

from pkcs11 import Attribute, PKCS11Error, TokenFlag

from hsmsign.crypto.algorithms import Algorithm
from hsmsign.crypto.public_key import PublicKey
from hsmsign.crypto.x509 import Cert, Certificate
from hsmsign.errors import PinError, TokenError, UsageError
from hsmsign.tokens.key import TokenKey
from hsmsign.tokens.pin import TOKEN_REMOVED, PinGuard, Refusals
from hsmsign.tokens.pkcs11 import cryptoki, mechanisms, pairing
from hsmsign.tokens.pkcs11.connection import PIN_FAILURES, Connection
from hsmsign.tokens.pkcs11.cryptoki import CKR, CallFailed
from hsmsign.tokens.pkcs11.mechanisms import Method
from hsmsign.tokens.pkcs11.objects import Contents, StoredKey
from hsmsign.tokens.pkcs11.pairing import Entry
from hsmsign.tokens.pkcs11.sessions import Pool, Session
from hsmsign.tokens.pkcs11.uri import Uri

# What tokens say to a mechanism that they list, but won't use with this key or input.
_REFUSALS = frozenset(
    {
        CKR.MECHANISM_INVALID,
        CKR.MECHANISM_PARAM_INVALID,
        CKR.FUNCTION_NOT_SUPPORTED,
        CKR.KEY_FUNCTION_NOT_PERMITTED,
        CKR.KEY_TYPE_INCONSISTENT,
        CKR.KEY_SIZE_RANGE,
        CKR.ARGUMENTS_BAD,
        CKR.DATA_INVALID,
        CKR.DATA_LEN_RANGE,
    }
)
_VAGUE = frozenset({CKR.GENERAL_ERROR, CKR.FUNCTION_FAILED})
_DECLINED = frozenset({CKR.CANCEL, CKR.FUNCTION_CANCELED, CKR.FUNCTION_REJECTED})
_LOST = cryptoki.GONE | {
    CKR.SESSION_CLOSED,
    CKR.SESSION_HANDLE_INVALID,
    CKR.KEY_HANDLE_INVALID,
    CKR.OBJECT_HANDLE_INVALID,
    CKR.CRYPTOKI_NOT_INITIALIZED,
}
# Any other failure of a signature may be a module's way to say that the PIN was wrong.
_NOT_ABOUT_THE_PIN = _REFUSALS | _DECLINED | _LOST
_RECOVERIES = 2  # new sessions first, then a new start of the module


@dataclass(frozen=True)
class Access:
    """A token, and the PINs that were given for it."""

    connection: Connection
    pin: PinGuard
    signature_pin: PinGuard

    def log_in(self, pool: Pool) -> None:
        flags = pool.token.flags
        if not flags & TokenFlag.LOGIN_REQUIRED and not pool.logged_in:
            if not flags & TokenFlag.USER_PIN_INITIALIZED:
                return
            with pool.borrowed() as session:
                if Contents(session.native).private_keys():
                    return
        self.connection.log_in(pool, self.pin)

    def refusal(self, pool: Pool, failure: CallFailed) -> TokenError:
        """End a login whose PIN a signature showed to be wrong: each would cost another try."""
        self.pin.revoke()
        pool.refused = True
        return self.connection.login_error(pool, self.pin, failure)

    def keys(self, pool: Pool, contents: Contents, uri: Uri, key: PublicKey | None) -> list[Entry]:
        def trial(stored: StoredKey, options: Sequence[PublicKey]) -> PublicKey | None:
            data = b"hsmsign looks for this key's certificate " + os.urandom(16)
            for algorithm in mechanisms.usual_algorithms(options[0]):
                for method in mechanisms.methods(algorithm, options[0], pool.mechanisms):
                    try:
                        calls.sign_init(session, method.mechanism, stored.handle)
                        signed = calls.sign(session, method.prepare(data), cryptoki.Output())
                        value = method.finish(signed)
                        return next(
                            (k for k in options if k.verifies(value, data, algorithm)), None
                        )
                    except CallFailed as failure:
                        if failure.value in PIN_FAILURES:
                            raise self.refusal(pool, failure) from None
                    except ValueError:
                        continue
            return None

        calls, session = self.connection.module.calls, contents.session.handle
        return pairing.usable(contents, uri, public=key, trial=trial)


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
        self._listed = pool.mechanisms
        self._methods: dict[Algorithm, list[Method]] = {}
        self._proven: set[Algorithm] = set()
        self._pin_each_time = bool(entry.private.read(Attribute.ALWAYS_AUTHENTICATE))
        self._pin_has_signed = False
        self._refusals = Refusals()
        self._connection.in_turn |= self._pin_each_time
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
        while True:
            method = methods[position]
            pool, handle = self._bound or self._closed()
            try:
                signature = self._attempt(pool, handle, method, method.prepare(data), noted)
            except PKCS11Error as failure:
                value = cryptoki.return_value(failure)
                more = position + 1 < len(methods)
                vague = value in _VAGUE and algorithm not in self._proven
                if more and (value in _REFUSALS or vague):
                    position += 1
                elif value in _REFUSALS and (recoveries or algorithm not in self._proven):
                    raise self._unsupported(algorithm, failure) from None
                else:
                    self._recover(pool, failure, recoveries)
                    position, recoveries = 0, recoveries + 1
                continue
            except TokenError as error:
                if pool.refused or error.code == TOKEN_REMOVED:
                    self._connection.drop(pool)
                raise
            if signature is None:
                self._bind(noted)
                continue
            if position:
                self._methods[algorithm] = [method, *(m for m in methods if m is not method)]
            self._proven.add(algorithm)
            return method.finish(signature)

    def close(self) -> None:
        with self._connection.lock:
            self._bound = None
            resources = self.resources.pop_all()
        resources.close()

    def _attempt(
        self, pool: Pool, handle: int, method: Method, data: bytes, noted: PinError | None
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
                signature = self._signature(pool, session, handle, method, data, with_pin=False)
            except BaseException:
                pool.discard(session)
                raise
            pool.put_back(session)
            return signature

    def _attempt_in_turn(self, pool: Pool, handle: int, way: Method, data: bytes) -> bytes | None:
        with_pin = self._pin_each_time
        with self._module.gate:
            if not pool.alive:
                return None
            with pool.borrowed() as session:
                signature = self._signature(pool, session, handle, way, data, with_pin)
            if signature is not None and not with_pin:
                pool.proven = True
            return signature

    def _signature(
        self, pool: Pool, session: Session, handle: int, way: Method, data: bytes, with_pin: bool
    ) -> bytes | None:
        if pool.refused:  # while this thread waited for the gate or a session
            return None
        calls = self._module.calls
        try:
            calls.sign_init(session.handle, way.mechanism, handle)
            if with_pin:
                return self._signature_with_pin(pool, session, data)
            return calls.sign(session.handle, data, session.output)
        except CallFailed as failure:
            if failure.value in _VAGUE:
                self._connection.may_be_leaving()
            if failure.value not in PIN_FAILURES:
                raise
            error = self.access.refusal(pool, failure)
            if isinstance(error, PinError):
                self._refusals.add(error)
            raise error from None

    def _signature_with_pin(self, pool: Pool, session: Session, data: bytes) -> bytes:
        connection, guard = self._connection, self.access.signature_pin
        guessed = guard is self.access.pin and guard.holds_pin and not self._proven
        self._pin_has_signed &= guard.holds_pin
        try:
            connection.present_pin(pool, session, guard, cryptoki.CONTEXT_SPECIFIC)
            signature = self._module.calls.sign(session.handle, data, session.output)
        except PinError as error:
            raise self._explained(error, guessed) from None
        except CallFailed as failure:
            if failure.value in PIN_FAILURES:
                guard.revoke()
                refusal = connection.login_error(pool, guard, failure)
                raise self._explained(refusal, guessed) from None
            harmless = self._pin_has_signed or failure.value in _NOT_ABOUT_THE_PIN
            if harmless or connection.leaves(pool):
                raise
            guard.revoke()
            raise self._in_doubt(failure) from None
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
        return PinError("login-failed", message, hint, return_value=failure.value)

    def _recover(self, pool: Pool, failure: PKCS11Error, recoveries: int) -> None:
        value = cryptoki.return_value(failure)
        if value in _DECLINED:
            what = f"{self._connection.token} declined to sign"
            hint = "confirm the signature on the token when it asks"
            raise cryptoki.token_error(failure, what, "signature-declined", hint) from None
        if recoveries == _RECOVERIES:
            self._connection.drop(pool)
            raise self._connection.error(failure) from None
        if value == CKR.USER_NOT_LOGGED_IN and recoveries and not self._proven:
            # A fresh login was not enough, whatever the key says of itself.
            self._pin_each_time = self._connection.in_turn = True
        self._connection.drop(pool, restart=recoveries > 0 and value != CKR.USER_NOT_LOGGED_IN)

    def _bind(self, noted: PinError | None) -> None:
        """Find the key again, and log in only if its token is back."""
        for last in (False, True):
            pool = None
            try:
                with self._connection.pool() as pool, self._refusals.shared(noted):
                    if (self._bound or self._closed())[0] is not pool:
                        self._bound = pool, self._find(pool)
                return
            except PKCS11Error as failure:
                self._connection.drop(pool)
                if last:
                    raise self._connection.error(failure) from None
            except TokenError as error:
                if pool and (error.code == TOKEN_REMOVED or not pool.logged_in):
                    self._connection.drop(pool)
                raise

    def _find(self, pool: Pool) -> int:
        # Cards of one make may all have one label and no serial number.
        if not pool.logged_in and self._landmark:
            name, public = self._landmark
            with pool.borrowed() as session:
                contents = Contents(session.native)
                # The landmark may be another key's, which has been retired since.
                if not any(
                    entry.is_for(key)
                    for uri, key in ((name, public), (Uri(), self.public))
                    for entry in pairing.visible(contents, uri)
                ):
                    raise self._missing()
            self._connection.landmark = self._landmark
        self.access.log_in(pool)
        with pool.borrowed() as session:
            contents = Contents(session.native)
            for uri in (replace(self._uri, token={}), Uri()):
                for entry in self.access.keys(pool, contents, uri, self.public):
                    if entry.private and entry.is_for(self.public):
                        return entry.private.handle
        raise self._missing()

    def _methods_for(self, algorithm: Algorithm) -> list[Method]:
        if algorithm not in self._methods:
            self._methods[algorithm] = mechanisms.methods(algorithm, self.public, self._listed)
        return self._methods[algorithm]

    def _unsupported(self, algorithm: Algorithm, failure: PKCS11Error | None) -> TokenError:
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
