"""Image files, and the choice between a file and a card reader."""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from sdpi.block.device import SECTOR, BlockDevice, runs, sectors_for
from sdpi.block.file import FileDevice, lock_out_others
from sdpi.block.reader import RawDevice
from sdpi.errors import InputError, os_error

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


class ImageFile(FileDevice):
    """A card's sectors in a file. It never grows, and may end inside a sector."""

    def __init__(self, path: str, read_only: bool = False) -> None:
        super().__init__(path, read_only)
        if not read_only and (loop := _loop_device_over(path)):
            self.refuse_writes(f"is in use as /dev/{loop}. Unmount and detach it first.")
        try:
            self.open_file(os.O_RDWR)
            lock_out_others(self.fd, path, shared=read_only)
        except BaseException:
            self.close()
            raise

    def flush(self) -> None:
        if not self.refusal:
            self.sync()

    def _zero(self, lba: int, count: int) -> None:
        # Holes already read as zeros, and leaving them keeps the image sparse.
        for start, stop in data_extents(self.fd, lba * SECTOR, (lba + count) * SECTOR):
            for first, length in runs(start // SECTOR, sectors_for(stop) - start // SECTOR):
                self._write(first, bytes(length * SECTOR))


def _loop_device_over(path: str) -> str | None:
    for record in _SYS_BLOCK.glob("loop*/loop/backing_file"):
        with suppress(OSError):
            if os.path.samefile(os.fsdecode(record.read_bytes()).rstrip("\n"), path):
                return record.parts[-3]
    return None
