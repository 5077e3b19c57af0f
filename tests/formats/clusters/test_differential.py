"""sdpi changes volumes that others made with odd parameters and names. They judge the result.

SDPI_SEEDS=500 runs more seeds than the usual few.
"""

import os
import random
from contextlib import contextmanager

import fatfs
import pytest
from fatfs.wrapper import pyf_mkfs

from tests.support.atlas import Atlas, needless_changes
from tests.support.fat import (
    fattools_fill,
    fattools_tree,
    fsck,
    mtools,
    mtools_fill,
    mtools_tree,
    opened,
)
from tests.support.needs import run_tool
from tests.support.volumes import MIB, snapshot

SEEDS = range(int(os.environ.get("SDPI_SEEDS", "5")))
ASCII = "abcXYZ019 .-_!#$%&'(){}^@+,;="
WIDE = ASCII + "éÜñЖя世界"


def noisy(image, rng, size):
    """Start from a used card, so that a stray write shows, even one of zeros."""
    image.write_bytes((rng.randbytes(4099) * (size // 4099 + 1))[:size])


class MkfsFat:
    letters = WIDE
    fill, tree = staticmethod(mtools_fill), staticmethod(mtools_tree)

    def make(self, image, rng):
        bits = rng.choice([12, 12, 16, 16, 32])
        sector, cluster = rng.choice([(512, 1), (512, 2), (1024, 1), (512, 8), (4096, 1)])
        clusters = rng.randint(*{12: (900, 3900), 16: (4500, 6000), 32: (67000, 68000)}[bits])
        if bits == 32:
            sector, cluster = 512, 1
        noisy(image, rng, clusters * sector * cluster + rng.randrange(9) * 512)
        options = ["-F", bits, "-S", sector, "-s", cluster, "-f", rng.randint(1, 2)]
        options += ["-R", rng.randint(9, 40), "-M", rng.choice(["0xF0", "0xF8", "0xFA"])]
        options += ["-r", 128 * rng.randint(2, 5)]
        options += [o for o in ("-a", "--mbr=y", "-nODD ONE") if rng.random() < 0.5]
        run_tool("mkfs.fat", *options, image)


class Mformat(MkfsFat):
    def make(self, image, rng):
        sectors = rng.randint(2000, 14000)
        noisy(image, rng, sectors * 512)
        options = ["-T", sectors, "-h", 1, "-s", 1, "-c", rng.choice([1, 2, 4])]
        options += ["-r", rng.randint(12, 33), "-d", rng.randint(1, 2), "-R", rng.randint(1, 9)]
        mtools("mformat", image, *options, *rng.choice([[], ["-v", "ODD"]]))


class MkfsExfat:
    letters = WIDE
    fill, tree = staticmethod(fattools_fill), staticmethod(fattools_tree)

    def make(self, image, rng):
        noisy(image, rng, 4 * MIB + rng.randrange(2000) * 512)
        cluster, boundary = rng.choice(["512", "1K", "4K", "16K"]), rng.choice(["16K", "64K", "1M"])
        run_tool("mkfs.exfat", "-c", cluster, "-b", boundary, "-L", rng.choice(["", "Odd"]), image)


class FatFs:
    letters = ASCII  # its Python wrapper takes no others

    def make(self, image, rng):
        noisy(image, rng, rng.randint(2000, 14000) * 512)
        options = {"n_fat": rng.randint(1, 2), "align": rng.choice([1, 8, 64])}
        options |= {"n_root": 16 * rng.randint(12, 33), "au_size": rng.choice([0, 1024, 4096])}
        with self._attached(image) as disk:
            if pyf_mkfs(disk.pname, **options):  # it refuses counts near FAT12's limit
                disk.mkfs()

    def fill(self, image, tree):
        with self._attached(image) as disk:
            disk.mount()
            for path, data in tree.items():
                disk.mkdir(path) if data is None else disk.write_file(path, data)

    def tree(self, image):
        found = {}
        with self._attached(image) as disk:
            disk.mount()
            for top, folders, files in disk.walk():
                found |= {f"{top.rstrip('/')}/{name}": None for name in folders}
                paths = [f"{top.rstrip('/')}/{name}" for name in files]
                found |= {path: disk.read_file(path) for path in paths}
        return found

    @contextmanager
    def _attached(self, image):
        storage = bytearray(image.read_bytes())
        disk = fatfs.create_extended_partition(fatfs.RamDisk(storage))
        try:
            yield disk
        finally:
            disk.unmount()
        image.write_bytes(storage)


class Story:
    """Random changes, made both to a volume and to a dictionary of what it should hold."""

    def __init__(self, rng, letters):
        self.rng, self.letters, self.tree, self.count = rng, letters, {}, 0

    def new_path(self, outside="?"):
        rng, self.count = self.rng, self.count + 1
        folders = [p for p, data in self.tree.items() if data is None and p.count("/") < 3]
        folder = rng.choice(["", *(p for p in folders if not f"{p}/".startswith(f"{outside}/"))])
        text = "".join(rng.choices(self.letters, k=rng.choice([1, 5, 10, 11, 12, 13, 23, 50])))
        # mtools would store an accented name of one case as a short one, and show it in capitals.
        odd = f"x{text}" if text.isascii() else f"xX{text}"
        name = rng.choice([odd, odd, "FILE", "file", "Same beginning ", ".a"])
        return f"{folder}/{name}{self.count}{rng.choice(['', '.TXT', '.c', '.Jpeg'])}"

    def contents(self):
        return self.rng.randbytes(self.rng.choice([0, 1, 511, 512, 513, 4096, 9001]))

    def begin(self):
        for _ in range(12):
            self.tree[self.new_path()] = None if self.rng.random() < 0.3 else self.contents()
        self.tree |= {self.new_path(): self.contents() for _ in range(2)}
        self.letters += "~"  # only now: with this, mtools can write an illegal alias

    def step(self, volume):
        """Make one change, and return the paths that it concerns."""
        rng, tree, data = self.rng, self.tree, self.contents()
        files = [path for path, held in tree.items() if held is not None]
        kinds = ["create", "mkdir", "replace", "append", "truncate", "remove", "move", "move-over"]
        kind = rng.choice(kinds) if len(files) > 1 else "create"
        path = self.new_path() if kind in ("create", "mkdir") else rng.choice(files)
        match kind:
            case "create" | "replace":
                volume.write_file(path, data)
                tree[path] = data
            case "mkdir":
                volume.mkdir(path)
                tree[path] = None
            case "append":
                with volume.open(path, "ab") as file:
                    file.write(data)
                tree[path] += data
            case "truncate":
                tree[path] = tree[path][: rng.randint(0, len(tree[path]))]
                with volume.open(path, "r+b") as file:
                    file.truncate(len(tree[path]))
            case "remove":
                volume.remove(path)
                del tree[path]
            case "move":
                path = rng.choice(list(tree))
                return self.move(volume, path, self.new_path(outside=path))
            case "move-over":
                return self.move(volume, *rng.sample(files, 2))
        return [path]

    def move(self, volume, source, target):
        volume.rename(source, target)
        for path in [p for p in self.tree if f"{p}/".startswith(f"{source}/")]:
            self.tree[target + path.removeprefix(source)] = self.tree.pop(path)
        return [source, target]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", [MkfsFat, Mformat, MkfsExfat, FatFs])
def test_the_maker_agrees_after_sdpis_changes(kind, seed, tmp_path):
    maker, rng, image = kind(), random.Random(f"{kind.__name__} {seed}"), tmp_path / "card.img"
    story = Story(rng, maker.letters)
    story.begin()
    maker.make(image, rng)
    maker.fill(image, story.tree)
    with opened(image) as volume:
        assert (snapshot(volume), volume.check()) == (story.tree, [])
    before = Atlas(image.read_bytes())
    for _ in range(20):
        with opened(image) as volume:
            paths = story.step(volume)
        after = Atlas(image.read_bytes())
        assert needless_changes(before, after, paths) == [], paths
        before = after
    fsck(image)
    assert maker.tree(image) == story.tree
    image.unlink()


@pytest.mark.parametrize("kind", [MkfsFat, MkfsExfat])
def test_a_needless_change_is_noticed(kind, tmp_path):
    maker, image = kind(), tmp_path / "card.img"
    maker.make(image, random.Random(1))
    maker.fill(image, {"/changed": b"old", "/other": b"other"})
    before = Atlas(image.read_bytes())
    changed, other = before.sites["/CHANGED"], before.sites["/OTHER"]
    created = changed.slots[0] + 8 if before.is_exfat else changed.slots[-1] + 14
    strays = [3000, created, other.slots[-1] + 22, before.cluster(other.chain[0] + 9).start]
    data = bytearray(before.data)
    for at in strays:
        data[at] ^= 1
    assert needless_changes(before, Atlas(bytes(data)), ["/changed"]) == strays
