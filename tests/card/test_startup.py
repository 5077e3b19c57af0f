"""Cards that an earlier run left at work, and sockets that a card has left."""

import math

import pytest

import sdpi
from sdpi.bus.simulated import SimulatedSocket
from sdpi.card import SDCard
from sdpi.errors import NoCardError
from sdpi.sim import Fault, Quirk, SimulatedCard
from sdpi.sim.answers import Answers
from tests.card.test_recovery import counted
from tests.support.sdcards import CrawlingBus, SwitchlessSocket, noise, started


@pytest.mark.parametrize("others", [[], [Quirk.FLOATS_WHEN_UNSELECTED]])
def test_a_card_left_busy_gets_no_reset_until_it_has_finished(others):
    sim, _ = started(Quirk.LEFT_BUSY, *others)
    assert sim.violations == []
    assert 2.5 < sim.clock.now < 2.6


def test_a_card_left_busy_still_starts_where_do_has_no_pull_up():
    assert started(Quirk.LEFT_BUSY, Quirk.NO_PULL_UP)[1].read(0) == bytes(512)


@pytest.mark.parametrize("make_bus", [None, CrawlingBus])
def test_a_card_that_stays_busy_fails_within_five_seconds(make_bus):
    socket = SimulatedSocket(SimulatedCard())
    card = SDCard(socket)
    socket.card.faults.inject(Fault.ENDLESS_BUSY)
    with pytest.raises(OSError, match="stayed busy"):
        card.write(0, noise(1))
    began = socket.card.clock.now
    with pytest.raises(NoCardError, match="may still be erasing"):
        SDCard(socket, bus=make_bus and make_bus(socket))
    assert socket.card.clock.now - began < 5


def test_a_write_that_the_first_reset_completes_is_left_to_finish():
    socket, bus, card = counted(Quirk.LONG_BUSY)
    bus.stop_at = 515
    with pytest.raises(KeyboardInterrupt):
        card.write(0, noise(1))
    SDCard(socket)
    assert "DI not high while the card was answering or busy" not in socket.card.violations


class Snail(CrawlingBus):
    """100 bytes a second."""

    def exchange(self, data):
        return self._socket.card.exchange(data, 800)


class Stalling(CrawlingBus):
    stall_at = math.inf

    def exchange(self, data):
        self.stall_at -= 1
        self.sleep(0 if self.stall_at else 2.5)
        return super().exchange(data)


@pytest.mark.parametrize("data", [bytes(512), noise(1)], ids=["blank", "data"])
@pytest.mark.parametrize("stall_at", [None, 4, 9, 30])
def test_a_card_left_in_a_stream_starts_however_slow_the_bus(data, stall_at):
    socket = SimulatedSocket(SimulatedCard(quirks=[Quirk.LEFT_STREAMING]))
    socket.card.poke(0, data * 64)
    bus = Stalling(socket) if stall_at else Snail(socket)
    bus.stall_at = stall_at
    assert SDCard(socket, bus=bus).read(0) == data


def test_a_card_that_answers_with_no_byte_of_fill(mocker):
    mocker.patch.object(Answers, "response", lambda _, response, busy: response)
    sim, card = started()
    card.write(0, noise(3))
    assert (card.read(0, 3), sim.violations) == (noise(3), [])


def test_an_sd_card_that_ignores_cmd55_starts_as_an_mmc():
    _, card = started(Quirk.IGNORES_CMD8, Quirk.IGNORES_CMD55, kind="sdsc-v1")
    card.write(0, noise(2))
    assert (card.kind, card.read(0, 2)) == ("mmc", noise(2))


@pytest.mark.parametrize("kind", ["mmc", "sdsc-v1"])
def test_an_old_card_that_ignores_cmd8_and_cmd58(kind):
    sim, card = started(Quirk.IGNORES_CMD8, Quirk.IGNORES_CMD58, kind=kind)
    card.write(3, noise(2))
    assert (card.kind, card.describe()["ocr"], sim.peek(3, 2)) == (kind, None, noise(2))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("quirk", [Quirk.NO_PULL_UP, Quirk.FLOATS_WHEN_UNSELECTED])
def test_removal_is_seen_with_no_pull_up_and_no_switch(mocker, quirk, seed):
    mocker.patch("sdpi.disk._SETTLE_SECONDS", 0)
    sim = SimulatedCard(quirks=[quirk], seed=seed)
    with sdpi.open(SwitchlessSocket(sim)) as disk:
        disk.device.read(0)
        assert not disk.wait_for_removal(0)
        sim.remove()
        assert disk.wait_for_removal(0)
        assert not disk.wait_for_card(0)
