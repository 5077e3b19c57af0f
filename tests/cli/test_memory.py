import json
import shutil
from pathlib import Path

import pytest

from tests.support.cards import unpack_card
from tests.support.needs import ROOT
from tests.support.records import hex_file

MONITOR = ROOT / "docs" / "examples" / "monitor.hex"


@pytest.fixture(autouse=True)
def on_the_simulated_card(own_settings, monkeypatch, tmp_path):
    monkeypatch.setenv("SDPI_DEVICE", "sim:card.img")
    shutil.copy(MONITOR, tmp_path)


def listing(sdpi):
    return json.loads(sdpi("ls", "--json").stdout)


def test_the_five_commands(sdpi):
    status = json.loads(sdpi("status", "--json").stdout)
    assert status == {"card_present": True, "write_protected": False}
    sdpi("format", "memsds", "--yes")
    assert "slot 0" in sdpi("save", "monitor.hex", "Monitor v2").stdout
    assert "0x1800" in sdpi("ls").stdout
    sdpi("load", "Monitor v2", "back.hex")
    assert Path("back.hex").read_text() == MONITOR.read_text()
    assert set(listing(sdpi)[0]) == {"path", "size", "is_dir", "modified", "load", "slot"}


@pytest.mark.parametrize(
    ("format", "path"),
    [
        ("memsds", "monitor"),
        ("sfs", "A:MONITOR.COM"),
        ("memdisk", "/monitor.hex"),
        ("fat16", "/monitor.hex"),
        ("exfat", "/monitor.hex"),
    ],
)
def test_every_format_keeps_the_address(format, path, sdpi):
    sdpi("format", format)
    sdpi("save", "monitor.hex")
    assert [entry["path"] for entry in listing(sdpi)] == [path]
    sdpi("load", path, "back.bin")
    sdpi("save", "back.bin", "AGAIN.BIN", "--address", "$1800")
    sdpi("load", "AGAIN.BIN", "back.hex")
    assert Path("back.hex").read_text() == MONITOR.read_text()


@pytest.mark.parametrize("address", ["0x1800", "$1800", "1800h", "1800H", "6144"])
def test_addresses_as_people_type_them(address, sdpi):
    sdpi("format", "memsds")
    sdpi("save", "-", "typed", "--address", address, "--slot", 12, input=b"\1\2")
    assert [(entry["load"], entry["slot"]) for entry in listing(sdpi)] == [(0x1800, 12)]
    assert sdpi("load", "@12", "-").stdout_bytes == b"\1\2"


def test_gaps_are_reported(sdpi):
    sdpi("format", "memsds")
    saved = sdpi("save", "-", "gappy", input=":03180000010203DF\n:021805000405D8\n")
    assert "0x1803-0x1804 with FF" in saved.stderr


@pytest.mark.parametrize(
    ("arguments", "status", "complaint"),
    [
        (["monitor.hex", "--address", "0xFFF0"], 1, "0xFFF0 to 0x100"),
        (["monitor.hex", "--address", "18OO"], 2, "0x1800"),
        (["monitor.hex", "--address", "0800"], 2, "0x1800"),
        (["monitor.hex", "--range", "0x20-0x10"], 2, "0x1800-0x1FFF"),
        (["absent.hex"], 1, "absent.hex: No such file"),
        (["monitor.hex", "--slot", "200"], 1, "no slot 200"),
    ],
)
def test_a_refused_image_writes_nothing(arguments, status, complaint, sdpi):
    sdpi("format", "memsds")
    before = Path("card.img").stat().st_mtime_ns
    assert complaint in sdpi("save", *arguments, status=status).stderr
    assert Path("card.img").stat().st_mtime_ns == before


def test_repeated_and_slashed_names_all_come_off_the_card(sdpi, tmp_path):
    sdpi("-d", unpack_card("memsds-minos", tmp_path), "get", "-r", "/", "out")
    assert {path.name: path.stat().st_size for path in Path("out").iterdir()} == {
        "Stop watch": 1000,
        "Stop watch~9": 2,
        "one sector": 512,
        "I_O test 1.2": 4660,
        "short by a sector": 512,
        "big": 36864,
    }


