"""The simulated card, spoken to byte by byte by a host that can break any rule."""

import subprocess
import sys

import pytest

from sdpi.errors import InputError
from sdpi.sim import Habit, Quirk, SimulatedCard
from sdpi.sim.codes import crc7_byte, crc16

FF = b"\xff"
BLOCK = bytes(range(256)) * 2
HCS = 1 << 30


class Host:
    def __init__(self, *quirks, start=True, **options):
        self.card = SimulatedCard(quirks=quirks, **options)
        self.quirks = quirks
        self.hz = 400_000
        self.send(FF * 10)
        self.card.select()
        if start:
            self.start()

    def start(self, argument=HCS):
        self.command(0)
        self.command(8, 0x1AA)
        self.command(59, 1)
        for _ in range(3):
            self.command(55)
            r1 = self.r1(41, argument)
        return r1

    def send(self, data):
        return self.card.exchange(data, self.hz)

    def frame(self, index, argument=0, crc=None):
        body = bytes([0x40 | index]) + argument.to_bytes(4)
        return body + bytes([crc or crc7_byte(body)])

    def command(self, index, argument=0, listen=7, crc=None):
        self.send(FF + self.frame(index, argument, crc))
        return self.send(FF * listen)

    def r1(self, index, argument=0, **options):
        return self.command(index, argument, **options)[1]

    def status(self):
        self.card.clock.advance(0.01)
        return self.command(13)[2]

    def block(self, data=BLOCK, token=0xFE, crc=None):
        self.send(FF + bytes([token]) + data + (crc or crc16(data)))
        return self.send(FF)[0]


def test_the_simulator_imports_nothing_of_the_driver():
    code = "import sys, sdpi.sim; print([m for m in sys.modules if m.startswith('sdpi.card')])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


BREACHES = {
    "clock above 25000000 Hz after start-up": lambda h: h.card.exchange(FF, 26e6),
    "wrong CRC7 on a command": lambda h: h.command(13, crc=0x01),
    "wrong CRC16 on a block": lambda h: (h.command(24), h.block(crc=b"no")),
    "CS raised in the middle of a command": lambda h: (h.send(b"\x4d\0"), h.card.deselect()),
    "CS raised in the middle of a transfer": lambda h: (h.command(17), h.card.deselect()),
    "no gap after the card's answer": lambda h: (h.command(16, 512, 2), h.send(h.frame(13))),
    "DI not high while the card was answering or busy": (
        lambda h: (h.command(24), h.block(), h.command(13))
    ),
    "a byte that starts neither a command nor a block": lambda h: (h.command(25), h.send(b"\xfe")),
    "CMD13 in the middle of a transfer": lambda h: (h.command(18), h.command(13)),
    "a block sent after one was rejected": (
        lambda h: (
            h.command(25, h.card.sectors - 1),
            [(h.block(token=0xFC), h.send(FF * 4)) for _ in range(3)],
        )
    ),
    "address past the end of the card": lambda h: h.command(17, h.card.sectors),
    "block length 513": lambda h: h.command(16, 513),
    "erase commands out of order": lambda h: h.command(38),
    "READ_SINGLE_BLOCK before start-up had finished": lambda h: (h.command(0), h.command(17)),
    "reserved bits set in SEND_OP_COND": lambda h: h.start(HCS | 0xFF8000),
}


@pytest.mark.parametrize("what", BREACHES)
def test_breaches_are_recorded(what):
    host = Host()
    assert host.card.violations == []
    BREACHES[what](host)
    assert host.card.violations == [what]


def test_a_card_says_nothing_until_it_is_reset():
    host = Host(start=False)
    assert host.command(13) == host.command(0, crc=0x01) == FF * 7
    assert host.r1(0) == 0x01


def test_a_large_card_never_starts_for_a_host_that_cannot_address_it():
    assert Host(start=False).start(argument=0) == 0x01
    assert Host(start=False, kind="sdsc-v2").start(argument=0) == 0x00


def test_refusals():
    host = Host(kind="sdsc-v2")
    assert host.r1(24, 100) == 0x20
    assert host.r1(17, host.card.sectors * 512) == 0x40
    assert host.r1(33) == 0x10
    assert (host.r1(32), host.r1(16, 512), host.r1(33)) == (0, 0x02, 0x10)
    assert host.r1(13, crc=0x01) == 0x08


