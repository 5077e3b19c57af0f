"""The board files, pictures, tables and overlay all say what the code says."""

import re
import runpy
from xml.etree import ElementTree

import pytest
from gpiozero.pins.mock import MockFactory

from sdpi.bus.board import BOARDS, HEADER_PIN, load_board
from tests.support.needs import ROOT, run_tool

every_board = pytest.mark.parametrize("name", BOARDS)
DRAW = runpy.run_path(str(ROOT / "hw/diagrams/draw.py"))

BASE_TREE = b"""/dts-v1/;
/ { aliases { }; gpio: gpio { gpio-controller; #gpio-cells = <2>; }; };
"""


def test_header_numbers_match_gpiozeros():
    pins = MockFactory().board_info.headers["J8"].pins
    assert [pins[number].name for number in HEADER_PIN] == [f"GPIO{n}" for n in range(28)]
    assert DRAW["HEADER"] == [pins[n].name.removeprefix("GPIO") for n in range(1, 41)]


def test_board_files():
    assert {path.stem: load_board(path) for path in ROOT.glob("hw/boards/*.toml")} == BOARDS


@every_board
def test_picture(name):
    picture = (ROOT / f"hw/diagrams/{name}.svg").read_text(encoding="utf-8")
    assert picture == DRAW["draw"](name), "run hw/diagrams/draw.py"
    shapes = {shape.get("id"): shape for shape in ElementTree.fromstring(picture)}
    for role, gpio in BOARDS[name].gpios().items():
        label, signal, _ = shapes[role].itertext()
        assert (label, signal) == (f"pin {HEADER_PIN[gpio]}, GPIO {gpio}", role.upper())
        pin = shapes[f"pin{HEADER_PIN[gpio]}"]
        x, y = (int(pin.get(axis)) + int(pin.get("width")) // 2 for axis in "xy")
        assert shapes[role][0].get("d").startswith(f"M{x} {y}L")


@every_board
def test_picture_shows_the_parts_and_supplies_that_the_text_asks_for(name):
    text = (ROOT / "wiring.md").read_text()
    shapes = {shape.get("id"): shape for shape in ElementTree.fromstring(DRAW["draw"](name))}
    pulled_up = re.findall(r"\w+", re.search(r"\| 10 kΩ.* each of (.*?) \|", text)[1])
    parts = {
        f"pull-up-{role.lower()}": ["10 kΩ", "to 3.3 V"] for role in pulled_up if role != "and"
    }
    parts["capacitor"] = [re.search(r"\| (\d+ nF)", text)[1], "to GND"]
    drawn = [part for part in shapes if part and part.startswith(("pull-up", "capacitor"))]
    assert {part: list(shapes[part].itertext()) for part in drawn} == parts
    section = text.split(f"## `{name}`")[1]
    for role, row, supply in (("vcc", "3.3 V", "3V3"), ("gnd", "Ground", "GND")):
        pin = re.search(rf"^\| {row} .* (\d+) \|$", section, re.MULTILINE)[1]
        assert next(shapes[role].itertext()) == f"pin {pin}"
        assert DRAW["HEADER"][int(pin) - 1] == supply


@every_board
def test_table(name):
    section = (ROOT / "wiring.md").read_text().split(f"## `{name}`")[1].split("\n## ")[0]
    assert f"(hw/diagrams/{name}.svg)" in section
    rows = re.findall(r"^\| (\w+) \|.*\| (\d+) \| (\d+) \|$", section, re.MULTILINE)
    assert {role.lower(): (int(gpio), int(pin)) for role, gpio, pin in rows} == {
        role: (gpio, HEADER_PIN[gpio]) for role, gpio in BOARDS[name].gpios().items()
    }


def test_overlay_compiles_cleanly_and_applies(tmp_path):
    base, overlay, tree = (tmp_path / name for name in ("base", "overlay", "tree"))
    run_tool("dtc", "-@", "-I", "dts", "-O", "dtb", "-o", base, input=BASE_TREE)
    source = ROOT / "hw/sdpi-hydra-overlay.dts"
    assert not run_tool("dtc", "-@", "-I", "dts", "-O", "dtb", "-o", overlay, source).stderr
    run_tool("fdtoverlay", "-i", base, "-o", tree, overlay)

    def get(node, name):
        return run_tool("fdtget", tree, node, name, text=True).stdout.split()

    (port,) = get("/aliases", "spi9")
    assert get(port, "compatible") == ["spi-gpio"]
    hydra = BOARDS["hydra"]
    for line, gpio in (("miso", hydra.do), ("sck", hydra.clk), ("mosi", hydra.di)):
        assert get(port, f"{line}-gpios")[:2] == [*get("/gpio", "phandle"), str(gpio)]
