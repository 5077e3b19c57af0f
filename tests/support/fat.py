"""FAT and exFAT images made, read and judged by other people's tools, and ways to damage them."""

import os
import struct
from contextlib import contextmanager

from FATtools.Volume import vclose, vopen

import sdpi
from tests.support.needs import run_tool
from tests.support.volumes import MIB, payload

TYPES = (12, 16, 32)
SIZES = {12: MIB, 16: 4 * MIB, 32: 34 * MIB}
TREE = {
    "/README.TXT": b"hello\r\n",
    "/lower.txt": payload(1, 512),
    "/empty": b"",
    "/A long name, with commas.tar.gz": payload(2, 70_000),
    "/thirteen.char": payload(3, 513),
    "/Docs": None,
    "/Docs/Grün, мир, 世界.txt": payload(4, 5000),
    "/Docs/deeper": None,
    "/Docs/deeper/" + "n" * 242: payload(5, 1),  # the longest that FATtools opens
    **{f"/Docs/reading number {n}.csv": payload(n, 40 * n) for n in range(30)},
}


def blank_image(path, size):
    with path.open("wb") as image:
        image.truncate(size)
    return path


def mkfs_fat(folder, bits, *options, size=None):
    """Make a volume, by default with clusters of one sector."""
    image = blank_image(folder / "card.img", size or SIZES[bits])
    run_tool("mkfs.fat", "-F", bits, "-s", 1, *options, image)
    return image


def mkfs_exfat(folder, *options, size=8 * MIB):
    image = blank_image(folder / "card.img", size)
    run_tool("mkfs.exfat", *options, image)
    return image


def mtools(command, image, *words, **options):
    env = os.environ | {"LC_ALL": "C.UTF-8", "MTOOLS_SKIP_CHECK": "1"}
    return run_tool(command, "-i", image, *words, env=env, **options).stdout


def mtools_fill(image, tree):
    for path, data in tree.items():
        if data is None:
            mtools("mmd", image, f"::{path}")
        else:
            mtools("mcopy", image, "-", f"::{path}", input=data)


def mtools_tree(image):
    paths = [line[2:] for line in mtools("mdir", image, "-/ab", "::").decode().splitlines()]
    return {
        path.rstrip("/"): None if path.endswith("/") else mtools("mtype", image, f"::{path}")
        for path in paths
    }


@contextmanager
def fattools(image, mode="rb"):
    root = vopen(str(image), mode)
    try:
        yield root
    finally:
        vclose(root)


def fattools_fill(image, tree):
    with fattools(image, "r+b") as root:
        folders = {"": root}
        for path, data in tree.items():
            parent, _, name = path.rpartition("/")
            if data is None:
                folders[path] = folders[parent].mkdir(name)
            else:
                file = folders[parent].create(name)
                file.write(data)
                file.close()


def fattools_tree(image):
    def walk(folder, path):
        for entry in list(folder.iterator()):
            if entry.type != 5:  # not a file's entry
                continue
            name = entry.Name()
            if entry.IsDir():
                yield f"{path}/{name}", None
                yield from walk(folder.opendir(name), f"{path}/{name}")
            else:
                yield f"{path}/{name}", bytes(folder.open(name).read())

    with fattools(image) as root:
        return dict(walk(root, ""))


def fsck(image, check=True):
    """Require the system's checker to have nothing at all to say, or report whether it has."""
    if peek(image, 3, 5) == b"EXFAT":
        done = run_tool("fsck.exfat", "-n", image, check=False)
        clean = b"clean" in done.stdout and b"ERROR" not in done.stdout + done.stderr
    else:
        done = run_tool("fsck.fat", "-n", image, check=False)
        clean = len((done.stdout + done.stderr).splitlines()) == 2
    clean = clean and done.returncode == 0
    assert clean or not check, (done.stdout + done.stderr).decode(errors="replace")
    return clean


