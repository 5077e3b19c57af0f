"""Adafruit's CircuitPython SD driver, wired to one of our buses."""

from unittest import mock

import adafruit_sdcard


class _Spi:
    def __init__(self, bus):
        self.bus = bus

    def try_lock(self):
        return True

    def unlock(self):
        pass

    def configure(self, baudrate, **_):
        self.bus.set_clock(baudrate)

    def write(self, buf, start=0, end=None):
        self.bus.write(bytes(buf[start:end]))

    def readinto(self, buf, start=0, end=None, write_value=0):
        end = len(buf) if end is None else end
        buf[start:end] = self.bus.exchange(bytes([write_value]) * (end - start))


class ChipSelect:
    def __init__(self, bus):
        self.bus = bus

    def switch_to_output(self, value):
        self.value = value

    def _set(self, level):
        (self.bus.deselect if level else self.bus.select)()

    value = property(fset=_set)


def adafruit_card(bus, hz=25_000_000):
    """Start the card on `bus`, without the driver's 50 ms sleeps."""
    with mock.patch.object(adafruit_sdcard.time, "sleep"):
        return adafruit_sdcard.SDCard(_Spi(bus), ChipSelect(bus), baudrate=hz)
