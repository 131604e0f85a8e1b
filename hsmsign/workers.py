"""Spreading work over many files to processes or a cluster, with the results in order."""

import signal
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from typing import TYPE_CHECKING, TypeVar

from hsmsign.errors import Error, internal

if TYPE_CHECKING:
    from concurrent.futures import Executor, Future

Item = TypeVar("Item")
Result = TypeVar("Result")

_WORTH_SECONDS = 0.5
"""Processes are started only for a batch that still has this much work left."""
_PARCEL = 32
_PARCELS_AHEAD = 64


def spread(
    work: Callable[[Item], Result],
    items: Iterable[Item],
    *,
    jobs: int = 1,
    executor: "Executor | None" = None,
    parcel: int = _PARCEL,
) -> Iterator[tuple[Item, Result | Error]]:
    """Each item with its result or its error. `work` must be picklable to leave this process."""
    remaining = iter(items)
    if executor is not None:
        yield from _submitted(executor, work, remaining, parcel)
        return
    started = None
    for done, item in enumerate(remaining):
        yield item, attempt(work, item)
        # The first item pays for imports and fetches, and says nothing about the rest.
        started = started or time.monotonic()
        if jobs > 1 and done and (elapsed := time.monotonic() - started) > _WORTH_SECONDS / 5:
            enough = int(_WORTH_SECONDS * done / elapsed) + 2
            ahead = list(islice(remaining, enough))
            if len(ahead) < enough:
                yield from spread(work, ahead)
            else:
                size = max(min(parcel, enough // (2 * jobs)), 1)
                yield from _in_processes(work, chain(ahead, remaining), jobs, size)


def attempt(work: Callable[[Item], Result], item: Item) -> Result | Error:
    try:
        return work(item)
    except Error as error:
        return error
    except Exception as bug:
        return internal(bug)


def _in_processes(
    work: Callable[[Item], Result], items: Iterator[Item], jobs: int, parcel: int
) -> Iterator[tuple[Item, Result | Error]]:
    from concurrent.futures import ProcessPoolExecutor

    # Ctrl-C reaches every process of the group, and only the parent should act on it.
    pool = ProcessPoolExecutor(jobs, None, signal.signal, (signal.SIGINT, signal.SIG_IGN))
    try:
        yield from _submitted(pool, work, items, parcel)
    finally:
        pool.shutdown(cancel_futures=True)


def _submitted(
    executor: "Executor", work: Callable[[Item], Result], items: Iterator[Item], size: int
) -> Iterator[tuple[Item, Result | Error]]:
    pending: deque[tuple[list[Item], Future[list[Result | Error]]]] = deque()
    try:
        while (parcel := list(islice(items, size))) or pending:
            if parcel:
                pending.append((parcel, executor.submit(_each, work, parcel)))
            if not parcel or len(pending) > _PARCELS_AHEAD:
                sent, future = pending.popleft()
                yield from zip(sent, future.result(), strict=True)
    finally:
        for _, future in pending:
            future.cancel()


def _each(work: Callable[[Item], Result], parcel: list[Item]) -> list[Result | Error]:
    return [attempt(work, item) for item in parcel]
