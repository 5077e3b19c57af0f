"""MEMDISK (MEM/1): linked structures in EEPROMs and banked RAM, from the ZX Spectrum world."""

from sdpi.formats.memdisk.driver import MemDiskDriver
from sdpi.volume import Volume

__all__ = ["MemDiskDriver", "MemDiskVolume"]


class MemDiskVolume(Volume):
    driver_type = MemDiskDriver
