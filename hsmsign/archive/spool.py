"""Values kept in order on disk, so that memory does not grow with the number of files."""

import pickle
import sqlite3
import weakref
from collections.abc import Iterator
from typing import Generic, TypeVar

from hsmsign.errors import FileError

Value = TypeVar("Value")


class Spool(Generic[Value]):
    """Yields what was added by rank, and then by name. Its file has no name, and goes with it."""

    def __init__(self) -> None:
        self._count = 0
        self._store = sqlite3.connect("", check_same_thread=False)
        weakref.finalize(self, self._store.close)
        self._store.execute("CREATE TABLE spool (rank REAL, name BLOB, value BLOB)")
        self._store.execute("CREATE INDEX ordered ON spool (rank, name)")

    def add(self, rank: float, name: str, value: Value) -> None:
        row = (rank, name.encode(errors="surrogatepass"), pickle.dumps(value))
        try:
            self._store.execute("INSERT INTO spool VALUES (?, ?, ?)", row)
        except sqlite3.OperationalError as cause:
            message = f"can't write a temporary file: {cause}"
            raise FileError("unwritable", message, "set TMPDIR to a folder with room") from cause
        self._count += 1

    def holds(self, rank: float, name: str) -> bool:
        query = "SELECT 1 FROM spool WHERE rank = ? AND name = ?"
        return any(self._store.execute(query, (rank, name.encode(errors="surrogatepass"))))

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Value]:
        for (value,) in self._store.execute("SELECT value FROM spool ORDER BY rank, name"):
            yield pickle.loads(value)
