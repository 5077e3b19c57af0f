"""The cards outside the x86 guest: a simulated one on its pins, and an image in its USB reader.

The arguments are two open sockets: header.c's serial port, and QEMU's monitor. header.c sends:

    1 to 8, and a byte      That many clocks, with DI in the byte's low bits
    "C", and a byte         The level of CS, with CLK in bit 1
    "R"                     Answer two bytes: whether DO is driven, and the byte on it
    "T", and a JSON line    Call a method of Cards, and answer a JSON line
"""

import json
import socket
import subprocess
import sys
from contextlib import suppress
from io import BufferedRWPair
from pathlib import Path

from sdpi.sim import CardPins, Quirk, SimulatedCard, Timing

_HALF_PERIOD = 5e-6  # the card's time is virtual, so it sees 100 kHz however slow the guest is


class Cards:
    """What a check may ask for. Files are in the current folder, which is the guest's /logs."""

    def __init__(self, monitor: BufferedRWPair) -> None:
        self._monitor = monitor
        self._cs = 1
        self._tell_qemu("qmp_capabilities")
        self.insert()

    def insert(self, image: str | None = None, instant: bool = False, quirks=(), **options) -> None:
        """Put a new card on the pins. An `instant` one is never busy."""
        timing = Timing(0, 0, 0, 0, 0) if instant else Timing()
        self._card = SimulatedCard(image, timing=timing, quirks=map(Quirk, quirks), **options)
        self._pins = CardPins(self._card)
        self._pins.set_cs(self._cs)

    def peek(self, lba: int, count: int) -> str:
        return self._card.peek(lba, count).hex()

    def violations(self) -> list[str]:
        return sorted(set(self._card.violations))

    def fill_reader(self, image: str) -> None:
        medium = {"filename": str(Path(image).resolve()), "format": "raw"}
        self._tell_qemu("blockdev-change-medium", device="reader", force=True, **medium)

    def empty_reader(self) -> None:
        self._tell_qemu("eject", device="reader", force=True)

    def sdpi(self, arguments: list[str]) -> tuple[int, str]:
        """Work on an image file out here, where it is many times quicker."""
        command = [sys.executable, "-m", "sdpi", *arguments]
        done = subprocess.run(command, capture_output=True, text=True)
        return done.returncode, (done.stdout + done.stderr)[-500:]

    def serve(self, port: BufferedRWPair) -> None:
        """Answer header.c until the guest ends."""
        while kind := port.read(1):
            if kind == b"R":
                driven = self._pins.do is not None
                _send(port, bytes([driven, self._pins.outgoing_byte if driven else 0]))
            elif kind == b"C":
                clk, self._cs = divmod(port.read(1)[0], 2)
                if clk and not self._cs:
                    self._card.violations.append("CS lowered with CLK high")
                self._pins.set_cs(self._cs)
            elif kind == b"T":
                name, options = json.loads(port.readline())
                _send_json(port, getattr(self, name)(**options))
            else:
                self._clock_in(kind[0], port.read(1)[0])

    def _clock_in(self, count: int, bits: int) -> None:
        for bit in reversed(range(count)):
            self._pins.set_di(bits >> bit & 1)
            for level in (1, 0):
                self._card.clock.advance(_HALF_PERIOD)
                self._pins.set_clk(level)

    def _tell_qemu(self, command: str, **arguments: object) -> None:
        _send_json(self._monitor, {"execute": command, "arguments": arguments})
        for message in map(json.loads, self._monitor):  # its greeting and events are skipped
            if "error" in message:
                raise RuntimeError(message["error"]["desc"])
            if "return" in message:
                return


def _send(stream: BufferedRWPair, data: bytes) -> None:
    stream.write(data)
    stream.flush()


def _send_json(stream: BufferedRWPair, value: object) -> None:
    _send(stream, json.dumps(value).encode() + b"\n")


def main() -> None:
    port, monitor = (socket.socket(fileno=int(fd)).makefile("rwb") for fd in sys.argv[1:])
    try:
        with suppress(ConnectionError):  # QEMU has ended, and the run will say why
            Cards(monitor).serve(port)
    finally:
        with suppress(ConnectionError):  # or else a guest would wait for ever for its answer
            _send_json(monitor, {"execute": "quit"})
            monitor.read()


if __name__ == "__main__":
    main()
