"""Append records to a log, so that every flushed record survives a power cut."""

import atexit
import errno
from typing import Self

from sdpi.arguments import Moment
from sdpi.errors import os_error
from sdpi.locks import locked
from sdpi.volume.changes import Changes
from sdpi.volume.driver import Appender
from sdpi.volume.records import STANDARD, Packer

_MOST_WAITING = 16 * STANDARD.per_sector * STANDARD.size  # bytes


class Logger:
    """Carries on where the log ends. Get one from `Volume.logger`, and close it.

    Records wait in memory until `flush`, or until 16 sectors' worth have gathered.
    """

    def __init__(self, appender: Appender, pack: Packer, changes: Changes) -> None:
        self._appender, self._pack, self._changes = appender, pack, changes
        self._waiting = bytearray()
        self._unflushed = False
        self.lock = changes.device.lock
        self.closed = False
        #: How many records this logger has written to the card.
        self.written = 0
        atexit.register(self.close)  # as for a file that a program forgets

    @property
    def lapped(self) -> bool:
        """Whether the log has wrapped around, and overwritten some of this logger's records."""
        return self._appender.lapped

    def append(self, time: Moment, sensor: float, value: float) -> None:
        """Add a record. `time` is a datetime or Unix time, and is kept to the whole second."""
        with self.lock:
            self._require_open()
            self._waiting += self._pack(time, sensor, value)
            if len(self._waiting) >= _MOST_WAITING:
                self._write_waiting(flush=False)

    @locked
    def flush(self) -> None:
        """Write the records appended so far, so that they would survive a power cut."""
        self._require_open()
        if self._waiting or self._unflushed:
            self._write_waiting(flush=True)

    @locked
    def close(self) -> None:
        """Flush and finish. Closing the volume or the disk does this."""
        atexit.unregister(self.close)
        if not self.closed:
            try:
                self.flush()
            finally:
                self.closed = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def __repr__(self) -> str:
        state = "closed" if self.closed else f"{len(self._waiting) // STANDARD.size} waiting"
        return f"<Logger of {self._pack.value_type} values: {self.written} written, {state}>"

    def _require_open(self) -> None:
        if self.closed:
            raise os_error(errno.EBADF, message="The logger is closed. Open another")

    def _write_waiting(self, flush: bool) -> None:
        with self._changes.step():
            try:
                while self._waiting:
                    taken = self._appender.append(self._waiting)
                    self.written += taken // STANDARD.size
                    del self._waiting[:taken]
                if flush:
                    self._changes.device.flush()
                self._unflushed = not flush
            except BaseException:
                self.closed = True  # cut off, so only the card knows where the log now ends
                raise
