"""exFAT against exfatprogs and FATtools."""

import struct
from datetime import UTC, datetime, timedelta, timezone

import pytest

import sdpi
from sdpi import DamagedVolumeError
from tests.support.fat import (
    TREE,
    RawExfat,
    blank_image,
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
from tests.support.needs import run_tool
from tests.support.volumes import payload, snapshot

DATA = payload("data", 10_000)
FILES = {"/alpha": DATA, "/beta": payload("beta", 10_000)}
GIB = 1 << 30


@pytest.fixture
def raw(tmp_path):
    image = mkfs_exfat(tmp_path)
    fattools_fill(image, FILES)
    return RawExfat(image)


@pytest.mark.parametrize("cluster", ["512", "32K"])
def test_what_fattools_wrote_is_read_and_changed(cluster, tmp_path):
    image = mkfs_exfat(tmp_path, "-c", cluster, "-L", "Größe")
    fattools_fill(image, TREE)
    with opened(image) as volume:
        assert (volume.format, volume.label, volume.check()) == ("exfat", "Größe", [])
        assert snapshot(volume) == TREE
        volume.remove("/Docs/reading number 7.csv")
        volume.rename("/Docs/deeper", "/Moved up")
        volume.rename("/lower.txt", "/Docs/reading number 8.csv")
        for entry in volume.glob("/Docs/*.csv"):
            with volume.open(entry.path, "ab") as file:
                file.write(DATA)
        changed = snapshot(volume)
    assert fattools_tree(image) == changed
    fsck(image)


@pytest.mark.parametrize("cluster", ["512", "32K"])
def test_what_sdpi_wrote_is_read_by_fattools(cluster, tmp_path):
    image = mkfs_exfat(tmp_path, "-c", cluster)
    with opened(image) as volume:
        fill(volume, TREE)
        usage = volume.usage()
    assert fattools_tree(image) == TREE
    report = run_tool("dump.exfat", image, text=True).stdout
    free = int(report.partition("Free Clusters:")[2].split()[0])
    assert usage.free == free * RawExfat(image).cluster_size
    fsck(image)


def test_a_contiguous_file_that_later_fragments(raw):
    with opened(raw.image) as volume:
        for name, stays in (("beta", True), ("alpha", False)):
            assert raw.is_contiguous(name)
            with volume.open(name, "ab") as file:
                file.write(DATA)
            assert raw.is_contiguous(name) == stays
    assert fattools_tree(raw.image) == {path: data + DATA for path, data in FILES.items()}
    fsck(raw.image)


def test_bytes_past_the_valid_length_read_as_zeros(raw):
    raw.patch("alpha", 40, struct.pack("<Q", 100))
    with opened(raw.image) as volume:
        assert volume.read_file("alpha") == DATA[:100] + bytes(9900)
        with volume.open("alpha", "r+b") as file:
            file.seek(5000)
            file.write(b"x")
    with opened(raw.image) as volume:
        assert volume.read_file("alpha") == DATA[:100] + bytes(4900) + b"x" + bytes(4999)
    assert number(raw.image, raw.entry("alpha") + 40, 8) == 5001
    fsck(raw.image)


def test_a_file_above_four_gibibytes(tmp_path):
    image = mkfs_exfat(tmp_path, size=6 * GIB)
    with opened(image) as volume, volume.open("big", "wb") as file:
        file.seek(5 * GIB)
        file.write(DATA)
    raw = RawExfat(image)
    assert peek(image, raw.cluster(raw.first("big")) + 5 * GIB, len(DATA)) == DATA
    with opened(image) as volume, volume.open("big", "rb") as file:
        assert file.seek(-len(DATA) - 1, 2) == 5 * GIB - 1
        assert file.read() == b"\0" + DATA
    fsck(image)


def test_a_new_volume_has_the_recommended_up_case_table(raw, tmp_path):
    ours = blank_image(tmp_path / "ours.img", 8 << 20)
    with sdpi.open(ours) as disk:
        disk.format("exfat", no_partition_table=True)
    tables = [peek(r.image, r.contents(r.table(0x82)), 5836) for r in (raw, RawExfat(ours))]
    assert tables[0] == tables[1]


def test_names_are_matched_by_the_volumes_own_table(raw):
    with opened(raw.image) as volume:
        volume.write_file("ωмé😀", b"")
        assert volume.stat("ΩМÉ😀").name == "ωмé😀"
        volume.remove("ωмé😀")
    slot = raw.table(0x82)
    poke(raw.image, raw.contents(slot) + 2 * ord("é"), "E".encode("utf-16-le"))
    table = peek(raw.image, raw.contents(slot), number(raw.image, slot + 24, 8))
    poke(raw.image, slot + 4, struct.pack("<I", rotating_sum(table, 32)))
    with opened(raw.image) as volume:
        assert (volume.exists("béta"), volume.exists("bÉta")) == (True, False)
        volume.write_file("café😀", b"")
    fsck(raw.image)


@pytest.mark.parametrize(("minutes", "stored"), [(0, 0x80), (345, 0x97), (-480, 0xE0)])
def test_times_keep_their_offset(minutes, stored, raw):
    moment = datetime(2008, 7, 4, 13, 45, 31, 250_000, timezone(timedelta(minutes=minutes)))
    with opened(raw.image) as volume:
        volume.set_modified("alpha", moment)
        assert volume.stat("alpha").modified.isoformat() == moment.isoformat()
    entry = peek(raw.image, raw.entry("alpha"), 32)
    assert (entry[12:16], entry[21], entry[23]) == (b"\xaf\x6d\xe4\x38", 125, stored)


def test_times_that_have_no_offset_or_an_odd_one(raw):
    raw.patch("alpha", 12, b"\xaf\x6d\xe4\x38")
    raw.patch("alpha", 21, bytes(3))
    odd = datetime(2020, 1, 1, tzinfo=timezone(timedelta(minutes=7)))
    with opened(raw.image) as volume:
        assert volume.stat("alpha").modified == datetime(2008, 7, 4, 13, 45, 30)
        volume.set_modified("beta", odd)
        assert volume.stat("beta").modified == odd
        volume.set_modified("beta", datetime(1970, 1, 1, tzinfo=UTC))
        assert volume.stat("beta").modified == datetime(1980, 1, 1, tzinfo=UTC)


def test_labels(raw):
    for label in ("Fotos 2026é", "x"):
        with opened(raw.image) as volume:
            volume.label = label
        shown = run_tool("exfatlabel", raw.image, env={"LC_ALL": "C.UTF-8"}).stdout.decode()
        assert shown.endswith(f"label: {label}\n")
    with opened(raw.image) as volume:
        volume.label = ""
        assert volume.label == ""
    fsck(raw.image)


def test_a_vendors_slot_and_its_clusters_survive_a_rename_and_a_repair(raw):
    bitmap = raw.contents(raw.table(0x81))
    poke(raw.image, bitmap + 100, b"\x01")
    vendor = b"\xe1\x03" + b"v" * 18 + struct.pack("<IQ", 802, 10)
    poke(raw.image, raw.entry("beta") + 96, vendor)
    raw.patch("beta", 1, b"\x03")
    with opened(raw.image) as volume:
        volume.rename("beta", "gamma, and a longer name")
        assert volume.check() == []
    assert peek(raw.image, raw.entry("gamma") + 128, 32) == vendor


def clear_bitmap_bit(raw, cluster):
    at = raw.contents(raw.table(0x81)) + (cluster - 2) // 8
    poke(raw.image, at, bytes([number(raw.image, at, 1) & ~(1 << (cluster - 2) % 8)]))


MENDABLE = {
    "lost-clusters": lambda raw: poke(raw.image, raw.contents(raw.table(0x81)) + 50, b"\x5a"),
    "unmarked-clusters": lambda raw: clear_bitmap_bit(raw, raw.first("beta") + 1),
    "dirty": lambda raw: poke(raw.image, 106, b"\x02"),
    "wrong-field": lambda raw: raw.patch("alpha", 36, b"??"),
    "orphaned-names": lambda raw: poke(raw.image, raw.entry("beta") + 96, b"\xc1"),
    "boot-region": lambda raw: poke(raw.image, 12 * 512 + 200, b"?"),
}


@pytest.mark.parametrize("kind", MENDABLE)
def test_repair(kind, raw):
    with opened(raw.image) as volume:
        usage = volume.usage()
    MENDABLE[kind](raw)
    with opened(raw.image) as volume:
        assert kinds(volume.check()) == {kind}
        assert (volume.repair(), volume.usage()) == ([], usage)
    assert fattools_tree(raw.image) == FILES
    fsck(raw.image)


def loop(raw):
    raw.patch("alpha", 33, b"\x01")
    raw[raw.first("alpha")] = raw.first("alpha")


UNMENDABLE = {
    "checksum": lambda raw: poke(raw.image, raw.entry("alpha") + 52, bytes([raw.first("beta")])),
    "crossed": lambda raw: raw.patch("alpha", 52, bytes([raw.first("beta") - 1])),
    "valid": lambda raw: raw.patch("alpha", 40, struct.pack("<Q", 20_000)),
    "huge": lambda raw: raw.patch("alpha", 56, b"\xff" * 8),
    "loop": loop,
}


@pytest.mark.parametrize("damage", UNMENDABLE.values(), ids=UNMENDABLE)
def test_a_damaged_file_is_refused_and_can_be_removed_at_no_others_cost(damage, raw):
    damage(raw)
    with opened(raw.image) as volume:
        with pytest.raises(DamagedVolumeError, match=r"^/alpha .*sdpi check"):
            volume.read_file("alpha")
        assert any(problem.message.startswith("/alpha ") for problem in volume.repair())
        volume.remove("alpha")
        volume.write_file("alpha", DATA)
        assert volume.repair() == []
    assert fattools_tree(raw.image) == FILES
    fsck(raw.image)


@pytest.mark.parametrize(("offset", "slot_type"), [(64, b"\x41"), (0, b"\xa5")])
def test_an_unreadable_entry_is_listed_so_that_it_can_be_removed(offset, slot_type, raw):
    poke(raw.image, raw.entry("alpha") + offset, slot_type)
    with opened(raw.image) as volume:
        nameless, beta = volume.listdir()
        assert beta == "beta"
        with pytest.raises(DamagedVolumeError, match="is an entry"):
            volume.rename(nameless, "alpha")
        volume.remove(nameless)
        assert volume.repair() == []
    fsck(raw.image)


@pytest.mark.parametrize("offset", [92, 108, 300, 5 * 512, 11 * 512 + 100])
def test_a_damaged_boot_region_is_read_from_its_backup_and_mended(offset, raw, caplog):
    poke(raw.image, offset, b"\x77")
    with opened(raw.image) as volume:
        assert snapshot(volume) == FILES
        assert "boot region" in caplog.text
        with pytest.raises(DamagedVolumeError, match="boot region"):
            volume.remove("alpha")
        assert volume.repair() == []
        volume.remove("alpha")
    fsck(raw.image)


def test_both_boot_regions_damaged(raw):
    for offset in (300, 12 * 512 + 300):
        poke(raw.image, offset, b"\x77")
    with pytest.raises(DamagedVolumeError, match="backup"), opened(raw.image):
        pass


def test_a_damaged_up_case_table_leaves_the_files_readable(raw):
    poke(raw.image, raw.contents(raw.table(0x82)) + 200, b"??")
    with opened(raw.image) as volume:
        assert (snapshot(volume), kinds(volume.check())) == (FILES, {"upcase-table"})
        with pytest.raises(DamagedVolumeError, match="up-case"):
            volume.write_file("new", b"")


def test_removing_a_file_spares_one_in_another_directory_that_it_overlaps(raw):
    fattools_fill(raw.image, {"/dir": None, "/dir/gamma": DATA})
    raw.patch("gamma", 52, bytes([raw.first("alpha")]))
    with opened(raw.image, thorough=True) as volume:
        volume.remove("/alpha")
        assert kinds(volume.check()) == {"lost-clusters"}


@pytest.mark.parametrize("flags", [b"\0", b"\2"], ids=["clean", "dirty"])
def test_a_write_spares_clusters_that_the_bitmap_missed(flags, raw):
    bitmap = raw.contents(raw.table(0x81))
    fattools_fill(raw.image, {"/dir": None})
    stale = peek(raw.image, bitmap, 512)
    with opened(raw.image) as volume:
        volume.write_file("/dir/gamma", DATA)
    poke(raw.image, bitmap, stale)
    poke(raw.image, 106, flags)
    with opened(raw.image, thorough=flags == b"\0") as volume:
        volume.write_file("/new", bytes(50_000))
        assert volume.read_file("/dir/gamma") == DATA
        assert volume.repair() == []
    fsck(raw.image)