@pytest.fixture
def two_files(sdpi):
    Path("a.hex").write_text(hex_file((0x1800, b"a's")))
    Path("b.hex").write_text(hex_file((0x2000, b"b's")))


def addresses(sdpi, *target):
    return {e["path"]: e["load"] for e in json.loads(sdpi(*target, "ls", "--json").stdout)}


@pytest.mark.parametrize(
    ("words", "stored", "said"),
    [
        (["a.hex", "b.hex"], {"a": 0x1800, "b": 0x2000}, "--name"),
        (["a.hex", "b.hex", "/"], {"a": 0x1800, "b": 0x2000}, ""),
        (["a.hex", "b.hex", "monitor.hex"], {"a": 0x1800, "b": 0x2000, "monitor": 0x1800}, ""),
        (["a.hex", "--name", "b.hex"], {"b.hex": 0x1800}, ""),
        (["a.hex", "b.hex", "--slot", 3], {"b.hex": 0x1800}, "b.hex is not saved"),
        (["a.hex", "a.hex"], {"a.hex": 0x1800}, ""),
        (["a.hex", "c.hex"], {"c.hex": 0x1800}, ""),
    ],
)
def test_a_second_file_is_never_quietly_taken_for_a_name(words, stored, said, two_files, sdpi):
    sdpi("format", "memsds")
    remarks = sdpi("save", *words).stderr
    assert said in remarks if said else not remarks
    assert addresses(sdpi) == stored


@pytest.mark.parametrize("which", [["/", "out"], ["*", "out"], ["a", "b", "out/"]])
def test_a_disk_goes_to_another_card_in_two_commands(which, two_files, sdpi):
    for card in ("one.img", "two.img"):
        sdpi("-d", card, "format", "memsds")
    sdpi("-d", "one.img", "save", "a.hex", "b.hex")
    assert "2 images" in sdpi("-d", "one.img", "load", *which).stdout
    sdpi("-d", "two.img", "save", "out")
    assert addresses(sdpi, "-d", "two.img") == {"a": 0x1800, "b": 0x2000}
    assert "folder" in sdpi("-d", "one.img", "load", "*", "all.hex", status=2).stderr


def test_a_binary_copy_says_what_it_lacks(two_files, sdpi):
    sdpi("format", "memsds")
    sdpi("save", "a.hex")
    assert "does not keep the address 0x1800" in sdpi("load", "a", "a.bin").stderr
    assert "--program" in sdpi("load", "a", "a.prg").stderr
    assert not sdpi("load", "a", "a.prg", "--program").stderr
    assert Path("a.prg").read_bytes() == b"\x00\x18a's"
    assert sdpi("load", "a", "-", "--range", "0x1801-0x1801").stdout == "'"


def test_records_that_put_copied_as_text_still_load(two_files, sdpi):
    sdpi("format", "fat16")
    sdpi("put", "a.hex", "A.HEX")
    sdpi("load", "A.HEX", "back.hex")
    assert Path("back.hex").read_text() == Path("a.hex").read_text()


@pytest.mark.parametrize("format", ["memsds", "sfs"])
def test_where_an_image_is_raw_such_text_loads_as_stored_with_a_warning(format, two_files, sdpi):
    sdpi("format", format)
    sdpi("put", "a.hex", "A.HEX")
    assert "`sdpi save`" in sdpi("load", "A.HEX", "back.bin").stderr
    assert Path("back.bin").read_bytes() == Path("a.hex").read_bytes()


def test_save_under_a_binary_name_on_fat_points_to_put(two_files, sdpi):
    sdpi("format", "fat16")
    assert "sdpi put" in sdpi("save", "a.hex", "/rom.bin").stderr


@pytest.mark.parametrize("pattern", ["*", "*.hex"])
def test_the_shell_may_list_a_folder_of_one_image(pattern, two_files, sdpi):
    sdpi("format", "memsds")
    sdpi("save", "a.hex", "I/O test", "--slot", 9)
    before = listing(sdpi)
    sdpi("load", "/", "out")
    sdpi("rm", "@9")
    sdpi("save", *sorted(Path("out").glob(pattern)))
    assert listing(sdpi) == before
