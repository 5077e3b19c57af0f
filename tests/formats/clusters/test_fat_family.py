"""What FAT and exFAT must both do when room is short, files are open, or the power fails."""

import errno
import io
from itertools import count

import pytest

from sdpi.layouts import open_volume
from tests.support.fat import RawExfat, fattools_fill, fill, kinds, mkfs_exfat
from tests.support.volumes import KINDS, MemoryDevice, mounted, payload, snapshot

BY_NAME = {kind.name: kind for kind in KINDS if kind.fsck}
DATA = payload("data", 3000)


@pytest.fixture(params=["fat12", "fat16", "exfat"])
def kind(request):
    return BY_NAME[request.param]


def prepared(kind, tree):
    device = kind.device()
    volume = mounted(device)
    fill(volume, tree)
    volume.close()
    return device.copy()


def nearly_full(kind, spare):
    device = prepared(kind, {"/OLD": DATA, "/dir": None})
    volume = mounted(device)
    volume.write_file("/FILLER", bytes(volume.usage().free - spare))
    volume.close()
    return device.copy()


def cuts(start, operation):
    """Yield the card as it is after each sector write of an operation."""
    end = start.copy()
    volume = mounted(end)
    operation(volume)
    volume.close()
    stored = dict(start.stored)
    for epoch in end.epochs:
        for lba, data in epoch.items():
            stored[lba] = data
            yield MemoryDevice(start.sectors, stored)


def assert_atomic(kind, start, operation, folder):
    states = list(cuts(start, operation))
    old, new = snapshot(mounted(start)), snapshot(mounted(states[-1]))
    assert old != new
    for device in states:
        found = snapshot(mounted(device))
        assert found in (old, new)
        used = mounted(device.copy())
        used.write_file("/NEXT", DATA)
        assert snapshot(used) == found | {"/NEXT": DATA}
        volume = mounted(device)
        assert volume.repair() == []
        assert snapshot(volume) == found
        kind.judge(device, folder)


def append(volume, path, data=DATA):
    with volume.open(path, "ab") as file:
        file.write(data)


@pytest.mark.parametrize(
    ("name", "code"),
    [
        *((name, errno.EINVAL) for name in ("a:b", "a*", "a\\b", "a\n", "dot.", "gap ", "\udc80")),
        ("n" * 256, errno.ENAMETOOLONG),
        ("😀" * 128, errno.ENAMETOOLONG),
    ],
)
def test_an_illegal_name_writes_nothing(kind, name, code):
    device = prepared(kind, {"/OLD": DATA})
    volume = mounted(device)
    for attempt in (
        lambda: volume.write_file(name, DATA),
        lambda: volume.mkdir(name),
        lambda: volume.rename("/OLD", name),
    ):
        with pytest.raises(OSError, match="A name") as caught:
            attempt()
        assert caught.value.errno == code
    volume.close()
    assert device.writes == []


def test_a_full_volume_writes_nothing(kind, tmp_path):
    device = nearly_full(kind, 1024)
    volume = mounted(device)
    for attempt, message in (
        (lambda: volume.write_file("/NEW", bytes(1025)), "full"),
        (lambda: volume.write_file("/dir/" + "n" * 255, bytes(1024)), "full"),
        (lambda: volume.write_file("/OLD", DATA), "--in-place"),
        (lambda: volume.write_file("/OLD", DATA * 2, in_place=True), "full"),
        (lambda: append(volume, "/OLD"), "full"),
    ):
        with pytest.raises(OSError, match=message) as caught:
            attempt()
        assert (caught.value.errno, device.writes, volume.usage().free) == (errno.ENOSPC, [], 1024)
    volume.write_file("/OLD", DATA[::-1], in_place=True)
    assert volume.read_file("/OLD") == DATA[::-1]
    with volume.open("/OLD", "wb") as file:
        file.write(bytes(4096))
    assert (volume.read_file("/OLD"), volume.usage().free) == (bytes(4096), 0)
    volume.close()
    kind.judge(device, tmp_path)


