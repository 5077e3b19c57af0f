"""The menu commands, with mtools and dosfstools as the other side."""

import json
import re
from pathlib import Path

import pytest

from tests.support.cards import blank_image
from tests.support.needs import run_tool
from tests.support.volumes import payload

PARTITION = "card.img@@1M"
TWO = "Asteroids\r\nASTERO~1.EEP\r\nPong\r\nPONG.EEP\r\n"


def make_card(size=12 << 20, options=("-F", "16"), table="start=2048, type=6"):
    blank_image(Path("card.img"), size)
    run_tool("sfdisk", "card.img", input=table.encode())
    run_tool("mkfs.fat", "--offset", 2048, *options, "card.img")


def program(name, size=32768):
    Path(name).write_bytes(payload(name, size))
    return name


def copy_in(name, data):
    run_tool("mcopy", "-o", "-i", PARTITION, "-", f"::{name}", input=data)


def on_card(name):
    return run_tool("mtype", "-i", PARTITION, f"::{name}").stdout


def root():
    return sorted(re.findall("::/(.*)", run_tool("mdir", "-b", "-i", PARTITION).stdout.decode()))


@pytest.fixture
def menu(sdpi):
    make_card()
    return lambda *args, **options: sdpi("-d", "card.img", "menu", *args, **options)


@pytest.fixture
def stocked(menu):
    for name in ("asteroids_demo_014.eeprom", "PONG.EEP"):
        copy_in(name, payload(name, 32768))
    copy_in("DIR.TXT", TWO.encode())
    return menu


def kinds(menu, *args):
    problems = json.loads(menu("check", "--json", *args, status=1).stdout)["problems"]
    return [problem["kind"] for problem in problems]


def test_add_lists_the_short_names_that_lead_to_the_programs(menu):
    names = [program(f"asteroids_demo_01{n}.eeprom") for n in (4, 5)]
    assert menu("add", *names).stderr == ""
    menu("add", program("pong.eep"), "--title", "Pong!")
    assert on_card("DIR.TXT") == (
        b"asteroids demo 014\r\nASTERO~1.EEP\r\nasteroids demo 015\r\nASTERO~2.EEP\r\n"
        b"Pong!\r\nPONG.EEP\r\n"
    )
    assert on_card("ASTERO~2.EEP") == Path(names[1]).read_bytes()
    menu("check")
    Path("volume.img").write_bytes(Path("card.img").read_bytes()[1 << 20 :])
    run_tool("fsck.fat", "-n", "volume.img")


def test_sdpi_formats_a_card_that_passes(sdpi):
    sdpi("-d", "sim:new.img", "format", "fat16", "--size", "64M")
    sdpi("-d", "new.img", "menu", "add", program("a.eeprom"))
    sdpi("-d", "new.img", "menu", "check")


def test_adding_again_replaces_the_program_and_keeps_its_lines(stocked):
    Path("asteroids_demo_014.eeprom").write_bytes(bytes(32768))
    stocked("add", "asteroids_demo_014.eeprom")
    assert (on_card("DIR.TXT"), on_card("ASTERO~1.EEP")) == (TWO.encode(), bytes(32768))


@pytest.mark.parametrize("item", ["asteroids", "astero~1.eep", "asteroids_demo_014.eeprom", "1"])
def test_remove_takes_the_lines_and_the_file(stocked, item):
    stocked("remove", item)
    assert (on_card("DIR.TXT"), root()) == (b"Pong\r\nPONG.EEP\r\n", ["DIR.TXT", "PONG.EEP"])


def test_a_file_that_is_still_wanted_stays(stocked):
    copy_in("DIR.TXT", f"{TWO}Pong again\r\nPONG.EEP\r\n".encode())
    assert "items 2, 3" in stocked("remove", "pong.eep", status=1).output
    stocked("remove", "3")
    stocked("remove", "1", "--keep-file")
    assert (on_card("DIR.TXT"), len(root())) == (b"Pong\r\nPONG.EEP\r\n", 3)


