"""What all formats share: `Volume`, paths, open files, and the interface of a driver."""

from sdpi.volume.driver import Driver, FileBody
from sdpi.volume.logger import Logger
from sdpi.volume.records import Payload
from sdpi.volume.values import Entry, Problem, Usage
from sdpi.volume.volume import Volume

__all__ = ["Driver", "Entry", "FileBody", "Logger", "Payload", "Problem", "Usage", "Volume"]
