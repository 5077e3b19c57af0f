"""exFAT."""

from sdpi.formats.exfat.volume import ExfatVolume

__all__ = ["ExfatVolume"]
