"""Shrink a FAT volume. The tables keep their size and place, so no file moves."""

from copy import deepcopy

from sdpi.formats.clusters.shrinking import drop_clusters, too_small
from sdpi.formats.clusters.store import Store
from sdpi.formats.fat.boot import BootRecord, FsInfo

_MOST_FEW_SECTORS = 0xFFFF


def shrink(files: Store, old: BootRecord, sectors: int) -> None:
    boot, device = deepcopy(old), files.heap.device
    total = sectors // boot.scale
    counts = (0, total) if boot.fat32 or total > _MOST_FEW_SECTORS else (total, 0)
    boot.parameters.few_sectors, boot.parameters.many_sectors = counts
    # The count of clusters decides between FAT12, FAT16 and FAT32.
    if boot.clusters < 1 or boot.clusters < old.kind.counts.start <= old.clusters:
        raise too_small(old.kind.name)
    drop_clusters(files, boot.clusters)
    head = boot.pack()
    for lba in (0, boot.backup) if boot.backup else (0,):
        device.write(lba, head + device.read(0)[len(head) :])
    if boot.fat32 and (info := boot.reserved_sector(boot.fat32.info_sector)):
        free = files.space.count_free(files.heap.table.clusters[: boot.clusters])
        device.write(info, FsInfo(free_clusters=free).pack())
