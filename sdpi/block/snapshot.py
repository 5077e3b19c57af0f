"""Let a reader see a device as it was at one moment, while writes go on."""

from collections.abc import Iterator
from contextlib import contextmanager

from sdpi.block.device import SECTOR, BlockDevice, Buffer
from sdpi.block.layers import Layer
from sdpi.errors import DeviceError

_BLANK = bytes(SECTOR)
_LONGEST_SAVED_ERASE = 64  # sectors; saving more would hold the writer up on a slow bus
_MOST_SAVED = 1 << 16  # sectors, or 32 MiB


class Snapshot:
    """A device as it was at one moment.

    A power cut then would have left the same sectors, so every format can read it.
    """

    def __init__(self, device: BlockDevice) -> None:
        self._device = device
        self._saved: dict[int, bytes] = {}
        self._erased: list[range] = []
        self._expired = False

    def read(self, lba: int, count: int) -> tuple[bytes, bool]:
        """Return the sectors, and whether some are blank only because of a later erase."""
        with self._device.lock:
            if self._expired:
                raise DeviceError("The card changed too much while it was being read. Try again.")
            self._device.require_present()
            data, has_lost = bytearray(self._device.read(lba, count)), False
            for at, sector in zip(
                range(0, len(data), SECTOR), range(lba, lba + count), strict=True
            ):
                if sector in self._saved:
                    data[at : at + SECTOR] = self._saved[sector]
                elif self._is_erased(sector):
                    data[at : at + SECTOR], has_lost = _BLANK, True
            return bytes(data), has_lost

    def before_write(self, span: range) -> None:
        """Save the sectors that are about to change. A failure here never stops the writer."""
        self._expired |= len(self._saved) + len(span) > _MOST_SAVED
        if self._expired:
            self._saved.clear()
            return
        try:
            for sector in span:
                if sector not in self._saved and not self._is_erased(sector):
                    old = self._device.read(sector)
                    self._saved[sector] = _BLANK if old == _BLANK else old  # one copy for all
        except DeviceError:
            self._expired = True

    def before_erase(self, span: range) -> None:
        if len(span) <= _LONGEST_SAVED_ERASE:
            self.before_write(span)
        elif span not in self._erased:
            self._erased.append(span)

    def _is_erased(self, sector: int) -> bool:
        return any(sector in span for span in self._erased)


class Snapshots(Layer):
    """Tells each open snapshot of a change before it is made. With none open, it costs nothing."""

    def __init__(self, below: BlockDevice) -> None:
        super().__init__(below)
        self._open: list[Snapshot] = []

    @contextmanager
    def take(self) -> Iterator[Snapshot]:
        snapshot = Snapshot(self.below)
        with self.lock:
            self._open.append(snapshot)
        try:
            yield snapshot
        finally:
            with self.lock:
                self._open.remove(snapshot)

    def write(self, lba: int, data: Buffer) -> None:
        """Leave the checks to the device below."""
        for snapshot in self._open:
            snapshot.before_write(range(lba, lba + len(data) // SECTOR))
        self.below.write(lba, data)

    def _erase(self, lba: int, count: int) -> None:
        self._before_erase(range(lba, lba + count))
        self.below.erase(lba, count)

    def _zero(self, lba: int, count: int) -> None:
        self._before_erase(range(lba, lba + count))
        self.below.zero(lba, count)

    def _before_erase(self, span: range) -> None:
        for snapshot in self._open:
            snapshot.before_erase(span)
