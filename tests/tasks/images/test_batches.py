"""Whole disks out to a folder, and back onto another card."""

import errno
import json
from datetime import datetime
from pathlib import Path

import pytest

import sdpi
from sdpi import InputError, MemoryImage
from tests.support.cards import unpack_card
from tests.support.records import hex_file

NAMES = ["a", "A", "a.hex", "a~2", "/", "/a", ".", "..", "-r", " lead", "*", "x:y", "a", "CON\\"]


@pytest.fixture(autouse=True)
def in_a_scratch_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def contents(volume, *fields):
    files = [entry for entry in volume.walk() if not entry.is_dir]
    described = ([getattr(e, field) for field in ("path", "load", *fields)] for e in files)
    return sorted(zip(described, map(volume.read_file, files), strict=True))


@pytest.mark.parametrize(
    ("card", "field"), [("memsds-minos", "slot"), ("sfs-os", "exec"), ("sfs-tool", "exec")]
)
def test_a_card_that_its_own_machine_wrote(card, field, volume_of, tmp_path):
    with sdpi.open(unpack_card(card, tmp_path), read_only=True) as disk:
        old = disk.volume()
        new = volume_of(old.format)
        written = sdpi.load_all(old, "out")
        assert len(sdpi.save_all(new, "out")) == len(written) > 5
        assert contents(new, field) == contents(old, field)


def test_odd_names_repeats_times_and_empty_images(volume_of):
    old, new = volume_of("memsds"), volume_of("memsds")
    for n, name in enumerate(NAMES):
        when = datetime(2024, 1, n + 1)
        old.write_file("/" + name, b"x" * n, load=0x100 * n + 1, slot=127 - 3 * n, modified=when)
    steps = []
    written = sdpi.load_all(old, "out", progress=lambda *step: steps.append(step))
    assert len({name.lower() for name in written}) == len(NAMES)
    assert steps[-1] == (sum(range(len(NAMES))),) * 2
    for sources in ("out", sorted(Path("out").glob("*"))):  # the second time replaces each
        sdpi.save_all(new, sources)
        assert contents(new, "slot", "modified") == contents(old, "slot", "modified")


def test_a_full_disk(volume_of):
    old, new = volume_of("memsds"), volume_of("memsds")
    for slot in range(128):
        old.write_file("same", bytes([slot]), load=slot, slot=slot)
    sdpi.load_all(old, "out")
    new.write_file("in the way", b"1")
    with pytest.raises(OSError, match="No empty slot for 1 of") as refused:
        sdpi.save_all(new, "out")
    assert (refused.value.errno, new.listdir()) == (errno.ENOSPC, ["in the way"])
    new.remove("in the way")
    sdpi.save_all(new, "out")
    assert contents(new, "slot") == contents(old, "slot")


def test_another_image_is_not_put_out_of_its_slot(volume_of, caplog):
    old, new = volume_of("memsds"), volume_of("memsds")
    for name in ("first", "second"):
        sdpi.save(old, MemoryImage(0x1800, b"go"), name)
    sdpi.save(new, MemoryImage(0x2000, b"mine"), "mine")
    sdpi.load_all(old, "out")
    sdpi.save_all(new, "out")
    assert new.listdir() == ["mine", "second", "first"]
    assert "first goes in slot 2, not 0" in caplog.text


def test_a_name_that_sdpi_cannot_write_is_changed_with_a_warning(volume_of, caplog):
    Path("x.hex").write_text(hex_file((0x100, b"go")))
    index = {"x.hex": {"format": "memsds", "path": "caf\xe9", "slot": 5}}
    Path("sdpi-images.json").write_text(json.dumps(index))
    [entry] = sdpi.save_all(volume_of("memsds"), ".")
    assert (entry.name, entry.slot) == ("caf_", 5)
    assert "becomes 'caf_'" in caplog.text


def test_from_one_format_to_another(volume_of, caplog):
    fat, other_fat, memsds = volume_of("fat16"), volume_of("fat16"), volume_of("memsds")
    fat.mkdir("/roms")
    sdpi.save(fat, MemoryImage(0x1800, b"go"), "/roms/monitor.hex")
    fat.write_file("/game.prg", b"\x01\x08run")
    fat.write_file("/notes.txt", b"no address")
    sdpi.load_all(fat, "out")
    assert "Skipped /notes.txt" in caplog.text
    sdpi.save_all(memsds, "out")
    assert contents(memsds) == [(["game", 0x801], b"run"), (["monitor", 0x1800], b"go")]
    sdpi.save_all(other_fat, "out")
    assert sdpi.load(other_fat, "/roms/monitor.hex") == MemoryImage(0x1800, b"go")
    assert sdpi.load(other_fat, "/game.hex") == MemoryImage(0x801, b"run")


@pytest.mark.parametrize(
    ("name", "content", "complaint"),
    [
        ("z.hex", ":0100000041BF\n", "bad checksum"),
        ("z.hex", hex_file((0xFFFF, b"over")), "addresses end at 0xFFFF"),
        ("z.bin", "binary", "--address"),
        ("z" * 30 + ".hex", hex_file((0, b"go")), "Shorten it"),
        ("a.ihx", hex_file((0, b"go")), "would both be a"),
        ("sdpi-images.json", '{"a.hex": {"slot": 1}}', "index is damaged"),
        ("sdpi-images.json", "[1,\n", "line 2: the index is damaged"),
    ],
)
def test_one_bad_file_stops_the_batch_before_any_is_stored(name, content, complaint, volume_of):
    volume = volume_of("memsds")
    Path("in").mkdir()
    Path("in/a.hex").write_text(hex_file((0x100, b"go")))
    Path("in", name).write_text(content)
    with pytest.raises(InputError, match=complaint):
        sdpi.save_all(volume, "in")
    assert volume.listdir() == []
