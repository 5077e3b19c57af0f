"""The one rule for what a card may lack, and how it tells such a card from bad wires."""

import json
import math
import signal

import pytest

import sdpi
from sdpi.bus.simulated import SimulatedSocket
from sdpi.card import SDCard
from sdpi.errors import DeviceError
from sdpi.sim import Fault, Habit, Quirk, SimulatedCard, Timing, controller
from sdpi.sim.answers import Answers
from sdpi.sim.context import Reply
from sdpi.sim.flash import Flash
from sdpi.sim.port import Port
from tests.card.test_recovery import counted
from tests.support.sdcards import noise, started

DATA = noise(8)
ONES = b"\xff" * 512
LACKS = {
    Quirk.NO_CRC: {"crc_checking"},
    Quirk.ZERO_CRC16: {"sector_crcs", "register_crcs"},
    Habit(Quirk.ONES_CRC16, on="sectors"): {"sector_crcs"},
    Habit(Quirk.ZERO_CRC16, on="sectors", chance=0.2): {"sector_crcs"},
    Habit(Quirk.ZERO_CRC16, on="registers"): {"register_crcs"},
    Habit(Quirk.FIXED_CRC16, on="sectors"): {"sector_crcs"},
    Quirk.BAD_REGISTER_CRC16: {"register_crcs"},
    Quirk.NO_MULTIPLE_READ: {"streamed_reads"},
    Quirk.EMPTY_MULTIPLE_READ: {"streamed_reads"},
    Quirk.NO_MULTIPLE_WRITE: {"streamed_writes"},
    Quirk.KEEPS_ONLY_FIRST_BLOCK: {"streamed_writes"},
    Quirk.EMPTY_SD_STATUS: {"sd_status"},
    Quirk.BAD_SD_STATUS_CRC16: {"sd_status"},
    Quirk.EMPTY_WRITE_COUNT: {"write_count"},
    Quirk.BAD_WRITE_COUNT_CRC16: {"write_count"},
    Quirk.EMPTY_SWITCH_STATUS: {"high_speed"},
    Quirk.NO_ERASE: {"erase"},
    Quirk.ERASES_NOTHING: {"erase"},
}


def use_everything(sim, card):
    """Return the virtual seconds that it took."""
    began = sim.clock.now
    for lba in (0, 8, 16):
        card.write(lba, DATA)
        assert card.read(lba, 8) == sim.peek(lba, 8) == DATA
    card.erase(8, 16)
    assert sim.peek(0, 24) == DATA + bytes(16 * 512)
    card.describe()
    return sim.clock.now - began


def lacks(card):
    return set(card.describe()["does_without"])


@pytest.mark.parametrize("quirk", LACKS, ids=str)
def test_the_card_does_without_just_what_it_lacks_and_pays_once(quirk):
    sim, card = started(quirk)
    assert use_everything(sim, card) < 0.6
    assert use_everything(sim, card) < 0.1
    assert (lacks(card), card.hz) == (LACKS[quirk], 25_000_000)
    assert card.describe()["crc"] != bool(LACKS[quirk] & {"crc_checking", "sector_crcs"})


@pytest.mark.parametrize("quirk", [None, *LACKS], ids=str)
def test_noisy_wires_lower_the_clock_and_switch_nothing_off(caplog, quirk):
    sim, card = started(*[quirk] * bool(quirk))
    sim.faults.noisy_above_hz = 4_000_000
    use_everything(sim, card)
    use_everything(sim, card)
    assert (lacks(card), card.hz) == (LACKS.get(quirk, set()), 3_125_000)
    assert caplog.text.count("--hz") == 1


@pytest.mark.parametrize("data", [DATA, bytes(8 * 512)], ids=["data", "blank"])
def test_noise_at_every_clock_is_an_error_and_not_a_card_without_crcs(data):
    sim, card = started()
    sim.poke(0, data)
    sim.faults.inject(Fault.READ_BIT, times=math.inf)
    with pytest.raises(DeviceError, match="doctor"):
        card.read(0, 8)
    sim.faults.clear()
    assert lacks(card) == set()


def test_a_sector_that_is_always_damaged_alike_is_never_returned(mocker):
    sim, card = started()
    sim.poke(0, DATA)
    block = Answers.block
    mocker.patch.object(
        Answers, "block", lambda self, sent: block(self, sent.replace(DATA[:4], b"oops"))
    )
    with pytest.raises(DeviceError, match="Cannot read sector 0"):
        card.read(0, 8)


