"""Failed logins, counted across processes on a card that does not tell its tries."""

import json
import multiprocessing
import re
import shutil
import signal
import tempfile
import threading
from itertools import product
from pathlib import Path

import pytest

import hsmsign
from hsmsign.tokens import pin_history, pin_ledger, pin_state, pin_tries
from hsmsign.tokens.pin_ledger import Ledger, Told
from hsmsign.tokens.pin_owner import Owner
from hsmsign.tokens.pkcs11.cryptoki import CKR
from tests.support import cli
from tests.support.tokens import destroy, editing, failure, signs

STORED = Path(__file__).resolve().parents[2] / "stored" / "pins" / pin_state.FILE_NAME


@pytest.fixture(autouse=True)
def _own_settings(monkeypatch):
    monkeypatch.setattr(pin_tries, "from_calls", {})
    monkeypatch.setattr(pin_tries, "from_config", {})
    monkeypatch.setattr(pin_state, "_warned", set())
    monkeypatch.setattr(pin_state.Store, "_in_memory", None)


@pytest.fixture
def card(shim, monkeypatch):
    monkeypatch.setattr("hsmsign.tokens.pkcs11.connection._REMOVAL_LAG", 0)
    shim.show(maker=b"Card maker", model=b"Card")
    shim.state.silent = 1
    return shim


def run(card, uri=None, **options):
    """Sign as a new process would, which remembers no PIN. Returns the error's code, or None."""
    pin_history.forget(None)
    try:
        with card.open(uri, **options) as key:
            assert signs(key)
    except hsmsign.Error as error:
        return error.code
    return None


def state_file():
    return pin_state.state_folder() / pin_state.FILE_NAME


def test_after_two_failures_the_next_try_needs_consent_and_a_good_login_clears_the_count(card):
    codes = [run(card, pin="wrong") for _ in range(4)]
    assert codes == ["pin-refused", "pin-refused", "pin-last-try", "pin-last-try"]
    assert (run(card), card.state.tries) == ("pin-last-try", 1)
    asked = []
    assert run(card, allow_last_try=lambda request: asked.append(request) or True) is None
    assert [(r.final_try, r.estimated, r.failed_logins) for r in asked] == [(True, True, 2)]
    assert [run(card, pin="wrong"), run(card)] == ["pin-refused", None]


def test_a_try_that_the_token_reports_lost_counts_too(card):
    card.state.silent, card.state.tries = 0, 2
    assert run(card, pin="wrong") == "pin-refused"
    card.state.silent = 1
    assert run(card, pin="wrong") == "pin-last-try"


def test_a_refused_pin_file_is_not_sent_until_it_changes(card, tmp_path):
    (path := tmp_path / "pin").write_text("wrong-secret")
    uri = f"pkcs11:?pin-source={path}"
    assert run(card, uri, pin=None) == "pin-refused"
    stored = state_file().read_text()
    assert run(card) is None  # which clears the count, but not the file's refusal
    assert run(card, pin=hsmsign.read_pin_file(path), allow_last_try=True) == "pin-refused-before"
    assert card.state.logins == 2
    path.write_text(card.sandbox.pin)
    assert run(card, uri, pin=None) is None
    status = path.stat()
    [refused] = json.loads(stored)["refused_files"]
    assert (refused["stamp"].split("/")[0], "secret" in stored) == (str(status.st_ino), False)


def test_what_is_stored_is_the_same_for_any_pin(card):
    for pin in ("a", "a much longer PIN"):
        run(card, pin=pin)
    one, other = json.loads(state_file().read_text())["failures"]
    assert {name for name in one if one[name] != other[name]} <= {"id", "time"}


