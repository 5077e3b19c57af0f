"""Pins through lgpio, the library beneath both rpi-lgpio and gpiozero's default pin factory.

Those two ask the kernel for a pin's mode before each access, and cannot free a pin with its
pull-up left on. So where either runs on lgpio, sdpi calls lgpio itself. It uses that library's
handle, so that a pin which the calling program has set up is not refused as busy.
"""

import importlib.util
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from sdpi.bus.bitbang import BitBangBus
from sdpi.bus.board import Board, describe_pin
from sdpi.bus.gpio import Gpio, Pull, attempts, pin_busy
from sdpi.bus.interface import Bus
from sdpi.errors import SetupError

# In the result of gpio_get_mode(): how this handle has claimed the pin.
_CLAIMED, _CLAIMED_AS_OUTPUT = 0xF00, 0x200
_PULL_FLAGS = {Pull.UP: 0x20, Pull.DOWN: 0x40, Pull.OFF: 0x80}
_CLONE_FS = 0x200  # from linux/sched.h

# Threads share a handle, so one could free a switch's pin while another is reading it.
_switch_lock = threading.Lock()


class LgpioGpio(Gpio):
    """`get_handle` is called before each claim, since a program may close the handle."""

    def __init__(self, name: str, get_handle: Callable[[], int]) -> None:
        self.name = name
        self._lgpio: Any = sys.modules["lgpio"]
        self._get_handle = get_handle
        self._handle = get_handle()
        self._claimed: set[int] = set()

    def require_free(self, gpio: int) -> None:
        with _switch_lock:
            if not self._mode(gpio) & _CLAIMED:
                super().require_free(gpio)

    def make_input(self, gpio: int, pull: Pull) -> None:
        self._claim(self._lgpio.gpio_claim_input, gpio, _PULL_FLAGS[pull])

    def make_output(self, gpio: int, level: int) -> None:
        if gpio in self._claimed and self._mode(gpio) & _CLAIMED_AS_OUTPUT:
            self.write(gpio, level)
        else:
            # The pull-up holds CS high for the moment between freeing it and claiming it again.
            pull = Pull.UP if level else Pull.OFF
            self._claim(self._lgpio.gpio_claim_output, gpio, level, _PULL_FLAGS[pull])

    def read(self, gpio: int) -> int:
        return int(self._lgpio.gpio_read(self._handle, gpio))

    def write(self, gpio: int, level: int) -> None:
        self._lgpio.gpio_write(self._handle, gpio, level)

    def read_switch(self, gpio: int) -> int:
        # Even an input can have only one owner, so hold it no longer than the read takes.
        with _switch_lock:
            if self._mode(gpio) & _CLAIMED:
                return self.read(gpio)
            try:
                self.make_input(gpio, Pull.UP)
                return self.read(gpio)
            finally:
                self._free(gpio)

    def release(self, gpio: int) -> None:
        self.make_input(gpio, Pull.OFF)
        self._free(gpio)

    def park(self, gpio: int) -> None:
        with _switch_lock:
            used_by_program = gpio not in self._claimed and self._mode(gpio) & _CLAIMED
            self.make_input(gpio, Pull.UP)
            self._claimed.discard(gpio)
            if not used_by_program:
                self._free(gpio)

    def bit_bang(self, board: Board) -> Bus:
        return BitBangBus(self, board)

    def _mode(self, gpio: int) -> int:
        self._handle = self._get_handle()
        with self._explained(gpio):
            return int(self._lgpio.gpio_get_mode(self._handle, gpio))

    def _claim(self, claim: Callable[..., int], gpio: int, *settings: int) -> None:
        self._free(gpio)  # lgpio ignores new settings for a pin that it holds already
        with self._explained(gpio):
            for _ in attempts():
                try:
                    claim(self._handle, gpio, *settings)
                except self._lgpio.error as error:
                    if "busy" not in str(error):
                        raise
                else:
                    self._claimed.add(gpio)
                    return
        raise pin_busy(gpio, "another program or a kernel driver")

    def _free(self, gpio: int) -> None:
        self._claimed.discard(gpio)
        if self._mode(gpio) & _CLAIMED:
            self._lgpio.gpio_free(self._handle, gpio)

    @contextmanager
    def _explained(self, gpio: int) -> Iterator[None]:
        try:
            yield
        except self._lgpio.error as error:
            raise SetupError(
                f"lgpio cannot use {describe_pin(gpio)}: {error}. Run 'sdpi doctor'."
            ) from error


def preload() -> None:
    """Import lgpio, if it is installed, so that a library which needs it finds it loaded.

    The import makes a FIFO in the current folder and leaves it there, or fails if it cannot.
    So it is done in a temporary folder, by a thread whose current folder is its own.
    """
    if "lgpio" in sys.modules or importlib.util.find_spec("lgpio") is None:
        return
    importer = threading.Thread(target=_import_in_temporary_folder)
    importer.start()
    importer.join()


def _import_in_temporary_folder() -> None:
    import tempfile

    # A failure is reported by the library that imports lgpio next.
    with suppress(Exception), ExitStack() as undo:
        try:
            folder = tempfile.TemporaryDirectory()
        except FileNotFoundError:  # a read-only system
            folder = tempfile.TemporaryDirectory(dir="/dev/shm")
        undo.enter_context(folder)
        if "LG_WD" in os.environ:  # lgpio would move to that folder
            undo.callback(os.environ.__setitem__, "LG_WD", os.environ.pop("LG_WD"))
        if not _unshare_current_folder():
            with suppress(PermissionError):  # then no relative path worked before either
                here = os.open(".", os.O_PATH)
                undo.callback(os.close, here)
                undo.callback(os.chdir, here)
        os.chdir(folder.name)
        importlib.import_module("lgpio")


def _unshare_current_folder() -> bool:
    """Give this thread a current folder of its own. A container may refuse."""
    import ctypes

    return bool(ctypes.CDLL(None).unshare(_CLONE_FS) == 0)
