"""Put what is written through a mount on the card soon, though the file stays open."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from sdpi.volume import Volume

# Long enough for an editor or a short copy to replace a file in one step, and short enough to
# leave half of the promised 5 seconds for the card.
_DELAY_SECONDS = 2.0
_TICK_SECONDS = 0.5

log = logging.getLogger(__name__)


class WriteBack:
    """A thread that flushes each file a little after it first changes."""

    def __init__(self, volume: Volume) -> None:
        self._volume = volume
        self._changed_at: dict[IO[bytes], float] = {}  # each file's oldest unstored change
        self._was_used = False

    @contextmanager
    def serving(self) -> Iterator[None]:
        """Surround each call from the kernel, so that the thread waits for it."""
        with self._volume.lock:
            self._was_used = True
            yield

    def note_change(self, file: IO[bytes]) -> None:
        self._changed_at.setdefault(file, time.monotonic())

    def store(self, file: IO[bytes]) -> bool:
        """Flush a file now, and tell whether it had changed through this handle."""
        had_changed = self._changed_at.pop(file, None) is not None
        if not file.closed:
            file.flush()
        return had_changed

    def _store_overdue(self) -> None:
        """Flush the files that are due. Errors are logged here, and raised again by `close`."""
        for file, changed_at in list(self._changed_at.items()):
            if time.monotonic() - changed_at >= _DELAY_SECONDS:
                try:
                    self.store(file)
                except OSError as error:
                    log.warning("What was written to %s is not on the card: %s", file.name, error)
        if self._was_used and not self._changed_at:
            self._was_used = False
            try:
                self._volume.flush()  # leaves the volume marked as clean
            except OSError as error:
                log.debug("Cannot flush the volume: %s", error)

    @contextmanager
    def running(self) -> Iterator[None]:
        stop = threading.Event()

        def run() -> None:
            while not stop.wait(_TICK_SECONDS):
                with self._volume.lock:
                    self._store_overdue()

        thread = threading.Thread(target=run, name="sdpi write-back", daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()
