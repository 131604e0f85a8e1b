"""The first pass, which only reads: each file's state, and what it would take to act on it."""

import os
import stat
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from hsmsign import files
from hsmsign.archive import folder, in_place, records
from hsmsign.archive.examiner import Examiner, Pair, link_not_followed
from hsmsign.archive.in_place import InPlacePlan
from hsmsign.archive.records import RecordPlan
from hsmsign.archive.report import ArchiveEntry
from hsmsign.cades.evidence_record import EvidenceRecord, looks_like_record
from hsmsign.cms.content import Content
from hsmsign.cms.source import open_source
from hsmsign.crypto.digests import Digest
from hsmsign.errors import Error, FileError
from hsmsign.limits import STRUCTURE_BYTES

Found = ArchiveEntry | RecordPlan | InPlacePlan | None
"""None for a file that is no signature."""


class Surveyed(NamedTuple):
    found: Found
    bound: tuple[str, ...] = ()
    """The real paths of the files whose bytes must not change because of it."""


@dataclass(frozen=True)
class Survey:
    """`job` is "status", "renew" or "seal". `digest` is the one that was asked for."""

    examiner: Examiner
    job: str
    digest: Digest | None

    def __call__(self, item: str | tuple[str, FileError]) -> Surveyed:
        if not isinstance(item, str):
            raise item[1]
        try:
            return self._file(item)
        except OSError as cause:
            raise files.unreadable(item, cause) from cause

    def _file(self, path: str) -> Surveyed:
        status, beside = os.lstat(path), f"{path}.ers"
        if not stat.S_ISREG(status.st_mode):
            # A link within the folder names a file that is met under its own name.
            if not folder.leads_outside(self.examiner.root, path):
                return Surveyed(None, self._bound_by(path) if self.job == "renew" else ())
            warning = "the link leads out of the folder"
            return Surveyed(ArchiveEntry(path, "skipped", warnings=(warning,)))
        record = beside if os.path.lexists(beside) else None
        if record and not stat.S_ISREG(os.lstat(record).st_mode):
            message = f"{record} is not a plain file"
            odd = FileError("unreadable", message, "move it away, or put the record in its place")
            raise link_not_followed(record) if Path(record).is_symlink() else odd
        try:
            with self.examiner.opened(path) as pair:
                if pair.envelope.signature.signers:
                    found = self._signature(pair, record, (status.st_size, status.st_mtime_ns))
                    signed = pair.document if self.job == "renew" else None
                    return Surveyed(found, (os.path.realpath(signed.name),) if signed else ())
        except FileError as failure:
            if failure.code != "not-a-signature":
                raise
        _check_nothing_lost(path, record)
        return Surveyed(None)

    def _bound_by(self, link: str) -> tuple[str, ...]:
        """A link's name pairs its target with a record, and with a document, as a file's does."""
        if not Path(link).is_file():
            return ()
        bound = [link] if os.path.lexists(f"{link}.ers") else []
        with suppress(FileError), self.examiner.opened(link) as pair:
            bound += [pair.document.name] if pair.document else []
        return tuple(map(os.path.realpath, bound))

    def _signature(self, pair: Pair, record: str | None, fingerprint: folder.Fingerprint) -> Found:
        seen = self.examiner.see(pair, record)
        entry = seen.entry
        if entry.error or self.job == "status":
            return entry
        if record if self.job == "seal" else entry.state != "due":
            return replace(entry, state="ok")
        try:
            if record or self.job == "seal":
                return records.plan(self.examiner, pair, seen, self.digest)
            return in_place.plan(self.examiner, pair, seen, fingerprint)
        except Error as error:
            return replace(entry, state="error", error=error)


def _check_nothing_lost(path: str, record: str | None) -> None:
    """A record shows that there was a file, even when nothing of a signature is left."""
    if not record and not path.endswith(".ers"):
        return
    hint = "restore the signature from a backup"
    with open_source(path) as source:
        if record:
            with suppress(ValueError):
                read = EvidenceRecord(files.read(record, STRUCTURE_BYTES))
                if read.covers(Content.of(source)) is False:
                    message = f"{path} is no signature, and not the file that its record covers"
                    raise FileError("malformed", message, hint)
        elif looks_like_record(source.read(0, 1024)):
            raise FileError("orphan-record", f"the file that {path} covers is missing", hint)
