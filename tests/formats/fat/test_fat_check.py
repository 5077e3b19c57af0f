"""Damage to FAT: what check finds, what repair mends, and what is refused meanwhile."""

import struct

import pytest

from sdpi import DamagedVolumeError
from tests.support.fat import (
    RawFat,
    fsck,
    kinds,
    mkfs_fat,
    mtools,
    mtools_fill,
    mtools_tree,
    opened,
    peek,
    poke,
    rotating_sum,
)
from tests.support.volumes import payload, snapshot

FILES = {"/A": payload("a", 2000), "/B": payload("b", 2000), "/D": None, "/D/C": payload("c", 2000)}
A, B, C, D = (letter.ljust(11) for letter in (b"A", b"B", b"C", b"D"))
DOTS, LONG_ALIAS = b"..".ljust(11), b"ALONGN~1   "
END = 0x0FFFFFFF


@pytest.fixture
def raw(tmp_path):
    image = mkfs_fat(tmp_path, 32)
    mtools_fill(image, FILES)
    return RawFat(image)


def set_first(raw, name, cluster):
    poke(raw.image, raw.entry(name) + 26, struct.pack("<H", cluster))


def link(raw, links):
    for cluster, value in links.items():
        raw[cluster] = value


MENDABLE = {
    "lost": ("lost-clusters", lambda raw: link(raw, {900: 901, 901: END, 5000: 77})),
    "second-fat": ("fats-differ", lambda raw: poke(raw.image, raw.fats[1] + 4000, b"\x07")),
    "count": ("free-count", lambda raw: poke(raw.image, 512 + 488, b"\x01\x02")),
    "fsinfo": ("free-count", lambda raw: poke(raw.image, 512, b"????")),
    "linux-dirty": ("dirty", lambda raw: poke(raw.image, 65, b"\x01")),
    "windows-dirty": ("dirty", lambda raw: link(raw, {1: 0x07FFFFFF})),
    "overrun": ("long-chain", lambda raw: link(raw, {raw.first(A) + 3: 900, 900: END})),
    "overrun-into-b": ("long-chain", lambda raw: link(raw, {raw.first(A) + 3: raw.first(B)})),
    "parent": ("wrong-parent", lambda raw: set_first(raw, DOTS, 9)),
    "backup": ("boot-region", lambda raw: poke(raw.image, 6 * 512, bytes(512))),
    "no-jump": ("boot-region", lambda raw: poke(raw.image, 0, b"\0")),
    "dot-is-a-file": ("wrong-parent", lambda raw: poke(raw.image, raw.entry(DOTS) + 11, b"\0 ")),
    "directory-size": ("wrong-field", lambda raw: poke(raw.image, raw.entry(D) + 28, b"\x01")),
}
UNMENDABLE = {
    "loop": ("looped-chain", lambda raw: link(raw, {raw.first(A) + 1: raw.first(A)})),
    "short": ("broken-chain", lambda raw: link(raw, {raw.first(A) + 1: END})),
    "free": ("broken-chain", lambda raw: link(raw, {raw.first(A) + 1: 0})),
    "outside": ("broken-chain", lambda raw: link(raw, {raw.first(A): 0x0FFFFF00})),
    "huge": ("broken-chain", lambda raw: poke(raw.image, raw.entry(A) + 28, b"\xff" * 4)),
    "label-bit": ("damaged-entry", lambda raw: poke(raw.image, raw.entry(A) + 11, b"\x28")),
    "same-start": ("crossed-chains", lambda raw: set_first(raw, A, raw.first(B))),
    "merges": ("crossed-chains", lambda raw: link(raw, {raw.first(A): raw.first(C) + 1})),
    "into-root": ("crossed-chains", lambda raw: link(raw, {raw.first(A) + 2: 2})),
}


@pytest.mark.parametrize(("kind", "damage"), MENDABLE.values(), ids=MENDABLE)
def test_repair_satisfies_fsck(kind, damage, raw):
    damage(raw)
    assert not fsck(raw.image, check=False)
    with opened(raw.image) as volume:
        assert snapshot(volume) == FILES
        problems = volume.check()
        assert kind in kinds(problems)
        assert all(problem.remedy and problem.harmless for problem in problems)
        assert volume.repair() == []
    fsck(raw.image)
    assert mtools_tree(raw.image) == FILES


