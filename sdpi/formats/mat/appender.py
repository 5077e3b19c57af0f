"""Find the end of a MAT log, and write records there in an order that survives a power cut."""

from sdpi.block.device import SECTOR
from sdpi.block.verify import is_blank
from sdpi.formats.mat.rotation import Rotation
from sdpi.formats.mat.segments import WRITE_RUN, blank
from sdpi.volume.driver import Appender
from sdpi.volume.records import STANDARD

_SECTOR_ROOM = STANDARD.per_sector * STANDARD.size
_NEW_SECTOR = bytes(SECTOR)


class MatAppender(Appender):
    def __init__(self, rotation: Rotation) -> None:
        self._rotation = rotation
        self._device = rotation.device
        self._first_segment: int | None = None
        self._segment = self._rotation.current()
        self._room = self._rotation.room(self._segment)  # the sectors that can take records
        self._tail, self._tail_filled = _NEW_SECTOR, 0  # the first of them
        self._entered = self._room != self._rotation.ring[self._segment]
        self._known_blank = False
        if self._entered:
            last = self._device.read(self._room.start - 1)
            if (filled := STANDARD.filled(last)) < _SECTOR_ROOM:
                self._tail, self._tail_filled = last, filled
                self._room = range(self._room.start - 1, self._room.stop)

    def append(self, records: bytearray) -> int:
        self._make_room()
        # A part-filled sector is written alone. If the next reached the card first, a power
        # cut could leave a gap in the records that nothing shows.
        run = self._room[: 1 if self._tail_filled else WRITE_RUN]
        taken = records[: len(run) * _SECTOR_ROOM - self._tail_filled]
        data = self._tail[: self._tail_filled] + taken
        pieces = [data[at : at + _SECTOR_ROOM] for at in range(0, len(data), _SECTOR_ROOM)]
        sectors = [pieces[0] + self._tail[len(pieces[0]) :]]
        sectors += [piece.ljust(SECTOR, b"\0") for piece in pieces[1:]]
        self._rotation.stop_readings_at(self._segment, self._room.start + bool(self._tail_filled))
        self._clear_ahead(len(sectors))
        self._device.write(self._room.start, b"".join(sectors))
        self._device.barrier()
        full, self._tail_filled = divmod(len(data), _SECTOR_ROOM)
        self._tail = sectors[-1] if self._tail_filled else _NEW_SECTOR
        self._room = self._room[full:]
        return len(taken)

    def _make_room(self) -> None:
        ring = self._rotation.ring
        if not self._room:
            self._segment, self._entered = (self._segment + 1) % len(ring), False
        if not self._entered:
            self._rotation.enter(self._segment)
            self._room = ring[self._segment]
            self._entered = self._known_blank = True
            self.lapped |= self._segment == self._first_segment
        if self._first_segment is None:
            self._first_segment = self._segment

    def _clear_ahead(self, count: int) -> None:
        """Blank any old records that would directly follow the next `count` sectors."""
        if self._known_blank:
            return
        ahead = self._room[1:]
        reached = ahead[:count]
        if reached and not is_blank(self._device.read(reached.start, len(reached))):
            blank(self._device, ahead)
            self._known_blank = True
