"""FAT volumes as other software leaves them: odd figures, odd directories and unknown fields."""

import struct

import pytest

from sdpi import UnknownFormatError, WriteProtectedError
from sdpi.layouts.formatting import Formatting
from sdpi.volume.values import FormatRequest
from tests.support.fat import (
    RawFat,
    fsck,
    kinds,
    mkfs_fat,
    mtools,
    mtools_fill,
    mtools_tree,
    number,
    opened,
    peek,
    poke,
    rotating_sum,
)
from tests.support.volumes import MIB, MemoryDevice, mounted, payload, snapshot

FILES = {"/A": payload("a", 2000), "/D": None, "/D/C": payload("c", 700), "/P": None}
NEW = {"/NEW": payload("new", 3000)}
DOT, DOTS = b".".ljust(11), b"..".ljust(11)


def filled(folder, bits, *options, size=None):
    image = mkfs_fat(folder, bits, *options, size=size)
    mtools_fill(image, FILES)
    return image


def set_clusters(image, count):
    """State a length that gives a FAT12 or FAT16 volume so many clusters of one sector."""
    tables = number(image, 14, 2) + number(image, 16, 1) * number(image, 22, 2)
    sectors = tables + number(image, 17, 2) // 16 + count
    poke(image, 19, bytes(2))
    poke(image, 32, struct.pack("<I", sectors))
    with image.open("r+b") as file:
        file.truncate(sectors * 512)


def long_part(name, short):
    text = (name.encode("utf-16-le") + b"\0\0").ljust(26, b"\xff")
    fields = bytes([15, 0, rotating_sum(short[:11], 8)])
    return b"\x41" + text[:10] + fields + text[10:22] + b"\0\0" + text[22:]


def assert_sound_and_writable(image):
    with opened(image) as volume:
        assert (snapshot(volume), volume.check()) == (FILES, [])
        volume.write_file("/NEW", NEW["/NEW"])
        assert (snapshot(volume), volume.check()) == (FILES | NEW, [])


def assert_only_read(image, reason, caplog):
    before = image.read_bytes()
    with opened(image) as volume:
        assert reason in caplog.text
        assert snapshot(volume) == FILES
        with pytest.raises(WriteProtectedError, match=f"{reason}.*sdpi get"):
            volume.remove("/A")
        assert "boot-record" in kinds(volume.repair())
    assert image.read_bytes() == before


def test_clusters_that_the_fat_cannot_hold_stay_unused(tmp_path):
    image = filled(tmp_path, 16)
    room = number(image, 22, 2) * 256 - 2
    set_clusters(image, room + 300)
    assert_sound_and_writable(image)
    with opened(image) as volume:
        assert volume.usage().total == room * 512
        rest = {"/REST": payload("rest", volume.usage().free)}
        volume.write_file("/REST", rest["/REST"])
    set_clusters(image, room)
    assert mtools_tree(image) == FILES | NEW | rest
    fsck(image)


def test_a_short_fat_is_only_read_if_no_second_one_confirms_its_length(tmp_path, caplog):
    image = filled(tmp_path, 16, "-f", 1)
    set_clusters(image, 9000)
    assert_only_read(image, "more clusters than its FAT", caplog)


def test_fat12_with_as_many_clusters_as_fatfs_allows(tmp_path, caplog):
    image = filled(tmp_path, 12, "-a", size=2 * MIB)
    set_clusters(image, 4085)
    assert_only_read(image, "FAT12", caplog)


def test_fat16_with_too_few_clusters(tmp_path, caplog):
    image = filled(tmp_path, 16)
    set_clusters(image, 4000)
    assert_only_read(image, "FAT16", caplog)


def test_a_type_name_that_lies(tmp_path):
    image = mkfs_fat(tmp_path, 12, "-s", 16)
    mtools_fill(image, FILES)
    poke(image, 54, b"FAT16")
    assert_sound_and_writable(image)
    fsck(image)


@pytest.mark.parametrize(
    ("bits", "options", "entries"), [(12, ("-r", 512), 520), (16, ("-r", 32), 33), (32, (), 512)]
)
def test_a_root_that_mtools_makes_shorter_than_others_do(bits, options, entries, tmp_path, caplog):
    image = mkfs_fat(tmp_path, bits, *options)
    for boot in (0, 6 * 512) if bits == 32 else (0,):
        poke(image, boot + 17, struct.pack("<H", entries))
    mtools_fill(image, FILES)
    assert_only_read(image, "where mtools puts them", caplog)


def test_a_root_that_ends_within_a_sector(tmp_path):
    image = filled(tmp_path, 16, "-r", 512)
    poke(image, 17, struct.pack("<H", 500))
    assert_sound_and_writable(image)


def test_a_format_ends_a_floppy_that_its_fats_could_bring_back(tmp_path):
    mtools("mformat", image := tmp_path / "floppy.img", "-C", "-f", 1440)
    device = MemoryDevice(2880)
    device.write(0, image.read_bytes())
    Formatting(formatted := device.copy(), FormatRequest("memdisk")).run()
    device.stored |= formatted.epochs[0]  # the power fails after the first step
    with pytest.raises(UnknownFormatError):
        mounted(device)


