import math
import signal

import pytest

from sdpi.block.verify import Verified
from sdpi.bus.simulated import SimulatedBus, SimulatedSocket
from sdpi.card import SDCard
from sdpi.errors import CardChangedError, DeviceError, NoCardError, VerifyError
from sdpi.sim import Fault, Quirk, SimulatedCard, Timing
from tests.support.sdcards import CrawlingBus, SwitchlessSocket, noise, started
from tests.support.soak import FAILURES, soak

DATA = noise(8)


class CountingBus(SimulatedBus):
    """Counts bytes, and can do something when the count reaches `stop_at`."""

    clocked, stop_at = 0, math.inf

    def stop(self):
        raise KeyboardInterrupt

    def exchange(self, data):
        room = self.stop_at - self.clocked
        if room >= len(data):
            self.clocked += len(data)
            return super().exchange(data)
        heard = super().exchange(data[:room])
        self.stop_at = math.inf
        self.stop()
        return heard + super().exchange(data[room:])


def counted(*quirks, hz=1_000_000, **options):
    socket = SwitchlessSocket(SimulatedCard(quirks=quirks, **options))
    bus = CountingBus(socket)
    card = SDCard(socket, hz=hz, bus=bus)
    card.require_writable()
    bus.clocked = 0
    return socket, bus, card


def length_of(job, **options):
    _, bus, card = counted(**options)
    job(card)
    return bus.clocked


@pytest.mark.parametrize(
    "fault", [Fault.COMMAND_BIT, Fault.RESPONSE_BIT, Fault.READ_BIT, Fault.ERROR_TOKEN]
)
@pytest.mark.parametrize(("count", "after"), [(1, 0), (8, 0), (8, 1), (8, 2)])
def test_a_read_gets_past_one_fault(caplog, fault, count, after):
    sim, card = started()
    sim.poke(0, DATA)
    sim.faults.inject(fault, after=after)
    assert card.read(0, count) == DATA[: 512 * count]
    assert (sim.faults.struck, card.hz, caplog.text) == ({fault}, 25_000_000, "")


@pytest.mark.parametrize("kind", ["mmc", "sdhc"])
@pytest.mark.parametrize("fault", [Fault.WRITE_BIT, Fault.REJECTED_WRITE, Fault.FAILED_WRITE])
@pytest.mark.parametrize(("count", "after"), [(1, 0), (8, 0), (8, 5), (8, 7)])
def test_a_broken_write_resumes_at_the_right_sector(kind, fault, count, after):
    sim, card = started(kind=kind)
    sim.faults.inject(fault, after=after)
    card.write(3, DATA[: 512 * count])
    assert sim.faults.struck == {fault}
    assert sim.peek(2, count + 2) == bytes(512) + DATA[: 512 * count] + bytes(512)
    if kind != "mmc":  # which cannot say how far it got
        assert sim.sectors_written == count


@pytest.mark.parametrize("kind", ["mmc", "sdhc"])
def test_a_failed_write_is_caught_although_its_status_is_garbled(kind):
    for seed in range(48):
        sim, card = started(kind=kind, seed=seed)
        card.require_writable()
        sim.faults.inject(Fault.FAILED_WRITE)
        sim.faults.inject(Fault.RESPONSE_BIT, after=1)
        card.write(0, DATA[:512])
        assert sim.peek(0) == DATA[:512]


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (Fault.REJECTED_WRITE, "Cannot write sector 13: the card reports general error"),
        (Fault.FAILED_WRITE, "Cannot write sector 13: the card reports .*ecc failed"),
        (Fault.WRITE_BIT, "Cannot write sector 13: .*CRC error.*doctor"),
    ],
)
def test_a_lasting_write_fault_names_its_sector(caplog, fault, message):
    sim, card = started()
    sim.faults.inject(fault, after=3, times=math.inf)
    with pytest.raises(DeviceError, match=message):
        card.write(10, DATA)
    sim.faults.clear()
    card.write(10, DATA)
    assert sim.peek(10, 8) == DATA
    assert "multiple-block" not in caplog.text


def test_a_few_rejected_writes_do_not_end_streaming(caplog):
    sim, card = started()
    for _ in range(3):
        sim.faults.inject(Fault.REJECTED_WRITE, times=2)
        card.write(0, DATA)
    assert not caplog.records