@pytest.mark.parametrize("quirk", [Quirk.EMPTY_WRITE_COUNT, Quirk.EMPTY_MULTIPLE_READ])
def test_a_card_that_is_silent_now_and_then_is_waited_for_once(quirk):
    sim, card = started(Habit(quirk, chance=0.3))
    assert sum(use_everything(sim, card) for _ in range(4)) < 1.2
    assert card.hz == 25_000_000


@pytest.mark.parametrize("data", [DATA, bytes(8 * 512)], ids=["data", "blank"])
def test_a_fixed_crc_on_sectors_alone_is_found_from_a_single_sector(data):
    sim, card = started(Habit(Quirk.FIXED_CRC16, on="sectors"))
    sim.poke(0, data)
    assert (card.read(0), lacks(card)) == (data[:512], {"sector_crcs"})


def flip_an_idle_bit_before_each_fast_block(mocker):
    """The card takes so long over its first block that a whole one fits in after the bit."""
    script = Port._script

    def noisy(port, reply):
        steps = script(port, reply)
        yield next(steps)
        if reply.blocks and port._hz > 4_000_000:
            yield b"\xff\xfe" + ONES + b"\xff" * 8
        yield from steps

    mocker.patch.object(Port, "_script", noisy)


@pytest.mark.parametrize("quirk", [Quirk.ZERO_CRC16, Quirk.ONES_CRC16])
def test_noise_that_passes_for_a_token_makes_no_sector_of_ones(mocker, quirk):
    sim, card = started(quirk)
    sim.poke(0, data := DATA[:1024] + ONES + DATA[1536:])
    assert card.read(0, 8) == data
    flip_an_idle_bit_before_each_fast_block(mocker)
    assert card.read(0, 8) == data


def test_noise_that_passes_for_a_token_on_an_erased_card_switches_nothing_off(mocker):
    sim, card = started()
    sim.poke(0, ONES * 8)
    flip_an_idle_bit_before_each_fast_block(mocker)
    assert (card.read(0, 8), lacks(card)) == (ONES * 8, set())


def test_a_card_with_no_crcs_that_drops_streamed_blocks_keeps_its_clock():
    sim, card = started(Quirk.NO_CRC, Quirk.KEEPS_ONLY_FIRST_BLOCK)
    use_everything(sim, card)
    assert (lacks(card), card.hz) == ({"crc_checking", "streamed_writes"}, 25_000_000)


def test_a_dropped_stream_that_ends_as_the_card_did_is_seen_with_no_count():
    sim, card = started(Quirk.KEEPS_ONLY_FIRST_BLOCK, Quirk.EMPTY_WRITE_COUNT)
    card.write(0, DATA + bytes(512))
    assert sim.peek(0, 8) == DATA


def test_a_spell_of_noise_at_every_clock_does_not_end_streams_that_have_worked(mocker):
    stream, spoiled = controller.Transfers.read_multiple_block, []

    def noisy(transfers, address):
        if spoiled and spoiled.pop():
            sim.faults.inject(Fault.READ_BIT)
        return stream(transfers, address)

    mocker.patch.object(controller.Transfers, "read_multiple_block", noisy)
    sim, card = started()
    sim.poke(0, DATA)
    card.read(0, 8)
    spoiled += [True] * 4
    assert (card.read(0, 8), spoiled, lacks(card)) == (DATA, [], set())


def test_statuses_that_noise_damages_alike_do_not_make_a_lock(mocker):
    script = Port._script

    def noisy(port, reply):
        if reply.tail == bytes(1) and port._hz > 4_000_000:
            reply.tail = b"\x01"
        return script(port, reply)

    mocker.patch.object(Port, "_script", noisy)
    assert not started()[1].password_locked


def test_a_card_that_stalls_in_a_stream_keeps_its_clock():
    sim, card = started(Quirk.STALLS_IN_STREAM)
    sim.poke(0, data := noise(32))
    assert (card.read(0, 32), card.hz) == (data, 25_000_000)


def test_a_slow_card_is_not_taken_for_one_that_cannot_stream():
    sim, card = started(timing=Timing(first_block=0.6), hz=1_000_000)
    sim.poke(0, DATA)
    assert (card.read(0, 8), lacks(card)) == (DATA, set())


@pytest.mark.parametrize("count", [b"\xff" * 4, bytes(4)])
def test_a_card_that_counts_nonsense_is_not_believed(mocker, count):
    nonsense = Reply(register=count)
    mocker.patch.object(controller.Transfers, "send_num_wr_blocks", return_value=nonsense)
    sim, card = started()
    sim.faults.inject(Fault.FAILED_WRITE, after=4)
    card.write(0, DATA)
    assert sim.peek(0, 8) == DATA
    use_everything(sim, card)
    assert lacks(card) == {"write_count"}


