"""Which of a directory's slots are vacant, and where a new entry goes."""

from sdpi.formats.clusters.chain import CLEAR, SET
from sdpi.formats.clusters.slots import SLOTS_PER_SECTOR, fits_one_sector


class Gaps:
    """With `keep_together`, an entry stays within a sector if it can, so that it is one write."""

    def __init__(self, keep_together: bool) -> None:
        self._keep_together = keep_together
        self._taken = bytearray()  # a flag for each slot
        self._first_gaps: dict[int, int] = {}  # by length: no such gap comes earlier

    def claim(self, count: int) -> int:
        """Take the first place for `count` slots, which may be beyond the directory's end."""
        slot = self._first_gaps.get(count, 0)
        while True:
            found = self._taken.find(CLEAR * count, slot)
            slot = found if found >= 0 else max(slot, self._taken.rfind(SET) + 1)
            if not self._keep_together or fits_one_sector(slot, min(count, SLOTS_PER_SECTOR)):
                self._first_gaps[count] = slot
                self.take(slot, count)
                return slot
            slot += SLOTS_PER_SECTOR - slot % SLOTS_PER_SECTOR

    def take(self, slot: int, count: int) -> None:
        self._taken += CLEAR * (slot - len(self._taken))
        self._taken[slot : slot + count] = SET * count

    def vacate(self, slot: int, count: int) -> None:
        self._taken[slot : slot + count] = CLEAR * count
        for length, first in self._first_gaps.items():
            self._first_gaps[length] = min(first, max(0, slot - SLOTS_PER_SECTOR - length))
