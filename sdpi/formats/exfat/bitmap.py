"""exFAT's free space: one bit for each cluster."""

from sdpi.block.device import units_for
from sdpi.formats.clusters.chain import CLEAR, FIRST_CLUSTER, SET, Region
from sdpi.formats.clusters.heap import Heap
from sdpi.formats.clusters.space import Space

_DIGITS_TO_FLAGS = bytes.maketrans(b"01", CLEAR + SET)


class Bitmap(Space):
    is_separate = True

    def __init__(self, heap: Heap, region: Region) -> None:
        super().__init__(heap)
        self._region = region

    def flags(self, run: range) -> bytes:
        _, data, shift = self._load(run)
        digits = f"{int.from_bytes(data, 'little'):0{8 * len(data)}b}"[::-1]
        return digits[shift : shift + len(run)].encode().translate(_DIGITS_TO_FLAGS)

    def _write(self, run: range, flag: bytes) -> None:
        offset, data, shift = self._load(run)
        bits, mask = int.from_bytes(data, "little"), (1 << len(run)) - 1 << shift
        bits = bits | mask if flag == SET else bits & ~mask
        self._region.write(offset, bits.to_bytes(len(data), "little"))

    def _load(self, run: range) -> tuple[int, bytes, int]:
        """Return the offset and contents of the bytes that hold `run`, and its first bit there."""
        offset, shift = divmod(run.start - FIRST_CLUSTER, 8)
        return offset, self._region.read(offset, units_for(shift + len(run), 8)), shift
