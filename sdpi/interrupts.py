"""Hold Ctrl-C back until a change to the card reaches a point where it can stop cleanly."""

import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


class HeldInterrupt:
    """Stands in for Python's handler of Ctrl-C. It does not hold a second Ctrl-C."""

    pending = False
    forced = False

    def __call__(self, *_: object) -> None:
        if self.pending:
            self.forced = True
            raise KeyboardInterrupt
        self.pending = True
        logging.getLogger(__name__).warning("Stopping cleanly. Ctrl-C again stops at once.")

    def release(self) -> None:
        """Raise the KeyboardInterrupt that is waiting, if one is."""
        if self.pending:
            self.pending = False
            raise KeyboardInterrupt


@contextmanager
def hold_interrupt() -> Iterator[HeldInterrupt]:
    """Delay Ctrl-C to the end of the block, unless the program has its own handler."""
    held = HeldInterrupt()
    if not _gets_signals() or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield held
        return
    signal.signal(signal.SIGINT, held)
    try:
        yield held
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    held.release()


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Delay every Ctrl-C, even a second one. For a short step that must never be cut."""
    handler = signal.getsignal(signal.SIGINT)
    if not (_gets_signals() and callable(handler)):
        yield
        return
    arrived: list[FrameType | None] = []
    signal.signal(signal.SIGINT, lambda _, frame: arrived.append(frame))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        for frame in arrived:
            handler(signal.SIGINT, frame)


@contextmanager
def terminations_as_interrupts() -> Iterator[None]:
    """Treat `kill` and a closed terminal as Ctrl-C, so that they too leave the pins safe."""

    def interrupt(number: int, frame: FrameType | None) -> None:
        handler = signal.getsignal(signal.SIGINT)
        (handler if callable(handler) else signal.default_int_handler)(number, frame)

    candidates = (signal.SIGTERM, signal.SIGHUP) if _gets_signals() else ()
    fatal = [number for number in candidates if signal.getsignal(number) is signal.SIG_DFL]
    for number in fatal:
        signal.signal(number, interrupt)
    try:
        yield
    finally:
        for number in fatal:
            signal.signal(number, signal.SIG_DFL)


def _gets_signals() -> bool:
    return threading.current_thread() is threading.main_thread()
