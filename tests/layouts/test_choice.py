"""Which volume sdpi takes on a card that could be read in several ways."""

import struct

import pytest

import sdpi
from tests.support.fat import blank_image, mtools_fill, mtools_tree, opened, peek, poke
from tests.support.needs import run_tool
from tests.support.volumes import MIB

DATA_TYPE = "EBD0A0A2-B9E5-4433-87C0-68B6B72699C7"


@pytest.fixture
def image(tmp_path):
    return blank_image(tmp_path / "card.img", 8 * MIB)


def partition(image, script):
    run_tool("sfdisk", "--wipe", "never", image, input=script.encode())


def make_volume(image, label, start=0, sectors=2048):
    run_tool("mkfs.fat", "-n", label, "--offset", start, image, sectors // 2)
    return f"{image}@@{start * 512}"


def entry(start, sectors, kind=0x06, status=0):
    return struct.pack("<B3xB3xII", status, kind, start, sectors)


def assert_writes_to(image, inside, index=None):
    with opened(image, index) as volume:
        volume.write_file("/NEW", b"new")
    assert mtools_tree(inside) == {"/NEW": b"new"}


def assert_only_reads(image, reason, caplog, index=None):
    before = image.read_bytes()
    with opened(image, index) as volume:
        assert reason in caplog.text
        with pytest.raises(sdpi.WriteProtectedError, match=f"{reason}.*sdpi format"):
            volume.write_file("/NEW", b"new")
        label = volume.label
    assert image.read_bytes() == before
    return label


@pytest.mark.parametrize("mkfs", ["mkfs.fat", "mkfs.exfat"])
@pytest.mark.parametrize("table", ["dos", "gpt"])
def test_a_linux_partition_outranks_a_stale_boot_record(mkfs, table, image):
    run_tool(mkfs, image)
    boot_record = peek(image, 0, 440)
    partition(image, f"label: {table}\n2048,8192,L")
    poke(image, 0, boot_record)
    run_tool("mke2fs", "-qF", "-t", "ext4", "-E", f"offset={MIB},nodiscard", image, "4M")
    with sdpi.open(image) as disk:
        assert disk.volume_indexes() == []


def test_a_fat_partition_outranks_a_stale_boot_record(image):
    make_volume(image, "STALE", sectors=16384)
    partition(image, "2048,2048,6")
    assert_writes_to(image, make_volume(image, "LIVE", 2048))


@pytest.mark.parametrize(("start", "kind"), [(2048, 0x83), (63, 0x06), (2048, 0x05)])
def test_a_table_of_unknown_partitions_and_a_boot_record_are_two_readings(
    start, kind, image, caplog
):
    make_volume(image, "WHOLE", sectors=16384)
    poke(image, 446, entry(start, 9000, kind))
    assert assert_only_reads(image, "chose the volume at sector 0", caplog) == "WHOLE"


NO_TABLES = {
    "dummy": entry(0, 16384, status=0x80),
    "text": b"\r\nRemove disks or other media.\xff\r\nDisk error\xff\r\nPress any key",
    "beyond-the-card": entry(0x20202020, 0x6F6F6F6F, 0x72),
    "too-long": entry(3000, 0x6F6F6F6F, 0x72),
    "no-type": entry(3000, 400, 0),
    "like-a-gpt": entry(1, 99, 0xEE, status=0x33),
    "half-text": entry(3000, 400) + b"Press any key",
}


@pytest.mark.parametrize("code", NO_TABLES.values(), ids=NO_TABLES)
def test_boot_code_that_only_looks_like_a_table(code, image, caplog):
    make_volume(image, "WHOLE", sectors=16384)
    poke(image, 446, code)
    assert_writes_to(image, image)
    with sdpi.open(image) as disk:
        assert (disk.partitions, caplog.text) == ([], "")


ODD_TABLES = {
    "odd-flag": entry(2048, 2048, status=0x01),
    "no-type": entry(2048, 2048, 0),
    "junk-behind": entry(2048, 2048) + b"Press any key to restart",
    "last-slot": bytes(48) + entry(2048, 2048),
    "too-long": entry(2048, 1 << 30),
    "deleted-neighbour": entry(2048, 2048) + entry(2048, 9000, 0),
}


@pytest.mark.parametrize("entries", ODD_TABLES.values(), ids=ODD_TABLES)
def test_an_odd_table_that_leads_to_a_volume(entries, image):
    poke(image, 446, entries.ljust(64, b"\0") + b"\x55\xaa")
    assert_writes_to(image, make_volume(image, "DATA", 2048))


def test_a_volume_at_sector_0_beside_a_partition(image):
    make_volume(image, "FIRST")
    poke(image, 446, entry(0, 2048) + entry(4096, 2048))
    assert_writes_to(image, make_volume(image, "SECOND", 4096), index=1)
    assert_writes_to(image, image)
    with sdpi.open(image) as disk, pytest.raises(sdpi.InputError, match="Drop -V"):
        disk.format("fat12", index=0)


def test_logical_partitions_in_any_slot(image):
    poke(image, 446, entry(2048, 9000, 5).ljust(64, b"\0") + b"\x55\xaa")
    poke(image, MIB + 446, entry(4000, 3000, 5) + bytes(16) + entry(63, 2048) + bytes(16))
    poke(image, 6048 * 512 + 446, bytes(16) + entry(63, 2048) + entry(9, 1 << 30) + bytes(16))
    for record in (2048, 6048):
        poke(image, record * 512 + 510, b"\x55\xaa")
    for index, start in ((4, 2111), (5, 6111)):
        assert_writes_to(image, make_volume(image, "DATA", start), index)


@pytest.mark.parametrize("index", [0, 1])
def test_partitions_that_overlap_are_only_read(index, image, caplog):
    poke(image, 446, (entry(2048, 4096) + entry(4096, 2048)).ljust(64, b"\0") + b"\x55\xaa")
    make_volume(image, "V0", 2048, 4096)
    make_volume(image, "V1", 4096)
    assert assert_only_reads(image, "overlaps", caplog, index) == f"V{index}"


SYSTEM = [
    *(f"label: dos\n2048,2048,{kind}\n4096,2048,6" for kind in ("ef", "27", "1c", "12", "de")),
    *(
        f"label: gpt\nstart=2048,size=2048,{first}\n4096,2048,{DATA_TYPE}"
        for first in (
            "type=U",
            "type=DE94BBA4-06D1-4D40-A16A-BFD50179D6AC",
            f"type={DATA_TYPE},attrs=RequiredPartition",
            f'type={DATA_TYPE},attrs="GUID:62"',
        )
    ),
]


@pytest.mark.parametrize("script", SYSTEM)
def test_a_system_partition_is_not_the_default(script, image, caplog):
    partition(image, script)
    system = make_volume(image, "SYSTEM", 2048)
    assert_writes_to(image, make_volume(image, "PHOTOS", 4096))
    assert_writes_to(image, system, index=0)
    with sdpi.open(image) as disk:
        assert (disk.volume_indexes(), caplog.text) == ([0, 1], "")


@pytest.mark.parametrize("beside", ["", "4096,2048,L"])
def test_a_system_partition_is_named_when_it_is_all_that_can_be_read(beside, image, caplog):
    partition(image, f"label: gpt\n2048,2048,U\n{beside}")
    mtools_fill(make_volume(image, "EFI", 2048), {"/BOOT": b"code"})
    with opened(image) as volume:
        assert volume.listdir() == ["BOOT"]
    assert ("-V 0" in caplog.text) == bool(beside)