@pytest.mark.parametrize("others", [[], [Quirk.ONES_CRC16]])
@pytest.mark.parametrize("bits", range(1, 8))
def test_a_late_error_token_is_never_taken_for_a_block(bits, others):
    sim, card = started(Habit(Quirk.SHIFTED_BLOCK, on="sectors", bits=bits), *others)
    sim.faults.inject(Fault.ERROR_TOKEN, times=math.inf)
    with pytest.raises(DeviceError, match="ecc failed"):
        card.read(0, 2)


def test_a_card_with_no_checksums_at_all(caplog):
    """The registers are those of a Cloudisk 2 GB."""
    quirks = [Quirk.ZERO_CRC16, Quirk.ZERO_CRC7, Quirk.NO_CRC]
    sim = SimulatedCard(kind="sdsc-v2", sectors=3_932_160, quirks=quirks)
    sim.registers.csd = bytes.fromhex("000e00325b5a83bfddffff9f0a804000")
    sim.registers.cid = bytes.fromhex("05000c61736466672200001680019b00")
    card = SDCard(SimulatedSocket(sim))
    sim.faults.inject(Fault.WRITE_BIT, after=2)
    sim.faults.inject(Fault.READ_BIT, after=5)
    use_everything(sim, card)
    assert card.describe()["csd"]["raw"] == sim.registers.csd.hex()
    assert (card.sectors, len(caplog.messages)) == (3_932_160, 1)


def test_a_blank_card_with_dummy_crcs_is_not_trusted_yet():
    sim, card = started(Quirk.ZERO_CRC16)
    assert not card.describe()["crc"]
    sim.faults.inject(Fault.DROPPED_WRITE)
    card.write(0, DATA)
    assert sim.peek(0, 8) == DATA


def test_a_garbled_address_on_a_card_that_checks_no_crcs_gives_no_wrong_sector():
    sim, card = started(Quirk.NO_CRC)
    sim.poke(0, DATA)
    for _ in range(40):
        sim.faults.inject(Fault.COMMAND_BIT)
        assert card.read(1) == DATA[512:1024]


@pytest.mark.parametrize("count", [1, 3])
def test_a_second_ctrl_c_does_not_cut_a_block_that_no_crc_guards(mocker, count):
    socket, bus, card = counted(Quirk.NO_CRC)
    programmed = mocker.spy(Flash, "write")
    bus.stop_at, bus.stop = 200, lambda: [signal.raise_signal(signal.SIGINT) for _ in "12"]
    with pytest.raises(KeyboardInterrupt), sdpi.interrupts.hold_interrupt():
        card.write(0, DATA[: 512 * count])
    assert SDCard(socket).read(0, 2) == DATA[:512] + bytes(512)
    assert [call.args[2] for call in programmed.call_args_list] == [DATA[:512]]


def test_a_block_that_is_cut_all_the_same_is_written_again():
    socket, bus, card = counted(Quirk.NO_CRC)
    bus.stop_at = 800
    with pytest.raises(KeyboardInterrupt):
        card.write(0, DATA)
    assert SDCard(socket).read(0, 3) == DATA[:1024] + bytes(512)


@pytest.mark.parametrize("chance", [1, 0.25])
def test_pauses_in_a_stream_do_not_have_blank_sectors_read_twice(chance):
    sim, card = started(Habit(Quirk.PAUSES_IN_STREAM, chance=chance))
    assert card.read(0, 256) == bytes(256 * 512)
    assert sim.sectors_read < 256 + 8


def test_a_hidden_block_is_noticed_among_pauses():
    for at in range(4000, 12000, 170):
        sim, card = started(Quirk.PAUSES_IN_STREAM)
        sim.poke(4, DATA[:512])
        sim.faults.inject(Fault.DO_STUCK_HIGH, after=at, times=900)
        assert card.read(0, 12) == sim.peek(0, 12)


def test_info_shows_what_the_card_does_without(sdpi, mocker):
    quirks = [Quirk.NO_MULTIPLE_READ, Quirk.EMPTY_SD_STATUS]
    mocker.patch("sdpi.sim.SimulatedCard", lambda path: SimulatedCard(path, quirks=quirks))
    facts = json.loads(sdpi("-d", "sim:card.img", "info", "--json").stdout)
    assert list(facts["card"]["does_without"]) == ["streamed_reads", "sd_status"]
    shown = sdpi("-d", "sim:card.img", "info", "--registers").stdout
    assert "does without\n  streamed reads  sectors are read one at a time\n" in shown
