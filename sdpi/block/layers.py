"""Thin devices that sit on another: a window, two checks, and a meter."""

import time
from collections.abc import Callable, Iterator

from sdpi.block.device import RUN_SECTORS, SECTOR, BlockDevice, Buffer
from sdpi.errors import DamagedVolumeError, DeviceError, WriteProtectedError


class Layer(BlockDevice):
    """A device that passes everything to the one below. Subclasses change a part of that."""

    def __init__(self, below: BlockDevice) -> None:
        self.below = below
        self.sectors = below.sectors
        self.lock = below.lock

    @property
    def size(self) -> int:
        return self.below.size

    @property
    def erase_block(self) -> int | None:
        return self.below.erase_block

    @property
    def partition_start(self) -> int | None:
        return self.below.partition_start

    def rehearse(self, lba: int, count: int) -> None:
        super().rehearse(lba, count)
        self.below.rehearse(lba, count)

    def require_writable(self) -> None:
        self.below.require_writable()

    def require_present(self) -> None:
        self.below.require_present()

    def barrier(self) -> None:
        self.below.barrier()

    def flush(self) -> None:
        self.below.flush()

    def abandon(self, cause: BaseException) -> None:
        self.below.abandon(cause)

    def close(self) -> None:
        self.below.close()

    def _read(self, lba: int, count: int) -> bytes:
        return self.below.read(lba, count)

    def _write(self, lba: int, data: Buffer) -> None:
        self.below.write(lba, data)

    def _erase(self, lba: int, count: int) -> None:
        self.below.erase(lba, count)

    def _zero(self, lba: int, count: int) -> None:
        self.below.zero(lba, count)


class Window(Layer):
    """The part of a device that one volume lives in, cut short where the device ends."""

    def __init__(self, below: BlockDevice, start: int = 0, count: int | None = None) -> None:
        super().__init__(below)
        self.start = start
        self.formatted_over = False
        available = max(0, below.sectors - start)
        #: The length that the card's layout gives it, which a short image may not reach.
        self.stated_sectors = available if count is None else count
        self.sectors = min(self.stated_sectors, available)
        #: Its first sector as the machine that reads the card numbers it.
        self.origin = (below.partition_start or 0) + start

    @property
    def partition_start(self) -> int | None:
        return self.origin or None

    @property
    def size(self) -> int:
        return min(self.sectors * SECTOR, max(0, self.below.size - self.start * SECTOR))

    def rehearse(self, lba: int, count: int) -> None:
        self.require_range(lba, count)
        self.below.rehearse(self.start + lba, count)

    def require_present(self) -> None:
        if self.formatted_over:
            raise DeviceError("The volume has been formatted over. Open it again.")
        self.below.require_present()

    def require_range(self, lba: int, count: int) -> None:
        # These sector numbers come from the volume's own tables, so a bad one means damage.
        if lba < 0 or count < 0 or lba + count > self.sectors:
            raise DamagedVolumeError(
                f"The volume refers to its sector {lba + count - 1}, but has only {self.sectors}: "
                "the card or image is too short, or is damaged. Run `sdpi check`."
            )

    def write(self, lba: int, data: Buffer) -> None:
        if (
            type(lba) is int
            and type(data) is bytes
            and 0 <= lba <= self.sectors - len(data) / SECTOR
        ):
            self._write(lba, data)  # the device below makes the other checks
        else:
            super().write(lba, data)

    def close(self) -> None:
        """Leave the device open: other windows may share it."""

    def _read(self, lba: int, count: int) -> bytes:
        return self.below.read(self.start + lba, count)

    def _write(self, lba: int, data: Buffer) -> None:
        self.below.write(self.start + lba, data)

    def _erase(self, lba: int, count: int) -> None:
        self.below.erase(self.start + lba, count)

    def _zero(self, lba: int, count: int) -> None:
        self.below.zero(self.start + lba, count)


class ReadOnly(Layer):
    """Refuses every write."""

    def __init__(self, below: BlockDevice, reason: str = "The card was opened read-only.") -> None:
        super().__init__(below)
        self._reason = reason

    def require_writable(self) -> None:
        raise WriteProtectedError(self._reason)


class Attended(Layer):
    """Checks that the card is still there before each read, which a cache alone would not."""

    def _read(self, lba: int, count: int) -> bytes:
        self.below.require_present()
        return self.below.read(lba, count)


class Meter(Layer):
    """Counts the sectors that pass, and tells a listener often enough to draw a progress bar."""

    _TICK_SECONDS = 0.25
    _SHORTEST_RUN = 4

    def __init__(self, below: BlockDevice) -> None:
        super().__init__(below)
        self.sectors_read = 0
        self.sectors_written = 0
        self.listener: Callable[[], None] | None = None
        self._run = self._SHORTEST_RUN

    def _read(self, lba: int, count: int) -> bytes:
        pieces = []
        for first, length in self._paced(count):
            pieces.append(self.below.read(lba + first, length))
            self.sectors_read += length
        return b"".join(pieces)

    def write(self, lba: int, data: Buffer) -> None:
        """Leave the checks to the device below."""
        if self.listener is None:
            self.below.write(lba, data)
            self.sectors_written += len(data) // SECTOR
            return
        view = memoryview(data)
        for first, length in self._paced(len(data) // SECTOR):
            self.below.write(lba + first, view[first * SECTOR : (first + length) * SECTOR])
            self.sectors_written += length

    def _paced(self, count: int) -> Iterator[tuple[int, int]]:
        """Cut a transfer into runs of about one tick each, since a bus can be as slow as 1 KB/s."""
        if self.listener is None:
            yield 0, count
            return
        first = 0
        while first < count:
            length = min(self._run, count - first)
            began = time.monotonic()
            yield first, length
            if length == self._run and time.monotonic() - began < self._TICK_SECONDS / 2:
                self._run = min(self._run * 2, RUN_SECTORS)
            self.listener()
            first += length
