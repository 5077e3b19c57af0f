"""Each page's examples run as they stand, on the card and files that the page assumes."""

import shutil
import textwrap
from pathlib import Path

import fsspec
import pytest

import sdpi
from sdpi.sim import SimulatedCard
from sdpi.tasks.filesystem import CardFileSystem
from tests.support.manual import PAGES, examples, run, stored, type_in
from tests.support.needs import ROOT


@pytest.fixture(autouse=True)
def files(socket, in_a_scratch_folder):
    shutil.copy(ROOT / "docs/examples/monitor.hex", ".")
    for name in ("photos/cat.jpg", "games/chess", "notes.txt", "hello.com", "GAME.COM"):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_bytes(b"\x00\x08" + name.encode())


def prepare(*commands):
    for command in commands:
        type_in(f"sdpi {command}")


def run_page(page, heading=None):
    found = [example for example in examples(page, heading) if example.language]
    assert found
    for example in found:
        run(example)


def test_the_readme_shows_what_the_demo_prints():
    [shown] = [example for example in examples("README.md") if example.language == "console"]
    prepare("format memsds")
    run(shown)


def test_the_first_steps(capsys):
    shutil.copytree(ROOT / "docs/examples", "docs/examples")
    run_page("README.md", "First steps")
    assert Path("copy.hex").read_bytes() == Path("monitor.hex").read_bytes()
    assert capsys.readouterr().out == "['monitor.hex', 'log.txt']\n"


def test_the_library(capsys):
    run_page("docs/library.md")
    first, last = capsys.readouterr().out.splitlines()
    assert first == "['log.txt']"
    assert "reading 199.txt" in last


def test_the_configuration_file(tmp_path):
    [settings] = examples("docs/commands.md", "The configuration file")
    (tmp_path / "config/sdpi").mkdir(parents=True)
    (tmp_path / "config/sdpi/config.toml").write_text(settings.code)
    assert "8 MHz" in type_in("sdpi info")


def test_files():
    prepare("format exfat")
    run_page("docs/files.md")
    assert Path("rescued/cat.jpg").read_bytes() == Path("photos/cat.jpg").read_bytes()
    assert Path("copy/z80/monitor.hex").read_bytes() == stored("/roms/z80/monitor.hex")


def test_memory_images(capsys):
    prepare("format memsds")
    run_page("docs/images.md")
    assert capsys.readouterr().out == "0x1800 105\n"


def test_backup(socket, capsys):
    socket.card = SimulatedCard(sectors=4096)
    prepare("format fat12", "put notes.txt /")
    run_page("docs/backup.md")
    assert capsys.readouterr().out == "['notes.txt']\n"


def test_fsspec(capsys):
    fsspec.register_implementation("sdpi", CardFileSystem, clobber=True)
    Path("log.csv").write_text("celsius\n20\n22\n")
    prepare("format fat16", "put log.csv /")
    run_page("docs/fsspec.md")
    assert b"mean,21.0" in stored("/summary.csv")
    assert "/summary.csv" in capsys.readouterr().out


def test_memsds():
    run_page("docs/memsds.md")
    assert len(stored("@0", index=3)) == 105


def test_sfs(socket):
    socket.card = SimulatedCard(sectors=1 << 20)
    Path("rom.raw").write_bytes(bytes(range(256)) * 32)
    shutil.copy("monitor.hex", "game.hex")
    run_page("docs/sfs.md")
    assert stored("B:HELLO.COM") == b"hello.com"
    assert len(stored("C:GAME.COM")) == 105


def test_memdisk():
    run_page("docs/memdisk.md")
    assert Path("files/games/chess").read_bytes() == Path("games/chess").read_bytes()


def test_the_hydra_menu(socket, capsys):
    socket.card = SimulatedCard(kind="sdsc-v2")
    Path("asteroids_demo_014.eeprom").write_bytes(bytes(32768))
    run_page("docs/hydra-menu.md")
    assert capsys.readouterr().out == "['Asteroids'] []\n"


def test_mat(capsys):
    Path("readings.csv").write_text("time,inside\n2025-01-02 10:00,20.5\n")
    Path("thermometer").write_text("#!/bin/sh\necho now,1,21\n")
    Path("thermometer").chmod(0o755)
    run_page("docs/mat.md")
    assert "2025-01-02T10:00:00Z,20.5" in Path("table.csv").read_text()
    assert capsys.readouterr().out.endswith(" 1 21.5\n")


def test_fat():
    prepare("format fat16", "mkdir /LOGS", "put notes.txt /LOGS/today.csv")
    prepare("-d card.img format fat12")
    *first, thorough = examples("docs/fat.md")
    for example in first:
        run(example)
    assert Path("today.csv").read_bytes() == Path("notes.txt").read_bytes()
    prepare("mkdir /LOGS", "put notes.txt /LOGS/old.csv")
    run(thorough)
    with sdpi.open() as disk:
        assert (disk.volume().label, disk.volume().listdir("/LOGS")) == ("LOGS", [])


def test_the_card_protocol(capsys):
    first, raw_commands = examples("docs/protocol.md")
    run(first._replace(code=first.code + textwrap.indent(raw_commands.code, "    ")))
    assert capsys.readouterr().out == "sdhc 524288 SIMSD\n"


def test_the_simulator():
    run_page("docs/simulator.md")  # it makes its own assertions


def test_the_examples_pass_mypy(tmp_path):
    api = pytest.importorskip("mypy.api")
    programs = []
    for page in PAGES:
        for number, example in enumerate(examples(page)):
            if example.language != "python":
                continue
            if "import " in example.code:  # otherwise it carries on from the one before
                programs.append(tmp_path / f"{Path(page).stem.replace('-', '_')}_{number}.py")
            with programs[-1].open("a") as file:
                file.write(example.code)
    settings = tmp_path / "mypy.ini"
    settings.write_text(
        f"[mypy]\nmypy_path = {ROOT}\ncache_dir = {ROOT}/.mypy_cache/examples\n"
        "check_untyped_defs = True\nfollow_imports = silent\nno_site_packages = True\n"
        "ignore_missing_imports = True\n[mypy-sdpi.*]\nignore_missing_imports = False\n"
    )
    report, errors, status = api.run(["--config-file", str(settings), *map(str, programs)])
    assert status == 0, report + errors
