"""Virtual time, and how much of it the card takes."""

from typing import NamedTuple


class Clock:
    """Seconds that pass only when someone says so."""

    def __init__(self) -> None:
        self.now = 0.0

    def advance(self, seconds: float) -> None:
        """Let time pass."""
        self.now += seconds


class Timing(NamedTuple):
    """The card's delays in seconds. The defaults are a model, not a measurement."""

    start_up: float = 0.0
    first_block: float = 300e-6
    next_block: float = 10e-6
    streamed_write: float = 20e-6
    programming: float = 1e-3
