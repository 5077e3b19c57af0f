"""Stand-ins for lgpio 0.2.2 and for rpi-lgpio 0.6, the RPi.GPIO shim that runs on it."""

import importlib
import os
from contextlib import suppress
from itertools import count
from types import ModuleType
from typing import NamedTuple

from sdpi.sim.hardware.header import GPIO_CALL_SECONDS, Header, Pull
from sdpi.sim.hardware.rpi_gpio import RPiGPIO

_FIFO = ".lgd-nfy0"
_PULL_FLAGS: dict[Pull, int] = {"up": 0x20, "down": 0x40, "floating": 0x80}
# The other bits of a pin's mode.
_USED, _IS_OUTPUT, _OUR_INPUT, _OUR_OUTPUT = 0x1, 0x2, 0x100, 0x200


class _Claim(NamedTuple):
    handle: int
    mode: int


class Lgpio(ModuleType):
    """The module `lgpio`. `system_calls` counts the reads, writes and claims that reach Linux."""

    SET_PULL_UP, SET_PULL_DOWN, SET_PULL_NONE = _PULL_FLAGS.values()
    RISING_EDGE, FALLING_EDGE, BOTH_EDGES = 1, 2, 3

    class error(Exception):
        """Every failure."""

    def __init__(self, header: Header) -> None:
        super().__init__("lgpio")
        self.system_calls = 0
        #: The pins that are claimed. Even an input has only one owner.
        self.claims: dict[int, _Claim] = {}
        self._header = header
        self._handles = count()

    def on_import(self) -> None:
        """Make a FIFO in the current folder, after moving to $LG_WD, as the real import does."""
        os.chdir(os.environ.get("LG_WD", "."))
        with suppress(OSError):
            os.mkfifo(_FIFO)
        os.stat(_FIFO)

    def gpiochip_open(self, chip: int) -> int:
        return next(self._handles)

    def gpiochip_close(self, handle: int) -> None:
        for gpio, claim in list(self.claims.items()):
            if claim.handle == handle:
                self.gpio_free(handle, gpio)

    def gpio_get_mode(self, handle: int, gpio: int) -> int:
        self._charge()
        used = gpio in self.claims or gpio in self._header.busy
        is_output = gpio in self._header.outputs
        return self._own_mode(handle, gpio) | used * _USED | is_output * _IS_OUTPUT

    def gpio_claim_input(self, handle: int, gpio: int, lFlags: int = 0) -> None:
        if self._claim(handle, gpio, _OUR_INPUT, lFlags):
            self._header.let_go(gpio)

    def gpio_claim_output(self, handle: int, gpio: int, level: int = 0, lFlags: int = 0) -> None:
        if self._claim(handle, gpio, _OUR_OUTPUT, lFlags):
            self._header.drive(gpio, int(level))

    def gpio_free(self, handle: int, gpio: int) -> None:
        """The pin keeps its direction, level and pull, as it does with persist_gpio_outputs."""
        if not self._own_mode(handle, gpio):
            raise self.error("GPIO not allocated")
        del self.claims[gpio]

    def gpio_read(self, handle: int, gpio: int) -> int:
        if not self._own_mode(handle, gpio):
            self.gpio_claim_input(handle, gpio)
        self._charge()
        return int(self._header.level(gpio))

    def gpio_write(self, handle: int, gpio: int, level: int) -> None:
        self.gpio_claim_output(handle, gpio, level)
        self._charge()
        self._header.drive(gpio, int(level))

    def _claim(self, handle: int, gpio: int, direction: int, flags: int) -> bool:
        """Return False, and ignore the new settings, if the pin has that direction already."""
        if (mode := self._own_mode(handle, gpio)) & direction:
            return False
        self._charge()
        if not mode and (gpio in self.claims or gpio in self._header.busy):
            raise self.error("GPIO busy")
        self.claims[gpio] = _Claim(handle, direction | flags)
        for pull, flag in _PULL_FLAGS.items():
            if flags & flag:
                self._header.set_pull(gpio, pull)
        return True

    def _own_mode(self, handle: int, gpio: int) -> int:
        claim = self.claims.get(gpio)
        return claim.mode if claim and claim.handle == handle else 0

    def _charge(self) -> None:
        self.system_calls += 1
        self._header.card.clock.advance(GPIO_CALL_SECONDS)


class RpiLgpio(RPiGPIO):
    """The module `RPi.GPIO` as rpi-lgpio has it: it asks for a pin's mode before each access."""

    VERSION = "0.7.2"

    def __init__(self, header: Header, lgpio: Lgpio) -> None:
        super().__init__(header)
        self.lgpio = lgpio
        self._chip = lgpio.gpiochip_open(0)

    def on_import(self) -> None:
        importlib.import_module("lgpio")

    def _direction(self, gpio: int) -> int | None:
        mode = self.lgpio.gpio_get_mode(self._chip, gpio)
        return self.OUT if mode & _OUR_OUTPUT else self.IN if mode & _OUR_INPUT else None

    def _in_use(self) -> list[int]:
        return [gpio for gpio, claim in self.lgpio.claims.items() if claim.handle == self._chip]

    def _set_up(self, gpio: int, direction: int, pull: Pull, level: int) -> None:
        if direction == self.OUT:
            self.lgpio.gpio_claim_output(self._chip, gpio, level, _PULL_FLAGS[pull])
            return
        with suppress(self.lgpio.error):
            self.lgpio.gpio_free(self._chip, gpio)
        self.lgpio.gpio_claim_input(self._chip, gpio, _PULL_FLAGS[pull])

    def _read(self, gpio: int) -> int:
        return self.lgpio.gpio_read(self._chip, gpio)

    def _write(self, gpio: int, level: int) -> None:
        self.lgpio.gpio_write(self._chip, gpio, level)

    def _clean_up(self, gpio: int) -> None:
        self.lgpio.gpio_claim_input(self._chip, gpio, _PULL_FLAGS["floating"])
        self.lgpio.gpio_free(self._chip, gpio)
