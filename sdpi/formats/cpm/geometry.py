"""A drive's geometry, which only the machine's BIOS records, and access to the drive's blocks."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from sdpi.block.device import SECTOR, BlockDevice, Buffer, sectors_for, units_for

RECORD = 128
ENTRY_SIZE = 32
EXTENT_SIZE = 16 << 10  # a logical extent
EXTENT_RECORDS = EXTENT_SIZE // RECORD
POINTER_BYTES = 16  # in one directory entry


@dataclass(frozen=True)
class Geometry:
    """Reserved tracks, then numbered blocks, of which the first few hold the directory."""

    name: str
    size: int  # bytes, with the reserved ones
    reserved: int  # bytes
    block_size: int
    entries: int
    #: The place of each logical sector in its track (or its disk), where they are out of order.
    skew: tuple[int, ...] = ()
    sector_size: int = SECTOR
    #: Bytes before the drive, counted from the start of its window.
    offset: int = 0
    #: Overrides for the few BIOSes that do not use the calculated values.
    odd_directory_blocks: int | None = None
    odd_extents: int | None = None
    #: ISX counts the unused bytes of a file's last record, where others count the used ones.
    counts_unused: bool = False

    @cached_property
    def blocks(self) -> int:
        return (self.size - self.reserved) // self.block_size

    @cached_property
    def directory_blocks(self) -> int:
        return self.odd_directory_blocks or units_for(self.entries * ENTRY_SIZE, self.block_size)

    @cached_property
    def pointer_size(self) -> int:
        return 1 if self.blocks <= 256 else 2

    @cached_property
    def extents(self) -> int:
        """The logical extents that one directory entry spans."""
        most = POINTER_BYTES // self.pointer_size * self.block_size // EXTENT_SIZE
        return self.odd_extents or most

    @cached_property
    def entry_blocks(self) -> int:
        """The blocks that one directory entry can point to."""
        return self.extents * EXTENT_SIZE // self.block_size

    @property
    def sectors(self) -> int:
        return sectors_for(self.offset + self.size)

    def address(self, position: int) -> int:
        """Find a byte, counted from the start of block 0, in the drive's window."""
        logical = self.reserved + position
        if self.skew:
            number = logical // self.sector_size % len(self.skew)
            logical += (self.skew[number] - number) * self.sector_size
        return self.offset + logical

    def spans(self, position: int, count: int) -> Iterator[range]:
        """Yield the addresses of `count` bytes from `position`, in their logical order."""
        while count:
            length = min(count, self.sector_size - position % self.sector_size)
            length = length if self.skew else count
            address = self.address(position)
            yield range(address, address + length)
            position, count = position + length, count - length

    def sectors_of(self, position: int, count: int) -> Iterator[range]:
        """Yield the card's sectors that hold these bytes."""
        for span in self.spans(position, count):
            yield range(span.start // SECTOR, sectors_for(span.stop))

    @cached_property
    def directory_sectors(self) -> list[int]:
        runs = self.sectors_of(0, self.entries * ENTRY_SIZE)
        return sorted({lba for run in runs for lba in run})


def skew_table(track_sectors: int, step: int) -> tuple[int, ...]:
    """Lay out a track with `step` places from each sector to the next."""
    places: dict[int, None] = {}
    place = 0
    while len(places) < track_sectors:
        while place in places:
            place = (place + 1) % track_sectors
        places[place] = None
        place = (place + step) % track_sectors
    return tuple(places)


class DataArea:
    """A drive's blocks as one run of bytes."""

    def __init__(self, device: BlockDevice, geometry: Geometry) -> None:
        self.device, self.geometry = device, geometry
        self._end = device.size

    @property
    def is_cut_short(self) -> bool:
        return self._end < self.geometry.offset + self.geometry.size

    def holds(self, position: int, count: int) -> bool:
        """Tell whether these bytes are there, for an image may end early."""
        return all(span.stop <= self._end for span in self.geometry.spans(position, count))

    def read(self, position: int, count: int) -> bytes:
        pieces = []
        for span in self.geometry.spans(position, count):
            lba, skip = divmod(span.start, SECTOR)
            stop = skip + len(span)
            pieces.append(self.device.read(lba, sectors_for(stop))[skip:stop])
        return b"".join(pieces)

    def write(self, position: int, data: Buffer) -> None:
        rest = memoryview(data)
        for span in self.geometry.spans(position, len(rest)):
            lba, skip = divmod(span.start, SECTOR)
            spare = -span.stop % SECTOR
            head = self.device.read(lba)[:skip] if skip else b""
            tail = self.device.read(span.stop // SECTOR)[-spare:] if spare else b""
            self.device.write(lba, b"".join((head, rest[: len(span)], tail)))
            rest = rest[len(span) :]
