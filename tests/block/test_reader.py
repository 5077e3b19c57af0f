"""Card readers, on loop devices. scripts/kernel-test does the same on an emulated USB reader."""

import errno
import fcntl
import os
import random
import shutil
from contextlib import ExitStack

import pytest

import sdpi as library
from sdpi import DeviceError, NoCardError, SetupError
from sdpi.block import linux, open_image, reader
from tests.support.cards import blank_image
from tests.support.loops import held_open, loop_device
from tests.support.needs import run_tool

SIZE = 16 << 20
SECTORS = SIZE // 512
NOISE = random.Random(1).randbytes(1 << 20)
FIRST, SECOND = 2048, 20480  # where the partitions start


@pytest.fixture
def image(tmp_path):
    return blank_image(tmp_path / "card.img", SIZE)


@pytest.fixture
def loop(image):
    with loop_device(image) as attached:
        yield attached


@pytest.fixture
def partitioned(image):
    """A card with a partition that sdpi knows, and one that it does not."""
    table = f"start={FIRST}, size={SECOND - FIRST}, type=1\nstart={SECOND}, type=83\n"
    run_tool("sfdisk", image, input=table.encode())
    run_tool("mkfs.fat", "-n", "BOOT", "--offset", FIRST, image, (SECOND - FIRST) // 2)
    with loop_device(image) as attached:
        attached.partition(1)
        yield attached


def poke(image, lba, data):
    with image.open("r+b") as file:
        file.seek(lba * 512)
        file.write(data)


def moved_by(loop, action):
    before = loop.sectors_moved()
    action()
    return {kind: count - before[kind] for kind, count in loop.sectors_moved().items()}


# Linux's cache


def test_reads_come_from_the_card_whatever_linux_has_cached(loop):
    with held_open(loop.path) as other, open_image(loop.path, read_only=True) as device:
        for fill in b"ab":
            os.pread(other, 4096, 0)
            poke(loop.image, 3, bytes([fill]) * 512)
            assert device.read(3) == bytes([fill]) * 512


def test_other_programs_see_what_was_written(loop):
    with held_open(loop.path) as other:
        os.pread(other, 4096, 0)
        with open_image(loop.path) as device:
            device.write(1, NOISE[:512])
        assert os.pread(other, 512, 512) == NOISE[:512]


def test_a_mounted_card_is_backed_up_as_it_is_now_with_a_warning(sdpi, partitioned, tmp_path):
    card = ("-d", partitioned.path)
    with held_open(partitioned.partition(1), os.O_EXCL):
        assert "is mounted" in sdpi(*card, "backup", "old.img").stderr
        (tmp_path / "new.txt").write_text("new")
        run_tool("mcopy", "-i", f"{partitioned.image}@@{FIRST}S", "new.txt", "::")
        sdpi(*card, "backup", "new.img")
        assert sdpi("-d", "new.img", "cat", "/new.txt").stdout == "new"
        assert "differs" in sdpi(*card, "verify", "old.img", status=1).stdout
        [refusal] = sdpi(*card, "mkdir", "/folder", status=4).stderr.splitlines()
        assert "Unmount" in refusal
    assert "mounted" not in sdpi(*card, "ls").stderr


@pytest.mark.parametrize("count", [1, 3, 2048])
def test_a_write_and_its_read_back_move_only_their_own_sectors(loop, count):
    def write(lba):
        disk.device.write(lba, NOISE[: count * 512])
        disk.flush()

    with library.open(loop.path) as disk:
        write(5)
        moved = moved_by(loop, lambda: write(5 + count))
    assert moved == {"read": count, "written": count, "discarded": 0}


# Partitions


def test_a_partition_knows_where_it_starts(partitioned):
    nodes = {partitioned.path: None, partitioned.partition(2): SECOND}
    for node, start in nodes.items():
        with open_image(node) as device:
            assert device.partition_start == start


@pytest.mark.parametrize(("kind", "name"), [("fat12", "vfat"), ("exfat", "exfat")])
def test_a_partition_is_formatted_with_no_table_inside(sdpi, partitioned, kind, name):
    node, before = partitioned.partition(2), partitioned.image.read_bytes()[: SECOND * 512]
    sdpi("-d", node, "format", kind, "--yes")
    assert run_tool("blkid", "-p", "-s", "TYPE", "-o", "value", node).stdout.split() == [
        name.encode()
    ]
    run_tool(f"fsck.{name}", "-n", node)
    after = partitioned.image.read_bytes()
    assert after[: SECOND * 512] == before
    offset_field = SECOND * 512 + (64 if kind == "exfat" else 28)  # as mkfs fills it in
    assert int.from_bytes(after[offset_field:][:4], "little") == SECOND


@pytest.fixture(params=["format", "restore"])
def replace_everything(request, sdpi):
    sdpi("-d", "other.img", "format", "fat12", "--size", "2M", "--no-partition-table")
    return ("format", "memdisk") if request.param == "format" else ("restore", "other.img")


def test_the_question_names_every_partition_that_will_be_lost(
    sdpi, partitioned, replace_everything
):
    question = sdpi("-d", partitioned.path, *replace_everything, status=1).stderr
    assert "BOOT" in question
    assert "Linux" in question


def test_linux_forgets_the_old_partitions(sdpi, partitioned, replace_everything):
    assert partitioned.partition_starts() == [FIRST, SECOND]
    sdpi("-d", partitioned.path, *replace_everything, "--yes")
    assert partitioned.partition_starts() == []


def test_a_table_that_linux_cannot_read_again_gets_a_warning_if_it_changed(sdpi, partitioned):
    card = ("-d", partitioned.path)
    with held_open(partitioned.partition(2)):
        assert not sdpi(*card, "mkdir", "/folder").stderr
        assert "old partitions" in sdpi(*card, "format", "fat16", "--yes").stderr


# Other programs


def test_a_lock_that_udev_holds_for_a_moment_is_waited_for(loop, mocker):
    with ExitStack() as udev:
        # It also claims the device, while it has Linux read the partition table.
        fcntl.flock(udev.enter_context(held_open(loop.path, os.O_EXCL)), fcntl.LOCK_SH)
        mocker.patch("time.sleep", side_effect=lambda _: udev.close())
        with open_image(loop.path) as device:
            device.write(0, NOISE[:512])
    assert loop.image.read_bytes()[:512] == NOISE[:512]


def test_the_wait_for_a_lock_ends(loop, monkeypatch):
    with open_image(loop.path):
        monkeypatch.setattr(reader, "_LOCK_WAIT_SECONDS", 0.05)
        with pytest.raises(SetupError, match="in use"):
            open_image(loop.path, read_only=True)


# Devices that cannot be used


def test_a_read_only_device_is_a_locked_card(sdpi, image):
    with loop_device(image, "--read-only") as loop:
        assert '"write_protected": true' in sdpi("-d", loop.path, "status", "--json").stdout
        assert "read-only" in sdpi("-d", loop.path, "format", "fat16", "--yes", status=4).stderr


@pytest.mark.parametrize("size", [2048, 4096])
def test_a_disk_with_larger_sectors_is_refused(sdpi, image, size):
    with loop_device(image, "--sector-size", size) as loop:
        for command in (["info"], ["format", "fat16", "--yes"]):
            assert f"{size:,} bytes" in sdpi("-d", loop.path, *command, status=1).stderr
        with held_open(loop.path, os.O_EXCL) as fd:  # the refusals left nothing open
            fcntl.flock(fd, fcntl.LOCK_SH | fcntl.LOCK_NB)
    assert not any(image.read_bytes())


def test_an_empty_reader_has_no_card(sdpi, loop):
    loop.resize(0)
    assert "no card" in sdpi("-d", loop.path, "ls", status=3).stderr


# Erasing


def test_an_erase_discards_and_writes_nothing(loop):
    if not loop.can_discard():
        pytest.skip("the temporary folder's filesystem cannot make holes")
    poke(loop.image, 0, NOISE * 4)
    with open_image(loop.path) as device:
        device.write(0, NOISE[:512])
        moved = moved_by(loop, lambda: device.erase(3, 6000))
    assert (moved["discarded"], moved["written"]) == (6000, 0)
    expected = bytearray(NOISE * 4)
    expected[3 * 512 : 6003 * 512] = bytes(6000 * 512)
    assert loop.image.read_bytes()[: 4 << 20] == expected


@pytest.mark.parametrize("agrees", [True, False])
def test_what_a_discard_leaves_is_zeroed(loop, mocker, agrees):
    mocker.patch.object(linux, "discard", return_value=agrees)
    poke(loop.image, 5000, NOISE[:512])
    with open_image(loop.path) as device:
        moved = moved_by(loop, lambda: device.erase(0, SECTORS))
    assert not any(loop.image.read_bytes())
    assert moved["written"] == (2048 if agrees else SECTORS)


# Swapping


def test_a_swapped_card_is_not_read_through_the_old_cards_tables(sdpi, image, tmp_path):
    sdpi("-d", image, "format", "fat16", "--label", "OLD", "--yes")
    other = shutil.copy(image, tmp_path / "other.img")
    sdpi("-d", other, "label", "NEW")
    with loop_device(image, "--read-only") as loop, library.open(loop.path) as disk:
        volume = disk.volume()
        volume.listdir("/")
        loop.swap(other)
        with pytest.raises(NoCardError):
            volume.listdir("/")
        assert disk.volume().label == "NEW"


@pytest.mark.parametrize("step", ["write", "zero", "erase"])
def test_a_swapped_card_is_not_written(loop, step):
    poke(loop.image, 0, NOISE)
    with open_image(loop.path) as device:
        loop.resize(2 * SIZE)
        with pytest.raises(NoCardError, match="changed"):
            getattr(device, step)(0, bytes(512) if step == "write" else 1)
    assert loop.image.read_bytes().startswith(NOISE)


def test_waiting_for_a_card_follows_the_reader(loop, mocker):
    mocker.patch("time.sleep")
    with library.open(loop.path) as disk:
        loop.resize(0)
        assert disk.wait_for_removal(0)
        assert not disk.wait_for_card(0)
        assert disk.switches().card_present is False
        loop.resize(SIZE)
        assert disk.wait_for_card(0)
        assert disk.switches() == (True, False)


def test_a_bad_sector_is_not_taken_for_a_swap(loop, mocker):
    with open_image(loop.path) as device:
        mocker.patch("os.preadv", side_effect=OSError(errno.EIO, "Input/output error"))
        with pytest.raises(DeviceError, match="read sector 7") as raised:
            device.read(7)
        assert not isinstance(raised.value, NoCardError)
        device.write(0, NOISE[:512])  # a table that cannot be read can still be replaced
