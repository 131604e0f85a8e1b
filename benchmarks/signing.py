"""The cost of one signature: in a library call, in a whole process, and on two threads."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial

from benchmarks.figures import Comparison, at_least, at_most, compared
from benchmarks.measuring import best_of, cpu_each, process
from benchmarks.rig import DOCUMENT, KEY_TYPES
from benchmarks.rivals import Floor, PyHanko
from hsmsign import Signer

_BOUNDS = {"RSA-2048": (at_most(1.15), at_most(1.05)), "P-256": (at_most(1.5), at_most(1.15))}


def one_signature(rig):
    """Signer.sign, against the floor, Bouncy Castle and pyHanko"""
    for name, key_type in KEY_TYPES.items():
        holder, java = rig.holder(key_type), rig.bouncy_castle
        java.sign(holder, DOCUMENT, 3000)
        unchecked = Signer(holder.key, detached=True, self_check=False)
        with closing(PyHanko(rig.session, holder)) as pyhanko:
            ours, floor, bare, bouncy, python = best_of(
                25,
                partial(cpu_each, Signer(holder.key, detached=True).sign, [DOCUMENT] * 50),
                partial(cpu_each, Floor(rig.session, holder).sign, [DOCUMENT] * 50),
                partial(cpu_each, unchecked.sign, [DOCUMENT] * 50),
                partial(java.sign, holder, DOCUMENT, 50),
                partial(cpu_each, pyhanko.sign, [DOCUMENT] * 3),
            )
        work = f"`Signer.sign`, {name}"
        yield compared(work, ours, "the floor", floor, *_BOUNDS[name])
        yield compared(work, ours, "pyHanko", python)
        yield compared(f"{work}, no self-check", bare, java.name, bouncy)


def whole_process(rig):
    """a whole hsmsign sign process, against importing pyHanko"""
    with rig.scratch() as folder:
        (document := folder / "document").write_bytes(DOCUMENT)
        ours, theirs = best_of(
            8,
            partial(rig.hsmsign, "sign", document, "--force", *rig.key),
            partial(process, sys.executable, "-c", "import pyhanko.sign.pkcs11"),
        )
    work, rival = "A whole `hsmsign sign` process", "`import pyhanko.sign.pkcs11`"
    yield compared(work, ours.cpu, rival, theirs.cpu, at_most(0.4), at_most(0.25))


def two_threads(rig):
    """RSA-4096 on two threads, against one (wall clock)"""
    signer, count = Signer(rig.holder("rsa4096").key, detached=True), 25

    def seconds(threads):
        def share(_):
            for _ in range(count):
                signer.sign(DOCUMENT)

        with ThreadPoolExecutor(threads) as pool:
            started = time.monotonic()
            list(pool.map(share, range(threads)))
            return (time.monotonic() - started) / count / threads

    one, two = best_of(30, partial(seconds, 1), partial(seconds, 2))
    yield Comparison(
        "RSA-4096 on two threads",
        f"{1 / two:.0f} a second",
        f"one thread: {1 / one:.0f} a second",
        one / two,
        at_least(1.7),
        at_least(1.95),
    )
