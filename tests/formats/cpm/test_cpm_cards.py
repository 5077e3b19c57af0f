"""The sample cards, which cpmtools wrote, through the library and the command."""

import hashlib
import json
import os
import shutil

import pytest

import sdpi as library
from sdpi.layouts import open_volume
from tests.support import cpm_machine as real
from tests.support.cards import DATA, blank_image, unpack_card
from tests.support.cpm import MIB, assert_clean, peek, poke
from tests.support.volumes import payload

CARDS = ["cpm-ibm-3740", "cpm-rc2014", "cpm-romwbw-hd1k", "cpm-romwbw-hd512"]
LETTERS = {"read-only": "R", "system": "S", "archived": "A", "f1": ""}


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cpm")
    return {name: unpack_card(name, folder) for name in CARDS}


@pytest.fixture
def hd1k(samples, tmp_path):
    return shutil.copyfile(samples["cpm-romwbw-hd1k"], tmp_path / "card.img")


@pytest.fixture
def card(sdpi, hd1k):
    return lambda *args, **options: sdpi("-d", hd1k, *args, **options)


def assert_matches_its_list(path, name):
    with library.open(path, read_only=True) as disk:
        for drive in json.loads((DATA / f"{name}.json").read_text())["drives"]:
            if drive.get("formatted") is False:
                with pytest.raises(library.UnknownFormatError, match="--slice 3 format cpm"):
                    disk.volume(slice=drive["drive"])
                continue
            volume = disk.volume(slice=drive["drive"])
            assert volume.label == drive.get("slice_label", drive.get("directory_label", ""))
            assert {
                entry.path: (
                    entry.size,
                    hashlib.sha256(volume.read_file(entry)).hexdigest(),
                    entry.attributes,
                    entry.modified and entry.modified.isoformat(timespec="minutes"),
                )
                for entry in volume.walk()
                if not entry.is_dir
            } == {
                f"{file['user']}:{file['name']}": (
                    file["size"],
                    file["sha256"],
                    "".join(LETTERS[word] for word in file["attributes"]),
                    file.get("modified"),
                )
                for file in drive["files"]
            }
        assert library.check(disk) == []


@pytest.mark.parametrize("name", CARDS)
def test_every_file_matches_the_list(samples, name):
    assert_matches_its_list(samples[name], name)


@pytest.mark.parametrize("name", CARDS)
def test_a_backup_restores_every_slice_over_junk(sdpi, samples, name, tmp_path):
    sdpi("-d", samples[name], "backup", "copy.img")
    size = samples[name].stat().st_size
    target = blank_image(tmp_path / "target.img", size)
    for at in range(0, size - 160_000, 8 * MIB):
        poke(target, at, payload(at, 160_000))
    sdpi("-d", target, "restore", "copy.img", "--yes")
    assert_matches_its_list(target, name)


def test_a_backup_keeps_an_unformatted_slice_and_the_fat_partition(sdpi, card, hd1k, tmp_path):
    poke(hd1k, 60000 * 512, b"whatever was here")
    poke(hd1k, 45000 * 512, b"a free block")
    card("backup", "copy.img")
    assert peek(tmp_path / "copy.img", 60000 * 512, 17) == b"whatever was here"
    assert peek(tmp_path / "copy.img", 45000 * 512, 12) == bytes(12)
    assert "README.TXT" in sdpi("-d", "copy.img", "ls").stdout


def test_the_fat_partition_stays_the_default_volume(card, hd1k):
    assert "README.TXT" in card("ls").stdout
    assert "BIG.DAT" in card("-V", 0, "ls").stdout
    assert "slice" in card("-V", 1, "--slice", 0, "ls", status=1).stderr
    with library.open(hd1k) as disk:
        assert disk.volume_indexes() == [1, 0]
        assert disk.volume(0) is disk.volume(slice=0) is not disk.volume(slice=1)
        assert open_volume(disk.device, slice=1).label == "STAMPED"


def test_info_lists_the_slices(card):
    facts = json.loads(card("info", "--json").stdout)
    assert [(v["index"], v["format"]) for v in facts["volumes"]] == [(1, "fat16"), (0, "cpm")]
    assert [(s["slice"], s["format"], s["label"]) for s in facts["slices"]] == [
        (0, "cpm", "Sample slice 0"),
        (1, "cpm", "STAMPED"),
        (2, "cpm", ""),
        (3, None, None),
    ]
    text = card("info").stdout
    assert all(word in text for word in ("Sample slice 0", "STAMPED", "romwbw-hd1k"))
    assert "Not formatted: slice 3" in text


