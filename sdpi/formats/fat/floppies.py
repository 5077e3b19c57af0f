"""Floppy disks whose boot sector states no geometry, as those of DOS 1 and some of MSX do."""

from typing import NamedTuple

from sdpi.block.device import BlockDevice
from sdpi.formats.fat.boot import BootRecord, Identity, Parameters


class Floppy(NamedTuple):
    few_sectors: int
    media: int
    cluster_sectors: int
    fat_sectors: int
    root_entries: int


_FLOPPIES = (
    Floppy(320, 0xFE, 1, 1, 64),
    Floppy(360, 0xFC, 1, 2, 64),
    Floppy(640, 0xFF, 2, 1, 112),
    Floppy(640, 0xFA, 2, 1, 112),
    Floppy(640, 0xFA, 2, 2, 112),
    Floppy(720, 0xFD, 2, 2, 112),
    Floppy(720, 0xF8, 2, 2, 112),
    Floppy(1280, 0xFB, 2, 2, 112),
    Floppy(1440, 0xF9, 2, 3, 112),
    Floppy(2400, 0xF9, 1, 7, 224),
    Floppy(2880, 0xF0, 1, 9, 224),
    Floppy(5760, 0xF0, 2, 9, 240),
)


def implied_boot_record(device: BlockDevice) -> BootRecord | None:
    """Know a floppy by its size, and by the media byte with which both of its FATs begin."""
    for floppy in (floppy for floppy in _FLOPPIES if floppy.few_sectors == device.sectors):
        parameters = Parameters(b"", b"", reserved_sectors=1, **floppy._asdict())
        boot = BootRecord(parameters, None, Identity(signature=0))
        start = bytes([floppy.media]) + b"\xff\xff"
        # Erased flash begins like a 320 KiB disk, but has no zero in it.
        if all(fat.startswith(start) and 0 in fat for fat in map(device.read, boot.fats)):
            return boot
    return None