@pytest.mark.parametrize(("kind", "damage"), UNMENDABLE.values(), ids=UNMENDABLE)
def test_a_damaged_file_is_refused_and_can_be_removed_at_no_others_cost(kind, damage, raw):
    damage(raw)
    with opened(raw.image) as volume:
        for mode in ("rb", "r+b", "ab"):
            with pytest.raises(DamagedVolumeError, match=r"^/A .*sdpi check"):
                volume.open("/A", mode)
        before = peek(raw.image, raw.fats[0], 512)
        left = volume.repair()
        assert any(p.kind == kind and p.message.startswith("/A ") for p in left)
        assert peek(raw.image, raw.fats[0], 512) == before, "lost clusters may be the file's"
        volume.remove("/A")
        volume.write_file("/A", FILES["/A"])
        assert volume.repair() == []
    fsck(raw.image)
    assert mtools_tree(raw.image) == FILES


def test_a_link_past_the_end_of_a_file_is_never_followed(raw):
    raw[raw.first(A) + 3] = raw.first(C)
    with opened(raw.image) as volume:
        with volume.open("/A", "ab") as file:
            file.write(bytes(2000))
        volume.remove("/A")
        assert volume.read_file("/D/C") == FILES["/D/C"]
    fsck(raw.image)


def test_a_file_whose_cluster_is_marked_free_is_not_overwritten(raw):
    raw[raw.first(B)] = 0
    poke(raw.image, 512 + 492, b"\x02\0\0\0")
    with opened(raw.image) as volume, pytest.raises(DamagedVolumeError, match="free"):
        volume.write_file("/NEW", b"x")


@pytest.mark.parametrize(
    "damage",
    [
        lambda raw: link(raw, {raw.first(D): raw.first(D)}),
        lambda raw: set_first(raw, D, 2),
        lambda raw: set_first(raw, D, 0),
    ],
)
def test_a_directory_that_loops(damage, raw):
    damage(raw)
    with opened(raw.image) as volume:
        with pytest.raises(DamagedVolumeError):
            list(volume.walk())
        assert not all(problem.harmless for problem in volume.check())
        assert volume.read_file("/A") == FILES["/A"]


def test_a_directory_that_is_another_files_data_is_not_written(raw):
    set_first(raw, D, raw.first(B) + 3)
    before = raw.image.read_bytes()
    with opened(raw.image) as volume, pytest.raises(DamagedVolumeError, match="shares"):
        volume.write_file("/D/NEW", b"x")
    assert raw.image.read_bytes() == before


def test_two_files_of_one_name_can_be_told_apart(raw):
    poke(raw.image, raw.entry(B), A)
    with opened(raw.image) as volume:
        assert kinds(volume.check()) == {"duplicate-name"}
        assert volume.listdir() == ["A", "A?1", "D"]
        volume.rename("A?1", "B")
    assert mtools_tree(raw.image) == FILES


def test_bad_clusters_are_neither_lost_nor_used(raw):
    bad = raw.first(C) + 5
    raw[bad] = 0x0FFFFFF7
    with opened(raw.image) as volume:
        volume.write_file("/NEW", bytes(9000))
        assert volume.repair() == []
    assert raw[bad] == 0x0FFFFFF7
    fsck(raw.image)


@pytest.mark.parametrize(
    ("offset", "value"),
    [
        (11, b"\0\0"),
        (13, b"\3"),
        (14, b"\0\0"),
        (16, b"\0"),
        (32, b"\xff" * 4),
        (36, b"\1\0"),
        (44, b"\0"),
    ],
)
def test_an_absurd_boot_record(offset, value, raw):
    poke(raw.image, offset, value)
    with pytest.raises(DamagedVolumeError, match="boot record"), opened(raw.image):
        pass


def test_a_repair_with_nothing_to_do_keeps_the_free_count_right(raw):
    with opened(raw.image) as volume:
        volume.remove("/A")
        assert volume.repair() == []
    fsck(raw.image)


def test_an_empty_file_that_names_a_free_cluster_stops_no_write(raw):
    mtools_fill(raw.image, {"/E": b""})
    set_first(raw, b"E".ljust(11), raw.first(C) + 4)
    with opened(raw.image) as volume:
        volume.write_file("/NEW", FILES["/A"])
        volume.remove("/E")
    assert mtools_tree(raw.image) == FILES | {"/NEW": FILES["/A"]}
    fsck(raw.image)


def test_repair_spares_the_files_behind_a_blanked_entry(raw):
    at = raw.entry(A)
    poke(raw.image, at, b"\0")
    with opened(raw.image) as volume:
        assert kinds(volume.repair()) == {"damaged-directory", "lost-clusters"}
    poke(raw.image, at, b"A")
    assert mtools_tree(raw.image) == FILES
    fsck(raw.image)


