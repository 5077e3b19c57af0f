"""Write an image file to a card, and compare the two."""

import bz2
import errno
import gzip
import logging
import lzma
import os
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import chain, islice
from typing import IO, Any

from sdpi.block import SectorCache, open_image
from sdpi.block.device import RUN_SECTORS, SECTOR, BlockDevice, runs
from sdpi.block.spans import merge, neighbours, without
from sdpi.block.verify import differing_sectors, is_blank
from sdpi.disk import Disk
from sdpi.errors import InputError, VerifyError, os_error
from sdpi.layouts.used_sectors import find_used_sectors
from sdpi.tasks.backup.sinks import Sink

_CHUNK = RUN_SECTORS * SECTOR
_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
_UNSUPPORTED = {
    b"PK\x03\x04": "a zip",
    b"\x28\xb5\x2f\xfd": "a zstd",
    b"7z\xbc\xaf\x27\x1c": "a 7z",
}
_MOST_DIFFERENCES = 1000  # runs

log = logging.getLogger(__name__)


@contextmanager
def open_backup(
    path: str, room: int, progress: Callable[[int], None] = lambda done: None
) -> Iterator[BlockDevice]:
    """Open a raw image of at most `room` bytes.

    A compressed one is first unpacked to a sparse scratch file. That proves it whole, and
    gives its size, before the card is touched.
    """
    with open(path, "rb") as file:
        head = file.read(16)
        for magic, kind in _UNSUPPORTED.items():
            if head.startswith(magic):
                raise InputError(f"{path} is {kind} archive. Unpack the image from it first.")
        unpacker = next((u for magic, u in _UNPACKERS.items() if head.startswith(magic)), None)
        if unpacker is None:
            with _opened(path, path, room) as image:
                yield image
            return
        file.seek(0)
        # /tmp is often in memory on a Pi.
        folder = (
            None if "TMPDIR" in os.environ or not os.access("/var/tmp", os.W_OK) else "/var/tmp"
        )
        with tempfile.NamedTemporaryFile(dir=folder, prefix="sdpi-") as scratch:
            sink, blank = Sink(scratch), bytes(_CHUNK)
            try:
                for chunk in _unpacked(unpacker(file), path):
                    if chunk == blank:
                        sink.skip(_CHUNK)
                    else:
                        sink.write(chunk)
                    if scratch.tell() > room:
                        raise _too_large(path, room)
                    progress(file.tell())
                scratch.truncate()
            except OSError as error:
                if error.errno != errno.ENOSPC:
                    raise
                advice = "No room to unpack the image. Point TMPDIR at a larger disk"
                raise os_error(errno.ENOSPC, os.path.dirname(scratch.name), advice) from None
            with _opened(scratch.name, path, room) as image:
                yield image