def cut_out(image, start):
    """Copy a partition to a file of its own, sparsely, for tools that take no offset."""
    part = image.with_suffix(".part")
    with (
        image.open("rb") as source,
        blank_image(part, image.stat().st_size - start * 512).open("r+b") as out,
    ):
        at = start * 512
        try:
            while True:
                at = os.lseek(source.fileno(), at, os.SEEK_DATA)
                stop = os.lseek(source.fileno(), at, os.SEEK_HOLE)
                os.pwrite(out.fileno(), os.pread(source.fileno(), stop - at, at), at - start * 512)
                at = stop
        except OSError:  # no data is left
            return part


@contextmanager
def opened(image, index=None, thorough=False):
    with sdpi.open(image, verify=False, thorough=thorough) as disk:
        yield disk.volume(index)


def fill(volume, tree):
    for path, data in tree.items():
        if data is None:
            volume.mkdir(path)
        else:
            volume.write_file(path, data)


def kinds(problems):
    return {problem.kind for problem in problems}


def peek(image, offset, count):
    with image.open("rb") as file:
        return os.pread(file.fileno(), count, offset)


def poke(image, offset, data):
    with image.open("r+b") as file:
        os.pwrite(file.fileno(), data, offset)


def number(image, offset, size):
    return int.from_bytes(peek(image, offset, size), "little")


class RawFat:
    """Reaches into a FAT16 or FAT32 image by the specification's offsets, not by sdpi's."""

    def __init__(self, image):
        self.image = image
        self.width = 2 if number(image, 22, 2) else 4
        length = 512 * (number(image, 22, 2) or number(image, 36, 4))
        self.fats = [512 * number(image, 14, 2) + n * length for n in range(number(image, 16, 1))]

    def __getitem__(self, cluster):
        return number(self.image, self.fats[0] + cluster * self.width, self.width)

    def __setitem__(self, cluster, value):
        for fat in self.fats:
            poke(self.image, fat + cluster * self.width, value.to_bytes(self.width, "little"))

    def entry(self, short_name):
        """Return the offset of the entry with these eleven bytes."""
        return peek(self.image, 0, 2 * MIB).index(short_name)

    def first(self, short_name):
        return number(self.image, self.entry(short_name) + 26, 2)


class RawExfat:
    """The same for exFAT."""

    def __init__(self, image):
        self.image = image
        self.fat, self.heap = (512 * number(image, offset, 4) for offset in (80, 88))
        self.cluster_size = 512 << number(image, 109, 1)
        self.root = self.cluster(number(image, 96, 4))

    def __setitem__(self, cluster, value):
        poke(self.image, self.fat + 4 * cluster, struct.pack("<I", value))

    def cluster(self, cluster):
        return self.heap + (cluster - 2) * self.cluster_size

    def table(self, kind):
        """Return the offset of the entry for the bitmap (0x81) or the up-case table (0x82)."""
        return self.root + 32 * peek(self.image, self.root, 512)[::32].index(kind)

    def contents(self, slot):
        return self.cluster(number(self.image, slot + 20, 4))

    def entry(self, name):
        return peek(self.image, 0, 8 * MIB).index(b"\xc1\0" + name.encode("utf-16-le")) - 64

    def first(self, name):
        return number(self.image, self.entry(name) + 52, 4)

    def is_contiguous(self, name):
        return bool(number(self.image, self.entry(name) + 33, 1) & 2)

    def patch(self, name, offset, data):
        """Change an entry set, and keep its checksum right."""
        at = self.entry(name)
        poke(self.image, at + offset, data)
        raw = peek(self.image, at, 32 * (1 + number(self.image, at + 1, 1)))
        poke(self.image, at + 2, struct.pack("<H", rotating_sum(raw[:2] + raw[4:], 16)))


def rotating_sum(data, bits):
    total = 0
    for byte in data:
        total = ((1 << bits - 1 if total & 1 else 0) + (total >> 1) + byte) % (1 << bits)
    return total
