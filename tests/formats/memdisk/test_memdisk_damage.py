"""Damaged MEMDISK volumes, and power cuts where a pointer lies across two sectors."""

import struct

import pytest

import sdpi
from sdpi.layouts import open_volume
from sdpi.layouts.formatting import Formatting
from sdpi.volume.values import FormatRequest, Settings
from tests.support.cuts import cut_states
from tests.support.memdisk import Reading, area, device_of, entry, foreign, formatted, image_of
from tests.support.volumes import MemoryDevice, mounted, payload, snapshot

E0A0 = 0xE0A0_0000
FILES = {"/a": b"0123456789", "/d": None, "/d/b": b"bb", "/d/c": b""}
NEW = payload("new", 700)
FREE_COUNT, FIRST_FREE = 20, 24


def specimen(shift):
    """Each structure starts `shift` bytes before the end of a sector."""
    a, d, b, c, a1, a2, b1 = (512 * n - shift for n in range(1, 8))
    structures = {
        a: entry(b"a", E0A0 + d, length=10, first=E0A0 + a1),
        d: entry(b"d", kind=0x80, first=E0A0 + b),
        b: entry(b"b", E0A0 + c, parent=E0A0 + d, length=2, first=E0A0 + b1),
        c: entry(b"c", parent=E0A0 + d),
        a1: area(b"01234", E0A0 + a2),
        a2: area(b"56789"),
        b1: area(b"bb"),
    }
    return foreign(structures, E0A0 + a)


def damaged(offset, value):
    image = specimen(0)
    struct.pack_into("<I", image, offset, value)
    return device_of(image)


def update(path, size, data):
    def change(volume):
        with volume.open(path, "ab") as file:
            file.truncate(size)
            file.write(data)

    return change


def relabel(volume):
    volume.label = "x" * 45


CHANGES = {
    "create": lambda volume: volume.write_file("/d/new", NEW),
    "replace": lambda volume: volume.write_file("/d/b", NEW),
    "append": update("/a", 10, NEW),
    "truncate": update("/a", 3, b""),
    "delete-first": lambda volume: volume.remove("/d/b"),
    "delete-last": lambda volume: volume.remove("/d/c"),
    "rename": lambda volume: volume.rename("/d/c", "/d/e"),
    "rename-directory": lambda volume: volume.rename("/d", "/a longer name"),
    "rename-over-next": lambda volume: volume.rename("/d/b", "/d/c"),
    "rename-over-previous": lambda volume: volume.rename("/d/c", "/d/b"),
    "move": lambda volume: volume.rename("/a", "/d/a"),
    "move-over": lambda volume: volume.rename("/d/b", "/a"),
}


def assert_every_cut_is_survived(start, change, base=0xE0A0):
    end = start.copy()
    change(mounted(end))
    before, after = snapshot(mounted(start)), snapshot(mounted(end))
    assert Reading({base: image_of(end)}).files == after
    for state in cut_states(start, end):
        found = snapshot(mounted(state))
        assert found in (before, after)
        # Software that knows nothing of sdpi's marker may also see a moved entry's old name.
        theirs = Reading({base: image_of(state)}).files
        assert found.items() <= theirs.items() <= before.items() | after.items()
        repaired = state.copy()
        assert mounted(repaired).repair() == []
        for again in cut_states(state, repaired):
            assert snapshot(mounted(again)) == found
        reading = Reading({base: image_of(repaired)})
        assert (reading.files, reading.assert_sound()) == (found, 0)


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("shift", [0, 1, 5, 13, 17, 25])
def test_a_cut_never_tears_a_field_that_other_software_left_across_sectors(shift, change):
    assert_every_cut_is_survived(device_of(specimen(shift)), CHANGES[change])


def test_a_cut_while_a_longer_label_moves_files_out_of_its_way():
    start = formatted(2048, base=0xE0A0)
    mounted(start).write_file("/a", NEW)
    assert_every_cut_is_survived(start.copy(), relabel)


@pytest.mark.parametrize("filling", [True, False])
def test_a_volume_with_no_pointer_left_keeps_its_base_and_its_size(filling):
    start = formatted(1024, base=0xE0A0)
    data = bytes(mounted(start).usage().free - len(entry(b"all")))
    if filling:
        assert_every_cut_is_survived(start, lambda volume: volume.write_file("/all", data))
    else:
        mounted(start).write_file("/all", data)
        assert_every_cut_is_survived(start.copy(), lambda volume: volume.remove("/all"))


