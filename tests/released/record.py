"""Record a release's interface, and samples of what it stores. README.md says how to run this."""

import contextlib
import json
import lzma
import sys
import tempfile
from datetime import datetime
from pathlib import Path

import interface
from click.testing import CliRunner

import sdpi
from sdpi.block import SECTOR, SectorCache
from sdpi.cli import main
from sdpi.formats import open_volume
from tests.support.cuts import cut_states
from tests.support.volumes import KINDS, payload, populated, snapshot

CONFIGURATION = 'device = "sim:locked.img"\nhz = "8M"\n\n[pins]\nwp = "none"\ncd = "23:inverted"\n'
PASSWORD = {"SDPI_PASSWORD": "secret"}
BOARD = 'do = 5\nclk = 6\ndi = 13\ncs = 26\ncd = "21:inverted"\n'


def in_hex(mapping):
    return {key: None if data is None else data.hex() for key, data in mapping.items()}


def sectors_of(path):
    with open(path, "rb") as file:
        sectors = enumerate(iter(lambda: file.read(SECTOR), b""))
        return {lba: data for lba, data in sectors if data != bytes(SECTOR)}


def whole_volume(name, size):
    """Format a card as the command does, fill it, and note what the release reads back."""
    with open("card.img", "wb") as file:
        file.truncate(size)
    with sdpi.open("card.img") as disk:
        volume = disk.format(name, label=None if name == "mat" else "KEPT")
        sample = {"format": name, "size": size, "label": volume.label}
        if name == "mat":
            with volume.logger() as log:
                for n in range(130):
                    log.append(1_700_000_000 + n, n % 3, n * n - 50)
            sample["records"] = list(volume.records())
        else:
            load = {"load": 0x1800} if volume.keeps_load else {}
            when = datetime(2024, 2, 29, 12, 30, 10)
            volume.write_file("MONITOR.BIN", payload(1, 1500), modified=when, **load)
            volume.write_file("EMPTY", b"", modified=when)
            if volume.has_directories:
                volume.mkdir("/a folder")
                volume.write_file("/a folder/a rather long name.text", payload(2, 700))
            sample["files"] = in_hex(snapshot(volume))
            entry = volume.stat("MONITOR.BIN")
            sample["monitor"] = [entry.load, entry.modified and entry.modified.year]
    return sample | {"sectors": in_hex(sectors_of("card.img"))}


def interrupted_volumes(kind):
    """Cut a move and a replacement at every write, and note what the release then shows."""
    start, states = populated(kind), []
    changes = [
        lambda volume: volume.write_file(kind.path("OLD.DAT"), payload(3, 900)),
        lambda volume: volume.rename(kind.path("FIRST.DAT"), kind.path("OTHER.DAT")),
    ]
    if kind.nested:
        changes.append(lambda volume: volume.rename("/dir/sub", "/empty/moved"))
    for change in changes:
        end = start.copy()
        change(open_volume(SectorCache(end)))
        for state in cut_states(start, end):
            changed = {n: data for n, data in state.stored.items() if start.stored.get(n) != data}
            files = snapshot(open_volume(SectorCache(state.copy())))
            states.append({"sectors": in_hex(changed), "files": in_hex(files)})
    return {"format": kind.name, "size": kind.size, "sectors": in_hex(start.stored), "cuts": states}


def other_files():
    """A backup, and a simulated card that has a password, with the settings that name it."""
    Path("notes.txt").write_text("notes")
    for line in (
        "format fat12 --size 1M",
        "put notes.txt /",
        "backup backup.img.xz",
        "card password set",
        "card lock",
    ):
        result = CliRunner().invoke(main, ["-d", "sim:locked.img", *line.split()], env=PASSWORD)
        assert result.exit_code == 0, result.output
    names = ("backup.img.xz", "locked.img", "locked.img.json")
    files = {name: Path(name).read_bytes() for name in names}
    return in_hex(
        files | {"sdpi/config.toml": CONFIGURATION.encode(), "board.toml": BOARD.encode()}
    )


if __name__ == "__main__":
    folder = Path(sys.argv[1]).resolve()
    sizes = {
        "memsds": 9,
        "sfs": 288,
        "memdisk": 1,
        "mat": 2,
        "fat12": 2,
        "fat16": 32,
        "fat32": 64,
        "exfat": 8,
    }
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        offered = {
            "names": interface.public_names(),
            "commands": interface.commands(),
            "script": interface.run_script(),
        }
        stored = {
            "volumes": [whole_volume(name, size << 20) for name, size in sizes.items()],
            "interrupted": [interrupted_volumes(kind) for kind in KINDS],
            "files": other_files(),
        }
    parts = []
    for title, part in offered.items():  # one item a line
        items = part.items() if isinstance(part, dict) else enumerate(part)
        lines = ",\n".join(f"  {json.dumps(str(key))}: {json.dumps(item)}" for key, item in items)
        parts.append(f' "{title}": {{\n{lines}\n }}')
    (folder / "interface.json").write_text("{\n" + ",\n".join(parts) + "\n}\n")
    (folder / "stored.json.xz").write_bytes(lzma.compress(json.dumps(stored).encode()))