def test_another_failure_counts_but_leaves_the_pin_file_usable(card, tmp_path):
    (path := tmp_path / "pin").write_text(card.sandbox.pin)
    card.state.login_error = CKR.DEVICE_ERROR
    codes = [run(card, pin=hsmsign.read_pin_file(path)) for _ in range(3)]
    assert codes == ["login-failed", "login-failed", "pin-last-try"]
    card.state.login_error = 0
    assert run(card, pin=hsmsign.read_pin_file(path), allow_last_try=True) is None


def test_a_good_login_does_not_clear_the_count_of_a_signature_pin(card):
    uri = card.sandbox.add_key(always_authenticate=True)
    codes = [run(card, uri, signature_pin="wrong") for _ in range(3)]
    assert (codes[1:], card.state.context_logins) == (["pin-refused", "pin-last-try"], 2)
    assert run(card, card.sandbox.uri) is None
    assert [run(card, uri, allow_last_try=True), run(card, uri)] == [None, None]


def test_a_module_that_checks_the_pin_only_as_it_signs_keeps_the_last_try(card):
    card.state.late_check = 1
    codes = [run(card, pin="wrong") for _ in range(3)]
    assert (codes[1:], card.state.tries) == (["pin-refused", "pin-last-try"], 1)
    assert [run(card, allow_last_try=True), run(card)] == [None, None]


@pytest.mark.parametrize("in_a_trial", [False, True])
def test_such_a_module_keeps_it_though_it_answers_with_a_general_error(card, in_a_trial):
    if in_a_trial:  # without public keys, a key signs to show which certificate is its own
        card.sandbox.add_key()
        with editing(card.sandbox) as contents:
            for stored in contents.public_keys():
                destroy(stored)
    uri = card.sandbox.uri
    card.state.late_check, card.state.wrong_pin_error = 1, CKR.GENERAL_ERROR
    codes = [run(card, uri, pin="wrong") for _ in range(2)]
    assert (codes[1], card.state.tries) == ("pin-last-try", 1)
    assert [run(card, uri, allow_last_try=True), run(card, uri)] == [None, None]


def test_a_throttled_hsm_is_not_counted_as_a_wrong_pin(card):
    card.state.sign_error, card.state.sign_errors = CKR.DEVICE_ERROR, 5
    assert [run(card) for _ in range(2)] == ["token-failed", None]


def test_a_login_that_only_seemed_to_work_has_cleared_nothing(card):
    assert run(card, pin="wrong") == "pin-refused"
    card.state.late_check = 1
    assert [run(card, pin="wrong") for _ in range(2)] == ["pin-refused", "pin-last-try"]


def test_a_signature_clears_no_failure_from_after_its_login(card):
    with card.open() as key:
        ledger = Ledger(key.access.connection.owner, 3)
    ledger.begin("login", Told(), late=True)
    with card.open() as key:
        newer = ledger.begin("login", Told())
        assert signs(key)
    assert ledger.failures("login") == [newer]


def test_a_signature_pin_clears_no_later_failure_of_the_login_pin(card):
    with card.open(card.sandbox.add_key(always_authenticate=True)) as key:
        ledger = Ledger(key.access.connection.owner, 3)
        newer = ledger.begin("login", Told(), late=True)
        assert signs(key)
    assert [each.id for each in ledger.failures("login")] == [newer.id]


def test_a_login_that_is_under_way_is_not_shown_as_failed():
    ledger = Ledger(CARD, 3)
    with ledger.turn(lambda: None):
        ledger.begin("login", Told())
        assert Ledger(CARD, 3).count() == 0
    assert Ledger(CARD, 3).count() == 1


@pytest.mark.parametrize("consent", ["false", lambda _: "n", lambda _: object()])
def test_only_true_is_consent(card, consent):
    card.state.silent, card.state.tries = 0, 1
    assert (run(card, allow_last_try=consent), card.state.logins) == ("pin-last-try", 0)


