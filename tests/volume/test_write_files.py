"""`write_files` does what `write_file` would do for each file in turn, errors included."""

import errno
import os
import random
import signal
from array import array
from datetime import UTC, datetime, timedelta, timezone

import pytest

import sdpi
from sdpi.formats.fat import FatDriver
from sdpi.formats.fat.names import checksum
from tests.support.needs import run_tool
from tests.support.volumes import KIND, KINDS, MIB, Kind, mounted, payload, populated, snapshot

every_kind = pytest.mark.parametrize("kind", KINDS, ids=str)
fat_and_exfat = pytest.mark.parametrize("kind", [KIND["fat12"], KIND["exfat"]], ids=str)
BARE = {"no_partition_table": True, "cluster_size": 512}
TIMES = [
    1_700_000_001.25,
    datetime(2024, 7, 1, 12, 30, 5),
    datetime(2024, 1, 1, 23, 59, 59, tzinfo=UTC),
    datetime(2001, 2, 3, 4, 5, 6, tzinfo=timezone(timedelta(hours=5, minutes=45))),
]
ODD_NAMES = ["old.dat", "sub", "bad?name", "dot.", "x" * 256, "SENSOR~1.CSV", "..", "no/such"]


def outcome(device, store):
    """Return the error, if there is one, and all that the volume then says of its files."""
    error = None
    with mounted(device) as volume:
        try:
            store(volume)
        except OSError as caught:
            error = type(caught), caught.errno, str(caught)
    volume = mounted(device.copy())
    entries = {e.path: (e.size, e.modified, e.short_name, e.attributes) for e in volume.walk()}
    return error, entries, snapshot(volume), volume.usage(), volume.check()


def assert_same_as_one_by_one(start, files, **options):
    def one_by_one(volume):
        for path, data, modified in files:
            volume.write_file(path, data, modified=modified, **options)

    found = outcome(end := start.copy(), lambda volume: volume.write_files(files, **options))
    assert found == outcome(start.copy(), one_by_one)
    return end, found[0]


def random_files(kind, chance):
    folders = ["", "dir/", "DIR/", "empty/"] if kind.nested else [""]
    patterns = ["F{}.DAT", "sensor reading {}.csv", "{} é.txt", "{}" + "n" * 200, "f{}.dat"]
    files, folder = [], ""
    for _ in range(chance.randrange(2, 30)):
        folder = chance.choice(folders) if chance.random() < 0.1 else folder
        name = chance.choice(patterns if kind.fsck else patterns[:1]).format(chance.randrange(99))
        name = chance.choice(ODD_NAMES) if chance.random() < 0.03 else name
        data = chance.randbytes(chance.choice([0, 1, 512, 513, 3000]))
        files.append((kind.path(folder + name), data, chance.choice(TIMES)))
    return files


@every_kind
def test_random_files(kind, tmp_path, set_zone):
    set_zone("Europe/Berlin")
    start = populated(kind)
    for seed in range(int(os.environ.get("SDPI_EXAMPLES", 12 if kind.fsck else 3))):
        end, _ = assert_same_as_one_by_one(start, random_files(kind, random.Random(seed)))
        kind.judge(end, tmp_path)


@fat_and_exfat
@pytest.mark.parametrize("name", [*ODD_NAMES, "FIRST ONE.CSV", "AFAIRL~2.1"])
def test_a_name_that_cannot_join_the_others(kind, name):
    names = ["first one.csv", "sensor reading.csv", name, "last one.csv"]
    files = [(f"/dir/{name}", payload(name, 700), TIMES[0]) for name in names]
    assert_same_as_one_by_one(populated(kind), files)


