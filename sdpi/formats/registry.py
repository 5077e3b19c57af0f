"""The list of formats, the options that they take, and how to tell which one a volume has."""

from collections.abc import Collection, Mapping
from datetime import datetime
from importlib import import_module
from typing import Any, NamedTuple, TypedDict

from sdpi.arguments import as_bytes, as_datetime, as_integer, as_text
from sdpi.block.layers import Window
from sdpi.errors import InputError
from sdpi.volume import Driver, Volume


class Format(NamedTuple):
    names: tuple[str, ...]
    home: str  # the package, and its subclass of Volume
    #: The driver is imported only if the first sector holds one of these byte strings, since
    #: imports are slow on a Pi Zero. With none given, it is always tried.
    clues: tuple[bytes, ...] = ()
    #: A format with no signature can be found only by a layout of its own.
    has_signature: bool = True
    #: A volume of up to this many sectors may have nothing in its first one.
    largest_with_blank_start: int = 0

    @property
    def family(self) -> str:
        """The format's name, as far as it is known without opening a volume."""
        return self.home.partition(":")[0]

    @property
    def volume_type(self) -> type[Volume]:
        package, _, name = self.home.partition(":")
        found: type[Volume] = getattr(import_module(f"sdpi.formats.{package}"), name)
        return found

    @property
    def driver(self) -> type[Driver]:
        return self.volume_type.driver_type


FORMATS = (
    Format(("memsds",), "memsds:MemSdsVolume", (b"MEMSDS",)),
    Format(("sfs",), "sfs:SfsVolume", (b"\xbb\x66",)),
    Format(("memdisk",), "memdisk:MemDiskVolume", (b"MEM\x00", b"MEM\x01")),
    Format(("mat",), "mat:MatVolume", (b"MAT", b"TAM")),
    Format(("exfat",), "exfat:ExfatVolume", (b"EXFAT",)),
    # FAT is tried late, as its signature is weak. A floppy can be known by its FATs alone.
    Format(("fat12", "fat16", "fat32"), "fat:FatVolume", largest_with_blank_start=5760),
    Format(("cpm",), "cpm:CpmVolume", has_signature=False),
)
FORMAT_NAMES = tuple(name for entry in FORMATS for name in entry.names)


class FormatOptions(TypedDict, total=False):
    """The keywords of `Disk.format` that only some formats take."""

    cluster_size: int  # FAT, exFAT: bytes
    no_partition_table: bool  # FAT, exFAT
    segment: int  # MAT: sectors
    os_image: bytes  # SFS
    base: int  # MEMDISK: the first memory
    name: str  # MEMDISK: the physical name
    date: datetime  # MEMDISK
    machine: str  # CP/M: whose card to make, such as "romwbw"
    slices: int  # CP/M: how many drives


_CONVERTERS: dict[type, Any] = {
    bool: lambda _, value: bool(value),
    bytes: lambda name, value: bytes(as_bytes(name, value)),
    datetime: as_datetime,
    int: as_integer,
    str: as_text,
}


def format_named(name: str) -> Format:
    for entry in FORMATS:
        if name in entry.names:
            return entry
    raise InputError(f"There is no format {name!r}. Choose from {', '.join(FORMAT_NAMES)}.")


def default_size(name: str) -> int:
    """Return the size of an image made for this format when the user names none."""
    size = format_named(name).driver.default_size
    return size if isinstance(size, int) else size[name]


def checked_options(name: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Refuse an option that the format lacks, or one of the wrong type."""
    for option in options.keys() - format_named(name).driver.format_options:
        raise InputError(f"The {name} format has no {option.replace('_', '-')} option.")
    return {
        option: _CONVERTERS[FormatOptions.__annotations__[option]](option, value)
        for option, value in options.items()
        if value is not None
    }


def recognise(window: Window, among: Collection[str] = FORMAT_NAMES) -> Format | None:
    """Tell which of these formats a volume claims to have."""
    first = window.read(0) if window.sectors else b""
    is_blank = not any(first)
    for entry in FORMATS:
        if is_blank and not 0 < window.sectors <= entry.largest_with_blank_start:
            continue
        is_likely = not entry.clues or any(clue in first for clue in entry.clues)
        is_wanted = entry.has_signature and entry.names[0] in among
        if is_likely and is_wanted and entry.driver.detect(window):
            return entry
    return None
