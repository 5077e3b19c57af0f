"""A batch that is cut short leaves the volume as it was after some number of its changes."""

import os
import random
import signal
from contextlib import suppress

import pytest

import sdpi
from sdpi.bus.simulated import SimulatedSocket
from sdpi.sim import SimulatedCard
from tests.formats.test_power_cuts import assert_survived
from tests.support.volumes import KIND, KINDS, MemoryDevice, mounted, payload, populated, snapshot

GROUPING = [kind for kind in KINDS if kind.name != "memdisk"]
every_kind = pytest.mark.parametrize("kind", KINDS, ids=str)


def write(path, size=600):
    return lambda volume: volume.write_file(path, payload(path, size))


def remove(path):
    return lambda volume: volume.remove(path)


def storing(kind):
    """On FAT the long names straddle sectors, and make their new directory grow twice."""
    if not kind.nested:
        return [write(kind.path(f"NEW{n}.DAT"), 300 * n) for n in range(6)]
    names = [f"/new/a long name, which takes five slots, no. {n}" for n in range(7)]
    return [lambda volume: volume.mkdir("/new"), *(write(name, 400) for name in names)]


def removing(kind):
    flat = [remove(kind.path(name)) for name in ("LAST.DAT", "OTHER.DAT", "FIRST.DAT")]
    if not kind.nested:
        return flat
    long = [remove(f"/dir/a fairly long file name, no. {n}") for n in (2, 1, 0)]
    folders = [lambda volume, path=path: volume.rmdir(path) for path in ("/dir/sub", "/dir")]
    return [*long, remove("/dir/sub/deep.txt"), *folders, *flat]


def reusing(kind):
    """Each new file would like the room that the change before it gives up."""
    old, first, new, last = map(kind.path, ("OLD.DAT", "FIRST.DAT", "NEW.DAT", "LAST.DAT"))
    return [remove(last), write(new), write(old), remove(first), write(last), write(new, 900)]


def run_batch(device, changes):
    with mounted(device) as volume, volume.batch():
        for change in changes:
            change(volume)


def states_after_each(start, changes):
    volume = mounted(start.copy())
    states = [snapshot(volume)]
    for change in changes:
        change(volume)
        states.append(snapshot(volume))
    return states


