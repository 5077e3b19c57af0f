"""Hold Ctrl-C back until a change to the card reaches a point where it can stop cleanly."""

import logging
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Self

_TERMINATIONS = (signal.SIGTERM, signal.SIGHUP)


class HeldInterrupt:
    """Replaces Python's Ctrl-C handler, and delays a Ctrl-C to the end of a `with` block.

    It does not hold a second Ctrl-C.
    """

    pending = False
    forced = False
    depth = 0

    def __call__(self, *_: object) -> None:
        if self.pending or not self.depth:
            self.forced = self.pending
            raise KeyboardInterrupt
        self.pending = True
        logging.getLogger(__name__).warning("Stopping cleanly. Ctrl-C again stops at once.")

    def __enter__(self) -> Self:
        self.depth += 1
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        self.depth -= 1
        if not self.depth:
            self.pending &= kind is None  # an error ends the job anyway
            self.release()

    def release(self) -> None:
        """Raise the KeyboardInterrupt that is waiting, if one is."""
        if self.pending:
            self.pending = False
            raise KeyboardInterrupt


@contextmanager
def hold_interrupt() -> Iterator[HeldInterrupt]:
    """Delay Ctrl-C to the end of the block, unless the program has its own handler."""
    with HeldInterrupt() as held, handling_interrupts(held):
        yield held


@contextmanager
def handling_interrupts(held: HeldInterrupt) -> Iterator[None]:
    """Put a handler in place, which is slow, so that it can be entered many times."""
    handlers = {number: handler for number, handler in _handlers().items() if _is_ours(handler)}
    for number in handlers:
        signal.signal(number, held)
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Delay every Ctrl-C, even a second one. For a short step that must never be cut."""
    handlers = _handlers()
    arrived: list[tuple[int, FrameType | None]] = []
    for number in handlers:
        signal.signal(number, lambda number, frame: arrived.append((number, frame)))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number, frame in arrived:
            handlers[number](number, frame)


@contextmanager
def terminations_as_interrupts() -> Iterator[None]:
    """Treat `kill` and a closed terminal as Ctrl-C, so that they too leave the pins safe."""
    candidates = _TERMINATIONS if _gets_signals() else ()
    fatal = [number for number in candidates if signal.getsignal(number) is signal.SIG_DFL]
    for number in fatal:
        signal.signal(number, _interrupt)
    try:
        yield
    finally:
        for number in fatal:
            signal.signal(number, signal.SIG_DFL)


def _interrupt(number: int, frame: FrameType | None) -> None:
    handler = signal.getsignal(signal.SIGINT)
    (handler if callable(handler) else signal.default_int_handler)(number, frame)


def _is_ours(handler: object) -> bool:
    """Tell whether a handler would only raise KeyboardInterrupt, and so may be replaced."""
    if isinstance(handler, HeldInterrupt):
        return not handler.depth
    return handler in (signal.default_int_handler, _interrupt)


def _handlers() -> dict[int, Callable[[int, FrameType | None], object]]:
    """Return the handlers through which an interruption would now come.

    A job that a script starts in the background ignores Ctrl-C, but can still be terminated.
    """
    if not _gets_signals():
        return {}
    if callable(handler := signal.getsignal(signal.SIGINT)):
        return {signal.SIGINT: handler}
    return {n: handler for n in _TERMINATIONS if callable(handler := signal.getsignal(n))}


def _gets_signals() -> bool:
    return threading.current_thread() is threading.main_thread()
