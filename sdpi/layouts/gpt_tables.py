"""One copy of a GUID partition table on the card: its header and its array of entries."""

import zlib
from typing import Annotated
from uuid import UUID

from sdpi.block.device import SECTOR, BlockDevice, sectors_for
from sdpi.block.record import U32, U64, Record
from sdpi.layouts.partitions import Partition

_LARGEST_ARRAY = 1 << 20
_SYSTEM_TYPES = {
    "C12A7328-F81F-11D2-BA4B-00A0C93EC93B",  # EFI system
    "21686148-6449-6E6F-744E-656564454649",  # BIOS boot
    "E3C9E316-0B5C-4DB8-817D-F92DF00215AE",  # Microsoft reserved
    "DE94BBA4-06D1-4D40-A16A-BFD50179D6AC",  # Windows recovery
    "BC13C2FF-59E6-4262-A352-B275FD6F7172",  # Linux extended boot
    "426F6F74-0000-11AA-AA11-00306543ECAC",  # Apple boot
    "F4019732-066E-4E12-8273-346C5641494F",  # Sony boot
    "BFBFAFE7-A34F-448A-9A5B-6213EB736C22",  # Lenovo boot
}
_SYSTEM_ATTRIBUTES = 1 << 0 | 1 << 62 | 1 << 63  # needed by the platform, hidden, not mounted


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


def read_partitions(device: BlockDevice, lba: int) -> list[Partition] | None:
    """Return the partitions of the table whose header is at `lba`, or None if it is damaged."""
    sector = device.read(lba)
    header = GptHeader.unpack(sector)
    stored_crc, header.header_crc = header.header_crc, 0
    array_size = header.entry_count * header.entry_size
    if (
        zlib.crc32(header.pack() + sector[GptHeader.SIZE : header.header_size]) != stored_crc
        or not GptEntry.SIZE <= header.entry_size <= array_size <= _LARGEST_ARRAY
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
            is_system = kind in _SYSTEM_TYPES or bool(entry.attributes & _SYSTEM_ATTRIBUTES)
            partitions.append(
                Partition(index, entry.first_lba, sectors, kind, name=name, is_system=is_system)
            )
    return partitions
