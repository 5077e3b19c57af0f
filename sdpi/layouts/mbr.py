"""The MBR partition table, with its chain of extended partitions."""

import os
from typing import Annotated, Self

from sdpi.block.device import BOOT_SIGNATURE, BlockDevice
from sdpi.block.record import U8, U32, Record
from sdpi.layouts.layout import Region
from sdpi.layouts.partitions import Partition, PartitionTable
from sdpi.volume.values import FormatPlan, NewPartition

GPT_PROTECTIVE = 0xEE
_ACTIVE = 0x80
_EXTENDED = (0x05, 0x0F, 0x85)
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
    0x6F: "MAT",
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
        entries = primary_entries(card)
        if any(entry.type == GPT_PROTECTIVE for entry in entries):
            return None
        table = cls(card)
        used = [(slot, entry) for slot, entry in enumerate(entries) if _is_used(entry)]
        table.partitions = [
            _partition(slot, entry, 0, slot) for slot, entry in used if entry.type not in _EXTENDED
        ]
        if extended := [entry for _, entry in used if entry.type in _EXTENDED]:
            table._follow_chain(extended[0].start)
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

    def _follow_chain(self, first: int) -> None:
        lba, index = first, _PRIMARY_COUNT
        while lba not in self.header_sectors and len(self.header_sectors) <= _MOST_LOGICAL:
            if not (entries := _entries_at(self.card, lba)):
                self.faults.append(f"The extended partition record at sector {lba} is missing.")
                return
            self.header_sectors.append(lba)
            own, link = entries[:2]
            if _is_used(own):
                self.partitions.append(_partition(index, own, lba, 0))
                index += 1
            if link.type not in _EXTENDED:
                return
            lba = first + link.start
        self.faults.append("The chain of extended partitions loops, or never ends.")


def primary_entries(card: BlockDevice) -> list[MbrEntry]:
    """Return the four entries in sector 0, or none if that is not an MBR."""
    entries = _entries_at(card, 0)
    return entries if all(entry.status in (0, _ACTIVE) for entry in entries) else []


def single_partition_mbr(partition: NewPartition, type_byte: int) -> bytes:
    """Build an MBR that holds one partition."""
    span = partition.span
    entry = MbrEntry(_ACTIVE * partition.active, b"", type_byte, b"", span.start, len(span))
    if partition.with_chs:
        entry.first_chs, entry.last_chs = chs(span[0]), chs(span[-1])
    signature = partition.disk_signature or os.urandom(4)
    return MbrSector(disk_signature=signature, entries=entry.pack()).pack()


def _entries_at(card: BlockDevice, lba: int) -> list[MbrEntry]:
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
    )


def chs(lba: int, heads: int = 255, track: int = 63) -> bytes:
    cylinder, rest = divmod(min(lba, 1024 * heads * track - 1), heads * track)
    head, sector = divmod(rest, track)
    return bytes([head, (cylinder >> 8) << 6 | sector + 1, cylinder & 0xFF])