@fat_and_exfat
@pytest.mark.parametrize("in_place", [False, True])
def test_the_file_that_does_not_fit_is_the_one_that_fails(kind, in_place, tmp_path):
    with mounted(start := populated(kind)) as volume:
        volume.write_file("/FILLER", bytes(volume.usage().free - 9 * 512))
    new = [(f"/empty/a long name, no. {n}", payload(n, 1024), TIMES[0]) for n in range(6)]
    end, error = assert_same_as_one_by_one(start, new, in_place=in_place)
    assert error[1] == errno.ENOSPC
    assert len(mounted(end).listdir("/empty")) == 4
    kind.judge(end, tmp_path)
    _, error = assert_same_as_one_by_one(end, [new[0], new[1]], in_place=in_place)
    assert (error is None) == in_place


@every_kind
@pytest.mark.parametrize(
    ("moment", "zone"), [(datetime.min, "America/Los_Angeles"), (datetime.max, "Asia/Tokyo")]
)
def test_a_time_that_no_zone_reaches_is_stored_as_the_nearest(kind, moment, zone, set_zone):
    set_zone(zone)
    files = [(kind.path("A.DAT"), b"a" * 128, TIMES[0]), (kind.path("B.DAT"), b"b" * 128, moment)]
    end, error = assert_same_as_one_by_one(kind.device(), files)
    assert error is None
    if kind.fsck:
        assert mounted(end).stat("/B.DAT").modified.year == (1980 if moment.year == 1 else 2107)


def test_a_root_that_was_too_full_for_a_group_still_gives_out_every_slot():
    files = [(f"/F{n}" if n else "/a long name", b"x", TIMES[0]) for n in range(600)]
    end, error = assert_same_as_one_by_one(Kind("fat16", 4 * MIB, BARE).device(), files)
    assert error[1] == errno.ENOSPC
    assert len(mounted(end).listdir()) == 511


def with_bytes_replaced(device, *pairs):
    for old, new in pairs:
        (lba,) = (lba for lba, sector in device.stored.items() if old in sector)
        device.stored[lba] = device.stored[lba].replace(old, new)
    return device.copy()


def test_an_alias_with_no_tilde_names_its_file():
    """Linux gives such aliases when it is mounted with nonumtail."""
    with mounted(device := KIND["fat12"].device()) as volume:
        volume.write_file("/longfile 1.txt", b"old")
    old, new = b"LONGFI~1TXT", b"LONGFILETXT"
    sums = [bytes([0x0F, 0, checksum(field)]) for field in (old, new)]
    files = [("/A", b"a", TIMES[0]), ("/LONGFILE.TXT", b"new", TIMES[0])]
    end, _ = assert_same_as_one_by_one(with_bytes_replaced(device, (old, new), sums), files)
    assert snapshot(mounted(end)) == {"/longfile 1.txt": b"new", "/A": b"a"}


def test_a_name_that_seemed_to_repeat_a_removed_one_is_replaced():
    with mounted(device := KIND["fat12"].device()) as volume:
        volume.write_files({"/UPPER": b"", "/LOWER": b"old"})
    device = with_bytes_replaced(device, (b"UPPER", b"\x90    "), (b"LOWER", b"\x82    "))
    with mounted(device) as volume:
        assert volume.listdir() == ["É", "é"]
        volume.remove("/É")
        volume.write_files({"/é": b"new", "/B": b"b"})
    assert snapshot(mounted(device)) == {"/é": b"new", "/B": b"b"}
    assert len(mounted(device).listdir()) == 2


def test_a_file_over_the_limit_is_refused(mocker):
    mocker.patch.object(FatDriver, "max_file_size", 1000)
    files = [("/A", bytes(1000), TIMES[0]), ("/B", bytes(1001), TIMES[0])]
    _, error = assert_same_as_one_by_one(KIND["fat12"].device(), files)
    assert error[1] == errno.EFBIG


def test_mtools_reads_every_name_and_file(tmp_path):
    files = {f"/sensor reading {n}.csv": payload(n, 17 * n) for n in range(300)}
    with mounted(device := KIND["fat32"].device()) as volume:
        volume.write_files(files)
    (copies := tmp_path / "copies").mkdir()
    run_tool("mcopy", "-i", device.save(tmp_path / "card.img"), "::*", copies)
    assert {f"/{path.name}": path.read_bytes() for path in copies.iterdir()} == files