@pytest.mark.parametrize("path", ["/OLD", "/dir/" + "n" * 255])
def test_ctrl_c_while_copying_leaves_no_trace(kind, path, tmp_path):
    class Interrupted(io.BytesIO):
        def read(self, size):
            raise KeyboardInterrupt

    device = prepared(kind, {"/OLD": DATA, "/dir": None})
    volume = mounted(device)
    before = snapshot(volume), volume.usage()
    with pytest.raises(KeyboardInterrupt):
        volume.write_file(path, Interrupted(DATA))
    assert (snapshot(volume), volume.usage()) == before
    volume.write_file("/ALL", bytes(volume.usage().free))
    volume.close()
    kind.judge(device, tmp_path)


def test_one_files_flush_records_nothing_of_another(kind, tmp_path):
    device = prepared(kind, {"/A": b"", "/B": DATA})
    volume = mounted(device)
    with volume.open("/A", "ab", 0) as first, volume.open("/B", "wb", 0) as second:
        for _ in range(3):
            first.write(DATA)
            second.write(DATA[::-1])
        first.flush()
        at_the_cut = device.copy()
    assert snapshot(mounted(at_the_cut)) == {"/A": DATA * 3, "/B": DATA}
    assert mounted(at_the_cut).check() == []
    kind.judge(at_the_cut, tmp_path)
    assert snapshot(mounted(device)) == {"/A": DATA * 3, "/B": DATA[::-1] * 3}


def test_a_file_cut_short_and_regrown_never_mixes_old_and_new(kind):
    def operation(volume):
        with volume.open("/A", "r+b") as file:
            file.truncate(700)
            file.seek(700)
            file.write(DATA)

    seen = {mounted(card).read_file("/A") for card in cuts(prepared(kind, {"/A": DATA}), operation)}
    assert seen - {DATA} == {DATA[:700], DATA[:700] + DATA}


@pytest.mark.parametrize("target", ["/to/moved", "/from/Renamed, at length", "/from/DIR", "/to"])
def test_a_directory_is_in_exactly_one_place_while_it_moves(kind, target, tmp_path):
    tree = {"/from": None, "/to": None, "/from/dir": None, "/from/dir/A": DATA}
    start = prepared(kind, tree)
    assert_atomic(kind, start, lambda volume: volume.rename("/from/dir", target), tmp_path)


@pytest.mark.parametrize("data", [b"", DATA], ids=["empty", "full"])
def test_the_longest_name_comes_and_goes_in_one_step(kind, data, tmp_path):
    long = "/dir/" + "n" * 255
    start = prepared(kind, {"/dir": None, "/A": data})
    assert_atomic(kind, start, lambda volume: volume.rename("/A", long), tmp_path)
    start = prepared(kind, {"/dir": None, long: data})
    assert_atomic(kind, start, lambda volume: volume.remove(long), tmp_path)


@pytest.mark.parametrize("cluster", [341, 682])
@pytest.mark.parametrize("grows", ["file", "directory"])
def test_a_fat12_entry_that_lies_in_two_sectors(cluster, grows, tmp_path):
    kind = BY_NAME["fat12"]
    tree = {"/BEFORE": bytes(512 * (cluster - 2)), "/X": None if grows == "directory" else b"x"}
    start = prepared(kind, tree | {"/AFTER": DATA})

    def operation(volume):
        if grows == "file":
            append(volume, "/X")
        else:
            volume.write_file("/X/" + "n" * 255, b"")

    assert mounted(start).stat("/X").ref.node.extent.first == cluster
    assert_atomic(kind, start, operation, tmp_path)


