"""Keep two processes from driving one card."""

import os
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from sdpi.bus import machine
from sdpi.bus.gpio import PinBusyError
from sdpi.errors import SetupError
from sdpi.locks import try_lock

# On Arch and Fedora only root may write to the first.
_FOLDERS = ("/run/lock", "/dev/shm", "/tmp")
_READABLE_BY_ALL = 0o644


@contextmanager
def exclusive(resource: str) -> Iterator[None]:
    """Hold a pin or a port against every other process. The lock ends when its holder does."""
    if not machine.has_pins():  # the pins are mocks, and each process has its own
        yield
        return
    with ExitStack() as held:
        for descriptor in _open_lock_files(f"sdpi-{resource}.lock", held):
            if not try_lock(descriptor):
                raise _in_use(descriptor)
        yield


def _open_lock_files(name: str, held: ExitStack) -> list[int]:
    """Open a lock file in each folder, stopping at the first that every user may write to.

    All users then have at least that file in common.
    """
    descriptors = []
    for folder in map(machine.path, _FOLDERS):
        path, shared = f"{folder}/{name}", _writable_by_all(folder)
        try:
            descriptors.append(_open(path))
            held.callback(os.close, descriptors[-1])
        except OSError as error:
            if shared:
                raise SetupError(
                    f"Cannot open the lock {path}: {error.strerror}. Remove that file."
                ) from error
        if shared:
            break
    if not descriptors:
        raise SetupError(
            f"Cannot open the lock {name} in any of {', '.join(_FOLDERS)}. "
            "Let every user write to one of those folders (mode 1777)."
        )
    return descriptors


def _writable_by_all(folder: str) -> bool:
    try:
        return bool(os.stat(folder).st_mode & stat.S_IWOTH) and os.access(folder, os.W_OK)
    except OSError:
        return False


def _open(path: str) -> int:
    # In a sticky folder Linux refuses O_CREAT on another user's file, and a lock needs no writing.
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_CREAT | os.O_EXCL)
    except FileExistsError:
        return os.open(path, os.O_RDONLY | os.O_NOFOLLOW)
    os.fchmod(descriptor, _READABLE_BY_ALL)  # whatever the umask
    return descriptor


def _in_use(descriptor: int) -> PinBusyError:
    holder = _holder(descriptor)
    if holder == os.getpid():
        return PinBusyError(
            "The card is in use by another sdpi.open() in this program. Close that one first."
        )
    process = f" (process {holder})" if holder else ""
    return PinBusyError(
        f"The card is in use by another sdpi command or program{process}. Let it finish."
    )


def _holder(descriptor: int) -> int | None:
    """Find the process that has a file locked, if Linux shows it."""
    info = os.fstat(descriptor)
    file_id = f"{os.major(info.st_dev):02x}:{os.minor(info.st_dev):02x}:{info.st_ino}"
    with suppress(OSError, ValueError), open("/proc/locks", encoding="ascii") as locks:
        for *_, process, locked_file, _start, _end in map(str.split, locks):
            if locked_file == file_id:
                return int(process)
    return None
