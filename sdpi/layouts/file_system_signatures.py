"""Tell that a partition is in use, even by a file system that sdpi cannot read."""

from sdpi.block.device import SECTOR
from sdpi.block.layers import Window
from sdpi.formats.registry import recognise

# Each signature, with its offset in bytes.
_SIGNATURES = {
    "XFS": (0, b"XFSB"),
    "LUKS": (0, b"LUKS\xba\xbe"),
    "SquashFS": (0, b"hsqs"),
    "NTFS": (3, b"NTFS    "),
    "BitLocker": (3, b"-FVE-FS-"),
    "APFS": (32, b"NXSB"),
    "LVM": (512, b"LABELONE"),
    "F2FS": (1024, b"\x10\x20\xf5\xf2"),
    "HFS+": (1024, b"H+\0\x04"),
    "ext2, ext3 and ext4": (1080, b"\x53\xef"),
    "Linux swap": (4086, b"SWAPSPACE2"),
    "Btrfs": (65600, b"_BHRfS_M"),
}


def holds_file_system(window: Window) -> bool:
    return bool(recognise(window)) or any(
        window.read(offset // SECTOR).startswith(signature, offset % SECTOR)
        for offset, signature in _SIGNATURES.values()
        if offset // SECTOR < window.sectors
    )
