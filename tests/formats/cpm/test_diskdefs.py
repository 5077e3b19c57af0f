"""Geometries from diskdefs files, judged by cpmtools."""

from pathlib import Path

import pytest

import sdpi as library
from sdpi.formats.cpm.diskdefs import INSTALLED, named_machine
from sdpi.volume.values import Settings
from tests.support.cards import unpack_card
from tests.support.needs import run_tool, tool
from tests.support.volumes import payload

PLAIN = {"seclen": 256, "tracks": 80, "sectrk": 16, "blocksize": 2048, "maxdir": 128, "boottrk": 2}
TEXT = "diskdef mine\n" + "".join(f"  {key} {value}\n" for key, value in PLAIN.items()) + "end\n"


def definition(**changes):
    lines = (f"  {key} {value}\n" for key, value in (PLAIN | changes).items() if value is not None)
    return f"diskdef mine\n{''.join(lines)}end\n"


def read(tmp_path, text, name="mine"):
    (tmp_path / "diskdefs").write_bytes(text if isinstance(text, bytes) else text.encode())
    return named_machine(Settings(geometry=name, diskdefs=str(tmp_path / "diskdefs")))


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"skew": 3},
        {"skewtab": "0,6,12,3,9,15,14,5,11,2,8,7,13,4,10,1"},
        {"seclen": 128, "sectrk": 26, "skew": 6, "boottrk": 3},
        {"seclen": 1024, "sectrk": 5, "skew": 2, "tracks": 160},
        {"dirblks": 4},
        {"logicalextents": 1},
        {"offset": "3trk", "os": 3},
        {"os": "isx"},
        {"seclen": 512, "sectrk": 18, "tracks": 160, "libdsk:format": "ibm1440"},
    ],
    ids=str,
)
def test_cpmtools_and_sdpi_read_each_others_files(changes, tmp_path):
    text = definition(**changes)
    machine, image = read(tmp_path, text), tmp_path / "disk.img"
    image.write_bytes(b"\xe5" * ((machine.start or 0) * 512 + machine.first.size))
    theirs, ours = payload(1, 40_001), payload(2, 50_003)
    (tmp_path / "theirs").write_bytes(theirs)
    run_tool("cpmcp", "-f", "mine", image, "theirs", "2:THEIRS", cwd=tmp_path)
    with library.open(image, diskdefs=tmp_path / "diskdefs") as disk:
        assert disk.volume().read_file("2:THEIRS") == theirs
        disk.volume().write_file("3:OURS", ours)
    run_tool("cpmcp", "-f", "mine", image, "3:OURS", "ours", cwd=tmp_path)
    assert (tmp_path / "ours").read_bytes() == ours


@pytest.mark.parametrize(
    "text",
    [
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        ("\ufeff" + TEXT.upper().replace("MINE", "mine")).encode(),
        TEXT.replace("end\n", "") + "diskdef broken\n seclen what\n",
        "# caf\xe9\n".encode("latin-1") + TEXT.replace("\n", "\t; note #2\n").encode(),
        definition(sides="alt", datarate="DD", FM="NO", **{"libdsk:format": "trdos640"}, skew=1),
        definition(boottrk="-", bootsec="0x20"),
        TEXT + definition(maxdir=64),
    ],
    ids=["utf-16", "capitals", "no end", "comments", "other keys", "bootsec", "twice"],
)
def test_untidy_files_mean_the_same(text, tmp_path):
    assert read(tmp_path, text) == read(tmp_path, TEXT)