def test_a_stream_ends_with_an_error_token_at_the_end_of_the_card():
    host = Host()
    assert host.command(18, host.card.sectors - 1, listen=600).rstrip(FF)[-1] == 0x08


@pytest.mark.parametrize(("flags", "can_clear"), [(0x10, True), (0x20, False)])
def test_the_card_enforces_its_own_protection(flags, can_clear):
    host = Host()

    def program(flags):
        host.command(27)
        body = host.card.registers.csd[:14] + bytes([flags])
        host.block(body + bytes([crc7_byte(body)]))
        return host.status()

    assert program(flags) == 0
    host.command(24)
    assert (host.block(), host.status(), host.status()) == (0x0D, 0x20, 0)
    assert program(0) == (0 if can_clear else 0x80)


def test_a_power_cut_after_so_many_sectors():
    host = Host()
    host.card.cut_power_after(2)
    host.command(25)
    assert [(host.block(token=0xFC), host.send(FF * 4))[0] for _ in range(3)] == [5, 5, 0xFF]
    assert host.card.peek(0, 3) == BLOCK * 2 + bytes(512)
    assert (host.card.inserted, host.card.powered, host.card.sectors_written) == (True, False, 2)


def test_the_reference_timing():
    host = Host()
    host.hz = 25_000_000
    heard = host.command(18, listen=1600)
    first = heard.index(0xFE)
    assert (first - 2) * 8 / host.hz == pytest.approx(300e-6, abs=1e-6)
    assert (heard.index(0xFE, first + 1) - first - 515) * 8 / host.hz == pytest.approx(10e-6, 0.05)
    host.command(12)
    for command, token, seconds in [(24, 0xFE, 1e-3), (25, 0xFC, 20e-6)]:
        host.command(command)
        host.block(token=token)
        assert host.send(FF * 4000).index(FF) * 8 / host.hz == pytest.approx(seconds, abs=1e-6)


def cs_blip(host):
    host.command(17, listen=2)
    host.card.deselect()
    host.card.select()
    return 0xFE in host.send(FF * 600)


def stop_stream(host):
    host.command(18, host.card.sectors - 1, listen=540)
    return host.command(12)[:3]


def command_after_stop(host):
    host.command(25)
    host.send(b"\xfd" + host.frame(13))
    return host.status()


def reselect(host):
    host.card.deselect()
    host.card.select()
    return host.r1(13)


def busy_after_a_while(host):
    host.command(24)
    host.block()
    host.card.clock.advance(0.8)
    return host.send(FF)


def old_card(*steps):
    """Probe a card from before version 2, which has the same quirk as the one given."""

    def probe(host):
        host = Host(*host.quirks, start=False, kind="sdsc-v1")
        return [host.r1(*step) for step in steps][-1]

    return probe


def app_command(host, index, length):
    host.command(55)
    return host.command(index, 0, length)


def erase(host, last=0):
    host.card.poke(0, BLOCK)
    r1 = [host.r1(*step) for step in [(32, 0), (33, last), (38, 0)]][-1]
    host.card.clock.advance(4)
    return r1, host.card.peek(0) == BLOCK, host.send(FF) == FF


def set_the_same_password_twice(host):
    for _ in range(2):
        host.command(16, 3)
        host.command(42)
        host.block(b"\x01\x01a")
        host.status()
    host.card.insert()
    host.start()
    return host.status()


def stream_gap(host):
    heard = host.command(18, listen=1200)
    first = heard.index(0xFE)
    return heard.index(0xFE, first + 1) - first - 515 > 10


def unselected(host):
    host.card.deselect()
    return host.send(FF)


def blocks_kept_of_two(host):
    host.r1(25)
    for _ in "12":
        assert host.block(token=0xFC) == 0x05
        host.send(FF * 100)
    return host.card.sectors_written


def blocks_erased_of_forty(host):
    host.card.poke(0, BLOCK * 40)
    assert [host.r1(32, 0), host.r1(33, 39), host.r1(38)] == [0, 0, 0]
    return sum(host.card.peek(lba) != BLOCK for lba in range(40))


def write_response(host):
    host.command(24)
    return bytes([host.block()]) + host.send(FF)


