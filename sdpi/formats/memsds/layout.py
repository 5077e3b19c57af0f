"""Mem-SDS on the card, as the MinOS firmware writes and reads it."""

from datetime import datetime
from typing import Annotated, Self

from sdpi.block.device import BOOT_SIGNATURE, SECTOR
from sdpi.block.record import U8, U16, Record
from sdpi.errors import InputError
from sdpi.volume import zones

MAGIC = b"MEMSDS"
DISKS = 8
DISK_STRIDE = 65536
TABLE = range(64, 80)
SLOTS = 128
SLOT_SECTORS = 128
DATA = range(128, 128 + SLOTS * SLOT_SECTORS)
DISK_SECTORS = DATA.stop
SLOT_BYTES = SLOT_SECTORS * SECTOR
MEMORY_BYTES = 0x10000
EMPTY = 0xFFFF  # as a load address
NAME_LENGTH = 20
BLANK_NAME = b"SLOT "
DEFAULT_DATE = bytes.fromhex("00000101010100")
_BLANK_ENTRY_DATE = DEFAULT_DATE[1:] + b"\0"  # MinOS puts the default one byte early
_CENTURY = 2000


class Header(Record):
    magic: Annotated[bytes, "6s"] = MAGIC
    label: Annotated[bytes, "20s"] = b""
    date: Annotated[bytes, "7s"] = DEFAULT_DATE
    table_sectors: U8 = len(TABLE)
    reserved: Annotated[bytes, "476s"] = b""
    signature: Annotated[bytes, "2s"] = BOOT_SIGNATURE


class Slot(Record):
    name: Annotated[bytes, "20s"] = b""
    load: U16 = EMPTY
    length: U16 = 0
    expand: U8 = 0
    date: Annotated[bytes, "7s"] = _BLANK_ENTRY_DATE
    start_high: U16 = 0  # MinOS stores the high half first, and never reads it
    start: U16 = 0
    sectors: U16 = 0
    reserved: Annotated[bytes, "25s"] = b""
    version: U8 = 0

    @classmethod
    def blank(cls, number: int) -> Self:
        return cls(pack_name(blank_name(number)))

    @property
    def is_live(self) -> bool:
        return self.load != EMPTY

    @property
    def data(self) -> range:
        """The sectors that hold the image."""
        return range(self.start, self.start + self.sectors)

    @property
    def is_in_bounds(self) -> bool:
        inside = DATA.start <= self.data.start and self.data.stop <= DATA.stop
        return not self.sectors or (inside and self.sectors <= SLOT_SECTORS)

    @property
    def stated_size(self) -> int:
        # 64 KiB does not fit the length field, so it is 0 with every sector in use.
        return self.length or (SLOT_BYTES if self.sectors == SLOT_SECTORS else 0)

    @property
    def size(self) -> int:
        """The bytes that the card really holds."""
        return min(self.stated_size, self.sectors * SECTOR)

    @property
    def lacks_last_byte(self) -> bool:
        return self.size == self.stated_size - 1


def home(number: int) -> range:
    """The sectors that belong to a slot. MinOS always saves there."""
    return range(DATA[number * SLOT_SECTORS], DATA[number * SLOT_SECTORS] + SLOT_SECTORS)


def blank_name(number: int) -> str:
    return f"{BLANK_NAME.decode()}{number:03}"


def default_label(disk: int) -> str:
    return f"Mem SDS Disk {disk:02}"


def pack_name(name: str) -> bytes:
    if len(name) > NAME_LENGTH:
        raise InputError(
            f"{name!r} has {len(name)} characters, and Mem-SDS allows {NAME_LENGTH}. Shorten it."
        )
    if not (name.isascii() and name.isprintable()) or name.endswith(" "):
        raise InputError(f"Mem-SDS cannot store {name!r}. Use ASCII, with no space at the end.")
    # Spaces, because a NUL cuts off the rest of the firmware's listing line.
    return name.encode().ljust(NAME_LENGTH)


def unpack_name(raw: bytes) -> str:
    return raw.partition(b"\0")[0].decode("latin-1").rstrip(" ")


def pack_date(moment: datetime) -> bytes:
    """Seven BCD bytes of local time, as a DS1302 clock keeps them."""
    local = zones.local(moment)
    if not _CENTURY <= local.year < _CENTURY + 100:
        return DEFAULT_DATE
    return bytes.fromhex(local.strftime("%S%M%H%d%m0%u%y"))


def unpack_date(raw: bytes) -> datetime | None:
    try:
        second, minute, hour, day, month, weekday, year = map(int, raw.hex(" ").split())
        moment = datetime(_CENTURY + year, month, day, hour, minute, second)
    except ValueError:
        return None
    return moment if 1 <= weekday <= 7 and raw != DEFAULT_DATE else None
