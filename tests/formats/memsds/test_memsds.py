"""The judge is a card written by the MinOS firmware."""

import errno
import hashlib
from datetime import datetime

import pytest

import sdpi
from tests.support.cards import blank_image, card_files, unpack_card
from tests.support.volumes import KINDS, mounted, payload

DISK = 65536


@pytest.fixture(scope="module")
def minos(tmp_path_factory):
    path = unpack_card("memsds-minos", tmp_path_factory.mktemp("minos"))
    with sdpi.open(path, read_only=True) as disk:
        yield disk


@pytest.fixture
def device():
    return KINDS[0].device()


@pytest.fixture
def volume(device):
    return mounted(device)


def raw_entry(device, slot, disk=0):
    return device.read(disk * DISK + 64, 16)[slot * 64 :][:64]


def as_minos_loads(device, slot):
    """Follow the entry's low pointer word, as the firmware does."""
    entry = raw_entry(device, slot)
    length, start, sectors = (int.from_bytes(entry[at : at + 2], "little") for at in (22, 34, 36))
    return device.read(start, sectors)[: length or None]


def test_every_slot_reads_as_the_firmware_loaded_it(minos):
    assert minos.volume_indexes() == [0, 3]
    assert [minos.volume(n).label for n in (0, 3)] == ["Mem SDS Disk 00", "Workshop"]
    found = [
        {
            "disk": disk,
            "slot": entry.slot,
            "name": entry.name,
            "load": entry.load,
            "size": entry.size,
            "sha256": hashlib.sha256(minos.volume(disk).read_file(entry.locator)).hexdigest(),
        }
        for disk in (0, 3)
        for entry in minos.volume(disk).scandir()
        if entry.slot != 20
    ]
    assert found == card_files("memsds-minos")
    assert {entry.modified for entry in minos.volume().scandir()} == {None}


def test_a_slot_that_minos_left_short_reads_with_a_warning(minos, caplog):
    assert minos.volume().read_file("@20") == minos.device.read(128 + 128 * 20)
    assert "drops the last byte" in caplog.text
    assert [problem.kind for problem in minos.volume().check()] == ["short-slot"]


def test_a_repeated_name_asks_for_the_slot_and_a_slash_is_a_letter(minos):
    with pytest.raises(sdpi.InputError, match="@0 or @9"):
        minos.volume().stat("Stop watch")
    assert minos.volume().stat("I/O test 1.2").slot == 8


def test_our_card_matches_the_firmwares_byte_for_byte(minos, tmp_path):
    with sdpi.open(blank_image(tmp_path / "ours.img", 256 << 20)) as ours:
        ours.format("memsds")
        three = ours.format("memsds", index=3, label="Workshop")
        assert ours.device.read(0) == minos.device.read(0)
        data = minos.volume(3).read_file("@1")
        three.write_file("on disk three", data, load=0x4000, slot=1, modified=datetime(2026, 1, 1))
        # MinOS never sets a date, and those seven bytes are all that may differ.
        mine, theirs = (bytearray(d.device.read(3 * DISK, 128)) for d in (ours, minos))
        date = slice(64 * 512 + 64 + 25, 64 * 512 + 64 + 32)
        assert mine[date] == bytes.fromhex("00 00 00 01 01 04 26")
        mine[date] = theirs[date]
        assert mine == theirs
        assert ours.device.read(3 * DISK + 256, 2)[:700] == data
        assert ours.volume_indexes() == [0, 3]


@pytest.mark.parametrize("size", [1, 512, 513, 65535, 65536])
def test_an_image_loads_whole(size, volume, device):
    volume.write_file("rom", data := payload(1, size), load=0, slot=9)
    assert as_minos_loads(device, 9) == mounted(device).read_file("rom") == data
    assert raw_entry(device, 9)[32:36] == bytes.fromhex("00 00 00 05")


def test_a_replacement_keeps_its_slot_its_bank_flag_and_its_own_sectors(volume, device):
    volume.write_file("a", b"old", load=0x1800, slot=4)
    device.stored[64] = (
        device.stored[64][: 4 * 64 + 24] + b"\x01" + device.stored[64][4 * 64 + 25 :]
    )
    mounted(device).write_file("a", b"newer")
    entry = mounted(device).stat("a")
    assert (entry.slot, entry.load, raw_entry(device, 4)[24]) == (4, 0x1800, 1)
    assert device.read(128 + 4 * 128)[:5] == as_minos_loads(device, 4) == b"newer"


def test_a_full_disk_refuses_a_new_image_and_an_unsafe_replacement(volume, device):
    for slot in range(128):
        volume.write_file(f"image {slot}", b"old")
    device.writes.clear()
    for name, advice in (("one more", "-V"), ("image 5", "--in-place")):
        with pytest.raises(OSError, match=advice) as raised:
            volume.write_file(name, b"new")
        assert raised.value.errno == errno.ENOSPC
    assert device.writes == []
    volume.write_file("image 5", b"new", in_place=True)
    assert as_minos_loads(device, 5) == b"new"


@pytest.mark.parametrize(
    ("name", "size", "options", "complaint"),
    [
        ("x" * 21, 1, {}, "allows 20"),
        ("café", 1, {}, "ASCII"),
        ("end ", 1, {}, "space"),
        ("big", 65537, {}, "65,536"),
        ("high", 2, {"load": 0xFFFF}, "0xFFFE"),
        ("over", 0x101, {"load": 0xFF00}, "0x10000"),
        ("far", 1, {"slot": 128}, "no slot 128"),
        ("other", 1, {"slot": 0}, "holds 'first'"),
    ],
)
def test_what_does_not_fit_writes_nothing(name, size, options, complaint, volume, device):
    volume.write_file("first", b"1")
    device.writes.clear()
    with pytest.raises(OSError, match=complaint):
        volume.write_file(name, bytes(size), **options)
    volume.close()
    assert device.writes == []


def test_an_image_can_move_to_another_slot(volume, device):
    volume.write_file("game", b"code", load=0x2000)
    volume.rename("game", "@12")
    assert [(e.slot, e.name, e.load) for e in mounted(device).scandir()] == [(12, "game", 0x2000)]
    assert device.read(128 + 12 * 128)[:4] == b"code"
    assert raw_entry(device, 0)[:22] == b"SLOT 000".ljust(20) + b"\xff\xff"


@pytest.mark.parametrize(
    ("stored", "shown"),
    [
        ("59 58 23 31 12 04 26", datetime(2026, 12, 31, 23, 58, 59)),
        ("00 00 01 01 01 01 00", None),
        ("00 00 00 30 02 01 26", None),
        ("0a 00 00 01 01 01 26", None),
    ],
)
def test_dates_and_nul_padding(stored, shown, volume, device):
    volume.write_file("dated", b"1")
    sector = device.stored[64]
    device.stored[64] = (
        b"dated".ljust(20, b"\0") + sector[20:25] + bytes.fromhex(stored) + sector[32:]
    )
    assert mounted(device).stat("dated").modified == shown


def test_disk_0_need_not_be_formatted(tmp_path):
    with sdpi.open(blank_image(tmp_path / "card.img", 256 << 20)) as disk:
        disk.format("memsds", index=7)
        assert disk.volume().label == "Mem SDS Disk 07"
        with pytest.raises(sdpi.InputError, match="0 to 7"):
            disk.format("memsds", index=8)
