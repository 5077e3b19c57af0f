"""What SFS v2 keeps where, and how it spells names."""

import errno
import re
from dataclasses import replace
from typing import Annotated, Self

from sdpi.block.device import SECTOR, sectors_for
from sdpi.block.record import U8, U16, U32, Record
from sdpi.errors import InputError, os_error

DRIVES = tuple("ABCDEFGH")  # numbered from 1 on the card
SLOTS = 256
SLOT_SECTORS = 0x100
DRIVE_SECTORS = SLOTS * SLOT_SECTORS
CARD_SECTORS = (1 + len(DRIVES)) * DRIVE_SECTORS
MAX_FILE_SIZE = 0xFF * SECTOR  # the sector count is one byte
MAX_ADDRESS = 0xFFFF
OS_SECTORS = range(1, 17)
OS_SIZE = len(OS_SECTORS) * SECTOR
DIRECTORY_SECTORS = 16
DIRECTORIES = range(0x80, 0x80 + len(DRIVES) * DIRECTORY_SECTORS)

FREE = 0xE5
LIVE = 0x40
STEM_LENGTH = 8
EXTENSION_LENGTH = 3
LABEL_LENGTH = 8
_SIZE_BYTES = 3
_SEPARATORS = "=<>.:,[]/|*?"
_BATCH_QUEUE = b"$$$     SUB"


class Superblock(Record):
    label: Annotated[bytes, "8s"] = b"SFS.DISK"
    version: Annotated[bytes, "4s"] = b"0002"
    directory_start: U32 = DIRECTORIES.start
    last_directory_sector: U32 = DIRECTORIES.start  # never updated by anything
    data_start: U32 = DRIVE_SECTORS
    unused: Annotated[bytes, "486s"] = b""
    signature: Annotated[bytes, "2s"] = b"\xbb\x66"


class SlotEntry(Record):
    """The directory entry of one slot."""

    drive: U8 = 0
    name: Annotated[bytes, "11s"] = b" " * (STEM_LENGTH + EXTENSION_LENGTH)
    load: U16 = 0
    sector_count: U8 = 0
    slot: U8 = 0
    attribute: U8 = FREE
    exec: U16 = 0
    last_offset: U16 = 0
    stored_size: Annotated[bytes, "3s"] = bytes(_SIZE_BYTES)
    os_state: Annotated[bytes, "3s"] = b""
    spare: Annotated[bytes, "5s"] = b""

    @classmethod
    def for_file(cls, name: bytes, size: int, load: int, exec: int) -> Self:
        return cls(
            name=name,
            load=load,
            sector_count=sectors_for(size),
            attribute=LIVE,
            exec=exec,
            last_offset=size % SECTOR,
            stored_size=size.to_bytes(_SIZE_BYTES, "little"),
        )

    def tidied(self, name: bytes | None = None) -> Self:
        """Return a copy without the OS's working state, on which its ERA would act."""
        return replace(self, name=name or self.name, os_state=b"", spare=b"")

    @property
    def is_live(self) -> bool:
        never_formatted = self.attribute in (0x00, 0xFF) and set(self.name) == {self.attribute}
        return self.attribute != FREE and not never_formatted

    @property
    def lost_its_size(self) -> bool:
        """The OS records 0 for a file written byte by byte that ends on a sector boundary."""
        return bool(self.sector_count) and not any(self.stored_size) and not self.last_offset

    @property
    def size(self) -> int:
        if self.lost_its_size:
            return self.sector_count * SECTOR
        return int.from_bytes(self.stored_size, "little")

    @property
    def sectors(self) -> int:
        """Count the sectors that anything reads: programs load by count, text by size."""
        return max(self.sector_count, sectors_for(self.size))


ENTRIES_PER_SECTOR = SECTOR // SlotEntry.SIZE


def directory_sector(drive: int) -> int:
    return DIRECTORIES.start + (drive - 1) * DIRECTORY_SECTORS


def data_sector(drive: int, slot: int) -> int:
    return drive * DRIVE_SECTORS + slot * SLOT_SECTORS


def decode_name(stored: bytes) -> str:
    """Spell a stored name. A byte that has no place in a path appears as %XX."""

    def spell(part: bytes) -> str:
        return "".join(c if _is_legal(c) else f"%{ord(c):02X}" for c in part.decode("latin-1"))

    stem = spell(stored[:STEM_LENGTH].rstrip(b" ") or b" ")
    extension = spell(stored[STEM_LENGTH:].rstrip(b" "))
    return f"{stem}.{extension}" if extension else stem


def encode_name(name: str) -> bytes:
    """Return the stored form of a name that the OS can open."""
    stem, _, extension = name.partition(".")
    if not stem or not all(map(_is_legal, stem + extension)):
        rule = f"An SFS name is NAME.EXT in ASCII, with no space and none of {_SEPARATORS}"
        raise os_error(errno.EINVAL, name, rule)
    if len(stem) > STEM_LENGTH or len(extension) > EXTENSION_LENGTH:
        rule = "An SFS name has at most 8 characters, a dot and 3 more. Give a shorter one"
        raise os_error(errno.ENAMETOOLONG, name, rule)
    stored = (stem.ljust(STEM_LENGTH) + extension.ljust(EXTENSION_LENGTH)).upper().encode()
    if stored == _BATCH_QUEUE:
        rule = "The OS would run this file as its batch queue and erase it. Give another name"
        raise os_error(errno.EINVAL, name, rule)
    return stored


def numbered_name(stored: bytes, number: int) -> bytes:
    """Turn NAME.EXT into NAME~1.EXT."""
    suffix = b"~%d" % number
    stem = stored[: STEM_LENGTH - len(suffix)].rstrip(b" ") + suffix
    return (stem.ljust(STEM_LENGTH) + stored[STEM_LENGTH:]).upper()


def encode_label(label: str) -> bytes:
    if not re.fullmatch(f"[ -~]{{0,{LABEL_LENGTH}}}", label):
        raise InputError(f"An SFS label is up to {LABEL_LENGTH} ASCII characters, not {label!r}.")
    return label.ljust(LABEL_LENGTH).encode()


def _is_legal(character: str) -> bool:
    return "!" <= character <= "~" and character not in _SEPARATORS
