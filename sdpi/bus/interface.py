"""What every back end offers: two switches, and an SPI bus in mode 0."""

import time
from abc import ABC, abstractmethod
from typing import NamedTuple


def is_socket_target(target: str) -> bool:
    """Tell a back end's name from the path of an image file or a device."""
    return target.partition(":")[0] in ("gpio", "spi", "sim")


class Switches(NamedTuple):
    """The socket's switches. None stands for not wired, or for WP on an empty socket."""

    card_present: bool | None
    write_protected: bool | None


class Bus(ABC):
    """SPI mode 0, most significant bit first, with chip select controlled by the caller."""

    #: The fastest that the clock may run. A slow back end runs below it.
    hz: int
    #: How many bytes could be clocked in the time that one more call costs. Polls use it as
    #: their chunk size: 1 where the cost is in the bits, more where it is in the calls.
    poll_bytes: int = 1

    @abstractmethod
    def set_clock(self, hz: int) -> None:
        """Never clock faster than `hz` from now on."""

    @abstractmethod
    def select(self) -> None:
        """Drive CS low."""

    @abstractmethod
    def deselect(self) -> None:
        """Drive CS high."""

    @abstractmethod
    def exchange(self, data: bytes) -> bytes:
        """Send `data`, of any length, and return what came back meanwhile."""

    def write(self, data: bytes) -> None:
        """Send `data` without listening."""
        self.exchange(data)

    def read(self, count: int) -> bytes:
        """Listen for `count` bytes with DI held high."""
        return self.exchange(b"\xff" * count)

    def now(self) -> float:
        """Seconds on the clock that deadlines are measured by."""
        return time.monotonic()

    def sleep(self, seconds: float) -> None:
        """Let time pass on that clock."""
        time.sleep(seconds)


class Socket(ABC):
    """A card socket behind one back end. Opening it claims only the switch pins."""

    #: The target that names this back end, such as "gpio:native" or "spi:0.0".
    name: str

    @abstractmethod
    def switches(self) -> Switches:
        """Read both switches now."""

    @abstractmethod
    def bus(self) -> Bus:
        """Claim the SPI pins for this process, once, and return the bus with CS high."""

    @abstractmethod
    def close(self) -> None:
        """Leave CS high and let go of the pins. Safe to call twice."""

    def no_card_advice(self) -> str:
        """Say what to do when CD reads empty, naming the setting for an unwired switch."""
        return "Insert a card."

    def locked_advice(self) -> str:
        """Say what to do when WP reads locked, naming the setting for an unwired switch."""
        return "Slide its tab away from LOCK."
