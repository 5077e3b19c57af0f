"""The new contents of a file: of known size, and read in pieces so that memory stays flat."""

import errno
import io
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import datetime
from typing import IO, NamedTuple, cast

from sdpi.arguments import as_bytes, wrong_type
from sdpi.block.device import RUN_SECTORS, SECTOR, Buffer
from sdpi.errors import InputError, os_error
from sdpi.locks import Lock

CHUNK = RUN_SECTORS * SECTOR


class Source:
    """Exactly `size` bytes from a stream.

    Reading can raise, for a failing host file or for Ctrl-C. A format then gives back the
    room that it took, and lets the exception pass.
    """

    def __init__(self, stream: IO[bytes], size: int) -> None:
        self.size = size
        self.before_read: Callable[[], None] = lambda: None
        self._stream = stream
        self._left = size

    @classmethod
    def of(cls, data: Buffer) -> "Source":
        return cls(io.BytesIO(data), memoryview(data).nbytes)

    def read(self, count: int | None = None) -> bytes:
        """Return the next `count` bytes, or all that are left. Only the end comes up short."""
        self.before_read()
        wanted = self._left if count is None else min(count, self._left)
        data = self._stream.read(wanted)
        while len(data) < wanted:
            if not (more := self._stream.read(wanted - len(data))):
                raise InputError("The source file shrank while it was being copied. Try again.")
            data += more
        self._left -= wanted
        return data


class Incoming(NamedTuple):
    """A new file, as one of several for the same directory."""

    name: str
    source: Source
    modified: datetime  # a naive one is local


def measured(
    data: Buffer | IO[bytes], room: Callable[[], int], lock: Lock | None = None
) -> AbstractContextManager[Source]:
    """Learn the size first, since nothing is written before it is known to fit.

    `lock` will be held while the source is read. A file on another card is therefore copied
    aside first, or two threads that copy in opposite directions could wait for each other.
    """
    if not hasattr(data, "read"):
        return nullcontext(Source.of(data if type(data) is bytes else as_bytes("data", data)))
    if isinstance(data, io.TextIOBase):
        raise wrong_type("data", "bytes or a binary file", data, "Open the file with 'rb'.")
    stream = cast(IO[bytes], data)
    if getattr(data, "lock", lock) is lock and (size := _remaining(stream)):
        return nullcontext(Source(stream, size))
    return _spooled(stream, room)


@contextmanager
def _spooled(stream: IO[bytes], room: Callable[[], int]) -> Iterator[Source]:
    from tempfile import SpooledTemporaryFile

    with SpooledTemporaryFile(CHUNK) as spool:
        while chunk := stream.read(CHUNK):
            spool.write(chunk)
            if spool.tell() > CHUNK and spool.tell() > room():
                raise os_error(errno.ENOSPC, message="The input is larger than the volume")
        size = spool.tell()
        spool.seek(0)
        yield Source(spool, size)


def _remaining(stream: IO[bytes]) -> int:
    """Return 0 for a pipe, and for files such as those in /proc that do not know their size."""
    try:
        start = stream.tell()
        end = stream.seek(0, os.SEEK_END)
        stream.seek(start)
    except (AttributeError, OSError):
        return 0
    return max(0, end - start)
