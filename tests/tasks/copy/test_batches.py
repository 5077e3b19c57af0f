"""A batch is checked whole, and exactly: all that fits is taken, and otherwise nothing is."""

import errno
import random
from pathlib import Path

import pytest

import sdpi as library
from tests.support.volumes import KIND, KINDS, MIB, Kind, mounted, payload, snapshot

BARE = {"no_partition_table": True, "cluster_size": 512}
NESTED = [Kind("memdisk", MIB // 16), Kind("fat12", MIB // 8, BARE), Kind("exfat", MIB, BARE)]


@pytest.fixture(autouse=True)
def in_a_scratch_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def make(files):
    for path, data in files.items():
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        Path(path).write_bytes(data)


def refusal(device, *arguments, **options):
    """Return the error, which a dry run must give too."""
    volume, messages = mounted(device), set()
    device.writes.clear()
    for dry_run in (True, False):
        with pytest.raises(OSError) as caught:  # noqa: PT011
            library.put(volume, *arguments, dry_run=dry_run, **options)
        messages.add(str(caught.value))
    volume.close()
    assert (device.writes, len(messages)) == ([], 1)
    return caught.value


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_a_bad_name_is_refused_by_its_full_path(kind):
    name = "Z?é" + "Z" * 30
    folder = "tree/sub" if kind.nested else "tree"
    make({"tree/A.DAT": b"a", f"{folder}/{name}": b"z"})
    error = refusal(kind.device(), "tree", kind.root)
    assert (f"/tree/sub/{name}" if kind.nested else kind.path(name)) in str(error)


@pytest.mark.parametrize("kind", NESTED, ids=str)
def test_a_tree_that_is_too_deep(kind):
    Path("a" + "/d" * 127).mkdir(parents=True)
    volume = mounted(device := kind.device())
    volume.mkdir("/in")
    volume.close()
    error = refusal(device, "a", "/in")
    assert (error.errno, error.filename) == (errno.ENAMETOOLONG, "/in/a" + "/d" * 127)
    assert len(library.put(mounted(device), "a", "/", dry_run=True).steps) == 128


@pytest.mark.parametrize(
    ("kind", "name", "room"),
    [
        (Kind("fat16", 4 * MIB, BARE), "F{:03}", 512),
        (Kind("fat16", 4 * MIB, BARE), "A longer name {:03}", 170),
        (KIND["memsds"], "F{:03}", 128),
        (KIND["sfs"], "F{:03}", 256),
    ],
    ids=str,
)
def test_a_directory_takes_as_many_as_it_has_room_for(kind, name, room):
    device = kind.device()
    volume = mounted(device)
    room = volume.describe().get("slots", room)
    make({f"tree/{name.format(n)}": b"" for n in range(room + 1)})
    error = refusal(device, "tree/.", kind.root)
    assert (error.errno, error.filename) == (errno.ENOSPC, kind.path(name.format(room)))
    Path("tree", name.format(0)).unlink()
    assert len(library.put(volume, "tree/.", kind.root).steps) == room


@pytest.mark.parametrize("kind", NESTED, ids=str)
@pytest.mark.parametrize("in_place", [False, True])
def test_the_check_agrees_with_writing_one_by_one_to_the_last_byte(kind, in_place):
    chance = random.Random(str(kind))
    names = [f"tree/{'sub/' * (n % 3)}{n}{'n' * chance.randrange(28)}" for n in range(40)]
    files = {name: bytes(chance.randrange(700)) for name in sorted(names)}
    make(dict(list(files.items())[::4]) | {"tree/z": bytes(2000)})
    volume = mounted(used := kind.device())
    library.put(volume, "tree", "/")
    volume.close()
    make(files)

    def is_accepted(size):
        make({"tree/z": bytes(size)})
        try:
            return bool(library.put(mounted(used), "tree", "/", dry_run=True, in_place=in_place))
        except OSError:
            return False

    fits, too_large = 0, kind.size
    while too_large - fits > 1:
        size = (fits + too_large) // 2
        fits, too_large = (size, too_large) if is_accepted(size) else (fits, size)
    make({"tree/z": bytes(fits)})
    library.put(volume := mounted(used.copy()), "tree", "/", in_place=in_place)
    assert volume.stat("/tree/z").size == fits
    make({"tree/z": bytes(too_large)})
    assert refusal(used, "tree", "/", in_place=in_place).filename == "/tree/z"
    volume.remove("/tree/z")
    volume.write_file("/tree/z", bytes(2000))
    if not in_place and kind.fsck:
        with pytest.raises(OSError, match="room"):
            volume.write_file("/tree/z", bytes(too_large))


@pytest.mark.parametrize("kind", NESTED, ids=str)
def test_a_file_and_a_directory_never_meet(kind):
    make({"tree/a": b"", "tree/thing/inside": b"", "other/tree/a": b"", "other/tree/thing": b""})
    for first, second, code in [
        ("tree", "other/tree", errno.EISDIR),
        ("other/tree", "tree", errno.EEXIST),
    ]:
        volume = mounted(device := kind.device())
        library.put(volume, first)
        volume.close()
        error = refusal(device, second)
        assert (error.errno, error.filename) == (code, "/tree/thing")
    assert "would both be" in str(refusal(kind.device(), ["tree", "other/tree"]))


def test_an_image_that_would_run_past_the_end_of_memory():
    make({"a": bytes(10), "b": bytes(0x2000)})
    assert "b: 8192 bytes" in str(refusal(KIND["memsds"].device(), ["a", "b"], address=0xF000))


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_a_tree_goes_there_and_back_and_away(kind):
    files = {f"F{n}.DAT": payload(n, 900 * n) for n in range(1, 4)}
    make({f"tree/{name}": data for name, data in files.items()})
    volume, calls = mounted(kind.device()), []
    report = library.put(
        volume, Path("tree").iterdir(), kind.root, progress=lambda *c: calls.append(c)
    )
    assert (repr(report), calls[0], calls[-1]) == ("<Report: copy 3>", (0, 5400), (5400, 5400))
    library.get(volume, kind.root, Path("back"))
    assert {path.name: path.read_bytes() for path in Path("back").iterdir()} == files
    library.remove(volume, volume.scandir(kind.root))
    assert snapshot(volume) == {}


def test_slips_name_their_argument():
    volume = mounted(NESTED[1].device())
    for call, name in [
        (lambda: library.put("card.img", "a"), "volume"),
        (lambda: library.put(volume, 5), "sources"),
        (lambda: library.get(volume, "/", None), "dest"),
        (lambda: library.remove(volume, "/a", progress=True), "progress"),
    ]:
        with pytest.raises(TypeError, match=name):
            call()


def test_a_dry_run_lists_each_step_and_changes_nothing(sdpi, monkeypatch):
    monkeypatch.setenv("SDPI_DEVICE", "card.img")
    make({"tree/sub/a": b"a"})
    sdpi("format", "fat12", "--size", "1M")
    sdpi("put", "-r", "tree", "/")
    Path("card.img").chmod(0o444)
    for words, lines in [
        ("put -r tree /new", ["mkdir /new", "mkdir /new/sub", "copy tree/sub/a to /new/sub/a"]),
        ("put -ru tree /", []),
        ("put -a tree/sub/a /tree/sub", ["append tree/sub/a to /tree/sub/a"]),
        ("get -r /tree/sub out", ["mkdir out", "copy /tree/sub/a to out/a"]),
        ("rm -r /tree", ["remove /tree/sub/a", "remove /tree/sub", "remove /tree"]),
    ]:
        assert sdpi(*words.split(), "--dry-run").stdout.splitlines() == lines
    assert not Path("out").exists()
