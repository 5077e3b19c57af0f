"""Small volumes of every format with files, for the tests that all of them must pass."""

import random
from dataclasses import dataclass, field

from sdpi.block.cache import SectorCache
from sdpi.block.device import SECTOR, BlockDevice
from sdpi.layouts import open_volume
from sdpi.layouts.formatting import Formatting
from sdpi.volume.values import FormatRequest
from tests.support.needs import run_tool

MIB = 1 << 20
ZEROS = bytes(SECTOR)


class MemoryDevice(BlockDevice):
    """A sparse device that notes every transfer, and which writes shared a barrier."""

    def __init__(self, sectors, stored=()):
        self.sectors = sectors
        self.stored = dict(stored)
        self.reads, self.writes, self.epochs = [], [], [{}]

    def copy(self):
        return MemoryDevice(self.sectors, self.stored)

    def barrier(self):
        if self.epochs[-1]:
            self.epochs.append({})

    def save(self, path, start=0):
        """Write the sectors from `start` on to an image file."""
        with path.open("wb") as image:
            for lba, data in self.stored.items():
                if lba >= start:
                    image.seek((lba - start) * SECTOR)
                    image.write(data)
            image.truncate((self.sectors - start) * SECTOR)
        return path

    def _read(self, lba, count):
        self.reads.append((lba, count))
        return b"".join(self.stored.get(n, ZEROS) for n in range(lba, lba + count))

    def _write(self, lba, data):
        self.writes.append((lba, len(data) // SECTOR))
        for n, at in enumerate(range(0, len(data), SECTOR), lba):
            self.stored[n] = self.epochs[-1][n] = bytes(data[at : at + SECTOR])

    def _zero(self, lba, count):
        for n in [n for n in self.stored if lba <= n < lba + count]:
            self._write(n, ZEROS)


@dataclass(frozen=True)
class Kind:
    """A format, and how the shared tests spell paths on it."""

    name: str
    size: int
    options: dict = field(default_factory=dict)
    root: str = "/"
    nested: bool = True
    fsck: str | None = None

    def __str__(self):
        return self.name

    def path(self, relative):
        return self.root + relative

    def device(self):
        device = MemoryDevice(self.size // SECTOR)
        Formatting(device, FormatRequest(self.name, options=self.options)).run()
        return device.copy()

    def judge(self, device, folder):
        """Have the system's own checker, where there is one, look at the volume."""
        if self.fsck:
            report = run_tool(self.fsck, "-n", device.save(folder / "judged.img"))
            assert b"ERROR" not in report.stdout + report.stderr, report


# Clusters of one sector make short files span many, and directories grow early.
_BARE = {"no_partition_table": True, "cluster_size": 512}
KINDS = [
    Kind("memsds", 9 * MIB, root="", nested=False),
    Kind("sfs", 288 * MIB, root="A:", nested=False),
    Kind("cpm", 9 * MIB, {"machine": "romwbw"}, root="0:", nested=False),
    Kind("memdisk", MIB // 2),
    Kind("fat12", MIB, _BARE, fsck="fsck.fat"),
    Kind("fat16", 4 * MIB, _BARE, fsck="fsck.fat"),
    Kind("fat32", 34 * MIB, _BARE, fsck="fsck.fat"),
    Kind("exfat", 4 * MIB, _BARE, fsck="fsck.exfat"),
]
KIND = {kind.name: kind for kind in KINDS}


def mounted(device):
    return open_volume(SectorCache(device))


def payload(seed, size):
    return random.Random(seed).randbytes(size)


def snapshot(volume):
    """Map each path to its contents; None for a directory. Of repeated names, the first."""
    found = {}
    for entry in volume.walk():
        if not entry.is_dir:
            found.setdefault(entry.path, volume.read_file(entry.locator))
        elif volume.has_directories:
            found[entry.path] = None
    return found


def populated(kind):
    """Return a device whose volume has files, a hole among them and, if it can, a tree."""
    device = kind.device()
    volume = mounted(device)
    for n, name in enumerate(["FIRST.DAT", "HOLE.DAT", "OLD.DAT", "OTHER.DAT", "LAST.DAT"]):
        volume.write_file(kind.path(name), payload(name, 700 + 400 * n))
    volume.remove(kind.path("HOLE.DAT"))
    if kind.nested:
        for path in ("/dir", "/dir/sub", "/empty"):
            volume.mkdir(path)
        volume.write_file("/dir/sub/deep.txt", payload("deep", 600))
        for n in range(3):  # nearly fills a sector, so that the next entry straddles or grows
            volume.write_file(f"/dir/a fairly long file name, no. {n}", payload(n, 100))
    volume.close()
    return device.copy()
