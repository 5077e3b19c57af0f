"""The driver on cards with each reported habit. tests/sim shows the habits themselves."""

import random

import pytest

import sdpi
from sdpi.bus.simulated import SimulatedSocket
from sdpi.card import SDCard
from sdpi.sim import Fault, Habit, Quirk, SimulatedCard
from tests.support.sdcards import MEMORY_KINDS, SLOW_QUIRKS, noise, random_habits, started

WARNINGS = {
    Quirk.NO_CRC: "cannot check CRCs",
    Quirk.ZERO_CRC16: "read twice",
    Quirk.ONES_CRC16: "read twice",
    Quirk.FIXED_CRC16: "read twice",
    Quirk.KEEPS_ONLY_FIRST_BLOCK: "refuses multiple-block writes",
    Quirk.ERASES_ONLY_ENDS: "does not erase",
    Quirk.NO_MULTIPLE_READ: "refuses multiple-block reads",
    Quirk.EMPTY_MULTIPLE_READ: "refuses multiple-block reads",
    Quirk.NO_MULTIPLE_WRITE: "refuses multiple-block writes",
    Quirk.NO_ERASE: "does not erase",
    Quirk.ERASES_NOTHING: "does not erase",
}
SHIFTS = [
    Quirk.OFF_BYTE_BOUNDARY,
    Quirk.SHIFTED_RESPONSE,
    Quirk.SHIFTED_BLOCK,
    Quirk.SHIFTED_DATA_RESPONSE,
]


def exercise(sim, card):
    for lba, count in [(0, 1), (9, 5), (card.sectors - 4, 4)]:
        card.write(lba, noise(count, lba))
        assert sim.peek(lba, count) == card.read(lba, count) == noise(count, lba)
    card.erase(0, 32)
    assert card.read(0, 32) == bytes(32 * 512)
    assert card.describe()["cid"]["raw"][:-2] == sim.registers.cid.hex()[:-2]
    assert card.hz == 25_000_000


@pytest.mark.parametrize("kind", ["mmc", "sdsc-v1", "sdhc"])
@pytest.mark.parametrize("quirk", Quirk)
def test_the_driver_copes(caplog, quirk, kind):
    sim, card = started(quirk, kind=kind)
    exercise(sim, card)
    assert sim.violations == []
    assert len(caplog.messages) == (quirk in WARNINGS)
    assert WARNINGS.get(quirk, "") in caplog.text
    no_crc = quirk in (Quirk.NO_CRC, Quirk.ZERO_CRC16, Quirk.ONES_CRC16, Quirk.FIXED_CRC16)
    assert card.describe()["crc"] != no_crc


def test_the_driver_copes_with_all_at_once():
    exercise(*started(*Quirk))


@pytest.mark.parametrize("bits", range(1, 8))
@pytest.mark.parametrize("shift", SHIFTS)
@pytest.mark.parametrize(
    "others",
    [
        [],
        [Quirk.HIGH_BITS_IN_DATA_RESPONSE, Quirk.LATE_RESPONSE, Quirk.BUSY_AFTER_APP_CMD],
        [Quirk.ONES_CRC16, Quirk.LATE_TOKEN, Quirk.FLOATS_AFTER_COMMAND],
    ],
)
def test_late_bits_are_realigned(shift, bits, others):
    sim, card = started(Habit(shift, bits=bits), *others, kind="sdsc-v1")
    exercise(sim, card)
    assert (sim.violations, sim.sectors_written) == ([], 12), "ten, and two marks for the erase"
    assert not card.password_locked
    sim.faults.inject(Fault.WRITE_BIT, after=1)
    card.write(40, noise(3))
    sim.faults.inject(Fault.ERROR_TOKEN, times=2)
    assert card.read(40) + sim.peek(41, 2) == noise(3)


