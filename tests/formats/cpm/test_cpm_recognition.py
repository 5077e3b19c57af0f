"""Which machine a card is from, and that sdpi never writes on a guess."""

import pytest

import sdpi
from sdpi.block.cache import SectorCache
from sdpi.formats.cpm.diskdefs import named_machine
from sdpi.layouts import open_volume
from sdpi.layouts.card_map import CardMap
from sdpi.layouts.formatting import Formatting
from sdpi.volume.values import FormatRequest, Settings
from tests.support.cards import blank_image
from tests.support.cpm import FREE, MIB, SLICES, entry, new_card, peek, poke
from tests.support.needs import run_tool, tool
from tests.support.volumes import MemoryDevice, payload

ROWS = ["romwbw-hd1k", "romwbw-hd512", "rc2014", "z80-retro"]


class Used(MemoryDevice):
    """A card whose unwritten sectors hold filler, or noise."""

    def __init__(self, sectors, filler):
        super().__init__(sectors)
        self.filler = filler

    def _read(self, lba, count):
        self.reads.append((lba, count))
        return b"".join(
            self.stored.get(n) or (self.filler * 512 if self.filler else payload(n, 512))
            for n in range(lba, lba + count)
        )

    def _zero(self, lba, count):
        self._write(lba, bytes(512 * count))


def formatted(device, name, machine=None):
    Formatting(device, FormatRequest(name, settings=Settings(geometry=machine))).run()
    return device


def geometry(device, number=0):
    return open_volume(device, slice=number).describe()["geometry"]


def slices(device):
    return [found.slice for found in CardMap(device).all_volumes() if found.slice is not None]


def image(path, size, pieces):
    blank_image(path, size)
    for sector, data in pieces.items():
        poke(path, sector * 512, data)
    return path


def directory(sectors, *entries):
    return b"".join(entries).ljust(sectors * 512, b"\xe5")


