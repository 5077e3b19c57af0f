"""CP/M, as RomWBW, RC2014, Z80-MBC2 and other machines keep it on their cards."""

from sdpi.formats.cpm.driver import CpmDriver
from sdpi.volume import Volume

__all__ = ["CpmDriver", "CpmVolume"]


class CpmVolume(Volume):
    driver_type = CpmDriver
