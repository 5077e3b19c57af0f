"""One drive: names, stamps, labels, passwords, a full directory, damage and short images."""

import errno
import os
from datetime import datetime

import pytest

import sdpi
from tests.support import cpm_machine as real
from tests.support.cards import unpack_card
from tests.support.cpm import FREE, MIB, assert_clean, cpmtools, entry, new_card, peek, poke
from tests.support.volumes import payload

DIRECTORY = (2048 + 32) * 512
WHEN = datetime(1999, 12, 31, 23, 58)


@pytest.fixture
def card(tmp_path):
    return new_card(tmp_path / "card.img", "romwbw-hd1k", 9 * MIB)


@pytest.fixture
def floppy(tmp_path):
    with sdpi.open(new_card(tmp_path / "floppy.img", "ibm-3740", 256256)) as disk:
        yield disk.volume()


def slot(card, number):
    return peek(card, DIRECTORY + 32 * number, 32)


@pytest.mark.parametrize(
    ("size", "count", "last"),
    [
        (0, 1, (0, 0, 0, 0)),
        (1, 1, (0, 1, 0, 1)),
        (16384, 1, (0, 0, 0, 128)),
        (16385, 1, (1, 1, 0, 1)),
        (32769, 2, (2, 1, 0, 1)),
        (524289, 17, (0, 1, 1, 1)),
    ],
)
def test_entries_are_as_cpm_writes_them(card, size, count, last):
    with sdpi.open(card) as disk:
        disk.volume().write_file("a.b", b"x" * size)
    assert (tuple(slot(card, count - 1)[12:16]), slot(card, count)) == (last, FREE)
    assert peek(card, DIRECTORY + 32768 + size, -size % 128) == b"\x1a" * (-size % 128)


@pytest.mark.parametrize("data", [b"\0" * 5, b"\x1a" * 130, b"\xe5" * 4097, b"a\x1ab"])
def test_a_file_that_ends_like_padding_keeps_its_length(floppy, data):
    floppy.write_file("A", data)
    assert floppy.read_file("A") == data


@pytest.mark.parametrize(
    "name", ["NINECHARS.A", "A.LONG", "A_B", "A B", "A.B.C", ".A", "É", "A*", "$$$.sub", "16:A"]
)
def test_a_name_that_cpm_could_not_use_is_refused(floppy, name):
    with pytest.raises(OSError, match=r"CP/M|No such file"):
        floppy.write_file(name, b"")
    assert not [entry for entry in floppy.walk() if not entry.is_dir]


@pytest.mark.parametrize("path", ["a.b", "0:A.B", "00:A.B", "/A.B", "/0/A.B", "0:/A.B"])
def test_user_0_needs_no_prefix(floppy, path):
    floppy.write_file(path, b"")
    floppy.write_file("5", b"")
    assert [entry.path for entry in floppy.glob("*:*")] == ["0:A.B", "0:5"]


def test_odd_names_are_listed_read_and_renamed(card):
    odd = [entry("a/b.c"), entry("A/B.C", [8]), entry("..", user=1), entry("TIMDAT.QPM", user=31)]
    poke(card, DIRECTORY, b"".join(odd) + b"\x02A.B        " + bytes(20))
    with sdpi.open(card) as disk:
        volume = disk.volume()
        files = {e.path: len(volume.read_file(e)) for e in volume.walk() if not e.is_dir}
        assert files == {"0:a/b.c": 0, "0:A/B.C": 128, "2:A%2EB": 0, "31:TIMDAT.QPM": 0}
    poke(card, DIRECTORY + 64, FREE)
    with sdpi.open(card) as disk:
        volume = disk.volume()
        assert [problem.kind for problem in volume.check()] == ["bad-name"] * 2
        volume.rename("0:a/b.c", "0:ABC")
        volume.remove("2:A%2EB")
        assert volume.check() == []


def test_all_eleven_attributes_survive_but_a_change_clears_archived(card):
    poke(card, DIRECTORY, bytes([0, *(c | 0x80 for c in b"ALL     BIT")]) + bytes(20))
    with sdpi.open(card) as disk:
        volume = disk.volume()
        volume.rename("ALL.BIT", "NEW.BIT")
        assert volume.stat("NEW.BIT").attributes == "RSA"
        volume.write_file("NEW.BIT", bytes(40000))
        volume.set_attributes("NEW.BIT", "S")
    for number in range(2):
        assert [byte >> 7 for byte in slot(card, number)[1:12]] == [1] * 8 + [0, 1, 0]


