"""Wires that are too slow for the clock make DO arrive one bit late."""

import json
import re
from pathlib import Path

import pytest

from sdpi.bus.simulated import SimulatedBus, SimulatedSocket
from sdpi.card import SDCard
from sdpi.sim import Habit, Quirk, SimulatedCard
from sdpi.sim.answers import delayed
from tests.support.back_ends import pi_for
from tests.support.sdcards import noise

PROGRAM = noise(2)[:600]


class SlowWires(SimulatedBus):
    """The first bit of each call has time to arrive, so late answers cannot all be realigned."""

    max_hz = 9e6

    def exchange(self, data):
        heard = super().exchange(data)
        if self.hz <= self.max_hz:
            return heard
        return delayed(heard, 1, bytes([heard[0] >> 7]))


def on_slow_wires(*quirks, **options):
    socket = SimulatedSocket(SimulatedCard(quirks=quirks, **options))
    bus = SlowWires(socket)
    return socket.card, bus, SDCard(socket, bus=bus)


@pytest.mark.parametrize(
    "quirks",
    [[], [Quirk.OFF_BYTE_BOUNDARY], [Habit(Quirk.SHIFTED_RESPONSE, bits=1)], [Quirk.ONES_CRC16]],
)
def test_the_clock_is_proved_before_anything_is_decided(caplog, quirks):
    _, _, card = on_slow_wires(*quirks)
    assert (card.hz, card.top_hz, card.password_locked) == (6_250_000, 25_000_000, False)
    assert card.command(13).tail == b"\0"
    assert len(caplog.messages) == 1
    assert "--hz 6250000" in caplog.text


@pytest.mark.parametrize(
    "job",
    [
        lambda sim, card: not card.password_locked,
        lambda sim, card: card.write(0, noise(3)) or sim.peek(0, 3) == noise(3),
        lambda sim, card: card.erase(8, 4) or sim.peek(8, 4) == bytes(2048),
        lambda sim, card: card.password.set("a") or not card.password_locked,
        lambda sim, card: card.protection.set_groups(0, 1, True) == range(128),
    ],
)
def test_wires_that_turn_slow_in_mid_run(job):
    socket = SimulatedSocket(sim := SimulatedCard(kind="sdsc-v2"))
    sim.poke(8, noise(4))
    bus = SlowWires(socket)
    bus.max_hz = 25e6
    card = SDCard(socket, bus=bus)
    card.command(13)  # makes it forget the lock
    bus.max_hz = 9e6
    assert job(sim, card)
    assert card.hz == 6_250_000


def advised_clocks(result):
    return [int(hz) for hz in re.findall(r"--hz (\d+)", result.stderr)]


@pytest.mark.parametrize(
    ("max_hz", "hz"), [(20e6, 12_500_000), (9e6, 6_250_000), (3e6, 1_562_500), (0.5e6, 400_000)]
)
def test_the_first_job_on_slow_wires(sdpi, max_hz, hz):
    Path("in.bin").write_bytes(PROGRAM)
    with pi_for("spi:0.0", SimulatedCard(sectors=1 << 17), max_hz=max_hz):
        for command in ("format memsds --yes", "save in.bin P --address 0", "load P out.bin"):
            assert advised_clocks(sdpi("-d", "spi:0.0", *command.split())) == [hz]
        assert advised_clocks(sdpi("-d", "spi:0.0", "--hz", hz, "ls")) == []
    assert Path("out.bin").read_bytes() == PROGRAM


def test_the_native_back_end_on_slow_wires(sdpi):
    with pi_for("gpio:native", max_hz=9e6) as pi:
        pi.card.poke(0, noise(1))
        result = sdpi("-d", "gpio:native", "sector", "read", 0, 1, "out.bin")
    assert (len(advised_clocks(result)), Path("out.bin").read_bytes()) == (1, noise(1))


def test_a_forced_erase_is_refused_on_a_card_that_only_seems_locked(sdpi):
    with pi_for("spi:0.0", max_hz=15e6) as pi:
        pi.card.poke(0, noise(1))
        refusal = sdpi("-d", "spi:0.0", "card", "force-erase", "--yes", status=1).stderr
        assert "works only on a card that is locked" in refusal
        assert not json.loads(sdpi("-d", "spi:0.0", "card", "status", "--json").stdout)[
            "password_locked"
        ]
        assert pi.card.peek(0) == noise(1)
