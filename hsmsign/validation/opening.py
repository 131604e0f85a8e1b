"""Telling by its bytes which of the things that we validate a file is, and validating that."""

from functools import partial
from typing import TYPE_CHECKING

from hsmsign.cades.material import RevocationData
from hsmsign.cms.content import Content
from hsmsign.cms.envelope import Envelope, open_envelope
from hsmsign.cms.source import Source
from hsmsign.errors import FileError
from hsmsign.validation.context import ValidationContext
from hsmsign.validation.file import validate_file, validate_record
from hsmsign.validation.file_result import FileResult, Seal

if TYPE_CHECKING:
    from hsmsign.containers.editing import Container
    from hsmsign.validation.require import Require

_CONTAINER_STARTS = (b"%PDF-", b"PK")


def open_file(source: Source, password: str | None = None) -> "Envelope | Container | None":
    """A CMS envelope, a PDF or an ASiC container; None for an evidence record.

    Raises FileError, saying what the file looks like, when it is none of them.
    """
    # A container may quote a signature as text, and that signature says nothing of the container.
    if source.read(0, 5).startswith(_CONTAINER_STARTS) and (found := _container(source, password)):
        return found
    try:
        return open_envelope(source)
    except FileError as failure:
        from hsmsign.cms.identify import looks_like_record

        if looks_like_record(source.read(0, 1024)):
            return None
        if failure.code == "not-a-signature" and (found := _container(source, password)):
            return found
        raise


def validate_opened(
    context: ValidationContext,
    source: Source,
    opened: "Envelope | Container | None",
    given: Content | None,
    path: str | None,
    seal: Seal | None,
    require: "Require | None",
) -> FileResult:
    """The verdict on what `open_file` found in `source`. `given` came beside it."""
    validate = partial(_validate, source, opened, given, path, seal)
    validated = validate(context)
    if (late := context.late) and _tells_against(validated, late):
        # What was fetched for one path, or lies in an inner layer, counts for all.
        validated = validate(context := context.knowing(late))
    if require is None:
        return validated
    from hsmsign.validation.demands import apply_demands

    return apply_demands(context, validated, require)


def _validate(
    source: Source,
    opened: "Envelope | Container | None",
    given: Content | None,
    path: str | None,
    seal: Seal | None,
    context: ValidationContext,
) -> FileResult:
    if isinstance(opened, Envelope):
        return validate_file(context, opened, given, path, seal)
    if opened is None:
        return validate_record(context, source, given, path)
    from hsmsign.validation.container import holds, validate_container

    other = given is not None and not holds(opened.contents, source, given)
    return validate_container(context, opened.contents, path, seal, other)


def _tells_against(validated: FileResult, late: list[RevocationData]) -> bool:
    """Whether the data may revoke a certificate on which the verdict rests."""
    relied = set(validated.relied_on().certificates)
    return any(d.concerns(each) and d.may_revoke(each) for d in set(late) for each in relied)


def _container(source: Source, password: str | None) -> "Container | None":
    from hsmsign.containers.formats import format_of

    found = format_of(source)
    return found.open(source, password) if found else None
