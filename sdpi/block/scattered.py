"""A device made of separate runs of another's sectors, such as an image file on a card."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate

from sdpi.block.device import SECTOR, BlockDevice, Buffer, sectors_for
from sdpi.block.layers import Layer


class Scattered(Layer):
    """The first `size` bytes of these runs of sectors, in their order.

    Barriers pass straight down, so a power cut treats it as it would a card.
    """

    def __init__(self, below: BlockDevice, runs: Sequence[range], size: int) -> None:
        super().__init__(below)
        self._runs, self._size = runs, size
        self._starts = [0, *accumulate(map(len, runs))]
        self.sectors = sectors_for(size)

    @property
    def size(self) -> int:
        return self._size

    @property
    def erase_block(self) -> int | None:
        return None

    @property
    def partition_start(self) -> int | None:
        return None

    def rehearse(self, lba: int, count: int) -> None:
        self.require_range(lba, count)
        if count:
            self.below.rehearse(*max(self._pieces(lba, count), key=lambda piece: piece[1]))

    def _read(self, lba: int, count: int) -> bytes:
        data = b"".join(self.below.read(*piece) for piece in self._pieces(lba, count))
        return data[: self._size - lba * SECTOR].ljust(len(data), b"\0")

    def _write(self, lba: int, data: Buffer) -> None:
        rest = memoryview(data)
        for start, count in self._pieces(lba, len(rest) // SECTOR):
            self.below.write(start, rest[: count * SECTOR])
            rest = rest[count * SECTOR :]

    def _erase(self, lba: int, count: int) -> None:
        for piece in self._pieces(lba, count):
            self.below.erase(*piece)

    def _zero(self, lba: int, count: int) -> None:
        for piece in self._pieces(lba, count):
            self.below.zero(*piece)

    def _pieces(self, lba: int, count: int) -> Iterator[tuple[int, int]]:
        index = bisect_right(self._starts, lba) - 1
        while count:
            piece = self._runs[index][lba - self._starts[index] :][:count]
            yield piece.start, len(piece)
            index, lba, count = index + 1, lba + len(piece), count - len(piece)
