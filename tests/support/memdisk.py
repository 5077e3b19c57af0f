"""MEM/1 as its published table describes it, sharing no code with sdpi's driver."""

import struct
from itertools import pairwise

from sdpi.layouts.formatting import Formatting
from sdpi.volume.values import FormatRequest
from tests.support.volumes import MemoryDevice

STAMP = 0x2C2244B5  # 2002-01-02 08:37:42
EXAMPLE = bytes.fromhex(
    "4D454D01 45453000 00000000 19000000 00000000 D31F0000 2700A0E0 B544222C"
    "45454449 534B0000 000000D3 1F"
).ljust(8192, b"\xff")


def formatted(size, **options):
    device = MemoryDevice(size // 512)
    Formatting(device, FormatRequest("memdisk", options=options)).run()
    return device.copy()


def device_of(image):
    device = MemoryDevice(len(image) // 512)
    device.write(0, bytes(image))
    return device.copy()


def image_of(device):
    return device.read(0, device.sectors)


def entry(name, following=0, kind=0, parent=0, length=0, first=0, flags=0):
    fields = (following, 19 + len(name), kind, flags, parent, length, first, STAMP)
    return struct.pack("<IHBBIIII", *fields) + name + b"\0"


def area(data, following=0):
    return struct.pack("<IH", following, len(data)) + data


def foreign(structures, root, size=4096, base=0xE0A0):
    """Build a chip from structures by address. Whatever they leave is chained as free."""
    image = bytearray(b"\xff" * size)
    edges = [(0, 34), *sorted((at, at + len(s)) for at, s in structures.items()), (size, size)]
    first = free = 0
    for (_, start), (stop, _) in pairwise(edges):  # which chains them backwards
        if stop - start > 6:
            image[start : start + 6] = struct.pack("<IH", first, stop - start - 6)
            first, free = base << 16 | start, free + stop - start - 6
    volume = b"MEM\1EE0\0" + entry(b"V", root, length=free, first=first)
    for at, structure in {0: volume, **structures}.items():
        image[at : at + len(structure)] = structure
    return image


class Reading:
    """A whole volume, from dumps by memory number. The first may hold several memories."""

    def __init__(self, dumps):
        self._dumps = dumps
        origin = next(iter(dumps)) << 16
        self.files, self.spans, self.parents_agree = {}, [(origin, origin + 8)], True
        root, body = self._structure(origin + 8)
        self.stored_free, self._first_free = struct.unpack_from("<II", body, 6)
        self.label = body[18 : body.index(0, 18)].decode()
        self._directory("", root, (0, origin + 8))

    def assert_sound(self):
        """The count equals the chain, neighbours are merged, and no byte has two owners or none."""
        owned = len(self.spans)
        assert self.stored_free == len(b"".join(self._chain(self._first_free)))
        free = sorted(self.spans[owned:])
        assert all(stop != start or not start & 0xFFFF for (_, stop), (start, _) in pairwise(free))
        assert all(stop <= start for (_, stop), (start, _) in pairwise(sorted(self.spans)))
        unowned = sum(map(len, self._dumps.values())) - sum(b - a for a, b in self.spans)
        assert self.parents_agree
        return unowned

    def _bytes(self, pointer, count):
        assert (pointer & 0xFFFF) + count <= 0x10000
        number = max(n for n in self._dumps if n <= pointer >> 16)
        data = self._dumps[number][pointer - (number << 16) :][:count]
        assert len(data) == count
        return bytes(data)

    def _structure(self, pointer):
        following, size = struct.unpack("<IH", self._bytes(pointer, 6))
        assert size
        self.spans.append((pointer, pointer + 6 + size))
        return following, self._bytes(pointer + 6, size)

    def _chain(self, pointer, enough=None):
        while pointer and (enough is None or enough > 0):
            pointer, data = self._structure(pointer)
            enough = enough and enough - len(data)
            yield data

    def _directory(self, path, pointer, parents):
        while pointer:
            here, (pointer, body) = pointer, self._structure(pointer)
            assert 20 <= len(body) <= 64
            kind, _, parent, length, first = struct.unpack_from("<BBIII", body)
            name = f"{path}/{body[18 : body.index(0, 18)].decode()}"
            self.parents_agree &= parent in parents
            if kind == 0x80:
                self.files[name] = None
                self._directory(name, first, (here,))
            else:
                self.files[name] = b"".join(self._chain(first, length))[:length]
                assert len(self.files[name]) == length
