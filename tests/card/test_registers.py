"""The decoders against dumps of real cards, and the checksums against published values."""

import pytest

from sdpi.card.protocol import Command, crc16, frame, with_crc7
from sdpi.card.registers import SD_CSD_LAYOUTS, Cid, Csd, Ocr, Scr, SdStatus

# Register values as published for each card, with the serial numbers replaced.
# sectors, CCC, TAAC, erase group, protection group, COPY
CSDS = [
    ("005e00325f5983d2edb77f8f964000f7", 1002496, 0x5F5, 0x5E, 128, 2048, 0),
    ("002d0032135983ccf6dacf80164000eb", 498176, 0x135, 0x2D, 32, None, 0),
    ("007f00325b5a83bd6db7ff800a80008d", 3921920, 0x5B5, 0x7F, 256, None, 0),
    ("400e00325b5900001d177f800a40008d", 7626752, 0x5B5, 0x0E, 128, None, 0),
    ("400e00325b5900003b877f800a4000c7", 15605760, 0x5B5, 0x0E, 128, None, 0),
    ("400e00325b59000073a77f800a4000eb", 30318592, 0x5B5, 0x0E, 128, None, 0),
    ("400e00325b590001dcff7f800a4040f1", 125042688, 0x5B5, 0x0E, 128, None, 1),
    ("400e0032db79000eebff7f800a400039", 1001390080, 0xDB7, 0x0E, 128, None, 0),
    ("002600325f5983c8addbcfffd24040a5", 1984000, 0x5F5, 0x26, 32, 4096, 1),
    ("007f00325b5a83af7fffcf801680006f", 3864576, 0x5B5, 0x7F, 64, None, 0),
]


@pytest.mark.parametrize(("dump", "sectors", "ccc", "taac", "erase", "group", "copy"), CSDS)
def test_csd(dump, sectors, ccc, taac, erase, group, copy):
    raw = bytes.fromhex(dump)
    csd = SD_CSD_LAYOUTS[Csd(raw).structure](raw)
    assert with_crc7(raw[:-1]) == raw
    assert (csd.sectors, csd.ccc, csd.taac, csd.copy) == (sectors, ccc, taac, copy)
    assert (csd.erase_group, csd.protection_group, csd.erase_unit) == (erase, group, 1)
    assert (csd.fastest_hz, csd.tmp_write_protect, csd.perm_write_protect) == (25_000_000, 0, 0)

    protected = csd.with_temporary_protection(True)
    assert protected.raw[:15] == raw[:14] + bytes([raw[14] | 0x10])
    assert protected.with_temporary_protection(False).raw == raw


@pytest.mark.parametrize(
    ("dump", "maker", "oem", "product", "revision", "date"),
    [
        ("09415041465344491012345678008785", None, "AP", "AFSDI", 0x10, "2008-07"),
        ("02544d534432353607123456780000e9", "Toshiba", "TM", "SD256", 0x07, None),
        ("744a605553442020101234567801068b", "Transcend", "J`", "USD", 0x10, "2016-06"),
        ("02544d5341303447101234567800bc79", "Toshiba", "TM", "SA04G", 0x10, "2011-12"),
        ("9f544930303030300012345678011425", "Kingston", "TI", "00000", 0x00, "2017-04"),
        ("2750485344313647301234567800fbc1", "Phison", "PH", "SD16G", 0x30, "2015-11"),
        ("1b534d47463853353012345678a1673f", "Samsung", "SM", "GF8S5", 0x30, "2022-07"),
    ],
)
def test_cid(dump, maker, oem, product, revision, date):
    cid = Cid(bytes.fromhex(dump))
    assert (cid.maker, cid.revision, cid.serial, cid.date) == (maker, revision, 0x12345678, date)
    assert (cid.fields()["oem"], cid.fields()["product"]) == (oem, product)


def test_a_cards_name_cannot_carry_control_codes():
    assert Cid(b"\0AB\x1b[2J\x9b" + bytes(8)).fields()["product"] == "?[2J?"


@pytest.mark.parametrize(
    ("dump", "version", "erased", "security", "commands"),
    [
        ("00a5000009020202", "1.0x", 1, 2, 0),
        ("0225800000000000", "3.0x", 0, 2, 0),
        ("0235800001000000", "3.0x", 0, 3, 0),
        ("02b5800200000000", "3.0x", 1, 3, 2),
        ("0235800201000000", "3.0x", 0, 3, 2),
        ("0205848700000000", "6.xx", 0, 0, 7),
    ],
)
def test_scr(dump, version, erased, security, commands):
    scr = Scr(bytes.fromhex(dump))
    assert (scr.version, scr.data_stat_after_erase, scr.sd_bus_widths) == (version, erased, 5)
    assert (scr.sd_security, scr.cmd_support) == (security, commands)


def test_ocr():
    ocr = Ocr(bytes.fromhex("c0ff8000"))
    assert (ocr.powered_up, ocr.high_capacity, ocr.voltage_window) == (1, 1, 0x1FF)


@pytest.mark.parametrize(
    ("code", "kib"), [(1, 16), (9, 4096), (10, 8192), (11, 12288), (15, 65536)]
)
def test_sd_status(code, kib):
    status = SdStatus((bytes(8) + bytes([4, 0, code << 4, 0, 2, 3 << 2 | 1])).ljust(64, b"\0"))
    assert (status.rated_class, status.allocation_unit) == (10, 2 * kib)
    assert status.erase_seconds(4 * 2 * kib) == (4 + 2) * 3 / 2 + 1


def test_a_real_sd_status():
    """Posted with its sysfs files, where Linux gives its erase size as 4 MiB."""
    dump = "000000000800000004009000011b391e000800000002ff0003"
    status = SdStatus(bytes.fromhex(dump).ljust(64, b"\0"))
    assert (status.rated_class, status.allocation_unit * 512) == (10, 4 << 20)
    assert (status.uhs_speed_grade, status.video_speed_class, status.app_perf_class) == (3, 30, 2)
    assert (status.discard_support, status.fule_support) == (1, 1)


@pytest.mark.parametrize(
    ("command", "argument", "expected"),
    [
        (Command.GO_IDLE_STATE, 0, "400000000095"),
        (Command.SEND_IF_COND, 0x1AA, "48000001aa87"),
        (Command.READ_SINGLE_BLOCK, 0, "510000000055"),
        (Command.SD_SEND_OP_COND, 1 << 30, "694000000077"),
        (Command.CRC_ON_OFF, 1, "7b0000000183"),
    ],
)
def test_frames(command, argument, expected):
    assert frame(command, argument).hex() == expected


def test_crc16_is_what_real_cards_sent():
    assert crc16(b"A" * 512).hex() == "bf75"
    assert crc16(b"Sigrok rocks" + bytes(500)).hex() == "291d"
