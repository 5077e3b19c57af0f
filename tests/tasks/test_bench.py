import pytest

import sdpi
from sdpi.bus.simulated import SimulatedSocket
from sdpi.errors import WriteProtectedError
from sdpi.sim import SimulatedCard
from sdpi.tasks.bench import bench
from tests.support.sdcards import noise


def test_a_slow_bus_is_measured_in_seconds():
    sim = SimulatedCard()
    report = bench(sdpi.open(SimulatedSocket(sim), hz=8000))
    assert 900 < report.read.bytes_per_second < 1000
    assert report.read.seconds < 5
    assert (report.write, sim.sectors_written) == (None, 0)


def test_a_power_cut_in_the_write_test_loses_nothing():
    sim = SimulatedCard(sectors=1024)
    sim.poke(0, noise(1024))
    sim.cut_power_after(20)
    with pytest.raises(OSError, match="lost power"):
        bench(sdpi.open(SimulatedSocket(sim)), write=True)
    assert (sim.sectors_written, sim.peek(0, 1024)) == (20, noise(1024))


def test_a_disk_opened_read_only_is_not_written():
    with pytest.raises(WriteProtectedError):
        bench(sdpi.open(SimulatedSocket(SimulatedCard()), read_only=True), write=True)
