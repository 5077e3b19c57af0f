"""Cache the tables that a backup reads first, so that they cross a slow bus only once."""

import hashlib
from bisect import bisect_left, bisect_right
from operator import attrgetter
from typing import IO

from sdpi.block.device import SECTOR, BlockDevice
from sdpi.block.layers import Layer
from sdpi.block.spans import complement, merge

_MOST_KEPT = 1 << 19  # sectors: 256 MiB of scratch file


class Remembered(Layer):
    """Serves repeated reads from a scratch file. `digest` covers all that was kept."""

    def __init__(self, below: BlockDevice, scratch: IO[bytes]) -> None:
        super().__init__(below)
        self.learning = True
        self.digest = hashlib.sha256()
        self._scratch = scratch
        #: The sectors that are kept.
        self.known: list[range] = []
        self._kept = 0

    def _read(self, lba: int, count: int) -> bytes:
        first = bisect_left(self.known, lba, key=attrgetter("stop"))
        last = bisect_right(self.known, lba + count, key=attrgetter("start"))
        near, wanted = self.known[first:last], range(lba, lba + count)
        missing = complement(near, wanted)
        pieces = {gap.start: self.below.read(gap.start, len(gap)) for gap in missing}
        if self.learning and self._kept < _MOST_KEPT:
            for start, data in pieces.items():
                self._keep(start, data)
            self.known[first:last] = merge([*near, wanted])
        for known in complement(missing, wanted):
            self._scratch.seek(known.start * SECTOR)
            pieces[known.start] = self._scratch.read(len(known) * SECTOR)
        return b"".join(pieces[start] for start in sorted(pieces))

    def _keep(self, lba: int, data: bytes) -> None:
        self._scratch.seek(lba * SECTOR)
        self._scratch.write(data)
        self._kept += len(data) // SECTOR
        self.digest.update(data)
