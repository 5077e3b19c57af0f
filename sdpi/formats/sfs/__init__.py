"""SFS v2, the format of the 6502-Retro! computer: eight drives of 256 fixed slots."""

from sdpi.formats.sfs.driver import SfsDriver
from sdpi.volume import Volume

__all__ = ["SfsDriver", "SfsVolume"]


class SfsVolume(Volume):
    driver_type = SfsDriver
