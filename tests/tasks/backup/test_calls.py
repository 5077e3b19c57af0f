import gzip
import math
import os
from pathlib import Path

import pytest

import sdpi
from sdpi.bus.simulated import SimulatedSocket
from sdpi.sim import Fault, SimulatedCard
from tests.support.volumes import MIB, payload


@pytest.fixture(params=["card.img", "sim:card.img"])
def disk(request, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    Path("card.img").write_bytes(bytes(2 * MIB))
    with sdpi.open(request.param) as disk:
        disk.format("fat12").write_file("/file", payload(1, 30_000))
        yield disk


def test_the_disk_is_usable_after_each_job(disk, capsys):
    log = disk.volume().open("/log", "w")
    log.write("not yet flushed")
    sdpi.backup(disk, Path("card.img.xz"))
    assert sdpi.verify(disk, "card.img.xz")
    old = disk.volume()
    old.remove("/file")
    assert not sdpi.verify(disk, "card.img.xz")
    assert sdpi.restore(disk, "card.img.xz").written
    assert disk.device.read(0).endswith(b"\x55\xaa")
    assert sdpi.verify(disk, "card.img.xz").same
    assert disk.volume().read_file("/log") == b"not yet flushed"
    disk.volume().write_file("/more", b"more")
    assert disk.volume().listdir() == ["file", "log", "more"]
    with pytest.raises(sdpi.DeviceError, match="Open it again"):
        old.write_file("/stale", b"")
    assert capsys.readouterr() == ("", "")


def test_progress_rises_to_its_total(disk):
    for job in (sdpi.backup, sdpi.restore, sdpi.verify):
        calls = []
        job(disk, "copy.gz", progress=lambda *call, calls=calls: calls.append(call))
        done, totals = zip(*(call for call in calls if call[1]), strict=True)
        assert (list(done), set(totals)) == (sorted(done), {done[-1]})


def test_a_backup_that_its_callback_stops_is_resumed(disk):
    def stop(done, total):
        if done > total / 2 > 0:
            raise RuntimeError

    with pytest.raises(RuntimeError):
        sdpi.backup(disk, "copy.gz", progress=stop)
    calls = []
    sdpi.backup(disk, "copy.gz", progress=lambda done, total: total and calls.append(done / total))
    assert calls[0] > 0.5
    assert gzip.decompress(Path("copy.gz").read_bytes()) == Path("card.img").read_bytes()


def test_slips_and_second_thoughts_change_nothing(disk):
    def decline():
        raise RuntimeError

    sdpi.backup(disk, "copy.img")
    volume = disk.volume()
    volume.remove("/file")
    with pytest.raises(RuntimeError):
        sdpi.restore(disk, "copy.img", confirm=decline)
    with pytest.raises(FileExistsError):
        sdpi.backup(disk, "copy.img", replace=False)
    for job in (sdpi.backup, sdpi.restore, sdpi.verify):
        with pytest.raises(TypeError, match="disk must be a Disk"):
            job(volume, "copy.img")
        with pytest.raises(sdpi.InputError, match="the card itself"):
            job(disk, "card.img")
    assert volume.listdir() == []


def test_a_card_that_takes_no_writes_is_left_as_it_was(tmp_path):
    card = SimulatedCard(sectors=4096)
    with sdpi.open(SimulatedSocket(card)) as disk:
        disk.format("fat12")
        sdpi.backup(disk, tmp_path / "empty.img")
        disk.volume().write_file("/file", payload(1, 3000))
        sdpi.backup(disk, tmp_path / "full.img")
        card.faults.inject(Fault.REJECTED_WRITE, after=1, times=math.inf)
        with pytest.raises(sdpi.DeviceError):
            sdpi.restore(disk, tmp_path / "empty.img")
        assert sdpi.verify(disk, tmp_path / "full.img")


def test_a_confirmation_that_says_no_stops_the_restore(disk):
    sdpi.backup(disk, "old.img")
    disk.volume().write_file("/new", b"new")
    with pytest.raises(OSError, match="Not confirmed"):
        sdpi.restore(disk, "old.img", confirm=lambda: False)
    assert disk.volume().read_file("/new") == b"new"


def test_a_part_of_an_image_is_refused(disk):
    whole = Path("card.img").read_bytes()
    in_the_tables = whole.index(b"FAT12") + 1000
    Path("cut.img").write_bytes(whole[:in_the_tables])
    Path("big.zip.002").write_bytes(whole[in_the_tables:])
    for name, complaint in (("cut.img", "cut short"), ("big.zip.002", "no card's image")):
        with pytest.raises(sdpi.InputError, match=complaint):
            sdpi.restore(disk, name)
    assert disk.volume().listdir() == ["file"]


@pytest.mark.parametrize("job", [sdpi.backup, sdpi.restore, sdpi.verify])
def test_a_named_pipe_is_refused_without_waiting_for_it(disk, job):
    os.mkfifo("pipe")
    with pytest.raises(sdpi.InputError, match="not a pipe"):
        job(disk, "pipe")
