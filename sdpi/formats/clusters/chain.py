"""Sets of clusters, and the bytes that they hold. Work is by the run, never by the cluster."""

import mmap
from array import array
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from itertools import accumulate, pairwise

from sdpi.block.device import SECTOR, BlockDevice, Buffer, sectors_for, units_for

FIRST_CLUSTER = 2
CLEAR, SET = b"\0", b"\1"  # a cluster's byte in a string of flags


def runs_of(flag: bytes, flags: bytes, first: int) -> Iterator[range]:
    """Yield the runs that have `flag`, where `flags` starts at cluster `first`."""
    other = SET if flag == CLEAR else CLEAR
    stop = 0
    while (start := flags.find(flag, stop)) >= 0:
        if (stop := flags.find(other, start)) < 0:
            stop = len(flags)
        yield range(first + start, first + stop)


class Chain:
    """The clusters of one file, in order."""

    __slots__ = ("_bounds", "_starts")

    def __init__(self, runs: Iterable[range] = ()) -> None:
        self._starts = array("Q")
        self._bounds = array("Q", [0])  # how many clusters come before each run, and in all
        self.extend(runs)

    def __len__(self) -> int:
        return self._bounds[-1]

    def __getitem__(self, place: int) -> int:
        index = bisect_right(self._bounds, place) - 1
        return self._starts[index] + place - self._bounds[index]

    def __contains__(self, cluster: int) -> bool:
        if len(self._starts) == 1:
            return 0 <= cluster - self._starts[0] < self._bounds[1]
        return any(cluster in run for run in self.runs())

    @property
    def first(self) -> int:
        """The first cluster, or 0 as an entry stores it for an empty file."""
        return self._starts[0] if self._starts else 0

    @property
    def last(self) -> int:
        return self._starts[-1] + self._bounds[-1] - self._bounds[-2] - 1 if self._starts else 0

    def extend(self, runs: Iterable[range]) -> None:
        starts, bounds = self._starts, self._bounds
        for run in filter(None, runs):
            if starts and run.start == starts[-1] + bounds[-1] - bounds[-2]:
                bounds[-1] += len(run)
            else:
                starts.append(run.start)
                bounds.append(bounds[-1] + len(run))

    def runs(self, start: int = 0, stop: int | None = None) -> Iterable[range]:
        """Return the clusters at places `start` to `stop` of the chain."""
        stop = self._bounds[-1] if stop is None else stop
        if len(self._starts) == 1 and start < stop:
            return (range(self._starts[0] + start, self._starts[0] + stop),)
        return self._each_run(start, stop)

    def _each_run(self, start: int, stop: int) -> Iterator[range]:
        index = bisect_right(self._bounds, start) - 1
        while start < stop:
            end = min(stop, self._bounds[index + 1])
            shift = self._starts[index] - self._bounds[index]
            yield range(start + shift, end + shift)
            start, index = end, index + 1

    def part(self, start: int, stop: int | None = None) -> "Chain":
        return Chain(self.runs(start, stop))

    def divided(self, counts: Iterable[int]) -> list[list[range]]:
        """Cut the chain into parts of so many clusters each, and return the runs of each part."""
        return [[*self.runs(*ends)] for ends in pairwise(accumulate(counts, initial=0))]


class ClusterSet:
    """A flag for each cluster. Only the pages on which one is set take memory."""

    def __init__(self, stop: int) -> None:
        self._flags = mmap.mmap(-1, stop, flags=mmap.MAP_PRIVATE)

    def put(self, run: range, flag: bytes) -> None:
        self._flags[run.start : run.stop] = flag * len(run)

    def first_in(self, run: range) -> int | None:
        """Return the first cluster of `run` that is in the set."""
        found = self._flags.find(SET, run.start, run.stop)
        return None if found < 0 else found

    def flags(self, run: range) -> bytes:
        return self._flags[run.start : run.stop]


class Region:
    """The bytes of a chain whose unit 0 would be at sector `origin`."""

    def __init__(self, device: BlockDevice, origin: int, unit_sectors: int, chain: Chain) -> None:
        self.device = device
        self.chain = chain
        self._origin = origin * SECTOR
        self._unit = unit_sectors * SECTOR

    @classmethod
    def fixed(cls, device: BlockDevice, sectors: range) -> "Region":
        return cls(device, 0, 1, Chain([sectors]))

    @property
    def size(self) -> int:
        return len(self.chain) * self._unit

    def spans(self, offset: int, count: int) -> Iterator[tuple[int, int]]:
        """Say where `count` bytes lie on the device, as (address, length)."""
        first, skip = divmod(offset, self._unit)
        for run in self.chain.runs(first, units_for(offset + count, self._unit)) if count else ():
            length = min(count, len(run) * self._unit - skip)
            yield self._origin + run.start * self._unit + skip, length
            count, skip = count - length, 0

    def read(self, offset: int, count: int) -> bytes:
        if 0 < count <= SECTOR - (skip := offset % SECTOR):
            return self.device.read(self._sector_of(offset))[skip : skip + count]
        pieces = []
        for address, length in self.spans(offset, count):
            lba, skip = divmod(address, SECTOR)
            pieces.append(self.device.read(lba, sectors_for(skip + length))[skip : skip + length])
        return b"".join(pieces)

    def write(self, offset: int, data: Buffer, *, at_end: bool = False) -> None:
        """Write bytes. With `at_end`, what follows them in their last sector need not be kept."""
        skip = offset % SECTOR
        if not at_end and 0 < len(data) < SECTOR and skip + len(data) <= SECTOR:
            sector = self.device.read(lba := self._sector_of(offset))
            self.device.write(lba, b"".join((sector[:skip], data, sector[skip + len(data) :])))
            return
        rest = memoryview(data)
        for address, length in self.spans(offset, len(rest)):
            lba, skip = divmod(address, SECTOR)
            spare = -(skip + length) % SECTOR
            piece: Buffer = data if length == len(data) else rest[:length]  # bytes need no copy
            if skip or spare:
                head = self.device.read(lba)[:skip] if skip else b""
                tail = bytes(spare)
                if spare and not at_end:
                    tail = self.device.read((address + length) // SECTOR)[-spare:]
                piece = b"".join((head, piece, tail))
            self.device.write(lba, piece)
            rest = rest[length:]

    def zero(self, start: int, stop: int) -> None:
        """Write zeros from `start` to the end of the sector in which `stop` falls."""
        if start < stop:
            ragged = -start % SECTOR
            self.write(start, bytes(ragged))
            for address, length in self.spans(start + ragged, max(0, stop - start - ragged)):
                self.device.zero(address // SECTOR, sectors_for(length))

    def _sector_of(self, offset: int) -> int:
        index, skip = divmod(offset, self._unit)
        return (self._origin + self.chain[index] * self._unit + skip) // SECTOR