@pytest.mark.parametrize(
    "shape",
    [
        *(("-f", kib) for kib in (160, 180, 320, 360, 720, 1200, 1440, 2880)),
        *(("-t", 80, "-h", heads, "-s", track) for heads, track in ((1, 8), (1, 9), (2, 8))),
    ],
    ids=str,
)
@pytest.mark.parametrize("code", [b"\xeb\x3c\x90", b""], ids=["code", "blank"])
def test_a_floppy_whose_boot_sector_states_nothing(shape, code, tmp_path):
    image = tmp_path / "floppy.img"
    mtools("mformat", image, "-C", *shape)
    mtools_fill(image, FILES)
    boot = peek(image, 0, 512)
    poke(image, 0, code.ljust(512, b"\0"))
    assert_sound_and_writable(image)
    poke(image, 0, boot)
    assert mtools_tree(image) == FILES | NEW


def erase_a_slot(image):
    poke(image, RawFat(image).entry(b"P          ") + 32, b"\xff" * 32)


def label_as_windows_does(image):
    poke(image, RawFat(image).entry(b"P          ") + 32, b"CAMERA     \x08")


SOUND = {
    "boot-loader": lambda image: poke(image, 200, b"a boot loader"),
    "moved-partition": lambda image: poke(image, 28, b"\x3f"),
    "no-such-live-fat": lambda image: [poke(image, at + 40, b"\x8f") for at in (0, 6 * 512)],
    "erased-slot": erase_a_slot,
    "label-in-root-only": label_as_windows_does,
}


@pytest.mark.parametrize("change", SOUND.values(), ids=SOUND)
def test_what_is_no_damage(change, tmp_path):
    image = filled(tmp_path, 32)
    change(image)
    assert_sound_and_writable(image)


ORDERS = {
    "long-names": lambda dot, dots, file: [
        long_part(".", dot),
        dot,
        long_part("..", dots),
        dots,
        file,
    ],
    "swapped": lambda dot, dots, file: [dots, dot, file],
    "last": lambda dot, dots, file: [file, dot, dots],
}


@pytest.mark.parametrize("order", ORDERS.values(), ids=ORDERS)
def test_the_dots_are_found_by_name(order, tmp_path):
    image = filled(tmp_path, 16)
    raw = RawFat(image)
    at, own, parent = raw.entry(DOT), raw.first(b"D          "), raw.first(b"P          ")
    slots = order(*(peek(image, at + 32 * n, 32) for n in range(3)))
    poke(image, at, b"".join(slots))
    with opened(image) as volume:
        volume.write_file("/D/NEW", b"")
        volume.rename("/D", "/P/D")
        assert volume.check() == []
    assert (raw.first(DOT), raw.first(DOTS)) == (own, parent)
    kept = [peek(image, at + 32 * n, 26) for n in range(len(slots))]
    assert kept == [slot[:26] for slot in slots]


CHANGES = {
    "rename": (lambda volume: volume.rename("/A", "/B"), b"B"),
    "long-rename": (lambda volume: volume.rename("/A", "/Long name"), b"LONGNA~1"),
    "move": (lambda volume: volume.rename("/A", "/P/B"), b"B"),
    "move-over": (lambda volume: volume.rename("/A", "/D/C"), b"C"),
    "replace": (lambda volume: volume.write_file("/A", b"new"), b"A"),
    "attributes": (lambda volume: volume.set_attributes("/A", "A"), b"A"),
}


@pytest.mark.parametrize(("change", "short"), CHANGES.values(), ids=CHANGES)
def test_a_change_keeps_the_unknown_fields_of_an_entry(change, short, tmp_path):
    image = filled(tmp_path, 16)
    raw = RawFat(image)
    unknown = b"\xa0\xc7\x63" + b"\x21\x43\x65\x47"  # attributes, case bits, time of creation
    poke(image, raw.entry(b"A          ") + 11, unknown)
    poke(image, raw.entry(b"A          ") + 20, b"EA")  # OS/2's handle
    with opened(image) as volume:
        change(volume)
    entry = peek(image, raw.entry(short.ljust(11)), 32)
    assert (entry[11:18], entry[20:22]) == (unknown, b"EA")


def test_a_change_keeps_the_unknown_bytes_of_the_volumes_own_sectors(tmp_path):
    image = filled(tmp_path, 32, "-n", "OLD")
    label = RawFat(image).entry(b"OLD        \x08")
    places = [100, 6 * 512 + 200, 512 + 20, 512 + 500, label + 14]
    for at in places:
        poke(image, at, b"kept")
    with opened(image) as volume:
        volume.label = "NEW"
        volume.remove("/A")
    assert [peek(image, at, 4) for at in places] == [b"kept"] * len(places)
    assert peek(image, 71, 3) == peek(image, 6 * 512 + 71, 3) == peek(image, label, 3) == b"NEW"


def test_a_label_with_a_long_form(tmp_path):
    image = mkfs_fat(tmp_path, 16, "-n", "HOLIDAY")
    at = RawFat(image).entry(b"HOLIDAY    \x08")
    poke(image, at, long_part("Holiday", b"HOLIDAY    ") + peek(image, at, 32))
    with opened(image) as volume:
        assert (volume.label, volume.check()) == ("HOLIDAY", [])
        volume.label = "WORK"
        assert (volume.label, volume.check()) == ("WORK", [])
    fsck(image)
