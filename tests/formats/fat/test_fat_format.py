"""Formatting as FAT or exFAT, judged by sfdisk and each format's fsck."""

import json

import pytest

import sdpi
from sdpi.layouts.formatting import Formatting
from sdpi.volume.values import FormatRequest
from tests.support.fat import blank_image, cut_out, fattools_tree, fsck, mtools_tree
from tests.support.needs import run_tool
from tests.support.volumes import MIB, MemoryDevice, mounted

KIB, GIB = 1 << 10, 1 << 30


def partitions(image):
    return json.loads(run_tool("sfdisk", "-J", image).stdout)["partitiontable"]["partitions"]


def format_image(image, name, **options):
    with sdpi.open(image, verify=False) as disk:
        volume = disk.format(name, label="CARD", **options)
        volume.write_file("/hello.txt", b"hello")
        assert (volume.format, volume.label, volume.check()) == (name, "CARD", [])
        return volume.describe()


def judge(image, name):
    fsck(image)
    assert (fattools_tree if name == "exfat" else mtools_tree)(image) == {"/hello.txt": b"hello"}


@pytest.mark.parametrize(
    ("name", "size", "type_byte", "cluster", "boundary"),
    [
        ("fat12", 64 * KIB, "1", 8 * KIB, 2 * KIB),
        ("fat12", 16 * MIB, "1", 16 * KIB, 16 * KIB),
        ("fat12", 100 * MIB, "1", 32 * KIB, 32 * KIB),
        ("fat16", 3 * MIB, "4", 512, 8 * KIB),
        ("fat16", 64 * MIB, "6", 16 * KIB, 16 * KIB),
        ("fat16", 2 * GIB, "6", 32 * KIB, 64 * KIB),
        ("fat32", 33 * MIB, "c", 512, 16 * KIB),
        ("fat32", GIB, "c", 8 * KIB, 64 * KIB),
        ("fat32", 32 * GIB, "c", 32 * KIB, 4 * MIB),
        ("exfat", 2 * MIB, "7", 4 * KIB, 8 * KIB),
        ("exfat", 64 * GIB, "7", 128 * KIB, 16 * MIB),
        ("exfat", 512 * GIB, "7", 256 * KIB, 32 * MIB),
    ],
)
def test_a_whole_card(name, size, type_byte, cluster, boundary, tmp_path, caplog):
    image = blank_image(tmp_path / "card.img", size)
    facts = format_image(image, name)
    if name == "fat16":  # as the HYDRA's driver expects
        assert (facts["root_entries"], facts["reserved_sectors"]) == (512, 1)
    [partition] = partitions(image)
    assert (partition["type"], partition["size"]) == (type_byte, facts["total_sectors"])
    assert facts["cluster_size"] == cluster
    assert (partition["start"] + facts["data_start"]) * 512 % boundary == 0
    assert image.stat().st_blocks * 512 < 2 * MIB
    assert not caplog.records
    judge(cut_out(image, partition["start"]), name)


@pytest.mark.parametrize(("name", "clusters"), [("fat12", 4084), ("fat16", 65524)])
def test_a_card_larger_than_the_type_can_hold(name, clusters, tmp_path, caplog):
    image = blank_image(tmp_path / "card.img", 8 * GIB)
    facts = format_image(image, name)
    assert (facts["clusters"], facts["cluster_size"]) == (clusters, 32 * KIB)
    assert "only the first" in caplog.text
    judge(cut_out(image, partitions(image)[0]["start"]), name)


@pytest.mark.parametrize("name", ["fat12", "fat16", "fat32", "exfat"])
def test_a_used_partition_is_formatted_without_touching_its_neighbours(name, tmp_path):
    image = tmp_path / "card.img"
    image.write_bytes(b"\xa5" * 36 * MIB)
    run_tool("sfdisk", image, input=b"label: dos\n2048,1001,83\n3049,70000,83")
    facts = format_image(image, name, index=1)
    card = image.read_bytes()
    assert set(card[2048 * 512 : 3049 * 512] + card[73049 * 512 :]) == {0xA5}
    assert [partition["type"] == "83" for partition in partitions(image)] == [True, False]
    assert (3049 + facts["data_start"]) % 32 == 0
    judge(cut_out(image, 3049), name)


@pytest.mark.parametrize("name", ["fat16", "fat32", "exfat"])
@pytest.mark.parametrize("erase_block", [8192, 24576, 131072])
def test_the_data_starts_on_one_of_the_cards_own_erase_blocks(name, erase_block):
    class Card(MemoryDevice):
        pass

    Card.erase_block = erase_block
    card = Card(4 * GIB // 512)
    Formatting(card, FormatRequest(name)).run()
    start = int.from_bytes(card.read(0)[454:458], "little")
    assert (start + mounted(card).describe()["data_start"]) % erase_block == 0


@pytest.mark.parametrize(("name", "cluster"), [("fat12", 64 * KIB), ("exfat", MIB)])
def test_options(name, cluster, tmp_path):
    image = blank_image(tmp_path / "card.img", 16 * MIB)
    facts = format_image(image, name, cluster_size=cluster, no_partition_table=True)
    assert facts["cluster_size"] == cluster
    judge(image, name)


@pytest.mark.parametrize(
    ("name", "size", "options"),
    [
        ("fat12", 512, {}),
        ("fat12", 16 * KIB, {}),
        ("fat16", MIB, {}),
        ("fat32", 32 * MIB, {}),
        ("fat16", 8 * MIB, {"cluster_size": 4096}),
        ("fat16", 8 * MIB, {"cluster_size": 1000}),
        ("fat16", 8 * MIB, {"label": "much too long"}),
        ("exfat", 512, {}),
        ("exfat", 512 * KIB, {}),
        ("exfat", 8 * MIB, {"cluster_size": 4 * MIB}),
        ("exfat", 8 * MIB, {"label": "a/b"}),
    ],
)
def test_a_request_that_cannot_be_met_writes_nothing(name, size, options, tmp_path):
    image = blank_image(tmp_path / "card.img", size)
    with sdpi.open(image) as disk, pytest.raises(sdpi.InputError):
        disk.format(name, **options)
    assert image.stat().st_blocks == 0


@pytest.mark.parametrize("name", ["fat12", "fat16", "fat32", "exfat"])
def test_the_command_makes_a_missing_image(name, sdpi, caplog):
    sdpi("-d", "new.img", "format", name, "--yes")
    assert (
        json.loads(sdpi("-d", "new.img", "info", "--json").stdout)["volumes"][0]["format"] == name
    )
    assert not caplog.records