@fat_and_exfat
def test_an_open_file_is_not_replaced(kind):
    with mounted(populated(kind)) as volume, volume.open("/OLD.DAT", "rb"):
        with pytest.raises(OSError, match="open") as caught:
            volume.write_files({"/A": b"a", "/OLD.DAT": b"b", "/C": b"c"})
        assert caught.value.errno == errno.EBUSY
        assert (volume.exists("/A"), volume.exists("/C")) == (True, False)


@every_kind
@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_what_a_generator_gave_before_it_failed_is_kept(kind, error):
    def files():
        yield kind.path("A.DAT"), b"a" * 128
        yield kind.path("B.DAT"), b"b" * 128
        if error is KeyboardInterrupt:
            os.kill(os.getpid(), signal.SIGINT)
        raise ZeroDivisionError

    with pytest.raises(error):
        mounted(device := kind.device()).write_files(files())
    assert list(snapshot(mounted(device.copy())).values()) == [b"a" * 128, b"b" * 128]


@fat_and_exfat
def test_a_generator_may_use_the_volume_and_reuse_its_buffer(kind, tmp_path):
    def files(volume, buffer=array("H", [0])):  # noqa: B008
        for number in range(1, 4):
            buffer[0] = 0x0101 * number
            yield f"/empty/{number}", buffer
        volume.rmdir("/empty")
        volume.mkdir("/empty")
        volume.write_file("/empty/2", b"overtaken")

    with mounted(device := populated(kind)) as volume:
        volume.write_files(files(volume))
        assert [volume.read_file(f"/empty/{n}") for n in "123"] == [b"\1\1", b"\2\2", b"\3\3"]
    kind.judge(device, tmp_path)


@pytest.mark.parametrize(("size", "kept"), [(1, 256), (MIB, 4)])
def test_a_long_row_commits_on_the_way_and_the_rest_when_it_returns(size, kept):
    def files():
        for number in range(kept + 3):
            yield f"/{number}", bytes(size)
        assert len(mounted(device.copy()).listdir()) == kept

    mounted(device := KIND["fat32"].device()).write_files(files())
    assert len(mounted(device.copy()).listdir()) == kept + 3


@every_kind
def test_each_file_is_reported_only_once_it_is_stored(kind):
    volume, seen = mounted(kind.device()), []
    paths = {size: kind.path(f"F{size}.DAT") for size in (128, 256, 384)}
    files = {path: bytes(size) for size, path in paths.items()}
    volume.write_files(files, on_stored=lambda size: seen.append(volume.stat(paths[size]).size))
    assert seen == [128, 256, 384]


def test_inside_a_batch_the_files_wait_with_the_other_changes():
    with mounted(device := KIND["fat12"].device()) as volume, volume.batch():
        volume.write_files({"/A": b"a", "/B": b"b"})
        assert (volume.listdir(), mounted(device.copy()).listdir()) == (["A", "B"], [])


@pytest.mark.parametrize(
    ("files", "words"),
    [
        (["/A"], r"Each of files must be \(path, data\)"),
        ([("/A", b"", None, None)], "Each of files"),
        (5, "files must be"),
        ("/A", "files must be"),
        ({"/A": "text"}, "encode"),
        ({5: b""}, "path must be"),
        ([("/A", b"", "today")], "modified must be"),
    ],
)
def test_a_wrong_argument_is_named(files, words):
    with pytest.raises(TypeError, match=words):
        mounted(device := KIND["fat12"].device()).write_files(files)
    assert not device.writes


def test_a_read_only_card_refuses(tmp_path):
    image = KIND["fat12"].device().save(tmp_path / "card.img")
    with sdpi.open(image, read_only=True) as disk, pytest.raises(sdpi.WriteProtectedError):
        disk.volume().write_files({"/A": b"a", "/B": b"b"})
