"""The interface to the GPIO pins that each back end implements."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from enum import Enum

from sdpi.bus import machine
from sdpi.bus.board import Board, describe_pin
from sdpi.bus.interface import Bus
from sdpi.errors import SetupError

_ATTEMPTS, _PAUSE_SECONDS = 400, 0.005


class Pull(Enum):
    """The Pi's own weak resistor on an input."""

    OFF = "floating"
    UP = "up"
    DOWN = "down"


class PinBusyError(SetupError):
    """Something else has the pin, so no other back end should try it either."""


def pin_busy(gpio: int, owner: str) -> PinBusyError:
    """Build the error for a pin that `owner` is using."""
    remedy = "Stop that program"
    if owner != machine.LGPIO:
        remedy += ", or remove that overlay from /boot/firmware/config.txt"
    return PinBusyError(
        f"{describe_pin(gpio)} is in use by {owner}. "
        f"{remedy}, or move the wire and say so with --pin."
    )


def attempts() -> Iterator[None]:
    """Yield once for each try at a busy pin, with a pause between tries.

    Another sdpi claims a switch for a moment to read it.
    """
    for _ in range(_ATTEMPTS):
        yield
        time.sleep(_PAUSE_SECONDS)


def require_usable(gpio: int) -> None:
    """Raise unless this Pi's header has the pin, and no program, driver or peripheral uses it."""
    from sdpi.bus.registers import serves_peripheral

    if gpio in machine.missing_gpios():
        raise SetupError(
            f"This Pi's header has 26 pins, so it lacks {describe_pin(gpio)}. Wire the card "
            "for SPI0 and use -d spi:0.0, or choose other pins with --pin."
        )
    for _ in attempts():
        # While a pin is being claimed or freed it has no owner's name, so it looks as if the kernel
        # had it.
        if (owner := machine.pin_owner(gpio)) not in (machine.LGPIO, machine.KERNEL):
            break
    if owner:
        raise pin_busy(gpio, owner)
    # The kernel does not mark such a pin as used, and would let a library take it.
    if serves_peripheral(gpio):
        raise pin_busy(gpio, f"a peripheral ('pinctrl get {gpio}' names it)")


class Gpio(ABC):
    """Pins by BCM number. Creating one raises SetupError if it cannot work on this machine."""

    #: The target that names this back end.
    name: str

    def require_free(self, gpio: int) -> None:
        """Raise PinBusyError if something else is using a pin."""
        require_usable(gpio)

    @abstractmethod
    def make_input(self, gpio: int, pull: Pull) -> None:
        """Turn a pin into an input, or change its pull."""

    @abstractmethod
    def make_output(self, gpio: int, level: int) -> None:
        """Turn a pin into an output that starts at `level`."""

    @abstractmethod
    def read(self, gpio: int) -> int:
        """Read an input: 0 or 1."""

    @abstractmethod
    def write(self, gpio: int, level: int) -> None:
        """Drive an output."""

    @abstractmethod
    def release(self, gpio: int) -> None:
        """Let go of a pin, leaving it an input with no pull."""

    def park(self, gpio: int) -> None:
        """Leave a pin as an input with its pull-up on, and free for other processes."""
        self.make_input(gpio, Pull.UP)

    def read_switch(self, gpio: int) -> int:
        """Read a parked pin, which other processes may be reading too."""
        return self.read(gpio)

    @abstractmethod
    def bit_bang(self, board: Board) -> Bus:
        """Make a bus of pins that are already set up."""

    def close(self) -> None:  # noqa: B027
        """Free whatever is left once the pins are released."""
