from concurrent.futures import ThreadPoolExecutor

import pytest
from pkcs11 import Attribute

from hsmsign.errors import PinError
from hsmsign.tokens.pkcs11.cryptoki import CKR
from tests.support.tokens import failure, signs


@pytest.mark.parametrize(
    ("answer", "code"), [(CKR.PIN_INCORRECT, "pin-refused"), (CKR.GENERAL_ERROR, "login-failed")]
)
def test_a_wrong_pin_costs_one_try_whatever_the_token_answers(shim, answer, code):
    shim.state.wrong_pin_error = answer
    with ThreadPoolExecutor(8) as pool:
        errors = list(pool.map(lambda _: failure(shim.open, pin="wrong"), range(16)))
    assert (shim.state.logins, shim.state.tries, shim.state.sessions) == (1, 2, 0)
    assert all(isinstance(error, PinError) for error in errors)
    assert [(e.code, e.return_value) for e in errors if e.return_value] == [(code, answer)]


def test_the_last_try_is_announced_and_kept(shim):
    shim.state.tries = 2
    error = failure(shim.open, pin="wrong")
    assert (error.tries_left, "1 try left" in error.message) == (1, True)
    assert failure(shim.open).code == "pin-last-try"
    assert shim.state.logins == 1
    with shim.open(allow_last_try=True) as key:
        assert signs(key)


def test_a_locked_token_is_sent_no_pin(shim):
    shim.state.tries = 0
    assert failure(shim.open, allow_last_try=True).code == "pin-locked"
    assert shim.state.logins == 0


def test_an_expired_pin_is_named(shim):
    shim.state.login_error = CKR.PIN_EXPIRED
    assert failure(shim.open).code == "pin-expired"


def test_a_long_credential_arrives_whole(shim):
    failure(shim.open, pin="user:" + "ä" * 200)
    assert shim.state.pin_length == 405


def test_an_open_token_does_not_let_a_wrong_pin_through(shim):
    with shim.open() as key:
        assert failure(shim.open, pin="wrong").code == "pin-refused"
        assert failure(shim.open, pin=None).code == "pin-missing"
        with shim.open() as second:
            assert signs(second)
        assert signs(key)
    assert shim.state.logins == 1


def test_a_key_that_wants_a_pin_each_time_signs_a_batch(shim):
    uri, asked = shim.sandbox.add_key(always_authenticate=True), []
    with shim.open(uri, pin=lambda: asked.append(1) or shim.sandbox.pin) as key:
        assert all(ThreadPoolExecutor(4).map(signs, [key] * 8))
    assert (len(asked), shim.state.logins, shim.state.context_logins) == (1, 1, 8)


def test_such_a_key_works_when_the_token_will_not_say_so(shim):
    uri = shim.sandbox.add_key(always_authenticate=True)
    shim.state.hidden_attribute = Attribute.ALWAYS_AUTHENTICATE
    with shim.open(uri) as key:
        assert signs(key)
    with shim.open(shim.sandbox.uri) as ordinary:
        assert signs(ordinary)
    assert shim.state.context_logins == 1


def test_a_wrong_signature_pin_is_sent_once_and_nothing_is_signed(shim):
    uri = shim.sandbox.add_key(always_authenticate=True)
    with shim.open(uri, signature_pin="wrong") as key, shim.open(shim.sandbox.uri) as other:
        codes = [failure(signs, key).code for _ in range(3)]
        assert codes == ["pin-refused", "pin-refused-before", "pin-refused-before"]
        assert (shim.state.context_logins, shim.state.signatures, shim.state.finals) == (1, 0, 0)
        assert signs(other)
    assert shim.state.logins == 1


@pytest.mark.parametrize("pin", [None, lambda request: "" if request.pin_pad else "wrong"])
def test_a_pin_pad_serves_the_login_and_each_signature(shim, pin):
    uri = shim.sandbox.add_key(always_authenticate=True)
    shim.state.pad = 1
    with shim.open(uri, pin=pin) as key:
        assert signs(key)
    assert shim.state.pad_logins == 2


def test_a_pin_pad_keeps_the_last_try_too(shim):
    shim.state.pad = shim.state.tries = 1
    assert failure(shim.open, pin=None).code == "pin-last-try"


def test_nothing_comes_between_a_signature_pin_and_its_signature(shim):
    uri = shim.sandbox.add_key(always_authenticate=True)
    shim.state.delay = 2_000
    with shim.open(uri) as key, shim.open(shim.sandbox.uri) as ordinary:
        assert all(ThreadPoolExecutor(4).map(signs, [key, ordinary] * 8))
    assert shim.state.most_in_flight == 1


@pytest.mark.parametrize("each_time", [False, True])
def test_a_pin_that_is_refused_only_as_the_token_signs_is_not_sent_again(shim, each_time):
    with shim.open(shim.sandbox.add_key(always_authenticate=each_time)) as key:
        assert signs(key)
        shim.state.sign_error, shim.state.sign_errors = CKR.PIN_INCORRECT, 9
        codes = [failure(signs, key).code for _ in range(2)]
    assert codes == ["pin-refused", "pin-refused-before"]
    assert (shim.state.sign_errors, shim.state.logins) == (8, 1)


def test_a_login_pin_that_does_not_sign_is_not_called_wrong(shim):
    with shim.open(shim.sandbox.add_key(always_authenticate=True)) as key:
        shim.state.login_error = CKR.PIN_INCORRECT
        first, second = failure(signs, key), failure(signs, key)
    assert (first.code, second.code) == ("signature-pin-needed", "pin-refused-before")
    assert shim.state.context_logins == 1


@pytest.mark.parametrize(
    ("change", "code"), [({"tries": 1}, "pin-last-try"), ({"card": 1}, "token-removed")]
)
def test_the_token_is_looked_at_again_after_a_person_was_asked(shim, change, code):
    shim.sandbox.softhsm.add_token("second", "other-pin")

    def slow_person():
        for name, value in change.items():
            setattr(shim.state, name, value)
        return "wrong"

    assert (failure(shim.open, pin=slow_person).code, shim.state.logins) == (code, 0)
