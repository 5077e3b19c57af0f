"""Lay out a new exFAT volume."""

import struct
from itertools import accumulate

from sdpi.block.device import SECTOR, sectors_for, units_for
from sdpi.block.layers import Window
from sdpi.formats.clusters.chain import FIRST_CLUSTER
from sdpi.formats.clusters.planning import KIB, MIB, MOST_SECTORS, Site
from sdpi.formats.exfat import upcase
from sdpi.formats.exfat.boot import (
    FAT_ENTRY_BITS,
    LARGEST_CLUSTER_SHIFT,
    MOST_CLUSTERS,
    REGION_SECTORS,
    BootSector,
    new_region,
)
from sdpi.formats.exfat.checksum import checksum
from sdpi.formats.exfat.entries import TableSlot, Type, label_entry
from sdpi.volume.values import FormatPlan, FormatRequest

_PARTITION_TYPE = 0x07
_SMALLEST_VOLUME = 1 * MIB // SECTOR
_SMALL_VOLUME, _SMALL_CLUSTER = 256 * MIB // SECTOR, 4 * KIB // SECTOR
_MEDIA_ENTRY, _END = 0xFFFFFFF8, 0xFFFFFFFF


def plan(device: Window, request: FormatRequest) -> FormatPlan:
    label, capitals = label_entry(request.label or ""), upcase.pack(upcase.recommended())
    site = Site(device, request)
    boot = _lay_out(site)
    cluster_sectors = 1 << boot.cluster_shift
    # The bitmap, the up-case table and the root take the first clusters, in that order.
    sizes = (units_for(boot.clusters, 8), len(capitals), 1)
    lengths = (units_for(size, cluster_sectors * SECTOR) for size in sizes)
    bitmap, table, boot.root_cluster, free = bounds = list(
        accumulate(lengths, initial=FIRST_CLUSTER)
    )
    used = free - FIRST_CLUSTER
    if boot.sectors < _SMALLEST_VOLUME or boot.clusters <= used:
        raise site.too_small("Use fat12.")
    boot.percent_in_use = 100 * used // boot.clusters

    def sector_of(cluster: int) -> int:
        return boot.heap_offset + (cluster - FIRST_CLUSTER) * cluster_sectors

    links = [_END if after in bounds else after for after in range(bitmap + 1, free + 1)]
    root = (
        label,
        TableSlot(Type.BITMAP, first=bitmap, size=sizes[0]).pack(),
        TableSlot(Type.UPCASE, checksum=checksum(capitals, 32), first=table, size=sizes[1]).pack(),
    )
    region = new_region(boot)
    contents = [
        (boot.fat_offset, struct.pack(f"<{free}I", _MEDIA_ENTRY, _END, *links)),
        (sector_of(bitmap), ((1 << used) - 1).to_bytes(units_for(used, 8), "little")),
        (sector_of(table), capitals),
        (sector_of(boot.root_cluster), b"".join(root)),
        (1, region[SECTOR:] + region),
    ]
    blank = [
        range(boot.fat_offset, boot.fat_offset + boot.fat_sectors),
        range(boot.heap_offset, sector_of(free)),
    ]
    volume = range(site.first, site.first + boot.sectors)
    return site.plan(volume, _PARTITION_TYPE, blank, contents, region[:SECTOR])


def _lay_out(site: Site) -> BootSector:
    usual = _SMALL_CLUSTER if site.sectors <= _SMALL_VOLUME else site.usual_cluster
    cluster_sectors = site.chosen_cluster(1 << LARGEST_CLUSTER_SHIFT) or usual
    sectors = (min(site.sectors, MOST_SECTORS) if site.partitioned else site.sectors) - site.first
    most = min(max(0, sectors) // cluster_sectors, MOST_CLUSTERS)
    fat_offset = max(2 * REGION_SECTORS, site.boundary // 2)
    fat_sectors = sectors_for((FIRST_CLUSTER + most) * FAT_ENTRY_BITS // 8)
    heap_offset = fat_offset + fat_sectors + site.padding(site.first + fat_offset + fat_sectors)
    return BootSector(
        partition_offset=site.device.origin + site.first,
        sectors=sectors,
        fat_offset=fat_offset,
        fat_sectors=fat_sectors,
        heap_offset=heap_offset,
        clusters=min(most, max(0, sectors - heap_offset) // cluster_sectors),
        serial=site.serial,
        cluster_shift=cluster_sectors.bit_length() - 1,
    )
