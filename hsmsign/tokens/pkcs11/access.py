"""A token together with the PINs that were given for it."""

import os
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field

from pkcs11 import TokenFlag

from hsmsign.crypto.public_key import PublicKey
from hsmsign.errors import PinError, TokenError
from hsmsign.tokens import pin_tries
from hsmsign.tokens.pin import Consent, Pin
from hsmsign.tokens.pin_file import read_pin_file
from hsmsign.tokens.pin_guard import Attempt, PinGuard
from hsmsign.tokens.pin_ledger import Ledger
from hsmsign.tokens.pkcs11 import cryptoki, mechanisms, pairing
from hsmsign.tokens.pkcs11.connection import PIN_FAILURES, Connection
from hsmsign.tokens.pkcs11.contents import Contents
from hsmsign.tokens.pkcs11.cryptoki import CKR, CallFailed, SignFailed
from hsmsign.tokens.pkcs11.objects import StoredKey
from hsmsign.tokens.pkcs11.pairing import Entry
from hsmsign.tokens.pkcs11.sessions import Pool
from hsmsign.tokens.pkcs11.uri import Uri


def ledger_of(connection: Connection) -> Ledger:
    token = connection.token
    usual = None if token.is_softhsm else pin_tries.USUAL  # SoftHSM2 never locks
    tries = pin_tries.setting_for("pkcs11", token.attributes) or usual
    return Ledger(connection.owner, tries, one_pin=token.is_piv)


def may_have_cost_a_try(pool: Pool, failure: CallFailed | TokenError) -> bool:
    """Whether a signature's failure may hide a wrong PIN. One that says so is counted already.

    OpenSC resends the PIN unasked, and its answer then is that of a lost login or a missed touch.
    """
    if not pool.token.is_opensc:
        return isinstance(failure, SignFailed) and failure.may_be_the_pin
    value = failure.value if isinstance(failure, CallFailed) else failure.return_value
    return value not in PIN_FAILURES | cryptoki.REFUSALS | cryptoki.DECLINED


@dataclass(frozen=True)
class Credentials:
    pin: Pin | None = field(default=None, repr=False)
    signature_pin: Pin | None = field(default=None, repr=False)
    allow_last_try: Consent = False

    def access(self, connection: Connection, uri: Uri) -> "Access":
        token, ledger = connection.token, ledger_of(connection)

        def guard(pin: Pin | None, *, signature: bool) -> PinGuard:
            allow = self.allow_last_try
            return PinGuard(
                pin, token.identity, token.label, ledger, signature=signature, allow_last_try=allow
            )

        pin = self.pin
        if pin is None:
            pin = read_pin_file(uri.pin_file) if uri.pin_file else uri.pin
        login = guard(pin, signature=False)
        if self.signature_pin is None:
            return Access(connection, login, login)
        return Access(connection, login, guard(self.signature_pin, signature=True))


@dataclass(frozen=True)
class Access:
    connection: Connection
    pin: PinGuard
    signature_pin: PinGuard

    def log_in(self, pool: Pool) -> None:
        """Log in to list or change objects. A token that asks for no login may go without."""
        if self.connection.wants_login or pool.logged_in:
            self.connection.log_in(pool, self.pin)
        elif pool.token.flags & TokenFlag.USER_PIN_INITIALIZED:
            try:
                self.connection.log_in(pool, self.pin)
            except PinError as error:
                if error.code != "pin-missing":
                    raise

    def log_in_for(self, pool: Pool, uri: Uri, key: PublicKey | None) -> None:
        """Log in to sign. A token that asks for no login gets one only if the key is missing."""
        if not (self.connection.wants_login or pool.logged_in):
            if not pool.token.flags & TokenFlag.USER_PIN_INITIALIZED:
                return
            with pool.borrowed() as session:
                contents = Contents(session, certificate_given=True)
                if pairing.usable(contents, pairing.as_meant(contents, uri), public=key):
                    return
        self.connection.log_in(pool, self.pin)

    def signing(self, pool: Pool, *, first: bool) -> AbstractContextManager[Attempt | None]:
        """The turn for a signature on the login PIN. Yubico's module checks that PIN at once."""
        first = first and pool.logged_in and not (pool.proven or pool.token.is_yubikey)
        return self.pin.signing(first=first, resends=pool.logged_in and pool.token.is_opensc)

    def refusal(self, pool: Pool, failure: CallFailed) -> TokenError:
        """End a login whose PIN a signature showed to be wrong: each would cost another try."""
        self.pin.revoke("login")
        pool.refused = True
        return self.connection.login_error(pool, self.pin, failure)

    def keys(self, pool: Pool, contents: Contents, uri: Uri, key: PublicKey | None) -> list[Entry]:
        def trial(stored: StoredKey, options: Sequence[PublicKey]) -> PublicKey | None:
            with self.signing(pool, first=True) as attempt:
                if attempt is None and pool.logged_in:
                    raise CallFailed(CKR.USER_NOT_LOGGED_IN.value)
                attempt = attempt or Attempt()
                try:
                    found = self._trial(pool, stored, options)
                except (CallFailed, TokenError) as failure:
                    attempt.unheard = not may_have_cost_a_try(pool, failure)
                    raise
                if found and pool.logged_in:
                    self.pin.signed("login")
                return found

        return pairing.usable(contents, pairing.as_meant(contents, uri), public=key, trial=trial)

    def _trial(self, pool: Pool, key: StoredKey, options: Sequence[PublicKey]) -> PublicKey | None:
        """Have a key sign, to learn which of the public keys is its own."""
        calls, session = key.session.calls, key.session.handle
        data = b"hsmsign looks for this key's certificate " + os.urandom(16)
        allowed = key.mechanisms(pool.mechanisms)
        for algorithm in mechanisms.usual_algorithms(options[0]):
            for method in mechanisms.methods(algorithm, options[0], allowed):
                try:
                    calls.sign_init(session, method.mechanism, key.handle)
                    output = calls.sign(
                        session, method.prepare(data), cryptoki.Output(), method.size
                    )
                except CallFailed as failure:
                    if failure.value in PIN_FAILURES:
                        raise self.refusal(pool, failure) from None
                    locked_out = failure.value == CKR.USER_NOT_LOGGED_IN and not pool.logged_in
                    doubtful = may_have_cost_a_try(pool, failure)
                    if (
                        locked_out
                        or doubtful
                        or failure.value in (*cryptoki.GONE, CKR.DEVICE_ERROR)
                    ):
                        raise
                    continue
                return next(
                    (k for k in options if mechanisms.made(k, algorithm, method, output, data)),
                    None,
                )
        return None
