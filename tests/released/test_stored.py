"""Whatever the release stored still opens, whole."""

import json
import lzma
from pathlib import Path

import pytest

from sdpi.block import SECTOR
from sdpi.bus.board import load_board
from tests.support.volumes import KINDS, MemoryDevice, mounted, snapshot

STORED = json.loads(lzma.decompress(Path(__file__).with_name("stored.json.xz").read_bytes()))


def named(samples):
    return pytest.mark.parametrize("sample", samples, ids=[sample["format"] for sample in samples])


def from_hex(mapping, key=str):
    return {key(k): None if text is None else bytes.fromhex(text) for k, text in mapping.items()}


def device_of(sample, changed=None):
    sectors = from_hex(sample["sectors"] | (changed or {}), int)
    return MemoryDevice(sample["size"] // SECTOR, sectors)


@named(STORED["volumes"])
def test_a_volume_reads_as_it_did_and_takes_more(sample):
    volume = mounted(device_of(sample))
    assert (volume.format, volume.label, volume.check()) == (sample["format"], sample["label"], [])
    if "records" in sample:
        with volume.logger() as log:
            log.append(1_800_000_000, 9, 9)
        assert list(map(list, volume.records())) == [*sample["records"], [1_800_000_000, 9, 9]]
        return
    entry = volume.stat("MONITOR.BIN")
    assert [entry.load, entry.modified and entry.modified.year] == sample["monitor"]
    volume.write_file("NEW", b"new")
    assert snapshot(volume) == from_hex(sample["files"]) | {volume.stat("NEW").path: b"new"}


@named(STORED["interrupted"])
def test_a_change_that_was_cut_off_needs_no_repair(sample):
    [kind] = [kind for kind in KINDS if kind.name == sample["format"]]
    for cut in sample["cuts"]:
        volume, files = mounted(device_of(sample, cut["sectors"])), from_hex(cut["files"])
        assert snapshot(volume) == files
        volume.write_file(kind.path("NEW"), b"new" * 700)
        volume.remove(kind.path("LAST.DAT"))
        del files[kind.path("LAST.DAT")]
        assert volume.repair() == []
        assert snapshot(volume) == files | {kind.path("NEW"): b"new" * 700}


@pytest.fixture
def users_files(tmp_path):
    for name, data in from_hex(STORED["files"]).items():
        path = tmp_path / ("config" if name.startswith("sdpi/") else "") / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)


def test_the_configuration_leads_to_a_simulated_card_that_is_still_locked(users_files, sdpi):
    assert "password" in sdpi("cat", "/notes.txt", status=1).stderr
    sdpi("card", "unlock", env={"SDPI_PASSWORD": "secret"})
    assert sdpi("cat", "/notes.txt").stdout == "notes"


def test_a_backup_restores(users_files, sdpi, tmp_path):
    (tmp_path / "new.img").write_bytes(b"\xaa" * (1 << 20))
    sdpi("-d", "new.img", "restore", "backup.img.xz", "--yes")
    assert sdpi("-d", "new.img", "cat", "/notes.txt").stdout == "notes"


def test_a_board_file(users_files, tmp_path):
    board = load_board(tmp_path / "board.toml")
    assert (board.do, board.clk, board.di, board.cs, board.wp) == (5, 6, 13, 26, None)
    assert tuple(board.cd) == (21, True)