@pytest.mark.parametrize("skip", [0, 2])
def test_a_file_that_another_directory_leads_into_is_neither_freed_nor_changed(skip, raw):
    set_first(raw, C, raw.first(A) + skip)
    poke(raw.image, raw.entry(C) + 28, struct.pack("<I", 600))
    with opened(raw.image, thorough=True) as volume:
        with pytest.raises(DamagedVolumeError, match="shares"):
            volume.open("/A", "r+b", buffering=0).write(b"x")
        volume.remove("/A")
        assert volume.read_file("/D/C") == FILES["/A"][512 * skip :][:600]


@pytest.mark.parametrize("filler", [b"\0", b"\xff"])
def test_a_fat_whose_first_sector_is_lost_comes_back_from_its_copy(filler, raw):
    poke(raw.image, raw.fats[0], filler * 512)
    with opened(raw.image) as volume:
        with pytest.raises(DamagedVolumeError, match="sdpi check"):
            volume.write_file("/NEW", b"x")
        assert [p.kind for p in volume.check() if p.remedy] == ["fat-start"]
        assert volume.repair() == []
    fsck(raw.image)
    assert mtools_tree(raw.image) == FILES


@pytest.mark.parametrize("second", [b"\0" * 512, b"\xf8\xff\xff\x0f".ljust(512, b"\0")])
def test_a_damaged_media_entry_is_no_reason_to_use_a_stale_fat(second, raw):
    poke(raw.image, raw.fats[0], b"\0")
    poke(raw.image, raw.fats[1], second)
    with opened(raw.image) as volume:
        assert "fat-start" in kinds(volume.check())
        assert volume.repair() == []
    fsck(raw.image)
    assert mtools_tree(raw.image) == FILES


@pytest.mark.parametrize(("bits", "offset", "value"), [(12, 22, b"\x26"), (32, 44, b"\x80")])
def test_repair_frees_nothing_when_the_boot_record_misplaces_the_root(
    bits, offset, value, tmp_path
):
    image = mkfs_fat(tmp_path, bits)
    mtools_fill(image, FILES | {"/ZEROS": bytes(99_000)})
    poke(image, offset, value)
    before = image.read_bytes()
    with opened(image) as volume:
        assert "boot-record" in kinds(volume.repair())
    assert image.read_bytes() == before


def spoil_alias(raw, at):
    alias = b"A*" + LONG_ALIAS[2:]
    poke(raw.image, at, alias)
    poke(raw.image, at - 32 + 13, bytes([rotating_sum(alias, 8)]))


@pytest.mark.parametrize(
    ("kind", "damage"),
    [
        ("bad-alias", spoil_alias),
        ("wrong-field", lambda raw, at: poke(raw.image, at - 32 + 12, b"\1")),
        ("wrong-field", lambda raw, at: poke(raw.image, at - 32 + 26, b"\1")),
        ("wrong-field", lambda raw, at: poke(raw.image, at + 32 + 28, b"\1")),
    ],
    ids=["alias", "part-type", "part-cluster", "label-size"],
)
def test_repair_keeps_a_long_name_and_the_label(kind, damage, raw):
    long = {"/a long name": b"kept"}
    mtools_fill(raw.image, long)
    mtools("mlabel", raw.image, "::LABEL")
    damage(raw, raw.entry(LONG_ALIAS))
    assert not fsck(raw.image, check=False)
    with opened(raw.image) as volume:
        assert kinds(volume.check()) == {kind}
        assert (volume.repair(), volume.label) == ([], "LABEL")
    fsck(raw.image)
    assert mtools_tree(raw.image) == FILES | long


def test_an_illegal_short_name_and_label_are_left_to_the_user(raw):
    mtools("mlabel", raw.image, "::LABEL")
    poke(raw.image, raw.entry(B), b"B\x7f")
    poke(raw.image, raw.entry(b"LABEL      \x08"), b"*")
    with opened(raw.image) as volume:
        assert kinds(volume.repair()) == {"bad-name", "bad-label"}


def test_a_files_alias_is_never_the_name_of_another_in_its_batch(raw, sdpi, tmp_path, caplog):
    files = {"LONGFILENAME.TXT": b"one", "LONGFI~1.TXT": b"two"}
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    sdpi("-d", raw.image, "put", *files, "/")
    assert mtools_tree(raw.image) == FILES | {f"/{name}": data for name, data in files.items()}
    with opened(raw.image) as volume:
        volume.write_file("/LONGFI~2.TXT", b"three")
    assert "8.3 name of /LONGFILENAME.TXT" in caplog.text
