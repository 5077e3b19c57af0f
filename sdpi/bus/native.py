"""The gpio:native back end: Python sets the pins up, and C shifts the bits."""

import importlib
from enum import IntFlag
from types import ModuleType

from sdpi.bus import machine
from sdpi.bus.bitbang import GpioSelectBus
from sdpi.bus.board import Board
from sdpi.bus.gpio import Gpio, Pull
from sdpi.bus.interface import Bus
from sdpi.bus.registers import open_chip
from sdpi.errors import SetupError

EXTENSION = "sdpi.bus._shift"

# Writes that queue on the way to a Pi 5's pins arrive in a burst, at up to this clock.
_BURST_HZ = 20_000_000


class _Option(IntFlag):
    """As in c/shift.h."""

    ARM11 = 1
    SAMPLE_BEFORE_RISE = 2
    READ_FIRST = 4
    READ_AFTER_EDGES = 8


def load_extension() -> ModuleType:
    """Import the C extension, which an install without a compiler leaves out."""
    try:
        return importlib.import_module(EXTENSION)
    except ImportError:
        raise SetupError(
            "The native back end was not compiled. Run "
            "'sudo apt install build-essential python3-dev', then install sdpi again."
        ) from None


class NativeGpio(Gpio):
    """Only `bit_bang` needs the extension: switches and a chip select work without it."""

    name = "gpio:native"

    def __init__(self) -> None:
        self.chip = open_chip()

    def make_input(self, gpio: int, pull: Pull) -> None:
        self.chip.set_pull(gpio, pull)
        self.chip.set_direction(gpio, output=False)

    def make_output(self, gpio: int, level: int) -> None:
        self.chip.write(gpio, level)
        self.chip.set_direction(gpio, output=True)

    def read(self, gpio: int) -> int:
        return self.chip.read(gpio)

    def write(self, gpio: int, level: int) -> None:
        self.chip.write(gpio, level)

    def release(self, gpio: int) -> None:
        self.make_input(gpio, Pull.OFF)

    def bit_bang(self, board: Board) -> Bus:
        return _NativeBus(self, board)

    def close(self) -> None:
        self.chip.window.close()


class _NativeBus(GpioSelectBus):
    def __init__(self, gpio: NativeGpio, board: Board) -> None:
        chip = gpio.chip
        self._extension = load_extension()
        self._memory = chip.window.memory
        self._offsets = (chip.SET, chip.CLEAR, chip.LEVEL)
        self._pins = (board.clk, board.di, board.do)
        self._cpu_hz = machine.top_cpu_hz()
        self._soc = machine.soc()
        super().__init__(gpio, board)

    def set_clock(self, hz: int) -> None:
        super().set_clock(hz)
        # Each turn of the delay loop takes at least one processor cycle. A count based on the top
        # speed is never too short when the governor changes speed, as a calibrated one could be.
        self._spins = -(-self._cpu_hz // (2 * int(hz)))
        options = _Option.ARM11 if self._soc == "bcm2835" else _Option(0)
        if self.sample_before_rise:
            options |= _Option.SAMPLE_BEFORE_RISE
        if self._soc == "bcm2712":
            # The pins are behind a PCIe link that sleeps after 32 us without traffic. Writes
            # queue while it wakes, but a read waits for it and for them.
            options |= _Option.READ_FIRST
            if hz < _BURST_HZ:
                options |= _Option.READ_AFTER_EDGES
        self._options = int(options)

    def exchange(self, data: bytes) -> bytes:
        return self._shift(data, listen=True)

    def write(self, data: bytes) -> None:
        self._shift(data, listen=False)

    def _shift(self, data: bytes, *, listen: bool) -> bytes:
        received: bytes = self._extension.shift(
            self._memory, self._offsets, self._pins, self._spins, data, listen, self._options
        )
        return received
