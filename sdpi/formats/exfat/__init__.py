"""exFAT."""

from sdpi.formats.exfat.driver import ExfatDriver
from sdpi.volume import Volume

__all__ = ["ExfatDriver", "ExfatVolume"]


class ExfatVolume(Volume):
    driver_type = ExfatDriver
