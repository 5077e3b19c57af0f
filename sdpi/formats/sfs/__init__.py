"""SFS v2, the format of the 6502-Retro! computer: eight drives of 256 fixed slots."""

from sdpi.formats.sfs.volume import SfsVolume

__all__ = ["SfsVolume"]
