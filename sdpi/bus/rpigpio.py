"""The gpio:rpigpio back end, for RPi.GPIO and for the rpi-lgpio shim that replaces it."""

import importlib
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from itertools import chain
from typing import Any

from sdpi.bus import lgpio, machine
from sdpi.bus.bitbang import BITS, BitBangBus
from sdpi.bus.board import HEADER_PIN, Board
from sdpi.bus.gpio import Gpio, Pull, pin_busy
from sdpi.bus.interface import Bus
from sdpi.errors import SetupError

# A burst's lists hold some twenty entries a byte.
_BURST_BYTES = 64


def open_gpio() -> Gpio:
    """Reach the pins through RPi.GPIO or, if that is the shim, through the lgpio beneath it."""
    gpio = RPiGpio()
    return lgpio.LgpioGpio(gpio.name, gpio.lgpio_handle) if gpio.is_shim else gpio


class RPiGpio(Gpio):
    """The original RPi.GPIO, or a mock of it."""

    name = "gpio:rpigpio"

    def __init__(self) -> None:
        if "RPi.GPIO" not in sys.modules:
            lgpio.preload()
        with _explained():
            self.library: Any = importlib.import_module("RPi.GPIO")
            self.channels: Sequence[int] = range(len(HEADER_PIN))
            try:
                self.library.setmode(self.library.BCM)
            except ValueError:  # the calling program numbers its pins by the header
                self.channels = HEADER_PIN

    @property
    def is_shim(self) -> bool:
        """Whether the library is rpi-lgpio. A mock has every attribute, so this compares them."""
        return (
            "lgpio" in sys.modules
            and getattr(self.library, "lgpio", None) is sys.modules["lgpio"]
            and isinstance(getattr(self.library, "_chip", None), int)
        )

    def lgpio_handle(self) -> int:
        """Give the shim's handle, which it offers under no public name."""
        with _explained():
            self._restore_numbering()
        return int(self.library._chip)

    def make_input(self, gpio: int, pull: Pull) -> None:
        self._setup(gpio, self.library.IN, pull_up_down=getattr(self.library, f"PUD_{pull.name}"))

    def make_output(self, gpio: int, level: int) -> None:
        self._setup(gpio, self.library.OUT, initial=level)
        self.write(gpio, level)  # `initial` may be ignored on a pin that is an output already

    def read(self, gpio: int) -> int:
        return int(self.library.input(self.channels[gpio]))

    def write(self, gpio: int, level: int) -> None:
        self.library.output(self.channels[gpio], level)

    def release(self, gpio: int) -> None:
        self.make_input(gpio, Pull.OFF)  # restores the numbering, which cleanup() needs
        with _explained(gpio):
            self.library.cleanup(self.channels[gpio])

    def bit_bang(self, board: Board) -> Bus:
        return _BurstBus(self, board)

    def _setup(self, gpio: int, direction: int, **options: int) -> None:
        with _explained(gpio):
            self._restore_numbering()
            self.library.setup(self.channels[gpio], direction, **options)

    def _restore_numbering(self) -> None:
        """The calling program may have called cleanup(), which forgets it."""
        self.library.setmode(
            self.library.BOARD if self.channels is HEADER_PIN else self.library.BCM
        )


@contextmanager
def _explained(gpio: int | None = None) -> Iterator[None]:
    """Turn the failures of both libraries, which differ only in their text, into advice."""
    try:
        # It warns of any pin that an earlier run left set up, and of GPIO 2 and 3's resistors.
        with warnings.catch_warnings(action="ignore"):
            yield
    except ImportError:
        raise machine.missing_library("RPi.GPIO", "python3-rpi-lgpio") from None
    except Exception as error:
        text = str(error).lower()
        if gpio is not None and "busy" in text:
            raise pin_busy(gpio, "another program or a kernel driver") from error
        if "no access" in text or "can not open gpiochip" in text or "permission" in text:
            raise machine.no_permission(machine.forbidden_devices("gpio"), "gpio") from error
        if "peripheral base" in text:
            raise SetupError(
                "The original RPi.GPIO does not work on a Pi 5. Use -d gpio, or replace it: "
                "'pip uninstall RPi.GPIO', then 'sudo apt install python3-rpi-lgpio'."
            ) from error
        if machine.soc() is None:
            raise SetupError(machine.NOT_A_PI) from error
        raise SetupError(f"RPi.GPIO failed: {error}. Try -d gpio:gpiozero.") from error


class _BurstBus(BitBangBus):
    """One output() sets a list of pins in order, so it can carry many edges."""

    unpaced_hz = 20_000_000

    def __init__(self, gpio: RPiGpio, board: Board) -> None:
        super().__init__(gpio, board)
        self._output, self._input = gpio.library.output, gpio.library.input
        self._do, self._clk, self._di = (
            gpio.channels[pin] for pin in (board.do, board.clk, board.di)
        )

    def write(self, data: bytes) -> None:
        if self.paced:
            super().write(data)
            return
        try:
            for start in range(0, len(data), _BURST_BYTES):
                burst = data[start : start + _BURST_BYTES]
                waveforms = [_waveform(self._clk, self._di, byte) for byte in burst]
                channels, levels = zip(*waveforms, strict=True)
                self._output(list(chain(*channels)), list(chain(*levels)))
        except BaseException:
            self._output(self._clk, 0)  # in a library written in Python, Ctrl-C can cut a burst
            raise

    def exchange(self, data: bytes) -> bytes:
        if self.paced or self.sample_before_rise:
            return super().exchange(data)
        output, read, do = self._output, self._input, self._do
        # One call ends the last bit and starts the next; DO is read while the clock is high.
        pulse, pulse_levels = (self._clk, self._clk), (0, 1)
        pulse_with_data = (self._clk, self._di, self._clk)
        received = bytearray()
        di_level = None
        try:
            for byte in data:
                sample = 0
                for bit in BITS[byte]:
                    if bit == di_level:
                        output(pulse, pulse_levels)
                    else:
                        output(pulse_with_data, (0, bit, 1))
                        di_level = bit
                    sample = sample << 1 | read(do)
                received.append(sample)
        finally:
            output(self._clk, 0)
        return bytes(received)


@cache
def _waveform(clk: int, di: int, byte: int) -> tuple[tuple[int, ...], ...]:
    """List the channels, and the levels to set them to, that send one byte."""
    steps = []
    di_level = None
    for bit in BITS[byte]:
        if bit != di_level:
            steps.append((di, bit))
            di_level = bit
        steps += [(clk, 1), (clk, 0)]
    return tuple(zip(*steps, strict=True))
