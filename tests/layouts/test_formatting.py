"""A format destroys what it says it will, and nothing else."""

import struct

import pytest

import sdpi
from tests.support.cards import blank_image
from tests.support.cpm import poke
from tests.support.needs import run_tool


@pytest.fixture
def image(tmp_path):
    """A card with a file on Mem-SDS disk 1, which takes sectors 65536 to 82047."""
    path = blank_image(tmp_path / "card.img", 128 << 20)
    with sdpi.open(path) as disk:
        disk.format("memsds", index=1).write_file("kept", b"data")
    return path


def test_formatting_a_partition_spares_the_virtual_disk_of_that_number(image):
    run_tool("sfdisk", image, input=b"2048,20000,6\n100000,50000,83\n")
    with sdpi.open(image) as disk:
        disk.format("fat16", index=1)
        assert disk.device.read(65536).startswith(b"MEMSDS")


def test_formatting_a_partition_removes_the_virtual_disks_inside_it(image):
    run_tool("sfdisk", image, input=b"2048,,c\n")
    with sdpi.open(image) as disk:
        told = []
        disk.format("fat32", index=0, confirm=told.extend)
        assert (told, disk.volume_indexes()) == ([0, 1], [0])


def test_formatting_a_virtual_disk_spares_the_partitions_beside_it(image):
    run_tool("sfdisk", image, input=b"2048,20000,6\n")
    with sdpi.open(image) as disk:
        disk.format("fat16", index=0).write_file("file", b"data")
        disk.format("memsds", index=3).write_file("new", b"data")
        assert [disk.volume(n).listdir() for n in (0, 1, 3)] == [["file"], ["kept"], ["new"]]


@pytest.mark.parametrize("partitioned", [False, True])
def test_a_virtual_disk_inside_another_volume_is_only_read(partitioned, image):
    if partitioned:
        run_tool("sfdisk", image, input=b"2048,,83\n")
    else:
        run_tool("mkfs.fat", image)
    with sdpi.open(image) as disk:
        assert disk.volume(1).read_file("kept") == b"data"
        with pytest.raises(sdpi.WriteProtectedError, match="inside another volume"):
            disk.volume(1).write_file("new", b"data")
        disk.format("memsds")
        disk.volume(1).write_file("new", b"data")
        assert disk.volume(1).listdir() == ["kept", "new"]


def test_a_volume_that_was_formatted_over_cannot_write_to_its_successor(image):
    with sdpi.open(image) as disk:
        old = disk.volume()
        disk.format("fat32")
        with pytest.raises(sdpi.DeviceError, match="formatted over"):
            old.write_file("late", b"data")


@pytest.mark.parametrize(("table", "machine"), [(b"dos", "z80pack-hd"), (b"gpt", "ibm-3740")])
def test_a_slice_is_not_formatted_over_the_partition_table(table, machine, tmp_path):
    image = blank_image(tmp_path / "card.img", 16 << 20)
    run_tool("sfdisk", image, input=b"label: %s\n8192,20000\n" % table)
    with sdpi.open(image) as disk, pytest.raises(sdpi.InputError, match="the partition table"):
        disk.format("cpm", machine=machine, slice=0)


def test_a_slice_is_formatted_with_the_partition_table_in_its_system_tracks(tmp_path):
    image = blank_image(tmp_path / "card.img", 16 << 20)
    run_tool("sfdisk", image, input=b"20480,,6\n")
    with sdpi.open(image) as disk:
        disk.format("cpm", machine="romwbw-hd512", slice=0)
        assert [partition.start for partition in disk.partitions] == [20480]


@pytest.mark.parametrize(("kind", "options"), [("fat16", {}), ("cpm", {"machine": "romwbw"})])
def test_a_partition_that_holds_the_table_is_not_formatted(kind, options, tmp_path):
    image = blank_image(tmp_path / "card.img", 16 << 20)
    run_tool("mkfs.fat", image, "10000")
    entries = (struct.pack("<4xB3xII", 6, *place) for place in [(0, 20000), (22528, 8000)])
    poke(image, 446, b"".join(entries))
    with sdpi.open(image) as disk, pytest.raises(sdpi.InputError, match="holds the partition"):
        disk.format(kind, index=0, **options)