# For each quirk: whether to start the card first, a probe, and the answers without and with it.
HABITS = {
    Quirk.DO_LOW_AT_POWER_UP: (False, lambda h: h.send(FF) + unselected(h), FF * 2, bytes(2)),
    Quirk.EARLY_RESETS_FAIL: (False, lambda h: [h.r1(0) for _ in "123"], [1] * 3, [0x3F, 0x7F, 1]),
    Quirk.FIRST_COMMANDS_LOST: (False, lambda h: [h.r1(0), h.r1(0)], [1, 1], [9, 1]),
    Quirk.ALWAYS_CHECKS_CRC7: (False, lambda h: [h.r1(0), h.r1(55, crc=1)], [1, 1], [1, 9]),
    Quirk.CRC_ONLY_AFTER_START: (False, lambda h: [h.r1(0), h.r1(59, 1)], [1, 1], [1, 5]),
    Quirk.NO_CRC: (True, lambda h: h.r1(59, 1), 0, 4),
    Quirk.REFUSES_VOLTAGE_BITS: (False, lambda h: h.start(HCS | 0xFF8000), 0, 1),
    Quirk.SLOW_START: (False, Host.start, 0, 1),
    Quirk.BUSY_AFTER_APP_CMD: (False, lambda h: (h.r1(0), h.command(55)[2])[1], 0xFF, 0),
    Quirk.LATE_RESPONSE: (False, lambda h: h.command(0, listen=16).index(1), 1, 12),
    Quirk.OFF_BYTE_BOUNDARY: (False, lambda h: h.command(0)[1:3], b"\x01\xff", b"\xe0\x3f"),
    Quirk.LATE_TOKEN: (True, lambda h: 0xFE in h.command(17, listen=1000), True, False),
    Quirk.NEEDS_CS_HELD: (True, cs_blip, True, False),
    Quirk.JUNK_AFTER_STOP: (True, stop_stream, b"\xff\0\xff", b"\x7f\xe0\x1f"),
    Quirk.HANGS_ON_LAST_BLOCK: (True, stop_stream, b"\xff\0\xff", FF * 3),
    Quirk.GAP_BEFORE_BUSY: (True, command_after_stop, 0, 0xFF),
    Quirk.LONG_BUSY: (True, busy_after_a_while, FF, b"\0"),
    Quirk.BAD_REGISTER_CRC16: (True, lambda h: any(crc16(h.command(9, 0, 22)[4:])), False, True),
    Quirk.ZERO_CRC16: (True, lambda h: any(h.command(9, 0, 22)[-2:]), True, False),
    Quirk.NO_MULTIPLE_WRITE: (True, lambda h: (h.r1(25), h.block(token=0xFC))[1], 0x05, 0x0D),
    Quirk.NEEDS_IDLE_CLOCKS: (True, reselect, 0, 0xFF),
    Quirk.HIGH_BITS_IN_DATA_RESPONSE: (True, lambda h: (h.r1(24), h.block())[1], 0x05, 0xE5),
    Quirk.LEFT_BUSY: (False, lambda h: h.send(FF) + unselected(h), FF * 2, b"\0\xff"),
    Quirk.LEFT_STREAMING: (False, lambda h: h.send(FF * 1200).count(0xFE), 0, 3),
    Quirk.IGNORES_CMD8: (False, old_card([0], [8, 0x1AA]), 0x05, 0xFF),
    Quirk.CRC_ERROR_FOR_CMD8: (False, old_card([0], [8, 0x1AA]), 0x05, 0x0D),
    Quirk.IGNORES_CMD55: (False, old_card([0], [55]), 0x01, 0xFF),
    Quirk.IGNORES_CMD58: (False, old_card([0], [58]), 0x01, 0xFF),
    Quirk.FIXED_CRC16: (True, lambda h: h.command(9, 0, 22)[-2:] == b"\xa5\xc3", False, True),
    Quirk.FLOATS_WHEN_UNSELECTED: (True, lambda h: len({unselected(h) for _ in "123"}), 1, 3),
    Quirk.STALLS_IN_STREAM: (True, lambda h: h.command(18, 0, 3000).count(0xFE) > 4, True, False),
    Quirk.KEEPS_ONLY_FIRST_BLOCK: (True, blocks_kept_of_two, 2, 1),
    Quirk.ERASES_ONLY_ENDS: (True, blocks_erased_of_forty, 40, 16),
    Quirk.ONES_CRC16: (True, lambda h: h.command(9, 0, 22)[-2:] == FF * 2, False, True),
    Quirk.ZERO_CRC7: (True, lambda h: h.command(10, 0, 22)[-3] == 0, False, True),
    Quirk.FLOATS_AFTER_COMMAND: (True, lambda h: h.command(13)[0] == 0xFF, True, False),
    Quirk.SHIFTED_RESPONSE: (True, lambda h: h.command(9)[1:5].hex(), "00fffe40", "e01ffffe"),
    Quirk.SHIFTED_BLOCK: (True, lambda h: h.command(9)[1:6].hex(), "00fffe400e", "00ffffc801"),
    Quirk.SHIFTED_DATA_RESPONSE: (True, write_response, b"\x05\0", b"\xe0\xa0"),
    Quirk.NO_PULL_UP: (True, unselected, FF, b"\0"),
    Quirk.NO_MULTIPLE_READ: (True, lambda h: h.r1(18), 0, 4),
    Quirk.EMPTY_MULTIPLE_READ: (True, lambda h: 0xFE in h.command(18, 0, 999), True, False),
    Quirk.PAUSES_IN_STREAM: (True, stream_gap, False, True),
    Quirk.EMPTY_SD_STATUS: (True, lambda h: 0xFE in app_command(h, 13, 71), True, False),
    Quirk.BAD_SD_STATUS_CRC16: (
        True,
        lambda h: any(crc16(app_command(h, 13, 71)[5:])),
        False,
        True,
    ),
    Quirk.EMPTY_WRITE_COUNT: (True, lambda h: 0xFE in app_command(h, 22, 10), True, False),
    Quirk.BAD_WRITE_COUNT_CRC16: (True, lambda h: any(app_command(h, 22, 10)[4:]), False, True),
    Quirk.EMPTY_SWITCH_STATUS: (True, lambda h: 0xFE in h.command(6, 0, 70), True, False),
    Quirk.NO_ERASE: (True, erase, (0, False, True), (4, True, True)),
    Quirk.ERASES_NOTHING: (True, erase, (0, False, True), (0, True, True)),
    Quirk.SLOW_ERASE: (True, lambda h: erase(h, 32767), (0, False, True), (0, False, False)),
    Quirk.TAKES_EMPTY_PASSWORD: (True, set_the_same_password_twice, 1, 0),
}


