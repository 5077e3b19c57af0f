"""A power cut between any two sector writes leaves each file whole, old or new."""

from itertools import count

import pytest

import sdpi
from sdpi.bus.simulated import SimulatedSocket
from sdpi.sim import SimulatedCard
from tests.support.volumes import KINDS, MemoryDevice, mounted, payload, populated, snapshot

NEW = payload("new", 2300)
LONG = "/dir/a new file with a name that is long.txt"


def write_through_open(path, mode):
    def operation(volume, at):
        with volume.open(at(path), mode) as file:
            file.write(NEW)

    return operation


def truncate(volume, at):
    with volume.open(at("OTHER.DAT"), "r+b") as file:
        file.truncate(300)


FLAT = {
    "create": lambda volume, at: volume.write_file(at("NEW.DAT"), NEW),
    "replace": lambda volume, at: volume.write_file(at("OLD.DAT"), NEW),
    "rewrite": write_through_open("OLD.DAT", "wb"),
    "append": write_through_open("OLD.DAT", "ab"),
    "truncate": truncate,
    "rename": lambda volume, at: volume.rename(at("OLD.DAT"), at("NEW.DAT")),
    "rename-over": lambda volume, at: volume.rename(at("OLD.DAT"), at("FIRST.DAT")),
    "delete": lambda volume, at: volume.remove(at("FIRST.DAT")),
}
NESTED = {
    "create-long": lambda volume, at: volume.write_file(LONG, NEW),
    "rename-long": lambda volume, at: volume.rename("/dir/a fairly long file name, no. 1", LONG),
    "delete-long": lambda volume, at: volume.remove("/dir/a fairly long file name, no. 2"),
    "move": lambda volume, at: volume.rename("/OLD.DAT", LONG),
    "move-over": lambda volume, at: volume.rename("/OLD.DAT", "/dir/sub/deep.txt"),
    "move-directory": lambda volume, at: volume.rename("/dir/sub", "/empty/moved"),
    "mkdir": lambda volume, at: volume.mkdir("/dir/a new directory with a long name"),
    "rmdir": lambda volume, at: volume.rmdir("/empty"),
}
DRIVES = {"move": lambda volume, at: volume.rename("A:OLD.DAT", "C:MOVED.DAT")}
CASES = [
    pytest.param(kind, operation, id=f"{kind}-{name}")
    for kind in KINDS
    for name, operation in (
        FLAT | (NESTED if kind.nested else DRIVES if kind.name == "sfs" else {})
    ).items()
]
ABSENT = "absent"


def run_uncut(kind, operation):
    start = populated(kind)
    end = start.copy()
    volume = mounted(end)
    operation(volume, kind.path)
    volume.close()
    before, after = snapshot(mounted(start)), snapshot(mounted(end))
    assert before != after
    return start, end, before, after


def assert_whole(found, before, after):
    for path in {*found, *before, *after}:
        assert found.get(path, ABSENT) in (before.get(path, ABSENT), after.get(path, ABSENT)), path
    kept = [data for data in before.values() if data and data in after.values()]
    assert all(data in found.values() for data in kept), "a file that was moving is lost"


def assert_survived(kind, device, before, after, folder):
    found = snapshot(mounted(device))
    assert_whole(found, before, after)

    # With no repair, each file can be deleted, and its room used again, at no other's cost.
    doubtful = [path for path in found if before.get(path, ABSENT) != after.get(path, ABSENT)]
    for path in [None, *(path for path in doubtful if found[path] is not None)]:
        used = device.copy()
        volume = mounted(used)
        if path:
            volume.remove(path)
        extra = {kind.path(f"NEXT{n}.DAT"): payload(n, 3000) for n in range(2)}
        for name, data in extra.items():
            volume.write_file(name, data)
        volume.close()
        now = snapshot(mounted(used))
        # A file caught moving has two names, and the next change may settle it under either.
        twins = {other for other in doubtful if list(found.values()).count(found[other]) > 1}
        assert path not in now
        assert {p: d for p, d in now.items() if p not in twins} == {
            p: d for p, d in found.items() if p != path and p not in twins
        } | extra
        assert all(now[twin] == found[twin] for twin in twins if twin in now)

    volume = mounted(device)
    assert volume.repair() == []
    volume.close()
    assert_whole(snapshot(mounted(device)), before, after)
    kind.judge(device, folder)


@pytest.mark.parametrize(("kind", "operation"), CASES)
def test_the_card_loses_power_after_each_sector_write(kind, operation, tmp_path):
    start, end, before, after = run_uncut(kind, operation)
    for survivors in count():
        card = SimulatedCard(sectors=start.sectors)
        for lba, data in start.stored.items():
            card.poke(lba, data)
        card.cut_power_after(survivors)
        try:
            with sdpi.open(SimulatedSocket(card), verify=False) as disk:
                operation(disk.volume(), kind.path)
        except sdpi.DeviceError:
            finished = False
        else:
            finished = True
        touched = {*end.stored, *start.stored}
        device = MemoryDevice(start.sectors, {lba: card.peek(lba) for lba in touched})
        if finished:
            assert snapshot(mounted(device)) == after
            assert survivors >= len({lba for epoch in end.epochs for lba in epoch})
            break
        assert_survived(kind, device, before, after, tmp_path)


@pytest.mark.parametrize(("kind", "operation"), CASES)
def test_a_card_reader_reorders_the_writes_between_two_barriers(kind, operation, tmp_path):
    start, end, before, after = run_uncut(kind, operation)
    settled = dict(start.stored)
    for epoch in end.epochs:
        for late in epoch if len(epoch) > 1 else ():
            arrived = {lba: data for lba, data in epoch.items() if lba != late}
            device = MemoryDevice(start.sectors, settled | arrived)
            assert_survived(kind, device, before, after, tmp_path)
        settled |= epoch
    assert snapshot(mounted(MemoryDevice(start.sectors, settled))) == after
