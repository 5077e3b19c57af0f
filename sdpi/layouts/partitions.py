"""What the two kinds of partition table have in common."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from sdpi.block.device import BlockDevice
from sdpi.block.spans import overlap
from sdpi.errors import InputError
from sdpi.formats.registry import Format, format_named
from sdpi.layouts.file_system_signatures import holds_file_system
from sdpi.layouts.layout import Layout, Region
from sdpi.layouts.registry import is_divided
from sdpi.volume.values import Problem


@dataclass(frozen=True)
class Partition:
    """One partition. In an MBR, indexes 0-3 are the four entries, and logical ones follow."""

    index: int
    start: int
    sectors: int
    type: int | str  # an MBR type byte, or a GPT type GUID
    active: bool = False
    name: str = ""  # in a GPT
    entry_at: tuple[int, int] | None = None  # the sector and slot of its MBR entry
    type_name: str = ""
    is_system: bool = False  # EFI, recovery or hidden, by its type or its attributes

    @property
    def span(self) -> range:
        return range(self.start, self.start + self.sectors)

    def describe(self) -> dict[str, object]:
        """Return the entry's fields, ready for JSON."""
        return {
            "index": self.index,
            "start": self.start,
            "sectors": self.sectors,
            "type": f"0x{self.type:02X}" if isinstance(self.type, int) else self.type,
            "name": self.name or self.type_name,
            "active": self.active,
        }


class PartitionTable(Layout):
    """A subclass's `read` fills in the three lists, with as much of the table as is sound."""

    kind: str  # as `info` shows it

    def __init__(self, card: BlockDevice) -> None:
        super().__init__(card)
        self.partitions: list[Partition] = []
        self.header_sectors = [0]
        self.faults: list[str] = []

    def regions(self) -> list[Region]:
        return [
            Region(p.index, p.span, f"partition {p.index}", is_system=p.is_system)
            for p in self.partitions
        ]

    def recognise(self, region: Region) -> Format | None:
        if any(p.index == region.number and is_divided(p.type) for p in self.partitions):
            return None
        return super().recognise(region)

    def is_proven(self) -> bool:
        return any(holds_file_system(region.window(self.card)) for region in self.regions())

    def rivals(self, region: Region) -> list[Region]:
        return [other for other in self.regions() if other.number != region.number]

    def own_sectors(self) -> list[int]:
        return self.header_sectors

    def damage(self) -> list[str]:
        return self.faults

    def problems(self, *, may_end_early: bool = False) -> Iterator[Problem]:
        messages = list(self.faults)
        in_order = sorted(self.partitions, key=lambda partition: partition.start)
        for partition in in_order:
            if partition.span.stop > self.card.sectors and not may_end_early:
                messages.append(
                    f"Partition {partition.index} runs past the end of the card or image."
                )
        for first, second in pairwise(in_order):
            if overlap(first.span, second.span):
                messages.append(f"Partitions {first.index} and {second.index} overlap.")
        return (Problem("partition-table", message) for message in messages)

    def partition_to_format(self, number: int | None) -> Region:
        """Find a partition that can be formatted without harm to the table."""
        region = next((region for region in self.regions() if region.number == number), None)
        if region is None:
            raise no_such_partition(number)
        if 0 in region.span:
            raise InputError(
                f"Partition {number} holds the partition table. Drop -V to format the whole card."
            )
        if region.span.start >= self.card.sectors:
            raise InputError(
                f"Partition {number} begins past the end of the card or image. Write the image "
                "to a card first, or extend it with `truncate -s`."
            )
        return region

    def region_to_format(self, number: int | None, format_name: str) -> Region:
        region = self.partition_to_format(number)
        if not format_named(format_name).driver.fits_partition:
            raise InputError(f"The {format_name} format takes the whole card. Drop -V.")
        return region

    def takes_card(self, region: Region, others: Sequence[Layout]) -> bool:
        return False


def no_such_partition(number: int | None) -> InputError:
    return InputError(f"There is no partition {number}. Drop -V to format the whole card.")