def test_a_signature_on_other_codes_login_clears_nothing(card):
    with card.open() as key:
        ledger = Ledger(key.access.connection.owner, 3)
        key._bound[0].logged_in = False  # as if the host program had logged in
        failed = ledger.begin("login", Told())
        with card.open() as other:
            assert signs(other)
    assert ledger.failures("login") == [failed]


@pytest.mark.parametrize("pin_each_time", [False, True])
def test_a_first_signature_that_is_interrupted_counts_until_one_succeeds(
    card, monkeypatch, pin_each_time
):
    uri = card.sandbox.add_key(always_authenticate=pin_each_time)

    def interrupt(*_):
        raise KeyboardInterrupt

    with card.open(uri) as key, monkeypatch.context() as patch:
        patch.setattr(key._module.calls, "sign", interrupt)
        with pytest.raises(KeyboardInterrupt):
            signs(key)
    assert len(pin_state.Store().read().failures) == 1
    assert (run(card, uri), pin_state.Store().read().failures) == (None, [])


def test_a_key_that_hides_its_wish_for_a_pin_each_time_signs_within_the_count(card, monkeypatch):
    uri = card.sandbox.add_key(always_authenticate=True)
    with card.open(uri) as key:
        key._pin_each_time = False
        assert signs(key)
    assert pin_state.Store().read().failures == []


def test_consent_names_the_signature_pin_when_the_login_pin_stands_in_for_it(card):
    uri, asked = card.sandbox.add_key(always_authenticate=True), []
    for _ in range(3):
        pin_history.forget(None)
        card.state.login_error = 0
        with card.open(uri, allow_last_try=lambda request: asked.append(request)) as key:
            card.state.login_error = CKR.PIN_INCORRECT
            error = failure(signs, key)
    assert [request.signature for request in asked] == [True]
    assert (error.code, "signature PIN" in error.message) == ("pin-last-try", True)


def test_such_a_module_gets_no_signature_on_a_login_from_before_others_failed(card):
    card.state.late_check = 1
    with card.open(pin="wrong") as key:
        for _ in range(2):
            Ledger(key.access.connection.owner, 3).begin("login", Told(), late=True)
        assert (failure(signs, key).code, card.state.sign_calls) == ("pin-last-try", 0)


def test_a_prompt_holds_no_lock_and_the_count_is_read_again_after_it(card):
    other = card.second_reader(card=0)
    other.show(label=b"Other name", model=b"Other module", serial=b"42")
    other.state.silent = 1

    def slow_person():
        assert [run(other, pin="wrong") for _ in range(2)] == ["pin-refused"] * 2
        return "wrong"

    assert (run(card, pin=slow_person), card.state.logins) == ("pin-last-try", 0)
    assert [run(card, allow_last_try=True), run(other)] == [None, None]


def test_a_cached_counter_is_read_anew_after_a_prompt_which_is_not_repeated(card):
    card.show(model=b"YubiKey YK5")
    card.state.silent, card.state.cached_counter, asked = 0, 1, []

    def slow_person():
        card.state.tries = 1  # another program's doing
        asked.append("pin")
        return card.sandbox.pin

    assert (run(card, pin=slow_person), card.state.logins) == ("pin-last-try", 0)
    card.state.tries = 3
    assert run(card, pin=slow_person, allow_last_try=lambda _: asked.append("yes") or True) is None
    assert asked == ["pin", "pin", "yes"]


