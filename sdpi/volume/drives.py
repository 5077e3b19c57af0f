"""Paths and wildcards of the formats that spell a file `DRIVE:NAME.EXT`."""

from sdpi.volume.driver import Driver
from sdpi.volume.values import Entry


class DriveDriver(Driver):
    """A driver whose root holds a fixed set of directories, with paths such as "A:" or "3:"."""

    def join(self, directory: Entry, name: str) -> str:
        return directory.path + name

    def matches(self, name: str, pattern: str) -> bool:
        if pattern.endswith(".*") and "." not in name:  # as on the machines
            pattern = pattern.removesuffix(".*")
        return super().matches(name, pattern)
