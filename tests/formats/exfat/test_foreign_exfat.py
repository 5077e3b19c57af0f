"""exFAT volumes as cameras and other drivers leave them."""

import struct

import pytest

from sdpi import WriteProtectedError
from tests.support.fat import (
    RawExfat,
    fattools_fill,
    fattools_tree,
    fill,
    fsck,
    kinds,
    mkfs_exfat,
    number,
    opened,
    peek,
    poke,
    rotating_sum,
)
from tests.support.volumes import payload, snapshot

FILES = {"/alpha": payload("alpha", 9000), "/one": None, "/two": None, "/beta": b"beta"}


@pytest.fixture
def raw(tmp_path):
    image = mkfs_exfat(tmp_path)
    fattools_fill(image, FILES)
    return RawExfat(image)


def flip_in_bitmap(raw, cluster):
    at = raw.contents(raw.table(0x81)) + (cluster - 2) // 8
    poke(raw.image, at, bytes([number(raw.image, at, 1) ^ 1 << (cluster - 2) % 8]))


def set_size(raw, name, size):
    for offset in (40, 56):
        raw.patch(name, offset, struct.pack("<Q", size))


def test_directories_that_have_no_cluster(raw):
    for name in ("one", "two"):
        flip_in_bitmap(raw, raw.first(name))
        raw.patch(name, 33, b"\x01")
        raw.patch(name, 40, bytes(24))
    fsck(raw.image)
    added = {f"/one/{n}": b"x" for n in range(50)}
    with opened(raw.image) as volume:
        assert (snapshot(volume), volume.check()) == (FILES, [])
        volume.rename("/two", "/one/two")
        fill(volume, added)
        volume.rmdir("/one/two")
        assert volume.check() == []
    assert fattools_tree(raw.image) == {p: d for p, d in FILES.items() if p != "/two"} | added
    fsck(raw.image)


@pytest.mark.parametrize("count", [15, 60])
def test_a_directory_whose_size_is_part_of_a_cluster_grows(count, raw):
    set_size(raw, "one", 1024)
    poke(raw.image, raw.cluster(raw.first("one")) + 1024, b"\x85" * 3072)
    added = {f"/one/{n}": b"" for n in range(count)}
    with opened(raw.image) as volume:
        assert kinds(volume.check()) == {"wrong-field"}
        fill(volume, added)
        assert volume.check() == []
    assert fattools_tree(raw.image) == FILES | added
    fsck(raw.image)


def test_whole_entries_beyond_a_directorys_size_are_kept_and_junk_is_not(raw):
    added = {f"/one/{n}": b"x" for n in range(5)}
    with opened(raw.image) as volume:
        fill(volume, added)
    set_size(raw, "one", 192)
    poke(raw.image, raw.cluster(raw.first("one")) + 480, b"\x85" * 512)
    with opened(raw.image) as volume:
        assert snapshot(volume) == FILES | added
        assert volume.repair() == []
    assert fattools_tree(raw.image) == FILES | added
    fsck(raw.image)


@pytest.mark.parametrize("slot", [b"\xe2\0access", b"\xc7\0unknown", b"\xff" * 32], ids=bytes.hex)
def test_an_unknown_slot_that_stands_alone_is_kept(slot, raw):
    at = raw.table(0x81)
    while peek(raw.image, at, 1) != b"\0":
        at += 32
    poke(raw.image, at, slot)
    added = {f"/{n}": b"x" for n in range(5)}
    with opened(raw.image) as volume:
        assert volume.check() == []
        fill(volume, added)
        assert (snapshot(volume), volume.repair()) == (FILES | added, [])
    assert peek(raw.image, at, len(slot)) == slot


def test_tables_that_have_no_chain(raw):
    poke(raw.image, raw.fat + 8, bytes(4 * (number(raw.image, 96, 4) - 2)))
    fsck(raw.image)
    with opened(raw.image) as volume:
        volume.write_file("/new", bytes(20_000))
        assert (snapshot(volume), volume.check()) == (FILES | {"/new": bytes(20_000)}, [])
    fsck(raw.image)


@pytest.mark.parametrize(
    ("offset", "value", "reason"),
    [(105, b"\x02", "revision 2.00"), (73, b"\x3f", "volume can hold"), (84, b"\x01", "FAT can")],
)
def test_a_boot_sector_that_linux_accepts_is_read(offset, value, reason, raw, caplog):
    poke(raw.image, offset, value)
    region = peek(raw.image, 0, 11 * 512)
    total = struct.pack("<I", rotating_sum(region[:106] + region[108:112] + region[113:], 32))
    poke(raw.image, 0, (region + total * 128) * 2)
    with opened(raw.image) as volume:
        assert snapshot(volume) == FILES
        assert reason in caplog.text
        with pytest.raises(WriteProtectedError, match=reason):
            volume.remove("/beta")


CHANGES = {
    "rename": (lambda volume: volume.rename("/alpha", "/gamma and so on, and on"), "gamma"),
    "move": (lambda volume: volume.rename("/alpha", "/one/gamma"), "gamma"),
    "move-over": (lambda volume: volume.rename("/alpha", "/beta"), "beta"),
    "replace": (lambda volume: volume.write_file("/alpha", b"new"), "alpha"),
}


@pytest.mark.parametrize(("change", "name"), CHANGES.values(), ids=CHANGES)
def test_a_change_keeps_the_unknown_fields_of_an_entry(change, name, raw):
    unknown = {
        5: b"\x41",
        6: b"ab",
        20: b"\x63",
        25: b"vendor!",
        33: b"\x83",
        34: b"c",
        48: b"defg",
    }
    for offset, value in unknown.items():
        raw.patch("alpha", offset, value)
    with opened(raw.image) as volume:
        change(volume)
    assert {
        at: peek(raw.image, raw.entry(name) + at, len(v)) for at, v in unknown.items()
    } == unknown


def test_a_vendors_slot_is_never_dropped_and_its_clusters_go_with_the_file(raw):
    flip_in_bitmap(raw, 802)
    poke(raw.image, raw.entry("beta") + 96, b"\xe1\x03" + b"v" * 18 + struct.pack("<IQ", 802, 10))
    raw.patch("beta", 1, b"\x03")
    with opened(raw.image) as volume:
        with pytest.raises(OSError, match="Remove that first"):
            volume.rename("/beta", "/alpha")
        assert snapshot(volume) == FILES
        volume.remove("/beta")
        assert volume.check() == []


def test_a_new_label_keeps_the_reserved_bytes(raw):
    poke(raw.image, raw.table(0x83) + 24, b"reserved")
    with opened(raw.image) as volume:
        volume.label = "Photos"
        assert volume.label == "Photos"
    assert peek(raw.image, raw.table(0x83) + 24, 8) == b"reserved"
