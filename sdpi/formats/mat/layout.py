"""MAT's boot record, and the ring of segments that follows it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

from sdpi.block.device import BOOT_SIGNATURE
from sdpi.block.record import U32, Record

SIGNATURES = (b"MAT", b"TAM")  # the format's README can be read either way round
DISK_SIGNATURE = b"MAT\0"
PARTITION_TYPE = 0x6F
PARTITION_START = 1
BOOT_SECTOR = 0
FIRST_SEGMENT_SECTOR = 1
ADDRESSABLE_SECTORS = 2**32


class BootRecord(Record):
    before: Annotated[bytes, "87s"] = b""
    signature: Annotated[bytes, "3s"] = SIGNATURES[0]
    next_segment: U32 = 0  # a sector of the card, not of the partition
    segment_sectors: U32 = 0
    after: Annotated[bytes, "412s"] = b""
    boot_signature: Annotated[bytes, "2s"] = BOOT_SIGNATURE


@dataclass(frozen=True)
class Ring:
    """Where the segments lie. A segment is a range of the partition's sectors."""

    origin: int  # the partition's first sector on the card
    sectors: int
    segment_sectors: int

    def __len__(self) -> int:
        return len(self.heads)

    def __getitem__(self, index: int) -> range:
        """Return a segment, counting round the ring. The last may be short."""
        head = self.heads[index % len(self)]
        return range(head, min(head + self.segment_sectors, self.sectors))

    @property
    def heads(self) -> range:
        """The first sector of each segment."""
        return range(FIRST_SEGMENT_SECTOR, self.sectors, self.segment_sectors)

    def lap(self, first: int = 0) -> Iterator[range]:
        """Yield every segment once, starting at number `first`."""
        heads, split = self.heads, first % len(self)
        for part in (heads[split:], heads[:split]):
            for head in part:
                yield range(head, min(head + self.segment_sectors, self.sectors))

    def pointer_to(self, index: int) -> int:
        """Return what the boot record holds when this segment is the next."""
        return self.origin + self[index].start

    def index_at(self, pointer: int) -> int | None:
        """Return the number of the segment that a pointer names, or None if it names none."""
        sector = pointer - self.origin
        if sector in self.heads:
            return self.heads.index(sector)
        # A writer may store the sector past the last segment, and wrap only when it gets there.
        return 0 if sector in (self.sectors, self.heads[-1] + self.segment_sectors) else None
