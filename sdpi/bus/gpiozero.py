"""The gpio:gpiozero back end, on the pins of whichever factory gpiozero is using."""

import atexit
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from sdpi.bus import machine
from sdpi.bus.bitbang import BitBangBus
from sdpi.bus.board import Board
from sdpi.bus.gpio import Gpio, Pull, pin_busy
from sdpi.bus.interface import Bus
from sdpi.errors import SetupError

_parked: dict[int, Any] = {}


class ZeroGpio(Gpio):
    """Uses pins, not devices: they are faster, and need no edge detection from the kernel."""

    name = "gpio:gpiozero"

    def __init__(self) -> None:
        try:
            from gpiozero import Device
        except ImportError:
            raise machine.missing_library("gpiozero", "python3-gpiozero") from None
        with _explained(), warnings.catch_warnings(action="ignore"):  # one for each factory tried
            Device.ensure_pin_factory()
        self._factory = Device.pin_factory
        self._pins: dict[int, Any] = {}
        _register_exit_handler()

    def make_input(self, gpio: int, pull: Pull) -> None:
        with _explained(gpio):
            self._claim(gpio).input_with_pull(pull.value)

    def make_output(self, gpio: int, level: int) -> None:
        with _explained(gpio):
            pin = self._claim(gpio)
            if pin.function == "output":  # lgpio would drive it low on the way
                pin.state = level
            else:
                pin.output_with_state(level)

    def read(self, gpio: int) -> int:
        return int(self._pins[gpio].state)

    def write(self, gpio: int, level: int) -> None:
        self._pins[gpio].state = level

    def release(self, gpio: int) -> None:
        self._unclaim(gpio).close()

    def park(self, gpio: int) -> None:
        super().park(gpio)
        _parked[gpio] = self._unclaim(gpio)

    def bit_bang(self, board: Board) -> Bus:
        return BitBangBus(self, board)

    def close(self) -> None:
        self._factory.release_all(self)

    def _claim(self, gpio: int) -> Any:
        if gpio not in self._pins:
            self._factory.reserve_pins(self, gpio)
            self._pins[gpio] = self._factory.pin(gpio)
        return self._pins[gpio]

    def _unclaim(self, gpio: int) -> Any:
        self._factory.release_pins(self, gpio)
        return self._pins.pop(gpio)

    def _conflicts_with(self, other: object) -> bool:
        """Answer gpiozero's reservations. Sockets share switches, and lock the other pins."""
        return not isinstance(other, ZeroGpio)


@cache
def _register_exit_handler() -> None:
    """Once, after gpiozero's handler and before any socket's, since they run in reverse."""
    atexit.register(_spare_parked_pins)


def _spare_parked_pins() -> None:
    """Hide parked pins from gpiozero's clean-up at exit, which would leave CS floating."""
    for pin in _parked.values():
        if pin.function == "input":
            pin.factory.pins.pop(pin.info, None)


@contextmanager
def _explained(gpio: int | None = None) -> Iterator[None]:
    """Turn a failure into advice. Each factory lets its own library's errors through."""
    from gpiozero import GPIOPinInUse

    try:
        yield
    except Exception as error:
        if gpio is not None and isinstance(error, GPIOPinInUse):
            raise pin_busy(gpio, "a gpiozero device in this program") from error
        if gpio is not None and "busy" in str(error).lower():
            raise pin_busy(gpio, "another program or a kernel driver") from error
        if machine.soc() is None:
            raise SetupError(machine.NOT_A_PI) from error
        if machine.forbidden_devices("gpio"):
            raise machine.no_permission("the GPIO pins", "gpio") from error
        raise SetupError(
            f"gpiozero cannot reach the pins ({error}). Run 'sudo apt install python3-lgpio'; "
            "a virtual environment sees it only if made with --system-site-packages."
        ) from error
