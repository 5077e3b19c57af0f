"""The spi:B.D back end: the kernel's SPI driver, with chip select on a GPIO.

The kernel raises its own chip select after every call, and cards lose data when that happens
inside a command. So the port's CE pin stays unwired.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from sdpi.bus import machine
from sdpi.bus.bitbang import GpioSelectBus
from sdpi.bus.board import BOARDS, Board
from sdpi.bus.gpio import Gpio, Pull
from sdpi.bus.interface import Bus
from sdpi.bus.lock import exclusive
from sdpi.bus.native import NativeGpio
from sdpi.bus.registers import Chip
from sdpi.bus.socket import PinSocket
from sdpi.errors import DeviceError, SetupError

_LONGEST_TRANSFER = 4096  # compiled into py-spidev, and the kernel's default
_CALL_SECONDS = 25e-6
SPI0_DO = BOARDS["spi0"].do


class Port:
    """An open /dev/spidevB.D."""

    def __init__(self, bus: int, device: int) -> None:
        self.bus = bus
        self.name = f"spi:{bus}.{device}"
        self.node = f"/dev/spidev{bus}.{device}"
        if machine.is_boot_eeprom(self.node):
            raise SetupError(
                f"{self.node} is this Pi's boot EEPROM, not a port on the header. Use -d spi:0.0."
            )
        try:
            import spidev
        except ImportError:
            raise machine.missing_library("spidev", "python3-spidev") from None
        self.spi: Any = spidev.SpiDev()
        try:
            self.spi.open(bus, device)
        except FileNotFoundError:
            raise SetupError(self._missing_node_message()) from None
        except PermissionError:
            raise machine.no_permission([self.node], "spi") from None
        except OSError as error:
            raise SetupError(f"Cannot open {self.node}: {error}. Run 'sdpi doctor'.") from error

    def _missing_node_message(self) -> str:
        if self.bus == 0:
            fix = "Run 'sudo raspi-config nonint do_spi 0' and reboot."
        else:
            fix = "Add its overlay to /boot/firmware/config.txt and reboot."
        if others := machine.devices("spidev"):
            targets = ", ".join(node.replace("/dev/spidev", "spi:") for node in others)
            fix += f" The ports that are on: {targets}."
        elif machine.soc() is None:
            fix += f" {machine.NOT_A_PI}"
        return f"SPI is not enabled: there is no {self.node}. {fix}"


class SpiSocket(PinSocket):
    """A socket on a hardware SPI port. It owns `port`, and closes it."""

    def __init__(self, gpio: Gpio, board: Board, port: Port) -> None:
        super().__init__(gpio, board)
        self.name = port.name
        self._port = port
        self.on_close.callback(port.spi.close)

    @property
    def do_registers(self) -> Chip | None:
        """The registers that can pull and read SPI0's DO while the kernel has that pin."""
        if self._port.bus == 0 and isinstance(self.gpio, NativeGpio):
            return self.gpio.chip if self.gpio.chip.serves_peripheral(SPI0_DO) else None
        return None

    def claim_bus(self, undo: ExitStack) -> Bus:
        undo.enter_context(exclusive(f"spi{self._port.bus}"))
        self.gpio.require_free(self.board.cs)
        if chip := self.do_registers:
            # The kernel leaves DO pulled down, or on a Pi 5 floating. Some cards need it high.
            undo.callback(chip.set_pull, SPI0_DO, chip.get_pull(SPI0_DO))
            chip.set_pull(SPI0_DO, Pull.UP)
        self.claim_cs(undo)
        return _SpiBus(self.gpio, self.board, self._port)


class _SpiBus(GpioSelectBus):
    def __init__(self, gpio: Gpio, board: Board, port: Port) -> None:
        self._port = port
        self._transfer = port.spi.xfer2
        limit = machine.read_text("/sys/module/spidev/parameters/bufsiz")
        self._longest = min(int(limit or _LONGEST_TRANSFER), _LONGEST_TRANSFER)
        with self._explained():
            port.spi.mode = 0  # the kernel keeps the last program's mode
            port.spi.bits_per_word = 8
        super().__init__(gpio, board)

    def set_clock(self, hz: int) -> None:
        with self._explained():
            self._port.spi.max_speed_hz = int(hz)
        self.hz = hz
        self.poll_bytes = max(1, int(hz * _CALL_SECONDS / 8))

    def exchange(self, data: bytes) -> bytes:
        # Reads come this way too, since readbytes() holds DI low.
        longest = self._longest
        with self._explained():
            return b"".join(
                # Three times as fast as bytes().
                bytearray(self._transfer(data[start : start + longest]))
                for start in range(0, len(data), longest)
            )

    def write(self, data: bytes) -> None:
        if data:
            with self._explained():
                self._port.spi.writebytes2(data)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise DeviceError(
                f"{self._port.node} failed: {error.strerror}. Run 'sdpi doctor'."
            ) from error