def test_date_stamps_are_kept_and_cpmtools_reads_them(tmp_path):
    card = unpack_card("cpm-romwbw-hd1k", tmp_path)
    with sdpi.open(card) as disk:
        volume = disk.volume(slice=1)
        before = volume.stat("LONG.DAT").modified
        volume.write_file("BIG.DAT", bytes(600_000), modified=datetime(1981, 2, 3, 4, 5))
        volume.write_file("BIG.DAT", bytes(700_000), modified=WHEN)
        volume.rename("BIG.DAT", "HELLO.TXT")
        volume.rename("LONG.DAT", "4:MOVED.DAT")
        volume.label = "Renamed"
    with sdpi.open(card) as disk:
        volume = disk.volume(slice=1)
        stamps = [volume.stat(path).modified for path in ("HELLO.TXT", "4:MOVED.DAT")]
        assert (stamps, volume.label) == ([WHEN, before], "RENAMED")
    listing = cpmtools("cpmls", card, 18432, real.HD1K, "-D", "drive.img", os="3")
    assert "31-Dec-1999 23:58  03-Feb-1981 04:05" in listing
    assert_clean(card, 18432, real.HD1K, os="3")


def test_datestampers_file_is_kept_up_to_date(card):
    record = b"".join(bytes(15) + bytes([letter]) for letter in b"!!!TIME") + bytes(15)
    poke(card, DIRECTORY, entry("!!!TIME&.DAT", [8, 9, 10, 11], 128))
    poke(card, DIRECTORY + 32768, (record + bytes([sum(record) % 256])) * 128)
    with sdpi.open(card) as disk:
        volume = disk.volume()
        volume.write_file("A", b"a", modified=WHEN)
        assert (volume.stat("A").modified, volume.check()) == (WHEN, [])
        with pytest.raises(PermissionError):
            volume.rename("!!!TIME&.DAT", "B")
    assert peek(card, DIRECTORY + 32768 + 16, 16) == bytes.fromhex("9912312358") * 3 + b"!"
    poke(card, DIRECTORY + 32768 + 127, b"\0")
    with sdpi.open(card) as disk:
        assert [problem.kind for problem in disk.volume().check()] == ["date-stamps"]
        assert disk.volume().repair() == []


def test_a_password_follows_its_file(card):
    password = b"\x13SECRET  TXT\x80\x55\0\0" + b"\x01\x02\xff\xfe\x08\0\x09\0" + bytes(8)
    poke(card, DIRECTORY, b"\x20LABEL      \x81" + bytes(19) + password)
    poke(card, DIRECTORY + 64, entry("SECRET.TXT", [8], user=3))
    with sdpi.open(card) as disk:
        volume = disk.volume()
        assert [e.path for e in volume.walk() if not e.is_dir] == ["3:SECRET.TXT"]
        volume.write_file("3:SECRET.TXT", bytes(600_000))
        volume.rename("3:SECRET.TXT", "4:MOVED.TXT")
        volume.label = ""
        assert slot(card, 1) == b"\x14MOVED   TXT" + password[12:]
        volume.remove("4:MOVED.TXT")
    assert (slot(card, 0)[::12], slot(card, 1)[0]) == (b"\x20\x81\0", 0xE5)


def test_romwbws_label_changes_nothing_else_in_the_system_tracks(card):
    system = bytearray(payload(1, 16384))
    system[0x580:0x582] = b"\x5a\xa5"
    poke(card, 2048 * 512, system)
    with sdpi.open(card) as disk:
        disk.volume().label = "Games and tools"
        with pytest.raises(sdpi.InputError, match="16"):
            disk.volume().label = "x" * 17
    system[0x5E7:0x5F7] = b"Games and tools$"
    assert peek(card, 2048 * 512, 16384 + 32) == system + FREE


