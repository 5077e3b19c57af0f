"""A simulated card with the driver on it, and data in which every sector is different."""

import random

from sdpi.bus.simulated import SimulatedBus, SimulatedSocket
from sdpi.card import SDCard
from sdpi.sim import Habit, Quirk, SimulatedCard

MEMORY_KINDS = ["mmc", "sdsc-v1", "sdsc-v2", "sdhc", "sdxc"]
#: These take a second or more whatever the driver does.
SLOW_QUIRKS = {Quirk.SLOW_START, Quirk.LONG_BUSY, Quirk.LATE_TOKEN, Quirk.LEFT_BUSY}
_EVERY_TIME = {
    Quirk.FLOATS_WHEN_UNSELECTED,
    Quirk.KEEPS_ONLY_FIRST_BLOCK,
    Quirk.ERASES_ONLY_ENDS,
    Quirk.DO_LOW_AT_POWER_UP,
    Quirk.NO_PULL_UP,
    Quirk.NO_CRC,
    Quirk.ZERO_CRC7,
}


def noise(sectors, seed=0):
    return random.Random(seed).randbytes(512 * sectors)


def random_habits(dice, most):
    """Quirks of a card that is not slow: some on one subject alone, and some now and then."""
    quirks = dice.sample([each for each in Quirk if each not in SLOW_QUIRKS], dice.randint(1, most))
    return [
        Habit(quirk)
        if quirk in _EVERY_TIME
        else Habit(
            quirk,
            on=dice.choice([None, None, "registers", "sectors"]),
            chance=dice.choice([1, 1, 0.5, 0.1]),
            bits=dice.randint(1, 7),
        )
        for quirk in quirks
    ]


def started(*quirks, hz=None, **options):
    """Return the simulated card and its driver."""
    sim = SimulatedCard(quirks=quirks, **options)
    return sim, SDCard(SimulatedSocket(sim), hz=hz)


class SwitchlessSocket(SimulatedSocket):
    def switches(self):
        return super().switches()._replace(card_present=None, write_protected=None)


class CrawlingBus(SimulatedBus):
    """Moves 1 KB/s whatever the clock, as the slowest GPIO library does."""

    def set_clock(self, hz):
        self.hz = hz

    def exchange(self, data):
        return self._socket.card.exchange(data, 8000)
