"""The errors that hsmsign raises: each says what happened and what to do about it."""

from collections.abc import Sequence
from typing import Any, ClassVar


class Error(Exception):
    """Base of every error. `code` is stable, and `hint` says what to do next."""

    exit_status: ClassVar[int] = 70

    def __init__(self, code: str, message: str, hint: str) -> None:
        super().__init__(message)
        self.code = code
        self.message = message
        self.hint = hint

    def __reduce__(self) -> tuple[Any, ...]:
        # Errors cross process boundaries in batches, and the default drops keyword fields.
        return type(self), (self.code, self.message, self.hint), self.__dict__


def internal(cause: Exception) -> Error:
    """A bug of ours, as an error that a batch can report and go on from."""
    if isinstance(cause, MemoryError):
        hint = "allow it more memory, or use fewer --jobs"
        return FileError("out-of-memory", "there is not enough memory for this file", hint)
    error = Error(
        "internal",
        f"internal error: {type(cause).__name__}: {str(cause)[:200]}",
        "this is a bug in hsmsign; please report it, with the output under HSMSIGN_DEBUG=1",
    )
    error.__cause__ = cause
    return error


class RefusedError(Error):
    """The job would damage a signature, or build on one that does not hold."""

    exit_status = 1


class UsageError(Error):
    """An argument is wrong, or several keys fit; `candidates` then holds their URIs."""

    exit_status = 2

    def __init__(
        self, code: str, message: str, hint: str, *, candidates: Sequence[str] = ()
    ) -> None:
        super().__init__(code, message, hint)
        self.candidates = tuple(candidates)


class FileError(Error):
    """A file can't be read or written, exists already, or is not what it should be."""

    exit_status = 4


class TokenError(Error):
    """The key can't sign. `return_value` is the token's CKR value or the card's status word."""

    exit_status = 5

    def __init__(
        self, code: str, message: str, hint: str, *, return_value: int | None = None
    ) -> None:
        super().__init__(code, message, hint)
        self.return_value = return_value


class PinError(TokenError):
    """The PIN is missing, refused or locked. `tries_left` is set where the token tells."""

    def __init__(
        self,
        code: str,
        message: str,
        hint: str,
        *,
        return_value: int | None = None,
        tries_left: int | None = None,
    ) -> None:
        super().__init__(code, message, hint, return_value=return_value)
        self.tries_left = tries_left


class ServiceError(Error):
    """A network service failed. If the token had already signed, that signature is kept:
    in `signature` by the calls that return bytes, and in the file `kept` by those that write.
    """

    exit_status = 6
    signature: bytes | None = None
    kept: str | None = None
    resume: tuple[str, ...] = ()
    """The arguments of the `hsmsign` command that finishes the job from `kept`."""
