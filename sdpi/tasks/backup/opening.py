"""Open an image file, of any size and however it is packed, as sectors for one card."""

import errno
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING

from sdpi.block import open_image
from sdpi.block.device import SECTOR, BlockDevice
from sdpi.disk import Disk, require_disk
from sdpi.errors import InputError, os_error
from sdpi.layouts.card_map import CardMap
from sdpi.layouts.fitting import fitted
from sdpi.tasks.backup.sinks import Sink
from sdpi.tasks.hostfiles import STANDARD_STREAM, HostPath, as_host_path
from sdpi.tasks.progress import Progress
from sdpi.volume.source import CHUNK

if TYPE_CHECKING:
    from sdpi.tasks.backup.archives import Download


def image_path(disk: Disk, path: HostPath) -> str:
    """Check the arguments that backup, restore and verify have in common."""
    require_disk(disk)
    if (path := as_host_path("path", path)) == STANDARD_STREAM or Path(path).is_fifo():
        raise InputError("A card's image must be a file, not a pipe. Give the name of a file.")
    own = disk.file
    if own and os.path.exists(own) and os.path.exists(path) and os.path.samefile(own, path):
        raise InputError(f"{path} is the card itself. Choose another file.")
    return path


@contextmanager
def open_backup(path: str, room: int, shrink: bool, progress: Progress) -> Iterator[BlockDevice]:
    """Open an image as it should be on a card of `room` bytes.

    A packed one is first unpacked to a sparse scratch file. That proves it whole, and
    gives its size, before the card is touched.
    """
    from sdpi.tasks.backup.archives import Download, not_an_image  # which a backup does without

    with ExitStack() as held:
        file = held.enter_context(open(path, "rb"))
        download, raw = Download(file, path, held), path
        if download.is_packed:
            scratch = held.enter_context(
                tempfile.NamedTemporaryFile(dir=_scratch_folder(), prefix="sdpi-")
            )
            _unpack(download, scratch, progress)
            raw = scratch.name
        image = held.enter_context(open_image(raw, read_only=True))
        if not image.size:
            raise InputError(f"{path} is empty, so it is not a card's image.")
        if download.doubtful and not any(layout.claims() for layout in CardMap(image).layouts()):
            raise not_an_image(path)
        if image.size > room:
            try:
                image = fitted(image, room // SECTOR, shrink=shrink)
            except InputError as error:
                too_large = f"{path} is larger than the card, which holds {room:,} bytes."
                raise InputError(f"{too_large} {error}") from None
        yield image


def _unpack(download: "Download", scratch: IO[bytes], progress: Progress) -> None:
    sink, blank = Sink(scratch), bytes(CHUNK)
    try:
        for chunk in download.chunks():
            if chunk == blank:
                sink.skip(CHUNK)
            else:
                sink.write(chunk)
            progress(scratch.tell(), 0)
        scratch.truncate()
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
        advice = "No room to unpack the image. Point TMPDIR at a larger disk"
        raise os_error(errno.ENOSPC, os.path.dirname(scratch.name), advice) from None


def _scratch_folder() -> str | None:
    """Prefer /var/tmp, because /tmp is often in memory on a Pi."""
    return None if "TMPDIR" in os.environ or not os.access("/var/tmp", os.W_OK) else "/var/tmp"
