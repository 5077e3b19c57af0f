"""The MBR partition table, with its chain of extended partitions."""

import os
from typing import Annotated, Self

from sdpi.block.device import BOOT_SIGNATURE, BlockDevice
from sdpi.block.layers import Window
from sdpi.block.record import U8, U32, Record
from sdpi.block.spans import overlap
from sdpi.formats.registry import recognise
from sdpi.layouts.file_system_signatures import holds_file_system
from sdpi.layouts.layout import Region
from sdpi.layouts.partitions import Partition, PartitionTable
from sdpi.volume.values import FormatPlan, NewPartition

GPT_PROTECTIVE = 0xEE
_ACTIVE = 0x80
EXTENDED = (0x05, 0x0F, 0x85)
_HIDDEN = (0x11, 0x14, 0x16, 0x17, 0x1B, 0x1C, 0x1E)
_FOR_FIRMWARE = (0x12, 0x27, 0x84, 0xA0, 0xAB, 0xDE, 0xEA, 0xEF, 0xFE)  # boot, recovery, sleep
_PRIMARY_COUNT = 4
_MOST_LOGICAL = 128
_TYPE_NAMES = {
    0x01: "FAT12",
    0x04: "FAT16",
    0x06: "FAT16",
    0x07: "exFAT or NTFS",
    0x0B: "FAT32",
    0x0C: "FAT32",
    0x0E: "FAT16",
    0x2E: "RomWBW CP/M",
    0x6F: "MAT",
    0x7F: "Experimental",
    0x82: "Linux swap",
    0x83: "Linux",
    0xEF: "EFI system",
}


class MbrEntry(Record):
    status: U8 = 0
    first_chs: Annotated[bytes, "3s"] = b""
    type: U8 = 0
    last_chs: Annotated[bytes, "3s"] = b""
    start: U32 = 0
    sectors: U32 = 0

    @property
    def span(self) -> range:
        return range(self.start, self.start + self.sectors)


class MbrSector(Record):
    boot_code: Annotated[bytes, "440s"] = b""
    disk_signature: Annotated[bytes, "4s"] = b""
    reserved: Annotated[bytes, "2s"] = b""
    entries: Annotated[bytes, "64s"] = b""
    signature: Annotated[bytes, "2s"] = BOOT_SIGNATURE


class Mbr(PartitionTable):
    kind = "mbr"

    @classmethod
    def read(cls, card: BlockDevice) -> Self | None:
        entries = entries_at(card, 0)
        if any(entry.type == GPT_PROTECTIVE for entry in entries):
            return None
        table = cls(card)
        used = _real_entries(card, entries)
        table.partitions = [
            _partition(slot, entry, 0, slot) for slot, entry in used if entry.type not in EXTENDED
        ]
        for _, entry in used:
            if entry.type in EXTENDED:
                table._follow_chain(entry)
        return table if table.partitions or table.faults else None

    def shrink(self, sectors: int) -> None:
        from sdpi.layouts.table_shrinking import shrink_mbr

        shrink_mbr(self.card, self.header_sectors, sectors)

    def record(self, region: Region, plan: FormatPlan) -> None:
        partition = next(p for p in self.partitions if p.index == region.number)
        if partition.entry_at and plan.partition_type is not None:
            lba, slot = partition.entry_at
            sector = MbrSector.unpack(self.card.read(lba))
            entries = MbrEntry.unpack_all(sector.entries)
            entries[slot].type = plan.partition_type
            sector.entries = b"".join(entry.pack() for entry in entries)
            self.card.write(lba, sector.pack())

    def _follow_chain(self, extended: MbrEntry) -> None:
        lba = extended.start
        index = _PRIMARY_COUNT + sum(p.index >= _PRIMARY_COUNT for p in self.partitions)
        while lba not in self.header_sectors and len(self.header_sectors) <= _MOST_LOGICAL:
            if not (entries := entries_at(self.card, lba)):
                self.faults.append(f"The extended partition record at sector {lba} is missing.")
                return
            self.header_sectors.append(lba)
            # Like Linux, take entries in any order. The last two can be junk, so they must fit.
            entries = [
                entry if slot < 2 or lba + entry.span.stop <= extended.span.stop else MbrEntry()
                for slot, entry in enumerate(entries)
            ]
            for slot, entry in enumerate(entries):
                if _is_used(entry) and entry.type not in EXTENDED:
                    self.partitions.append(_partition(index, entry, lba, slot))
                    index += 1
            if not (link := next((e for e in entries if e.type in EXTENDED and e.sectors), None)):
                return
            lba = extended.start + link.start
        self.faults.append("The chain of extended partitions loops, or never ends.")


