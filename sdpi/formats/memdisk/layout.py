"""The structures of MEM/1. A pointer is a memory's number and an address in it, 16 bits each."""

import errno
import re
from dataclasses import replace
from datetime import datetime
from typing import Annotated, NamedTuple, Self

from sdpi.block.device import SECTOR
from sdpi.block.record import U8, U16, U32, Record
from sdpi.errors import InputError, os_error
from sdpi.volume import dostime

MAGIC = b"MEM\x01"
OLD_MAGIC = b"MEM\x00"
MEMORY = 1 << 16  # the bytes in one memory, and also how many memories have a number
I2C_EEPROMS = range(0xE0A0, 0xE0B0, 2)

FILE = 0x00
DIRECTORY = 0x80
MAX_NAME = 45

# Limits of sdpi's own. Each memory costs a sector write to format and a read to check.
LARGEST_VOLUME = 256 * MEMORY
MAX_STRUCTURES = 50_000


class Signature(Record):
    magic: Annotated[bytes, "4s"] = MAGIC
    physical_name: Annotated[bytes, "4s"] = b""


class Link(Record):
    """How every structure begins. An area has nothing else before its data."""

    next: U32 = 0
    size: U16 = 0  # the bytes that follow


class Header(Record):
    """A file or a directory, up to its name.

    In the volume's own, `next` starts the root, `length` counts the free bytes, and `first`
    starts the free chain.
    """

    next: U32 = 0
    size: U16 = 0
    kind: U8 = FILE
    flags: U8 = 0
    parent: U32 = 0
    length: U32 = 0
    first: U32 = 0
    time: U16 = 0
    date: U16 = 0

    def dated(self, moment: datetime) -> Self:
        date, time = dostime.pack(moment)
        return replace(self, date=date, time=time)

    def pack_with(self, name: bytes) -> bytes:
        return (self.pack() + name).ljust(Link.SIZE + self.size, b"\0")


VOLUME_HEADER = Signature.SIZE  # its address in the first memory
ENTRY_SIZES = range(Header.SIZE + 2, Header.SIZE + MAX_NAME + 2)
SMALLEST_AREA = Link.SIZE + 1

# The bytes of a structure that must change together.
NEXT_BYTES = range(4)
SIZE_BYTES = range(4, 6)
FIRST_BYTES = range(16, 20)
TIME_BYTES = range(20, 24)
CONTENTS_BYTES = range(12, 24)


class Marker(NamedTuple):
    """What stands in for the free count while sdpi has the free chain detached.

    It records what the chain would have shown: where the volume starts, and how long it is.
    The base is inverted so that no real count looks like a marker.
    """

    base: int
    sectors: int

    @classmethod
    def find(cls, volume: Header) -> "Marker | None":
        if volume.first or not volume.length:
            return None
        inverted, sectors = divmod(volume.length, MEMORY)
        return cls(MEMORY - 1 - inverted, sectors)

    def pack(self) -> int:
        return (MEMORY - 1 - self.base) * MEMORY + min(self.sectors, MEMORY - 1)


def straddles(address: int, part: range) -> bool:
    """Tell whether these bytes of a structure lie in two sectors, so that a cut can tear them."""
    return (address + part[0]) // SECTOR != (address + part[-1]) // SECTOR


def area_bytes(area: range) -> int:
    """Count the data bytes of an area, given all of its addresses."""
    return len(area) - Link.SIZE


def chain_head(areas: list[range]) -> int:
    return areas[0].start if areas else 0


def chain_links(areas: list[range]) -> dict[int, Link]:
    """Return the link that each area needs, by its address."""
    following = [*(area.start for area in areas[1:]), 0]
    return {a.start: Link(n, area_bytes(a)) for a, n in zip(areas, following, strict=False)}


def entry_size(name: bytes) -> int:
    return max(ENTRY_SIZES.start, Header.SIZE + len(name) + 1)


def decode_name(stored: bytes) -> str:
    """Spell a stored name. What would break a path appears as %XX."""
    name = stored.decode("latin-1").replace("/", "%2F")
    return name if name not in ("", ".", "..") else name.replace(".", "%2E") or "%00"


def encode_name(name: str) -> bytes:
    if not re.fullmatch("[ -~]+", name):
        raise os_error(errno.EINVAL, name, "A MEMDISK name is printable ASCII. Give another")
    if len(name) > MAX_NAME:
        rule = f"A MEMDISK name has at most {MAX_NAME} characters. Give a shorter one"
        raise os_error(errno.ENAMETOOLONG, name, rule)
    return name.encode()


def encode_label(label: str) -> bytes:
    if not re.fullmatch(f"[ -~]{{0,{MAX_NAME}}}", label):
        raise InputError(f"A MEMDISK label is up to {MAX_NAME} ASCII characters, not {label!r}.")
    return label.encode()
