"""Ways to break the rule of trust, each of which a property must notice.

Each is one edit to a copy of the package. Only the timelines are run on it, and no fixed case.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from tests.timelines.properties import check

ROOT = Path(__file__).resolve().parents[2]
BLOCKS = Path("hsmsign/validation/blocks")
MOST_TIMELINES = 2000


class Edit(NamedTuple):
    old: str
    new: str
    file: str = "endings.py"
    thieves: bool = False
    """Whether only a signature by a thief can show it, so that other timelines are left out."""


def ended_if(condition):
    return Edit("ended = ending.precedes(proof.time)", f"ended = {condition}")


def ignoring(how):
    return ended_if(f"ending.precedes(proof.time) and ending.how is not How.{how}")


def surviving(use, holder, how):
    return Edit("_SURVIVED = {", f"_SURVIVED = {{(Use.{use}, Holder.{holder}, How.{how}),")


def not_surviving(use, holder, how):
    return Edit(f"(Use.{use}, Holder.{holder}, How.{how}),", "")


BREAKAGES = {
    # Too lenient.
    "expiry-ends-nothing": ignoring("EXPIRED"),
    "revocation-ends-nothing": ignoring("REVOKED"),
    "retirement-ends-nothing": ignoring("RETIRED"),
    "withdrawal-ends-nothing": ignoring("WITHDRAWN"),
    "a-token-dates-itself": ended_if("ending.precedes(subject.claimed or proof.time)"),
    "a-compromise-is-orderly": Edit("_ORDERLY = (3,", "_ORDERLY = (1, 3,"),
    "a-stolen-ca-gives-status": surviving("STATUS", "CA", "REVOKED"),
    "an-expired-ca-gives-status": surviving("STATUS", "CA", "EXPIRED"),
    "a-stolen-responder-gives-status": surviving("STATUS", "SIGNER", "REVOKED"),
    "an-expired-responder-gives-status": surviving("STATUS", "SIGNER", "EXPIRED"),
    "a-stolen-ca-certifies-services": surviving("TOKEN", "CA", "REVOKED"),
    "a-stolen-listed-service-stamps": surviving("TOKEN", "ANCHOR", "REVOKED"),
    # Too strict.
    "proofs-count-for-nothing": ended_if(
        "ending.precedes(proof.time + bool(proof.poes) * 3000 * SOON)"
    ),
    "a-retired-ca-gives-no-status": not_surviving("STATUS", "CA", "RETIRED"),
    "a-withdrawn-ca-gives-no-status": not_surviving("STATUS", "ANCHOR", "WITHDRAWN"),
    "a-retired-service-voids-its-tokens": not_surviving("TOKEN", "SIGNER", "RETIRED"),
    "a-withdrawn-service-voids-its-tokens": not_surviving("TOKEN", "ANCHOR", "WITHDRAWN"),
    # The date.
    "the-last-deadline-counts": Edit("first = min(deadlines)", "first = max(deadlines)"),
    "a-ca-has-no-deadline": Edit(
        "word.deadlines.append(", "ending.holder is Holder.CA or word.deadlines.append("
    ),
    "status-has-no-deadline": Edit(
        "result.deadlines.append(self._known_until(decision))", "pass", "revocation.py"
    ),
    # What the rule is told.
    "an-old-crl-spares-asking-the-root": Edit("self._checked_for = until", "pass", "links.py"),
    "a-withdrawn-ca-is-not-asked": Edit(
        "note.code == Cause.CA_WITHDRAWN", "False", "revocation_data.py"
    ),
    "revoked-later-needs-no-crl": Edit(
        "crl_unread = not _covering(", "crl_unread = False and _covering(", "status.py"
    ),
    "a-crl-that-comes-late-is-not-read": Edit(
        "self._weigh_what_is_at_hand()",
        "self._weigh_what_is_at_hand(); weighed = context.additions",
        "gathering.py",
    ),
    "a-withdrawn-service-needs-no-status": Edit(
        "required = bool(named_sources(listed))", "required = False", "links.py"
    ),
    "a-signature-dates-its-cas": Edit("else links[:-1]:", "else ():", "certificates.py"),
    "an-answer-dates-its-responder": Edit(
        "responder not in answer.certificates:", "False:", "revocation_data.py"
    ),
    "a-retired-ca-speaks-for-others": surviving("STATUS", "OTHER_CA", "RETIRED"),
    "a-withdrawn-key-lifts-a-hold": Edit("[*firm, *fresh] if", "sound if", "status.py"),
    "a-responder-retires-itself": Edit(
        "Holder.UNCHECKED_RESPONDER", "Holder.SIGNER", "revocation.py", thieves=True
    ),
    "expiry-clears-a-responder": Edit(
        "(responder, *others)", "(responder,)", "revocation_data.py", thieves=True
    ),
    "a-crl-issuer-clears-itself": Edit(
        "return signer == self.certificate", "return False", "revocation_data.py"
    ),
    "only-a-named-theft-ends-a-withdrawn-ca": Edit(
        "each.how is How.REVOKED", "each.revocation.reason == 1", "links.py"
    ),
    "a-stale-answer-clears-for-today": Edit(
        "min([current_until(each.status) for each in heard]) if",
        "context.at if",
        "revocation.py",
        thieves=True,
    ),
    "an-uncleared-key-gives-firm-status": Edit(
        "if withdrawn or support.provisional or",
        "if withdrawn or",
        "revocation_data.py",
        thieves=True,
    ),
    "a-theft-counts-only-after-the-withdrawal": Edit(
        "if trusted_at(context.at) or", "if trusted_at(subject.proof.time) or", "links.py"
    ),
    "a-forgotten-ca-is-not-told": Edit(
        "not (forgotten and decision.good)", "not forgotten", "revocation.py", thieves=True
    ),
}


def broken_source(edit):
    source = (ROOT / BLOCKS / edit.file).read_text()
    assert source.count(edit.old) == 1, f"{edit.file} no longer has this once: {edit.old}"
    return source.replace(edit.old, edit.new)


def first_fault(edit):
    """The first line on the first fault that a property finds, or None. A crash is no fault."""
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(ROOT / "hsmsign", Path(folder, "hsmsign"))
        Path(folder, "tests").symlink_to(ROOT / "tests")
        Path(folder, BLOCKS, edit.file).write_text(broken_source(edit))
        command = [sys.executable, "-m", "tests.timelines", str(MOST_TIMELINES), "--stop"]
        command += ["--thieves"] * edit.thieves
        ran = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, text=True)
    line = ran.stdout.partition("\n")[0]
    seed = re.match(r"\w+, seed (\d+):", line)
    assert not (seed and check(int(seed[1]))[1]), f"it fails without the edit too: {line}"
    return line if seed else None


def are_all_caught(names):
    missed = []
    for name in names:
        fault = first_fault(BREAKAGES[name])
        print(f"{name}: {fault[:140] if fault else 'NOT CAUGHT'}", flush=True)
        if not fault:
            missed.append(name)
    print(f"{len(names) - len(missed)} of {len(names)} were caught by a property")
    return not missed
