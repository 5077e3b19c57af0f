"""Shrink an exFAT volume. The FAT keeps its size and place, so no file moves."""

from dataclasses import replace

from sdpi.block.device import SECTOR, units_for
from sdpi.formats.clusters.shrinking import drop_clusters, too_small
from sdpi.formats.clusters.store import Store
from sdpi.formats.exfat.boot import REGION_SECTORS, UNKNOWN_PERCENT, BootSector, checksum_sector
from sdpi.formats.exfat.entries import TableSlot, Type

_SMALLEST_VOLUME = (1 << 20) // SECTOR


def shrink(files: Store, old: BootSector, sectors: int) -> None:
    total = sectors // old.scale
    clusters = min(old.clusters, (total - old.heap_offset) >> old.cluster_shift)
    if sectors < _SMALLEST_VOLUME or clusters < 1:
        raise too_small("exfat")
    drop_clusters(files, clusters)
    _shorten_bitmaps(files, units_for(clusters, 8))
    boot = replace(old, sectors=total, clusters=clusters, percent_in_use=UNKNOWN_PERCENT)
    device, count = files.heap.device, REGION_SECTORS * boot.scale
    body = boot.pack() + device.read(0, count - boot.scale)[BootSector.SIZE :]
    device.write(0, (body + checksum_sector(body, boot.scale * SECTOR)) * 2)  # and its backup


def _shorten_bitmaps(files: Store, size: int) -> None:
    heap, root = files.heap, files.directory(None)
    for special in root.specials:
        if (slot := TableSlot.unpack(special.raw)).type == Type.BITMAP:
            chain, kept = heap.chain("The map of free space", slot.extent), heap.clusters_for(size)
            root.slots.write(special.slot, replace(slot, size=size).pack())
            heap.table.relink(chain.part(0, kept).last, heap.table.end)
            files.space.release(chain.part(kept))
