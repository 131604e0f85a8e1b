"""Many files at once: in order, on threads, and with one revocation fetch for each group."""

import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from functools import partial
from itertools import islice, takewhile
from typing import TypeVar

from hsmsign.errors import Error, TokenError, internal
from hsmsign.tokens.pin import asking_until

Item = TypeVar("Item")
Begun = TypeVar("Begun")
Result = TypeVar("Result")

GROUP = 100
"""Files that are time-stamped before their revocation data is fetched.

Two groups are under way at once, and each file may be held open: macOS allows 256 by default.
"""


def in_order(
    work: Callable[[Item], Result],
    items: Iterable[Item],
    jobs: int,
    ahead: int = 0,
    stopped: threading.Event | None = None,
) -> Generator[Result, None, None]:
    """Like map. It works only so far ahead, and starts nothing new once it is closed.

    It sets `stopped` before it waits for its threads to end.
    """
    if jobs <= 1:
        yield from map(work, items)
        return
    from concurrent.futures import Future, ThreadPoolExecutor

    pool = ThreadPoolExecutor(jobs)
    try:
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > max(ahead, 2 * jobs):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        if stopped:
            stopped.set()
        pool.shutdown(cancel_futures=True)


def run(
    items: Iterable[Item],
    begin: Callable[[Item], Begun],
    finish: Callable[[Item, Begun, float], Result],
    *,
    jobs: int,
    grouped: bool,
) -> Iterator[tuple[Item, Result | Error]]:
    """Each item with its result or its error. After an error of the token, nothing more begins.

    `finish` gets the time.monotonic() value by which its whole group had begun.
    """
    stopped = threading.Event()

    def attempt(item: Item) -> tuple[Item, Begun | Error | None]:
        try:
            with asking_until(stopped):
                return item, None if stopped.is_set() else begin(item)
        except Error as error:
            if isinstance(error, TokenError):
                stopped.set()
            return item, error
        except Exception as bug:
            return item, internal(bug)

    def conclude(
        pair: tuple[Item, Begun | Error | None], since: float
    ) -> tuple[Item, Result | Error] | None:
        item, begun = pair
        if begun is None or isinstance(begun, Error):
            return None if begun is None else (item, begun)
        try:
            return item, finish(item, begun, since)
        except Error as error:
            return item, error
        except Exception as bug:
            return item, internal(bug)

    def whole(item: Item) -> tuple[Item, Result | Error] | None:
        return conclude(attempt(item), time.monotonic())

    remaining = takewhile(lambda _: not stopped.is_set(), items)
    if not grouped:
        yield from filter(None, in_order(whole, remaining, jobs, stopped=stopped))
        return
    # The next group waits for its time-stamps while this one waits for its revocation data.
    with closing(in_order(attempt, remaining, jobs, ahead=GROUP, stopped=stopped)) as begun:
        while group := deque(islice(begun, GROUP)):
            # A finished file may hold a large CRL, so the group lets go of each in turn.
            taken = (group.popleft() for _ in range(len(group)))
            finishing = partial(conclude, since=time.monotonic())
            yield from filter(None, in_order(finishing, taken, jobs))
