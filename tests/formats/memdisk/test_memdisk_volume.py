"""MEMDISK against its worked example, and against a reader and a writer of the tests' own."""

import errno
import io
import random
import struct
from datetime import datetime

import pytest

import sdpi
from sdpi.layouts.formatting import Formatting
from sdpi.volume.values import FormatRequest
from tests.support.cards import blank_image
from tests.support.memdisk import (
    EXAMPLE,
    Reading,
    area,
    device_of,
    entry,
    foreign,
    formatted,
    image_of,
)
from tests.support.volumes import MemoryDevice, mounted, payload, snapshot

E0A0 = 0xE0A0_0000
FORMATTED = datetime(2002, 1, 2, 8, 37, 42)


def no_space():
    return pytest.raises(OSError, check=lambda error: error.errno == errno.ENOSPC)


def test_the_worked_example_is_written_and_read_exactly():
    device = MemoryDevice(16)
    options = {"base": 0xE0A0, "name": "EE0", "date": FORMATTED}
    Formatting(device, FormatRequest("memdisk", "EEDISK", options=options)).run()
    assert image_of(device) == EXAMPLE
    volume = mounted(device_of(EXAMPLE))
    assert (volume.usage(), volume.check(), volume.listdir()) == ((0x1FD3, 0x1FD3), [], [])
    assert volume.describe() == {
        "format": "memdisk",
        "label": "EEDISK",
        "physical_name": "EE0",
        "base": "E0A0",
        "formatted": "2002-01-02T08:37:42",
    }


def test_a_file_is_laid_out_as_the_table_says():
    device = device_of(EXAMPLE)
    mounted(device).write_file("/Hi", b"there", modified=FORMATTED)
    stored = entry(b"Hi", parent=E0A0 + 8, length=5, first=E0A0 + 0x42) + area(b"there")
    assert image_of(device)[0x27:].startswith(stored + struct.pack("<IH", 0, 0x1FAD))


def test_a_volume_from_other_software_reads_and_keeps_its_flags():
    structures = {
        900: entry(b"Games", E0A0 + 100, kind=0x80, first=E0A0 + 2000),
        100: entry(b"empty"),
        2000: entry(b"Jetpac", parent=E0A0 + 900, length=8, first=E0A0 + 3000, flags=0x5A),
        3000: area(b"frag", E0A0 + 508),
        508: area(b"ment and slack"),
    }
    device = device_of(foreign(structures, E0A0 + 900))
    volume = mounted(device)
    assert snapshot(volume) == {"/Games": None, "/Games/Jetpac": b"fragment", "/empty": b""}
    assert (volume.stat("/GAMES/jetpac").modified, volume.check()) == (FORMATTED, [])
    volume.rename("/games/jetpac", "/A longer name")
    volume.write_file("/a longer name", b"new")
    image = image_of(device)
    assert image[image.index(b"A longer name") - 17] == 0x5A
    assert Reading({0xE0A0: image}).assert_sound() == 0


def churn(volume, files, chance, largest):
    """Make one random change, and the same to `files` unless there is no room."""
    directories = ["", *(path for path, data in files.items() if data is None)]
    existing = [path for path, data in files.items() if data is not None]
    new = f"{chance.choice(directories)}/{chance.randrange(999):x<{chance.choice([1, 9, 45])}}"
    old, data = chance.choice(existing or [None]), chance.randbytes(chance.randrange(largest))
    action = chance.choice(["create", "create", "replace", "append", "cut", "move", "rm", "other"])
    if new in files:
        return
    if action == "create" or old is None:
        volume.write_file(new, data)
        files[new] = data
    elif action == "replace":
        volume.write_file(old, data, in_place=chance.random() < 0.5)
        files[old] = data
    elif action in ("append", "cut"):
        kept = len(files[old]) // (1 if action == "append" else 2)
        with volume.open(old, "ab", buffering=0) as file:
            file.truncate(kept)
            files[old] = files[old][:kept]
            file.flush()
            file.write(data)
        files[old] += data
    elif action == "move":
        volume.rename(old, new)
        files[new] = files.pop(old)
    elif action == "rm":
        volume.remove(old)
        del files[old]
    elif len(directories) < 3:
        volume.mkdir(new)
        files[new] = None
    else:
        volume.label = "L" * chance.randrange(46)


