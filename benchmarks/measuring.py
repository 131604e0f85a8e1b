"""Timing. Contenders take turns, because a machine's speed changes by the second."""

import gc
import subprocess
import sys
import tempfile
import time
import tracemalloc
from typing import NamedTuple

# A child's peak memory starts at its parent's, so the parent must be as small as this one.
_LAUNCHER = """
import os, sys, time
started = time.monotonic()
aside = [(os.POSIX_SPAWN_DUP2, 2, 1)]
child = os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ, file_actions=aside)
_, status, used = os.wait4(child, 0)
memory = used.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(time.monotonic() - started, used.ru_utime + used.ru_stime, memory)
sys.exit(status != 0)
"""


class Cost(NamedTuple):
    wall: float
    cpu: float
    memory: float


def process(*command, cwd=None):
    """What a command costs, with its children. It must succeed."""
    words = [str(word) for word in command]
    with tempfile.TemporaryFile("w+") as said:
        launch = [sys.executable, "-I", "-S", "-c", _LAUNCHER, *words]
        done = subprocess.run(launch, cwd=cwd, stdout=subprocess.PIPE, stderr=said)
        if done.returncode:
            said.seek(0)
            sys.exit(f"{' '.join(words)[:300]} failed:\n{said.read(2000)}")
    return Cost(*map(float, done.stdout.split()))


def cpu_each(work, items):
    """The CPU seconds that `work` takes for one of the items. A false result is a failure."""
    started = time.process_time()
    for item in items:
        if not work(item):
            sys.exit(f"{work} failed, so its time means nothing")
    return (time.process_time() - started) / len(items)


def in_turns(rounds, *contenders):
    """Each contender's results, round by round."""
    results = ([contender() for contender in contenders] for _ in range(rounds))
    return list(zip(*results, strict=True))


def median_round(ours, theirs):
    """The two times of the round with the median ratio.

    Two best rounds may be from moments at which the machine ran at different speeds.
    """
    rounds = sorted(zip(ours, theirs, strict=True), key=lambda pair: pair[0] / pair[1])
    return rounds[len(rounds) // 2]


def best_of(rounds, *contenders):
    """The least result of each contender: a number, or a Cost field by field."""
    return [
        Cost(*map(min, zip(*own, strict=True))) if isinstance(own[0], Cost) else min(own)
        for own in in_turns(rounds, *contenders)
    ]


def allocated(work):
    """The most bytes that Python objects take during `work`."""
    gc.collect()
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