def test_a_lasting_read_fault_names_its_sector():
    sim, card = started(hz=1_000_000)
    sim.faults.inject(Fault.ERROR_TOKEN, after=3, times=math.inf)
    with pytest.raises(DeviceError, match="Cannot read sector 13: the card reports ecc failed"):
        card.read(10, 8)
    assert card.hz == 1_000_000


def test_only_reading_back_shows_a_dropped_write():
    sim, card = started()
    sim.faults.inject(Fault.DROPPED_WRITE, after=2)
    with pytest.raises(VerifyError, match="Sector 2 "):
        Verified(card).write(0, DATA)


def test_repeated_errors_lower_the_clock_and_say_so(caplog):
    sim, card = started()
    sim.faults.noisy_above_hz = 4_000_000
    card.write(0, DATA)
    assert card.read(0, 8) == DATA
    assert card.hz == 3_125_000
    assert "the clock is now 3.12 MHz" in caplog.messages[-1]


def test_rare_errors_leave_the_clock_alone():
    sim, card = started()
    for _ in range(4):
        sim.faults.inject(Fault.READ_BIT)
        card.read(0, 1100)
    assert card.hz == 25_000_000


@pytest.mark.parametrize("fault", [Fault.DI_BIT, Fault.DO_BIT])
def test_start_up_is_not_misled_by_a_flipped_bit_at_any_byte(fault):
    for at in range(330):
        kind = ["sdhc", "sdsc-v2", "sdsc-v1"][at % 3]
        sim = SimulatedCard(kind=kind, seed=at)
        sim.faults.inject(fault, after=at)
        card = SDCard(SimulatedSocket(sim))
        assert (card.kind, card.sectors) == (kind, sim.sectors)
        sim.faults.inject(Fault.WRITE_BIT)
        card.write(1, DATA[:512])
        assert sim.peek(1) == DATA[:512]


@pytest.mark.parametrize("count", [1, 3])
def test_zeros_from_a_stuck_line_do_not_pass_for_a_block(count):
    """512 zeros have a CRC16 of zero."""
    for at in [*range(40, 60), *range(560, 575), *range(1075, 1095)]:
        socket, _, card = counted()
        socket.card.poke(0, DATA)
        socket.card.faults.inject(Fault.DO_STUCK_LOW, after=at, times=600)
        assert card.read(0, count) == DATA[: 512 * count]


@pytest.mark.parametrize("tail", [DATA[1536:3072], bytes(1536)])
def test_a_block_hidden_by_a_floating_line_is_noticed(tail):
    for at in range(800, 2700, 11):
        socket, _, card = counted(hz=25_000_000)
        socket.card.poke(0, data := DATA[:1536] + tail)
        socket.card.faults.inject(Fault.DO_STUCK_HIGH, after=at, times=545)
        assert card.read(0, 5) == data[: 5 * 512]


@pytest.mark.parametrize("fault", [Fault.REMOVAL, Fault.POWER_LOSS, Fault.BROWNOUT])
def test_losing_the_card_at_any_byte(fault):
    def job(card):
        card.write(0, DATA[:1024])
        assert card.read(0, 2) == DATA[:1024]

    whole = length_of(job)
    for at in [*range(0, whole - 40, 23), *range(whole - 40, whole - 3)]:
        socket, _, card = counted()
        sim = socket.card
        sim.faults.inject(fault, after=at)
        with pytest.raises(CardChangedError):
            job(card)
        assert sim.peek(0, 2) in (bytes(1024), DATA[:512] + bytes(512), DATA[:1024])


def test_a_card_swapped_in_mid_write_gets_nothing():
    for at in range(0, length_of(lambda card: card.write(0, DATA[:1536])) - 80, 97):
        socket, bus, card = counted()
        twin = SimulatedCard()
        bus.stop_at, bus.stop = at, lambda s=socket, twin=twin: setattr(s, "card", twin)
        for _ in range(2):
            with pytest.raises(CardChangedError):
                card.write(0, DATA[:1536])
        assert twin.sectors_written == 0


