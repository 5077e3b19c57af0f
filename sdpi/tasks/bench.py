"""Measure how fast a card moves data over its wiring."""

from collections.abc import Callable
from typing import NamedTuple

from sdpi.arguments import as_integer
from sdpi.block.device import RUN_SECTORS, SECTOR, BlockDevice, sectors_for
from sdpi.block.verify import Verified
from sdpi.disk import Disk, require_disk
from sdpi.errors import InputError
from sdpi.tasks.progress import Progress

_SECONDS = 2.0
# Runs grow while they are quick, so that a slow bus still shows progress and ends on time.
_FIRST_RUN, _GROWTH, _QUICK_SECONDS = 2, 8, 0.1


class Speed(NamedTuple):
    """A timed transfer."""

    size: int
    seconds: float

    @property
    def bytes_per_second(self) -> float:
        return self.size / self.seconds


class Report(NamedTuple):
    """The results, and the clock that the card was on at the end."""

    read: Speed
    write: Speed | None
    hz: int


def bench(
    disk: Disk,
    *,
    size: int | None = None,
    write: bool = False,
    progress: Progress | None = None,
) -> Report:
    """Time `size` bytes, or by default as many as take about two seconds.

    The write test gives each sector the data that it already holds, so stopping it loses
    nothing. It stays at the end of the card, away from the directories.
    """
    require_disk(disk)
    with disk.lock:
        return _bench(disk, size, write, progress)


def _bench(disk: Disk, size: int | None, write: bool, progress: Progress | None) -> Report:
    card, socket = disk.card, disk.socket
    if card is None or socket is None:
        raise InputError("An image or a card reader has no wiring to measure. Use -d gpio or spi:.")
    most = card.sectors if size is None else sectors_for(as_integer("size", size))
    if not 0 < most <= card.sectors:
        raise InputError(f"The size must be 1 to {card.size} bytes, which is the whole card.")
    if write:
        disk.device.require_writable()
    disk.flush()

    now = socket.bus().now
    done, run = 0, _FIRST_RUN
    reading = writing = 0.0
    while done < most and (size is not None or reading < _SECONDS):
        count = min(run, most - done)
        lba = card.sectors - done - count
        began = now()
        data = card.read(lba, count)
        seconds = now() - began
        reading += seconds
        if write:
            writing += _time_rewrite(card, lba, data, now)
        done += count
        if seconds < _QUICK_SECONDS:
            run = min(_GROWTH * run, RUN_SECTORS)
        if progress:
            progress(done * SECTOR, 0 if size is None else most * SECTOR)
    written = Speed(done * SECTOR, writing) if write else None
    return Report(Speed(done * SECTOR, reading), written, card.hz)


def _time_rewrite(card: BlockDevice, lba: int, data: bytes, now: Callable[[], float]) -> float:
    began = now()
    card.write(lba, data)
    seconds = now() - began
    if card.read(lba, len(data) // SECTOR) != data:
        Verified(card).write(lba, data)
    return seconds
