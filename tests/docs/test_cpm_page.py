"""The CP/M page's examples, each on the kind of card that it is written for."""

import json
from pathlib import Path

import pytest

import sdpi
from sdpi.formats.cpm.machines import MACHINES
from tests.support.cards import blank_image
from tests.support.cpm import MIB, new_card
from tests.support.manual import examples, run, type_in


@pytest.fixture(autouse=True)
def card_and_program(monkeypatch, in_a_scratch_folder):
    monkeypatch.setenv("SDPI_DEVICE", "card.img")
    Path("GAME.COM").write_bytes(b"the game")


def run_the_example_for(machine):
    [example] = [e for e in examples("docs/cpm.md") if e.introduction.startswith(f"**{machine}")]
    run(example)


def game(path="GAME.COM", slice=None, inside=None):
    with sdpi.open("card.img", inside=inside) as disk:
        return disk.volume(slice=slice).read_file(path)


def test_romwbw():
    new_card(Path("card.img"), "romwbw-hd1k", 25 * MIB)
    run_the_example_for("RomWBW")
    assert game("3:GAME.COM", slice=1) == b"the game"


def test_rc2014():
    new_card(Path("card.img"), "rc2014", 124 * MIB)
    type_in("sdpi --slice 1 put GAME.COM NOTES.TXT")
    run_the_example_for("RC2014")
    assert game(slice=1) == Path("notes.txt").read_bytes() == b"the game"


@pytest.mark.parametrize(
    ("machine", "file"), [("Z80-MBC2", "DS0N01.DSK"), ("CP/M-IDE", "CPM/USER.CPM")]
)
def test_a_drive_that_is_a_file(machine, file):
    drive = new_card(Path("drive"), machine.lower().replace("/", ""), 8 * MIB)
    with sdpi.open(blank_image(Path("card.img"), 32 * MIB)) as disk:
        disk.format("fat16").mkdir("CPM")
        disk.volume().write_file(file, drive.read_bytes())
    run_the_example_for(machine)
    assert game(inside=file) == b"the game"


def test_an_image_of_one_drive():
    new_card(Path("disk.img"), "ibm-3740", 256256)
    run_the_example_for("An image")
    assert Path("files/0/GAME.COM").read_bytes() == b"the game"


def test_python():
    new_card(Path("romwbw.img"), "romwbw-hd1k", 25 * MIB)
    drive = new_card(Path("drive"), "z80-mbc2", 8 * MIB)
    with sdpi.open(blank_image(Path("mbc2.img"), 32 * MIB)) as disk:
        disk.format("fat16").write_file("DS0N01.DSK", drive.read_bytes())
    run(*[example for example in examples("docs/cpm.md") if example.language == "python"])
    assert type_in("sdpi -d romwbw.img --slice 1 cat --text 3:HELLO.TXT") == "Hello\n"


def test_formatting():
    new_card(Path("card.img"), "romwbw-hd1k", 34 * MIB)
    type_in("sdpi put GAME.COM GAME.COM")
    run(*examples("docs/cpm.md", "Formatting"))
    assert "GAME" not in type_in("sdpi ls")
    assert "rc2014" in type_in("sdpi -d new.img info")


@pytest.mark.parametrize("machine", MACHINES)
def test_the_geometry_that_info_shows_works_as_an_option(machine):
    type_in(f"sdpi format cpm --machine {machine}" + " --slices 2" * (MACHINES[machine].slices > 1))
    shown = json.loads(type_in(f"sdpi --geometry {machine} info --json"))["slices"][:2]
    assert shown
    for drive in shown:
        type_in(f"sdpi --geometry {drive['geometry']} --slice {drive['slice']} put GAME.COM 0:")
        assert "GAME.COM" in type_in(f"sdpi --geometry {machine} --slice {drive['slice']} ls")
