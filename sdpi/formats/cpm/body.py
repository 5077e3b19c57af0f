"""The contents of a file. Changes go to free blocks, which `commit` enters in the directory."""

import errno
from collections.abc import Callable, Iterator, Sequence

from sdpi.block.device import SECTOR, Buffer, units_for
from sdpi.formats.cpm.geometry import RECORD, DataArea
from sdpi.volume.driver import FileBody

END_OF_TEXT = b"\x1a"


class Contents:
    """The bytes of a list of blocks, in which 0 is a hole."""

    def __init__(self, area: DataArea, blocks: Sequence[int]) -> None:
        self._area, self._block_size = area, area.geometry.block_size
        self.blocks = list(blocks)

    def read(self, offset: int, count: int) -> bytes:
        runs = self._runs(offset, count)
        return b"".join(self._area.read(at, n) if at else bytes(n) for at, n in runs)

    def write(self, offset: int, data: Buffer) -> None:
        rest = memoryview(data)
        for position, length in self._runs(offset, len(rest)):
            self._area.write(position, rest[:length])
            rest = rest[length:]

    def _runs(self, offset: int, count: int) -> Iterator[tuple[int, int]]:
        """Yield (position, length) for each run of neighbours. A hole's position is 0."""
        blocks, size = self.blocks, self._block_size
        while count > 0:
            first, skip = divmod(offset, size)
            stop, limit = first + 1, units_for(offset + count, size)
            while stop < limit and blocks[first] and blocks[stop] == blocks[stop - 1] + 1:
                stop += 1
            length = min(count, (stop - first) * size - skip)
            yield blocks[first] and blocks[first] * size + skip, length
            offset, count = offset + length, count - length


def padded(data: bytes) -> bytes:
    """Pad to a whole sector with Ctrl-Z, as CP/M ends a text, so the write needs no read."""
    return data + END_OF_TEXT * (-len(data) % SECTOR)


class Body(FileBody):
    """An open file.

    `find_blocks(total, count)` returns `count` free blocks for a file that will have `total`,
    and `enter(blocks, size)` writes its entries.
    """

    def __init__(
        self,
        area: DataArea,
        blocks: Sequence[int],
        size: int,
        find_blocks: Callable[[int, int], list[int]],
        enter: Callable[[Sequence[int], int], None],
    ) -> None:
        self._area, self._block_size = area, area.geometry.block_size
        self._contents = Contents(area, blocks)
        self._find_blocks, self._enter = find_blocks, enter
        self.size = size
        #: The blocks that the directory gives to the file, and the size that it gives.
        self._entered, self._entered_size = set(blocks), size

    @property
    def blocks(self) -> list[int]:
        return self._contents.blocks

    @property
    def reserved(self) -> set[int]:
        """The blocks that this file has taken, but that the directory still shows as free."""
        return set(self.blocks) - self._entered

    def read(self, offset: int, count: int) -> bytes:
        return self._contents.read(offset, count)

    def write(self, offset: int, data: Buffer) -> None:
        self._prepare(offset + len(data))
        self._contents.write(offset, data)

    def resize(self, size: int) -> None:
        old = self.size
        self._prepare(size)
        self._contents.write(old, bytes(max(0, size - old)))
        del self.blocks[units_for(size, self._block_size) :]
        self.size = size

    def commit(self) -> None:
        padding = END_OF_TEXT * (-self.size % RECORD)
        # Padding must not land on bytes that the entries on the card still count as content.
        if padding and self.size < self._entered_size and self.blocks[-1] in self._entered:
            if fresh := self._spare_block():
                self._copy(len(self.blocks) - 1, fresh)
            else:
                self._enter(self.blocks, self.size)
        self._contents.write(self.size, padding)
        self._enter(self.blocks, self.size)
        self._entered, self._entered_size = set(self.blocks), self.size

    def _prepare(self, end: int) -> None:
        """Make every byte up to `end` writable, or raise and change nothing."""
        size, blocks = max(end, self.size), self.blocks
        total = units_for(size, self._block_size)
        to_copy = [index for index, block in enumerate(blocks) if not block]
        # Bytes added to the old last record would show in the old file, so copy its block.
        is_touched = self.size < end and (self.size % RECORD or self.size < self._entered_size)
        if is_touched and self.size % self._block_size and blocks[-1] in self._entered - {0}:
            to_copy.append(len(blocks) - 1)
        count = len(to_copy) + total - len(blocks)
        try:
            fresh = self._find_blocks(total, count)
        except OSError as error:
            if error.errno != errno.ENOSPC or self.size >= self._entered_size:
                raise
            self.commit()  # the file was cut short on purpose, and now its old room is needed
            self._prepare(end)
            return
        for index, block in zip(to_copy, fresh, strict=False):
            self._copy(index, block)
        blocks += fresh[len(to_copy) :]
        self.size = size

    def _spare_block(self) -> int | None:
        try:
            return self._find_blocks(len(self.blocks), 1)[0]
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise
            return None

    def _copy(self, index: int, block: int) -> None:
        start = index * self._block_size
        data = self.read(start, min(self._block_size, self.size - start))
        self.blocks[index] = block
        self._contents.write(start, data)
