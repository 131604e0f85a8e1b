"""Many files in one command."""

import os
import tempfile
from datetime import timedelta
from functools import partial
from itertools import cycle
from pathlib import Path

from benchmarks.figures import Comparison, Growth, at_least, at_most, compared, duration
from benchmarks.measuring import best_of, in_turns
from benchmarks.rig import DOCUMENT

_DELAY = 0.05


def long_term(rig):
    """1,000 files at B-LT with slow services: --jobs 16 against one job (wall clock)"""
    services, count, jobs = rig.pki.services, 1000, 16
    with rig.scratch() as folder:
        level = ("--level", "B-LT", *rig.tsa, *rig.trust)
        seconds = cycle(range(200))

        def at_its_own_time(request):
            ago = timedelta(seconds=next(seconds))
            return rig.pki.tsa.reply(request.body, at=rig.pki.clock() - ago)

        def timed(jobs, answer=services.tsa.normal):
            # ext4 without a journal is slow to make files where many have just been deleted.
            own = Path(tempfile.mkdtemp(dir=folder))
            names = _documents(own, count)
            os.sync()
            services.reset()
            services.tsa.respond(answer)
            for service in (services.tsa, services.ocsp, services.crl, services.issuer):
                service.delay = _DELAY
            return rig.hsmsign("sign", *names, *rig.key, *level, "--jobs", jobs, cwd=own)

        (one,) = best_of(1, partial(timed, 1))
        apart, many = best_of(5, partial(timed, jobs, at_its_own_time), partial(timed, jobs))
        fetches = services.ocsp.count + services.crl.count
        services.reset()
    work = f"{count:,} files at B-LT, `--jobs {jobs}`"
    ours = f"{duration(many.wall)} ({duration(many.cpu)} of CPU)"
    yield Comparison(
        work, ours, f"one job: {duration(one.wall)}", one.wall / many.wall, at_least(8)
    )
    yield Comparison(
        f"{work}, no two time-stamps of a group alike in time",
        f"{duration(apart.wall)} ({duration(apart.cpu)} of CPU)",
        f"one job: {duration(one.wall)}",
        one.wall / apart.wall,
    )
    waiting = count * _DELAY / jobs
    yield compared(work, [many.wall], "the time-stamp service alone", [waiting], aim=at_most(1.2))
    fetched = f"{fetches} revocation fetches"
    yield Comparison(work, fetched, f"{count:,} files", fetches / count, at_most(0.05))


def verify_jobs(rig):
    """verify --jobs on a large batch and on a small one (the first by the wall clock)"""
    cores = os.cpu_count()
    with rig.scratch() as folder:
        names = _documents(folder, 300)
        level = ("--level", "B-LTA", *rig.tsa, *rig.trust, "--jobs", 4)
        rig.hsmsign("sign", *names, *rig.key, *level, cwd=folder)

        def timed(count, jobs):
            files = [f"{names[number % len(names)]}.p7m" for number in range(count)]
            options = ("--offline", *rig.trust, "--jobs", jobs)
            return rig.hsmsign("verify", *files, *options, cwd=folder)

        one, many = best_of(1, partial(timed, 4000, 1), partial(timed, 4000, cores))
        work = f"`verify --jobs {cores}`, 4,000 B-LTA files"
        against, gain = f"one job: {duration(one.wall)}", one.wall / many.wall
        yield Comparison(work, duration(many.wall), against, gain, at_least(0.7 * cores))
        one, many = in_turns(21, lambda: timed(10, 1).cpu, lambda: timed(10, cores).cpu)
        work = f"`verify --jobs {cores}`, 10 files"
        yield compared(work, many, "one job", one, at_most(1.1))


def growth(rig):
    """signing and verifying batches of 1,000 and 10,000 files"""
    signing, verifying = [], []
    for count in (1000, 10_000):
        with rig.scratch() as folder:
            names = _documents(folder, count)
            signing.append(rig.hsmsign("sign", *names, *rig.key, cwd=folder))
            signed = (f"{name}.p7m" for name in names)
            verifying.append(rig.hsmsign("verify", *signed, *rig.trust, cwd=folder))
    for verb, costs in (("sign", signing), ("verify", verifying)):
        _, times, memories = zip(*costs, strict=True)
        yield Growth(f"`hsmsign {verb}`, 1,000 B-B files", times, memories)


def _documents(folder, count):
    names = [f"{number:05}" for number in range(count)]
    for name in names:
        (folder / name).write_bytes(name.encode() + DOCUMENT[5:])
    return names
