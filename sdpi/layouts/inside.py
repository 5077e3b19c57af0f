"""Find an image file on a card's volume, and use its sectors where they lie."""

import errno

from sdpi.block.cache import SectorCache
from sdpi.block.device import BlockDevice
from sdpi.block.layers import ReadOnly
from sdpi.block.scattered import Scattered
from sdpi.errors import os_error
from sdpi.layouts.card_map import CardMap
from sdpi.volume.values import Settings


def image_inside(card: BlockDevice, path: str, settings: Settings) -> BlockDevice:
    """Take the file from the first volume that has it. That volume's tables are never written."""
    for found in CardMap(SectorCache(ReadOnly(card))).volumes(best_first=True):
        if not found.format.driver.has_directories:
            continue
        volume = found.open(settings)
        if not volume.exists(path):
            continue
        if (entry := volume.stat(path)).is_dir:
            raise os_error(errno.EISDIR, path, "--inside needs an image file, not a directory")
        with volume.reading() as driver:
            start = found.window.start
            own = driver.file_sectors(entry)
        runs = [range(start + run.start, start + run.stop) for run in own]
        image = Scattered(card, runs, entry.size)
        return ReadOnly(image, found.doubt) if found.doubt else image
    advice = "No FAT or exFAT volume of the card has this file. Check --inside with `sdpi ls`"
    raise os_error(errno.ENOENT, path, advice)
