"""The state of a log, as its boot record gives it: which segment is next, and if that is sane."""

from collections.abc import Iterator
from itertools import takewhile
from weakref import WeakSet

from sdpi.block.layers import Window
from sdpi.block.verify import is_blank
from sdpi.errors import DamagedVolumeError
from sdpi.formats.mat.layout import (
    BOOT_SECTOR,
    FIRST_SEGMENT_SECTOR,
    PARTITION_START,
    BootRecord,
    Ring,
)
from sdpi.formats.mat.segments import blank, find_end, has_records, looks_blank, sectors_of
from sdpi.volume.values import Problem

SALVAGE_ADVICE = "`sdpi log export --salvage` reads every record that is there."


class Reading:
    """One pass over the log. It skips whatever a logger writes after the pass began.

    Otherwise it could pass a part-filled sector, find the next one written, and so miss the
    records between; or it could take the newest records for the oldest.
    """

    def __init__(self, device: Window) -> None:
        self._device = device
        self._stops: dict[range, int] = {}

    def stop_at(self, segment: range, lba: int) -> None:
        self._stops[segment] = min(lba, self._stops.get(segment, lba))

    def sectors_of(self, segment: range) -> Iterator[bytes]:
        for lba, sector in enumerate(sectors_of(self._device, segment), segment.start):
            if self._stops and lba >= self._stops.get(segment, segment.stop):
                return
            yield sector


class Rotation:
    """A log's position in its ring of segments.

    Call `damage` first: the other methods work only if it returns None.
    """

    def __init__(self, device: Window) -> None:
        self.device = device
        self.boot = BootRecord.unpack(device.read(BOOT_SECTOR))
        # A copy of the partition alone still counts sectors as the card did.
        origin = device.origin or PARTITION_START
        self.ring = Ring(origin, device.sectors, self.boot.segment_sectors)
        self._readings: WeakSet[Reading] = WeakSet()

    def damage(self) -> Problem | None:
        """Name what stops the segments from being found or put in order, if anything does."""
        wanted = max(self.device.stated_sectors, FIRST_SEGMENT_SECTOR + 1)
        if self.device.sectors < wanted:
            return Problem(
                "short-card",
                f"The card or image is too short: it holds {self.device.sectors:,} of the "
                f"log's {wanted:,} sectors.",
            )
        if not self.boot.segment_sectors:
            return Problem("bad-segment-size", "The boot record gives a segment size of 0.")
        if self.ring.index_at(self.boot.next_segment) is None:
            return Problem(
                "bad-pointer",
                f"The boot record's pointer to the next segment is {self.boot.next_segment:,}, "
                "and no segment starts at that sector.",
            )
        return None

    def require_sound(self) -> None:
        if problem := self.damage():
            raise DamagedVolumeError(f"{problem.message} Run `sdpi check`; {SALVAGE_ADVICE}")

    @property
    def next(self) -> int:
        """The number of the segment that will be entered next, which is the oldest."""
        return self.ring.index_at(self.boot.next_segment) or 0

    def current(self) -> int:
        """Return the number of the segment that is being written."""
        ring = self.ring
        if self.next or any(has_records(self.device, ring[back].start) for back in (-1, -2)):
            return (self.next - 1) % len(ring)
        # The pointer is as it was formatted: the log is new, or its writer never moves it.
        written = takewhile(lambda head: has_records(self.device, head), ring.heads)
        return max(0, sum(1 for _ in written) - 1)

    def room(self, index: int) -> range:
        """Return the sectors of a segment that follow its last record."""
        segment = self.ring[index]
        return range(find_end(self.device, segment), segment.stop)

    def unused(self) -> Iterator[range]:
        """Yield the spans that no writer has reached, as far as a look at each segment shows."""
        current = self.current()
        if looks_blank(self.device, room := self.room(current)):
            yield room[1:]  # the first marks the end of the log
        if all(is_blank(self.device.read(head)) for head in self.ring.heads[current + 1 :]):
            yield range(room.stop, self.ring.sectors)

    def begin_reading(self) -> Reading:
        self._readings.add(reading := Reading(self.device))
        return reading

    def stop_readings_at(self, index: int, lba: int) -> None:
        """End a segment at this sector, for each reading that has begun."""
        for reading in self._readings:
            reading.stop_at(self.ring[index], lba)

    def enter(self, index: int) -> None:
        """Blank a segment, and only then make it the newest."""
        self.stop_readings_at(index, self.ring[index].start)
        blank(self.device, self.ring[index])
        self.point_at(index + 1)

    def point_at(self, index: int) -> None:
        pointer = self.ring.pointer_to(index)
        if pointer != self.boot.next_segment:
            self.boot.next_segment = pointer
            self.store()

    def store(self) -> None:
        self.device.write(BOOT_SECTOR, self.boot.pack())
        self.device.barrier()
