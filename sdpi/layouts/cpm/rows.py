"""Find where a card's row of CP/M drives lies, and which machine's it is."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from sdpi.block.device import SECTOR, BlockDevice
from sdpi.block.layers import Window
from sdpi.errors import UnknownFormatError
from sdpi.formats.cpm.directory_fit import is_formatted
from sdpi.formats.cpm.geometry import DataArea
from sdpi.formats.cpm.machines import HD1K, USUAL_DRIVE, Machine
from sdpi.formats.cpm.recognition import area_of, identify
from sdpi.layouts.card_map import CardMap
from sdpi.layouts.file_system_signatures import holds_file_system
from sdpi.layouts.layout import Region
from sdpi.layouts.partitions import Partition

#: Card makers and imagers begin a partition at a multiple of this, and no later than the limit.
_USUAL_ALIGNMENT, _USUAL_LIMIT, _SDXC_LIMIT = 2048, 32768, 131072
_EXFAT = 0x07
_EMULATOR_HEADER, _EMULATOR_SECTORS = b"1DED15C0", 2  # begins some .cf files
#: How the images begin that have headers among their sectors: CPCEMU, ImageDisk, LDBS and HFE.
_NOT_RAW = (b"MV - CPC", b"EXTENDED CPC DSK", b"IMD ", b"LBS\x01", b"HXCPICFE")


class Room(NamedTuple):
    """Sectors that a row may fill: a partition, or all that lies before the first one."""

    number: int  # for -V
    span: range
    partition: Partition | None = None

    def window(self, card: BlockDevice) -> Window:
        return Window(card, self.span.start, len(self.span))


@dataclass(frozen=True)
class Row:
    card: BlockDevice
    room: Room
    machine: Machine

    @property
    def is_declared(self) -> bool:
        """Tell whether the partition's type leaves no doubt about the geometry."""
        return _is_romwbw(self.room.partition) and self.machine is HD1K

    def regions(self) -> Iterator[Region]:
        """Yield each slice that fits, and the one in which a short image ends."""
        room, machine = self.room, self.machine
        for number in range(machine.slices):
            span = machine.span(number)
            span = range(room.span.start + span.start, room.span.start + span.stop)
            is_cut_short = span.start < self.card.sectors <= room.span.stop
            if span.start >= self.card.sectors or (
                span.stop > room.span.stop and number and not is_cut_short
            ):
                return
            within = room.partition.span if room.partition else None
            title, drive = f"slice {number}", machine.drive(number)
            yield Region(room.number, span, title, slice=number, within=within, shape=drive)

    def area(self, region: Region) -> DataArea:
        return DataArea(region.window(self.card), self.machine.geometry(region.slice or 0))

    def directory_start(self, region: Region) -> int:
        """Find a slice's directory on the card, in bytes."""
        return region.span.start * SECTOR + self.area(region).geometry.address(0)


def recognised_rows(card: BlockDevice, image_name: str) -> list[Row]:
    """Return the card's row, or the rows that it might be. A usual FAT card costs no reads."""
    partitions = _partitions(card)
    if partitions is None or _is_not_raw(card):
        return []
    for partition in filter(_is_romwbw, partitions):
        return [Row(card, Room(partition.index, partition.span, partition), HD1K)]
    rooms = []
    first = min(partitions, key=lambda partition: partition.start, default=None)
    if first is None or _leaves_room(first):
        rooms += [] if holds_file_system(Window(card)) else [_front(card, partitions)]
    large = (p for p in partitions if p.index == 0 and p.sectors * SECTOR >= USUAL_DRIVE)
    rooms += _free_partitions(card, list(large))  # Z80-Retro takes it, whatever its type
    for room in rooms:
        in_partition = bool(room.partition or card.partition_start)
        if machines := identify(room.window(card), image_name, in_partition):
            return [Row(card, room, machine) for machine in machines]
    return []


def named_row(card: BlockDevice, machine: Machine) -> Row:
    """Place the row of a machine that the user named."""
    if _is_not_raw(card):
        raise UnknownFormatError(
            "This image has headers among its sectors, and sdpi needs the sectors alone. "
            "Convert it to a raw image, for example with libdsk's `dsktrans -otype raw`."
        )
    table = CardMap(card).table()
    partitions = table.partitions if table else []
    front, free = _front(card, partitions), list(_free_partitions(card, partitions))
    if machine.start is not None:
        span = range(machine.start, machine.start + machine.first.sectors)
        around = next((room for room in free if machine.start in room.span), front)
        return Row(card, around._replace(span=span), machine)
    has_front = not partitions or len(front.span) >= min(card.sectors, machine.first.sectors)
    rooms = [room for room in free if _is_romwbw(room.partition)][:1]
    rooms = rooms or ([front, *free] if has_front else [*free, front])
    formatted = (r for r in rooms if is_formatted(area_of(r.window(card), machine, 0)))
    return Row(card, next(formatted, rooms[0]), machine)


def _partitions(card: BlockDevice) -> list[Partition] | None:
    """Return None for a GPT, which none of these machines reads."""
    table = CardMap(card).table()
    return [] if table is None else table.partitions if table.kind == "mbr" else None


def _is_not_raw(card: BlockDevice) -> bool:
    return card.sectors > 0 and card.read(0).startswith(_NOT_RAW)


def _leaves_room(first: Partition) -> bool:
    limit = _SDXC_LIMIT if first.type == _EXFAT else _USUAL_LIMIT
    is_usual = first.start <= limit and first.start % _USUAL_ALIGNMENT == 0
    return first.start * SECTOR >= USUAL_DRIVE and not is_usual


def _front(card: BlockDevice, partitions: list[Partition]) -> Room:
    taken = [partition.index for partition in partitions]
    number = next(number for number in range(len(taken) + 1) if number not in taken)
    has_header = card.sectors and card.read(0).startswith(_EMULATOR_HEADER)
    stop = min([card.sectors, *(partition.start for partition in partitions)])
    return Room(number, range(_EMULATOR_SECTORS if has_header else 0, stop))


def _free_partitions(card: BlockDevice, partitions: list[Partition]) -> Iterator[Room]:
    """Yield those that no other format claims."""
    rooms = (Room(partition.index, partition.span, partition) for partition in partitions)
    return (r for r in rooms if _is_romwbw(r.partition) or not holds_file_system(r.window(card)))


def _is_romwbw(partition: Partition | None) -> bool:
    return partition is not None and partition.type == HD1K.partition_type
