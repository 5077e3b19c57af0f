import array
import json

import pytest

from sdpi.bus.simulated import SimulatedBus, SimulatedSocket
from sdpi.card import Command, SDCard
from sdpi.card.protocol import R1, with_crc7
from sdpi.errors import (
    CardChangedError,
    DeviceError,
    InputError,
    NoCardError,
    WriteProtectedError,
)
from sdpi.sim import SimulatedCard
from tests.support.sdcards import MEMORY_KINDS, CrawlingBus, noise, started


def with_csd_bits(sim, clear):
    value = int.from_bytes(sim.registers.csd) & ~clear
    sim.registers.csd = with_crc7(value.to_bytes(16)[:-1])
    return SDCard(SimulatedSocket(sim))


@pytest.mark.parametrize("kind", MEMORY_KINDS)
@pytest.mark.parametrize("hz", [None, 100_000])
def test_every_kind_reads_and_writes_to_its_last_sector(kind, hz):
    sim, card = started(kind=kind, hz=hz)
    assert (card.kind, card.sectors, card.hz) == (kind, sim.sectors, hz or 25_000_000)
    for lba, count in [(0, 1), (5, 2), (1000, 40), (card.sectors - 3, 3)]:
        card.write(lba, noise(count, lba))
        assert sim.peek(lba, count) == card.read(lba, count) == noise(count, lba)
    assert sim.sectors_written == 46
    assert json.loads(json.dumps(card.describe()))["type"] == kind
    assert sim.violations == []


@pytest.mark.parametrize("sectors", [4, 2880, 3_921_920, 4_194_304, 8_388_608 - 2048])
def test_small_cards_of_every_block_length(sectors):
    sim, card = started(kind="sdsc-v2", sectors=sectors)
    card.write(sectors - 1, noise(1))
    assert (card.sectors, sim.peek(sectors - 1)) == (sectors, noise(1))


def test_describe():
    facts = started(seed=0xC0FFEE)[1].describe()
    assert {key: value for key, value in facts.items() if not isinstance(value, dict)} == {
        "type": "sdhc",
        "maker": "unknown (0x00)",
        "product": "SIMSD",
        "revision": "1.0",
        "serial": "00c0ffee",
        "date": "2024-06",
        "specification": "3.0x",
        "speed_class": 10,
        "erase_size": 4 << 20,
        "clock_hz": 25_000_000,
        "crc": True,
        "password_locked": False,
        "write_protection": "none",
    }
    assert facts["csd"]["c_size"] == 511


def test_an_mmc_has_its_own_layouts():
    facts = started(kind="mmc")[1].describe()
    assert (facts["product"], facts["date"], facts["erase_size"]) == ("SIMMMC", "2004-06", 16384)
    assert (facts["scr"], facts["sd_status"]) == (None, None)
    assert "sector_size" not in facts["csd"]


def test_an_sdio_card_is_named():
    with pytest.raises(DeviceError, match="SDIO"):
        started(kind="sdio")


def test_a_csd_that_contradicts_the_ocr_is_refused():
    sim = SimulatedCard(kind="sdhc")
    sim.registers.csd = SimulatedCard(kind="sdsc-v2").registers.csd
    with pytest.raises(DeviceError, match="not supported"):
        SDCard(SimulatedSocket(sim))


def test_an_empty_socket():
    sim = SimulatedCard()
    sim.remove()
    with pytest.raises(NoCardError, match="Insert a card"):
        SDCard(SimulatedSocket(sim))


@pytest.mark.parametrize(
    ("kind", "asked", "given"),
    [("sdhc", 40_000_000, 40_000_000), ("sdhc", 90_000_000, 50_000_000), ("mmc", 4e7, 25_000_000)],
)
def test_a_fast_clock_needs_high_speed_mode(caplog, kind, asked, given):
    sim, card = started(kind=kind, hz=asked)
    card.read(0, 4)
    assert (card.hz, sim.violations) == (given, [])
    assert ("no higher" in caplog.text) == (given < asked)


def test_the_tab_stops_every_change():
    sim, card = started(kind="sdsc-v2")
    sim.write_protect_tab = True
    for change in [
        lambda: card.write(0, noise(1)),
        lambda: card.erase(0, 1),
        lambda: card.zero(0, 1),
        lambda: card.password.set("a"),
        lambda: card.password.clear("a"),
        card.password.force_erase,
        lambda: card.protection.set_temporary(True),
        lambda: card.protection.set_groups(0, 1, True),
        lambda: card.command(24, data=noise(1)),
        lambda: card.command(38),
    ]:
        with pytest.raises(WriteProtectedError, match="LOCK"):
            change()
    assert card.read(0) == bytes(512)


@pytest.mark.parametrize("kind", MEMORY_KINDS)
@pytest.mark.parametrize(("lba", "count"), [(3, 2), (30, 70), (32, 64)])
def test_erase_touches_exactly_its_sectors(kind, lba, count):
    sim, card = started(kind=kind)
    sim.poke(0, data := noise(128))
    card.erase(lba, count)
    assert sim.peek(0, 128) == data[: 512 * lba] + bytes(512 * count) + data[512 * (lba + count) :]
    unaligned_on_mmc = {2: 2, 70: 6, 64: 0}[count]
    assert sim.sectors_written == (unaligned_on_mmc if kind == "mmc" else 0)
    assert sim.violations == []


@pytest.mark.parametrize(("bit", "zeroed"), [(46, 200 - 128), (84 + 5, 200)])
def test_erase_falls_back_on_zeros(bit, zeroed):
    sim = SimulatedCard(kind="sdsc-v2")
    sim.poke(100, noise(200))
    with_csd_bits(sim, clear=1 << bit).erase(100, 200)
    assert (sim.peek(100, 200), sim.sectors_written) == (bytes(512 * 200), zeroed)


