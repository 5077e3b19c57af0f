"""FAT12, FAT16 and FAT32."""

from sdpi.formats.fat.volume import FatVolume

__all__ = ["FatVolume"]
