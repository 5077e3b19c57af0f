"""Read from a pipe or a serial line, which may stay open for months."""

import logging
import select
import threading
from collections.abc import Callable, Generator, Iterator
from typing import IO

from sdpi.interrupts import hold_interrupt

CHUNK = 1 << 16  # also what a pipe holds
_PATIENCE_SECONDS = 3
_HEAD = 256  # bytes; enough to tell an encoding by


def arrivals(pipe: IO[bytes], flush: Callable[[], None]) -> Generator[bytes, None, None]:
    """Yield what arrives, and call `flush` before each wait for more.

    After Ctrl-C, data that has already arrived is still yielded: the sender will not resend it.
    """
    read = _reader(pipe)
    arrived: list[bytes] = []
    try:
        while True:
            # Ctrl-C could come between a read and an assignment, but not inside this one call.
            arrived.extend(map(read, [CHUNK]))
            with hold_interrupt():
                if not (chunk := arrived.pop()):
                    return
                yield chunk
                flush()
    except KeyboardInterrupt:
        yield from arrived
        if _has_more(pipe):
            yield read(CHUNK)
        raise


def copied(pipe: IO[bytes], copy: IO[bytes]) -> Generator[bytes, None, None]:
    """Yield what arrives, and keep a copy. Warn if the pipe stays open."""
    advice = (
        "The input is still open, and nothing is stored until it ends. "
        "To store each row as it comes, use --live."
    )
    timer = threading.Timer(_PATIENCE_SECONDS, logging.getLogger(__name__).warning, [advice])
    timer.daemon = True
    timer.start()
    try:
        for chunk in _with_whole_head(pipe):
            copy.write(chunk)
            yield chunk
    finally:
        timer.cancel()


def _with_whole_head(pipe: IO[bytes]) -> Iterator[bytes]:
    read, head = _reader(pipe), b""
    while len(head) < _HEAD and (chunk := read(CHUNK)):
        head += chunk
    yield head
    while len(head) >= _HEAD and (chunk := read(CHUNK)):
        yield chunk


def _reader(pipe: IO[bytes]) -> Callable[[int], bytes]:
    return getattr(pipe, "read1", pipe.read)  # a buffered `read` would wait for a whole chunk


def _has_more(pipe: IO[bytes]) -> bool:
    try:
        return bool(select.select([pipe], [], [], 0)[0])
    except (OSError, ValueError, TypeError):  # it has no file descriptor
        return False
