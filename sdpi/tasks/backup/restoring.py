"""Write an image file to a card."""

import errno
import logging
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain, islice

from sdpi.arguments import wrong_type
from sdpi.block import SectorCache
from sdpi.block.device import RUN_SECTORS, SECTOR, BlockDevice
from sdpi.block.spans import merge, neighbours, without
from sdpi.block.verify import is_blank
from sdpi.disk import Disk
from sdpi.errors import InputError, VerifyError, os_error
from sdpi.layouts.used_sectors import find_used_sectors
from sdpi.tasks.backup.comparing import differences
from sdpi.tasks.backup.opening import image_path, open_backup
from sdpi.tasks.hostfiles import HostPath
from sdpi.tasks.progress import Progress, Tally, as_progress
from sdpi.volume.values import Settings

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Restored:
    """What `restore` did."""

    path: str
    #: How many sectors differed, and so were written.
    written: int


def restore(
    disk: Disk,
    path: HostPath,
    *,
    everything: bool = False,
    fit: bool = False,
    confirm: Callable[[], object] | None = None,
    progress: Progress | None = None,
) -> Restored:
    """Write an image file over the card, and read it back unless the disk has `verify=False`.

    With `fit`, a FAT or exFAT volume that is too large is shrunk by cutting unused space off its
    end.
    `confirm` is called once the image is known to be whole and to fit. It stops the job if it
    returns False or raises. Afterwards the disk works as before, but open its volumes again.
    """
    path, progress = image_path(disk, path), as_progress(progress)
    if confirm is not None and not callable(confirm):
        raise wrong_type("confirm", "a function", confirm)
    with disk.whole_card() as cached:
        cached.require_writable()
        with open_backup(path, cached.size, fit, progress) as image:
            job = _Restore(image, disk.settings, everything)
            if confirm and (answer := confirm()) is not None and not answer:
                raise os_error(errno.ECANCELED, message="Not confirmed. Nothing was changed")
            tally = Tally(progress, job.sectors * SECTOR * (2 if disk.verifies else 1))
            # One comparison at the end proves more than one after each write.
            with disk.rewriting() as card:
                try:
                    job.write(card, tally)
                except BaseException:
                    if job.written:
                        log.warning("The restore is unfinished. Run it again to finish it.")
                    raise
                if disk.verifies and job.written:
                    job.read_back(card, tally)
            tally.finish()
    return Restored(path, job.written)


class _Restore:
    """Writes the sectors that differ, then reads everything back."""

    def __init__(self, image: BlockDevice, settings: Settings, everything: bool) -> None:
        self._image = image
        self._used = find_used_sectors(SectorCache(image), settings)
        if self._used.cut_short and not everything:
            raise InputError(
                "The image is cut short: it ends before some of its files do. "
                "Fetch it again, or add --all to write what there is."
            )
        for note in self._used.notes:
            log.warning("The image is damaged. %s", note)
        if not self._used.recognised:
            log.warning("The image holds no volume that sdpi knows.")
        whole = range(image.sectors)
        self._needed = (
            [whole] if everything else merge(self._used.needed + self._wraparound_probes())
        )
        self._blank = without(self._used.blank, self._needed, whole)
        self.sectors = sum(map(len, self._needed))
        self.written = 0

    def write(self, card: BlockDevice, tally: Tally) -> None:
        """Write the sectors that mark volumes last, so that an interrupted card reads as blank."""
        marks = sorted(self._used.marks, reverse=True)
        differing = differences(card, self._image, self._needed, tally)
        first = list(islice(differing, 1))
        if first or self._blank:
            card.rehearse(0, self._image.sectors)  # a card that takes no writes stays as it is
            self._wipe_signatures(card, marks)
        for lba, data in chain(first, differing):
            wanted = range(lba, lba + len(data) // SECTOR)
            for run in neighbours(n for n in wanted if n not in self._used.marks):
                part = data[(run.start - lba) * SECTOR : (run.stop - lba) * SECTOR]
                self._put(card, run.start, part)
        for span in self._blank:
            card.erase(span.start, len(span))
        for lba in marks:
            card.barrier()
            if (data := self._image.read(lba)) != card.read(lba):
                self._put(card, lba, data)
        card.flush()

    def read_back(self, card: BlockDevice, tally: Tally) -> None:
        """Compare once all is written, which also catches a card that wraps its addresses."""
        for lba, _ in differences(card, self._image, self._needed, tally):
            raise VerifyError(
                f"Sector {lba} reads back wrong after the restore. The card is failing, or is "
                "counterfeit and smaller than it claims. Use another."
            )
        for end in (lba for span in self._blank for lba in (span[0], span[-1])):
            if not is_blank(card.read(end)):
                raise VerifyError(f"The card did not erase sector {end}. Use another.")

    def _wraparound_probes(self) -> list[range]:
        """List the sectors where a counterfeit card, whose addresses wrap, repeats a signature."""
        image = self._image
        mark = min((lba for lba in self._used.marks if any(image.read(lba))), default=0)
        places = (mark + (1 << bit) for bit in range(image.sectors.bit_length()))
        return [range(lba, lba + 1) for lba in places if RUN_SECTORS <= lba < image.sectors]

    def _wipe_signatures(self, card: BlockDevice, marks: list[int]) -> None:
        for lba in reversed(marks):
            if any(card.read(lba)):
                self._put(card, lba, bytes(SECTOR))
        card.barrier()

    def _put(self, card: BlockDevice, lba: int, data: bytes) -> None:
        card.write(lba, data)
        self.written += len(data) // SECTOR