def test_a_login_on_a_pin_pad_holds_the_turn_and_a_cancelled_one_does_not_count(card, monkeypatch):
    monkeypatch.setattr(pin_ledger, "PATIENCE_SECONDS", 0.05)
    card.state.pad, card.state.login_error = 1, CKR.FUNCTION_CANCELED
    assert [run(card, pin=None) for _ in range(3)] == ["pin-cancelled"] * 3
    card.state.login_error, other, errors = 0, card.second_reader(card=0), []
    other.show(label=b"Other name", model=b"Other module")
    with card.open(pin=None) as key:
        calls = key.access.connection.module.calls
    login = calls.login

    def slow_entry(*arguments):
        waiting = threading.Thread(target=lambda: errors.append(failure(other.open)))
        waiting.start()
        waiting.join()
        login(*arguments)

    monkeypatch.setattr(calls, "login", slow_entry)
    assert run(card, pin=None) is None
    assert [(e.code, "PIN pad" in e.hint) for e in errors] == [("token-busy", True)]
    assert other.state.logins == 0


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_process_that_is_killed_in_mid_login_counts_and_leaves_no_lock(card):
    card.state.killed_at_login = 1
    for _ in range(2):
        (child := multiprocessing.get_context("fork").Process(target=card.open)).start()
        child.join(30)
        assert child.exitcode == -signal.SIGKILL
    card.state.killed_at_login = 0
    assert [run(card), run(card, allow_last_try=True)] == ["pin-last-try", None]


def test_softhsm_is_not_counted_unless_it_is_given_a_number(shim):
    shim.state.login_error = CKR.PIN_INCORRECT
    assert [run(shim) for _ in range(4)] == ["pin-refused"] * 4
    assert hsmsign.forget_failed_pins() == 0
    assert not pin_state.state_folder().exists()
    hsmsign.set_pin_tries("pkcs11:token=sandbox", 5)
    assert [run(shim) for _ in range(5)] == [*["pin-refused"] * 4, "pin-last-try"]
    hsmsign.set_pin_tries("pkcs11:token=sandbox", None)
    assert run(shim) == "pin-refused"


def test_an_outage_does_not_shut_a_backend_out_of_a_token_that_never_locks(card):
    hsmsign.set_pin_tries("pkcs11:token=sandbox", "unlimited")
    with card.open() as key:
        card.lose_sessions()
        card.state.login_error = CKR.DEVICE_ERROR
        assert [failure(signs, key).code for _ in range(4)] == ["login-failed"] * 4
        card.state.login_error = 0
        assert signs(key)
    codes = [failure(card.open, pin="wrong").code for _ in range(2)]
    assert codes == ["pin-refused", "pin-refused-before"]


def test_the_commands_show_the_count_clear_it_and_take_a_number_from_the_config(card, tmp_path):
    def command(*words, **env):
        pin_history.forget(None)
        return cli.hsmsign(*words, env={"HSMSIGN_MODULES": card.module, **env})

    (document := tmp_path / "a.txt").write_text("text")
    card.state.login_error, pin = CKR.PIN_INCORRECT, {"HSMSIGN_PIN": "wrong"}
    errors = [command("sign", document, **pin).err for _ in range(3)]
    assert "after 2 failed logins" in errors[2] and "--allow-last-try" in errors[2]
    hinted = re.search(r"`hsmsign (forget-failed-pins \w+)`", errors[2])[1].split()
    (config := tmp_path / "config.toml").write_text('[tokens."pkcs11:model=Card"]\npin-tries = 4')
    assert "was refused" in command("sign", document, HSMSIGN_CONFIG=str(config), **pin).err
    assert "has had 3 failed logins" in command("doctor").out
    assert command("forget-failed-pins", "another").out == "forgot 0 failed logins\n"
    assert command(*hinted).out == "forgot 3 failed logins\n"
    assert "failed login" not in command("doctor").out


@pytest.mark.parametrize(
    "table",
    [
        '[tokens."pkcs11:"]\npin-tries = 3',
        '[tokens."pkcs11:slot-id=1?pin-value=s3cret"]\npin-tries = 3',
        "[tokens.seal]\npin-tries = 3",
        '[tokens."piv:serial=1"]\npin-tries = 0',
        '[tokens."piv:serial=1"]\npin-tries = true',
        '[tokens."piv:serial=1"]\npin-tries = "many"',
        '[tokens."piv:serial=1"]\ntries = 3',
        '[tokens."piv:serial=1"]',
        "[tokens]\npin-tries = 3",
    ],
)
def test_a_doubtful_tokens_table_is_refused(tmp_path, table):
    (config := tmp_path / "config.toml").write_text(table)
    ran = cli.hsmsign("tokens", env={"HSMSIGN_CONFIG": str(config)})
    assert (ran.status, "tokens." in ran.err, "s3cret" in ran.err) == (2, True, False)


