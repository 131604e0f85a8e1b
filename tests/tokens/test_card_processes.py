"""Many processes at one card, judged by the card's own counter.

For a longer run: MIX_ROUNDS=200 pytest tests/tokens/test_card_processes.py -k mix
"""

# ruff: noqa: F811 - the reader fixture is imported
import multiprocessing
import os
import random
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

import hsmsign
from hsmsign.testing import PivCard
from hsmsign.tokens import pin_history
from tests.support import stacks_card
from tests.support.stacks import PIN, WRONG_PIN, holder
from tests.support.stacks_card import reader  # noqa: F401
from tests.support.tokens import signs

pytestmark = [
    pytest.mark.xdist_group("card"),
    pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning"),
]

FORK = multiprocessing.get_context("fork")
WAYS = (stacks_card.piv, stacks_card.opensc)
ROUNDS = int(os.environ.get("MIX_ROUNDS", "3"))


def start(job, *arguments):
    def as_a_new_process():
        pin_history.forget(None)
        with suppress(hsmsign.TokenError):
            job(*arguments)

    process = FORK.Process(target=as_a_new_process)
    process.start()
    return process


def finish(processes):
    for process in processes:
        process.join(90)
    statuses = [process.exitcode for process in processes]
    for process in processes:
        process.kill()
    return statuses


def sign_in_threads(way, kind, pin, threads):
    def sign(_):
        with way().open(kind, pin=pin) as key:
            assert signs(key) and signs(key)

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(sign, range(threads)))


@pytest.mark.parametrize("tells_tries", [True, False])
def test_a_mix_of_wrong_pins_kills_and_pulls_never_takes_the_last_try(
    reader, tmp_path, tells_tries
):
    dice, lowest = random.Random(tells_tries), []
    reader.change(tells_tries=tells_tries)
    (tmp_path / "pin").write_text(WRONG_PIN)

    def wave(pins, pull):
        jobs = [
            (
                dice.choice(WAYS),
                dice.choice(["rsa", "ecdsa"]),
                dice.choice(pins),
                dice.choice([1, 3]),
            )
            for _ in range(5)
        ]
        processes = [start(sign_in_threads, *job) for job in jobs]
        time.sleep(dice.uniform(0.02, 0.4))
        processes[0].kill()
        if pull == "by hand":
            reader.pull()
        assert set(finish(processes)[1:]) == {0}

    for number in range(ROUNDS):
        pins = [WRONG_PIN, "111111", "222222", hsmsign.read_pin_file(tmp_path / "pin")]
        pins += [PIN] * (number % 2) * 2
        if number % 3 == 1:
            pull = dice.choice(["by hand", "at a PIN", "in a signature"])
            after = 1 if pull == "in a signature" else None
            reader.change(pull_at_pin=pull == "at a PIN", pull_after=after)
            wave(pins, pull)
            reader.change(pull_at_pin=False, pull_after=None)
            reader.insert()
        wave(pins, None)
        assert reader.card().fewest_tries > 1, f"round {number}"
        lowest.append(reader.card().tries_left)
        pin_history.forget(None)
        dice.choice(WAYS)().open(pin=PIN, allow_last_try=True).close()
        reader.change(fewest_tries=3)
    assert min(lowest) == 1


@pytest.mark.parametrize("tells_tries", [True, False])
@pytest.mark.parametrize("slot", [0x9C, 0x9A])
@pytest.mark.parametrize("slow", [False, True])
def test_open_keys_whose_pin_is_changed_leave_the_last_try(
    reader, monkeypatch, slot, tells_tries, slow
):
    """OpenSC no longer reads the counter by then. With no key in 9c, it resends the PIN itself."""
    if slow:  # so that its answer looks like a missed touch
        monkeypatch.setattr("hsmsign.tokens.pin.TOUCH_SECONDS", 0)
    kind, card = "ecdsa" if slot == 0x9C else "rsa", PivCard(pin=PIN, tells_tries=tells_tries)
    card.store(slot, holder().keys[kind].private_key, holder().keys[kind].certificate)
    stacks_card.lay(reader, card)
    ready, changed = FORK.Barrier(5), FORK.Event()

    def serve(way):
        with way().open(kind) as key:
            assert signs(key)
            ready.wait(60)
            changed.wait(60)
            signs(key)

    processes = [start(serve, way) for way in (*[stacks_card.opensc] * 3, stacks_card.piv)]
    ready.wait(60)
    reader.change(pin=WRONG_PIN, logged_in=False)
    changed.set()
    assert finish(processes) == [0] * 4
    assert (reader.card().tries_left, reader.card().fewest_tries) == (1, 2)


def test_one_card_counts_once_through_opensc_and_piv(reader):
    reader.change(tells_tries=False, yubikey_serial=12345678)  # so only its keys tell
    for way, pin in zip(WAYS * 2, ("111111", "222222", PIN, PIN), strict=True):
        with pytest.raises(hsmsign.PinError) as caught:
            way().open(pin=pin)
        assert (caught.value.code == "pin-last-try") == (pin == PIN)
    stacks_card.opensc().open(allow_last_try=True).close()
    with stacks_card.piv().open() as key:
        assert signs(key)


def test_a_missed_touch_is_asked_for_once_through_piv(reader, monkeypatch):
    with stacks_card.piv().open("rsa") as key:
        monkeypatch.setattr("hsmsign.tokens.pin.TOUCH_SECONDS", 0)
        reader.change(logged_in=False)
        with pytest.raises(hsmsign.TokenError) as caught:
            signs(key)
    assert ("touch the token" in caught.value.hint, reader.card().pins_received) == (True, 1)


def test_a_pin_that_opensc_keeps_back_for_its_length_is_not_counted(reader):
    for pin in ("123", "123456789012"):
        with pytest.raises(hsmsign.PinError):
            stacks_card.opensc().open(pin=pin)
    assert reader.card().pins_received == 0
    stacks_card.opensc().open().close()
