"""Remembering what an encoding says, since the files of one sender repeat most of their parts."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Concatenate, ParamSpec, TypeVar

Encoding = TypeVar("Encoding", bound=bytes | str)
More = ParamSpec("More")
Meaning = TypeVar("Meaning")


def remembered(
    entries: int, longest: int
) -> Callable[
    [Callable[Concatenate[Encoding, More], Meaning]], Callable[Concatenate[Encoding, More], Meaning]
]:
    """Keep the latest results of a function whose first argument is an encoding.

    The result must follow from the arguments alone: never from a clock, an anchor or a policy.
    An encoding of more than `longest` bytes is not kept, so no file can make the memory grow.
    """

    def decorate(read: Callable[..., Meaning]) -> Callable[..., Meaning]:
        cached = lru_cache(entries)(read)

        @wraps(read)
        def recall(encoded: bytes | str, *more: object) -> Meaning:
            return (cached if len(encoded) <= longest else read)(encoded, *more)

        vars(recall)["cache_clear"] = cached.cache_clear
        return recall

    return decorate
