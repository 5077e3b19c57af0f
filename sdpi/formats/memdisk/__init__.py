"""MEMDISK (MEM/1): linked structures in EEPROMs and banked RAM, from the ZX Spectrum world."""

from sdpi.formats.memdisk.volume import MemDiskVolume

__all__ = ["MemDiskVolume"]
