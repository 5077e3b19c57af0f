"""An image file on a card's volume, used in place as a card of its own."""

import pytest

import sdpi as library
from sdpi.block.cache import SectorCache
from sdpi.layouts import open_volume
from sdpi.layouts.inside import image_inside
from sdpi.volume.values import Settings
from tests.support import cpm_machine as real
from tests.support.cards import blank_image
from tests.support.cpm import MIB, new_card
from tests.support.cpm_machine import RealCpm
from tests.support.cuts import cut_states
from tests.support.needs import run_tool
from tests.support.volumes import KINDS, mounted, payload, populated, snapshot

BY_NAME = {kind.name: kind for kind in KINDS}


def scatter(volume, path, data):
    """Store a file in pieces, with another file's between them."""
    piece = len(data) // 5 + 1
    with volume.open(path, "wb", buffering=0) as file, volume.open("/OTHER", "wb", 0) as other:
        for at in range(0, len(data), piece):
            file.write(data[at : at + piece])
            other.write(payload(at, 3000))


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("DS0N01.DSK", real.SEARLE_DATA),
        ("DS2N03.DSK", real.SEARLE_SYSTEM),
        ("USER.CPM", real.CPM_IDE),
    ],
)
def test_a_cpm_drive_on_a_fat_card(sdpi, name, parameters, tmp_path):
    sdpi("-d", "card.img", "format", "fat16", "--size", "20M", "--no-partition-table")
    (tmp_path / name).write_bytes(b"\xe5" * 8 * MIB)
    run_tool("mcopy", "-i", "card.img", name, "::", cwd=tmp_path)
    data = payload(1, 20_480)
    sdpi("-d", "sim:card.img", "--inside", name.lower(), "put", "-", "3:A.BIN", input=data)
    run_tool("fsck.fat", "-n", tmp_path / "card.img")
    run_tool("mcopy", "-i", "card.img", f"::{name}", "out.img", cwd=tmp_path)
    with RealCpm(tmp_path / "out.img", 0, parameters) as cpm:
        assert cpm.read(3, "A.BIN") == data


@pytest.mark.parametrize(("outer", "inner"), [("fat16", "fat12"), ("exfat", "memdisk")])
def test_a_cut_spoils_neither_the_image_nor_the_card(outer, inner, tmp_path):
    start = BY_NAME[outer].device()
    with mounted(start) as volume:
        scatter(volume, "/DISK.IMG", populated(BY_NAME[inner]).save(tmp_path / "i").read_bytes())
    start = start.copy()

    def inside(card):
        return open_volume(SectorCache(image_inside(card, "disk.img", Settings())))

    end = start.copy()
    with inside(end) as volume:
        volume.write_file("/OLD.DAT", payload("new", 2300))
    before, after = snapshot(inside(start)), snapshot(inside(end))
    assert before != after
    for state in cut_states(start, end):
        assert snapshot(inside(state)) in (before, after)
    assert mounted(end).read_file("/OTHER") == mounted(start).read_file("/OTHER")
    assert mounted(end).check() == []


def test_format_backup_and_restore_stay_within_the_file(sdpi, tmp_path):
    floppy = new_card(tmp_path / "floppy.img", "ibm-3740", 256256)
    sdpi("-d", floppy, "put", "-", "A.TXT", input=b"text")
    with library.open(blank_image(tmp_path / "card.img", 4 * MIB)) as disk:
        volume = disk.format("fat12")
        scatter(volume, "/A.DSK", floppy.read_bytes())
        other = volume.read_file("/OTHER")
    inside = ("-d", "card.img", "--inside", "A.DSK")
    sdpi(*inside, "backup", "--all", "copy.img")
    assert (tmp_path / "copy.img").read_bytes() == floppy.read_bytes()
    assert "A.DSK inside card.img" in sdpi(*inside, "format", "fat12", status=1).stderr
    assert "--size" in sdpi(*inside, "format", "fat12", "--size", "1M", "--yes", status=2).stderr
    sdpi(*inside, "format", "memdisk", "--yes")
    sdpi(*inside, "restore", "copy.img", "--yes")
    assert sdpi(*inside, "cat", "A.TXT").stdout == "text"
    assert sdpi("-d", "card.img", "cat", "OTHER").stdout_bytes == other
    sdpi("-d", "card.img", "check")


def test_a_missing_image_is_named(sdpi):
    sdpi("-d", "card.img", "format", "fat12")
    sdpi("-d", "card.img", "mkdir", "DIR")
    assert "NONE.DSK" in sdpi("-d", "card.img", "--inside", "NONE.DSK", "ls", status=1).stderr
    assert "directory" in sdpi("-d", "card.img", "--inside", "DIR", "ls", status=1).stderr
