"""The file allocation table, read and written a window at a time."""

import struct
from collections.abc import Iterator, Sequence
from itertools import compress, count
from operator import ne

from sdpi.block.device import SECTOR, BlockDevice, units_for
from sdpi.formats.clusters.chain import FIRST_CLUSTER

FREE = 0
SHORTEST_WINDOW = 128  # the 32-bit entries in one sector
_LONGEST_WINDOW = 32768
_END_VALUES = 8  # any of the highest eight values ends a chain
_CODES = {16: "H", 32: "I"}
_FAT12_PAIR = 3  # two entries share three bytes


class ChainError(Exception):
    """A chain cannot be followed. The text is shown after the file's path."""

    def __init__(self, kind: str, reason: str) -> None:
        super().__init__(reason)
        self.kind = kind

    @classmethod
    def loop(cls) -> "ChainError":
        return cls("looped-chain", "has a chain of clusters that loops")

    @classmethod
    def broken(cls, reason: str) -> "ChainError":
        return cls("broken-chain", reason)


def windows(span: range) -> Iterator[range]:
    """Cut clusters into growing pieces: a short search reads little, a long one in few calls."""
    start, length = span.start, SHORTEST_WINDOW
    while start < span.stop:
        stop = min(span.stop, start - start % SHORTEST_WINDOW + length)
        yield range(start, stop)
        start, length = stop, min(2 * length, _LONGEST_WINDOW)


class Table:
    """The FAT at `copies[0]`, whose changed sectors go to all of `copies`."""

    def __init__(
        self, device: BlockDevice, copies: Sequence[int], clusters: int, bits: int, value_bits: int
    ) -> None:
        self.copies = copies
        self.clusters = range(FIRST_CLUSTER, FIRST_CLUSTER + clusters)
        self.end = (1 << value_bits) - 1
        self.bad = self.end - _END_VALUES
        self._device = device
        self._bits = bits
        self._has_spare_bits = value_bits < bits
        # Links that are not yet written, so that many short chains can share one write.
        self._links_start = 0
        self._links: list[int] = []

    def __getitem__(self, cluster: int) -> int:
        run = range(cluster, cluster + 1)
        _, data, offset = self._load(run)
        return self._decode(data, offset, run)[0] & self.end

    def read(self, run: range) -> Sequence[int]:
        _, data, offset = self._load(run)
        values = self._decode(data, offset, run)
        if self._has_spare_bits and max(values) > self.end:
            return [value & self.end for value in values]
        return values

    def write(self, first: int, values: Sequence[int]) -> None:
        run = range(first, first + len(values))
        sector, data, offset = self._load(run)
        if self._has_spare_bits and max(old := self._decode(data, offset, run)) > self.end:
            values = [new | was & ~self.end for new, was in zip(values, old, strict=True)]
        patched = bytearray(data)
        if self._bits in _CODES:
            struct.pack_into(f"<{len(run)}{_CODES[self._bits]}", patched, offset, *values)
        else:
            for (at, shift), value in zip(_fat12_places(offset, run), values, strict=True):
                word = int.from_bytes(patched[at : at + 2], "little") & ~(self.end << shift)
                patched[at : at + 2] = (word | value << shift).to_bytes(2, "little")
        data = bytes(patched)
        for copy in self.copies:
            self._device.write(copy + sector, data)

    def is_end(self, value: int) -> bool:
        return value > self.bad

    def follow(self, first: int, most: int) -> Iterator[range]:
        """Yield the runs of a chain, up to its end or to `most` clusters."""
        cluster, landmark, jumps = first, None, 0
        while True:
            if cluster not in self.clusters:
                raise ChainError.broken("leads to a cluster that is free, bad or not on the volume")
            for window in windows(range(cluster, min(self.clusters.stop, cluster + most))):
                values = self.read(window)
                breaks = compress(count(), map(ne, values, count(window.start + 1)))
                length = next(breaks, len(window) - 1) + 1
                yield window[:length]
                cluster, most = values[length - 1], most - length
                if cluster != window.start + length:
                    break
            if not most or self.is_end(cluster):
                return
            if cluster == landmark:
                raise ChainError.loop()
            jumps += 1
            if jumps.bit_count() == 1:  # Brent's method finds a loop within a few laps
                landmark = cluster

    def link(self, runs: Sequence[range]) -> None:
        """Make a whole chain, to which nothing yet points. Call `flush` before anything does."""
        for index, run in enumerate(runs, 1):
            for start in range(run.start, run.stop, _LONGEST_WINDOW):
                if (
                    start != self._links_start + len(self._links)
                    or len(self._links) >= _LONGEST_WINDOW
                ):
                    self.flush()
                    self._links_start = start
                self._links += range(start + 1, min(start + _LONGEST_WINDOW, run.stop) + 1)
            self._links[-1] = runs[index].start if index < len(runs) else self.end

    def flush(self) -> None:
        if links := self._links:
            self._links = []
            self.write(self._links_start, links)

    def relink(self, cluster: int, value: int) -> None:
        """Change the entry of a cluster that is in use."""
        if self.can_tear(cluster):
            self.write(cluster, [self._half_written(cluster, self[cluster], value)])
            self._device.barrier()
        self.write(cluster, [value])

    def can_tear(self, cluster: int) -> bool:
        """Tell whether an entry lies in two sectors, as a few of FAT12's do."""
        return cluster * self._bits % (8 * SECTOR) + self._bits > 8 * SECTOR

    def links_safely(self, last: int, cluster: int) -> bool:
        """Tell whether a chain still ends at `last` when `relink` to `cluster` is half done."""
        return not self.can_tear(last) or self.is_end(self._half_written(last, self.end, cluster))

    def _half_written(self, cluster: int, old: int, new: int) -> int:
        in_first_sector = (1 << -cluster * self._bits % (8 * SECTOR)) - 1
        return new & in_first_sector | old & ~in_first_sector

    def _load(self, run: range) -> tuple[int, bytes, int]:
        """Return the number and contents of the sectors that hold `run`, and its offset there."""
        if self._links:
            self.flush()
        sector, offset = divmod(run.start * self._bits // 8, SECTOR)
        sectors = units_for(run.stop * self._bits, 8 * SECTOR) - sector
        return sector, self._device.read(self.copies[0] + sector, sectors), offset

    def _decode(self, data: bytes, offset: int, run: range) -> Sequence[int]:
        if self._bits in _CODES:
            return struct.unpack_from(f"<{len(run)}{_CODES[self._bits]}", data, offset)
        return [
            int.from_bytes(data[at : at + 2], "little") >> shift & self.end
            for at, shift in _fat12_places(offset, run)
        ]


def _fat12_places(offset: int, run: range) -> Iterator[tuple[int, int]]:
    """Yield each entry's first byte and first bit, where `run` starts at byte `offset`."""
    origin = offset - run.start * _FAT12_PAIR // 2
    return ((origin + cluster * _FAT12_PAIR // 2, cluster % 2 * 4) for cluster in run)