def test_a_long_erase():
    sim, card = started()
    sim.poke(sim.sectors - 2, noise(2))
    card.erase(1, sim.sectors - 2)
    assert sim.peek(sim.sectors - 2, 2) == bytes(512) + noise(2)[512:]


class Listener(SimulatedBus):
    def __init__(self, socket):
        super().__init__(socket)
        self.calls = []

    def exchange(self, data):
        self.calls.append((data, super().exchange(data)))
        return self.calls[-1][1]


@pytest.mark.parametrize("count", [2, 7, 8, 9, 256])
def test_a_stream_is_stopped_straight_after_its_last_block(count):
    socket = SimulatedSocket(SimulatedCard())
    socket.card.poke(0, noise(count))
    bus = Listener(socket)
    card = SDCard(socket, bus=bus)
    card.require_writable()
    bus.calls.clear()
    card.read(0, count)
    stop = next(at for at, (sent, _) in enumerate(bus.calls) if sent[0] == 0x40 | 12)
    assert b"".join(heard for _, heard in bus.calls[:stop])[-514:-2] == noise(count)[-512:]
    assert stop < 15 + count / 7, "the calls should be few and large"


def test_a_bus_of_one_kilobyte_a_second_trips_no_deadline(caplog):
    socket = SimulatedSocket(SimulatedCard())
    card = SDCard(socket, bus=CrawlingBus(socket))
    card.write(0, noise(20))
    assert card.read(0, 20) == noise(20)
    assert socket.card.clock.now > 20
    assert not caplog.records


def test_a_closed_card_refuses_work_and_leaves_the_socket_open():
    socket = SimulatedSocket(SimulatedCard())
    with SDCard(socket) as card:
        card.write(0, noise(1))
    with pytest.raises(DeviceError, match="closed"):
        card.read(0)
    assert SDCard(socket).read(0) == noise(1)


def test_commands_are_logged_in_words(caplog):
    caplog.set_level("DEBUG")
    started(kind="sdsc-v1")[1].read(1)
    assert "CMD8 SEND_IF_COND(0x1aa): idle, illegal command" in caplog.messages
    assert "ACMD41 SD_SEND_OP_COND(0x0): ok" in caplog.messages
    assert "CMD17 READ_SINGLE_BLOCK(0x200): ok" in caplog.messages


class TestCommandsByNumber:
    def test_data_both_ways(self):
        sim, card = started()
        assert card.command(23, 3, app=True).r1 == 0
        card.command(25, 4, data=noise(3))
        assert card.command(22, app=True).data == bytes([0, 0, 0, 3])
        card.command(24, 7, data=noise(1))
        assert card.command(18, 4, length=4 * 512).data == noise(3) + noise(1)
        assert card.command(17, 7).data == noise(1)
        assert card.command(56, 1).data == bytes(512)
        assert card.command(56, 0, data=noise(1)).r1 == 0
        assert card.command(42, 0, app=True).r1 == 0
        assert card.command(Command.SEND_SCR).data == sim.registers.scr
        assert card.command(58).tail.hex() == "c0ff8000"
        assert card.command(6, 0x00FFFFFF).data[:2] == bytes([0, 100])
        assert sim.violations == []

    def test_a_sequence_is_not_disturbed(self):
        sim, card = started()
        sim.poke(0, noise(3))
        assert [card.command(*step).r1 for step in [(32, 1), (33, 2), (38, 0)]] == [0, 0, 0]
        assert sim.peek(0, 3) == noise(1) + bytes(1024)

    @pytest.mark.parametrize("number", [2, 5, 23, 52, 53, 63])
    def test_a_refusal_is_returned(self, number):
        assert started()[1].command(number).r1 == R1.ILLEGAL_COMMAND

    def test_the_drivers_settings_are_restored_afterwards(self):
        sim, card = started(kind="sdsc-v1")
        sim.poke(0, noise(1))
        card.command(16, 10)
        assert card.command(17, 5, length=10).data == noise(1)[5:15]
        assert card.read(0) == noise(1)

    def test_a_reset_ends_the_cards_use_as_a_device(self):
        sim, card = started()
        assert card.command(0).r1 == R1.IDLE
        assert card.command(8, 0x1AA).tail.hex() == "000001aa"
        assert sim.violations == []
        with pytest.raises(CardChangedError):
            card.read(0)

    @pytest.mark.parametrize(
        ("arguments", "options"),
        [
            ((64,), {}),
            ((-1,), {}),
            ((13, 1 << 32), {}),
            ((24,), {}),
            ((25,), {"data": b"short"}),
            ((17,), {"data": bytes(512)}),
            ((17,), {"length": 0}),
        ],
    )
    def test_nonsense_is_not_sent(self, arguments, options):
        with pytest.raises(InputError):
            started()[1].command(*arguments, **options)


def test_slips_in_arguments_are_named():
    sim, card = started()
    for name, slip in [
        ("lba", lambda: card.read("0")),
        ("count", lambda: card.erase(0, 1.5)),
        ("count", lambda: card.zero(0, None)),
        ("data", lambda: card.write(0, "text")),
    ]:
        with pytest.raises(TypeError, match=f"{name} must be"):
            slip()
    card.write(1.0, array.array("H", noise(1)))
    assert sim.peek(1) == noise(1)
    assert repr(card) == "<SDCard: sdhc of 524,288 sectors at 25 MHz>"
