"""FAT against dosfstools and mtools, in every form in which people bring their cards."""

import errno
import struct
from datetime import datetime

import pytest

from sdpi import DamagedVolumeError, InputError
from tests.support.fat import (
    SIZES,
    TREE,
    TYPES,
    RawFat,
    blank_image,
    fill,
    fsck,
    kinds,
    mkfs_fat,
    mtools,
    mtools_fill,
    mtools_tree,
    number,
    opened,
    poke,
)
from tests.support.needs import run_tool
from tests.support.volumes import MIB, payload, snapshot

DATA = payload("data", 3000)
FEW = {"/A long name.txt": DATA, "/dir": None, "/dir/B.BIN": payload("b", 1500)}


def assert_reads_and_writes(image, tree, judge=True):
    with opened(image) as volume:
        assert snapshot(volume) == tree
        volume.write_file("/Added by sdpi.bin", DATA)
    assert mtools_tree(image) == tree | {"/Added by sdpi.bin": DATA}
    assert not judge or fsck(image)


@pytest.mark.parametrize("bits", TYPES)
def test_what_mtools_wrote_is_read_and_changed(bits, tmp_path):
    image = mkfs_fat(tmp_path, bits, "-n", "MY CARD")
    mtools_fill(image, TREE)
    with opened(image) as volume:
        assert (volume.format, volume.label, volume.check()) == (f"fat{bits}", "MY CARD", [])
        assert snapshot(volume) == TREE
        volume.remove("/Docs/reading number 7.csv")
        volume.rename("/Docs/deeper", "/Moved up")
        volume.rename("/lower.txt", "/Docs/reading number 8.csv")
        volume.write_file("/readme.txt", DATA)
        with volume.open("/thirteen.char", "ab") as file:
            file.write(DATA)
        changed = snapshot(volume)
    assert changed["/README.TXT"] == DATA
    assert mtools_tree(image) == changed
    fsck(image)


@pytest.mark.parametrize("bits", TYPES)
def test_what_sdpi_wrote_is_read_by_mtools(bits, tmp_path):
    image = mkfs_fat(tmp_path, bits)
    with opened(image) as volume:
        fill(volume, TREE)
        free = volume.usage().free
    assert mtools_tree(image) == TREE
    assert f"{free}bytesfree".encode() in mtools("mdir", image).replace(b" ", b"")
    fsck(image)


@pytest.mark.parametrize(("bits", "clusters"), [(12, 4084), (16, 4085), (16, 65524), (32, 65525)])
def test_the_last_cluster_at_each_count_where_the_type_changes(bits, clusters, tmp_path):
    size = {4084: 2 * MIB + 16384, 4085: 3 * MIB, 65524: 65524 * 512 + 512 * 544}.get(clusters)
    image = mkfs_fat(tmp_path, bits, "-a", "-g", "1/1", size=size)
    raw = RawFat(image)
    data_start = (2 * raw.fats[1] - raw.fats[0] + 32 * number(image, 17, 2)) // 512
    for boot in (0, 6 * 512) if bits == 32 else (0,):
        poke(image, boot + 19, bytes(2))
        poke(image, boot + 32, struct.pack("<I", data_start + clusters))
    if bits == 32:
        poke(image, 512 + 488, struct.pack("<I", clusters - 1))
    with image.open("r+b") as file:
        file.truncate((data_start + clusters) * 512)
    with opened(image) as volume:
        assert (volume.format, volume.describe()["clusters"]) == (f"fat{bits}", clusters)
        data = payload(bits, volume.usage().free)
        volume.write_file("/ALL", data)
        assert volume.usage().free == 0
    with opened(image) as volume:
        assert volume.read_file("/ALL") == data
        assert volume.check() == []
    assert mtools("mtype", image, "::ALL") == data
    run_tool("fsck.fat", "-n", image)


def test_a_fat32_boot_record_with_too_few_clusters_is_still_fat32(tmp_path):
    image = mkfs_fat(tmp_path, 32, size=2 * MIB)
    with opened(image) as volume:
        assert volume.format == "fat32"
        fill(volume, FEW)
        assert snapshot(volume) == FEW
    assert b"3 files" in run_tool("fsck.fat", "-n", image).stdout


