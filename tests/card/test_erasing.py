"""Erases are proved, and jobs that destroy a card's contents try the card first."""

import math

import pytest

import sdpi
from sdpi.block.layers import Window
from sdpi.block.verify import Verified
from sdpi.bus.simulated import SimulatedSocket
from sdpi.errors import DeviceError, WriteProtectedError
from sdpi.sim import Fault, Habit, Quirk, SimulatedCard, controller
from sdpi.sim.codes import Cmd
from sdpi.sim.flash import Flash
from sdpi.sim.storage import MemoryStorage
from tests.support.sdcards import noise, started

ONES = b"\xff" * 512


@pytest.fixture
def erases_to_ones(mocker):
    def fill(storage, blocks):
        for block in blocks:
            storage.write(block, ONES)

    mocker.patch.object(MemoryStorage, "zero", fill)


@pytest.mark.parametrize("ends", [bytes(512), ONES, noise(1)], ids=["00", "FF", "data"])
@pytest.mark.parametrize("quirk", [Quirk.ERASES_NOTHING, Quirk.NO_ERASE])
def test_data_between_blank_ends_goes_although_the_card_erases_nothing(quirk, ends):
    sim, card = started(quirk)
    sim.poke(9, noise(1) + ends + noise(3) + ends * 36 + noise(1))
    card.erase(10, 40)
    assert sim.peek(9, 42) == noise(1) + bytes(40 * 512) + noise(1)


def test_a_card_that_erases_only_now_and_then():
    sim, card = started(Habit(Quirk.ERASES_NOTHING, chance=0.4))
    for _ in range(12):
        sim.poke(3, noise(1))
        card.erase(0, 64)
        assert sim.peek(0, 64) == bytes(64 * 512)


def test_a_card_that_erases_only_the_start_of_a_range(mocker):
    erase = Flash.erase
    mocker.patch.object(Flash, "erase", lambda flash, first, _: erase(flash, first, first + 7))
    sim, card = started()
    sim.poke(20, noise(1))
    card.erase(0, 64)
    assert sim.peek(0, 64) == bytes(64 * 512)


def test_a_card_that_erases_only_the_ends_of_a_range():
    sim, card = started(Quirk.ERASES_ONLY_ENDS)
    card.erase(1000, 4)
    sim.poke(20, noise(1))
    card.erase(0, 64)
    assert sim.peek(0, 64) == bytes(64 * 512)


@pytest.mark.parametrize("held", [bytes(512), ONES, noise(1)], ids=["00", "FF", "data"])
def test_a_card_that_erases_to_ones(erases_to_ones, held):
    sim, card = started()
    sim.poke(0, held * 400)
    Verified(card).zero(0, 200)
    card.erase(200, 200)
    assert sim.peek(0, 400) == bytes(200 * 512) + ONES * 200
    assert card.describe()["does_without"] == {}


def test_a_slow_erase_is_waited_for():
    sim, card = started(Quirk.SLOW_ERASE)
    sim.poke(40_000, noise(1))
    card.erase(0, 65_536)
    assert sim.peek(40_000) == bytes(512)
    assert sim.sectors_written == 5, "marks at four ends, and in one middle"
    assert sim.clock.now > 16


def test_erasing_a_large_card_costs_little():
    sim, card = started(sectors=62_333_952)
    card.erase(0, card.sectors)
    assert sim.sectors_written < 300
    assert sim.sectors_read < 1500


@pytest.mark.parametrize(("kind", "written"), [("sdhc", 0), ("mmc", 27 + 5)])
def test_zeroing_erases_and_reads_little_back(kind, written):
    sim, card = started(kind=kind)
    sim.poke(0, data := noise(2100))
    Window(Verified(card), 5).zero(0, 2048)
    assert sim.peek(0, 2100) == data[: 5 * 512] + bytes(2048 * 512) + data[2053 * 512 :]
    assert sim.sectors_written == written
    assert sim.sectors_read < written + 20


@pytest.mark.parametrize("quirk", [Quirk.ERASES_NOTHING, Quirk.NO_CRC])
def test_zeroing_writes_where_an_erase_cannot_be_trusted(quirk):
    sim, card = started(quirk)
    sim.poke(0, noise(200))
    Verified(card).zero(0, 200)
    assert sim.peek(0, 200) == bytes(200 * 512)
    assert sim.sectors_written >= 200


def test_an_erase_into_a_protected_group_says_so():
    sim, card = started(kind="sdsc-v2")
    card.protection.set_groups(200, 1, True)
    sim.poke(0, noise(400))
    with pytest.raises(WriteProtectedError):
        card.erase(0, 400)
    assert card.describe()["does_without"] == {}


def test_a_forced_erase_that_keeps_the_data_is_not_called_done(mocker):
    sim, card = started()
    sim.poke(2048, noise(1))
    card.password.set("lost")
    card.password.lock("lost")
    mocker.patch.object(MemoryStorage, "zero")
    with pytest.raises(DeviceError, match="still has data in sector 2048"):
        card.password.force_erase()


@pytest.mark.parametrize("held", [bytes(64 * 512), noise(64)], ids=["blank", "data"])
@pytest.mark.parametrize("count", [0, 1, 2, 40])
def test_a_rehearsal_changes_nothing(held, count):
    sim, card = started()
    sim.poke(0, held)
    Window(card, 10).rehearse(3, count)
    assert sim.peek(0, 64) == held
    assert sim.sectors_written <= 5


def formatted():
    sim = SimulatedCard(sectors=1024, kind="sdsc-v2")
    with sdpi.open(SimulatedSocket(sim)) as disk:
        disk.format("fat12").write_file("/keep.bin", noise(9))
    return sim


@pytest.mark.parametrize("verify", [True, False])
@pytest.mark.parametrize("fault", [Fault.REJECTED_WRITE, Fault.FAILED_WRITE, Fault.DROPPED_WRITE])
@pytest.mark.parametrize("after", [0, 1])
def test_format_leaves_a_card_that_it_cannot_write_as_it_was(fault, after, verify):
    sim = formatted()
    before = sim.peek(0, 1024)
    sim.faults.inject(fault, after=after, times=math.inf)
    with sdpi.open(SimulatedSocket(sim), verify=verify) as disk:
        with pytest.raises(DeviceError, match="Cannot write sector"):
            disk.format("mat")
        assert disk.volume().read_file("/keep.bin") == noise(9)
    assert sim.peek(0, 1024) == before


def test_format_leaves_a_card_with_a_protected_group_as_it_was():
    sim = formatted()
    before = sim.peek(0, 1024)
    with sdpi.open(SimulatedSocket(sim)) as disk:
        disk.card.protection.set_groups(300, 1, True)
        with pytest.raises(WriteProtectedError, match="unprotect --sectors 256-383"):
            disk.format("mat")
    assert sim.peek(0, 1024) == before


def test_format_works_on_a_card_that_claims_groups_and_cannot_report_them(mocker):
    known = controller._KNOWN["sdsc-v2"] - {Cmd.SEND_WRITE_PROT}
    mocker.patch.dict(controller._KNOWN, {"sdsc-v2": known})
    assert formatted().peek(0)[-2:] == b"\x55\xaa"


def test_format_mat_removes_old_records_from_a_card_that_erases_nothing():
    sim = SimulatedCard(sectors=1024, quirks=[Quirk.ERASES_NOTHING])
    sim.poke(100, noise(700))
    with sdpi.open(SimulatedSocket(sim)) as disk:
        disk.format("mat")
    assert sim.peek(100, 700) == bytes(700 * 512)
