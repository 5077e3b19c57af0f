import json
from pathlib import Path

import pytest

import sdpi as library
from tests.support.fat import blank_image, cut_out, fattools_tree, fsck, mtools_tree, poke
from tests.support.needs import run_tool
from tests.support.volumes import MIB, payload

FILES = {"/first.dat": payload(1, 70_000), "/second file.dat": payload(2, 900)}


@pytest.fixture(autouse=True)
def on_an_image(own_settings, monkeypatch):
    monkeypatch.setenv("SDPI_DEVICE", "small.img")


def fill(index=None):
    with library.open("old.img") as disk:
        for path, data in FILES.items():
            disk.volume(index).write_file(path, data)


def table(image):
    checked = run_tool("sfdisk", "--verify", image)
    assert b"No errors detected" in checked.stdout, checked
    assert not checked.stderr
    listed = json.loads(run_tool("sfdisk", "--json", image).stdout)["partitiontable"]
    return [range(p["start"], p["start"] + p["size"]) for p in listed["partitions"]]


def refused(sdpi, *options):
    message = sdpi("restore", "old.img", "--yes", *options, status=1).stderr
    assert Path("small.img").stat().st_blocks == 0
    return message


@pytest.mark.parametrize(
    ("format", "old", "new"), [("memsds", 16, 15), ("sfs", 300, 288), ("memdisk", 20, 16)]
)
def test_a_volume_of_a_fixed_size_needs_no_option(format, old, new, sdpi):
    sdpi("-d", "old.img", "format", format, "--size", f"{old}M")
    sdpi("-d", "old.img", "put", "-", "FILE.DAT", input=b"kept")
    blank_image(Path("small.img"), new * MIB // 2 - 4096)
    assert "needs a card of" in refused(sdpi, "--fit")
    blank_image(Path("small.img"), new * MIB)
    sdpi("restore", "old.img", "--yes")
    assert sdpi("cat", "FILE.DAT").stdout == "kept"
    sdpi("check")
    sdpi("verify", "old.img")


@pytest.mark.parametrize(
    "script",
    [
        "2048,8192,1",
        "2048,,1",  # the partition is too long, but its volume is not
        "label: gpt\n2048,8192",
        "label: gpt\n2048,",
        "12000,,5\n14336,2048,83\n18432,,1",
    ],
)
def test_a_table_is_rewritten_for_the_smaller_card(script, sdpi):
    run_tool("sfdisk", blank_image(Path("old.img"), 17 * MIB), input=script.encode())
    last = table("old.img")[-1]
    run_tool("mkfs.fat", "--offset", last.start, "old.img", 4096)
    fill()
    blank_image(Path("small.img"), 16 * MIB)
    assert "Warning" not in sdpi("restore", "old.img", "--yes").stderr
    assert table("small.img")[-1].start == last.start
    assert mtools_tree(f"small.img@@{last.start * 512}") == FILES
    sdpi("check")
    sdpi("verify", "old.img", "--all")


def test_data_that_no_volume_owns_is_left_out_with_a_warning(sdpi):
    run_tool("sfdisk", blank_image(Path("old.img"), 5 * MIB), input=b"2048,2048,83")
    poke(Path("old.img"), 4 * MIB + 512, b"stray")
    blank_image(Path("small.img"), 4 * MIB)
    assert "left out" in sdpi("restore", "old.img", "--yes").stderr


@pytest.mark.parametrize("script", [None, "2048,", "label: gpt\n2048,"])
@pytest.mark.parametrize(
    ("make", "old", "new"),
    [
        (["mkfs.fat", "-F", 12], 4, 3),
        (["mkfs.fat", "-F", 16], 36, 30),
        (["mkfs.fat", "-F", 32, "-s", 1], 40, 36),
        (["mkfs.exfat", "-c", 512], 12, 5),  # its map of free space loses clusters too
    ],
    ids=["fat12", "fat16", "fat32", "exfat"],
)
def test_fit_gives_up_unused_space(script, make, old, new, sdpi):
    image, span = blank_image(Path("old.img"), old * MIB), range(old * MIB // 512)
    if script:
        run_tool("sfdisk", image, input=script.encode())
        [span] = table(image)
    run_tool(*make, blank_image(Path("volume"), len(span) * 512))
    poke(image, span.start * 512, Path("volume").read_bytes()[: 3 * MIB].rstrip(b"\0"))
    fill()
    before = image.stat().st_mtime_ns
    small = blank_image(Path("small.img"), new * MIB + 512)
    assert "Add --fit" in refused(sdpi)
    sdpi("restore", "old.img", "--fit", "--yes")
    sdpi("verify", "old.img")
    assert json.loads(sdpi("check", "--json").stdout)["problems"] == []
    volume = cut_out(small, span.start)
    fsck(volume)
    assert (fattools_tree if make[0] == "mkfs.exfat" else mtools_tree)(volume) == FILES
    with library.open(small) as disk:  # to the last cluster, which must not be the table's
        disk.volume().write_file("/rest", b"\xee" * disk.volume().usage().free)
    fsck(cut_out(small, span.start))
    assert not script or table(small)[0].start == span.start
    assert image.stat().st_mtime_ns == before


@pytest.mark.parametrize("format", ["fat12", "exfat"])
def test_a_file_in_the_way_is_not_cut_off(format, sdpi):
    sdpi("-d", "old.img", "format", format, "--size", "4M")
    sdpi("-d", "old.img", "put", "-", "/big", input=bytes(3 * MIB))
    blank_image(Path("small.img"), 3 * MIB)
    assert "Add --fit" not in refused(sdpi)
    assert "files reach" in refused(sdpi, "--fit")


def test_fit_never_turns_one_kind_of_fat_into_another(sdpi):
    run_tool("mkfs.fat", "-F", 16, "-s", 1, blank_image(Path("old.img"), 4 * MIB))
    blank_image(Path("small.img"), 2 * MIB)
    assert "too small for its fat16" in refused(sdpi, "--fit")


def test_a_damaged_or_unknown_volume_is_not_shrunk(sdpi):
    run_tool("mkfs.fat", blank_image(Path("old.img"), 4 * MIB))
    fill()
    entry = Path("old.img").read_bytes().index(b"FIRST   DAT")
    poke(Path("old.img"), entry + 28, (3 * MIB).to_bytes(4, "little"))
    blank_image(Path("small.img"), 3 * MIB)
    assert "damaged" in refused(sdpi, "--fit")
    run_tool("sfdisk", blank_image(Path("old.img"), 4 * MIB), input=b"2048,,83")
    assert "Partition 0 needs a card of 4,194,304 bytes" in refused(sdpi, "--fit")


def test_a_logical_partition_is_shortened_whichever_entry_of_its_record_it_has(sdpi):
    old, script = blank_image(Path("old.img"), 17 * MIB), b"2048,,5\n4096,2048,83\n18432,,1"
    run_tool("sfdisk", old, input=script)
    run_tool("mkfs.fat", "--offset", 18432, old, 4096)
    entries = (18432 - 2048) * 512 + 446
    first = old.read_bytes()[entries : entries + 16]
    assert any(first)
    poke(old, entries, bytes(16) + first)
    blank_image(Path("small.img"), 16 * MIB)
    sdpi("restore", "old.img", "--yes")
    assert table("small.img")[-1] == range(18432, 16 * MIB // 512)