def test_an_interrupted_volume_does_not_forget_an_empty_chip():
    start, chip = MemoryDevice(2), MemoryDevice(2)
    Formatting(start, FormatRequest("memdisk", settings=Settings({0xE0A2: chip}))).run()
    start, end = start.copy(), start.copy()
    empty = open_volume(start, areas={0xE0A2: chip}).usage()
    open_volume(end, areas={0xE0A2: chip.copy()}).mkdir("/d")
    state = next(cut_states(start, end))
    with pytest.raises(sdpi.DamagedVolumeError, match="--area"):
        open_volume(state).mkdir("/d")
    volume = open_volume(state, areas={0xE0A2: chip})
    assert [problem.kind for problem in volume.check()] == ["interrupted-change"]
    assert (volume.repair(), volume.usage()) == ([], empty)


@pytest.mark.parametrize(
    ("offset", "value", "kinds"),
    [
        (FREE_COUNT, 5, ["wrong-free-count"]),
        (FIRST_FREE, 0, ["leaked-space", "wrong-free-count"]),
        (FIRST_FREE, E0A0 + 34, ["leaked-space", "wrong-free-count"]),
        (FIRST_FREE, E0A0 + 2560, ["bad-free-chain"]),
        (34, E0A0 + 34, ["bad-free-chain"]),
        (1536 + 8, E0A0 + 512, ["wrong-parent"]),
    ],
)
def test_free_space_and_parents_are_repaired(offset, value, kinds):
    device = damaged(offset, value)
    volume = mounted(device)
    assert [problem.kind for problem in volume.check()] == kinds
    if kinds == ["bad-free-chain"]:
        with pytest.raises(sdpi.DamagedVolumeError, match="check --repair"):
            volume.write_file("/new", NEW)
    assert volume.repair() == []
    reading = Reading({0xE0A0: image_of(device)})
    assert (reading.files, reading.assert_sound()) == (FILES, 0)


@pytest.mark.parametrize(
    ("offset", "value"),
    [
        pytest.param(2048, E0A0 + 1536, id="entries-loop"),
        pytest.param(1024 + 16, E0A0 + 512, id="directory-holds-its-parent"),
        pytest.param(3584, E0A0 + 3584, id="areas-loop"),
        pytest.param(1536 + 16, E0A0 + 3072, id="files-cross"),
        pytest.param(1536 + 16, E0A0 + 0x8000, id="past-the-chip"),
        pytest.param(1536 + 16, 0xDEADBEEF, id="no-such-memory"),
        pytest.param(1536 + 12, 0xFFFFFFFF, id="absurd-length"),
        pytest.param(2560 + 4, 0x3130_0300, id="area-covers-another"),
    ],
)
def test_damage_that_needs_a_guess_is_reported_and_left_alone(offset, value):
    device = damaged(offset, value)
    volume = mounted(device)
    left = volume.repair()
    assert left
    assert not any(problem.remedy or problem.harmless for problem in left)
    with pytest.raises(sdpi.DamagedVolumeError):
        volume.remove("/a")
    assert device.writes == []
    assert volume.used_sectors() == [range(8)]


def test_entries_before_a_break_can_still_be_fetched():
    volume = mounted(damaged(1536, E0A0 + 4000))
    assert volume.read_file("/d/b") == b"bb"
    with pytest.raises(sdpi.DamagedVolumeError, match="/d: There is no entry at E0A00FA0"):
        volume.listdir("/d")


def test_repeated_and_unusable_names_each_have_a_path():
    names = {100: b"same", 200: b"SAME", 300: b"..", 400: b"a/b"}
    structures = {at: entry(n, E0A0 + at + 100 if at < 400 else 0) for at, n in names.items()}
    volume = mounted(device_of(foreign(structures, E0A0 + 100)))
    paths = [found.locator for found in volume.scandir()]
    assert paths == ["/same", "/SAME@E0A000C8", "/%2E%2E", "/a%2Fb"]
    assert [problem.kind for problem in volume.check()] == ["duplicate-name"]
    for path in paths:
        volume.remove(path)
    assert (volume.listdir(), volume.check()) == ([], [])


def test_the_number_of_structures_is_limited(monkeypatch):
    device = device_of(specimen(0))
    monkeypatch.setattr("sdpi.formats.memdisk.editor.MAX_STRUCTURES", 10)
    with pytest.raises(OSError, match="limit of 10 entries"):
        mounted(device).write_file("/new", NEW)
    monkeypatch.setattr("sdpi.formats.memdisk.catalog.MAX_STRUCTURES", 6)
    with pytest.raises(sdpi.DamagedVolumeError, match="over 6 structures"):
        snapshot(mounted(device))


def test_a_bottomless_tree_is_checked_without_recursion():
    places = range(34, 52_034, 26)
    structures = {at: entry(b"d", kind=0x80, first=E0A0 + at + 26) for at in places}
    volume = mounted(device_of(foreign(structures, E0A0 + 34, size=1 << 16)))
    (problem,) = volume.check()
    assert problem.message.startswith(".../d/d/")
    assert len(problem.message) < 300
