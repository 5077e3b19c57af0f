"""Mount a volume over FUSE."""

import errno
import logging
import os
import signal
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from sdpi.errors import SetupError, os_error
from sdpi.tasks.mount.filesystem import Filesystem
from sdpi.volume import Volume


def mount(volume: Volume, folder: str, read_only: bool, ready: Callable[[], None]) -> None:
    """Serve the volume at `folder` until it is unmounted, or Ctrl-C."""
    volume.scandir()  # a format without files says so now
    if not os.path.isdir(folder):
        raise os_error(errno.ENOTDIR, folder, "No such folder. Make an empty one to mount on")
    try:
        import mfusepy
    except ImportError:
        raise SetupError("Mounting needs mfusepy. Install it: pip install mfusepy") from None
    except OSError:
        raise SetupError("Mounting needs FUSE. Install it: sudo apt install fuse3") from None
    if is_in_use := bool(os.listdir(folder)):
        logging.getLogger(__name__).warning(f"The files in {folder} are hidden until you unmount.")
    with tempfile.TemporaryDirectory(prefix="sdpi-") as scratch, _working_folder() as go_back:

        def started() -> None:
            go_back()
            ready()

        filesystem = Filesystem(volume, scratch, started)
        # libfuse unmounts on these signals only if nothing else has claimed them.
        handlers = {n: signal.signal(n, signal.SIG_DFL) for n in _claimed_signals()}
        try:
            # No caching of names: two spellings can be one file, and the card can be pulled.
            mfusepy.FUSE(
                filesystem,
                folder,
                foreground=True,
                nothreads=True,
                ro=read_only,
                fsname="sdpi",
                attr_timeout=0,
                entry_timeout=0,
                use_ino=True,
                # libfuse 3 allows this unasked, and has no such option.
                **({"nonempty": True} if is_in_use and mfusepy.fuse_version_major == 2 else {}),
            )
        except RuntimeError:
            if not filesystem.started:
                raise SetupError(
                    f"Cannot mount on {folder}. Check that fuse3 is installed and it is yours."
                ) from None
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
            filesystem.close()


@contextmanager
def _working_folder() -> Iterator[Callable[[], None]]:
    """Yield a way back to this folder: libfuse moves to /, which would break relative paths."""
    here = os.open(".", getattr(os, "O_PATH", os.O_RDONLY))
    try:
        yield lambda: os.fchdir(here)
    finally:
        os.fchdir(here)
        os.close(here)


def _claimed_signals() -> list[signal.Signals]:
    return [n for n in (signal.SIGTERM, signal.SIGHUP) if callable(signal.getsignal(n))]
