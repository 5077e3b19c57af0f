"""The GPIO registers of each Pi, reached through /dev/gpiomem without root."""

import mmap
import os
import time
from abc import ABC, abstractmethod
from contextlib import closing
from typing import ClassVar

from sdpi.bus import machine
from sdpi.bus.gpio import Pull
from sdpi.errors import SetupError

_WORD = 4


class Window:
    """A mapped block of registers, which takes only whole 32-bit accesses."""

    def __init__(self, node: str, size: int) -> None:
        try:
            descriptor = os.open(machine.path(node), os.O_RDWR | os.O_SYNC)
            try:
                self.memory = mmap.mmap(descriptor, size)
            finally:
                os.close(descriptor)
        except PermissionError:
            raise machine.no_permission([node], "gpio") from None
        except (OSError, ValueError) as error:  # the latter, if the node is too short
            reason = error.strerror if isinstance(error, OSError) else error
            raise SetupError(
                f"Cannot map {node}: {reason}. It needs Raspberry Pi's own kernel; "
                "in a container, pass the device in."
            ) from error
        self._words = memoryview(self.memory).cast("I")

    def __getitem__(self, offset: int) -> int:
        return self._words[offset // _WORD]

    def __setitem__(self, offset: int, value: int) -> None:
        self._words[offset // _WORD] = value

    def close(self) -> None:
        self._words.release()
        self.memory.close()


class Chip(ABC):
    """One family's register layout. Offsets are in bytes; bit n of the three below is GPIO n."""

    NODE: ClassVar[str]
    SIZE: ClassVar[int]
    SET: ClassVar[int]
    CLEAR: ClassVar[int]
    LEVEL: ClassVar[int]
    _PULL_MODES: ClassVar[dict[Pull, int]]

    def __init__(self) -> None:
        self.window = Window(self.NODE, self.SIZE)

    def read(self, gpio: int) -> int:
        return self.window[self.LEVEL] >> gpio & 1

    def write(self, gpio: int, level: int) -> None:
        self.window[self.SET if level else self.CLEAR] = 1 << gpio

    @abstractmethod
    def serves_peripheral(self, gpio: int) -> bool:
        """Tell whether the pin is switched to a function such as SPI, I2S or PWM."""

    @abstractmethod
    def set_direction(self, gpio: int, *, output: bool) -> None: ...

    @abstractmethod
    def get_pull(self, gpio: int) -> Pull: ...

    @abstractmethod
    def set_pull(self, gpio: int, pull: Pull) -> None: ...

    def _decode_pull(self, bits: int) -> Pull:
        return next((pull for pull, mode in self._PULL_MODES.items() if mode == bits), Pull.OFF)

    def _update(self, offset: int, mask: int, bits: int) -> None:
        # Other pins share these words, so write only when something changes.
        old = self.window[offset]
        if old & mask != bits:
            self.window[offset] = old & ~mask | bits


class Bcm2835(Chip):
    """Pi 1 to 3 and the Zeros."""

    NODE, SIZE = "/dev/gpiomem", 0x1000
    SET, CLEAR, LEVEL = 0x1C, 0x28, 0x34
    _FUNCTION, _FUNCTION_MASK, _INPUT, _OUTPUT = 0x00, 0b111, 0, 1
    _PULL_MODE, _PULL_CLOCK = 0x94, 0x98
    _PULL_MODES: ClassVar = {Pull.OFF: 0, Pull.DOWN: 1, Pull.UP: 2}
    _PULL_SETUP_SECONDS = 10e-6
    _PULLED_UP_AT_POWER_ON = range(9)

    def serves_peripheral(self, gpio: int) -> bool:
        offset, shift = self._function_field(gpio)
        return self.window[offset] >> shift & self._FUNCTION_MASK not in (self._INPUT, self._OUTPUT)

    def set_direction(self, gpio: int, *, output: bool) -> None:
        offset, shift = self._function_field(gpio)
        function = self._OUTPUT if output else self._INPUT
        self._update(offset, self._FUNCTION_MASK << shift, function << shift)

    def get_pull(self, gpio: int) -> Pull:
        """Give the pull at power-on, since this chip cannot report it."""
        return Pull.UP if gpio in self._PULLED_UP_AT_POWER_ON else Pull.DOWN

    def set_pull(self, gpio: int, pull: Pull) -> None:
        self.window[self._PULL_MODE] = self._PULL_MODES[pull]
        time.sleep(self._PULL_SETUP_SECONDS)
        self.window[self._PULL_CLOCK] = 1 << gpio
        time.sleep(self._PULL_SETUP_SECONDS)
        self.window[self._PULL_MODE] = 0
        self.window[self._PULL_CLOCK] = 0

    def _function_field(self, gpio: int) -> tuple[int, int]:
        word, index = divmod(gpio, 10)
        return self._FUNCTION + _WORD * word, 3 * index


class Bcm2711(Bcm2835):
    """Pi 4 and 400. Only the pulls differ, and up and down have changed places."""

    _PULLS, _PULL_MASK = 0xE4, 0b11
    _PULL_MODES: ClassVar = {Pull.OFF: 0, Pull.UP: 1, Pull.DOWN: 2}

    def get_pull(self, gpio: int) -> Pull:
        offset, shift = self._pull_field(gpio)
        return self._decode_pull(self.window[offset] >> shift & self._PULL_MASK)

    def set_pull(self, gpio: int, pull: Pull) -> None:
        offset, shift = self._pull_field(gpio)
        self._update(offset, self._PULL_MASK << shift, self._PULL_MODES[pull] << shift)

    def _pull_field(self, gpio: int) -> tuple[int, int]:
        word, index = divmod(gpio, 16)
        return self._PULLS + _WORD * word, 2 * index


class Rp1(Chip):
    """Pi 5 and 500, whose pins are on a separate I/O chip."""

    NODE, SIZE = "/dev/gpiomem0", 0x30000
    SET, CLEAR, LEVEL = 0x12000, 0x13000, 0x10008
    _ENABLE_SET, _ENABLE_CLEAR = 0x12004, 0x13004
    _CONTROL, _CONTROL_STRIDE = 0x4, 8
    _FUNCTION_MASK, _GPIO, _NO_FUNCTION = 0x1F, 5, 0x1F
    _OVERRIDES = 0x3F << 12  # of the output, its enable and the input
    _PADS = 0x20004
    _OUTPUT_DISABLE, _INPUT_ENABLE, _PULL_MASK = 1 << 7, 1 << 6, 0b11 << 2
    _PULL_MODES: ClassVar = {Pull.OFF: 0, Pull.UP: 1 << 3, Pull.DOWN: 1 << 2}
    # Outputs get 8 mA, as on earlier Pis, where RP1 starts at 4. The slew stays slow: the kernel's
    # 12 mA and fast slew are for faster clocks than a program makes, and ring on jumper wires.
    _DRIVE_AND_SLEW, _8_MA_SLOW = 0b11 << 4 | 1, 0b10 << 4

    def __init__(self) -> None:
        super().__init__()
        self._drive_to_restore: dict[int, int] = {}

    def serves_peripheral(self, gpio: int) -> bool:
        function = self.window[self._control(gpio)] & self._FUNCTION_MASK
        return function not in (self._GPIO, self._NO_FUNCTION)

    def set_direction(self, gpio: int, *, output: bool) -> None:
        self.window[self._ENABLE_SET if output else self._ENABLE_CLEAR] = 1 << gpio
        self._update(self._control(gpio), self._FUNCTION_MASK | self._OVERRIDES, self._GPIO)
        pad = self._pad(gpio)
        self._update(pad, self._OUTPUT_DISABLE | self._INPUT_ENABLE, self._INPUT_ENABLE)
        if output:
            self._drive_to_restore.setdefault(gpio, self.window[pad] & self._DRIVE_AND_SLEW)
            self._update(pad, self._DRIVE_AND_SLEW, self._8_MA_SLOW)
        elif gpio in self._drive_to_restore:
            self._update(pad, self._DRIVE_AND_SLEW, self._drive_to_restore.pop(gpio))

    def get_pull(self, gpio: int) -> Pull:
        return self._decode_pull(self.window[self._pad(gpio)] & self._PULL_MASK)

    def set_pull(self, gpio: int, pull: Pull) -> None:
        self._update(self._pad(gpio), self._PULL_MASK, self._PULL_MODES[pull])

    def _control(self, gpio: int) -> int:
        return self._CONTROL + self._CONTROL_STRIDE * gpio

    def _pad(self, gpio: int) -> int:
        return self._PADS + _WORD * gpio


def open_chip() -> Chip:
    """Map this Pi's GPIO registers."""
    match machine.soc():
        case None:
            raise SetupError(machine.NOT_A_PI)
        case "bcm2712":
            return Rp1()
        case "bcm2711":
            return Bcm2711()
        case _:
            return Bcm2835()


def serves_peripheral(gpio: int) -> bool:
    """Tell whether a pin is switched to SPI, I2S or the like. False without the registers."""
    try:
        chip = open_chip()
    except SetupError:
        return False
    with closing(chip.window):
        return chip.serves_peripheral(gpio)
