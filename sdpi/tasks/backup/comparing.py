"""Compare a card with an image."""

from collections.abc import Iterator
from dataclasses import dataclass

from sdpi.block import SectorCache
from sdpi.block.device import SECTOR, BlockDevice, runs
from sdpi.block.spans import merge, neighbours
from sdpi.block.verify import differing_sectors
from sdpi.disk import Disk
from sdpi.layouts.used_sectors import find_used_sectors
from sdpi.tasks.backup.opening import image_path, open_backup
from sdpi.tasks.hostfiles import HostPath
from sdpi.tasks.progress import Progress, Tally, as_progress
from sdpi.volume.values import Settings

_MOST_DIFFERENCES = 1000  # runs


@dataclass(frozen=True)
class Comparison:
    """What `verify` found. It is true if the card matches the image."""

    same: bool
    #: How many sectors the comparison covers.
    compared: int
    #: The runs of sectors that differ, up to the first thousand.
    differences: list[range]

    def __bool__(self) -> bool:
        return self.same


def verify(
    disk: Disk, path: HostPath, *, everything: bool = False, progress: Progress | None = None
) -> Comparison:
    """Compare the card with an image file, in the sectors that the image uses.

    An image that is larger than the card is compared as `restore` with `fit` would write it.
    """
    path, progress = image_path(disk, path), as_progress(progress)
    with disk.whole_card() as card, open_backup(path, card.size, True, progress) as image:
        whole = [range(image.sectors)]
        spans = whole if everything else _used_by_either(card, image, disk.settings)
        sectors = sum(map(len, spans))
        found: list[range] = []
        for lba, data in differences(card, image, spans, Tally(progress, sectors * SECTOR)):
            found = merge([*found, range(lba, lba + len(data) // SECTOR)])
            if len(found) >= _MOST_DIFFERENCES:
                break
    return Comparison(not found, sectors, found)


def differences(
    card: BlockDevice, image: BlockDevice, spans: list[range], tally: Tally
) -> Iterator[tuple[int, bytes]]:
    """Yield each run in which the card differs, with the image's bytes for it."""
    for span in spans:
        for lba, count in runs(span.start, len(span)):
            found, stored = card.read(lba, count), image.size - lba * SECTOR
            wanted = image.read(lba, count)[:stored] + found[stored:]  # it may end mid-sector
            for run in neighbours(differing_sectors(wanted, found)):
                yield lba + run.start, wanted[run.start * SECTOR : run.stop * SECTOR]
            tally.add(count * SECTOR)


def _used_by_either(card: BlockDevice, image: BlockDevice, settings: Settings) -> list[range]:
    """Name the sectors that the image uses, and those that a log on the card has filled since."""
    found = find_used_sectors(SectorCache(image), settings)
    grown = find_used_sectors(card, settings).needed if found.blank else []
    return merge([*found.needed, *(range(s.start, min(s.stop, image.sectors)) for s in grown)])