@pytest.mark.parametrize("filler", [b"\xe5", None], ids=str)
@pytest.mark.parametrize("drive", SLICES, ids=str)
def test_a_card_is_known_when_empty_nearly_empty_and_emptied(drive, filler):
    device = formatted(Used(-(-drive.card_size // 512), filler), "cpm", drive.machine)
    named = CardMap(device, Settings(geometry=drive.machine)).volume(slice=drive.number)

    def assert_known():
        found = CardMap(device).volume(slice=drive.number)
        theirs, ours = named.region.shape.geometry, found.region.shape.geometry
        assert found.span == named.span
        assert (ours.reserved, ours.block_size, ours.entries, ours.size) == (
            (theirs.reserved, theirs.block_size, theirs.entries, theirs.size)
        )
        return found.open()

    assert_known().write_file("EMPTY", b"")
    assert_known().write_file("ONE.TXT", b"one")
    volume = assert_known()
    volume.remove("EMPTY")
    volume.remove("ONE.TXT")
    assert_known()


@pytest.mark.parametrize("old", ["romwbw-hd512", "rc2014"])
@pytest.mark.parametrize("new", [*ROWS, "fat16", "memsds", "mat"])
def test_a_new_format_leaves_nothing_of_the_old_slices_to_find(old, new):
    device = formatted(MemoryDevice(130 * MIB // 512), "cpm", old)
    for number in range(3):
        open_volume(device, slice=number).write_file("OLD.TXT", b"old")
    if new in ROWS:
        formatted(device, "cpm", new)
        assert geometry(device) == new
        assert all(open_volume(device, slice=n).listdir("0:") == [] for n in slices(device))
    else:
        assert slices(formatted(device, new)) == []


@pytest.mark.parametrize("filler", [b"\0", b"\xff", b"\xe5", b" ", None], ids=str)
@pytest.mark.parametrize("sectors", [1, 20, 2880, 16384, 262144])
def test_filler_and_noise_are_not_cpm(filler, sectors):
    with pytest.raises(sdpi.UnknownFormatError):
        open_volume(Used(sectors, filler))


@pytest.mark.parametrize("old", ["romwbw-hd512", "rc2014"])
def test_ext4_over_old_slices_is_not_cpm(old, tmp_path):
    card = new_card(tmp_path / "card.img", old, 64 * MIB)
    with sdpi.open(card) as disk:
        disk.volume(slice=1).write_file("OLD.TXT", b"old")
    run_tool("mkfs.ext4", "-qF", "-E", "nodiscard", card)
    with sdpi.open(card) as disk:
        assert (disk.volume_indexes(), disk.describe()["slices"]) == ([], [])


@pytest.mark.parametrize(
    ("size", "pieces", "expected"),
    [
        (8 * MIB, {0: directory(96)}, "romwbw-hd1k"),  # as mkfs.cpm leaves them
        (8 * MIB, {0: directory(128)}, "cpm-ide"),
        (8 * MIB, {0: directory(32)}, "z80-mbc2"),
        (288 * 512, {0: directory(288)}, "romwbw-hd512"),
        (8320 << 10, {0: directory(16640)}, "romwbw-hd512"),
        (256256, {0: b"\xe5" * 256256}, "ibm-3740"),
        (8 * MIB, {32: directory(32, entry("A", [4])), 64: b"data"}, "rc2014"),
        (8 * MIB, {32: directory(32, entry("A", [4])), 96: b"data"}, "z80-retro"),
        (8 * MIB, {32: directory(32, entry("A", [8])), 64: b"data"}, "z80-retro-2k"),
        (8 * MIB, {32: directory(64, entry("A", [8])), 96: b"data"}, "romwbw-hd1k"),
        (8 * MIB, {0: directory(32), 32: directory(32, entry("A", [4, 5], 40))}, "rc2014"),
        (8 * MIB, {0: directory(200, entry("A", [16]))}, "cpm-ide"),
        (8 * MIB, {32: directory(32, *[FREE] * 511, entry("A", [4, 5], 40))}, "rc2014"),
        (8 * MIB, {0: directory(400), 2: bytes(384) + b"\x5a\xa5"}, "romwbw-hd1k"),
        (8 * MIB + 1024, {0: b"1DED15C0", 34: directory(32, entry("A", [4, 5]))}, "rc2014"),
    ],
)
def test_one_drives_image_is_known_by_its_contents(size, pieces, expected, tmp_path):
    with sdpi.open(image(tmp_path / "drive.img", size, pieces)) as disk:
        assert disk.volume().describe()["geometry"] == expected


@pytest.mark.parametrize(
    ("name", "expected"),
    [("DS0N00.DSK", 2044), ("ds1n07.dsk", 2048), ("DS2N07.DSK", 2044), ("GAMES.CPM", 2036)],
)
def test_a_drive_of_filler_is_known_by_its_name(name, expected, tmp_path):
    with sdpi.open(image(tmp_path / name, 8 * MIB, {0: directory(16384)})) as disk:
        assert disk.volume().usage().total == (expected - 4) * 4096


@pytest.mark.parametrize(
    "pieces",
    [
        {0: directory(16384)},
        {0: directory(64, entry("A", [8, 9])), 64: b"a directory of 1024, as no known machine has"},
        {0: FREE * 8 + directory(64, entry("A", [8, 9]))},  # MYZ80's, behind its header
        {0: directory(64)},  # Searle's, or Z80-Retro's
        {32: directory(32, entry("A", [4])), 64: b"data", 96: b"data"},
        {0: directory(32), 32: payload(1, 4096)},  # reserved tracks, then a lost directory
        {32: directory(32, entry("OLD", [4, 5])), 256: directory(32, entry("NEW", [4, 5]))},
    ],
)
def test_an_ambiguous_drive_asks_for_its_geometry(pieces, tmp_path):
    with (
        sdpi.open(image(tmp_path / "drive.img", 8 * MIB, pieces)) as disk,
        pytest.raises(sdpi.UnknownFormatError, match="--geometry"),
    ):
        disk.volume()


@pytest.mark.parametrize(
    ("pieces", "wrong"),
    [
        ({32: directory(64, entry("A", [8, 9])), 96: b"data"}, "rc2014"),
        ({0: directory(32), 32: directory(32, entry("A", [4, 5]))}, "z80-mbc2"),
        ({0: directory(256), 256: directory(32, entry("A", [4, 5]))}, "romwbw-hd1k"),
        ({32: directory(32, entry("A", [4, 5], 40))}, "z80-retro"),
    ],
)
def test_a_wrong_geometry_does_not_write(pieces, wrong, tmp_path):
    with (
        sdpi.open(image(tmp_path / "drive.img", 8 * MIB, pieces), geometry=wrong) as disk,
        pytest.raises(sdpi.WriteProtectedError, match="Check --geometry"),
    ):
        disk.volume().write_file("NEW", b"new")


@pytest.mark.parametrize(
    "name", ["cpm86-720", "cpcsys", "zen7", "rc75x", "8megAltairSIMH", "4mb-hd", "kpii", "amp4"]
)
def test_a_disk_of_another_machine_is_not_taken_for_a_known_one(name, tmp_path):
    tool("cpmcp")
    disk, files = tmp_path / "disk.img", {"A": 140, "B": 7000, "C": 12000}
    disk.write_bytes(b"\xe5" * named_machine(Settings(geometry=name)).first.size)
    for file, size in files.items():
        (tmp_path / file).write_bytes(payload(file, size))
    run_tool("cpmcp", "-f", name, disk, *files, "0:", cwd=tmp_path)
    with sdpi.open(disk) as card, pytest.raises(sdpi.UnknownFormatError, match="--geometry"):
        card.volume()
    with sdpi.open(disk, geometry=name) as card:
        assert card.volume().read_file("C") == payload("C", 12000)
        card.volume().write_file("D", b"d")


@pytest.mark.parametrize(
    "name", ["dreamdisk80", "rc75x", "zen8", "memotech-type51-s2r", "simh", "HP25"]
)
def test_one_small_file_does_not_make_a_floppy_a_known_drive(name, tmp_path):
    tool("cpmcp")
    disk = tmp_path / "disk.img"
    disk.write_bytes(b"\xe5" * named_machine(Settings(geometry=name)).first.size)
    (tmp_path / "A").write_bytes(payload(1, 300))
    run_tool("cpmcp", "-f", name, disk, "A", "0:", cwd=tmp_path)
    with sdpi.open(disk) as card, pytest.raises(sdpi.UnknownFormatError, match="--geometry"):
        card.volume()


def test_a_restored_card_is_not_taken_for_the_machine_that_had_it_before(tmp_path):
    with sdpi.open(new_card(tmp_path / "rc2014.img", "rc2014", 40 * MIB)) as disk:
        sdpi.backup(disk, tmp_path / "copy.img")
    with sdpi.open(new_card(tmp_path / "card.img", "romwbw-hd512", 40 * MIB)) as disk:
        for number in range(3):
            disk.volume(slice=number).write_file("OLD", bytes(9000))
        sdpi.restore(disk, tmp_path / "copy.img")
        assert disk.volume().describe()["geometry"] == "rc2014"


def test_a_lone_drive_is_still_known_once_its_slice_is_formatted(tmp_path):
    pieces = {32: directory(64, entry("A", [8, 9])), 96: b"data"}
    with sdpi.open(image(tmp_path / "drive.img", 8 * MIB, pieces)) as disk:
        disk.format("cpm", slice=0)
        assert disk.volume().describe()["geometry"] == "romwbw-hd1k"


def test_slices_of_junk_can_lie_between_formatted_ones():
    device = formatted(MemoryDevice(6 * 16640), "cpm", "romwbw-hd512")
    open_volume(device, slice=2).write_file("A.TXT", b"a")
    for number in (0, 1, 4):
        device.write(number * 16640 + 256, payload(number, 32 * 512))
    assert slices(device) == [2, 3, 5]
    for number in (None, 1):
        with pytest.raises(sdpi.UnknownFormatError, match="not formatted"):
            open_volume(device, slice=number)


def test_searles_bios_decides_the_size_of_drive_h():
    device = formatted(MemoryDevice(256 * MIB // 512), "cpm", "rc2014")
    assert open_volume(device, slice=7).usage().total == 2044 * 4096
    device.write(20, bytes.fromhex("8000 05 1F 01 FF04 FF01 F0 00").ljust(512, b"\0"))
    assert open_volume(device, slice=7).usage().total == 1276 * 4096
    assert slices(device) == list(range(8))


def test_hd512_slices_stand_before_a_fat_partition(tmp_path):
    card = new_card(tmp_path / "card.img", "romwbw-hd512", 40 * MIB)
    run_tool("sfdisk", card, input=f"{2 * 16640},,6".encode())
    with sdpi.open(card) as disk:
        disk.format("fat16", index=0).write_file("/FAT.TXT", b"fat")
        disk.format("cpm", slice=0).write_file("CPM.TXT", b"cpm")
        assert (disk.volume().listdir(), disk.volume(1).listdir("0:")) == (["FAT.TXT"], ["CPM.TXT"])
        with pytest.raises(sdpi.InputError, match="no slice 2"):
            disk.format("cpm", slice=2)


@pytest.mark.parametrize("filler", [b"\xe5", None], ids=str)
@pytest.mark.parametrize(("machine", "start"), [("romwbw-hd1k", 32), ("romwbw-hd512", 256)])
def test_listing_one_of_64_slices_reads_under_200_sectors(machine, start, filler):
    device = formatted(Used(1 << 21, filler), "cpm", machine)
    assert slices(device)[:64] == list(range(64))
    for count in (60, 240):
        files = [entry(f"F{number}", [8 + number], count=4) for number in range(count)]
        first = CardMap(device).volume(slice=63).span.start + start
        device.write(first, directory(16, *files))
        device.zero(first + 64, 8 * count)
        device.reads.clear()
        files = [e for e in open_volume(SectorCache(device), slice=63).walk() if not e.is_dir]
        assert [file.size for file in files] == [4] * count
        assert sum(count for _, count in device.reads) < 200


@pytest.mark.parametrize(
    ("name", "size"),
    [("fat12", 8 * MIB), ("fat16", 1 << 30), ("fat32", 32 << 30), ("exfat", 1 << 39)],
)
def test_looking_for_slices_on_a_fat_card_reads_nothing_more(name, size, monkeypatch):
    def sectors_read():
        device.reads.clear()
        assert len(list(CardMap(SectorCache(device)).all_volumes())) == 1
        return list(device.reads)

    device = formatted(MemoryDevice(size // 512), name)
    with_cpm = sectors_read()
    monkeypatch.setattr("sdpi.layouts.cpm.CpmSlices.find", lambda card, settings: None)
    assert with_cpm == sectors_read()


@pytest.mark.parametrize("geometry", ["z80-retro", "z80-mbc2"], ids=["right", "wrong"])
def test_a_backup_goes_by_the_named_geometry_unless_that_is_wrong(geometry, tmp_path):
    pieces = {0: directory(32), 32: directory(32, entry("A", [4])), 64: b"one", 96: b"two"}
    drive = image(tmp_path / "drive.img", 8 * MIB, pieces)
    with sdpi.open(drive, geometry=geometry) as disk:
        done = sdpi.backup(disk, tmp_path / "copy.img")
    assert (done.sectors < 1000) == (geometry == "z80-retro")
    assert peek(tmp_path / "copy.img", 96 * 512, 3) == b"two"
