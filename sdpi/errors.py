"""The errors that every layer raises. All are kinds of OSError, and say what to do next."""

import errno
import os
import sys


class SdpiError(OSError):
    """An error that no standard kind of OSError describes."""

    code = errno.EIO

    def __init__(self, message: str) -> None:
        super().__init__(self.code, message)

    def __str__(self) -> str:
        return str(self.strerror)

    def __reduce__(self) -> tuple[type["SdpiError"], tuple[str]]:
        return type(self), (str(self),)


class SetupError(SdpiError):
    """The machine is not ready: a missing library or permission, a busy pin, not a Pi."""

    code = errno.ENXIO


class InputError(SdpiError, ValueError):
    """A value or a file from the user cannot be used. Nothing was written."""

    code = errno.EINVAL


class DeviceError(SdpiError):
    """The card or the image failed to move data."""


class NoCardError(DeviceError):
    """The socket is empty, or nothing in it answers."""

    code = errno.ENODEV


class CardChangedError(NoCardError):
    """The card was out of its socket, so nothing remembered about it can be trusted."""


class VerifyError(DeviceError):
    """What was read back differs from what was written."""


class WriteProtectedError(SdpiError):
    """The card is locked against writing, or was opened read-only."""

    code = errno.EROFS


class UnknownFormatError(SdpiError):
    """No volume that sdpi understands is there."""

    code = errno.EINVAL


class DamagedVolumeError(SdpiError):
    """The volume contradicts itself: a loop, an overlap, an impossible size."""


def os_error(code: int, path: str | None = None, message: str | None = None) -> OSError:
    """Build the standard error for `code`, such as FileNotFoundError for ENOENT."""
    text = message or os.strerror(code)
    return OSError(code, text) if path is None else OSError(code, text, path)


def missing_package(reason: str, package: str) -> SetupError:
    """Build the error for an optional package. A bare `pip` may belong to another Python."""
    return SetupError(f"{reason} Install it: {sys.executable} -m pip install {package}")


def about(path: str, error: OSError) -> OSError:
    """Return the same error, but naming the file's full path."""
    if isinstance(error, InputError):
        return InputError(f"{path}: {error}")
    if isinstance(error, SdpiError) or not error.errno:
        return error
    return os_error(error.errno, path, error.strerror)


def error_message(error: OSError) -> str:
    """Write an error as a sentence, after the path that it concerns."""
    if isinstance(error, SdpiError) or not error.strerror:
        return str(error)
    text = error.strerror.rstrip(".") + "."
    return text if error.filename is None else f"{os.fsdecode(error.filename)}: {text}"
