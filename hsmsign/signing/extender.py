"""Raising the level of existing signatures, which needs no key."""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial

from hsmsign import times
from hsmsign.cades import levels
from hsmsign.cms.source import Input
from hsmsign.crypto import digests as digest_table
from hsmsign.crypto.loading import Certificates
from hsmsign.errors import Error, UsageError
from hsmsign.signing.augmenter import Augmenter, Services
from hsmsign.signing.draft import Draft, Output, Written, check_output, select
from hsmsign.signing.jobs import Finisher, open_draft
from hsmsign.validation.validator import Validator


class Extender:
    """Raises any tool's signature to `level`, keeping its bytes and its wrapping.

    Without a level it adds a fresh archive time-stamp. `signer` picks one signer by its place,
    counted from 1 ("2.1" is a countersigner); by default all are raised. Safe across threads.
    """

    def __init__(
        self,
        level: str | None = None,
        *,
        tsa: Services = (),
        trust: Certificates = (),
        validator: Validator | None = None,
        digest: str | None = None,
        issuer_serial: bool = False,
        clock: times.Clock = times.now,
    ) -> None:
        if trust and validator:
            raise UsageError("bad-argument", "both trust and a validator were given", "give one")
        wanted = None if level is None else levels.named(level)
        augmenter = Augmenter(
            wanted,
            tsa,
            validator or Validator(trust, clock=clock),
            None if digest is None else digest_table.for_signing(digest),
            issuer_serial,
        )
        self._finisher = Finisher(augmenter, wanted.name if wanted else None)

    def extend(
        self,
        signature: Input,
        content: "Input | None" = None,
        *,
        digests: Mapping[str, bytes] | None = None,
        signer: int | str | None = None,
    ) -> bytes:
        return self._finisher.to_bytes(_selected(open_draft(signature, content, digests), signer))

    def extend_file(
        self,
        signature: Input,
        output: Output,
        *,
        content: "Input | None" = None,
        signer: int | str | None = None,
        overwrite: bool = False,
    ) -> Written:
        """To work in place, name the signature as `output` too, with `overwrite`."""
        draft = _open(signature, output, content, signer, overwrite)
        return self._finisher.to_file(draft, output, overwrite)

    def extend_files(
        self,
        pairs: Iterable[tuple[Input, Output]],
        *,
        content: "Input | None" = None,
        signer: int | str | None = None,
        jobs: int = 1,
        overwrite: bool = False,
    ) -> Iterator[tuple[Input, Written | Error]]:
        """Extend each (signature, output), and yield each signature with its result or error."""
        opening = partial(_open, content=content, signer=signer, overwrite=overwrite)
        return self._finisher.to_files(pairs, opening, jobs, overwrite)


def _open(
    signature: Input,
    output: Output,
    content: "Input | None",
    signer: int | str | None,
    overwrite: bool,
) -> Draft:
    check_output(output, overwrite, content)
    return _selected(open_draft(signature, content), signer)


def _selected(draft: Draft, signer: int | str | None) -> Draft:
    try:
        draft.targets = select(draft.signed, signer)
    except Error:
        draft.close()
        raise
    return draft
