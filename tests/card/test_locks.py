"""The password, temporary protection and protected groups."""

import pytest

from sdpi.bus.simulated import SimulatedSocket
from sdpi.card import PasswordError, SDCard
from sdpi.card.protocol import with_crc7
from sdpi.errors import DeviceError, InputError, WriteProtectedError
from sdpi.sim import Fault, Quirk
from tests.support.sdcards import MEMORY_KINDS, noise, started


def power_cycled(sim):
    sim.insert()
    return SDCard(SimulatedSocket(sim))


def assert_password(sim, password):
    card = power_cycled(sim)
    assert card.password_locked == (password is not None)
    if password:
        card.password.unlock(password)


def csd_with(sim, flags):
    return with_crc7(sim.registers.csd[:14] + bytes([flags]))


@pytest.mark.parametrize("kind", MEMORY_KINDS)
def test_the_life_of_a_password(kind):
    sim, card = started(kind=kind)
    card.password.set("sixteen bytes ok")
    card.write(0, noise(2))

    card = power_cycled(sim)
    assert card.describe()["password_locked"]
    for job in (lambda: card.read(0), lambda: card.write(0, noise(1)), lambda: card.erase(0, 1)):
        with pytest.raises(PasswordError, match="sdpi card unlock"):
            job()
    with pytest.raises(PasswordError, match="still locked"):
        card.password.unlock("guess")
    card.password.unlock("sixteen bytes ok")
    assert card.read(0, 2) == noise(2)

    card.password.set("né", old="sixteen bytes ok")
    card.password.lock("né")
    assert card.password_locked
    card.password.clear("né")
    assert_password(sim, None)
    assert sim.violations == []


@pytest.mark.parametrize("attempt", ["other", "sec", "secret2"])
def test_setting_a_password_never_disturbs_one_that_is_there(attempt):
    sim, card = started()
    card.password.set("secret")
    with pytest.raises(PasswordError, match="already has"):
        card.password.set(attempt)
    with pytest.raises(PasswordError):
        card.password.set("new", old=attempt)
    with pytest.raises(PasswordError):
        card.password.clear(attempt)
    with pytest.raises(PasswordError):
        card.password.lock(attempt)
    assert_password(sim, "secret")


def test_changing_a_password_that_is_not_there_sets_none():
    sim, card = started()
    with pytest.raises(PasswordError):
        card.password.set("new", old="old")
    assert_password(sim, None)


@pytest.mark.parametrize("password", ["", "x" * 17, "é" * 9])
def test_a_password_of_the_wrong_length(password):
    with pytest.raises(InputError, match="1 to 16 bytes"):
        started()[1].password.set(password)


@pytest.mark.parametrize("fault", [Fault.DI_BIT, Fault.DO_BIT])
def test_a_flipped_bit_never_leaves_an_unknown_password(fault):
    for at in range(0, 900, 13):
        sim, card = started(hz=400_000, seed=at)
        card.password.set("ab")
        sim.faults.inject(fault, after=at)
        card.password.set("a", old="ab")
        sim.faults.clear()
        assert_password(sim, "a")


def test_a_forced_erase_wipes_data_and_password():
    sim, card = started()
    card.write(9, noise(1))
    card.password.set("lost")
    with pytest.raises(InputError, match="locked by a password"):
        card.password.force_erase()
    card.protection.set_temporary(True)
    card = power_cycled(sim)
    card.password.force_erase()
    assert card.read(9) == bytes(512)
    card.require_writable()
    assert_password(sim, None)


def test_a_permanently_protected_card_is_never_sent_a_forced_erase(caplog):
    sim, card = started()
    card.password.set("lost")
    card.command(27, data=csd_with(sim, 0x20), permanent=True)
    card = power_cycled(sim)
    caplog.set_level("DEBUG")
    for job in (card.password.force_erase, lambda: card.protection.set_temporary(False)):
        with pytest.raises(WriteProtectedError, match="permanently"):
            job()
    assert "CMD42" not in caplog.text