def test_a_full_directory_still_replaces_renames_and_deletes(floppy):
    for number in range(64):
        floppy.write_file(f"F{number}", b"%d" % number)
    for name, size in (("MORE", 0), ("F1", 20000)):
        with pytest.raises(OSError, match="directory has no room") as caught:
            floppy.write_file(name, bytes(size))
        assert caught.value.errno == errno.ENOSPC
    floppy.write_file("F1", b"new")
    floppy.rename("F2", "F63")
    assert [floppy.read_file(name) for name in ("F1", "F63")] == [b"new", b"2"]


def test_a_full_drive_replaces_only_in_place(floppy):
    floppy.write_file("ALL", old := payload(1, 241 * 1024))
    with pytest.raises(OSError, match="No space"):
        floppy.write_file("MORE", b"x")
    with pytest.raises(OSError, match="--in-place"):
        floppy.write_file("ALL", b"x")
    with pytest.raises(OSError, match="No space"):
        floppy.write_file("ALL", old + b"x", in_place=True)
    with floppy.open("ALL", "r+b") as file:
        file.truncate(len(old) - 1000)
    assert floppy.read_file("ALL") == old[:-1000]
    floppy.write_file("ALL", new := payload(2, 240_000), in_place=True)
    assert floppy.read_file("ALL") == new
    with floppy.open("ALL", "wb") as file:
        file.write(old)
    assert (floppy.read_file("ALL"), floppy.check()) == (old, [])


@pytest.mark.parametrize(
    ("bad", "kind"),
    [
        (entry("BAD", [2044]), "bad-entry"),
        (entry("BAD", [3]), "bad-entry"),
        (entry("BAD", [9], 129), "bad-entry"),
        (entry("BAD", [9], 100), "bad-entry"),
        (entry("B\x07D", [9]), "bad-entry"),
        (payload(1, 32), "bad-entry"),
        (bytes(512), "bad-entry"),
        (entry("TWIN", [8]), "cross-linked"),
        (entry("GOOD", [9]), "repeated-extent"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_directory_is_read_and_never_changed(card, bad, kind):
    poke(card, DIRECTORY, entry("GOOD", [8]) + entry("TAIL", [20], extent=2) + bad)
    before = card.read_bytes()
    with sdpi.open(card) as disk:
        volume = disk.volume()
        assert volume.read_file("GOOD") == bytes(128)
        for change in (
            lambda: volume.write_file("NEW", b"new"),
            lambda: volume.remove("GOOD"),
            lambda: volume.rename("GOOD", "NEW"),
            lambda: volume.set_attributes("GOOD", "R"),
            lambda: setattr(volume, "label", "NEW"),
        ):
            with pytest.raises(sdpi.DamagedVolumeError, match=r"sdpi check.*--geometry"):
                change()
        assert [problem.kind for problem in volume.repair()] == [kind, "headless-file"]
    assert card.read_bytes() == before


def test_a_new_file_does_not_inherit_a_headless_tail(card):
    poke(card, DIRECTORY, entry("A", [8], extent=4))
    with sdpi.open(card) as disk:
        assert disk.volume().listdir("0:") == []
        disk.volume().write_file("A", b"a")
        assert (disk.volume().read_file("A"), disk.volume().check()) == (b"a", [])


def test_a_short_image_is_used_as_far_as_it_goes(card):
    with sdpi.open(card) as disk:
        disk.volume().write_file("FIRST", b"first")
        disk.volume().write_file("CUT", bytes(50_000))
    os.truncate(card, DIRECTORY + 32768 + 3 * 4096)
    with sdpi.open(card) as disk:
        volume = disk.volume()
        assert [finding.problem.kind for finding in sdpi.check(disk)] == ["missing-data"]
        with pytest.raises(sdpi.DamagedVolumeError):
            volume.read_file("CUT")
        volume.remove("CUT")
        volume.write_file("FITS", bytes(8192))
        with pytest.raises(OSError, match="ends early"):
            volume.write_file("MORE", b"x")
        assert volume.read_file("FIRST") == b"first"


def test_dots_after_a_name_lead_to_the_file_of_that_name(floppy):
    floppy.write_file("NOTE", b"old")
    with floppy.open("NOTE..", "ab") as file:
        file.write(b" new")
    assert floppy.read_file("NOTE") == b"old new"
