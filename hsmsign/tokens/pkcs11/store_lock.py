"""A lock between the processes that use SoftHSM2.

Each of its logins rewrites the token's file. A process that reads the file just then loses the
token until it starts the module again, or has its own login fail, which would ban a good PIN.
"""

import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import PurePath

_PATIENCE = 5.0  # seconds; the holder may be a process that was suspended


@contextmanager
def held(module_path: str, *, writing: bool = False) -> Iterator[None]:
    """The library's own file is locked, because all those processes know it and can open it."""
    with ExitStack() as stack:
        if sys.platform != "win32" and "softhsm" in PurePath(module_path).name:
            import fcntl

            with suppress(OSError):  # some file systems have no locks
                file = stack.enter_context(open(module_path, "rb", buffering=0))  # noqa: PTH123
                deadline = time.monotonic() + _PATIENCE
                while time.monotonic() < deadline:
                    with suppress(BlockingIOError):
                        kind = fcntl.LOCK_EX if writing else fcntl.LOCK_SH
                        fcntl.flock(file, kind | fcntl.LOCK_NB)
                        # Closing is not enough, if a child was forked in the meantime.
                        stack.callback(fcntl.flock, file, fcntl.LOCK_UN)
                        break
                    time.sleep(0.002)
        yield
