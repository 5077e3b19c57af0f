"""MAT: a rotating raw log with no files, for microcontrollers that have no room for FAT."""

from sdpi.formats.mat.logger import Logger
from sdpi.formats.mat.payload import Payload
from sdpi.formats.mat.volume import MatVolume

__all__ = ["Logger", "MatVolume", "Payload"]
