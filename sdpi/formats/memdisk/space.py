"""The free space as it is planned in memory, before any of it is written."""

import errno
from bisect import bisect_left
from collections.abc import Iterable, Iterator

from sdpi.block.device import SECTOR
from sdpi.errors import os_error
from sdpi.formats.memdisk.layout import (
    ENTRY_SIZES,
    MEMORY,
    SMALLEST_AREA,
    Header,
    Link,
    area_bytes,
    straddles,
)

_NOTHING = range(0)


class FreeSpace:
    """Runs of free addresses, merged, and in order from the first memory."""

    def __init__(self, origin: int, spans: Iterable[range] = ()) -> None:
        self._origin = origin
        self._spans: list[range] = []
        self._reserved = _NOTHING
        self.give(*spans)

    def copy(self, reserved: range = _NOTHING) -> "FreeSpace":
        """Return a copy to plan with, which puts no new structure on `reserved`."""
        other = FreeSpace(self._origin)
        other._spans, other._reserved = self._spans.copy(), reserved
        return other

    def chain(self) -> list[range]:
        """Return the free areas. A run too short for a link is left out until it can be merged."""
        return [span for span in self._spans if len(span) >= SMALLEST_AREA]

    def give(self, *spans: range) -> None:
        for span in filter(None, spans):
            start, stop = span.start, span.stop
            first = last = self._index(start)
            if first and self._spans[first - 1].stop == start and start % MEMORY:
                first -= 1
                start = self._spans[first].start
            if following := self.after(span):
                stop, last = following.stop, last + 1
            self._spans[first:last] = [range(start, stop)]

    def after(self, structure: range) -> range:
        """Return the free addresses into which a structure could grow."""
        index = self._index(structure.stop)
        if structure.stop % MEMORY and index < len(self._spans):
            following = self._spans[index]
            return following if following.start == structure.stop else _NOTHING
        return _NOTHING

    def grow(self, structure: range, size: int, most: int = MEMORY) -> range:
        """Extend a structure to `size` bytes, or as far towards that as there is room."""
        if not (room := self.after(structure)):
            return structure
        stop = _end(structure.start, size, room.stop)
        stop = min(stop, structure.start + most)
        self._take(room, range(room.start, stop))
        return range(structure.start, stop)

    def take_entry(self, size: int) -> range:
        """Place an entry with its header in one sector, so that no cut can tear its fields."""
        for span, start in self._openings():
            if straddles(start, range(Header.SIZE)):
                start = max(start + -start % SECTOR, start + SMALLEST_AREA)
            entry = range(start, _end(start, size, span.stop))
            if len(entry) >= size and len(entry) in ENTRY_SIZES:
                return self._take(span, entry)
        raise full()

    def take_areas(self, size: int) -> list[range]:
        """Place `size` bytes of data: in one area if any will do, or else in the first few."""
        openings = [(s, start) for s, start in self._openings() if s.stop - start >= SMALLEST_AREA]
        whole = [(s, start) for s, start in openings if s.stop - start >= Link.SIZE + size]
        areas = []
        for span, start in whole or openings:
            if size <= 0:
                break
            areas.append(self._take(span, range(start, _end(start, Link.SIZE + size, span.stop))))
            size -= area_bytes(areas[-1])
        if size > 0:
            raise full()
        return areas

    def _openings(self) -> Iterator[tuple[range, int]]:
        for span in self._spans:
            yield span, self._reserved.stop if span.start in self._reserved else span.start

    def _take(self, span: range, part: range) -> range:
        index = self._index(span.start)
        rest = (range(span.start, part.start), range(part.stop, span.stop))
        self._spans[index : index + 1] = filter(None, rest)
        return part

    def _index(self, address: int) -> int:
        return bisect_left(self._spans, self._rank(address), key=lambda s: self._rank(s.start))

    def _rank(self, address: int) -> tuple[bool, int]:
        return address < self._origin, address


def _end(start: int, size: int, limit: int) -> int:
    """Return where a structure ends. It absorbs a remainder too short to be a free area."""
    return limit if limit - (start + size) < SMALLEST_AREA else start + size


def full() -> OSError:
    return os_error(errno.ENOSPC, message="The volume is full. Remove something, and try again")
