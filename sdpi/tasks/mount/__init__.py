"""Mount a volume over FUSE."""

import errno
import logging
import os
import signal
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

from sdpi.arguments import as_path
from sdpi.errors import SetupError, WriteProtectedError, missing_package, os_error
from sdpi.tasks.copy.selecting import require_volume
from sdpi.tasks.hostfiles import HostPath
from sdpi.tasks.images.plain_copies import warn_of_mount
from sdpi.tasks.mount.filesystem import Filesystem
from sdpi.tasks.mount.write_back import WriteBack
from sdpi.volume import Volume

log = logging.getLogger(__name__)


def mount(
    volume: Volume,
    folder: HostPath,
    *,
    read_only: bool = False,
    ready: Callable[[], object] | None = None,
) -> None:
    """Show a volume as a folder. This returns after `fusermount3 -u`, Ctrl-C or SIGTERM.

    `ready` is called as the mount starts. It must not use the folder itself, but may wake
    a thread that does. A card that cannot be written is mounted read-only, with a warning.
    """
    require_volume(volume)
    folder = as_path("folder", folder)
    volume.scandir()  # a format without files says so now
    if not os.path.isdir(folder):
        raise os_error(errno.ENOTDIR, folder, "No such folder. Make an empty one to mount on")
    fuse = _import_fuse()
    options = {
        "ro": read_only or _is_write_protected(volume),
        "fsname": "sdpi",
        # No caching of names: two spellings can be one file, and the card can be pulled.
        "attr_timeout": 0,
        "entry_timeout": 0,
        "use_ino": True,
    }
    if os.listdir(folder):
        log.warning("The files in %s are hidden until you unmount.", folder)
        if fuse.fuse_version_major == 2:  # libfuse 3 allows this unasked, and has no such option
            options["nonempty"] = True
    warn_of_mount(volume)

    def started() -> None:
        go_back()
        if ready:
            ready()

    write_back = WriteBack(volume)
    with (
        tempfile.TemporaryDirectory(prefix="sdpi-") as scratch,
        _working_folder() as go_back,
        closing(Filesystem(volume, scratch, write_back, started)) as filesystem,
        write_back.running(),
        _signals_left_to_libfuse(),
    ):
        try:
            fuse.FUSE(filesystem, folder, foreground=True, nothreads=True, **options)
        except RuntimeError:
            if not filesystem.started:
                raise SetupError(
                    f"Cannot mount on {folder}. Check that fuse3 is installed, "
                    "and that you own the folder."
                ) from None
    volume.flush()


def _import_fuse() -> Any:
    try:
        import mfusepy
    except ImportError:
        raise missing_package("Mounting needs mfusepy.", "mfusepy") from None
    except OSError:
        raise SetupError("Mounting needs FUSE. Install it: sudo apt install fuse3") from None
    return mfusepy


def _is_write_protected(volume: Volume) -> bool:
    try:
        with volume.reading() as driver:
            driver.device.require_writable()
    except WriteProtectedError as error:
        log.warning("Mounting read-only. %s", error)
        return True
    return False


@contextmanager
def _working_folder() -> Iterator[Callable[[], None]]:
    """Yield a way back to this folder: libfuse moves to /, which would break relative paths."""
    here = os.open(".", getattr(os, "O_PATH", os.O_RDONLY))
    try:
        yield lambda: os.fchdir(here)
    finally:
        os.fchdir(here)
        os.close(here)


@contextmanager
def _signals_left_to_libfuse() -> Iterator[None]:
    """libfuse unmounts on a signal only if no other handler is set for it."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGTERM, signal.SIGHUP) if in_main_thread else ()
    handled = [number for number in numbers if callable(signal.getsignal(number))]
    handlers = {number: signal.signal(number, signal.SIG_DFL) for number in handled}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
