"""Partition tables: MBR with its extended partitions, and GPT."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Annotated

from sdpi.block.device import SECTOR, BlockDevice, sectors_for
from sdpi.block.record import U8, U32, U64, Record

BOOT_SIGNATURE = b"\x55\xaa"
ACTIVE = 0x80
_GPT_SIGNATURE = b"EFI PART"
_GPT_PROTECTIVE = 0xEE
_EXTENDED = (0x05, 0x0F, 0x85)
_PRIMARY_COUNT = 4
_MOST_LOGICAL = 128
_LARGEST_GPT_ARRAY = 1 << 20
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


class Mbr(Record):
    boot_code: Annotated[bytes, "440s"] = b""
    disk_signature: Annotated[bytes, "4s"] = b""
    reserved: Annotated[bytes, "2s"] = b""
    entries: Annotated[bytes, "64s"] = b""
    signature: Annotated[bytes, "2s"] = BOOT_SIGNATURE


class GptHeader(Record):
    signature: Annotated[bytes, "8s"]
    revision: U32
    header_size: U32
    header_crc: U32
    reserved: U32
    this_lba: U64
    other_lba: U64
    first_usable: U64
    last_usable: U64
    disk_guid: Annotated[bytes, "16s"]
    entries_lba: U64
    entry_count: U32
    entry_size: U32
    entries_crc: U32


class GptEntry(Record):
    type_guid: Annotated[bytes, "16s"]
    guid: Annotated[bytes, "16s"]
    first_lba: U64
    last_lba: U64
    attributes: U64
    name: Annotated[bytes, "72s"]


@dataclass(frozen=True)
class Partition:
    """One partition. In an MBR, indexes 0-3 are the four entries, and logical ones follow."""

    index: int
    start: int
    sectors: int
    type: int | str  # an MBR type byte, or a GPT type GUID
    active: bool = False
    name: str = ""
    entry_at: tuple[int, int] | None = None  # the sector and slot of its MBR entry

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
            "name": _TYPE_NAMES.get(self.type, "") if isinstance(self.type, int) else self.name,
            "active": self.active,
        }


@dataclass
class PartitionTable:
    kind: str  # "mbr" or "gpt"
    partitions: list[Partition] = field(default_factory=list)
    header_sectors: list[int] = field(default_factory=list)  # the sectors that mark it out
    damage: list[str] = field(default_factory=list)


def read_table(device: BlockDevice) -> PartitionTable | None:
    """Read the device's partition table, or as much of it as is sound."""
    entries = _mbr_entries(device, 0)
    if not entries or any(entry.status not in (0, ACTIVE) for entry in entries):
        return None
    if any(entry.type == _GPT_PROTECTIVE for entry in entries):
        return _read_gpt(device)
    table = PartitionTable("mbr", header_sectors=[0])
    logical: list[Partition] = []
    for slot, entry in enumerate(entries):
        if not (entry.type and entry.start and entry.sectors):
            continue
        if entry.type not in _EXTENDED:
            table.partitions.append(_partition(slot, entry, 0, slot))
        elif not logical:
            logical.extend(_logical_partitions(device, entry.start, table))
    table.partitions += logical
    return table if table.partitions or table.damage else None


def single_partition_mbr(start: int, sectors: int, type_byte: int, signature: bytes) -> bytes:
    """Build an MBR that holds one partition."""
    entry = MbrEntry(0, _chs(start), type_byte, _chs(start + sectors - 1), start, sectors)
    return Mbr(disk_signature=signature, entries=entry.pack()).pack()


def set_type(device: BlockDevice, partition: Partition, type_byte: int) -> None:
    """Change the type byte of an MBR partition. A GPT partition keeps its type."""
    if partition.entry_at is None:
        return
    lba, slot = partition.entry_at
    record = Mbr.unpack(device.read(lba))
    entries = MbrEntry.unpack_all(record.entries)
    entries[slot].type = type_byte
    record.entries = b"".join(entry.pack() for entry in entries)
    device.write(lba, record.pack())


def _mbr_entries(device: BlockDevice, lba: int) -> list[MbrEntry]:
    if lba >= device.sectors:
        return []
    record = Mbr.unpack(device.read(lba))
    return MbrEntry.unpack_all(record.entries) if record.signature == BOOT_SIGNATURE else []


def _partition(index: int, entry: MbrEntry, lba: int, slot: int) -> Partition:
    active = entry.status == ACTIVE
    return Partition(index, lba + entry.start, entry.sectors, entry.type, active, "", (lba, slot))


def _logical_partitions(
    device: BlockDevice, first: int, table: PartitionTable
) -> Iterator[Partition]:
    lba, index = first, _PRIMARY_COUNT
    while lba not in table.header_sectors and len(table.header_sectors) <= _MOST_LOGICAL:
        if not (entries := _mbr_entries(device, lba)):
            table.damage.append(f"The extended partition record at sector {lba} is missing.")
            return
        table.header_sectors.append(lba)
        own, link = entries[:2]
        if own.type and own.start and own.sectors:
            yield _partition(index, own, lba, 0)
            index += 1
        if link.type not in _EXTENDED:
            return
        lba = first + link.start
    table.damage.append("The chain of extended partitions loops, or never ends.")


def _read_gpt(device: BlockDevice) -> PartitionTable:
    table = PartitionTable("gpt", header_sectors=[0])
    copies = []
    for lba in (1, device.sectors - 1):
        if 0 < lba < device.sectors and device.read(lba).startswith(_GPT_SIGNATURE):
            table.header_sectors.append(lba)
            copies.append(lba)
    for lba in copies:
        if (partitions := _gpt_partitions(device, lba)) is not None:
            table.partitions = partitions
            if lba != 1:
                table.damage.append("The main GPT is damaged, so its backup is used.")
            return table
    table.damage.append("Both copies of the GPT are damaged.")
    return table


def _gpt_partitions(device: BlockDevice, lba: int) -> list[Partition] | None:
    from uuid import UUID

    sector = device.read(lba)
    header = GptHeader.unpack(sector)
    stored_crc, header.header_crc = header.header_crc, 0
    array_size = header.entry_count * header.entry_size
    if (
        zlib.crc32(header.pack() + sector[GptHeader.SIZE : header.header_size]) != stored_crc
        or not GptEntry.SIZE <= header.entry_size <= array_size <= _LARGEST_GPT_ARRAY
        or header.entries_lba * SECTOR + array_size > device.size
    ):
        return None
    array = device.read(header.entries_lba, sectors_for(array_size))[:array_size]
    if zlib.crc32(array) != header.entries_crc:
        return None
    partitions = []
    for index in range(header.entry_count):
        entry = GptEntry.unpack(array, index * header.entry_size)
        if any(entry.type_guid) and 0 < entry.first_lba <= entry.last_lba:
            name = entry.name.decode("utf-16-le", "replace").partition("\0")[0]
            kind = str(UUID(bytes_le=entry.type_guid)).upper()
            sectors = entry.last_lba - entry.first_lba + 1
            partitions.append(Partition(index, entry.first_lba, sectors, kind, name=name))
    return partitions


def _chs(lba: int, heads: int = 255, track: int = 63) -> bytes:
    cylinder, rest = divmod(min(lba, 1024 * heads * track - 1), heads * track)
    head, sector = divmod(rest, track)
    return bytes([head, (cylinder >> 8) << 6 | sector + 1, cylinder & 0xFF])
