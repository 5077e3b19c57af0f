"""Mem-SDS: memory images in numbered slots, for Z80 trainers."""

from sdpi.formats.memsds.volume import MemSdsVolume

__all__ = ["MemSdsVolume"]
