"""Read-back: a card can accept a block and then drop it, and no CRC shows that."""

from sdpi.block.device import SECTOR, Buffer, around, runs
from sdpi.block.layers import Layer
from sdpi.errors import VerifyError

_BLANK_SECTORS = (bytes(SECTOR), b"\xff" * SECTOR)


def is_blank(data: bytes) -> bool:
    """Tell whether every sector is as an erase leaves it: all 00, or all FF."""
    return all(data[at : at + SECTOR] in _BLANK_SECTORS for at in range(0, len(data), SECTOR))


def differing_sectors(first: bytes, second: bytes) -> list[int]:
    """List the numbers of the sectors in which two buffers differ."""
    if first == second:
        return []
    offsets = range(0, len(first), SECTOR)
    return [at // SECTOR for at in offsets if first[at : at + SECTOR] != second[at : at + SECTOR]]


class Verified(Layer):
    """Reads every write back and compares. It belongs below the cache."""

    def _write(self, lba: int, data: Buffer) -> None:
        self.below.write(lba, data)
        self._compare(lba, bytes(data))

    def _zero(self, lba: int, count: int) -> None:
        for rest in around(self.below.erase_to_zeros(lba, count), lba, count):
            self.below.zero(*rest)
            for start, length in runs(*rest):
                self._compare(start, bytes(length * SECTOR))

    def _erase(self, lba: int, count: int) -> None:
        self.below.erase(lba, count)
        # An erase can span gigabytes, so only its ends are read. The SD driver checks its erases
        # itself.
        for end in (lba, lba + count - 1):
            if not is_blank(self.below.read(end)):
                raise self._failure(end)

    def _compare(self, lba: int, expected: bytes) -> None:
        self.below.barrier()
        stored = self.size - lba * SECTOR  # a dump may end inside its last sector
        found = self.below.read(lba, len(expected) // SECTOR)
        if wrong := differing_sectors(expected[:stored], found[:stored]):
            raise self._failure(lba + wrong[0])

    @staticmethod
    def _failure(lba: int) -> VerifyError:
        return VerifyError(
            f"Sector {lba} reads back differently from what was written. "
            "The card may be worn out or counterfeit: back it up and try another."
        )
