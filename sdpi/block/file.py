"""What image files and card readers share: sectors behind a file descriptor."""

import errno
import os

from sdpi.block.device import SECTOR, BlockDevice, Buffer, sectors_for
from sdpi.errors import DeviceError, SetupError, WriteProtectedError, os_error
from sdpi.locks import try_lock

_NO_WRITE_ACCESS = (errno.EACCES, errno.EPERM, errno.EROFS)
_ANY_WRITE_BIT = 0o222


def open_to_read(path: str) -> int:
    try:
        return os.open(path, os.O_RDONLY)
    except PermissionError:
        advice = "No permission to read it. Change its permissions, or use sudo"
        raise os_error(errno.EACCES, path, advice) from None


def lock_out_others(fd: int, path: str, *, shared: bool, wait: float = 0) -> None:
    if not try_lock(fd, shared=shared, wait=wait):
        raise SetupError(
            f"{path} is in use by another program. Wait for it to finish, or unmount it."
        )


class FileDevice(BlockDevice):
    """A file that is open for writing if it can be. If not, it remembers the reason."""

    def __init__(self, path: str, read_only: bool) -> None:
        self.path = path
        self.refusal = f"{path} was opened read-only." if read_only else None
        self.fd = -1

    @property
    def size(self) -> int:
        return self._size

    def require_writable(self) -> None:
        if self.refusal:
            raise WriteProtectedError(self.refusal)

    def close(self) -> None:
        if self.fd >= 0:
            os.close(self.fd)
            self.fd = -1

    def open_file(self, write_flags: int) -> None:
        """Open the file with these flags, or else for reading only."""
        fd = self._open_to_write(write_flags)
        self.fd = open_to_read(self.path) if fd is None else fd
        self._size = os.lseek(self.fd, 0, os.SEEK_END)
        self.sectors = sectors_for(self._size)

    def refuse_writes(self, reason: str) -> None:
        """Refuse all writes from now on. The user is told the first reason that was given."""
        self.refusal = self.refusal or f"{self.path} {reason}"

    def read_bytes(self, size: int, offset: int) -> bytes:
        return os.pread(self.fd, size, offset)

    def sync(self) -> None:
        try:
            os.fsync(self.fd)
        except OSError as error:
            raise self._failure("finish writing", error) from error

    def _open_to_write(self, flags: int) -> int | None:
        if not os.stat(self.path).st_mode & _ANY_WRITE_BIT:  # honour the mode bits even as root
            self.refuse_writes("is read-only. Make it writable.")
        if not self.refusal:
            try:
                return os.open(self.path, flags)
            except OSError as error:
                if error.errno == errno.EBUSY:
                    self.refuse_writes("is mounted or in use. Unmount it first.")
                elif error.errno in _NO_WRITE_ACCESS:
                    self.refuse_writes("is read-only. Check its lock and permissions.")
                else:
                    raise
        return None

    def _read(self, lba: int, count: int) -> bytes:
        expected = min(count * SECTOR, self._size - lba * SECTOR)
        try:
            data = self.read_bytes(expected, lba * SECTOR)
        except OSError as error:
            raise self._failure(f"read sector {lba} of", error) from error
        if len(data) < expected:
            raise DeviceError(f"{self.path} ended early, at sector {lba + len(data) // SECTOR}.")
        return data.ljust(count * SECTOR, b"\0")

    def _write(self, lba: int, data: Buffer) -> None:
        offset = lba * SECTOR
        rest = memoryview(data)[: self._size - offset]
        try:
            while rest:
                done = os.pwrite(self.fd, rest, offset)
                rest, offset = rest[done:], offset + done
        except OSError as error:
            raise self._failure(f"write sector {offset // SECTOR} of", error) from error

    def _failure(self, action: str, cause: OSError) -> DeviceError:
        failure = DeviceError(f"Cannot {action} {self.path}: {cause.strerror}.")
        failure.errno = cause.errno
        return failure
