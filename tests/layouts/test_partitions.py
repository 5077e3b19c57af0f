"""util-linux's sfdisk writes the tables, and reads ours."""

import json

import pytest

from sdpi.block import open_image
from sdpi.layouts.card_map import CardMap
from sdpi.layouts.mbr import single_partition_mbr
from sdpi.volume.values import NewPartition
from tests.support.cards import blank_image
from tests.support.needs import run_tool

EXTENDED = (
    "label: dos\n2048,4096,6,*\n8192,40000,5\n60000,999,83\n62000,99,83\n,4096,c\n,4096,1\n,100,7\n"
)
GPT = 'label: gpt\nstart=2048,size=4096,name="Données"\nstart=8192,size=999,type=U\n'


def partitioned(tmp_path, script):
    path = blank_image(tmp_path / "card.img", 64 << 20)
    run_tool("sfdisk", path, input=script.encode())
    return path


def by_sfdisk(path):
    listed = json.loads(run_tool("sfdisk", "--json", path).stdout)["partitiontable"]["partitions"]
    return [
        (int(p["node"].rpartition("img")[2]) - 1, p["start"], p["size"], p["type"])
        for p in listed
        if p["type"] != "5"
    ]


def by_sdpi(device):
    return [
        (p.index, p.start, p.sectors, p.type if isinstance(p.type, str) else f"{p.type:x}")
        for p in CardMap(device).table().partitions
    ]


@pytest.mark.parametrize("script", [EXTENDED, GPT], ids=["extended", "gpt"])
def test_tables_read_as_sfdisk_reads_them(script, tmp_path):
    path = partitioned(tmp_path, script)
    with open_image(path) as device:
        assert by_sdpi(device) == by_sfdisk(path)
        assert CardMap(device).table().damage() == []


def test_our_mbr_is_the_one_that_sfdisk_writes(tmp_path):
    path = partitioned(tmp_path, "label: dos\nlabel-id: 0x04030201\n8192,122880,c\n")
    with open_image(path) as device:
        partition = NewPartition(range(8192, 131072), disk_signature=b"\1\2\3\4")
        assert device.read(0) == single_partition_mbr(partition, 0x0C)


@pytest.mark.parametrize("lba", [1, 2])
def test_a_damaged_gpt_falls_back_on_its_copy(lba, tmp_path):
    path = partitioned(tmp_path, GPT)
    expected = by_sfdisk(path)
    with open_image(path) as device:
        device.write(lba, device.read(lba)[:40] + b"\x01" * 472)
        assert by_sdpi(device) == expected
        assert CardMap(device).table().partitions[0].name == "Données"
        assert "backup" in CardMap(device).table().damage()[0]


def test_a_looped_extended_chain_ends(tmp_path):
    with open_image(partitioned(tmp_path, EXTENDED)) as device:
        record = bytearray(device.read(8192))
        record[470:474] = bytes(4)
        device.write(8192, record)
        table = CardMap(device).table()
    assert [p.index for p in table.partitions] == [0, 2, 3, 4]
    assert "loops" in table.damage()[0]


def test_info_decodes_the_entries_and_finds_a_logical_volume(sdpi, tmp_path):
    path = partitioned(tmp_path, EXTENDED)
    start = by_sfdisk(path)[4][1]
    run_tool("mkfs.fat", "-n", "INNER", "--offset", start, path, 2048)
    facts = json.loads(sdpi("-d", path, "info", "--json").stdout)
    assert [(v["index"], v["format"], v["label"]) for v in facts["volumes"]] == [
        (5, "fat12", "INNER")
    ]
    first = {"index": 0, "start": 2048, "sectors": 4096, "type": "0x06", "active": True}
    assert first.items() <= facts["partitions"][0].items()
    assert "0x83 Linux" in sdpi("-d", path, "info").stdout


def test_formatting_one_partition_spares_the_rest(sdpi, tmp_path):
    path = partitioned(tmp_path, EXTENDED)
    before = by_sfdisk(path)
    sdpi("-d", path, "-V", 0, "format", "fat12", "--yes")
    sdpi("-d", path, "-V", 0, "put", "-", "/kept", input=b"kept")
    sdpi("-d", path, "-V", 4, "format", "fat12", "--yes")
    assert sdpi("-d", path, "cat", "/kept").stdout == "kept"
    assert by_sfdisk(path) == [(*p[:3], "1") if p[0] in (0, 4) else p for p in before]
    assert "whole card" in sdpi("-d", path, "-V", 0, "format", "memdisk", "-y", status=1).stderr
    assert "no partition 9" in sdpi("-d", path, "-V", 9, "format", "fat12", "-y", status=1).stderr