def test_the_file_commands(card, hd1k, tmp_path):
    (tmp_path / "game.com").write_bytes(game := payload(1, 5001))
    (tmp_path / "note.txt").write_bytes(b"one\ntwo\n")
    on = ("--slice", 2)
    card(*on, "put", "game.com", "3:GAME.COM")
    card(*on, "put", "game.com", "note.txt", "0:")
    card(*on, "put", "--text", "note.txt", "text.txt")
    assert card(*on, "cat", "TEXT.TXT").stdout_bytes.rstrip(b"\x1a") == b"one\r\ntwo\r\n"
    assert card(*on, "cat", "--text", "TEXT.TXT").stdout_bytes == b"one\ntwo\n"
    card(*on, "mv", "3:game.com", "4:")
    card(*on, "attrib", "4:*.*", "--set", "rs")
    card(*on, "attrib", "4:GAME.COM", "--clear", "S")
    assert card(*on, "attrib", "4:GAME.COM").stdout.split() == ["R", "4:GAME.COM"]
    card(*on, "rm", "*.TXT")
    listing = json.loads(card(*on, "ls", "--json").stdout)
    assert [(file["path"], file["size"]) for file in listing] == [
        ("0:GAME.COM", 5001),
        ("4:GAME.COM", 5001),
    ]
    card(*on, "get", "-r", "/", "all")
    assert (tmp_path / "all/4/GAME.COM").read_bytes() == game
    assert_clean(hd1k, 34816, real.HD1K)
    assert "--slice" in card(*on, "put", "game.com", "B:GAME.COM", status=1).stderr
    card(*on, "put", "game.com", "16:GAME.COM", status=1)
    card(*on, "mkdir", "GAMES", status=1)


def test_a_name_that_begins_with_a_slash(card, tmp_path):
    card("--slice", 2, "put", "-", "0://.COM", input=b"submit")
    assert "0:%2F.COM" in card("--slice", 2, "ls").stdout
    assert card("--slice", 2, "cat", "0://.COM").stdout == "submit"
    card("--slice", 2, "get", "-r", "/", "all")
    assert (tmp_path / "all/0/%2F.COM").read_bytes() == b"submit"


def test_cat_does_not_go_by_a_listings_unchecked_length(card, hd1k):
    with library.open(hd1k) as disk:
        for number in range(70):
            disk.volume(slice=2).write_file(f"F{number}.TXT", b"hello")
    with real.RealCpm(hd1k, 34816, real.HD1K) as machine:
        machine.write(0, "F3.TXT", b"x" * 256, over=True)
    assert card("--slice", 2, "cat", "F3.*").stdout == "x" * 256


def test_a_partition_past_the_end_of_the_image_is_not_formatted(card, hd1k):
    os.truncate(hd1k, 25 * MIB)
    assert "past the end" in card("-V", 1, "format", "fat16", "--yes", status=1).stderr


def test_a_machine_whose_drives_are_files_leads_to_inside(sdpi):
    sdpi("-d", "fat.img", "format", "fat16")
    assert "--inside" in sdpi("-d", "fat.img", "--geometry", "z80-mbc2", "ls", status=1).stderr


def test_a_program_loads_at_0100h(card, tmp_path):
    (tmp_path / "game.hex").write_text(":030100003E01C9F4\n:00000001FF\n")
    card("--slice", 2, "save", "game.hex", "3:GAME.COM")
    assert card("--slice", 2, "cat", "3:GAME.COM").stdout_bytes == b"\x3e\x01\xc9"
    card("--slice", 2, "load", "3:GAME.COM", "out.hex")
    assert ":030100003E01C9F4" in (tmp_path / "out.hex").read_text()


def test_fsspec_takes_a_slice(hd1k):
    import fsspec

    from sdpi.tasks.filesystem import CardFileSystem

    assert issubclass(CardFileSystem, fsspec.AbstractFileSystem)
    files = CardFileSystem(str(hd1k), slice=1)
    files.pipe_file("/3/NEW.TXT", b"new")
    assert files.cat_file("3:NEW.TXT") == b"new"
    assert files.find("/") == ["/0/HELLO.TXT", "/0/LONG.DAT", "/2/NOTE.TXT", "/3/NEW.TXT"]


