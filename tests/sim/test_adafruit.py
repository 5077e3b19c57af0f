"""The simulated card, judged by a driver that no one here wrote."""

import random

import pytest

from sdpi.bus.interface import Bus
from sdpi.bus.simulated import SimulatedSocket
from sdpi.sim import CardPins, SimulatedCard
from tests.support.adafruit import adafruit_card


class EdgeBus(Bus):
    def __init__(self, card):
        self.pins = CardPins(card)

    def set_clock(self, hz):
        self.hz = hz

    def select(self):
        self.pins.set_cs(0)

    def deselect(self):
        self.pins.set_cs(1)

    def exchange(self, data):
        pins, heard = self.pins, 0
        for bit in f"{int.from_bytes(data):0{8 * len(data)}b}":
            pins.set_di(int(bit))
            pins.card.clock.advance(1 / self.hz)
            pins.set_clk(1)
            heard = heard << 1 | (pins.do != 0)
            pins.set_clk(0)
        return heard.to_bytes(len(data))


@pytest.mark.parametrize("kind", ["sdsc-v1", "sdsc-v2", "sdhc", "sdxc"])
@pytest.mark.parametrize("by_edges", [False, True])
def test_adafruits_driver_reads_and_writes(kind, by_edges):
    card = SimulatedCard(kind=kind)
    bus = EdgeBus(card) if by_edges else SimulatedSocket(card).bus()
    driver = adafruit_card(bus, hz=2_000_000)
    for lba, count in [(0, 1), (77, 3), (card.sectors - 1, 1)]:
        data = random.Random(lba).randbytes(512 * count)
        assert driver.writeblocks(lba, data) == 0
        assert card.peek(lba, count) == data
        back = bytearray(len(data))
        assert driver.readblocks(lba, back) == 0
        assert back == data
    assert card.violations == []


def test_adafruits_driver_agrees_on_the_size():
    card = SimulatedCard(sectors=15_605_760)
    assert adafruit_card(SimulatedSocket(card).bus()).count() == 15_605_760
