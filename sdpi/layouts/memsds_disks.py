"""The eight virtual disks of Mem-SDS, which stand at fixed places and which no table lists.

The firmware formats one without touching sector 0, so they can stand beside partitions.
"""

from collections.abc import Iterator, Sequence

from sdpi.block.spans import complement, overlap
from sdpi.errors import InputError
from sdpi.formats.memsds.layout import BLANK_NAME, DISK_SECTORS, DISK_STRIDE, DISKS, MAGIC, TABLE
from sdpi.formats.registry import Format, recognise
from sdpi.layouts.layout import Layout, Region

_DISKS = [
    Region(n, range(n * DISK_STRIDE, n * DISK_STRIDE + DISK_SECTORS), f"Mem-SDS disk {n}")
    for n in range(DISKS)
]


class MemSdsDisks(Layout):
    def regions(self) -> Iterator[Region]:
        return (disk for disk in _DISKS if self.recognise(disk))

    def recognise(self, region: Region) -> Format | None:
        return recognise(region.window(self.card), among=["memsds"])

    def possible_starts(self) -> list[int]:
        return [disk.span.start for disk in _DISKS if disk.span.start < self.card.sectors]

    def idle_sectors(self) -> list[range]:
        disks = [disk.span for disk in _DISKS if self._has_traces(disk.span.start)]
        return complement(disks, range(self.card.sectors))

    def region_to_format(self, number: int | None, format_name: str) -> Region:
        if not 0 <= (number or 0) < DISKS:
            raise InputError(f"Virtual disks run from 0 to {DISKS - 1}, not to {number}.")
        return _DISKS[number or 0]

    def takes_card(self, region: Region, others: Sequence[Layout]) -> bool:
        """True if another layout is damaged, uses the disk's sectors, or uses its number."""
        return any(
            other.damage()
            or any(overlap(region.span, claim) for claim in other.claims())
            or any(r.number == region.number and other.recognise(r) for r in other.regions())
            for other in others
        )

    def _has_traces(self, start: int) -> bool:
        """A table without its header is a damaged disk, which may yet be rescued."""
        card = self.card
        return start + TABLE.stop <= card.sectors and (
            card.read(start).startswith(MAGIC)
            or BLANK_NAME in card.read(start + TABLE.start)
            or BLANK_NAME in card.read(start + TABLE[-1])
        )
