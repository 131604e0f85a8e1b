"""How `archive seal`, `status` and `renew` scale: python benchmarks/archive.py [COUNT...]

Each job runs as the real command in a process of its own, on B-B signatures (P-256, 1 KiB
attached) and against the sandbox's services on loopback.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from datetime import timedelta
from pathlib import Path

from hsmsign import Signer
from hsmsign.testing import Pki

FILES_PER_FOLDER = 1000


def fill(folder: Path, pki: Pki, count: int) -> None:
    signer = Signer(pki.key())
    for number in range(count):
        path = folder / f"{number // FILES_PER_FOLDER:04}" / f"{number}.p7m"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(signer.sign(os.urandom(1024)))


def measure(job: str, count: int, expected: str, pki: Pki, *arguments: str) -> None:
    command = [sys.executable, "-m", "hsmsign", "archive", job, *arguments]
    stamps, started = pki.services.tsa.count, time.monotonic()
    with tempfile.TemporaryFile() as output:
        process = subprocess.Popen(command, stdout=output)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        wall, cpu = time.monotonic() - started, usage.ru_utime + usage.ru_stime
        output.seek(max(output.tell() - 200, 0))
        summary = output.read().decode().splitlines()[-1]
    if process.returncode or f"{count:,} {expected}" not in summary:
        sys.exit(f"{job} went wrong: {summary}")
    mebibytes = usage.ru_maxrss / (1 << 20 if sys.platform == "darwin" else 1 << 10)
    figures = f"{wall:.0f} | {cpu:.0f} | {1000 * cpu / count:.2f} | {mebibytes:.0f}"
    print(f"| {job} | {count:,} | {figures} | {pki.services.tsa.count - stamps} |", flush=True)


def run(count: int, jobs: int) -> None:
    with tempfile.TemporaryDirectory() as scratch, Pki(Path(scratch, "pki")) as pki:
        Path(scratch, "config.toml").touch()
        os.environ["HSMSIGN_CONFIG"] = f"{scratch}/config.toml"
        os.environ["HSMSIGN_CACHE_DIR"] = f"{scratch}/cache"
        folder = Path(scratch, "archive")
        fill(folder, pki, count)
        options = (str(folder), "--trust", str(pki.root_path), "--jobs", str(jobs))
        # The first service's certificate ends in a year, so that every record comes due.
        lasting, pki.tsa = pki.tsa, pki.new_tsa(not_after=pki.clock() + timedelta(days=365))
        measure("seal", count, "sealed", pki, *options, "--tsa", pki.tsa_url)
        measure("status", count, "ok", pki, *options)
        pki.tsa = lasting
        measure("renew", count, "renewed", pki, *options, "--tsa", pki.tsa_url, "--within", "2y")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts", metavar="COUNT", type=int, nargs="*", default=[10_000, 100_000])
    parser.add_argument("--jobs", type=int, default=1)
    chosen = parser.parse_args()
    print("| Job | Files | Wall s | CPU s | CPU ms a file | Peak MiB | Time-stamps |")
    print("| --- | ---: | ---: | ---: | ---: | ---: | ---: |")
    for each in chosen.counts:
        run(each, chosen.jobs)