@pytest.mark.parametrize(
    ("table", "index"),
    [
        ("label: dos\n4096,8192,83", 0),  # the type byte lies
        ("label: dos\n2048,,5\n4096,8192,b", 4),
        ("label: gpt\n4096,8192", 0),
    ],
)
def test_each_kind_of_partition(table, index, tmp_path):
    image = blank_image(tmp_path / "card.img", 8 * MIB)
    run_tool("sfdisk", image, input=table.encode())
    run_tool("mkfs.fat", "-F", 16, "-s", 1, "--offset", 4096, image, 4096)
    inside = f"{image}@@{4096 * 512}"
    mtools_fill(inside, FEW)
    with opened(image, index) as volume:
        assert snapshot(volume) == FEW
        volume.write_file("/NEW", DATA)
    assert mtools_tree(inside) == FEW | {"/NEW": DATA}


@pytest.mark.parametrize("options", [("-f", 1), ("-S", 4096), ("-S", 1024, "-s", 64), ("-r", 48)])
def test_unusual_geometry(options, tmp_path):
    image = mkfs_fat(tmp_path, 12, *options)
    mtools_fill(image, FEW)
    assert_reads_and_writes(image, FEW)


def test_a_second_fat_that_was_never_updated(tmp_path):
    image = mkfs_fat(tmp_path, 16)
    mtools_fill(image, FEW)
    poke(image, RawFat(image).fats[1] + 4, bytes(508))
    with opened(image) as volume:
        assert kinds(volume.check()) == {"fats-differ"}
    assert_reads_and_writes(image, FEW)


def test_fat32_can_name_its_one_live_fat(tmp_path):
    image = mkfs_fat(tmp_path, 32)
    mtools_fill(image, FEW)
    first, second = RawFat(image).fats
    for boot_sector in (0, 6):
        poke(image, 512 * boot_sector + 40, b"\x81")
    poke(image, first, bytes(512))
    with opened(image) as volume:
        volume.write_file("/NEW", DATA)
        assert (snapshot(volume), volume.check()) == (FEW | {"/NEW": DATA}, [])
    assert (number(image, first, 512), number(image, second, 1)) == (0, 0xF8)


@pytest.mark.parametrize("claimed", [0, 5, 0x7FFFFFFF])
def test_a_stale_free_count_is_not_believed(claimed, tmp_path):
    image = mkfs_fat(tmp_path, 32)
    mtools_fill(image, FEW)
    with opened(image) as volume:
        usage = volume.usage()
    poke(image, 512 + 488, struct.pack("<II", claimed, claimed))
    with opened(image) as volume:
        assert volume.usage() == usage
    assert_reads_and_writes(image, FEW, judge=False)


@pytest.mark.parametrize("end", [0x0FFFFFF8, 0x0FFFFFFC, 0xFFFFFFFF])
def test_any_end_of_chain_and_the_top_bits_of_fat32(end, tmp_path):
    image = mkfs_fat(tmp_path, 32)
    mtools_fill(image, FEW)
    raw = RawFat(image)
    for cluster in range(2, 40):
        raw[cluster] = end if raw[cluster] >= 0x0FFFFFF8 else raw[cluster] | 0xA0000000
    with opened(image) as volume:
        assert (snapshot(volume), volume.check()) == (FEW, [])
        assert volume.end_of_chain("/dir/B.BIN") == end & 0x0FFFFFFF
        volume.write_file("/NEW", DATA)
    assert raw[raw.first(b"NEW        ")] >> 28 == 0xA
    fsck(image)


@pytest.mark.parametrize(("bits", "end"), [(12, 0xFFF), (16, 0xFFFF), (32, 0x0FFFFFFF)])
def test_chains_end_as_the_hydra_expects(bits, end, tmp_path):
    with opened(mkfs_fat(tmp_path, bits)) as volume:
        fill(volume, {"/A": DATA, "/EMPTY": b""})
        assert (volume.end_of_chain("/A"), volume.end_of_chain("/EMPTY")) == (end, None)


