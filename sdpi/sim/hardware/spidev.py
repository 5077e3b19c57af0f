"""A stand-in for py-spidev 3.8 on the Pi's SPI0."""

import errno
import os
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType
from typing import Self

from sdpi.sim.hardware.header import Header

MISO, SCLK, MOSI = 9, 11, 10
CALL_SECONDS = 25e-6  # the reference timing's cost of one transfer

_LONGEST_TRANSFER = 4096
_DEFAULT_HZ = 125_000_000
_SPI_MODES = range(4)


class Spidev(ModuleType):
    """The module `spidev`. `calls` counts the transfers that reach the kernel."""

    __version__ = "3.8"

    def __init__(self, header: Header, dev: Path) -> None:
        super().__init__("spidev")
        self.calls = 0
        #: Like the kernel's, it outlives close().
        self.mode = 0
        self.dev = dev
        self._header = header

    def SpiDev(self, bus: int = -1, client: int = -1) -> "_SpiDev":
        device = _SpiDev(self)
        if bus >= 0:
            device.open(bus, client)
        return device

    def transfer(self, data: bytes, hz: int) -> bytes:
        """Do what one ioctl does."""
        header = self._header
        wiring = header.wiring
        self.calls += 1
        header.card.clock.advance(CALL_SECONDS)
        sound = (wiring.do, wiring.clk, wiring.di) == (MISO, SCLK, MOSI) and not wiring.grounded
        if sound and hz <= wiring.max_hz and self.mode == 0:
            header.clocks += 8 * len(data)
            return header.card.exchange(data, hz)
        return bytes(self._shift_by_edges(byte, hz) for byte in data)

    def _shift_by_edges(self, byte: int, hz: int) -> int:
        """Take the slow way, on which faults in the wiring and a wrong mode show."""
        header = self._header
        polarity, phase = divmod(self.mode, 2)
        sample = 0
        for position in reversed(range(8)):
            header.drive(SCLK, polarity ^ phase)
            header.card.clock.advance(0.5 / hz)
            header.drive(MOSI, byte >> position & 1)
            header.drive(SCLK, polarity ^ phase ^ 1)
            sample = sample << 1 | header.level(MISO)
            header.card.clock.advance(0.5 / hz)
        header.drive(SCLK, polarity)
        return sample


class _SpiDev:
    def __init__(self, module: Spidev) -> None:
        self.bits_per_word = 8
        self.no_cs = False
        self._module = module
        self._open = False
        self._hz = _DEFAULT_HZ

    def open(self, bus: int, device: int) -> None:
        node = self._module.dev / f"spidev{bus}.{device}"
        if not node.exists():
            raise _os_error(errno.ENOENT)
        if not node.stat().st_mode & 0o666:  # by its mode, so that root is refused too
            raise _os_error(errno.EACCES)
        self._open = True

    def close(self) -> None:
        self._open = False
        self._hz = _DEFAULT_HZ

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    @property
    def mode(self) -> int:
        return self._module.mode

    @mode.setter
    def mode(self, mode: int) -> None:
        if mode not in _SPI_MODES:
            raise TypeError("The mode attribute must be an integer between 0 and 3.")
        self._require_open()
        self._module.mode = mode

    @property
    def max_speed_hz(self) -> int:
        return self._hz

    @max_speed_hz.setter
    def max_speed_hz(self, hz: int) -> None:
        if not isinstance(hz, int):
            raise TypeError("The max_speed_hz attribute must be an integer")
        self._require_open()
        self._hz = hz

    def xfer2(self, values: Iterable[int], speed_hz: int = 0, /) -> list[int] | tuple[int, ...]:
        received = self._transfer(_one_transfer(values), speed_hz)
        if isinstance(values, list):
            values[:] = received
            return values
        return tuple(received) if isinstance(values, tuple) else list(received)

    xfer = xfer2

    def xfer3(self, values: Iterable[int], speed_hz: int = 0, /) -> tuple[int, ...]:
        return tuple(self._transfer(_as_bytes(values), speed_hz))

    def readbytes(self, count: int, /) -> list[int]:
        return list(self._transfer(bytes(min(max(count, 1), _LONGEST_TRANSFER))))

    def writebytes(self, values: Iterable[int], /) -> None:
        self._transfer(_one_transfer(values))

    def writebytes2(self, values: Iterable[int], /) -> None:
        self._transfer(_as_bytes(values))

    def _transfer(self, data: bytes, hz: int = 0) -> bytes:
        self._require_open()
        return b"".join(
            self._module.transfer(data[start : start + _LONGEST_TRANSFER], hz or self._hz)
            for start in range(0, len(data), _LONGEST_TRANSFER)
        )

    def _require_open(self) -> None:
        if not self._open:
            raise _os_error(errno.EBADF)


def _as_bytes(values: Iterable[int]) -> bytes:
    if isinstance(values, bytes | bytearray | memoryview):
        return bytes(values)
    return bytes(value & 0xFF for value in values)


def _one_transfer(values: Iterable[int]) -> bytes:
    data = _as_bytes(values)
    if not data:
        raise TypeError("Empty argument list.")
    if len(data) > _LONGEST_TRANSFER:
        raise OverflowError(f"Argument list size exceeds {_LONGEST_TRANSFER} bytes.")
    return data


def _os_error(code: int) -> OSError:
    return OSError(code, os.strerror(code))  # with no file name, like the original's
