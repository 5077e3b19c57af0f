"""Loop devices over a test's own files. Linux treats them as it does a card in a reader."""

import fcntl
import os
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support.needs import run_tool

_LOOP_CHANGE_FD = 0x4C06


@contextmanager
def loop_device(image, *options):
    """Attach `image`, with these options of losetup. This takes root, so even CI may skip it."""
    done = run_tool("losetup", "--find", "--show", "--partscan", *options, image, check=False)
    if done.returncode:
        pytest.skip(f"no loop device can be had: {done.stderr.decode().strip()}")
    loop = Loop(Path(done.stdout.decode().strip()), image)
    try:
        yield loop
    finally:
        run_tool("losetup", "--detach", loop.path)


class Loop:
    def __init__(self, path, image):
        self.path, self.image = path, image
        self._sysfs = Path("/sys/block", path.name)

    def partition(self, number):
        """Return a partition's node. partx adds it, since a kernel may know no partition tables."""
        run_tool("partx", "--update", self.path)
        node = Path(f"{self.path}p{number}")
        if not node.exists():
            pytest.skip("partitions get no nodes in this /dev")
        return node

    def partition_starts(self):
        return sorted(int(start.read_text()) for start in self._sysfs.glob("loop*/start"))

    def sectors_moved(self):
        fields = [int(field) for field in (self._sysfs / "stat").read_text().split()]
        return {"read": fields[2], "written": fields[6], "discarded": fields[13]}

    def can_discard(self):
        return int((self._sysfs / "queue/discard_max_bytes").read_text()) > 0

    def swap(self, image):
        """Change the medium. Linux allows that only if it is read-only, and of the same size."""
        with self.path.open("rb") as device, image.open("rb") as medium:
            fcntl.ioctl(device, _LOOP_CHANGE_FD, medium.fileno())

    def resize(self, size):
        os.truncate(self.image, size)
        run_tool("losetup", "--set-capacity", self.path)


@contextmanager
def held_open(node, flags=0):
    """Keep a device open. With os.O_EXCL, this claims it as mounting it would."""
    fd = os.open(node, os.O_RDWR | flags)
    try:
        yield fd
    finally:
        os.close(fd)
