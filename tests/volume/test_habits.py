"""What a Python programmer tries without reading the manual works, or says what is wrong."""

import array
import io
import os
import stat
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path, PurePosixPath

import pytest

import sdpi
from tests.support.cards import blank_image
from tests.support.volumes import KINDS, mounted, populated


@pytest.fixture
def disk(tmp_path):
    with sdpi.open(blank_image(tmp_path / "card.img", 9 << 20)) as disk:
        disk.format("FAT12", label="DATA").write_file("/a", b"data")
        yield disk


@pytest.mark.parametrize(
    ("argument", "slip"),
    [
        ("data", lambda disk: disk.volume().write_file("/a", "text")),
        ("data", lambda disk: disk.volume().write_file("/a", io.StringIO("text"))),
        ("data", lambda disk: disk.volume().write_file("/a", Path("file"))),
        ("data", lambda disk: disk.volume().write_file("/a", 5)),
        ("data", lambda disk: disk.device.write(0, "x" * 512)),
        ("lba", lambda disk: disk.device.read("0")),
        ("modified", lambda disk: disk.volume().write_file("/a", b"", modified="today")),
        ("modified", lambda disk: disk.volume().set_modified("/a", 1e30)),
        ("load", lambda disk: disk.volume().write_file("/a", b"", load="0x1800")),
        ("path", lambda disk: disk.volume().read_file(12)),
        ("path", lambda disk: disk.volume().remove(None)),
        ("target", lambda disk: disk.volume().rename("/a", ["/b"])),
        ("mode", lambda disk: disk.volume().open("/a", os.O_RDWR)),
        ("attributes", lambda disk: disk.volume().set_attributes("/a", 1)),
        ("label", lambda disk: setattr(disk.volume(), "label", b"DATA")),
        ("label", lambda disk: disk.format("fat12", label=2026)),
        ("kind", lambda disk: disk.format(32)),
        ("cluster_size", lambda disk: disk.format("fat12", cluster_size="4K")),
        ("date", lambda disk: disk.format("memdisk", date="2026-01-01")),
        ("index", lambda disk: disk.volume("0")),
        ("timeout", lambda disk: disk.wait_for_card("5")),
        ("target", lambda disk: sdpi.open(None)),
        ("hz", lambda disk: sdpi.open("sim:card.img", hz="4M")),
        ("payload", lambda disk: disk.volume().records("<IBi")),
        ("value_type", lambda disk: disk.volume().logger(float)),
    ],
)
def test_a_slip_names_its_argument_and_changes_nothing(argument, slip, disk):
    with pytest.raises((TypeError, sdpi.InputError), match=argument):
        slip(disk)
    assert disk.volume().read_file("/a") == b"data"


def test_slips_in_a_log(disk):
    volume = disk.format("MAT")
    with volume.logger("F32") as log:
        for argument, row in {
            "time": ("noon", 1, 2),
            "sensor": (9, "1", 2),
            "value": (9, 1, None),
        }.items():
            with pytest.raises(TypeError, match=argument):
                log.append(*row)
        log.append(datetime.fromtimestamp(1.7e9), 0, Decimal("2.5"))
        log.append(1.8e9, 1, 3)
        assert repr(log) == "<Logger of f32 values: 0 written, 2 waiting>"
    assert list(volume.records("f32", sensors=0, since=date(2020, 1, 1))) == [(1.7e9, 0, 2.5)]
    with pytest.raises(TypeError, match="until"):
        volume.records(until="2026-01-01")


def test_calls_for_another_format_say_so(disk):
    with pytest.raises(sdpi.UnknownFormatError, match="not a MAT log"):
        disk.volume().logger()
    with pytest.raises(sdpi.InputError, match="Only an SFS card"):
        disk.volume().extract_os()


def test_other_spellings_of_a_value_work(disk):
    with disk.volume() as volume:
        volume.write_file(PurePosixPath("/words"), array.array("H", [0x4141] * 3), modified=1.7e9)
        assert volume.read_file(b"/words") == b"AAAAAA"
        facts = volume.stat("/words")
        assert (facts.st_size, facts.st_mtime, stat.S_ISREG(facts.st_mode)) == (6, 1.7e9, True)


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_an_entry_serves_as_a_path(kind):
    volume = mounted(populated(kind))
    with volume.scandir(kind.root) as entries:
        first, second = [entry for entry in entries if entry.is_file()][:2]
    volume.write_file(first, b"new")
    volume.rename(first, second)
    assert volume.read_file(second) == b"new"
    assert not volume.exists(first)


def test_walk_says_that_it_is_not_os_walk(disk):
    with pytest.raises(TypeError, match=r"Unlike os\.walk"):
        [files for _, _, files in disk.volume().walk()]


@pytest.mark.parametrize(
    "pattern", ["*", "*/", "*/*", "**/*.txt", "**/", "d/**/*", "**/e/*", "?.t*"]
)
def test_glob_finds_what_pathlib_does(pattern, disk, tmp_path):
    volume, host = disk.format("fat12"), tmp_path / "tree"
    for path in map(Path, ["a.txt", "b.bin", "d/c.txt", "d/e/f.txt", "d/e/e/g.bin"]):
        (host / path.parent).mkdir(parents=True, exist_ok=True)
        (host / path).touch()
        volume.mkdir(path.parent, parents=True, exist_ok=True)
        volume.write_file(path, b"")
    expected = [f"/{path.relative_to(host)}" for path in host.glob(pattern) if path != host]
    assert sorted(entry.path for entry in volume.glob(pattern)) == sorted(expected)


def test_objects_say_what_they_are(disk, tmp_path):
    assert repr(disk) == f"<Disk '{tmp_path}/card.img'>"
    assert repr(disk.volume()) == f"<Volume fat12 'DATA' at sector {disk.partitions[0].start}>"
    with disk.volume().open("/a") as file:
        assert "name='/a' mode='r'" in repr(file)
    assert repr(sdpi.Payload("IH", "time, level")) == "Payload('<IH', ('time', 'level'))"


def test_every_public_name_can_be_had():
    assert all(getattr(sdpi, name).__name__ == name for name in sdpi.__all__)
    assert set(sdpi.__all__) <= set(dir(sdpi))