@pytest.mark.parametrize("kind", MEMORY_KINDS)
def test_temporary_protection_outlasts_the_power(kind):
    sim, card = started(kind=kind)
    card.protection.set_temporary(True)
    card = power_cycled(sim)
    assert card.describe()["csd"]["raw"] == csd_with(sim, 0x10).hex()
    with pytest.raises(WriteProtectedError, match="sdpi card unprotect"):
        card.write(0, noise(1))
    card.protection.set_temporary(False)
    card.write(0, noise(1))
    assert card.describe()["csd"]["raw"] == sim.registers.csd.hex()
    assert sim.violations == []


@pytest.mark.parametrize("fault", [Fault.DI_BIT, Fault.DO_BIT])
def test_a_flipped_bit_never_sets_a_one_time_bit(fault):
    for at in range(0, 130, 2):
        sim, card = started(hz=400_000, seed=at)
        sim.faults.inject(fault, after=at)
        card.protection.set_temporary(True)
        sim.faults.clear()
        assert card.command(9).data == csd_with(sim, 0x10)


@pytest.mark.parametrize("flags", [0x20, 0x30, 0x40, 0x80, 0x04])
def test_cmd27_by_number_guards_the_one_time_bits(flags):
    sim, card = started(kind="sdsc-v1")
    with pytest.raises(InputError, match="permanent=True"):
        card.command(27, data=csd_with(sim, flags))
    card.command(27, data=csd_with(sim, 0x10))
    assert card.describe()["write_protection"] == "temporary"


def test_nothing_lasting_is_risked_without_crcs():
    _, card = started(Quirk.NO_CRC)
    for job in (lambda: card.protection.set_temporary(True), lambda: card.password.set("a")):
        with pytest.raises(DeviceError, match="cannot check CRCs"):
            job()


def test_cmd27_by_number_is_sent_with_crc_on():
    sim, card = started()
    card.command(59, 0)
    sim.faults.inject(Fault.WRITE_BIT)
    with pytest.raises(DeviceError, match="CRC error"):
        card.command(27, data=csd_with(sim, 0x10))


@pytest.mark.parametrize("kind", ["mmc", "sdsc-v1", "sdsc-v2"])
def test_groups(kind):
    sim, card = started(kind=kind, sectors=8192)
    sim.poke(0, data := noise(512))
    assert card.protection.set_groups(130, 200, True) == range(128, 384)
    card.protection.set_groups(8191, 1, True)
    assert card.protection.protected_groups() == [range(128, 384), range(8064, 8192)]
    with pytest.raises(WriteProtectedError, match="sector 128"):
        card.write(128, bytes(1024))
    with pytest.raises(WriteProtectedError):
        card.erase(256, 128)
    assert sim.peek(0, 512) == data
    card.protection.set_groups(0, 256, False)
    card.write(128, bytes(1024))
    assert card.protection.protected_groups()[0] == range(256, 384)


def test_large_cards_have_no_groups():
    _, card = started()
    assert card.protection.protected_groups() == []
    with pytest.raises(InputError, match="no write-protect groups"):
        card.protection.set_groups(0, 1, True)


@pytest.mark.parametrize("quirks", [[], [Quirk.TAKES_EMPTY_PASSWORD]])
def test_setting_the_current_password_again_keeps_it(quirks):
    sim, card = started(*quirks)
    card.password.set("secret")
    card.password.set("secret")
    assert_password(sim, "secret")


def test_a_password_that_is_sent_again_after_a_setback_is_kept():
    for at in range(0, 500, 7):
        sim, card = started(Quirk.TAKES_EMPTY_PASSWORD, hz=400_000)
        sim.faults.inject(Fault.DO_STUCK_HIGH, after=at, times=30)
        card.password.set("secret")
        sim.faults.clear()
        assert_password(sim, "secret")


def test_a_group_that_stays_unprotected_is_not_called_protected(mocker):
    mocker.patch("sdpi.sim.flash.Flash.protect_group")
    with pytest.raises(DeviceError, match="kept its old setting"):
        started(kind="sdsc-v2")[1].protection.set_groups(0, 1, True)