@pytest.mark.parametrize(
    ("offset", "value"), [(-32 + 13, b"\x01"), (-64, b"\xe5"), (-32, b"\x02"), (-64, b"\x02")]
)
def test_a_long_name_with_a_wrong_part_gives_way_to_the_short(offset, value, tmp_path):
    image = mkfs_fat(tmp_path, 16)
    mtools_fill(image, {"/A long name.txt": DATA})
    poke(image, RawFat(image).entry(b"ALONGN~1TXT") + offset, value)
    with opened(image) as volume:
        assert snapshot(volume) == {"/ALONGN~1.TXT": DATA}
        assert kinds(volume.check()) == {"orphaned-names"}
        assert volume.repair() == []
    fsck(image)


def test_a_new_file_does_not_adopt_an_orphaned_name(tmp_path):
    image = mkfs_fat(tmp_path, 16)
    mtools_fill(image, {"/A long name.txt": b""})
    poke(image, RawFat(image).entry(b"ALONGN~1TXT"), b"\xe5")
    with opened(image) as volume:
        volume.write_file("/ALONGN~1.TXT", DATA)
    assert mtools_tree(image) == {"/ALONGN~1.TXT": DATA}


@pytest.mark.parametrize(
    ("field", "name"),
    [
        (b"NAME    TXT\x20\x08", "name.TXT"),
        (b"NAME    TXT\x20\x10", "NAME.txt"),
        (b"\x05IE     TXT\x20\x00", "ÕIE.TXT"),
        ("ÉTÉ ÄÑ  TXT".encode("cp437") + b"\x20\x18", "été äñ.txt"),
        ("ÁØÓ     TXT".encode("cp850") + b"\x20\x00", "ÁØÓ.TXT"),
        ("5¢Σ     TXT".encode("cp437") + b"\x20\x00", "5¢Σ.TXT"),
        (b"A/B     TXT\x20\x00", "A?B.TXT"),
    ],
)
def test_short_names(field, name, tmp_path):
    image = mkfs_fat(tmp_path, 16)
    mtools_fill(image, {"/X": DATA})
    poke(image, RawFat(image).entry(b"X          "), field)
    with opened(image) as volume:
        assert snapshot(volume) == {f"/{name}": DATA}


def test_names_outside_the_basic_plane(tmp_path):
    image, name = mkfs_fat(tmp_path, 16), "twelve units😀 and 𝄞.txt"
    with opened(image) as volume:
        volume.write_file(name, DATA)
    # The first pair is split between two parts.
    assert number(image, RawFat(image).entry(b"TWELVE~1TXT") - 2, 2) == 0xD83D
    with opened(image) as volume:
        assert volume.listdir() == [name]
    fsck(image)


def test_aliases_are_those_of_windows(tmp_path):
    aliases = {
        "asteroids_demo_014.eeprom": "ASTERO~1.EEP",
        "asteroids_demo_015.eeprom": "ASTERO~2.EEP",
        "ASTERO~3.EEP": "ASTERO~3.EEP",
        "asteroids.eeprom": "ASTERO~4.EEP",
        "ReadMe.txt": "README.TXT",
        "lower.TXT": "LOWER.TXT",
        ".profile": "PROFIL~1",
        "a.b.c": "AB~1.C",
        "a b": "AB~1",
        "x+y.c": "X_Y~1.C",
        "Straße.txt": "STRA_E~1.TXT",
        **{f"long name {n}": f"LONGNA~{n}" for n in range(1, 10)},
        "long name 10": "LONGN~10",
    }
    image = mkfs_fat(tmp_path, 16)
    with opened(image) as volume:
        fill(volume, {name: name.encode() for name in aliases})
        assert {entry.name: entry.short_name for entry in volume.scandir()} == aliases
        assert volume.stat("astero~2.eep").name == "asteroids_demo_015.eeprom"
        assert not volume.exists("STRASSE.TXT")
    assert all(mtools("mtype", image, f"::{aliases[name]}") == name.encode() for name in aliases)
    fsck(image)