@pytest.mark.parametrize("spare", ["runtime", "temporary", "memory"])
def test_without_the_state_folder_another_serves_with_a_warning(
    card, tmp_path, monkeypatch, caplog, spare
):
    (tmp_path / "file").touch()
    monkeypatch.setenv("HSMSIGN_STATE_DIR", str(tmp_path / "file" / "state"))
    monkeypatch.setattr("platformdirs.user_runtime_dir", lambda _: tmp_path / "run" / "hsmsign")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    (tmp_path / "run").mkdir(mode=0o700)
    runtime, temporary = pin_state._spare_folders()
    assert (runtime.parent, temporary.parent) == (tmp_path / "run", tmp_path)
    if spare != "runtime":
        runtime.parent.rmdir()
    if spare == "memory":
        temporary.mkdir()
        temporary.chmod(0o777)  # another user could empty it
    assert run(card) is None
    assert [run(card, pin="wrong") for _ in range(3)][1:] == ["pin-refused", "pin-last-try"]
    used = [folder for folder in (runtime, temporary) if (folder / pin_state.FILE_NAME).exists()]
    assert used == {"runtime": [runtime], "temporary": [temporary], "memory": []}[spare]
    assert caplog.text.count("can't use the state folder") == 1


def test_a_damaged_state_file_costs_no_signature_and_is_replaced(card, caplog):
    state_file().parent.mkdir(parents=True)
    sound = STORED.read_text()
    for content in ("", "\0" * 9, "[]", sound[:200], sound.replace("null", '"x"'), "[" * 99_999):
        state_file().write_text(content)
        assert run(card) is None
        assert json.loads(state_file().read_text())["failures"] == []
    assert "is damaged" in caplog.text


def test_the_state_file_of_a_later_release_is_left_alone(card, tmp_path, monkeypatch):
    monkeypatch.setattr(pin_state, "_spare_folders", lambda: [tmp_path / "spare"])
    state_file().parent.mkdir(parents=True)
    state_file().write_text('{"version": 2}')
    assert [run(card, pin="wrong") for _ in range(3)][2] == "pin-last-try"
    assert state_file().read_text() == '{"version": 2}'


@pytest.mark.parametrize("disk", list(product(["full", "free"], repeat=4)), ids="-".join)
def test_a_disk_that_fills_up_and_is_freed_keeps_one_count(card, tmp_path, monkeypatch, disk):
    def write(path, *arguments, real=pin_state.files.write, **options):
        if path == state_file() and now == "full":
            raise hsmsign.FileError("unwritable", "no space", "")
        real(path, *arguments, **options)

    monkeypatch.setattr(pin_state, "_spare_folders", lambda: [tmp_path / "spare"])
    monkeypatch.setattr(pin_state.files, "write", write)
    steps = [({"pin": "wrong"}, "pin-refused")] * 2
    steps += [({}, "pin-last-try"), ({"allow_last_try": True}, None), ({}, None)]
    for step, (options, code) in enumerate(steps * 2):
        now = disk[step % 4]
        assert run(card, **options) == code


def test_an_open_key_returns_to_the_state_folder_once_it_works_again(monkeypatch):
    def fail(*_):
        raise hsmsign.FileError("unwritable", "no space", "")

    with monkeypatch.context() as patch:
        patch.setattr(pin_state, "_spare_folders", list)
        patch.setattr(pin_state, "_save", fail)
        ledger = Ledger(CARD, 3)
        with ledger.turn(lambda: None):
            ledger.begin("login", Told())
            assert Ledger(CARD, 3)._try_turn() is None
    with ledger.turn(lambda: None):
        ledger.begin("login", Told())
    assert len(json.loads(state_file().read_text())["failures"]) == 2


