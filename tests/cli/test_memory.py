import json
import shutil
from pathlib import Path

import pytest

from tests.support.cards import unpack_card
from tests.support.needs import ROOT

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