@pytest.mark.parametrize("bits", range(1, 8))
@pytest.mark.parametrize("top", [0x20, 0x40, 0x80, 0xA0, 0xC0])
def test_a_late_data_response_with_any_top_bits(mocker, top, bits):
    mocker.patch("sdpi.sim.answers._HIGH_RESPONSE_BITS", top)
    late = Habit(Quirk.SHIFTED_DATA_RESPONSE, bits=bits)
    sim, card = started(late, Quirk.HIGH_BITS_IN_DATA_RESPONSE)
    sim.faults.inject(Fault.WRITE_BIT, after=2)
    card.write(0, noise(3))
    assert sim.peek(0, 3) == noise(3)


def whole_job(sim):
    """Format, then store a file in a run of its own. Return the seconds that this run took."""
    data = noise(18)
    with sdpi.open(SimulatedSocket(other := SimulatedCard(sectors=sim.sectors))) as disk:
        disk.format("fat12")
    sim.poke(0, other.peek(0, sim.sectors))
    with sdpi.open(SimulatedSocket(sim)) as disk:
        disk.volume().write_file("/nine.bin", data)
    seconds = sim.clock.now
    with sdpi.open(SimulatedSocket(sim)) as disk:
        assert disk.volume().read_file("/nine.bin") == data
        assert disk.format("fat12").listdir("/") == []
    return seconds


@pytest.mark.parametrize("quirk", Quirk)
def test_storing_a_file_takes_under_two_seconds(quirk):
    assert whole_job(SimulatedCard(sectors=1024, quirks=[quirk])) < 2 or quirk in SLOW_QUIRKS


def test_storing_a_file_takes_under_two_seconds_with_every_wait_to_pay():
    quirks = set(Quirk) - SLOW_QUIRKS - {Quirk.LEFT_STREAMING, Quirk.NO_MULTIPLE_READ, Quirk.NO_CRC}
    quirks -= {Quirk.ZERO_CRC16, Quirk.ONES_CRC16, Quirk.FIXED_CRC16}  # these spare it ACMD22
    assert whole_job(SimulatedCard(sectors=1024, quirks=quirks)) < 2


@pytest.mark.parametrize("seed", range(25))
def test_random_combinations(seed):
    dice = random.Random(seed)
    habits = random_habits(dice, 8)
    sim = SimulatedCard(sectors=1024, kind=dice.choice(MEMORY_KINDS), quirks=habits, seed=seed)
    assert whole_job(sim) < 2


@pytest.mark.parametrize("quirk", [Quirk.ZERO_CRC16, Quirk.BAD_REGISTER_CRC16, Quirk.NO_CRC])
def test_a_card_with_weak_crcs_still_returns_no_wrong_data(quirk):
    sim, card = started(quirk)
    sim.poke(0, noise(4))
    sim.faults.inject(Fault.READ_BIT, after=1)
    assert card.read(0, 4) == noise(4)
    sim.faults.inject(Fault.READ_BIT)
    assert card.describe()["sd_status"]["raw"] == sim.registers.sd_status.hex()


def test_a_card_that_takes_crc_late_does_check_it():
    sim, card = started(Quirk.CRC_ONLY_AFTER_START)
    sim.faults.inject(Fault.WRITE_BIT)
    card.write(0, noise(1))
    assert sim.peek(0) == noise(1)


def test_other_traffic_on_a_shared_bus():
    sim, card = started(Quirk.NEEDS_IDLE_CLOCKS)
    sim.exchange(bytes(4), 1e6)
    began = sim.clock.now
    card.read(0)
    assert sim.clock.now - began < 0.005, "a second try would have taken longer"


@pytest.mark.parametrize(
    ("csd", "kind", "sectors"),
    [
        ("007f00325b5a83bd6db7ff800a80008d", "sdsc-v2", 3_921_920),
        ("400e00325b590001dcff7f800a4040f1", "sdxc", 125_042_688),
    ],
)
def test_a_new_card_with_byte_addresses_and_a_size_above_16_bits(csd, kind, sectors):
    sim = SimulatedCard(kind=kind, sectors=sectors)
    sim.registers.csd = bytes.fromhex(csd)
    card = SDCard(SimulatedSocket(sim))
    assert (card.kind, card.sectors) == (kind, sectors)
    exercise(sim, card)
