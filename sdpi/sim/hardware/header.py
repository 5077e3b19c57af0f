"""The Pi's header with a socket wired to it, well or badly."""

from typing import Literal, NamedTuple

from sdpi.sim import CardPins, SimulatedCard

GPIOS = range(28)
GPIO_CALL_SECONDS = 1e-6  # the reference timing's cost of one call to a GPIO library

Pull = Literal["up", "down", "floating"]

_PULLED_UP_AT_POWER_ON = range(9)


class Wiring(NamedTuple):
    """The GPIO that each of the socket's pins is joined to, or None for a missing wire."""

    do: int | None
    clk: int | None
    di: int | None
    cs: int | None
    wp: int | None = 22
    cd: int | None = 23
    #: The breakout has its own pull-ups, which overpower the Pi's pull-downs.
    pull_ups: bool = True
    wp_inverted: bool = False
    cd_inverted: bool = False
    #: GPIOs that are shorted to ground.
    grounded: tuple[int, ...] = ()
    #: The wires are too long for any faster clock: DO then arrives one bit late.
    max_hz: float = float("inf")


HYDRA = Wiring(do=16, clk=17, di=18, cs=19)
SPI0 = Wiring(do=9, clk=11, di=10, cs=25)


class Header:
    """What each GPIO is set to, and so what level its wire has."""

    def __init__(self, card: SimulatedCard, wiring: Wiring) -> None:
        self.card = card
        self.wiring = wiring
        #: The pins that are outputs, with their levels.
        self.outputs: dict[int, int] = {}
        self.pulls: dict[int, Pull] = {
            gpio: "up" if gpio in _PULLED_UP_AT_POWER_ON else "down" for gpio in GPIOS
        }
        #: Pins that another process or a kernel driver holds.
        self.busy: set[int] = set()
        #: Rising edges of the card's clock.
        self.clocks = 0
        self._pins = CardPins(card)
        self._card_inputs = {
            wiring.cs: self._pins.set_cs,
            wiring.di: self._pins.set_di,
            wiring.clk: self._set_clk,
        }
        self._resistors = {wiring.do, wiring.clk, wiring.di, wiring.cs, wiring.wp, wiring.cd}
        self._seen: dict[int, int] = {}
        self._last_rise = float("-inf")
        self._last_do: int | None = None
        self._too_fast = False
        if wiring.clk is not None:  # the level that it has at power-on is no edge
            self._seen[wiring.clk] = self.level(wiring.clk)
        for gpio in (wiring.cs, wiring.di):
            if gpio is not None:
                self._propagate(gpio)

    def drive(self, gpio: int, level: int) -> None:
        """Make a pin an output at `level`."""
        self.outputs[gpio] = level
        self._propagate(gpio)

    def let_go(self, gpio: int) -> None:
        """Make a pin an input."""
        self.outputs.pop(gpio, None)
        self._propagate(gpio)

    def set_pull(self, gpio: int, pull: Pull) -> None:
        self.pulls[gpio] = pull
        self._propagate(gpio)

    def level(self, gpio: int) -> int:
        """Read a wire. One that floats reads low."""
        wiring = self.wiring
        if gpio in wiring.grounded:
            return 0
        if gpio in self.outputs:
            return self.outputs[gpio]
        if gpio == wiring.do:
            driven = self._last_do if self._too_fast else self._pins.do
            if driven is not None:
                return driven
        elif self._switch_closed(gpio):
            return 0
        return int(self.pulls[gpio] == "up" or (wiring.pull_ups and gpio in self._resistors))

    def _switch_closed(self, gpio: int) -> bool:
        card, wiring = self.card, self.wiring
        if gpio == wiring.cd:
            return card.inserted != wiring.cd_inverted
        if gpio == wiring.wp:
            return (card.inserted and not card.write_protect_tab) != wiring.wp_inverted
        return False

    def _propagate(self, gpio: int) -> None:
        if card_input := self._card_inputs.get(gpio):
            level = self.level(gpio)
            if level != self._seen.get(gpio):
                self._seen[gpio] = level
                card_input(level)

    def _set_clk(self, level: int) -> None:
        if level:
            now = self.card.clock.now
            self._too_fast = (now - self._last_rise) * self.wiring.max_hz < 1
            self._last_rise = now
            self.clocks += 1
        else:
            self._last_do = self._pins.do
        self._pins.set_clk(level)
