"""Remembering what an encoding says, since the files of one sender repeat most of their parts."""

import functools
import sys
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import TYPE_CHECKING, Concatenate, ParamSpec, TypeVar

Encoding = TypeVar("Encoding", bound=bytes | str)
More = ParamSpec("More")
Meaning = TypeVar("Meaning")

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property as cached_property
else:

    class cached_property(functools.cached_property):
        """Python 3.11 has one lock for all instances, so threads with other files would queue."""

        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            return instance.__dict__.setdefault(self.attrname, self.func(instance))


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
