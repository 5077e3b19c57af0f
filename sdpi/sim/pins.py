"""The simulated card, driven one edge at a time."""

import math

from sdpi.sim.card import SimulatedCard


class CardPins:
    """SPI mode 0: the card samples DI as CLK rises, and changes DO as it falls.

    Edges take no time. The caller advances `card.clock`, and the card judges the speed by it.
    """

    def __init__(self, card: SimulatedCard) -> None:
        self.card = card
        self._clk = 0
        self._di = 1
        self._last_rise = -math.inf
        self._outgoing: int | None = None
        self._start_byte()

    @property
    def do(self) -> int | None:
        """The level that the card drives, or None while it lets the line float."""
        if not self.card.drives_do:
            return None
        if not self.card.selected:
            return 0
        return self.outgoing_byte >> 7 - self._bits_out & 1

    @property
    def outgoing_byte(self) -> int:
        """The whole byte that a selected card is sending, or is about to send."""
        if self._outgoing is None:
            self._outgoing = self.card.send(1, 0.0)[0]
        return self._outgoing

    def set_cs(self, level: int) -> None:
        """Drive CS, which is active low."""
        card = self.card
        if card.selected == (not level):
            return
        if level and 0 < self._bits_in < 8:
            card.note_violation("CS raised in the middle of a byte")
        if not level and self._clk:
            card.note_violation("CS lowered with CLK high, which is not SPI mode 0")
        self._start_byte()
        if level:
            card.deselect()
        else:
            card.select()

    def set_di(self, level: int) -> None:
        """Drive DI."""
        self._di = 1 if level else 0

    def set_clk(self, level: int) -> None:
        """Drive CLK."""
        if level and not self._clk:
            self._rise()
        elif self._clk and not level:
            if self._bits_in == 8:
                self._start_byte()
            self._bits_out = self._bits_in
        self._clk = 1 if level else 0

    def _start_byte(self) -> None:
        self._bits_in = self._bits_out = self._incoming = 0
        self._outgoing = None
        self._shortest_period = math.inf

    def _rise(self) -> None:
        card = self.card
        period, self._last_rise = card.clock.now - self._last_rise, card.clock.now
        if not card.selected:
            card.idle_clocks(1, bool(self._di), _hertz(period))
            return
        self._outgoing = self.outgoing_byte  # the card speaks whether or not the host listens
        self._shortest_period = min(self._shortest_period, period)
        self._incoming = self._incoming << 1 | self._di
        self._bits_in += 1
        if self._bits_in == 8:
            card.receive(bytes([self._incoming]), _hertz(self._shortest_period))


def _hertz(period: float) -> float:
    return 1 / period if period else math.inf
