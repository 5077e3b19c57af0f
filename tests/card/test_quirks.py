"""The driver on cards with each reported habit. tests/sim shows the habits themselves."""

import pytest

from sdpi.bus.simulated import SimulatedSocket
from sdpi.card import SDCard
from sdpi.errors import DeviceError
from sdpi.sim import Fault, Quirk, SimulatedCard
from tests.support.sdcards import noise, started

SUPPORTED = [quirk for quirk in Quirk if quirk is not Quirk.OFF_BYTE_BOUNDARY]
WARNINGS = {
    Quirk.NO_CRC: "cannot check CRCs",
    Quirk.ZERO_CRC16: "read twice",
    Quirk.NO_MULTIPLE_WRITE: "refuses multiple-block writes",
}


def exercise(sim, card):
    for lba, count in [(0, 1), (9, 5), (card.sectors - 4, 4)]:
        card.write(lba, noise(count, lba))
        assert sim.peek(lba, count) == card.read(lba, count) == noise(count, lba)
    card.erase(9, 5)
    assert card.read(9, 5) == bytes(5 * 512)
    assert card.describe()["cid"]["raw"] == sim.registers.cid.hex()
    assert card.hz == 25_000_000


@pytest.mark.parametrize("kind", ["mmc", "sdsc-v1", "sdhc"])
@pytest.mark.parametrize("quirk", SUPPORTED)
def test_the_driver_copes(caplog, quirk, kind):
    sim, card = started(quirk, kind=kind)
    exercise(sim, card)
    assert sim.violations == []
    assert len(caplog.messages) == (quirk in WARNINGS)
    assert WARNINGS.get(quirk, "") in caplog.text
    assert card.describe()["crc"] == (quirk not in (Quirk.NO_CRC, Quirk.ZERO_CRC16))


def test_the_driver_copes_with_all_at_once():
    exercise(*started(*SUPPORTED))


def test_answers_off_the_byte_boundary_end_in_a_clear_error():
    with pytest.raises(DeviceError, match=r"Cannot start the card.*another card"):
        started(Quirk.OFF_BYTE_BOUNDARY)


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