def test_formatting_one_slice_leaves_all_else(card, hd1k):
    before = hd1k.read_bytes()
    warning = card("--slice", 0, "format", "cpm", status=1).stderr
    assert "slice 0" in warning
    assert "Sample slice 0" in warning
    card("--slice", 0, "format", "cpm", "--yes")
    card("--slice", 3, "format", "cpm", "--yes")
    expected = bytearray(before)
    for first in (2048, 51200):
        expected[(first + 32) * 512 : (first + 96) * 512] = b"\xe5" * 32768
    assert hd1k.read_bytes() == expected


@pytest.mark.parametrize(
    ("args", "named"),
    [
        (("format", "fat32"), ["Sample slice 0", "STAMPED", "fat16"]),
        (("format", "memsds"), ["Sample slice 0", "STAMPED", "fat16"]),
        (("format", "cpm", "--machine", "rc2014"), ["Sample slice 0", "STAMPED", "fat16"]),
        (("-V", 0, "format", "fat16"), ["Sample slice 0", "STAMPED", "3 slices"]),
        (("-V", 0, "format", "cpm", "--machine", "romwbw"), ["STAMPED"]),
    ],
)
def test_a_format_names_each_slice_that_it_destroys(card, args, named):
    warning = card(*args, status=1).stderr
    assert [word for word in named if word not in warning] == []


@pytest.mark.parametrize(
    ("args", "advice"),
    [
        (("format", "cpm"), "--machine"),
        (("--slice", 1, "format", "fat16"), "--slice"),
        (("--slice", 4, "format", "cpm"), "slices 0 to 3"),
        (("--slice", 1, "format", "cpm", "--machine", "hd512"), "overlap"),
        (("--slice", 1, "format", "cpm", "--size", "8M"), "--size"),
        (("-V", 1, "format", "cpm", "--machine", "romwbw"), "only one"),
        (("format", "cpm", "--machine", "romwbw", "--slices", 9), "needs"),
        (("format", "cpm", "--machine", "cpm-ide"), "--inside"),
        (("format", "cpm", "--machine", "rc2041"), "Did you mean rc2014"),
    ],
)
def test_a_format_that_cannot_be_right_changes_nothing(hd1k, args, advice):
    from click.testing import CliRunner

    from sdpi.cli import main

    written = hd1k.stat().st_mtime_ns
    result = CliRunner().invoke(main, ["-d", str(hd1k), *map(str, args), "--yes"])
    assert (result.exit_code in (1, 2), hd1k.stat().st_mtime_ns) == (True, written)
    assert advice in result.stderr


def test_each_partition_is_formatted_without_harm_to_the_other(card):
    card("-V", 1, "format", "fat16", "--label", "NEW", "--yes")
    assert "LONG.DAT" in card("--slice", 1, "ls").stdout
    card("-V", 0, "format", "cpm", "--machine", "romwbw", "--yes")
    assert card("label").stdout == "NEW\n"
    for number in range(4):
        assert card("--slice", number, "ls").stdout.startswith("0 files")
    assert card("--slice", 0, "label").stdout == "\n"


@pytest.mark.parametrize(
    "machine",
    ["romwbw", "hd512", "rc2014", "rc2014-64", "z80-retro", "z80-mbc2", "ibm-3740", "z80pack-hd"],
)
def test_a_new_image_is_ready_for_files(sdpi, machine):
    sdpi("-d", "new.img", "format", "cpm", "--machine", machine, "--label", "Work")
    sdpi("-d", "new.img", "put", "-", "3:A.TXT", input=b"text")
    assert sdpi("-d", "new.img", "cat", "3:A.TXT").stdout == "text"
    assert sdpi("-d", "new.img", "label").stdout == "WORK\n"
    sdpi("-d", "new.img", "check")


@pytest.mark.parametrize(("name", "blocks"), [("DS0N00.DSK", 2040), ("DS0N01.DSK", 2044)])
def test_a_new_z80_mbc2_drive_is_of_the_kind_that_its_name_says(sdpi, name, blocks):
    sdpi("-d", name, "format", "cpm", "--machine", "z80-mbc2")
    with library.open(name) as disk:
        assert disk.volume().usage().free == blocks * 4096


@pytest.mark.parametrize("command", [("sector", "erase", 0, 1, "--yes"), ("backup", "copy.img")])
def test_a_command_for_the_whole_card_refuses_a_slice(card, command):
    assert "Drop --slice" in card("--slice", 1, *command, status=2).stderr


def test_a_stale_boot_record_in_the_romwbw_partition_is_no_volume(card, hd1k):
    poke(hd1k, 2048 * 512, peek(hd1k, 67584 * 512, 512))
    assert "README.TXT" in card("ls").stdout
    assert "BIG.DAT" in card("-V", 0, "ls").stdout
