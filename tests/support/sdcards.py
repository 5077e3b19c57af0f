"""A simulated card with the driver on it, and data in which every sector is different."""

import random

from sdpi.bus.simulated import SimulatedBus, SimulatedSocket
from sdpi.card import SDCard
from sdpi.sim import SimulatedCard

MEMORY_KINDS = ["mmc", "sdsc-v1", "sdsc-v2", "sdhc", "sdxc"]


def noise(sectors, seed=0):
    return random.Random(seed).randbytes(512 * sectors)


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
