"""Keep two processes from driving one card."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager

from sdpi.bus import machine
from sdpi.bus.gpio import PinBusyError
from sdpi.errors import SetupError

_READABLE_BY_ALL = 0o644


@contextmanager
def exclusive(resource: str) -> Iterator[None]:
    """Hold a pin or a port against every other process. The lock dies with its holder."""
    if not machine.has_pins():  # the pins are mocks, and each process has its own
        yield
        return
    path = machine.path(f"/run/lock/sdpi-{resource}.lock")
    try:
        descriptor = _open(path)
    except OSError as error:
        raise SetupError(
            f"Cannot open the lock {path}: {error.strerror}. Remove it if it is there, "
            "and let every user write to its folder (mode 1777)."
        ) from error
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise PinBusyError(
                "The card is in use by another sdpi command or program. "
                f"Let it finish; 'sudo fuser -v {path}' names it."
            ) from None
        yield
    finally:
        os.close(descriptor)


def _open(path: str) -> int:
    # In a sticky folder Linux refuses O_CREAT on another user's file, and a lock needs no writing.
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_CREAT | os.O_EXCL)
    except FileExistsError:
        return os.open(path, os.O_RDONLY | os.O_NOFOLLOW)
    os.fchmod(descriptor, _READABLE_BY_ALL)  # whatever the umask
    return descriptor
