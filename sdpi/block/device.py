"""`BlockDevice`: the interface between cards and images below, and the formats above."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Self

from sdpi.arguments import as_bytes, as_integer
from sdpi.errors import InputError
from sdpi.locks import Lock

SECTOR = 512
RUN_SECTORS = 2048  # long transfers go in runs of 1 MiB, which keeps memory flat
BOOT_SIGNATURE = b"\x55\xaa"  # ends a boot record or a partition table

Buffer = bytes | bytearray | memoryview


def units_for(size: int, unit: int) -> int:
    """Divide, rounding up."""
    return -(-size // unit)


def sectors_for(size: int) -> int:
    """Count the sectors that `size` bytes occupy."""
    return -(-size // SECTOR)


def pad(data: Buffer) -> bytes:
    """Fill the last sector of `data` with zeros."""
    return bytes(data) + bytes(-len(data) % SECTOR)


def split_sectors(lba: int, data: bytes) -> Iterable[tuple[int, bytes]]:
    """Cut data that starts at sector `lba` into numbered sectors."""
    if len(data) == SECTOR:
        return ((lba, data),)
    return enumerate([data[at : at + SECTOR] for at in range(0, len(data), SECTOR)], lba)


def runs(lba: int, count: int, longest: int = RUN_SECTORS) -> Iterator[tuple[int, int]]:
    """Cut `count` sectors from `lba` into (lba, count) pieces."""
    for start in range(lba, lba + count, longest):
        yield start, min(longest, lba + count - start)


def around(inner: range, lba: int, count: int) -> list[tuple[int, int]]:
    """Take `inner` out of `count` sectors from `lba`, and return the (lba, count) pieces left."""
    if not inner:
        return [(lba, count)]
    return [(lba, inner.start - lba), (inner.stop, lba + count - inner.stop)]


class BlockDevice(ABC):
    """An array of 512-byte sectors. Subclasses fill in `_read` and `_write`.

    A power cut leaves each sector old or new. Writes may reach the medium in any order,
    except that none overtakes a `barrier()`.
    """

    sectors: int

    @property
    def size(self) -> int:
        """The length in bytes. Only an image file can end inside a sector."""
        return self.sectors * SECTOR

    @property
    def erase_block(self) -> int | None:
        """The sectors in one of the medium's erase blocks, or None if unknown."""
        return None

    @property
    def partition_start(self) -> int | None:
        """Where the device begins on its card, if it is only a part of one, as /dev/sdb1 is."""
        return None

    @cached_property
    def lock(self) -> Lock:
        """What a thread holds while it uses the medium. All the layers on a medium share it."""
        return threading.RLock()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.sectors:,} sectors>"

    def read(self, lba: int, count: int = 1) -> bytes:
        """Read `count` sectors, starting at sector `lba`."""
        if not (type(lba) is type(count) is int and 0 <= lba < lba + count <= self.sectors):
            lba, count = self._in_range(lba, count)
        return self._read(lba, count) if count else b""

    def write(self, lba: int, data: Buffer) -> None:
        """Write whole sectors, starting at sector `lba`."""
        if not isinstance(data, (bytes, bytearray)):
            data = as_bytes("data", data)
        count, ragged = divmod(len(data), SECTOR)
        if ragged:
            raise InputError(f"{len(data)} bytes are not a whole number of {SECTOR}-byte sectors.")
        if not (type(lba) is int and 0 <= lba <= self.sectors - count):
            lba, _ = self._in_range(lba, count)
        self.require_writable()
        if data:
            self._write(lba, data)

    def erase(self, lba: int, count: int) -> None:
        """Blank sectors the fastest way there is. Each then reads as all 00 or all FF."""
        lba, count = self._in_range(lba, count)
        self.require_writable()
        if count:
            self._erase(lba, count)

    def zero(self, lba: int, count: int) -> None:
        """Fill sectors with zeros."""
        lba, count = self._in_range(lba, count)
        self.require_writable()
        if count:
            self._zero(lba, count)

    def erase_to_zeros(self, lba: int, count: int) -> range:
        """Zero these sectors by erasing them, where that is quick and is proved to leave zeros.

        Return the run that was erased, which need not be read back. Most media have no such erase.
        """
        return range(lba, lba)

    def rehearse(self, lba: int, count: int) -> None:
        """Raise unless the medium can be read and written here. Its contents stay as they are.

        A job that must destroy old data before it writes the new calls this first.
        """
        self.require_range(lba, count)
        self.require_writable()

    def require_range(self, lba: int, count: int) -> None:
        """Raise InputError unless all of these sectors exist."""
        if lba < 0 or count < 0 or lba + count > self.sectors:
            asked = f"Sector {lba} is" if count <= 1 else f"Sectors {lba}-{lba + count - 1} are"
            raise InputError(f"{asked} out of range: the last sector is {self.sectors - 1}.")

    def require_writable(self) -> None:  # noqa: B027
        """Raise WriteProtectedError, with the reason, if a write would be refused."""

    def require_present(self) -> None:  # noqa: B027
        """Raise NoCardError if the medium has been out of its socket since it was opened."""

    def barrier(self) -> None:  # noqa: B027
        """Let no later write reach the medium before an earlier one."""

    def flush(self) -> None:
        """Return once everything written would survive a power cut."""
        self.barrier()

    def abandon(self, cause: BaseException) -> None:  # noqa: B027
        """Drop the writes still held in memory, as a power cut would."""

    def close(self) -> None:  # noqa: B027
        """Let go of the medium."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def _in_range(self, lba: int, count: int) -> tuple[int, int]:
        if type(lba) is not int or type(count) is not int:
            lba, count = as_integer("lba", lba), as_integer("count", count)
        self.require_range(lba, count)
        return lba, count

    @abstractmethod
    def _read(self, lba: int, count: int) -> bytes: ...

    @abstractmethod
    def _write(self, lba: int, data: Buffer) -> None: ...

    def _erase(self, lba: int, count: int) -> None:
        self._zero(lba, count)

    def _zero(self, lba: int, count: int) -> None:
        for start, length in runs(lba, count):
            self._write(start, bytes(length * SECTOR))