@pytest.mark.parametrize(
    ("saved", "problems"),
    [
        (TWO.replace("\r", "").strip().encode(), []),
        (f"{TWO}\r\n\r\n\x1a".encode(), []),
        (TWO.encode("utf-8-sig"), ["not-ascii"]),
        (TWO.encode("utf-16"), ["not-ascii"]),
        (TWO.encode("utf-16-be"), ["not-ascii"]),
        (TWO.replace("Pong", "Póng").encode("cp1252"), ["not-ascii"]),
        (TWO.replace("Pong", "\r\nPong ").encode(), ["blank-line"]),
        (TWO.replace("ASTERO~1.EEP", "asteroids_demo_014.eeprom").encode(), ["long-name"]),
    ],
)
def test_a_menu_from_any_editor_is_understood(stocked, saved, problems):
    copy_in("DIR.TXT", saved)
    listed = json.loads(stocked("list", "--json").stdout)
    assert [item["path"] for item in listed] == ["/asteroids_demo_014.eeprom", "/PONG.EEP"]
    if problems:
        assert kinds(stocked) == problems
    stocked("check", "--repair")
    assert on_card("DIR.TXT") == (TWO.encode() if problems else saved)


def test_check_reports_missing_files_and_wrong_sizes(stocked):
    copy_in("PONG.EEP", bytes(900))
    run_tool("mdel", "-i", PARTITION, "::ASTERO~1.EEP")
    assert kinds(stocked, "--repair") == ["missing-file", "wrong-size"]
    assert "(missing)" in stocked("list").output


def test_check_reports_another_end_of_chain(stocked):
    image = bytearray(Path("card.img").read_bytes())
    at = image.index(b"\xf8\xff\xff\xff", 1 << 20)
    image[image.index(b"\xff\xff", at + 4)] = 0xF8
    Path("card.img").write_bytes(image)
    assert kinds(stocked) == ["end-of-chain"]


@pytest.mark.parametrize(
    ("card", "problem"),
    [
        ({"options": ("-F", "12")}, "wrong-format"),
        ({"options": ("-F", "16", "-r", "1024")}, "wrong-root-size"),
        ({"size": 3 << 30, "options": ("-F", "16", "-a")}, "large-card"),
        ({"table": "card.img2: start=2048, type=6"}, "wrong-partition"),
        ({"table": "label: gpt\nstart=2048", "size": 13 << 20}, "wrong-partition"),
    ],
)
def test_a_card_that_the_loader_could_not_read(menu, card, problem):
    make_card(**card)
    assert "Warning: The" in menu("add", program("a.eeprom")).stderr
    assert kinds(menu) == [problem]


def test_other_formats_are_reported_and_refused(sdpi, menu):
    assert kinds(menu) == ["no-menu"]
    sdpi("-d", "card.img", "format", "memdisk", "--yes")
    assert kinds(menu) == ["wrong-partition", "wrong-format"]
    assert "FAT16" in menu("add", program("a.eeprom"), status=1).output


def test_bad_input_changes_nothing(stocked):
    before = Path("card.img").read_bytes()
    for args, clue in [
        (("add", program("a.eeprom"), program("b.binary", 900)), ".binary"),
        (("add", program("dir.txt")), "Rename"),
        (("add", program("é.eeprom")), "ASCII"),
        (("add", "a.eeprom", "--title", "two\nlines"), "one line"),
        (("remove", "Pong", "Tetris"), "Not in the menu"),
    ]:
        assert clue in stocked(*args, status=1).output
    assert Path("card.img").read_bytes() == before


def test_a_lost_line_is_pointed_out_and_nothing_is_guessed(stocked):
    copy_in("DIR.TXT", b"Asteroids\r\nASTERO~1.EEP\r\nNo file\r\nPong\r\nPONG.EEP\r\n")
    before = Path("card.img").read_bytes()
    for args in (["list"], ["add", program("a.eeprom")], ["remove", "1"], ["check", "--repair"]):
        assert 'line 3, "No file"' in stocked(*args, status=1).output
    assert Path("card.img").read_bytes() == before


def fill_card(leaving):
    last_line = run_tool("mdir", "-i", PARTITION).stdout.decode().strip().splitlines()[-1]
    copy_in("FILLER", bytes(int(re.sub(r"\D", "", last_line)) - leaving))


def test_a_program_that_cannot_be_listed_is_taken_back(menu):
    fill_card(leaving=32768)
    assert "DIR.TXT: The card" in menu("add", program("a.eeprom"), status=1).output
    assert root() == ["FILLER"]


def test_a_program_can_be_removed_from_a_full_card(stocked):
    fill_card(leaving=0)
    stocked("remove", "Asteroids")
    assert (on_card("DIR.TXT"), len(root())) == (b"Pong\r\nPONG.EEP\r\n", 3)
