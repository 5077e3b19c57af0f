"""Power cuts in changes that span several sectors of the directory, as sdpi and CP/M see them."""

from functools import cache

import pytest

import sdpi
from sdpi.layouts.formatting import Formatting
from sdpi.volume.values import FormatRequest, Settings
from tests.support import cpm_machine as real
from tests.support.cpm_machine import RealCpm
from tests.support.cuts import cut_states
from tests.support.volumes import MemoryDevice, mounted, payload

# On this disk an entry holds 16K and a sector as few as four entries, so 70K is a large file.
LARGE, NEW = payload("large", 70_000), payload("new", 82_000)
DIRECTORY = range(13, 20)


def append(volume):
    with volume.open("LARGE.DAT", "ab") as file:
        file.write(NEW[:30_000])


OPERATIONS = {
    "create": lambda volume: volume.write_file("NEW.DAT", NEW),
    "replace": lambda volume: volume.write_file("LARGE.DAT", NEW),
    "shrink": lambda volume: volume.write_file("LARGE.DAT", b"small"),
    "grow": lambda volume: volume.write_file("S0", NEW),
    "gather": lambda volume: volume.write_file("S0", NEW[:40_000]),
    "append": append,
    "rename": lambda volume: volume.rename("LARGE.DAT", "3:OTHER.BIN"),
    "rename-over-small": lambda volume: volume.rename("LARGE.DAT", "S0"),
    "rename-over-large": lambda volume: volume.rename("S0", "LARGE.DAT"),
    "rename-between-sectors": lambda volume: volume.rename("S0", "S7"),
    "delete": lambda volume: volume.remove("LARGE.DAT"),
}


@cache
def crowded(spacing):
    """Return a disk with a large file, on which only every `spacing`th slot is free."""
    device = MemoryDevice(501)
    Formatting(device, FormatRequest("cpm", settings=Settings(geometry="ibm-3740"))).run()
    volume = mounted(device)
    for number in range(64):
        volume.write_file(f"S{number}", b"%d" % number if number in (0, 7) else b"")
    for number in range(8, 64, spacing):
        volume.remove(f"S{number}")
    volume.write_file("LARGE.DAT", LARGE)
    return device.copy()


def snapshot(volume):
    files = (entry for user in ("0:", "3:") for entry in volume.scandir(user))
    return {entry.path: volume.read_file(entry) if entry.size else b"" for entry in files}


def states(start, end):
    """Data goes to free blocks, so only the cuts that change the directory differ."""
    directories = {}
    for state in cut_states(start, end):
        directories.setdefault(tuple(state.stored.get(lba) for lba in DIRECTORY), state)
    return directories.values()


@pytest.mark.parametrize(
    ("name", "spacing"),
    [(name, 1) for name in OPERATIONS] + [("replace", 3), ("rename-over-large", 3)],
)
def test_a_cut_leaves_the_old_files_or_the_new(name, spacing, tmp_path):
    start = crowded(spacing)
    end = start.copy()
    OPERATIONS[name](mounted(end))
    before, after = snapshot(mounted(start)), snapshot(mounted(end))
    changed = {path for path in {*before, *after} if before.get(path) != after.get(path)}
    for number, state in enumerate(states(start, end)):
        found = snapshot(mounted(state))
        assert found in (before, after)

        # Before any repair, CP/M has the old or the new contents whole, if by another name.
        with RealCpm(state.save(tmp_path / "cut.img"), 0, real.IBM_3740) as machine:
            for path in changed & before.keys() & after.keys():
                others = [path.partition(".")[0] + ".$$$", *(changed - after.keys())]
                read = (machine.read(int(p[0]), p[2:]) for p in (path, *others))
                first = next(data for data in read if data is not None)
                assert first.rstrip(b"\x1a") in (before[path], after[path])

        volume = mounted(state)
        if number % 2:
            volume.repair()
        else:
            volume.set_attributes("S1", "")  # any change finishes the last one first
        assert (snapshot(volume), volume.check()) == (found, [])


def test_a_cut_in_the_repair_changes_nothing_either():
    start = crowded(3)
    end = start.copy()
    OPERATIONS["replace"](mounted(end))
    cuts = [s for s in states(start, end) if "being replaced" in str(mounted(s).check())]
    for cut in (cuts[0], cuts[-1]):
        mended = cut.copy()
        mounted(mended).repair()
        for state in states(cut, mended):
            assert snapshot(mounted(state)) == snapshot(mounted(end))


@pytest.mark.parametrize("name", ["gather", "append", "rename-between-sectors"])
def test_a_change_that_fits_one_sector_needs_no_other_name(name):
    start = crowded(1)
    end = start.copy()
    OPERATIONS[name](mounted(end))
    for state in states(start, end):
        assert {problem.kind for problem in mounted(state).check()} <= {"repeated-entry"}


def test_a_replacement_that_no_longer_fits_keeps_its_temporary_name(tmp_path):
    start = crowded(3)
    end = start.copy()
    OPERATIONS["replace"](mounted(end))
    cuts = (
        state for state in states(start, end) if "being replaced" in str(mounted(state).check())
    )
    image = list(cuts)[len(DIRECTORY) // 2].save(tmp_path / "cut.img")
    with RealCpm(image, 0, real.IBM_3740) as machine:
        machine.type(*(f"SAVE 0 MORE{number}" for number in range(20)))
    with sdpi.open(image) as disk:
        assert disk.volume().repair() == []
        assert disk.volume().read_file("LARGE.$$$") == NEW
