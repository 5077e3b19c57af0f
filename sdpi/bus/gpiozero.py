"""The gpio:gpiozero back end, on the pins of whichever factory gpiozero is using."""

import atexit
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from sdpi.bus import lgpio, machine
from sdpi.bus.bitbang import BitBangBus
from sdpi.bus.board import Board
from sdpi.bus.gpio import Gpio, Pull, pin_busy
from sdpi.bus.interface import Bus
from sdpi.bus.rpigpio import RPiGpio
from sdpi.errors import SetupError

_parked: dict[int, Any] = {}


def open_gpio() -> Gpio:
    """Reach the pins through gpiozero's pin factory, or through the lgpio beneath it."""
    try:
        from gpiozero import Device
    except ImportError:
        raise machine.missing_library("gpiozero", "python3-gpiozero") from None
    if Device.pin_factory is None:
        lgpio.preload()
    with _explained(), warnings.catch_warnings(action="ignore"):  # one for each factory tried
        Device.ensure_pin_factory()
    factory = Device.pin_factory
    if _is_a(factory, "gpiozero.pins.lgpio", "LGPIOFactory") and hasattr(factory, "_handle"):
        return _ZeroOnLgpio(factory, lambda: factory._handle)  # it has no public name
    if _is_a(factory, "gpiozero.pins.rpigpio", "RPiGPIOFactory") and (rpi := RPiGpio()).is_shim:
        return _ZeroOnLgpio(factory, rpi.lgpio_handle)
    return ZeroGpio(factory)


def _is_a(factory: object, module: str, name: str) -> bool:
    """Like isinstance(), without importing a factory that is not in use."""
    return module in sys.modules and isinstance(factory, getattr(sys.modules[module], name))


class _Reservations:
    """Keeps the calling program's gpiozero devices off a socket's pins, and the reverse."""

    def __init__(self, factory: Any) -> None:
        self._factory = factory

    def add(self, gpio: int) -> None:
        with _explained(gpio):
            self._factory.reserve_pins(self, gpio)

    def close(self) -> None:
        self._factory.release_all(self)

    def _conflicts_with(self, other: object) -> bool:
        """gpiozero calls this. Sockets share their switches, and lock their other pins."""
        return not isinstance(other, _Reservations)


class _ZeroOnLgpio(lgpio.LgpioGpio):
    def __init__(self, factory: Any, get_handle: Callable[[], int]) -> None:
        super().__init__(ZeroGpio.name, get_handle)
        self._reservations = _Reservations(factory)

    def require_free(self, gpio: int) -> None:
        self._reservations.add(gpio)
        super().require_free(gpio)

    def close(self) -> None:
        self._reservations.close()


class ZeroGpio(Gpio):
    """Uses pins, not devices: they are faster, and need no edge detection from the kernel."""

    name = "gpio:gpiozero"

    def __init__(self, factory: Any) -> None:
        self._factory = factory
        self._reservations = _Reservations(factory)
        self._pins: dict[int, Any] = {}
        _register_exit_handler()

    def require_free(self, gpio: int) -> None:
        self._reservations.add(gpio)
        super().require_free(gpio)

    def make_input(self, gpio: int, pull: Pull) -> None:
        with _explained(gpio):
            self._pin(gpio).input_with_pull(pull.value)

    def make_output(self, gpio: int, level: int) -> None:
        with _explained(gpio):
            pin = self._pin(gpio)
            if pin.function == "output":  # some factories would drive it low on the way
                pin.state = level
            else:
                pin.output_with_state(level)

    def read(self, gpio: int) -> int:
        return int(self._pins[gpio].state)

    def write(self, gpio: int, level: int) -> None:
        self._pins[gpio].state = level

    def release(self, gpio: int) -> None:
        pin = self._pins.pop(gpio)
        pin.input_with_pull(pin.info.pull or Pull.OFF.value)  # close() may leave the pull on
        pin.close()

    def park(self, gpio: int) -> None:
        super().park(gpio)
        _parked[gpio] = self._pins[gpio]

    def bit_bang(self, board: Board) -> Bus:
        return BitBangBus(self, board)

    def close(self) -> None:
        self._reservations.close()

    def _pin(self, gpio: int) -> Any:
        if gpio not in self._pins:
            self._pins[gpio] = self._factory.pin(gpio)
        return self._pins[gpio]


@cache
def _register_exit_handler() -> None:
    """Register it after gpiozero's handler and before any socket's: they run in reverse."""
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
        if nodes := machine.forbidden_devices("gpio"):
            raise machine.no_permission(nodes, "gpio") from error
        raise SetupError(
            f"gpiozero cannot reach the pins ({error}). Run 'sudo apt install python3-lgpio'; "
            "a virtual environment sees it only if made with --system-site-packages."
        ) from error
