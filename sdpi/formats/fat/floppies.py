"""Floppy disks whose boot sector states no geometry, as those of DOS 1 do."""

from typing import NamedTuple

from sdpi.block.device import BlockDevice
from sdpi.formats.fat.boot import BootRecord, Identity, Parameters


class Floppy(NamedTuple):
    media: int
    cluster_sectors: int
    fat_sectors: int
    root_entries: int


_BY_SECTORS = {
    320: Floppy(0xFE, 1, 1, 64),
    360: Floppy(0xFC, 1, 2, 64),
    640: Floppy(0xFF, 2, 1, 112),
    720: Floppy(0xFD, 2, 2, 112),
    1440: Floppy(0xF9, 2, 3, 112),
    2400: Floppy(0xF9, 1, 7, 224),
    2880: Floppy(0xF0, 1, 9, 224),
}


def implied_boot_record(device: BlockDevice) -> BootRecord | None:
    """Know a floppy by its size, and by the media byte with which both of its FATs begin."""
    if not (floppy := _BY_SECTORS.get(device.sectors)):
        return None
    parameters = Parameters(
        b"", b"", reserved_sectors=1, few_sectors=device.sectors, **floppy._asdict()
    )
    boot = BootRecord(parameters, None, Identity(signature=0))
    # Erased flash begins like a 320 KiB disk, but has no zero in it.
    starts = (device.read(fat) for fat in boot.fats)
    found = all(fat.startswith(bytes([floppy.media]) + b"\xff\xff") and 0 in fat for fat in starts)
    return boot if found else None