@pytest.mark.parametrize(
    "sizes",
    [
        {0xE0A0: 128},
        {0xE0A0: 256},
        {0xE0A0: 1000},
        {0xE0A0: 8192},
        {0xE0A0: 256, 0xE0A2: 256, 0xE0A6: 2048},
        {0x5000: 512, 0x0007: 700},
        {0x0000: 200_000},
        {0x1234: 3 << 16},
    ],
    ids=str,
)
def test_every_byte_is_accounted_for_and_all_comes_back(sizes, tmp_path):
    paths = {n: blank_image(tmp_path / f"{n}.bin", size) for n, size in sizes.items()}
    base, *others = sizes
    chance, files, refusals = random.Random(str(sizes)), {}, 0

    def opened():
        return sdpi.open(paths[base], areas={number: paths[number] for number in others})

    with opened() as disk:
        empty = disk.format("memdisk", base=base, label="L").usage()
    for _ in range(25):
        with opened() as disk:
            assert disk.volume().describe()["base"] == f"{base:04X}"
            assert disk.volume().check() == []
            for _ in range(8):
                try:
                    churn(disk.volume(), files, chance, sum(sizes.values()) // 4)
                except OSError as error:
                    refusals += 1
                    if error.errno != errno.ENOSPC:
                        raise
                reading = Reading({number: path.read_bytes() for number, path in paths.items()})
                assert reading.files == files == snapshot(disk.volume())
                assert reading.assert_sound() < 7  # a label can leave less than a link
                assert reading.stored_free == disk.volume().usage().free
    assert refusals
    with opened() as disk:
        volume = disk.volume()
        for found in reversed(list(volume.walk())):
            (volume.rmdir if found.is_dir else volume.remove)(found.path)
        volume.label = "L"
        assert volume.usage() == empty
    assert [path.stat().st_size for path in paths.values()] == list(sizes.values())


def test_a_log_fills_an_eeprom_to_the_last_byte():
    device = device_of(EXAMPLE)
    volume, line = mounted(device), b"21.5\n"
    room = 0x1FD3 - len(entry(b"log"))
    with volume.open("/log", "ab", buffering=0) as log:
        for _ in range(room // len(line)):
            log.write(line)
            log.flush()
        log.write(line[: room % len(line)])
        with no_space():
            log.write(b"!")
    reading = Reading({0xE0A0: image_of(device)})
    assert reading.files == {"/log": (line * 2000)[:room]}
    assert (reading.assert_sound(), reading.stored_free) == (0, 0)
    volume.rename("/log", "/old")
    volume.remove("/old")
    assert image_of(device)[:0x2D] == EXAMPLE[:0x2D]


def test_what_does_not_fit_is_refused_before_any_write():
    device = device_of(EXAMPLE)
    mounted(device).write_file("/big", bytes(5000))
    device = device.copy()
    volume = mounted(device)
    with pytest.raises(OSError, match="--in-place"):
        volume.write_file("/big", b"x" * 5000)
    for path, size in [("/big", 9000), ("/other", 5000)]:
        with pytest.raises(OSError, match="volume is full"):
            volume.write_file(path, bytes(size), in_place=True)
    for name in ("x" * 46, "é", "a\0b"):
        with pytest.raises(OSError, match="A MEMDISK name"):
            volume.mkdir(name)
    assert device.writes == []
    volume.write_file("/big", b"x" * 8000, in_place=True)
    assert Reading({0xE0A0: image_of(device)}).files == {"/big": b"x" * 8000}


@pytest.mark.parametrize("failure", [KeyboardInterrupt, PermissionError])
def test_a_source_that_fails_midway_costs_no_space(failure):
    class Failing(io.BytesIO):
        def read(self, count):
            if self.tell() > 100_000:
                raise failure
            return super().read(count)

    device = formatted(4 << 16)
    volume = mounted(device)
    with pytest.raises(failure):
        volume.write_file("/big", Failing(payload(0, 200_000)))
    reading = Reading({0: image_of(device)})
    assert (reading.files, reading.assert_sound(), volume.check()) == ({}, 0, [])


def test_a_missing_chip_is_named(tmp_path):
    first, second = (blank_image(tmp_path / name, 1024) for name in ("1.bin", "2.bin"))
    with sdpi.open(first, areas={0xE0A2: second}) as disk:
        volume = disk.format("memdisk")
        volume.write_file("/near", b"near")
        volume.write_file("/far", bytes(1500))
    before = first.read_bytes()
    with sdpi.open(first) as disk:
        volume = disk.volume()
        assert volume.read_file("/near") == b"near"
        for needs_it in (lambda: volume.read_file("/far"), lambda: volume.remove("/near")):
            with pytest.raises(sdpi.DamagedVolumeError, match="--area E0A2=FILE"):
                needs_it()
        assert {problem.kind for problem in volume.repair()} == {"missing-memory"}
    assert first.read_bytes() == before


def test_a_32_gb_card_costs_one_sector_for_each_memory_of_a_capped_volume(caplog):
    card = MemoryDevice(62_333_952)
    Formatting(card, FormatRequest("memdisk", options={"base": 0x40})).run()
    assert len(card.stored) == 256
    assert "first 16,384 KiB" in caplog.text
    mounted(card).write_file("/small", b"data")
    card = card.copy()
    volume = mounted(card)
    assert volume.read_file("/small") == b"data"
    assert len(card.reads) < 20
    assert volume.check() == []
    assert volume.used_sectors() == [range(n * 128, n * 128 + 1) for n in range(256)]


def test_a_chip_in_a_padded_dump_does_not_grow():
    volume = mounted(device_of(EXAMPLE.ljust(32768, b"\xff")))
    assert (volume.check(), volume.usage().total) == ([], 0x1FD3)


def test_the_older_format_is_named_and_refused():
    with pytest.raises(sdpi.UnknownFormatError, match="MEM/0"):
        mounted(device_of(b"MEM\0" + EXAMPLE[4:]))


@pytest.mark.parametrize(
    ("size", "options"),
    [(46, {}), (512, {"name": "LONG"}), (512, {"base": 0x10000}), (512, {"label": "x" * 46})],
)
def test_a_format_that_cannot_be_done_is_refused(size, options, tmp_path):
    path = blank_image(tmp_path / "chip.bin", size)
    with sdpi.open(path) as disk, pytest.raises(sdpi.InputError):
        disk.format("memdisk", **options)
    assert path.read_bytes() == bytes(size)


def test_a_batch_is_measured_with_its_entries_and_links():
    volume, room = mounted(device_of(EXAMPLE)), 0x1FD3 - 2 * len(entry(b"a")) - 6
    with no_space():
        volume.require_room({"/a": 100, "/b": room - 99})
    with pytest.raises(OSError, match="A MEMDISK name"):
        volume.require_room({"/é": 1})
    volume.require_room({"/a": 100, "/b": room - 100})
    volume.write_file("/a", bytes(100))
    volume.write_file("/b", bytes(room - 100))
    assert volume.usage().free == 0


def test_an_entry_is_not_placed_across_two_sectors():
    device = device_of(EXAMPLE)
    volume = mounted(device)
    volume.write_file("/a", bytes(510 - 0x27 - len(entry(b"a")) - 6))
    volume.mkdir("/next")
    assert image_of(device).index(b"next") - 24 >= 512
    assert Reading({0xE0A0: image_of(device)}).assert_sound() == 0


@pytest.mark.parametrize("has_free_chain", [True, False])
def test_the_base_is_found_when_the_volume_points_only_to_later_memories(has_free_chain):
    image, second = bytearray(2 << 16), 6 << 16
    free = {"length": 4, "first": second + 200} if has_free_chain else {}
    structures = {
        0: b"MEM\1RAM\0" + entry(b"V", second, **free),
        100: area(b"data"),
        1 << 16: entry(b"file", length=4, first=(5 << 16) + 100),
        (1 << 16) + 200: area(b"free"),
    }
    for at, structure in structures.items():
        image[at : at + len(structure)] = structure
    volume = mounted(device_of(image))
    assert (volume.describe()["base"], snapshot(volume)) == ("0005", {"/file": b"data"})