class Restore:
    """Writes the sectors that differ, then reads everything back."""

    def __init__(self, disk: Disk, image: BlockDevice, everything: bool = False) -> None:
        self._disk, self._image = disk, image
        self._used = find_used_sectors(SectorCache(image))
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
        self._needed = [whole] if everything else merge(self._used.needed + self._aliases())
        self._blank = without(self._used.blank, self._needed, whole)
        self.sectors = sum(map(len, self._needed))
        self.written = 0

    @cached_property
    def _card(self) -> BlockDevice:
        """The card with no cache, which would answer the read-back itself."""
        return self._disk.bypass_cache()

    def write(self, progress: Callable[[int], None] = lambda done: None) -> None:
        """Write the sectors that mark volumes last: a card cut short then reads as blank."""
        card, marks = self._card, sorted(self._used.marks, reverse=True)
        differences = _differences(card, self._image, self._needed, progress)
        first = list(islice(differences, 1))
        if first or self._blank:
            self._hide(marks)
        for lba, data in chain(first, differences):
            wanted = range(lba, lba + len(data) // SECTOR)
            for run in neighbours(n for n in wanted if n not in self._used.marks):
                self._put(run.start, data[(run.start - lba) * SECTOR : (run.stop - lba) * SECTOR])
        for span in self._blank:
            card.erase(span.start, len(span))
        for lba in marks:
            card.barrier()
            if (data := self._image.read(lba)) != card.read(lba):
                self._put(lba, data)
        card.flush()

    def read_back(self, progress: Callable[[int], None] = lambda done: None) -> None:
        """Compare once all is written, which shows a card that wraps its addresses."""
        card = self._card
        for lba, _ in _differences(card, self._image, self._needed, progress):
            raise VerifyError(
                f"Sector {lba} reads back wrong after the restore. The card is failing, or is "
                "counterfeit and smaller than it claims. Use another."
            )
        for end in (lba for span in self._blank for lba in (span[0], span[-1])):
            if not is_blank(card.read(end)):
                raise VerifyError(f"The card did not erase sector {end}. Use another.")

    def _aliases(self) -> list[range]:
        """Name the sectors at which a card that drops address bits shows a volume's mark again."""
        image = self._image
        mark = min((lba for lba in self._used.marks if any(image.read(lba))), default=0)
        places = (mark + (1 << bit) for bit in range(image.sectors.bit_length()))
        return [range(lba, lba + 1) for lba in places if RUN_SECTORS <= lba < image.sectors]

    def _hide(self, marks: list[int]) -> None:
        for lba in reversed(marks):
            if any(self._card.read(lba)):
                self._put(lba, bytes(SECTOR))
        self._card.barrier()

    def _put(self, lba: int, data: bytes) -> None:
        self._card.write(lba, data)
        self.written += len(data) // SECTOR


def sectors_to_verify(card: BlockDevice, image: BlockDevice, everything: bool) -> list[range]:
    """Those that the image uses, and any more that a log on the card has filled since."""
    if everything:
        return [range(image.sectors)]
    found = find_used_sectors(SectorCache(image))
    grown = find_used_sectors(card).needed if found.blank else []
    return merge([*found.needed, *(range(s.start, min(s.stop, image.sectors)) for s in grown)])


def verify(
    card: BlockDevice,
    image: BlockDevice,
    spans: list[range],
    progress: Callable[[int], None] = lambda done: None,
) -> list[range]:
    """Return the runs of sectors that differ, up to the first thousand."""
    found: list[range] = []
    for lba, data in _differences(card, image, spans, progress):
        found = merge([*found, range(lba, lba + len(data) // SECTOR)])
        if len(found) >= _MOST_DIFFERENCES:
            break
    return found


def _differences(
    card: BlockDevice, image: BlockDevice, spans: list[range], progress: Callable[[int], None]
) -> Iterator[tuple[int, bytes]]:
    """Yield each run in which the card differs, with the image's bytes for it."""
    done = 0
    for span in spans:
        for lba, count in runs(span.start, len(span)):
            found, stored = card.read(lba, count), image.size - lba * SECTOR
            wanted = image.read(lba, count)[:stored] + found[stored:]  # it may end mid-sector
            for run in neighbours(differing_sectors(wanted, found)):
                yield lba + run.start, wanted[run.start * SECTOR : run.stop * SECTOR]
            progress(done := done + count * SECTOR)


@contextmanager
def _opened(path: str, name: str, room: int) -> Iterator[BlockDevice]:
    with open_image(path, read_only=True) as image:
        if image.size > room:
            raise _too_large(name, room)
        if not image.size:
            raise InputError(f"{name} is empty, so it is not a card's image.")
        yield image


def _unpacked(stream: IO[bytes], path: str) -> Iterator[bytes]:
    try:
        while chunk := stream.read(_CHUNK):
            yield chunk
    except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
        raise InputError(
            f"{path} is damaged or incomplete ({error}). Nothing was changed."
        ) from None


def _too_large(path: str, room: int) -> InputError:
    return InputError(f"{path} is larger than the card, which holds {room:,} bytes.")
