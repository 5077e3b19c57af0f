"""FAT12, FAT16 and FAT32."""

from typing import cast

from sdpi.formats.fat.driver import FatDriver
from sdpi.volume import Volume
from sdpi.volume.paths import CardPath

__all__ = ["FatDriver", "FatVolume"]


class FatVolume(Volume):
    driver_type = FatDriver

    def end_of_chain(self, path: CardPath) -> int | None:
        """Return the FAT's value for a file's last cluster, or None if it has no clusters."""
        with self.reading() as driver:
            return cast(FatDriver, driver).end_of_chain(self.stat(path))
