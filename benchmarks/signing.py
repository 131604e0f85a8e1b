"""The cost of one signature: in a library call, in a whole process, and on two threads."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial

from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.asymmetric.padding import PKCS1v15
from cryptography.hazmat.primitives.hashes import SHA256

from benchmarks.figures import Comparison, at_least, at_most, compared
from benchmarks.measuring import cpu_each, in_turns, median_round, process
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
            ours, floor, bare, bouncy, python = in_turns(
                41,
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
        ours, theirs = in_turns(
            11,
            lambda: rig.hsmsign("sign", document, "--force", *rig.key).cpu,
            lambda: process(sys.executable, "-c", "import pyhanko.sign.pkcs11").cpu,
        )
    work, rival = "A whole `hsmsign sign` process", "`import pyhanko.sign.pkcs11`"
    yield compared(work, ours, rival, theirs, at_most(0.4), at_most(0.25))


def two_threads(rig):
    """RSA-4096 on two threads, against one (wall clock)"""
    signer = Signer(rig.holder("rsa4096").key, detached=True)
    plain = rsa.generate_private_key(65537, 4096)
    ours, limit = _on_threads(signer.sign, lambda data: plain.sign(data, PKCS1v15(), SHA256()))
    for work, (alone, shared), *bounds in (
        ("RSA-4096 on two threads", ours, at_least(1.7), at_least(1.95)),
        ("The machine's own limit: the same by `cryptography`, with no token", limit),
    ):
        against = f"one thread: {1 / alone:.0f} a second"
        yield Comparison(work, f"{1 / shared:.0f} a second", against, alone / shared, *bounds)


def _on_threads(*signers):
    """For each, the seconds per signature on one thread and on two, in its median round."""
    count = 10
    with ThreadPoolExecutor(2) as pool:

        def seconds(sign, threads):
            started = time.monotonic()
            list(pool.map(lambda _: [sign(DOCUMENT) for _ in range(count)], range(threads)))
            return (time.monotonic() - started) / count / threads

        times = in_turns(101, *(partial(seconds, sign, n) for sign in signers for n in (1, 2)))
    return list(map(median_round, times[::2], times[1::2]))
