"""What the simulated card puts on DO, and when."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from sdpi.sim.codes import BUSY, FILL


class Pause(NamedTuple):
    """Fill bytes for this long, and always at least one."""

    seconds: float


class Output:
    """Plays a script of bytes and pauses, then shows busy for as long as that lasts."""

    def __init__(self) -> None:
        self.busy_until = 0.0
        #: Bytes clocked since the card last spoke or showed busy.
        self.quiet_bytes = 0
        self._script: Iterator[bytes | Pause] = iter(())
        self._pending = b""
        self._pause_until: float | None = None
        self._filled = False

    def play(self, script: Iterable[bytes | Pause], now: float = 0.0) -> None:
        """Drop whatever was left to say, and start on `script`."""
        self._script = iter(script)
        self._advance(now)

    def take(self, count: int, now: float, byte_seconds: float) -> bytes:
        """Return the next `count` bytes, the first of which is clocked at `now`."""
        parts = []
        while count:
            part = self._take_some(count, now, byte_seconds)
            parts.append(part)
            count -= len(part)
            now += len(part) * byte_seconds
        return b"".join(parts)

    def _take_some(self, count: int, now: float, byte_seconds: float) -> bytes:
        if self._pending:
            part, self._pending = self._pending[:count], self._pending[count:]
            finished = not self._pending
        elif self._pause_until is not None:
            if now >= self._pause_until and self._filled:
                self._advance(now)
                return b""
            part = FILL * _bytes_until(self._pause_until - now, byte_seconds, count)
            self._filled, finished = True, False
        elif now < self.busy_until:
            part = BUSY * _bytes_until(self.busy_until - now, byte_seconds, count)
            finished = False
        else:
            self.quiet_bytes += count
            return FILL * count
        self.quiet_bytes = 0
        if finished:
            self._advance(now + len(part) * byte_seconds)
        return part

    def _advance(self, now: float) -> None:
        step = next(self._script, b"")
        self._pending = b"" if isinstance(step, Pause) else step
        self._pause_until = now + step.seconds if isinstance(step, Pause) else None
        self._filled = False


def _bytes_until(seconds: float, byte_seconds: float, most: int) -> int:
    if seconds >= most * byte_seconds:
        return most
    return max(1, math.ceil(seconds / byte_seconds)) if seconds > 0 else 1