@pytest.mark.parametrize("make_socket", [SimulatedSocket, SwitchlessSocket])
def test_the_same_card_put_back_is_another_card(make_socket):
    socket = make_socket(SimulatedCard())
    card = SDCard(socket)
    card.require_present()
    socket.card.remove()
    socket.card.insert()
    with pytest.raises(CardChangedError):
        card.require_present()
    SDCard(socket).write(0, DATA)
    with pytest.raises(CardChangedError):
        card.read(0)
    assert socket.card.violations == []


def test_an_old_object_cannot_reach_a_card_that_a_new_one_started():
    socket = SwitchlessSocket(SimulatedCard())
    old = SDCard(socket)
    socket.card = SimulatedCard()
    SDCard(socket)
    with pytest.raises(CardChangedError):
        old.write(0, DATA)
    assert socket.card.sectors_written == 0


@pytest.mark.parametrize("writing", [False, True])
@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("new_process", [False, True])
def test_ctrl_c_at_any_byte_leaves_the_card_recoverable(writing, count, new_process):
    def job(card):
        card.write(0, DATA[: 512 * count]) if writing else card.read(0, count)

    old = noise(3, seed=9)
    whole = length_of(job)
    for at in [*range(24), *range(24, whole, 41)]:
        socket, bus, card = counted()
        socket.card.poke(0, old)
        bus.stop_at = at
        with pytest.raises(KeyboardInterrupt):
            job(card)
        assert not socket.card.selected
        found = (SDCard(socket) if new_process else card).read(0, 3)
        assert found in [DATA[:cut] + old[cut:] for cut in (0, 512, 1024, 1536)]


def test_ctrl_c_waits_for_the_end_of_a_block_that_no_crc_guards():
    socket, bus, card = counted(Quirk.NO_CRC)
    bus.stop_at, bus.stop = 200, lambda: signal.raise_signal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        card.write(0, DATA)
    assert card.read(0, 2) == socket.card.peek(0, 2) == DATA[:512] + bytes(512)


@pytest.mark.parametrize("make_bus", [SimulatedBus, CrawlingBus])
class TestDeadCardsFailWithinFiveSeconds:
    @pytest.mark.parametrize(
        ("fault", "message"), [(Fault.POWER_LOSS, "doctor"), (Fault.DO_STUCK_LOW, "DO stays low")]
    )
    def test_at_start_up(self, make_bus, fault, message):
        socket = SwitchlessSocket(SimulatedCard())
        socket.card.faults.inject(fault, times=math.inf)
        with pytest.raises(NoCardError, match=message):
            SDCard(socket, bus=make_bus(socket))
        assert socket.card.clock.now < 5

    def test_that_never_finish_starting(self, make_bus):
        socket = SimulatedSocket(SimulatedCard(timing=Timing(start_up=math.inf)))
        with pytest.raises(DeviceError, match="still starting"):
            SDCard(socket, bus=make_bus(socket))
        assert socket.card.clock.now < 5

    def test_that_never_send_data(self, make_bus):
        socket = SimulatedSocket(SimulatedCard(timing=Timing(first_block=math.inf)))
        card = SDCard(socket, bus=make_bus(socket))
        began = socket.card.clock.now
        with pytest.raises(DeviceError):
            card.read(0, 8)
        assert socket.card.clock.now - began < 5

    @pytest.mark.parametrize(
        ("fault", "after"),
        [
            (Fault.ENDLESS_BUSY, 0),
            (Fault.DO_STUCK_LOW, 100),
            (Fault.DO_STUCK_HIGH, 100),
            (Fault.REMOVAL, 100),
        ],
    )
    def test_in_a_write(self, make_bus, fault, after):
        socket = SwitchlessSocket(SimulatedCard())
        card = SDCard(socket, bus=make_bus(socket))
        socket.card.faults.inject(fault, after=after, times=math.inf)
        began = socket.card.clock.now
        for _ in range(2):  # as a program does when it flushes on its way out
            with pytest.raises(DeviceError):
                card.write(0, DATA)
        assert socket.card.clock.now - began < 5


def test_a_short_soak():
    outcomes, struck = soak(400, seed=1)
    assert {name: outcomes[name] for name in FAILURES} == dict.fromkeys(FAILURES, 0)
    assert outcomes["succeeded"] > 200
    assert set(struck) == set(Fault)
