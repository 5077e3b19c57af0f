"""Mem-SDS: memory images in numbered slots, for Z80 trainers."""

from sdpi.formats.memsds.driver import MemSdsDriver
from sdpi.volume import Volume

__all__ = ["MemSdsDriver", "MemSdsVolume"]


class MemSdsVolume(Volume):
    driver_type = MemSdsDriver
