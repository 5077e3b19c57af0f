"""The slot table, and the moves that keep every image whole across a power cut."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from sdpi.block.device import SECTOR, pad, sectors_for
from sdpi.block.queue import EntryQueue
from sdpi.block.spans import overlap
from sdpi.errors import DamagedVolumeError
from sdpi.formats.memsds.layout import SLOTS, TABLE, Slot, home, unpack_name
from sdpi.volume.values import MISSING_DATA, Problem


class SlotTable:
    """The 128 entries.

    MinOS follows an entry's pointer when it loads. So an image can live for a moment in an
    empty slot's sectors, while its own are rewritten.
    """

    def __init__(self, queue: EntryQueue) -> None:
        self._queue, self._device = queue, queue.below
        self.slots = Slot.unpack_all(queue.read(TABLE.start, len(TABLE)))

    def live(self) -> dict[int, Slot]:
        return {number: slot for number, slot in enumerate(self.slots) if slot.is_live}

    def empty(self) -> list[int]:
        return [number for number, slot in enumerate(self.slots) if not slot.is_live]

    def spare(self) -> int | None:
        """Pick an empty slot to borrow: the highest, which MinOS users reach last."""
        return next((n for n in reversed(self.empty()) if not self._images_in_sectors_of(n)), None)

    def read(self, number: int) -> bytes:
        slot = self.slots[number]
        if not slot.is_in_bounds:
            raise DamagedVolumeError(f"{self._title(number)} points outside the slots' sectors.")
        return self._device.read(slot.start, sectors_for(slot.size))[: slot.size]

    def set(self, number: int, slot: Slot) -> None:
        """Write one entry, after all that was written before."""
        lba, offset = divmod(TABLE.start * SECTOR + number * Slot.SIZE, SECTOR)
        sector = bytearray(self._queue.read(lba))
        sector[offset : offset + Slot.SIZE] = slot.pack()
        self._queue.write(lba, sector)
        if self.slots[number].is_live:
            self._queue.free()
        self.slots[number] = slot

    def write(self, number: int, slot: Slot, data: bytes, lodging: int | None = None) -> None:
        """Write the data to the sectors of slot `lodging` (by default its own), then the entry."""
        start = home(number if lodging is None else lodging).start
        self._queue.reclaim()
        self._device.write(start, pad(data))
        self.set(number, replace(slot, start_high=0, start=start, sectors=sectors_for(len(data))))

    def overwrites_itself(self, number: int) -> bool:
        """Tell whether writing to the slot's own sectors would touch its present image."""
        return number in self._images_in_sectors_of(number)

    def vacate(self, number: int) -> None:
        """Move back any other image that an interrupted change left in this slot's sectors."""
        for other in self._images_in_sectors_of(number):
            if other != number:
                if not self._can_move_back(other):
                    raise DamagedVolumeError(
                        f"{self._title(other)} overlaps slot {number}. Run `sdpi check`."
                    )
                self.move_back(other)

    def move_back(self, number: int) -> None:
        self.write(number, self.slots[number], self.read(number))

    def problems(self) -> Iterator[Problem]:
        for number, slot in self.live().items():
            title = self._title(number)
            if not slot.is_in_bounds:
                yield Problem("bad-pointer", f"{title} points outside the slots' sectors.")
            elif slot.sectors and slot.data.stop > self._device.sectors:
                yield Problem(MISSING_DATA, f"{title} lies beyond the end of the image.")
            elif slot.sectors and slot.start != home(number).start:
                message = f"{title} is not in its own sectors, where MinOS could save over it."
                if self._can_move_back(number):
                    fix = partial(self.move_back, number)
                    yield Problem("misplaced-slot", message, "Move it back.", fix=fix)
                else:
                    yield Problem("misplaced-slot", message)
            elif slot.size < slot.stated_size:
                yield Problem("short-slot", self.shortfall(number), harmless=slot.lacks_last_byte)

    def shortfall(self, number: int) -> str:
        slot = self.slots[number]
        cause = " MinOS drops the last byte when it saves." if slot.lacks_last_byte else ""
        return (
            f"{self._title(number)} should have {slot.stated_size} bytes, but its sectors hold "
            f"only {slot.size}.{cause}"
        )

    def _can_move_back(self, number: int) -> bool:
        fits = home(number).stop <= self._device.sectors
        return fits and self.slots[number].is_in_bounds and not self._images_in_sectors_of(number)

    def _images_in_sectors_of(self, number: int) -> list[int]:
        return [
            other
            for other, slot in self.live().items()
            if slot.is_in_bounds and overlap(slot.data, home(number))
        ]

    def _title(self, number: int) -> str:
        return f"Slot {number} ({unpack_name(self.slots[number].name)})"


def blank_table() -> bytes:
    return b"".join(Slot.blank(number).pack() for number in range(SLOTS))
