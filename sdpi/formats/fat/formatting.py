"""Lay out a new FAT volume."""

import logging
from datetime import datetime
from typing import NamedTuple

from sdpi.block.device import BOOT_SIGNATURE, SECTOR, sectors_for, units_for
from sdpi.block.layers import Window
from sdpi.formats.clusters.chain import FIRST_CLUSTER
from sdpi.formats.clusters.entries import SLOT
from sdpi.formats.clusters.planning import KIB, MIB, MOST_SECTORS, Site
from sdpi.formats.fat import labels
from sdpi.formats.fat.boot import (
    FAT12,
    FAT16,
    FAT32,
    KINDS,
    NO_LABEL,
    BootRecord,
    Fat32Parameters,
    FsInfo,
    Identity,
    Kind,
    Parameters,
)
from sdpi.formats.fat.codepages import CodePage
from sdpi.formats.fat.entries import label_entry
from sdpi.volume.values import FormatPlan, FormatRequest

_FATS = Parameters().fats
_ROOT_ENTRIES = 512
_FAT32_RESERVED = 32
_MOST_PADDING = 1 << 15  # the count of reserved sectors has 16 bits
_LARGEST_CLUSTER = 64 * KIB
_LARGEST_PORTABLE_CLUSTER = 32 * KIB // SECTOR
_DISPUTED_COUNTS = (4085, 4086)  # Windows reads these as FAT12, and Linux as FAT16
_JUMP, _NOP = 0xEB, 0x90
_BOOT_CODE = b"\xcd\x18\xeb\xfe"  # ask the BIOS for another disk, then halt
_FAT12_TYPE, _SMALL_FAT16_TYPE, _FAT16_TYPE, _FAT32_LBA_TYPE = 0x01, 0x04, 0x06, 0x0C
_WORTH_A_WARNING = 0.02  # of the card, left unused


class Geometry(NamedTuple):
    start: int
    reserved: int
    fat_sectors: int
    cluster_sectors: int
    data_start: int  # from the start of the volume
    room: int  # the clusters that would fit, were there no limit to their number


def plan(device: Window, request: FormatRequest) -> FormatPlan:
    kind = KINDS[request.name]
    label = labels.encode(request.label or "", CodePage(request.settings.codepage))
    site = Site(device, request)
    geometry = _choose(site, kind)
    clusters = min(geometry.room, kind.counts[-1])
    sectors = geometry.data_start + clusters * geometry.cluster_sectors
    if (geometry.room - clusters) * geometry.cluster_sectors > site.sectors * _WORTH_A_WARNING:
        logging.getLogger(__name__).warning(
            "%s can use only the first %d MiB of %d. The rest stays empty.",
            kind.name.upper(),
            sectors * SECTOR // MIB,
            device.size // MIB,
        )
    boot = _boot_record(site, kind, geometry, sectors, label)
    sector = _boot_sector(boot)
    contents = [(fat, _first_entries(kind, boot)) for fat in boot.fats]
    if label:
        contents.append((boot.root.start, label_entry(label, datetime.now())))
    blank = range(geometry.data_start)
    if boot.fat32:
        blank = range(geometry.data_start + geometry.cluster_sectors)
        info = FsInfo(free_clusters=clusters - 1, last_allocated=FIRST_CLUSTER).pack()
        contents += [(boot.fat32.info_sector, info), (boot.fat32.backup_sector, sector + info)]
    volume = range(geometry.start, geometry.start + sectors)
    return site.plan(volume, _partition_type(kind, boot), [blank], contents, sector)


def _choose(site: Site, kind: Kind) -> Geometry:
    """Start from the usual cluster size, and change it until the count suits the type."""
    chosen = site.chosen_cluster(_LARGEST_CLUSTER)
    size = chosen or min(site.usual_cluster, _LARGEST_PORTABLE_CLUSTER)
    geometry = _lay_out(site, kind, size)
    while not chosen and geometry.room >= kind.counts.stop and size < _LARGEST_PORTABLE_CLUSTER:
        geometry = _lay_out(site, kind, size := size * 2)
    while geometry.room < kind.counts.start or (
        kind is FAT16 and geometry.room in _DISPUTED_COUNTS
    ):
        if chosen or size == 1:
            smaller = {FAT32: "Use fat16 or fat12.", FAT16: "Use fat12."}
            raise site.too_small(smaller.get(kind, "Use a larger card or image."))
        geometry = _lay_out(site, kind, size := size // 2)
    return geometry


def _lay_out(site: Site, kind: Kind, cluster_sectors: int) -> Geometry:
    stop = min(site.sectors, MOST_SECTORS)
    most = min(max(0, stop - site.first) // cluster_sectors, kind.counts[-1])
    fat_sectors = sectors_for(units_for((FIRST_CLUSTER + most) * kind.bits, 8))
    reserved, root = (_FAT32_RESERVED, 0) if kind is FAT32 else (1, _ROOT_ENTRIES * SLOT // SECTOR)
    tables = _FATS * fat_sectors + root
    padding = site.padding(site.first + reserved + tables)
    # Small drivers expect one reserved sector before FAT32, so there the partition moves instead.
    inside = 0 if site.partitioned and kind is not FAT32 else padding % _MOST_PADDING
    start = site.first + (padding - inside if site.partitioned else 0)
    data_start = reserved + inside + tables
    room = (stop - start - data_start) // cluster_sectors
    return Geometry(start, reserved + inside, fat_sectors, cluster_sectors, data_start, room)


def _boot_record(
    site: Site, kind: Kind, geometry: Geometry, sectors: int, label: bytes | None
) -> BootRecord:
    is_fat32 = kind is FAT32
    is_small = sectors < 1 << 16 and not is_fat32
    parameters = Parameters(
        cluster_sectors=geometry.cluster_sectors,
        reserved_sectors=geometry.reserved,
        root_entries=0 if is_fat32 else _ROOT_ENTRIES,
        few_sectors=sectors if is_small else 0,
        fat_sectors=0 if is_fat32 else geometry.fat_sectors,
        hidden_sectors=min(site.device.origin + geometry.start, MOST_SECTORS),
        many_sectors=0 if is_small else sectors,
    )
    type_name = kind.name.upper().encode().ljust(len(parameters.oem_name))
    identity = Identity(serial=site.serial, label=label or NO_LABEL, type_name=type_name)
    fat32 = Fat32Parameters(geometry.fat_sectors) if is_fat32 else None
    return BootRecord(parameters, fat32, identity)


def _boot_sector(boot: BootRecord) -> bytes:
    boot.parameters.jump = bytes([_JUMP, len(boot.pack()) - 2, _NOP])  # over the record
    return (boot.pack() + _BOOT_CODE).ljust(SECTOR - len(BOOT_SIGNATURE), b"\0") + BOOT_SIGNATURE


def _first_entries(kind: Kind, boot: BootRecord) -> bytes:
    """Return the media byte's entry, the flags' entry and, on FAT32, the root's."""
    media, end = boot.first_entries
    values = [media, end] + [end] * (kind is FAT32)
    packed = sum(value << index * kind.bits for index, value in enumerate(values))
    return packed.to_bytes(len(values) * kind.bits // 8, "little")


def _partition_type(kind: Kind, boot: BootRecord) -> int:
    if kind is FAT16:
        return _SMALL_FAT16_TYPE if boot.parameters.few_sectors else _FAT16_TYPE
    return _FAT12_TYPE if kind is FAT12 else _FAT32_LBA_TYPE
