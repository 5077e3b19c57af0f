"""The 32-byte entries of a directory. A file has one for each few blocks."""

import struct
from collections.abc import Sequence
from dataclasses import replace
from enum import Enum, auto
from typing import Annotated, NamedTuple

from sdpi.block.device import units_for
from sdpi.block.record import U8, Record
from sdpi.formats.cpm.geometry import (
    ENTRY_SIZE,
    EXTENT_RECORDS,
    POINTER_BYTES,
    RECORD,
    Geometry,
)

# An entry's first byte is a user's number, or one of these.
PASSWORD = 0x10  # plus the user's number
LABEL = 0x20
STAMPS = 0x21
FREE = 0xE5

USERS = 16  # the users that CP/M's prompt can select
ALL_USERS = 32
NAME_SIZE = 11
FILLER = bytes([FREE]) * ENTRY_SIZE
#: The free entry of Grant Searle's formatter, and of those that follow it.
SPACED_BLANK = (bytes([FREE]) + b" " * NAME_SIZE).ljust(ENTRY_SIZE, b"\0")

_LOW_EXTENTS, _HIGH_EXTENTS = 32, 64
_SEVEN_BITS = bytes(byte & 0x7F for byte in range(256))


class Key(NamedTuple):
    """The user and the name. All entries with the same key belong to one file."""

    user: int
    name: bytes  # eight and three characters, padded with spaces


class Kind(Enum):
    FREE = auto()
    FILE = auto()
    PASSWORD = auto()
    LABEL = auto()
    STAMPS = auto()
    UNKNOWN = auto()


class DirEntry(Record):
    status: U8
    name: Annotated[bytes, "11s"]  # bit 7 of each byte is an attribute
    extent_low: U8 = 0  # EX
    byte_count: U8 = 0  # S1: the bytes in the file's last record, or 0 for all
    extent_high: U8 = 0  # S2
    records: U8 = 0  # RC: in the entry's last logical extent
    pointers: Annotated[bytes, "16s"] = bytes(POINTER_BYTES)

    @property
    def key(self) -> Key:
        return Key(self.status, self.name.translate(_SEVEN_BITS))

    @property
    def flags(self) -> int:
        """The attributes, with that of the name's first byte in bit 0."""
        return sum((byte >> 7) << place for place, byte in enumerate(self.name))

    @property
    def extent(self) -> int:
        """The last logical extent that the entry uses."""
        return self.extent_high * _LOW_EXTENTS + self.extent_low

    @property
    def end(self) -> int:
        """The file's length in records, if this is its last entry."""
        return self.extent * EXTENT_RECORDS + self.records

    def named(self, key: Key, flags: int) -> "DirEntry":
        name = bytes(byte | (flags >> place & 1) << 7 for place, byte in enumerate(key.name))
        return replace(self, status=key.user, name=name)

    def kind(self, slot: int) -> Kind:
        if self.status >= ALL_USERS:
            if self.status == STAMPS and slot % 4 == 3:
                return Kind.STAMPS
            if self.status == LABEL and is_printable(self.key.name):
                return Kind.LABEL
            return Kind.FREE if self.status == FREE else Kind.UNKNOWN
        # A password has its mode in the top of EX, and its letters where pointers would be.
        is_empty = not (self.records or self.extent_high or self.extent_low % _LOW_EXTENTS)
        if self.status >= PASSWORD and is_empty and (self.extent_low or any(self.pointers)):
            return Kind.PASSWORD if is_printable(self.key.name) else Kind.UNKNOWN
        return Kind.FILE

    def number(self, geometry: Geometry) -> int:
        """Return its place among its file's entries."""
        return self.extent // geometry.extents

    def blocks(self, geometry: Geometry) -> Sequence[int]:
        """Return the pointers. 0 stands for no block."""
        return self.pointers if geometry.pointer_size == 1 else struct.unpack("<8H", self.pointers)

    def blocks_needed(self, geometry: Geometry) -> int:
        records = self.extent % geometry.extents * EXTENT_RECORDS + self.records
        return units_for(records * RECORD, geometry.block_size)

    def has_surplus(self, geometry: Geometry) -> bool:
        """Tell whether it has more blocks than its length needs."""
        return any(self.blocks(geometry)[self.blocks_needed(geometry) :])

    def fault(self, geometry: Geometry) -> str | None:
        """Say why no CP/M with this geometry could have written this file's entry."""
        if (
            self.extent_low >= _LOW_EXTENTS
            or self.extent_high >= _HIGH_EXTENTS
            or self.records > EXTENT_RECORDS
        ):
            return "has an impossible length"
        blocks = self.blocks(geometry)
        if any(b and not geometry.directory_blocks <= b < geometry.blocks for b in blocks):
            return "points outside the drive's data blocks"
        if self.records and not blocks[self.blocks_needed(geometry) - 1]:
            return "has fewer blocks than its length needs"
        return None


def is_printable(name: bytes) -> bool:
    return name.isascii() and name.decode().isprintable()


def is_name(name: bytes) -> bool:
    return is_printable(name) and not name.startswith(b" ")


def entries_for(
    key: Key, flags: int, blocks: Sequence[int], size: int, geometry: Geometry
) -> list[DirEntry]:
    """Build the entries of a file that has these blocks."""
    blank, each = DirEntry(key.user, key.name).named(key, flags), geometry.entry_blocks
    entries = []
    for first in range(0, len(blocks), each):
        end = min(size, (first + each) * geometry.block_size)
        extent, last_record = divmod(units_for(end, RECORD) - 1, EXTENT_RECORDS)
        high, low = divmod(extent, _LOW_EXTENTS)
        count = (-end if geometry.counts_unused else end) % RECORD
        own = blocks[first : first + each]
        pointers = b"".join(block.to_bytes(geometry.pointer_size, "little") for block in own)
        pointers = pointers.ljust(POINTER_BYTES, b"\0")
        entries.append(DirEntry(key.user, blank.name, low, count, high, last_record + 1, pointers))
    return entries or [blank]
