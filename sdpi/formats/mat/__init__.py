"""MAT: a rotating raw log with no files, for microcontrollers that have no room for FAT."""

from sdpi.formats.mat.driver import MatDriver
from sdpi.volume import Logger, Payload, Volume

__all__ = ["Logger", "MatDriver", "MatVolume", "Payload"]


class MatVolume(Volume):
    driver_type = MatDriver
