"""The boot region: twelve sectors with a checksum, and then a copy of them."""

from typing import Annotated

from sdpi.block.device import BOOT_SIGNATURE, SECTOR, BlockDevice
from sdpi.block.record import U8, U16, U32, U64, Record
from sdpi.formats.clusters.chain import FIRST_CLUSTER
from sdpi.formats.exfat.checksum import checksum

NAME = b"EXFAT   "
REGION_SECTORS = 12
SECOND_FAT_ACTIVE, DIRTY = 0x01, 0x02  # in BootSector.flags
UNKNOWN_PERCENT = 0xFF
FAT_ENTRY_BITS = 32
MOST_CLUSTERS = 0xFFFFFFF5
SECTOR_SHIFTS = range(9, 13)
LARGEST_CLUSTER_SHIFT = 25
_EXTENDED_SECTORS = 8
_FLAGS_AT, _PERCENT_AT = slice(106, 108), slice(112, 113)  # they change, so the sum skips them
_HALT = b"\xf4"


class BootSector(Record):
    jump: Annotated[bytes, "3s"] = b"\xeb\x76\x90"
    name: Annotated[bytes, "8s"] = NAME
    zeros: Annotated[bytes, "53s"] = b""
    partition_offset: U64 = 0
    sectors: U64 = 0
    fat_offset: U32 = 0
    fat_sectors: U32 = 0
    heap_offset: U32 = 0
    clusters: U32 = 0
    root_cluster: U32 = 0
    serial: U32 = 0
    minor_revision: U8 = 0
    major_revision: U8 = 1
    flags: U16 = 0
    sector_shift: U8 = SECTOR_SHIFTS[0]
    cluster_shift: U8 = 0
    fats: U8 = 1
    drive: U8 = 0x80
    percent_in_use: U8 = 0
    reserved: Annotated[bytes, "7s"] = b""
    boot_code: Annotated[bytes, "390s"] = _HALT * 390
    signature: Annotated[bytes, "2s"] = BOOT_SIGNATURE

    @property
    def scale(self) -> int:
        """The 512-byte sectors in one of the volume's own."""
        return (1 << self.sector_shift) // SECTOR

    @property
    def active_fat(self) -> int:
        return self.flags & SECOND_FAT_ACTIVE if self.fats > 1 else 0

    @property
    def usable_clusters(self) -> int:
        """Those that the FAT can describe."""
        entries = (self.fat_sectors << self.sector_shift) * 8 // FAT_ENTRY_BITS
        return min(self.clusters, entries - FIRST_CLUSTER)

    @property
    def oddity(self) -> str | None:
        """Describe a value that leaves the volume readable but unsafe to write, if there is one."""
        if self.major_revision != 1:
            return f"the unknown revision {self.major_revision}.{self.minor_revision:02}"
        if self.heap_offset + (self.clusters << self.cluster_shift) > self.sectors:
            return "more clusters than the volume can hold"
        if self.usable_clusters < self.clusters:
            return "more clusters than its FAT can hold"
        return None

    def is_sane(self) -> bool:
        fats_end = self.fat_offset + self.fats * self.fat_sectors
        return (
            (self.name, self.signature) == (NAME, BOOT_SIGNATURE)
            and self.sector_shift + self.cluster_shift <= LARGEST_CLUSTER_SHIFT
            and self.fats in (1, 2)
            and 2 * REGION_SECTORS <= self.fat_offset < fats_end <= self.heap_offset
            and self.clusters <= MOST_CLUSTERS
            and 0 <= self.root_cluster - FIRST_CLUSTER < self.usable_clusters
        )


def read_region(device: BlockDevice, copy: int) -> bytes | None:
    """Return the main region (0) or the backup (1), if it is sound."""
    for shift in SECTOR_SHIFTS:  # the backup's place depends on the size that it states
        size = 1 << shift
        count = REGION_SECTORS * size // SECTOR
        if (copy + 1) * count > device.sectors:
            break
        boot = BootSector.unpack(device.read(copy * count))
        if boot.sector_shift == shift and boot.is_sane():
            region = device.read(copy * count, count)
            return region if region[-size:] == checksum_sector(region[:-size], size) else None
    return None


def new_region(boot: BootSector) -> bytes:
    extended = BOOT_SIGNATURE.rjust(SECTOR, b"\0") * _EXTENDED_SECTORS
    body = (boot.pack() + extended).ljust((REGION_SECTORS - 1) * SECTOR, b"\0")
    return body + checksum_sector(body, SECTOR)


def checksum_sector(body: bytes, size: int) -> bytes:
    summed = bytearray(body)
    del summed[_PERCENT_AT], summed[_FLAGS_AT]
    return checksum(bytes(summed), 32).to_bytes(4, "little") * (size // 4)