def test_times_and_attributes_agree_with_mtools(tmp_path):
    image, moment = mkfs_fat(tmp_path, 16), datetime(2008, 7, 4, 13, 45, 30)
    mtools_fill(image, {"/THEIRS": b""})
    mtools("mattrib", image, "+h", "+s", "-a", "::THEIRS")
    with opened(image) as volume:
        assert volume.stat("THEIRS").attributes == "HS"
        assert abs(volume.stat("THEIRS").modified - datetime.now()).total_seconds() < 600
        volume.write_file("OURS", b"", modified=moment)
        volume.set_attributes("OURS", "RA")
    assert b"2008-07-04  13:45" in mtools("mdir", image, "::OURS")
    assert mtools("mattrib", image, "::OURS").split() == [b"A", b"R", b"::/OURS"]


@pytest.mark.parametrize("bits", TYPES)
def test_labels(bits, tmp_path):
    image = mkfs_fat(tmp_path, bits)
    for label in ("first one", "SECOND", ""):
        with opened(image) as volume:
            volume.label = label
            assert (volume.label, volume.listdir()) == (label.upper(), [])
        assert run_tool("fatlabel", image).stdout.strip() == label.upper().encode()
        fsck(image)
    with opened(image) as volume:
        for label in ("twelve chars", "a.b", " a", "é"):
            with pytest.raises(InputError):
                volume.label = label


def test_the_roots_label_wins_over_the_boot_records(tmp_path):
    image = mkfs_fat(tmp_path, 16, "-n", "ROOT")
    poke(image, 43, b"BOOT")
    with opened(image) as volume:
        assert (volume.label, volume.describe()["boot_label"]) == ("ROOT", "BOOT")
        assert kinds(volume.check()) == {"labels-differ"}
        assert volume.repair() == []
    fsck(image)


def test_an_image_that_is_cut_short(tmp_path):
    image = mkfs_fat(tmp_path, 16)
    mtools_fill(image, {"/NEAR": DATA, "/FAR": bytes(2 * MIB)})
    mtools_fill(image, {"/FARTHER": DATA})
    mtools("mdel", image, "::FAR")
    with image.open("r+b") as file:
        file.truncate(MIB + 100)
    with opened(image) as volume:
        assert volume.read_file("NEAR") == DATA
        with pytest.raises(DamagedVolumeError, match="beyond the end"):
            volume.read_file("FARTHER")
        assert kinds(volume.check()) == {"short-image", "missing-data"}
        with pytest.raises(OSError, match="full"):
            volume.write_file("BIG", bytes(MIB))
        volume.write_file("FITS", bytes(volume.usage().free))
    with image.open("r+b") as file:
        file.truncate(SIZES[16])
    fsck(image)


def test_a_full_root_directory(tmp_path):
    image = mkfs_fat(tmp_path, 12, "-r", 16)
    with opened(image) as volume:
        fill(volume, {f"F{n}": b"x" for n in range(16)})
    before = image.read_bytes()
    with opened(image) as volume:
        for attempt in (
            lambda: volume.write_file("MORE", DATA),
            lambda: volume.mkdir("MORE"),
            lambda: volume.rename("F1", "a longer name"),
            lambda: setattr(volume, "label", "NAME"),
        ):
            with pytest.raises(OSError, match="root directory is full") as caught:
                attempt()
            assert caught.value.errno == errno.ENOSPC
        assert image.read_bytes() == before
        volume.rename("F1", "G1")
        volume.write_file("F2", DATA)
    fsck(image)


def test_a_file_of_four_gibibytes(tmp_path):
    image = mkfs_fat(tmp_path, 32)
    with opened(image) as volume, blank_image(tmp_path / "big", 1 << 32).open("rb") as source:
        with pytest.raises(OSError, match="limit") as caught:
            volume.write_file("BIG", source)
        assert (caught.value.errno, volume.listdir()) == (errno.EFBIG, [])
    fsck(image)


def test_stale_entries_behind_the_end_of_a_directory_stay_hidden(tmp_path):
    image = mkfs_fat(tmp_path, 16)
    mtools_fill(image, {"/FIRST": b"", "/STALE": b""})
    poke(image, RawFat(image).entry(b"FIRST      "), b"\0")
    with opened(image) as volume:
        volume.write_file("NEW", b"")
    assert mtools_tree(image) == {"/NEW": b""}
