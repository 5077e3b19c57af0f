"""The `sim:` target: a socket with the simulated card in it, on that card's virtual clock."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from sdpi.bus.interface import Bus, Socket, Switches

if TYPE_CHECKING:
    from sdpi.sim import SimulatedCard

# The reference timing of a Pi's spidev, with chip select on a GPIO.
_CALL_SECONDS = 25e-6
_CALL_BYTES = 4096
_PIN_SECONDS = 1e-6
_FIRST_HZ = 400_000


class SimulatedSocket(Socket):
    """Holds a SimulatedCard, or makes one from a file when it is first needed.

    Assigning to `card` swaps cards.
    """

    def __init__(self, card: SimulatedCard | str | os.PathLike[str]) -> None:
        self._card: SimulatedCard | str
        self._card = os.fspath(card) if isinstance(card, str | os.PathLike) else card
        self._bus: SimulatedBus | None = None
        self.name = f"sim:{self._card}" if isinstance(self._card, str) else "sim:"

    def __repr__(self) -> str:
        return f"<SimulatedSocket {self.name}>"

    @property
    def card(self) -> SimulatedCard:
        """The card in the socket."""
        if isinstance(self._card, str):
            from sdpi.sim import SimulatedCard

            self._card = SimulatedCard(self._card)
        return self._card

    @card.setter
    def card(self, card: SimulatedCard) -> None:
        old = self.card
        old.remove()
        old.close()
        card.clock.advance(max(0.0, old.clock.now - card.clock.now))
        if self._bus:
            card.claim()
        card.insert()
        self._card = card

    def switches(self) -> Switches:
        if isinstance(self._card, str):
            return Switches(card_present=True, write_protected=_read_only(self._card))
        card = self._card
        return Switches(card.inserted, card.write_protect_tab if card.inserted else None)

    def bus(self) -> Bus:
        if self._bus is None:
            self.card.claim()
            self._bus = SimulatedBus(self)
        return self._bus

    def close(self) -> None:
        if self._bus:
            self.card.deselect()
            self.card.close()
            self._bus = None

    def locked_advice(self) -> str:
        path = self.name.removeprefix("sim:")
        return f"Make {path} writable." if path else super().locked_advice()


class SimulatedBus(Bus):
    """Hands bytes to the card, and advances its clock by the time that each call would take."""

    def __init__(self, socket: SimulatedSocket) -> None:
        self._socket = socket
        self.set_clock(_FIRST_HZ)

    def set_clock(self, hz: int) -> None:
        self.hz = hz
        self.poll_bytes = max(1, round(_CALL_SECONDS * hz / 8))

    def select(self) -> None:
        self.sleep(_PIN_SECONDS)
        self._socket.card.select()

    def deselect(self) -> None:
        self.sleep(_PIN_SECONDS)
        self._socket.card.deselect()

    def exchange(self, data: bytes) -> bytes:
        card = self._socket.card
        parts = []
        for at in range(0, len(data), _CALL_BYTES):
            card.clock.advance(_CALL_SECONDS)
            parts.append(card.exchange(data[at : at + _CALL_BYTES], self.hz))
        return b"".join(parts)

    def now(self) -> float:
        return self._socket.card.clock.now

    def sleep(self, seconds: float) -> None:
        self._socket.card.clock.advance(seconds)


def _read_only(path: str) -> bool:
    """Judge by the mode bits too, because root may write to anything."""
    return os.path.exists(path) and not (os.stat(path).st_mode & 0o222 and os.access(path, os.W_OK))
