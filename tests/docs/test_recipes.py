"""Each recipe does its job, as it stands on the page."""

import hashlib
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import sdpi
from sdpi.sim import SimulatedCard
from tests.support.cards import card_files, unpack_card
from tests.support.cpm import SLICES, new_card
from tests.support.cpm_machine import RealCpm
from tests.support.fat import mkfs_fat, mtools_fill, poke
from tests.support.manual import examples, run, stored, type_in
from tests.support.needs import ROOT

SENSOR = "/sys/class/thermal/thermal_zone0/temp"


def recipe(heading):
    return examples("docs/recipes.md", heading)


def test_real_cpm_runs_the_programs(socket, tmp_path):
    [drive] = [drive for drive in SLICES if str(drive) == "rc2014-1"]
    image = new_card(tmp_path / "card.img", drive.machine, drive.card_size)
    socket.card = SimulatedCard(image)
    print_and_return = bytes.fromhex("11 09 01 0E 09 CD 05 00 C9")
    Path("GAME.COM").write_bytes(print_and_return + b"The game.$")
    sdpi.write_image(sdpi.MemoryImage(0x100, print_and_return + b"Hello.$"), "hello.hex")
    Path("notes.txt").write_text("one\ntwo\n")
    for example in recipe("Put a program on a CP/M card"):
        run(example)
    with RealCpm(image, drive.sector, drive.parameters) as machine:
        assert "The game." in machine.type("GAME")
        assert "Hello." in machine.type("HELLO")
        assert machine.read(0, "GAME.TXT").startswith(b"one\r\ntwo\r\n\x1a")


def test_the_slots_of_a_minos_card_reach_a_new_card(socket, tmp_path):
    fetch, store = recipe("Copy every slot to another card")
    socket.card = SimulatedCard(unpack_card("memsds-minos", tmp_path))
    run(fetch)
    socket.card = SimulatedCard()
    type_in("sdpi format fat32")  # as it comes from the shop
    run(store)
    with sdpi.open() as disk:
        for file in card_files("memsds-minos"):
            volume = disk.volume(file["disk"])
            entry = volume.stat(f"@{file['slot']}")
            assert (entry.name, entry.load) == (file["name"], file["load"])
            assert hashlib.sha256(volume.read_file(entry)).hexdigest() == file["sha256"]


def test_backing_up_a_rom(socket, capsys):
    type_in("sdpi format memsds")
    Path("monitor.rom").write_bytes(b"\xc3\x00\x18")
    run(*recipe("Back up a ROM"))
    assert capsys.readouterr().out.endswith("is in slot 0\n")
    assert stored("@0") == b"\xc3\x00\x18"


def test_logging_to_a_file_until_the_card_is_pulled(sd_card, mocker):
    type_in("sdpi format fat16")
    [program] = recipe("Log to a CSV file")
    mocker.patch.object(Path, "read_text", side_effect=["21500", "22000", "0"])
    sleep = mocker.patch("time.sleep")
    sleep.side_effect = lambda _: sleep.call_count < 2 or sd_card.remove()
    with pytest.raises(sdpi.NoCardError):
        run(program)
    sd_card.insert()
    assert re.findall(rb"Z,(.*)\n", stored("/temperature.csv")) == [b"21.5", b"22.0"]


def test_the_services_command_line_logs_the_thermometer(monkeypatch, tmp_path):
    formatting, thermometer, unit = recipe("Run a logger as a service")
    monkeypatch.setenv("SDPI_DEVICE", f"sim:{tmp_path}/card.img")
    run(formatting)
    Path("sensor").write_text("21500\n")
    stop_after_one = "import sys, time\ntime.sleep = lambda seconds: sys.exit()\n"
    Path("thermometer.py").write_text(stop_after_one + thermometer.code.replace(SENSOR, "sensor"))
    Path("sdpi-env").symlink_to(sys.prefix)
    [line] = re.findall(r"^ExecStart=(.*)", unit.code.replace("/home/pi", str(tmp_path)), re.M)
    subprocess.run(shlex.split(line), check=True, env=os.environ | {"PYTHONPATH": str(ROOT)})
    assert type_in("sdpi log export --type f32 -").endswith("Z,1,21.5\n")


def test_a_log_reaches_pandas(socket, capsys):
    Path("in.csv").write_text("time,in,out\n2025-01-02 10:00,20,4\n2025-01-02 10:30,21,5\n")
    type_in("sdpi format mat")
    type_in("sdpi log append --type f32 in.csv")
    run(*recipe("Read a log into pandas"))
    words = capsys.readouterr().out.split()
    assert words == ["inside", "outside", "time", "2025-01-02", "10:00:00+00:00", "20.5", "4.5"]


def test_a_locked_card_is_turned_away_and_an_unlocked_one_filled(sd_card, mocker, capsys):
    type_in("sdpi format fat16")
    Path("handouts").mkdir()
    Path("handouts/notes.txt").write_text("notes")
    sd_card.write_protect_tab = True
    said = []

    def operator(_):
        said.extend(capsys.readouterr().out.splitlines())
        if len(said) == 2:
            raise KeyboardInterrupt
        if not sd_card.inserted:
            sd_card.write_protect_tab = False
            sd_card.insert()
        elif said and sd_card.write_protect_tab:
            sd_card.remove()

    mocker.patch("time.sleep", operator)
    with pytest.raises(KeyboardInterrupt):
        run(*recipe("React to the switches"))
    assert [line.split(".")[0] for line in said] == ["This card is locked", "Done"]
    assert stored("/handouts/notes.txt") == b"notes"


def test_the_sound_files_of_a_damaged_card_are_rescued(socket, tmp_path):
    tree = {"/BAD.JPG": b"b", "/SUB": None, "/SUB/GOOD.JPG": b"good"}
    mtools_fill(image := mkfs_fat(tmp_path, 12), tree)
    size_field = image.read_bytes().index(b"BAD     JPG") + 28
    poke(image, size_field, (90_000).to_bytes(4, "little"))
    socket.card = SimulatedCard(image)
    run(recipe("Rescue the files of a damaged card")[0], statuses=(0, 1))
    rescued = {str(path): path.read_bytes() for path in Path("rescued").rglob("*.JPG")}
    assert rescued == {"rescued/SUB/GOOD.JPG": b"good"}
    assert socket.card.sectors_written == 0


def test_a_repaired_copy_gives_up_the_files_behind_a_damaged_fat(socket, tmp_path):
    photo = bytes(range(256)) * 200
    mtools_fill(image := mkfs_fat(tmp_path, 12), {"/PHOTO.JPG": photo})
    first_fat = int.from_bytes(image.read_bytes()[14:16], "little") * 512
    poke(image, first_fat, bytes(512))
    socket.card = SimulatedCard(image)
    copying, repairing = recipe("Rescue the files of a damaged card")
    run(copying, statuses=(0, 1))
    assert not Path("rescued/PHOTO.JPG").exists()
    run(repairing)
    assert Path("rescued-after-repair/PHOTO.JPG").read_bytes() == photo


def test_the_fixture_serves_a_users_own_test():
    [example] = recipe("Test your own program")
    Path("test_mine.py").write_text(example.code)
    done = subprocess.run([sys.executable, "-m", "pytest"], capture_output=True, text=True)
    assert "1 passed" in done.stdout, done.stdout
