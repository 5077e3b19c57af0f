"""Image files and raw devices, such as a USB card reader."""

import errno
import fcntl
import os
import stat
from collections.abc import Iterator
from pathlib import Path

from sdpi.block.device import SECTOR, BlockDevice, Buffer, runs, sectors_for
from sdpi.errors import DeviceError, InputError, SetupError, WriteProtectedError, os_error

_NO_WRITE_ACCESS = (errno.EACCES, errno.EPERM, errno.EROFS)
_ANY_WRITE_BIT = 0o222
_SYS_BLOCK = Path("/sys/block")


def open_image(path: str | os.PathLike[str], *, read_only: bool = False) -> BlockDevice:
    """Open an image file or a raw device, locked against other sdpi processes."""
    path = os.fspath(path)
    try:
        mode = os.stat(path).st_mode
    except FileNotFoundError:
        advice = "No such image or device. Check the name, or make an image with `sdpi format`"
        raise os_error(errno.ENOENT, path, advice) from None
    if stat.S_ISBLK(mode):
        return RawDevice(path, read_only)
    if not stat.S_ISREG(mode):
        raise InputError(f"{path} is neither an image file nor a block device. Check -d.")
    return ImageFile(path, read_only)


def data_extents(fd: int, start: int, stop: int) -> Iterator[tuple[int, int]]:
    """Yield the byte ranges of a file that are not holes, as (start, stop)."""
    while start < stop:
        try:
            start = os.lseek(fd, start, os.SEEK_DATA)
            end = min(stop, os.lseek(fd, start, os.SEEK_HOLE))
        except OSError as error:
            if error.errno == errno.ENXIO:  # nothing but a hole is left
                return
            end = stop  # this filesystem cannot tell
        if start < end:
            yield start, end
        start = max(start, end)


class ImageFile(BlockDevice):
    """A card's sectors in a file. It never grows, and may end inside a sector."""

    def __init__(self, path: str, read_only: bool = False) -> None:
        self.path = path
        self._refusal = f"{path} was opened read-only." if read_only else self._in_use()
        self._fd = self._open()
        try:
            fcntl.flock(self._fd, (fcntl.LOCK_SH if read_only else fcntl.LOCK_EX) | fcntl.LOCK_NB)
        except BlockingIOError:
            self.close()
            raise SetupError(
                f"{path} is in use by another program. Wait for it to finish, or unmount it."
            ) from None
        self._size = os.lseek(self._fd, 0, os.SEEK_END)
        self.sectors = sectors_for(self._size)

    @property
    def size(self) -> int:
        return self._size

    def require_writable(self) -> None:
        if self._refusal:
            raise WriteProtectedError(self._refusal)

    def flush(self) -> None:
        if not self._refusal:
            self._sync()

    def close(self) -> None:
        if self._fd >= 0:
            os.close(self._fd)
            self._fd = -1

    def _in_use(self) -> str | None:
        """Say why the system's own use of this file forbids writing, if it does."""
        for record in _SYS_BLOCK.glob("loop*/loop/backing_file"):
            try:
                attached = os.path.samefile(
                    os.fsdecode(record.read_bytes()).rstrip("\n"), self.path
                )
            except OSError:
                continue
            if attached:
                loop = record.parts[-3]
                return f"{self.path} is in use as /dev/{loop}. Unmount and detach it first."
        return None

    def _open(self, write_flags: int = os.O_RDWR) -> int:
        if not os.stat(self.path).st_mode & _ANY_WRITE_BIT:  # root could, but was asked not to
            self._refusal = self._refusal or f"{self.path} is read-only. Make it writable."
        if not self._refusal:
            try:
                return os.open(self.path, write_flags)
            except OSError as error:
                if error.errno == errno.EBUSY:
                    self._refusal = f"{self.path} is mounted or in use. Unmount it first."
                elif error.errno in _NO_WRITE_ACCESS:
                    self._refusal = f"{self.path} is read-only. Check its lock and permissions."
                else:
                    raise
        try:
            return os.open(self.path, os.O_RDONLY)
        except PermissionError:
            advice = "No permission to read it. Change its permissions, or use sudo"
            raise os_error(errno.EACCES, self.path, advice) from None

    def _read(self, lba: int, count: int) -> bytes:
        expected = min(count * SECTOR, self._size - lba * SECTOR)
        try:
            data = os.pread(self._fd, expected, lba * SECTOR)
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
                done = os.pwrite(self._fd, rest, offset)
                rest, offset = rest[done:], offset + done
        except OSError as error:
            raise self._failure(f"write sector {offset // SECTOR} of", error) from error

    def _zero(self, lba: int, count: int) -> None:
        # Holes already read as zeros, and leaving them keeps the image sparse.
        for start, stop in data_extents(self._fd, lba * SECTOR, (lba + count) * SECTOR):
            for first, length in runs(start // SECTOR, sectors_for(stop) - start // SECTOR):
                self._write(first, bytes(length * SECTOR))

    def _sync(self) -> None:
        try:
            os.fsync(self._fd)
        except OSError as error:
            raise self._failure("finish writing", error) from error

    def _failure(self, action: str, cause: OSError) -> DeviceError:
        failure = DeviceError(f"Cannot {action} {self.path}: {cause.strerror}.")
        failure.errno = cause.errno
        return failure


class RawDevice(ImageFile):
    """A card in a reader. It can be pulled, so the kernel's cache must not hide or reorder."""

    _unsynced = False

    def barrier(self) -> None:
        if self._unsynced:
            self._sync()
            self._unsynced = False
            if hasattr(os, "posix_fadvise"):  # makes a read-back come from the card
                os.posix_fadvise(self._fd, 0, 0, os.POSIX_FADV_DONTNEED)

    def flush(self) -> None:
        self.barrier()

    def close(self) -> None:
        try:
            self.barrier()
        finally:
            super().close()

    def _in_use(self) -> str | None:
        return None

    def _open(self, write_flags: int = os.O_RDWR | os.O_EXCL) -> int:
        # Linux refuses O_EXCL while the device or any of its partitions is mounted.
        return super()._open(write_flags)

    def _write(self, lba: int, data: Buffer) -> None:
        self._unsynced = True
        super()._write(lba, data)

    def _zero(self, lba: int, count: int) -> None:
        BlockDevice._zero(self, lba, count)
