"""The driver on cards that read the specification differently from the simulated one."""

import pytest

from sdpi.sim import Fault, controller
from sdpi.sim.codes import Cmd, Status
from sdpi.sim.flash import Flash
from sdpi.sim.port import Port
from tests.support.sdcards import noise, started

DATA = noise(8)


@pytest.fixture
def lacking(mocker):
    def forget(*commands):
        mocker.patch.dict(controller._KNOWN, sdhc=controller._KNOWN["sdhc"] - set(commands))

    return forget


def test_a_card_that_cannot_count_writes_has_only_the_last_sector_read_back(lacking, mocker):
    lacking(Cmd.SEND_NUM_WR_BLOCKS)
    sim, card = started()
    card.write(0, DATA)
    execute = mocker.spy(controller.Controller, "execute")
    card.write(8, DATA)
    commands = [call.args[1] for call in execute.call_args_list]
    assert [command for command in commands if command != Cmd.SEND_STATUS] == [25, 17]
    assert (sim.peek(0, 16), sim.violations) == (DATA * 2, [])


@pytest.mark.parametrize("fault", [Fault.WRITE_BIT, Fault.REJECTED_WRITE, Fault.FAILED_WRITE])
@pytest.mark.parametrize("after", [0, 5, 7])
def test_a_card_that_cannot_count_writes_still_recovers(lacking, fault, after):
    lacking(Cmd.SEND_NUM_WR_BLOCKS)
    sim, card = started()
    sim.faults.inject(fault, after=after)
    card.write(0, DATA)
    assert (sim.faults.struck, sim.peek(0, 8)) == ({fault}, DATA)


def test_a_card_that_refuses_the_switch_stays_at_default_speed(lacking, caplog):
    lacking(Cmd.SWITCH_FUNC)
    sim, card = started(hz=50_000_000)
    assert (card.hz, sim.violations) == (25_000_000, [])
    assert "no higher than 25 MHz" in caplog.text


def test_a_card_that_lacks_the_application_registers(lacking):
    lacking(Cmd.SD_STATUS, Cmd.SEND_SCR)
    facts = started()[1].describe()
    assert (facts["scr"], facts["sd_status"]) == (None, None)


@pytest.mark.parametrize("status", [0, Status.ECC_FAILED])
def test_a_card_that_goes_on_past_a_block_it_failed_to_program(mocker, status):
    write, count = Flash.write, controller.Transfers.send_num_wr_blocks
    to_lose, lost = {2}, []

    def lose_one(flash, block, data):
        if block not in to_lose:
            return write(flash, block, data)
        lost.append(to_lose.pop())
        sim._port._controller.transfers.status |= status
        return 0

    def count_the_rest(transfers, argument):
        transfers._written_well -= len(lost)
        lost.clear()
        return count(transfers, argument)

    mocker.patch.object(Flash, "write", lose_one)
    mocker.patch.object(controller.Transfers, "send_num_wr_blocks", count_the_rest)
    sim, card = started()
    card.write(0, DATA)
    assert (to_lose, sim.peek(0, 8)) == (set(), DATA)


def test_a_card_that_takes_a_stray_stop_token_for_the_start_of_a_command(mocker):
    """FD ends in the bits 01, with which every command begins."""
    begin = Port._begin

    def begin_at_any_bit(port, first):
        begin(port, b"\x7f" if first == b"\xfd" and not port._intake else first)

    mocker.patch.object(Port, "_begin", begin_at_any_bit)
    sim, card = started()
    sim.faults.inject(Fault.WRITE_BIT, after=2)
    card.write(0, DATA)
    assert sim.peek(0, 8) == DATA
