"""Record a bus as a VCD file, for PulseView or sigrok-cli."""

import os

from sdpi.bus.interface import Bus
from sdpi.locks import require_not_in_use

_LEVELS = {"CS": "1", "CLK": "0", "MOSI": "1", "MISO": "1"}
_UNKNOWN = "x"


class Secret(bytes):
    """Bytes that go on the wire like any others, but never into a trace or a log."""

    def __repr__(self) -> str:
        return "<secret>"

    __str__ = __repr__


class TracedBus(Bus):
    """Passes everything to `bus`, and writes the four lines to `path` until `close()`.

    The trace shows order, not time: each half of a clock is drawn as 1 µs.
    """

    def __init__(self, bus: Bus, path: str | os.PathLike[str]) -> None:
        from vcd.writer import VCDWriter

        self._bus = bus
        if os.path.isfile(path):
            require_not_in_use(path)
        self._file = open(path, "w", encoding="ascii")  # noqa: SIM115
        self._writer = VCDWriter(self._file, timescale="1 us")
        self._wires = {
            name: self._writer.register_var("sd", name, "wire", size=1, init=level)
            for name, level in _LEVELS.items()
        }
        self._tick = 1
        self._copy_settings()

    def set_clock(self, hz: int) -> None:
        self._bus.set_clock(hz)
        self._copy_settings()

    def select(self) -> None:
        self._bus.select()
        self._draw(CS="0")

    def deselect(self) -> None:
        self._bus.deselect()
        self._draw(CS="1")

    def exchange(self, data: bytes) -> bytes:
        heard = self._bus.exchange(data)
        # DO is hidden too, because some cards echo what they are sent.
        hidden = _UNKNOWN * (8 * len(data)) if isinstance(data, Secret) else ""
        for mosi, miso in zip(hidden or _bits(data), hidden or _bits(heard), strict=True):
            self._draw(CLK="0", MOSI=mosi, MISO=miso)
            self._draw(CLK="1")
        self._draw(CLK="0")
        return heard

    def now(self) -> float:
        return self._bus.now()

    def sleep(self, seconds: float) -> None:
        self._bus.sleep(seconds)

    def close(self) -> None:
        """Finish the file, and leave the bus open. Safe to call twice."""
        if not self._file.closed:
            with self._file:
                self._writer.close(self._tick + 1)

    def _copy_settings(self) -> None:
        self.hz, self.poll_bytes = self._bus.hz, self._bus.poll_bytes

    def _draw(self, **levels: str) -> None:
        for name, level in levels.items():
            self._writer.change(self._wires[name], self._tick, level)
        self._tick += 1


def _bits(data: bytes) -> str:
    return "".join(f"{byte:08b}" for byte in data)
