import multiprocessing
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from hsmsign.crypto import algorithms, digests
from hsmsign.crypto.algorithms import Algorithm
from hsmsign.tokens.enrolment import generate_key
from hsmsign.tokens.pin import forget_failed_pins
from hsmsign.tokens.pkcs11.cryptoki import CKR
from tests.support.tokens import failure, signs

RSA_PKCS, RSA_PKCS_PSS = 0x01, 0x0D


@pytest.mark.parametrize("refusal", [CKR.MECHANISM_INVALID, CKR.GENERAL_ERROR])
def test_a_listed_mechanism_that_is_refused_gives_way_to_the_next(shim, refusal):
    with shim.open(shim.sandbox.add_key("rsa2048")) as key:
        shim.state.refusal, shim.state.refused_mechanism = refusal, RSA_PKCS
        assert signs(key)
        assert signs(key, Algorithm("rsa-pkcs1", "sha3-256"))  # padded by the host
        shim.state.refused_mechanism = RSA_PKCS_PSS
        assert signs(key, algorithms.pss(digests.SHA384))
        assert signs(key, algorithms.pss(digests.named("sha3-512")))
    assert shim.state.logins == 1


def test_a_token_that_refuses_every_mechanism_says_so(shim):
    with shim.open() as key:
        shim.state.longest_input = 1
        error = failure(signs, key)
    assert (error.code, error.return_value) == ("algorithm-unsupported", CKR.DATA_LEN_RANGE)


def test_a_long_hash_is_cut_to_the_curve(shim):
    shim.state.longest_input = 32
    with shim.open() as key:
        assert signs(key, Algorithm("ecdsa", "sha512"))


@pytest.mark.parametrize("fault", ["sessions", "slot", "link"])
def test_a_lost_token_is_found_again(shim, fault):
    with shim.open() as key:
        assert signs(key)
        shim.lose_sessions()
        shim.state.slot = 9 if fault == "slot" else 0
        shim.state.link_down = fault == "link"
        assert signs(key)
    assert shim.state.logins == 2


def test_a_second_key_opens_after_the_link_dropped_under_the_first(shim):
    with shim.open() as first:
        shim.state.link_down = 1
        with shim.open() as second:
            assert signs(second) and signs(first)


def test_a_pulled_token_signs_again_once_it_is_back(shim):
    with shim.open() as key:
        shim.pull()
        assert [failure(signs, key).code for _ in range(2)] == ["token-removed"] * 2
        shim.insert()
        assert signs(key)


def test_a_login_that_a_pull_cut_short_is_repeated_only_when_asked(shim):
    with shim.open(shim.sandbox.add_key(always_authenticate=True)) as key:
        shim.state.pull_at_login = 1
        assert failure(signs, key).code == "token-removed"
        shim.insert()
        assert "forget_failed_pins" in failure(signs, key).hint
        assert (shim.state.logins, shim.state.context_logins) == (1, 1)
        forget_failed_pins()
        assert signs(key)


def test_no_pin_follows_a_card_that_left_in_mid_signature(shim):
    """For a moment the reader still shows the card, and a login would fail and ban the PIN."""
    with shim.open() as key:
        assert signs(key)
        shim.state.sign_error, shim.state.sign_errors = CKR.GENERAL_ERROR, 1
        shim.state.login_error = CKR.GENERAL_ERROR
        threading.Timer(0.1, setattr, (shim.state, "absent", 1)).start()
        assert (failure(signs, key).code, shim.state.logins) == ("token-removed", 1)
        shim.insert()
        shim.state.login_error = 0
        assert signs(key)


@pytest.mark.parametrize("faceless", [False, True])
def test_a_token_in_the_first_ones_place_gets_no_pin(shim, faceless):
    box = shim.sandbox
    box.softhsm.add_token("second", box.pin)
    generate_key("pkcs11:token=second", key_type="p256", label="signer", pin=box.pin)
    shim.state.faceless = faceless
    with shim.open() as key, shim.open() as opened_while_logged_in:
        shim.lose_sessions()
        shim.state.card = 1
        for each in (key, opened_while_logged_in):
            assert failure(signs, each).code == ("key-not-found" if faceless else "token-removed")
        assert shim.state.logins == 1
        shim.state.card = 0
        assert signs(key)


def test_recovery_is_bounded_and_keeps_the_tokens_own_code(shim):
    with shim.open() as key:
        shim.state.sign_error, shim.state.sign_errors = 0x80000123, 100
        error = failure(signs, key)
        assert (error.return_value, shim.state.sign_errors) == (0x80000123, 97)
        shim.state.sign_errors = 0
        assert signs(key)


def test_a_declined_signature_is_not_asked_for_again(shim):
    with shim.open() as key:
        shim.state.sign_error, shim.state.sign_errors = CKR.FUNCTION_REJECTED, 1
        assert failure(signs, key).code == "signature-declined"


@pytest.mark.parametrize("value", [CKR.DEVICE_ERROR, 0x80000042])
def test_a_reader_that_is_held_names_the_usual_suspects(shim, value):
    shim.state.open_error = value
    error = failure(shim.open)
    assert (error.return_value, "scdaemon" in error.hint) == (value, True)


@pytest.mark.parametrize(("limit", "at_once"), [(None, 4), ("most_sessions", 1), ("cant_lock", 1)])
def test_threads_sign_side_by_side_as_far_as_the_token_allows(shim, limit, at_once):
    if limit:
        setattr(shim.state, limit, 1)
    shim.state.delay = 2_000 if limit else 50_000
    with shim.open() as key, ThreadPoolExecutor(4) as pool:
        assert all(pool.map(signs, [key] * 16))
    assert (shim.state.most_in_flight, shim.state.logins) == (at_once, 1)


def test_threads_ride_out_a_dropped_link(shim):
    def work(number):
        if number % 100 == 50:
            shim.state.link_down = 1
        return signs(key)

    with shim.open() as key, ThreadPoolExecutor(8) as pool:
        assert all(pool.map(work, range(100)))
    assert shim.state.starts == 2


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_children_forked_in_mid_batch_sign_and_so_does_the_parent(box):
    key, stop = box.open_key(), threading.Event()

    def batch():
        return all(signs(key) for _ in iter(stop.is_set, True))

    def child():
        with key:
            assert signs(key)

    with ThreadPoolExecutor(2) as pool:
        batches = [pool.submit(batch) for _ in range(2)]
        children = [multiprocessing.get_context("fork").Process(target=child) for _ in range(3)]
        try:
            for process in children:
                process.start()
            for process in children:
                process.join(30)
        finally:
            stop.set()
            for process in children:
                process.kill()
    assert [process.exitcode for process in children] == [0, 0, 0]
    assert all(done.result() for done in batches) and signs(key)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("inherited", [True, False])
def test_workers_that_all_log_in_to_softhsm_at_once_sign(box, inherited):
    """Without the lock between them, about one in eight loses the token."""
    key = box.open_key() if inherited else None

    def work():
        assert signs(key or box.open_key())

    for _ in range(8):
        workers = [multiprocessing.get_context("fork").Process(target=work) for _ in range(8)]
        for process in workers:
            process.start()
        for process in workers:
            process.join(30)
            process.kill()
        assert [process.exitcode for process in workers] == [0] * 8
