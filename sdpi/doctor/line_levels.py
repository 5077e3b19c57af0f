"""Tell a driven wire from a floating one, with the Pi's own pull-ups and pull-downs."""

import time
from collections.abc import Callable
from enum import Enum

from sdpi.bus.board import describe_pin
from sdpi.bus.gpio import Pull
from sdpi.bus.socket import IDLE_LEVELS, PinSocket
from sdpi.bus.spidev import SPI0_DO, SpiSocket

_SETTLE_SECONDS = 0.001
_PULLED_UP_ON_THE_PI = (2, 3)


class Line(Enum):
    """What a wire reads when pulled up, and when pulled down."""

    LOW = (0, 0)
    HIGH = (1, 1)
    FLOATING = (1, 0)
    NOISY = (0, 1)


def sense_output(socket: PinSocket, role: str) -> Line:
    pin = socket.board.gpios()[role]
    try:
        return sense(socket, pin)
    finally:
        socket.gpio.make_output(pin, IDLE_LEVELS[role])


def sense_do(socket: PinSocket) -> Line | None:
    """Give None where the kernel has the pin and its registers are out of reach."""
    if not isinstance(socket, SpiSocket):
        return sense(socket, socket.board.do)
    if chip := socket.do_registers:
        return _sense_with(chip.set_pull, chip.read, SPI0_DO)
    return None


def sense(socket: PinSocket, pin: int) -> Line:
    return _sense_with(socket.gpio.make_input, socket.gpio.read, pin)


def _sense_with(
    set_pull: Callable[[int, Pull], None], read: Callable[[int], int], pin: int
) -> Line:
    """Read a pin pulled down and then pulled up, and leave it pulled up."""

    def level(pull: Pull) -> int:
        set_pull(pin, Pull.UP if pin in _PULLED_UP_ON_THE_PI else pull)
        time.sleep(_SETTLE_SECONDS)
        return read(pin)

    pulled_down = level(Pull.DOWN)
    return Line((level(Pull.UP), pulled_down))


def wire_name(socket: PinSocket, role: str) -> str:
    return f"{role.upper()}, {describe_pin(socket.board.gpios()[role])},"
