"""The waveforms of the three bit-banged back ends."""

import random
from itertools import pairwise

import pytest

from sdpi.bus import open_socket
from sdpi.sim import SimulatedCard
from tests.support.back_ends import BIT_BANGED, pi_for
from tests.support.emulator import PROCESSORS, native_pi
from tests.support.needs import run_tool

DO, CLK, DI, CS = 16, 17, 18, 19
DATA = bytes.fromhex("00ff55aa0180") + random.Random(1).randbytes(70)
REPLY = random.Random(2).randbytes(3 * len(DATA))


class Analyser:
    """Takes the card's place: plays REPLY on DO as mode 0 asks, and records every change."""

    def __init__(self, header):
        self.samples = bytearray()
        self.edges = []
        self.header = header
        self.bits = 0
        header.drive, header.level = self.drive, self.level

    def level(self, gpio):
        if gpio == DO:
            return REPLY[self.bits // 8 % len(REPLY)] >> 7 - self.bits % 8 & 1
        return self.header.outputs.get(gpio, 1)

    def drive(self, gpio, level):
        if gpio == CLK and level != self.level(CLK):
            self.edges.append(self.header.card.clock.now)
            self.bits += not level
        self.header.outputs[gpio] = level
        self.samples.append(sum(self.level(pin) << n for n, pin in enumerate((DO, CLK, DI, CS))))

    def decode(self, folder, line):
        (folder / "capture").write_bytes(self.samples)
        return run_tool(
            "sigrok-cli",
            *("-i", folder / "capture", "-I", "binary:numchannels=4:samplerate=1000000"),
            *("-P", "spi:miso=0:clk=1:mosi=2:cs=3:cpol=0:cpha=0", "-B", f"spi={line}"),
        ).stdout


@pytest.fixture
def bus_on():
    sockets = []

    def open_bus(target, hz):
        sockets.append(open_socket(target))
        sockets[-1].bus().set_clock(hz)
        return sockets[-1].bus()

    yield open_bus
    for socket in sockets:
        socket.close()


@pytest.mark.parametrize("target", BIT_BANGED)
@pytest.mark.parametrize("hz", [400_000, 25_000_000])
def test_sigrok_decodes_what_was_sent(target, hz, tmp_path, bus_on):
    with pi_for(target) as pi:
        bus = bus_on(target, hz)
        analyser = Analyser(pi.header)
        bus.select()
        bus.write(DATA)
        received = bus.exchange(DATA) + bus.read(len(DATA))
        bus.write(b"")
        assert bus.read(0) == b""
        bus.deselect()
    assert received == REPLY[len(DATA) :]
    assert analyser.decode(tmp_path, "mosi") == DATA + DATA + b"\xff" * len(DATA)
    assert analyser.level(CLK) == 0


def shortest_half_period(pi, bus):
    analyser = Analyser(pi.header)
    bus.write(b"\x5a")
    bus.read(1)
    assert len(analyser.edges) == 32
    return min(later - earlier for earlier, later in pairwise(analyser.edges))


@pytest.mark.parametrize("target", ["gpio:rpigpio", "gpio:gpiozero"])
@pytest.mark.parametrize("hz", [10_000, 100_000, 25_000_000])
def test_libraries_are_paced(target, hz, bus_on):
    with pi_for(target) as pi:
        assert shortest_half_period(pi, bus_on(target, hz)) >= 0.5 / hz


@pytest.mark.parametrize("target", ["gpio:rpigpio", "gpio:gpiozero"])
def test_pacing_ends_although_time_stands_still(target, bus_on):
    with pi_for(target) as pi:
        bus = bus_on(target, 400_000)
        bus.now = iter([0.0] * 10_000).__next__
        Analyser(pi.header)
        assert bus.read(1) == REPLY[:1]


@pytest.mark.parametrize("processor", PROCESSORS)
@pytest.mark.parametrize("hz", [400_000, 7_000_000, 25_000_000])
def test_machine_code_is_paced_at_one_branch_a_cycle(processor, hz, bus_on):
    with native_pi(SimulatedCard(), processor=processor, count_cycles=True) as pi:
        half_period = shortest_half_period(pi, bus_on("gpio:native", hz))
    assert 0.499999 / hz <= half_period < 0.6 / hz


@pytest.mark.parametrize(
    ("target", "calls", "reading", "writing"),
    [
        ("gpio:rpigpio", lambda pi: pi.gpio.calls, 2.001, 0.01),
        ("gpio:gpiozero", lambda pi: pi.pin_factory.calls, 3.001, 2.6),
        ("gpio:native", lambda pi: pi.registers.accesses, 3, 2.3),
    ],
)
def test_calls_a_bit(target, calls, reading, writing, bus_on):
    with pi_for(target) as pi:
        bus = bus_on(target, 25_000_000)
        start = calls(pi)
        bus.read(256)
        after_read = calls(pi)
        bus.write(bytes(range(256)))
        assert (after_read - start) / 2048 <= reading
        assert (calls(pi) - after_read) / 2048 <= writing


@pytest.mark.parametrize("target", ["gpio:rpigpio", "gpio:gpiozero"])
@pytest.mark.parametrize("hz", [400_000, 25_000_000])
@pytest.mark.parametrize("transfer", ["write", "exchange"])
def test_ctrl_c_between_edges_leaves_the_clock_low(target, hz, transfer, mocker, bus_on):
    with pi_for(target) as pi:
        bus = bus_on(target, hz)
        drive = pi.header.drive

        def interrupt_after_a_rise(gpio, level):
            drive(gpio, level)
            if (gpio, level) == (CLK, 1):
                raise KeyboardInterrupt

        mocker.patch.object(pi.header, "drive", interrupt_after_a_rise)
        with pytest.raises(KeyboardInterrupt):
            getattr(bus, transfer)(b"\x55")
        assert pi.header.outputs[CLK] == 0


class HighSpeedAnalyser(Analyser):
    """Changes DO as the clock rises, as a card in high-speed mode does."""

    def drive(self, gpio, level):
        if gpio == CLK and level > self.level(CLK):
            self.bits += 1
        self.header.outputs[gpio] = level


@pytest.mark.parametrize("target", BIT_BANGED)
def test_a_card_in_high_speed_mode_is_read_at_any_clock(target, bus_on):
    with pi_for(target) as pi:
        bus = bus_on(target, 50_000_000)
        HighSpeedAnalyser(pi.header)
        received = bus.read(4)
        for hz in (25_000_000, 400_000):
            bus.set_clock(hz)
            received += bus.read(4)
    assert received == REPLY[:12]