@pytest.mark.parametrize(
    "operation",
    [
        lambda volume: append(volume, "/file 4"),
        lambda volume: volume.write_file("/file 4", DATA),
        lambda volume: volume.rename("/file 4", "/moved"),
        lambda volume: volume.rename("/file 1", "/file 4"),
        lambda volume: volume.remove("/file 4"),
    ],
)
def test_an_exfat_entry_whose_checksum_and_size_lie_in_two_sectors(operation, tmp_path):
    image = mkfs_exfat(tmp_path)
    fattools_fill(image, {f"/file {n}": payload(n, 5000) for n in range(6)})
    assert RawExfat(image).entry("file 4") % 512 == 480
    data = image.read_bytes()
    sectors = {lba: data[lba * 512 : (lba + 1) * 512] for lba in range(len(data) // 512)}
    start = MemoryDevice(len(sectors), {lba: data for lba, data in sectors.items() if any(data)})
    assert_atomic(BY_NAME["exfat"], start, operation, tmp_path)


def test_check_names_an_interrupted_move(kind):
    start = prepared(kind, {"/dir": None, "/A": DATA})
    found = [kinds(mounted(card).check()) for card in cuts(start, lambda v: v.rename("A", "dir/A"))]
    assert found == [{"interrupted-move"}] * 3 + [set()]


def test_the_used_sectors_are_enough_and_little_more(kind):
    tree = {"/A": DATA, "/GONE": bytes(50_000), "/dir": None, "/dir/B": DATA}
    device = prepared(kind, tree)
    volume = mounted(device)
    volume.remove("/GONE")
    used = {lba for run in volume.used_sectors() for lba in run}
    padding = (device.sectors - len(used)) - volume.usage().free // 512
    assert 0 <= padding < 32
    copy = MemoryDevice(device.sectors, dict.fromkeys(range(device.sectors), b"\xa5" * 512))
    copy.stored |= {lba: device.read(lba) for lba in used}
    assert (snapshot(mounted(copy)), mounted(copy).check()) == (snapshot(volume), [])


def test_a_file_costs_no_more_in_a_large_directory(kind):
    device = prepared(kind, {"/dir": None})
    volume = open_volume(device)  # no cache, so that every read shows
    numbers, reads = count(), []
    for _ in range(4):
        device.reads.clear()
        fill(volume, {f"/dir/a long name, number {next(numbers)}": b"" for _ in range(100)})
        reads.append(sum(length for _, length in device.reads))
    assert reads[-1] < 1.2 * reads[0]


def test_a_walk_outlives_changes_to_the_directories_ahead(kind, tmp_path):
    device = prepared(kind, {"/gone": None, "/grown": None})
    volume = mounted(device)
    added = {f"/grown/file {n}": b"" for n in range(20)}
    seen = []
    for entry in volume.walk():
        seen.append(entry.path)
        if entry.path == "/gone":
            volume.rmdir("/gone")
            fill(volume, added)
    assert seen == ["/gone", "/grown", *added]
    volume.close()
    kind.judge(device, tmp_path)


@pytest.mark.parametrize(
    ("names", "message"), [("ABC", "No space"), (["A", "b:c"], "cannot contain")]
)
def test_a_batch_that_cannot_be_stored_is_refused_whole(kind, names, message, sdpi, tmp_path):
    image = nearly_full(kind, 1024).save(tmp_path / "card.img")
    before = image.read_bytes()
    for name in names:
        (tmp_path / name).write_bytes(b"x")
    assert message in sdpi("-d", image, "put", *names, "/", status=1).output
    assert image.read_bytes() == before


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind.fsck], ids=str)
@pytest.mark.parametrize(
    ("old", "new"),
    [("a long name, the first.txt", "a long name, the second.txt"), ("notes.txt", "Notes.txt")],
)
def test_a_rename_that_keeps_the_alias_or_the_letters_keeps_them_taken(kind, old, new, tmp_path):
    volume = mounted(device := kind.device())
    volume.write_file(old, b"1")
    volume.rename(old, new)
    volume.write_file("a long name, the third.txt", b"3")
    assert volume.read_file(new) == b"1"
    assert sorted(volume.listdir()) == sorted([new, "a long name, the third.txt"])
    volume.close()
    assert mounted(device).check() == []
    kind.judge(device, tmp_path)
