"""The little that sdpi asks of a way to reach the pins."""

from abc import ABC, abstractmethod
from enum import Enum

from sdpi.bus import machine
from sdpi.bus.board import Board, describe_pin
from sdpi.bus.interface import Bus
from sdpi.errors import SetupError


class Pull(Enum):
    """The Pi's own weak resistor on an input."""

    OFF = "floating"
    UP = "up"
    DOWN = "down"


class PinBusyError(SetupError):
    """Something else has the pin, so no other back end should try it either."""


def pin_busy(gpio: int, owner: str) -> PinBusyError:
    """Build the error for a pin that `owner` is using."""
    return PinBusyError(
        f"{describe_pin(gpio)} is in use by {owner}. Stop that program, or remove that overlay "
        "from /boot/firmware/config.txt, or move the wire and say so with --pin."
    )


class Gpio(ABC):
    """Pins by BCM number. Creating one raises SetupError if it cannot work on this machine."""

    #: The target that names this back end.
    name: str

    def require_free(self, gpio: int) -> None:
        """Raise PinBusyError if something else is using a pin."""
        owner = machine.pin_owner(gpio)
        # lgpio refuses another process's pins itself, and may still hold some for this one.
        if owner and owner != machine.LGPIO:
            raise pin_busy(gpio, owner)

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
        """Let go of a pin as far as is possible with its pull-up left on."""
        self.make_input(gpio, Pull.UP)

    @abstractmethod
    def bit_bang(self, board: Board) -> Bus:
        """Make a bus of pins that are already set up."""

    def close(self) -> None:  # noqa: B027
        """Free whatever is left once the pins are released."""
