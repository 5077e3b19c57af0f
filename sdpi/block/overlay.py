"""A device on which changes can be tried out."""

from sdpi.block.device import SECTOR, BlockDevice, Buffer, sectors_for

_ZEROS = bytes(SECTOR)


class Overlay(BlockDevice):
    """Reads from another device, and keeps what is written in memory."""

    def __init__(self, below: BlockDevice) -> None:
        self._below = below
        self._written: dict[int, bytes] = {}
        self.truncate(below.size)

    @property
    def size(self) -> int:
        return self._size

    @property
    def partition_start(self) -> int | None:
        return self._below.partition_start

    def truncate(self, size: int) -> None:
        """Hide everything past the first `size` bytes."""
        self._size, self.sectors = size, sectors_for(size)

    def _read(self, lba: int, count: int) -> bytes:
        wanted = range(lba, lba + count)
        changed = self._written.keys() & wanted
        data = bytearray(count * SECTOR if len(changed) == count else self._below.read(lba, count))
        for n in changed:
            data[(n - lba) * SECTOR : (n - lba + 1) * SECTOR] = self._written[n]
        return bytes(data)

    def _write(self, lba: int, data: Buffer) -> None:
        for n, at in enumerate(range(0, len(data), SECTOR), lba):
            sector = bytes(data[at : at + SECTOR])
            self._written[n] = _ZEROS if sector == _ZEROS else sector  # shared, to save memory
