"""SPI mode 0, with one library call for each edge."""

from itertools import product

from sdpi.bus.board import Board
from sdpi.bus.gpio import Gpio
from sdpi.bus.interface import Bus

START_HZ = 400_000
_DEFAULT_SPEED_HZ = 25_000_000
_QUICKEST_CLOCK_READ_SECONDS = 20e-9
#: The bits of each byte, most significant first.
BITS = tuple(product((0, 1), repeat=8))


class GpioSelectBus(Bus):
    """A bus whose chip select is a GPIO, so that it holds for as long as the caller likes."""

    def __init__(self, gpio: Gpio, board: Board) -> None:
        self._gpio = gpio
        self._board = board
        self.sample_before_rise = False
        self.set_clock(START_HZ)

    def set_clock(self, hz: int) -> None:
        self.hz = hz
        # DO is read as late as possible, to give the card and the wire time. That is just before
        # CLK falls, except in high-speed mode, where the card changes DO after CLK rises. The card
        # stays in that mode when the clock is lowered, and the earlier sample suits both modes.
        self.sample_before_rise |= hz > _DEFAULT_SPEED_HZ

    def select(self) -> None:
        self._gpio.write(self._board.cs, 0)

    def deselect(self) -> None:
        self._gpio.write(self._board.cs, 1)


class BitBangBus(GpioSelectBus):
    """Works on any Gpio.

    Each bit costs three calls to read or two to write, and one more if DI changes.
    """

    #: The library cannot outrun this clock even on a Pi 5, so faster clocks need no delays.
    unpaced_hz = 5_000_000

    def exchange(self, data: bytes) -> bytes:
        return self._shift(data, listen=True)

    def write(self, data: bytes) -> None:
        self._shift(data, listen=False)

    @property
    def paced(self) -> bool:
        return self.hz < self.unpaced_hz

    def _shift(self, data: bytes, *, listen: bool) -> bytes:
        do, clk, di = self._board.do, self._board.clk, self._board.di
        read, write = self._gpio.read, self._gpio.write
        paced = self.paced
        sample_early = listen and self.sample_before_rise
        sample_late = listen and not sample_early
        received = bytearray()
        di_level = None
        try:
            for byte in data:
                sample = 0
                for bit in BITS[byte]:
                    if bit != di_level:
                        write(di, bit)
                        di_level = bit
                    if paced:
                        self._wait_half_period()
                    if sample_early:
                        sample = sample << 1 | read(do)
                    write(clk, 1)
                    if paced:
                        self._wait_half_period()
                    if sample_late:
                        sample = sample << 1 | read(do)
                    write(clk, 0)
                received.append(sample)
        except BaseException:
            write(clk, 0)  # Ctrl-C can land between the edges
            raise
        return bytes(received)

    def _wait_half_period(self) -> None:
        # The shortest sleep lasts about 60 us, which would hold the clock below 10 kHz.
        seconds = 0.5 / self.hz
        due = self.now() + seconds
        # The loop is bounded, so that it ends even if a test has frozen the clock.
        for _ in range(int(seconds / _QUICKEST_CLOCK_READ_SECONDS)):
            if self.now() >= due:
                break
