"""Requests to Linux about an open block device. The numbers are those of <linux/fs.h>."""

import errno
import fcntl
import os
import struct
from contextlib import suppress
from pathlib import Path

from sdpi.block.device import SECTOR

_BLKROGET = 0x125E
_BLKRRPART = 0x125F
_BLKSSZGET = 0x1268
_BLKDISCARD = 0x1277
_BLKGETDISKSEQ = 0x80081280  # since Linux 5.15


def is_read_only(fd: int) -> bool:
    """Tell whether the device refuses writes. Linux may still let it be opened for writing."""
    return bool(_number(fd, _BLKROGET, "i"))


def sector_size(fd: int) -> int | None:
    """Return the bytes in the smallest piece that the device can read or write."""
    return _number(fd, _BLKSSZGET, "i")


def medium_number(fd: int) -> int | None:
    """Return a number that changes whenever Linux learns that the medium has changed."""
    return _number(fd, _BLKGETDISKSEQ, "Q")


def look_for_new_medium(fd: int) -> None:
    """Have Linux ask the device now whether its medium has changed, as it does at each open."""
    with suppress(OSError):
        os.close(_reopen(fd, os.O_NONBLOCK))


def is_claimed(fd: int) -> bool:
    """Tell whether the device or a partition of it is mounted, or held by one program alone."""
    try:
        os.close(_reopen(fd, os.O_EXCL))
    except OSError as error:
        return error.errno == errno.EBUSY
    return False


def partition_start(fd: int) -> int | None:
    """Return a partition's first sector on its disk, or None for a whole disk."""
    device = os.fstat(fd).st_rdev
    try:
        return int(Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/start").read_text())
    except FileNotFoundError:
        return None


def bypass_cache(fd: int) -> None:
    """Move data straight to and from the device. Buffers must then start on a memory page."""
    fcntl.fcntl(fd, fcntl.F_SETFL, fcntl.fcntl(fd, fcntl.F_GETFL) | os.O_DIRECT)


def discard(fd: int, lba: int, count: int) -> bool:
    """Offer sectors to be erased, and tell whether the device agreed. It may keep their data."""
    try:
        fcntl.ioctl(fd, _BLKDISCARD, struct.pack("QQ", lba * SECTOR, count * SECTOR))
    except OSError:
        return False
    return True


def reread_partitions(fd: int) -> None:
    """Have Linux read the partition table again, if it looks for one on this device at all."""
    try:
        fcntl.ioctl(fd, _BLKRRPART)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTTY):
            raise


def _number(fd: int, request: int, layout: str) -> int | None:
    try:
        answer = fcntl.ioctl(fd, request, bytes(struct.calcsize(layout)))
    except OSError:
        return None
    return int(struct.unpack(layout, answer)[0])


def _reopen(fd: int, flags: int) -> int:
    # By now the device's name could belong to another device.
    return os.open(f"/proc/self/fd/{fd}", os.O_RDONLY | flags)
