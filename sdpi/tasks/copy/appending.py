"""Add to the end of a file on the card, from a file or from a pipe that may stay open."""

import errno
import io
import os
import select
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import IO

from sdpi.errors import DeviceError, os_error
from sdpi.interrupts import hold_interrupt
from sdpi.tasks.copy.conversion import Conversion, chunks_of
from sdpi.tasks.progress import Tally
from sdpi.volume import Volume
from sdpi.volume.source import CHUNK

_FLUSH_SECONDS = 1.0  # each flush rewrites the file's entry, so a busy pipe shares one
_POLL_SECONDS = 0.1


def append(
    volume: Volume, source: IO[bytes], path: str, conversion: Conversion, tally: Tally
) -> None:
    """Append a file whole or not at all. From a pipe, keep whatever has arrived."""
    with volume.open(path, "a+b", buffering=0) as file:
        end = _End(file, conversion.end_mark)
        if source.seekable():
            _from_file(source, end, conversion, tally)
            return
        try:
            _from_pipe(source, end, conversion, tally)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EFBIG) or isinstance(error, DeviceError):
                raise
            kept = f"{error.strerror}. The first {end.added:,} bytes of the input were added"
            raise os_error(error.errno, path, kept) from None


class _End:
    """The end of an open file. In a text, the end mark stays behind what is added."""

    def __init__(self, file: IO[bytes], mark: bytes) -> None:
        self.file, self._mark = file, mark
        if mark:
            file.seek(0)
            self._start = len(file.read().partition(mark)[0])
        else:
            self._start = file.seek(0, io.SEEK_END)
        self.added = 0

    def add(self, data: bytes) -> None:
        if data and self._mark:
            self.file.truncate(self._start + self.added)
        if data:
            self.file.write(data + self._mark)
            self.added += len(data)

    def take_back(self) -> None:
        if self.added:
            self.file.truncate(self._start)
            self.file.write(self._mark)


def _from_file(source: IO[bytes], end: _End, conversion: Conversion, tally: Tally) -> None:
    try:
        for chunk in conversion.for_card(chunks_of(source)):
            end.add(chunk)
            tally.add(len(chunk))
    except BaseException:
        with suppress(DeviceError):
            end.take_back()
        raise


def _from_pipe(source: IO[bytes], end: _End, conversion: Conversion, tally: Tally) -> None:
    # Ctrl-C is held throughout, so that it cannot come between reading bytes and storing them.
    with hold_interrupt() as interrupt:

        def arrivals() -> Iterator[bytes]:
            """Yield data as it arrives, and b"" at intervals while the pipe is quiet."""
            while True:
                stopping = interrupt.pending
                if not select.select([source], [], [], 0 if stopping else _POLL_SECONDS)[0]:
                    yield b""
                elif chunk := os.read(source.fileno(), CHUNK):
                    yield chunk
                else:
                    return
                if stopping:
                    return

        flush_at = 0.0
        for chunk in conversion.for_card(arrivals()):
            if chunk:
                end.add(chunk)
                tally.add(len(chunk))
            if end.added and time.monotonic() >= flush_at:
                end.file.flush()
                flush_at = time.monotonic() + _FLUSH_SECONDS
        end.file.flush()
