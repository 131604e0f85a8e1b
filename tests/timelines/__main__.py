"""Check the properties on many timelines. scripts/timelines describes the arguments."""

import argparse
import multiprocessing
import sys
import time
from collections import Counter
from functools import partial
from itertools import count, islice

from tests.timelines import breakages
from tests.timelines.properties import PROPERTIES, check
from tests.timelines.timeline import is_by_a_thief


def main():
    parser = argparse.ArgumentParser(prog="scripts/timelines")
    parser.add_argument("count", type=int, nargs="?", default=20_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, help="processes; one for each core by default")
    parser.add_argument("--stop", action="store_true", help="end at the first fault")
    parser.add_argument("--thieves", action="store_true", help="only those that a thief signs")
    parser.add_argument("--only", nargs="+", choices=[each.__name__ for each in PROPERTIES])
    parser.add_argument("--break", dest="broken", nargs="*", choices=list(breakages.BREAKAGES))
    options = parser.parse_args()
    if options.broken is not None:
        return not breakages.are_all_caught(options.broken or breakages.BREAKAGES)
    chosen = [each for each in PROPERTIES if not options.only or each.__name__ in options.only]
    seeds = count(options.first)
    seeds = list(islice(filter(is_by_a_thief, seeds) if options.thieves else seeds, options.count))
    with multiprocessing.Pool(options.jobs) as pool:
        return report(pool.imap(partial(check, properties=chosen), seeds), options.stop)


def report(results, stop):
    """Print the faults as they come. Returns whether there was one."""
    found, passed, played, start = Counter(), 0, 0, time.monotonic()
    for passes, faults in results:
        played, passed = played + 1, passed + passes
        for name, fault in faults:
            found[name] += 1
            if found[name] <= 10:
                print(f"{name}, {fault}", flush=True)
        if found and stop:
            break
        if played % 1000 == 0:
            print(f"{played:,} played, {found.total()} faults", file=sys.stderr, flush=True)
    seconds = f"{time.monotonic() - start:.0f} s"
    print(f"{played:,} timelines in {seconds}; {passed:,} signatures pass; faults: {dict(found)}")
    return bool(found)


if __name__ == "__main__":
    sys.exit(main())
