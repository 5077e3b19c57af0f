"""Learn whether a batch will fit by storing it in a copy of the volume that is kept in memory."""

import errno
import io
from collections.abc import Sequence
from datetime import datetime

from sdpi.block.layers import Window
from sdpi.block.overlay import Overlay
from sdpi.errors import about, os_error
from sdpi.volume import paths
from sdpi.volume.driver import Driver
from sdpi.volume.source import Source
from sdpi.volume.values import Arrival, Details, NewFile


def rehearse(real: Driver, batch: Sequence[Arrival]) -> None:
    """Raise what storing the batch would raise. The files are filled with zeros."""
    window, settings = real.device, real.settings
    areas = {number: Overlay(area) for number, area in settings.areas.items()}
    copy = Window(Overlay(window.below), window.start, window.stated_sectors)
    driver = type(real)(copy, settings._replace(areas=areas))
    for file in (arrival.file for arrival in batch):
        try:
            _store(driver, file)
        except OSError as error:
            if error.errno == errno.ENOSPC:
                reason = f"No space left on the card for this file. {error.strerror}"
                raise os_error(errno.ENOSPC, file.path, reason) from None
            raise about(file.path, error) from None


def _store(driver: Driver, file: NewFile) -> None:
    place, now = paths.place(driver, file.path), datetime.now().astimezone()
    if file.is_dir:
        driver.mkdir(place, now)
    elif file.append and place.old:
        body = driver.body(place.old)
        body.resize(body.size + file.size)
        body.commit()
    else:
        details = Details(now, file.load, in_place=file.in_place)
        driver.store(place, Source(_Zeros(), file.size), details)


class _Zeros(io.BytesIO):
    def read(self, size: int | None = 0) -> bytes:
        return bytes(size or 0)
