"""Shrink a FAT volume. The tables keep their size and place, so no file moves."""

from copy import deepcopy

from sdpi.formats.clusters.shrinking import drop_clusters, too_small
from sdpi.formats.clusters.store import Store
from sdpi.formats.fat.boot import BootRecord, FsInfo, Parameters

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
    for lba in (0, boot.backup) if boot.backup else (0,):
        sector = device.read(lba)
        parameters = Parameters.unpack(sector)
        parameters.few_sectors, parameters.many_sectors = counts
        if parameters.sector_size == boot.parameters.sector_size:  # a backup may be missing
            device.write(lba, parameters.pack() + sector[Parameters.SIZE :])
    if boot.fat32 and (info_sector := boot.reserved_sector(boot.fat32.info_sector)):
        info = FsInfo.unpack(device.read(info_sector))
        info.free_clusters = files.space.count_free(files.heap.table.clusters[: boot.clusters])
        info.last_allocated = FsInfo().last_allocated  # unknown, since it may be gone
        device.write(info_sector, info.pack())