@pytest.mark.parametrize(
    ("offset", "size"), [("640", 640), ("2KB", 2048), ("8M", 8 << 20), ("2T", 8192), ("3 sec", 768)]
)
def test_an_offset_has_units(offset, size, tmp_path):
    machine = read(tmp_path, definition(offset=offset))
    assert machine.start * 512 + machine.first.offset == size


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        (definition(maxdir=None), "has no maxdir"),
        (definition(tracks="8O"), "not a whole number"),
        (definition(ofset="8M"), "Did you mean offset"),
        (definition(offset="8G"), "add K, M"),
        (definition(blocksize=1024), "larger blocksize"),
        (definition(boottrk=80), "0 blocks"),
        (definition(skewtab="0,1,1"), "once in its skewtab"),
        (definition(sides="outout"), "without that line"),
        (definition(seclen=1024, **{"libdsk:format": "pcw720"}), "cannot follow"),  # MYZ80's
        (definition(**{"libdsk:format": "homemade"}), "cannot follow"),
        (definition(sectrk=0), "sectrk above 0"),
        (TEXT.replace("mine", "mines"), "Did you mean mines"),
        ("hello", "not a diskdefs file"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_a_faulty_definition_says_what_is_wrong(text, fault, tmp_path):
    with pytest.raises(library.InputError, match=fault):
        read(tmp_path, text)


@pytest.mark.parametrize(
    "wrong",
    [{"boottrk": 0}, {"boottrk": 1}, {"boottrk": 3}, {"blocksize": 8192}, {"logicalextents": 1}],
    ids=str,
)
def test_a_definition_that_is_a_little_wrong_does_not_write(wrong, tmp_path):
    right, image = {"sectrk": 32, "blocksize": 4096}, tmp_path / "disk.img"
    image.write_bytes(b"\xe5" * read(tmp_path, definition(**right)).first.size)
    for name in "AB":
        (tmp_path / name).write_bytes(payload(name, 20_000))
    run_tool("cpmcp", "-f", "mine", image, "A", "B", "0:", cwd=tmp_path)
    before = image.read_bytes()
    read(tmp_path, definition(**right | wrong))
    with (
        library.open(image, diskdefs=tmp_path / "diskdefs") as disk,
        pytest.raises(OSError, match="--geometry"),
    ):
        disk.volume().write_file("NEW", b"new")
    assert image.read_bytes() == before


def test_an_image_with_headers_is_not_taken_for_raw_sectors(tmp_path):
    (image := tmp_path / "game.dsk").write_bytes(b"MV - CPCEMU Disk-File".ljust(194_816, b"\xe5"))
    with (
        library.open(image, geometry="ibm-3740") as disk,
        pytest.raises(library.UnknownFormatError, match="raw image"),
    ):
        disk.volume()


@pytest.mark.parametrize("name", ["kpii", "apple-do", "memotech-type18", "z80pack-hdb"])
def test_the_file_that_cpmtools_installs_is_found(name):
    tool("cpmls")
    assert any(Path(path).exists() for path in INSTALLED)
    assert named_machine(Settings(geometry=name)).name == name


@pytest.mark.parametrize(
    ("changes", "options"),
    [({"offset": "9M"}, ()), ({"tracks": 2176, "boottrk": 1154}, ()), ({}, ("--slice", 1))],
)
def test_romwbws_own_definitions_reach_a_later_slice(sdpi, changes, options, tmp_path):
    card = unpack_card("cpm-romwbw-hd1k", tmp_path)
    hd1k = {"seclen": 512, "tracks": 1024, "blocksize": 4096, "maxdir": 1024}
    read(tmp_path, definition(**hd1k | changes))
    named = ("-d", card, "--diskdefs", "diskdefs", *options)
    sdpi(*named, "put", "-", "NEW.TXT", input=b"new")
    assert sdpi("-d", card, "--slice", 1, "cat", "NEW.TXT").stdout == "new"
    sdpi(*named, "format", "cpm", "--yes")
    assert sdpi("-d", card, "--slice", 1, "ls").stdout.startswith("0 files")
    assert "BIG.DAT" in sdpi("-d", card, "--slice", 0, "ls").stdout
    assert "README.TXT" in sdpi("-d", card, "ls").stdout


def test_a_new_image_of_any_geometry(sdpi, tmp_path):
    read(tmp_path, definition(skew=3))
    named = ("-d", "new.img", "--diskdefs", "diskdefs", "--geometry", "mine")
    sdpi(*named, "format", "cpm")
    sdpi(*named, "put", "diskdefs", "A.TXT")
    assert (tmp_path / "new.img").stat().st_size == 80 * 16 * 256
    assert b"a.txt" in run_tool("cpmls", "-f", "mine", "new.img", cwd=tmp_path).stdout