def has_valid_flags(entries: list[MbrEntry]) -> bool:
    return all(entry.status in (0, _ACTIVE) for entry in entries)


def _real_entries(card: BlockDevice, entries: list[MbrEntry]) -> list[tuple[int, MbrEntry]]:
    """Tell the partitions in sector 0 from a volume's boot code, and from its dummy entry."""
    real = list(filter(_is_used, entries))
    fits = all(entry.span.stop <= card.sectors for entry in real)
    others = [entry for entry in entries if entry.sectors and entry not in real]
    if others or not (fits and has_valid_flags(entries)):
        is_volume = bool(recognise(Window(card)))
        if not has_valid_flags(entries) or (is_volume and not fits):
            real = [e for e in real if e.start < card.sectors]
            likely = (e for e in real if has_valid_flags([e]) or not is_volume)
            real = real if any(_leads_somewhere(card, entry) for entry in likely) else []
        if not is_volume:  # Linux takes an entry of type 0, but that can also be a deleted one
            apart = [e for e in others if not any(overlap(e.span, r.span) for r in real)]
            real += [entry for entry in apart if _leads_somewhere(card, entry)]
        elif real:  # beside other partitions, an entry for the volume at sector 0 is no dummy
            real += [entry for entry in others if entry.type]
    return [(slot, entry) for slot, entry in enumerate(entries) if entry in real]


def _leads_somewhere(card: BlockDevice, entry: MbrEntry) -> bool:
    if entry.type in EXTENDED:
        return bool(entries_at(card, entry.start))
    return holds_file_system(Window(card, entry.start, entry.sectors))


def single_partition_mbr(partition: NewPartition, type_byte: int) -> bytes:
    """Build an MBR that holds one partition."""
    span = partition.span
    entry = MbrEntry(_ACTIVE * partition.active, b"", type_byte, b"", span.start, len(span))
    if partition.with_chs:
        entry.first_chs, entry.last_chs = chs(span[0]), chs(span[-1])
    signature = partition.disk_signature or os.urandom(4)
    return MbrSector(disk_signature=signature, entries=entry.pack()).pack()


def entries_at(card: BlockDevice, lba: int) -> list[MbrEntry]:
    """Return the four entries in a sector, or none if it lacks the signature."""
    if lba >= card.sectors:
        return []
    sector = MbrSector.unpack(card.read(lba))
    return MbrEntry.unpack_all(sector.entries) if sector.signature == BOOT_SIGNATURE else []


def _is_used(entry: MbrEntry) -> bool:
    return bool(entry.type and entry.start and entry.sectors)


def _partition(index: int, entry: MbrEntry, lba: int, slot: int) -> Partition:
    return Partition(
        index,
        lba + entry.start,
        entry.sectors,
        entry.type,
        active=entry.status == _ACTIVE,
        entry_at=(lba, slot),
        type_name=_TYPE_NAMES.get(entry.type, ""),
        is_system=entry.type in _HIDDEN + _FOR_FIRMWARE,
    )


def chs(lba: int, heads: int = 255, track: int = 63) -> bytes:
    cylinder, rest = divmod(min(lba, 1024 * heads * track - 1), heads * track)
    head, sector = divmod(rest, track)
    return bytes([head, (cylinder >> 8) << 6 | sector + 1, cylinder & 0xFF])
