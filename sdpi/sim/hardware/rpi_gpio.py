"""A stand-in for RPi.GPIO 0.7.1, as strict as the original.

It has two habits of rpi-lgpio too: it refuses a busy pin, and ignores `initial` on a pin that is
an output already.
"""

import warnings
from collections.abc import Sequence
from types import ModuleType

from sdpi.sim.hardware.header import GPIO_CALL_SECONDS, Header, Pull

Channels = int | Sequence[int]

# What each further pin in one output() call costs. The reference timing leaves this out.
_LISTED_PIN_SECONDS = 25e-9

_GPIO_AT_HEADER_PIN = {
    3: 2, 5: 3, 7: 4, 8: 14, 10: 15, 11: 17, 12: 18, 13: 27, 15: 22, 16: 23,
    18: 24, 19: 10, 21: 9, 22: 25, 23: 11, 24: 8, 26: 7, 27: 0, 28: 1, 29: 5,
    31: 6, 32: 12, 33: 13, 35: 19, 36: 16, 37: 26, 38: 20, 40: 21,
}  # fmt: skip
_GPIO_AT_BCM_NUMBER = {gpio: gpio for gpio in _GPIO_AT_HEADER_PIN.values()}


class RPiGPIO(ModuleType):
    """The module `RPi.GPIO`. `calls` counts its setup, input, output and cleanup calls."""

    LOW, HIGH = 0, 1
    OUT, IN = 0, 1
    BOARD, BCM = 10, 11
    PUD_OFF, PUD_DOWN, PUD_UP = 20, 21, 22
    RISING, FALLING, BOTH = 31, 32, 33
    VERSION = "0.7.1"

    def __init__(self, header: Header) -> None:
        super().__init__("RPi.GPIO")
        self.calls = 0
        self._header = header
        self._mode: int | None = None
        self._warn = True
        self._directions: dict[int, int] = {}

    def setwarnings(self, state: bool, /) -> None:
        self._warn = state

    def getmode(self) -> int | None:
        return self._mode

    def setmode(self, mode: int, /) -> None:
        if self._mode not in (None, mode):
            raise ValueError("A different mode has already been set!")
        if mode not in (self.BOARD, self.BCM):
            raise ValueError("An invalid mode was passed to setmode()")
        self._mode = mode

    def setup(
        self, channel: Channels, direction: int, pull_up_down: int = PUD_OFF, initial: int = -1
    ) -> None:
        self._charge()
        pulls: dict[int, Pull] = {
            self.PUD_OFF: "floating",
            self.PUD_DOWN: "down",
            self.PUD_UP: "up",
        }
        if direction not in (self.IN, self.OUT):
            raise ValueError("An invalid direction was passed to setup()")
        if direction == self.OUT and pull_up_down != self.PUD_OFF:
            raise ValueError("pull_up_down parameter is not valid for outputs")
        if direction == self.IN and initial != -1:
            raise ValueError("initial parameter is not valid for inputs")
        if pull_up_down not in pulls:
            raise ValueError("Invalid value for pull_up_down")
        for gpio in self._gpios(channel):
            level = self._header.outputs.get(gpio, 0) if initial == -1 else int(bool(initial))
            self._set_up(gpio, direction, pulls[pull_up_down], level)

    def input(self, channel: int, /) -> int:
        self._charge()
        gpio = self._gpio(channel)
        if self._direction(gpio) is None:
            raise RuntimeError("You must setup() the GPIO channel first")
        return self._read(gpio)

    def output(self, channel: Channels, value: Channels, /) -> None:
        self._charge()
        gpios = self._gpios(channel)
        if isinstance(value, int):
            value = [value] * len(gpios)
        elif not isinstance(value, list | tuple):
            raise ValueError("Value must be an integer/boolean or a list/tuple of them")
        elif isinstance(channel, int) or len(value) != len(gpios):
            raise RuntimeError("Number of channels != number of values")
        for index, gpio in enumerate(gpios):
            if self._direction(gpio) != self.OUT:
                raise RuntimeError("The GPIO channel has not been set up as an OUTPUT")
            if index:
                self._header.card.clock.advance(_LISTED_PIN_SECONDS)
            self._write(gpio, 1 if value[index] else 0)

    def cleanup(self, channel: Channels | None = None) -> None:
        self._charge()
        for gpio in self._in_use() if channel is None else self._gpios(channel):
            self._clean_up(gpio)
        if channel is None:
            self._mode = None

    def add_event_detect(self, *arguments: object, **options: object) -> None:
        """Fail, as the original does from Linux 6.6 on."""
        raise RuntimeError("Failed to add edge detection")

    def _direction(self, gpio: int) -> int | None:
        return self._directions.get(gpio)

    def _in_use(self) -> list[int]:
        return list(self._directions)

    def _set_up(self, gpio: int, direction: int, pull: Pull, level: int) -> None:
        header = self._header
        if gpio in header.busy:
            raise RuntimeError("GPIO busy")
        if self._warn and gpio in header.outputs and gpio not in self._directions:
            warnings.warn("This channel is already in use", RuntimeWarning, stacklevel=3)
        if direction == self.OUT and self._direction(gpio) != self.OUT:
            header.drive(gpio, level)
        self._directions[gpio] = direction
        header.set_pull(gpio, pull)
        if direction == self.IN:
            header.let_go(gpio)

    def _read(self, gpio: int) -> int:
        return int(self._header.level(gpio))

    def _write(self, gpio: int, level: int) -> None:
        self._header.drive(gpio, level)

    def _clean_up(self, gpio: int) -> None:
        if self._directions.pop(gpio, None) is not None:
            self._header.set_pull(gpio, "floating")
            self._header.let_go(gpio)

    def _charge(self) -> None:
        self.calls += 1
        self._header.card.clock.advance(GPIO_CALL_SECONDS)

    def _gpios(self, channel: Channels) -> list[int]:
        if isinstance(channel, int):
            return [self._gpio(channel)]
        if not isinstance(channel, list | tuple):
            raise ValueError("Channel must be an integer or list/tuple of integers")
        return [self._gpio(each) for each in channel]

    def _gpio(self, channel: int) -> int:
        if self._mode is None:
            raise RuntimeError("Please set pin numbering mode using GPIO.setmode()")
        try:
            return (_GPIO_AT_BCM_NUMBER if self._mode == self.BCM else _GPIO_AT_HEADER_PIN)[channel]
        except KeyError:
            raise ValueError("The channel sent is invalid on a Raspberry Pi") from None
