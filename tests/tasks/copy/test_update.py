import os
import time
from datetime import datetime
from pathlib import Path

import pytest

import sdpi
from tests.support.volumes import KIND, KINDS, mounted, payload

ODD_MOMENT = 1_700_049_601.25
SIZE = 20_000
FAT, EXFAT = KIND["fat16"], KIND["exfat"]


@pytest.fixture(autouse=True)
def tree(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    Path("tree").mkdir()
    for n in range(20):
        write(f"tree/F{n}.DAT", payload(n, 100 if n else SIZE), ODD_MOMENT)


@pytest.fixture
def hours_later(mocker):
    mocker.patch("sdpi.tasks.copy.sameness.time").time.return_value = time.time() + 9000


def write(path, data, moment):
    Path(path).write_bytes(data)
    os.utime(path, (moment, moment))


def filled(kind):
    volume = mounted(device := kind.device())
    sdpi.put(volume, "tree/.", kind.root)
    volume.close()
    return device.copy()


def update(device, kind):
    with mounted(device) as volume:
        return [step.source for step in sdpi.put(volume, "tree/.", kind.root, update=True).steps]


def sectors(transfers):
    return sum(count for _, count in transfers)


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_one_changed_file_in_twenty_writes_under_twenty_sectors(kind, hours_later):
    device = filled(kind)
    assert (update(device, kind), device.writes) == ([], [])
    write("tree/F7.DAT", payload("new", 100), ODD_MOMENT - 3600)
    assert update(device, kind) == ["tree/./F7.DAT"]
    assert sectors(device.writes) < 20
    assert mounted(device).read_file(kind.path("F7.DAT")) == payload("new", 100)


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_get_fetches_what_differs(kind, hours_later):
    volume = mounted(filled(kind))
    Path("out").mkdir()
    sdpi.get(volume, kind.path("*"), "out")
    volume.write_file(kind.path("F3.DAT"), payload("new", 100))
    Path("out/F4.DAT").unlink()
    Path("out/F5.DAT").touch()
    report = sdpi.get(volume, kind.path("*"), "out", update=True)
    assert sorted(step.target for step in report.steps) == ["out/F3.DAT", "out/F4.DAT"]
    assert (len(report.unchanged), Path("out/F3.DAT").read_bytes()) == (18, payload("new", 100))


@pytest.mark.parametrize("kind", [FAT, EXFAT], ids=str)
def test_a_file_whose_time_agrees_is_not_read(kind, hours_later, mocker):
    device = filled(kind)
    sdpi.get(mounted(device), "/", "out")
    opened = mocker.spy(sdpi.Volume, "open")
    assert update(device, kind) == sdpi.get(mounted(device), "/", "out", update=True).steps == []
    assert not opened.called


@pytest.mark.parametrize("kind", [FAT, EXFAT], ids=str)
def test_another_time_zone_writes_nothing(kind, hours_later, set_zone):
    set_zone("CET-1")
    device = filled(kind)
    set_zone("IST-5:30")
    assert (update(device, kind), device.writes) == ([], [])


def test_two_changes_within_one_step_of_fats_clock():
    device = filled(FAT)
    write("tree/F7.DAT", payload("new", 100), ODD_MOMENT + 0.5)
    assert update(device, FAT) == ["tree/./F7.DAT"]


def test_exfats_finer_times_are_used(hours_later):
    device = filled(EXFAT)
    write("tree/F7.DAT", payload("new", 100), ODD_MOMENT + 0.5)
    assert update(device, EXFAT) == ["tree/./F7.DAT"]


@pytest.mark.parametrize("stuck", [datetime(1980, 1, 1), datetime(2000, 1, 1, 1)])
def test_a_logger_with_no_clock(stuck, hours_later):
    volume = mounted(FAT.device())
    for data in (b"old", b"new"):
        volume.write_file("/log", data, modified=stuck)
        sdpi.get(volume, "/log", "log", update=True)
        assert Path("log").read_bytes() == data


def test_a_programs_address_counts():
    volume = mounted(KIND["sfs"].device())
    for header, steps in [(b"\0\x08", 1), (b"\0\x08", 0), (b"\0\x09", 1)]:
        write("GAME.COM", header + b"code", ODD_MOMENT)
        assert len(sdpi.put(volume, "GAME.COM", "A:", update=True).steps) == steps
        assert len(sdpi.get(volume, "A:GAME.COM", "copy", update=True).steps) == steps