def test_a_state_file_that_can_not_be_read_just_now_is_not_replaced(monkeypatch):
    def fail(_):
        raise hsmsign.FileError("unreadable", "too many open files", "")

    Ledger(CARD, 3).begin("login", Told())
    with monkeypatch.context() as patch:
        patch.setattr(pin_state, "_spare_folders", list)
        patch.setattr(pin_state.files, "read", fail)
        Ledger(CARD, 3).begin("login", Told())
    assert Ledger(CARD, 3).count() == 2


def test_a_suspended_process_does_not_write_over_newer_failures(monkeypatch, tmp_path):
    monkeypatch.setattr(pin_state, "_spare_folders", lambda: [tmp_path / "spare"])
    monkeypatch.setattr(pin_state, "_PATIENCE", 0)
    with pin_state._locked(pin_state.state_folder()):
        Ledger(CARD, 3).begin("login", Told())
        pin_state._save(pin_state.state_folder(), pin_state.State())
    assert Ledger(CARD, 3).count() == 1


def test_the_stored_sample_opens():
    state_file().parent.mkdir(parents=True)
    shutil.copy(STORED, state_file())
    ledger = Ledger(Owner("Card maker Card", "Invoices", "0123456789abcdef"), 3)
    assert (len(ledger.failures("login")), ledger.tries_left(Told(), ledger.failures("login"))) == (
        2,
        1,
    )
    assert ledger.refuses("1234/1798111948449287090/1798111948449287090", "login")
    assert hsmsign.forget_failed_pins("Invoices") == 2


CARD = Owner("OpenSC", "Auth", "00c0ffee", ("k1",))


@pytest.mark.parametrize(
    ("other", "counts", "clears"),
    [
        (Owner("ykcs11", "YubiKey", "123", ("k1", "k2")), True, True),
        (Owner("vendor", "Card", "C0FFEE"), True, False),
        (Owner("OpenSC", "Auth", "00c0ffee"), True, False),  # a look-alike that shows no key
        (Owner("vendor", "Card", "123", ("k2",)), False, False),
        (Owner("OpenSC", "Sign", "00c0ffee", ("k2",)), False, False),  # the card's other PIN
        (Owner("OpenSC", "Sign", "00c0ffee", ("k1", "k2")), True, False),
        (Owner("OpenSC", "Auth", "00c0ffee", ("k2",)), True, False),  # a copied serial number
        (Owner("OpenSC", "Auth", "123", ("k1",)), False, False),  # a spare with the same key
    ],
)
def test_a_doubt_counts_and_only_certainty_clears(other, counts, clears):
    ours, theirs = Ledger(CARD, 3), Ledger(other, 3)
    ours.begin("login", Told())
    assert theirs.count() == counts
    assert not counts or set(CARD.marks) & set(other.marks)
    theirs.succeeded("login", proven=True)
    assert (theirs.failures("login"), ours.count()) == ([], not clears)


def test_one_key_in_common_counts_a_failure_and_does_not_clear_it():
    card, other = Owner("OpenSC", "A", "1", ("k1", "k2")), Owner("PIV", "B", "2", ("k2", "k3"))
    assert card.may_be(other) and not card.surely_is(other)


def test_a_good_login_on_a_spare_with_the_same_key_clears_nothing_until_it_is_asked():
    card = Owner("OpenSC", "Auth", "1" * 16, ("k1",))
    spare = Owner("PIV", "Card", "2" * 32, ("k1",))
    Ledger(card, 3).begin("login", Told())
    Ledger(spare, 3).succeeded("login", proven=True)
    assert Ledger(card, 3).count() == 1
    assert hsmsign.forget_failed_pins("Auth") == 1
