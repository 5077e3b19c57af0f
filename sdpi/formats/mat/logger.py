"""Append records to a log, so that a power cut takes none that was flushed."""

import atexit
import errno
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Self

from sdpi.block.device import SECTOR
from sdpi.block.verify import is_blank
from sdpi.errors import os_error
from sdpi.formats.mat.payload import STANDARD, Moment, Packer
from sdpi.formats.mat.rotation import Rotation
from sdpi.formats.mat.segments import WRITE_RUN, blank

_SECTOR_ROOM = STANDARD.per_sector * STANDARD.size
_RUN_ROOM = WRITE_RUN * _SECTOR_ROOM
_NEW_SECTOR = bytes(SECTOR)


class Logger:
    """Carries on where the log ends. Get one from `MatVolume.logger`, and close it.

    Records wait in memory until `flush`, or until 16 sectors' worth have gathered.
    """

    def __init__(
        self,
        rotation: Rotation,
        value_type: str,
        guard: Callable[[], AbstractContextManager[object]],
    ) -> None:
        self._pack = Packer(value_type)
        self._rotation = rotation
        self._device = rotation.device
        self._guard = guard
        self._waiting = bytearray()
        self._unflushed = False
        self.closed = False
        #: How many records this logger has written to the card.
        self.written = 0
        #: Whether the log has come full circle, and lost some of those.
        self.lapped = False
        self._first_segment: int | None = None
        self._resume()
        atexit.register(self.close)  # as for a file that a program forgets

    def append(self, time: Moment, sensor: float, value: float) -> None:
        """Add a record. `time` is a datetime or Unix time, and is kept to the whole second."""
        self._require_open()
        self._waiting += self._pack(time, sensor, value)
        if len(self._waiting) >= _RUN_ROOM:
            self._write_waiting(flush=False)

    def flush(self) -> None:
        """Return once a power cut could take none of the records appended so far."""
        self._require_open()
        if self._waiting or self._unflushed:
            self._write_waiting(flush=True)

    def close(self) -> None:
        """Flush and finish. Closing the volume or the disk does this."""
        atexit.unregister(self.close)
        if not self.closed:
            try:
                self.flush()
            finally:
                self.closed = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def _require_open(self) -> None:
        if self.closed:
            raise os_error(errno.EBADF, message="The logger is closed. Open another")

    def _resume(self) -> None:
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

    def _write_waiting(self, flush: bool) -> None:
        with self._guard():
            try:
                while self._waiting:
                    self._make_room()
                    self._write_run()
                if flush:
                    self._device.flush()
                self._unflushed = not flush
            except BaseException:
                self.closed = True  # cut off, so only the card knows where the log now ends
                raise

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

    def _write_run(self) -> None:
        """Write as many of the waiting records as one transfer takes."""
        # A part-filled sector goes alone: overtaken by the next, it would leave a gap unseen.
        run = self._room[: 1 if self._tail_filled else WRITE_RUN]
        taken = self._waiting[: len(run) * _SECTOR_ROOM - self._tail_filled]
        records = self._tail[: self._tail_filled] + taken
        pieces = [records[at : at + _SECTOR_ROOM] for at in range(0, len(records), _SECTOR_ROOM)]
        sectors = [pieces[0] + self._tail[len(pieces[0]) :]]
        sectors += [piece.ljust(SECTOR, b"\0") for piece in pieces[1:]]
        self._clear_ahead(len(sectors))
        self._device.write(self._room.start, b"".join(sectors))
        self._device.barrier()
        full, self._tail_filled = divmod(len(records), _SECTOR_ROOM)
        self._tail = sectors[-1] if self._tail_filled else _NEW_SECTOR
        self._room = self._room[full:]
        self.written += len(taken) // STANDARD.size
        del self._waiting[: len(taken)]

    def _clear_ahead(self, count: int) -> None:
        """See that writing `count` sectors cannot join stale records on to the log."""
        if self._known_blank:
            return
        ahead = self._room[1:]
        reached = ahead[:count]
        if reached and not is_blank(self._device.read(reached.start, len(reached))):
            blank(self._device, ahead)
            self._known_blank = True