def cuts(start, end):
    """Yield the card at each barrier, and with several choices of the writes that follow it."""
    settled, chance = dict(start.stored), random.Random(0)
    for epoch in end.epochs:
        sectors = list(epoch)
        parts = [sectors[:count] for count in range(len(sectors))]
        parts += [[lba for lba in sectors if lba != late] for late in sectors[:-1]]
        parts += [chance.sample(sectors, len(sectors) // 2) for _ in range(len(sectors) // 4)]
        for part in parts:
            yield not part, MemoryDevice(start.sectors, settled | {n: epoch[n] for n in part})
        settled |= epoch


@pytest.mark.parametrize("script", [storing, removing, reusing])
@pytest.mark.parametrize("kind", GROUPING, ids=str)
def test_a_cut_at_any_sector_with_the_writes_between_barriers_reordered(kind, script, tmp_path):
    start, changes = populated(kind), script(kind)
    states, end = states_after_each(start, changes), start.copy()
    run_batch(end, changes)
    assert snapshot(mounted(end.copy())) == states[-1]
    for number, (at_barrier, device) in enumerate(cuts(start, end)):
        found = snapshot(mounted(device))
        assert found in states
        assert all(problem.remedy for problem in mounted(device).check())
        if at_barrier or number % 8 == 0:  # further use, a repair and fsck take longer
            assert_survived(kind, device, found, found, tmp_path)


def with_holes(volume, _):
    """Later names fit into holes in front of earlier ones, among clusters with holes too."""
    for number in (0, 2):
        volume.remove(f"/dir/a fairly long file name, no. {number}")


def with_hidden_entries(volume, device):
    """Some systems end a directory by blanking one slot, and leave the entries behind it."""
    for number in range(6):
        volume.write_file(f"/dir/GHOST{number}", b"")
    volume.close()
    for lba, sector in device.stored.items():
        in_fat, in_exfat = sector.find(b"GHOST0"), sector.find("GHOST0".encode("utf-16-le")) - 66
        if (at := max(in_fat, in_exfat)) >= 0:
            device.stored[lba] = sector[:at] + b"\0" + sector[at + 1 :]


@pytest.mark.parametrize("prepare", [with_holes, with_hidden_entries])
@pytest.mark.parametrize("kind", [kind for kind in GROUPING if kind.nested], ids=str)
def test_a_cut_at_any_sector_of_files_that_are_stored_together(kind, prepare, tmp_path, mocker):
    with mounted(start := populated(kind)) as volume:
        prepare(volume, start)
    names = ["A", "five slots " * 4 + "0", "two sectors " * 20 + "1", "B.TXT", "c d", "e" * 60, "F"]
    files = {(path := f"/dir/{name}"): payload(path, 300 * n) for n, name in enumerate(names)}
    start = start.copy()
    assert not any("GHOST" in name for name in mounted(start).listdir("/dir"))
    states = states_after_each(start, [write(p, len(data)) for p, data in files.items()])
    volume = mounted(end := start.copy())
    one_by_one = mocker.spy(volume, "write_file")
    with volume:
        volume.write_files(files)
    assert not one_by_one.called
    assert snapshot(mounted(end.copy())) == states[-1]
    for number, (at_barrier, device) in enumerate(cuts(start, end)):
        found = snapshot(mounted(device))
        assert found in states
        if prepare is with_holes and (at_barrier or number % 8 == 0):
            assert_survived(kind, device, found, found, tmp_path)


@pytest.mark.parametrize("kind", [kind for kind in GROUPING if kind.nested], ids=str)
def test_a_full_volume_reuses_room_only_once_its_entry_has_gone(kind):
    start = populated(kind)
    with mounted(start) as volume:
        volume.write_file("/FILLER", bytes(volume.usage().free))
    start = start.copy()
    changes = [remove("/LAST.DAT"), write("/NEW.DAT", 2300)]
    end = start.copy()
    run_batch(end, changes)
    either = {"/LAST.DAT": payload("LAST.DAT", 2300), "/NEW.DAT": payload("/NEW.DAT", 2300)}
    for _, device in cuts(start, end):
        volume = mounted(device)
        assert all(volume.read_file(p) == data for p, data in either.items() if volume.exists(p))
    assert mounted(end).exists("/NEW.DAT")


@pytest.mark.parametrize("kind", GROUPING, ids=str)
def test_a_batch_writes_each_directory_sector_about_once(kind):
    def sectors_written(run):
        device = kind.device()
        run(device, [write(kind.path(f"F{n}.DAT"), 512) for n in range(64)])
        return sum(count for _, count in device.writes) - 64

    def one_by_one(device, changes):
        volume = mounted(device)
        for change in changes:
            change(volume)

    assert sectors_written(run_batch) < sectors_written(one_by_one) / 3


@every_kind
@pytest.mark.parametrize("error", [KeyboardInterrupt, FileNotFoundError])
def test_the_changes_before_an_error_or_ctrl_c_are_kept(kind, error):
    def fail(volume):
        if error is KeyboardInterrupt:
            os.kill(os.getpid(), signal.SIGINT)
        volume.remove(kind.path("ABSENT.DAT"))

    device, changes = populated(kind), storing(kind)
    expected = states_after_each(device, changes[:3])[-1]
    volume = mounted(device)
    with pytest.raises(error), volume.batch():  # noqa: PT012
        for change in [*changes[:3], fail, *changes[3:]]:
            change(volume)
    assert snapshot(mounted(device.copy())) == expected


@every_kind
def test_a_batch_sees_its_own_changes_and_mixes_with_all_others(kind, tmp_path):
    def story(volume):
        for change in (*storing(kind), *reusing(kind)):
            change(volume)
            yield snapshot(volume)
        with volume.open(kind.path("NEW.DAT"), "ab") as file:
            write(kind.path("MORE.DAT"))(volume)
            file.write(b"more")
        remove(kind.path("OLD.DAT"))(volume)
        yield volume.usage(), volume.check()
        remove(kind.path("LAST.DAT"))(volume)
        volume.rename(kind.path("MORE.DAT"), kind.path("LAST.DAT"))
        yield snapshot(volume)

    device = populated(kind)
    expected = list(story(mounted(device.copy())))
    with mounted(device) as volume, volume.batch():
        assert list(story(volume)) == expected
    assert snapshot(mounted(device)) == expected[-1]
    kind.judge(device, tmp_path)


def test_flush_and_a_long_batch_commit_on_the_way():
    device = KINDS[-1].device()
    with mounted(device) as volume, volume.batch():
        volume.write_file("/first", b"1")
        assert not mounted(device.copy()).exists("/first")
        volume.flush()
        assert mounted(device.copy()).exists("/first")
        for number in range(300):
            volume.write_file(f"/{number}", b"")
        assert len(mounted(device.copy()).listdir()) > 256


@pytest.mark.parametrize("survivors", [0, 5, 9])
@pytest.mark.parametrize("caught", [False, True])
def test_a_batch_on_a_failing_card_never_ends_quietly(survivors, caught):
    card = SimulatedCard(sectors=8192)
    with suppress(sdpi.CardChangedError), sdpi.open(SimulatedSocket(card)) as disk:  # from close()
        volume = disk.format("fat12")
        card.cut_power_after(survivors)
        with pytest.raises(sdpi.DeviceError), volume.batch():  # noqa: PT012
            for number in range(8):
                volume.write_file(f"/{number}", b"x")
            if caught:
                with pytest.raises(sdpi.DeviceError):
                    volume.flush()


@pytest.mark.parametrize("kind", [KIND["fat12"], KIND["exfat"]], ids=str)
def test_a_file_that_wraps_round_a_full_volume_shares_no_cluster_with_the_next(kind, tmp_path):
    """The wrapped file ends just in front of its own start, where the next search begins."""
    with mounted(device := kind.device()) as volume:
        volume.mkdir("/a")
        volume.mkdir("/b")
        volume.write_file("/FILLER", bytes(volume.usage().free - 8 * 512))
        volume.write_file("/a/GONE", bytes(4 * 512))
        volume.remove("/a/GONE")
        volume.write_file("/a/WRAPPED", wrapped := payload("wrapped", 7 * 512))
        with pytest.raises(OSError, match="full"):
            volume.write_file("/b/NEXT", bytes(2 * 512))
        assert volume.read_file("/a/WRAPPED") == wrapped
    kind.judge(device, tmp_path)