@pytest.mark.parametrize("quirk", Quirk)
def test_each_quirk_shows_on_the_wire(quirk):
    start, probe, without, with_it = HABITS[quirk]
    assert probe(Host(start=start)) == without
    assert probe(Host(quirk, start=start)) == with_it


@pytest.mark.parametrize(
    ("on", "dummies"), [("registers", [9]), ("sectors", [17]), (None, [9, 17])]
)
def test_a_habit_on_registers_or_sectors_alone(on, dummies):
    host = Host(Habit(Quirk.ONES_CRC16, on=on))
    crcs = {9: crc16(host.card.registers.csd), 17: crc16(BLOCK)}
    host.card.poke(0, BLOCK)
    assert [n for n, crc in crcs.items() if crc not in host.command(n, 0, 600)] == dummies


def test_a_habit_that_shows_now_and_then():
    host = Host(Habit(Quirk.SHIFTED_RESPONSE, chance=0.25, bits=1))
    answers = [host.r1(16, 512) for _ in range(200)]
    assert set(answers) == {0x00, 0x80}
    assert 30 < answers.count(0x80) < 70


@pytest.mark.parametrize("options", [{"on": "files"}, {"chance": 2}, {"bits": 8}])
def test_impossible_habits(options):
    with pytest.raises(InputError):
        Habit(Quirk.SHIFTED_BLOCK, **options)


@pytest.mark.parametrize(
    ("sectors", "kind"),
    [(1024, "sdhc"), (2880, "sdsc-v2"), (62_333_952, "sdhc"), (1 << 27, "sdxc"), (1 << 32, "sdxc")],
)
def test_the_size_picks_the_kind(sectors, kind):
    assert SimulatedCard(sectors=sectors).kind == kind


@pytest.mark.parametrize(
    "options",
    [{"sectors": 0}, {"sectors": -4}, {"sectors": 1001}, {"kind": "cf"}, {"sectors": 1 << 33}],
)
def test_impossible_cards(options):
    with pytest.raises(InputError):
        SimulatedCard(**options)
