"""The plain values that pass between a volume, its driver and their callers."""

import stat
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from types import MappingProxyType
from typing import Any, NamedTuple, NoReturn, Self

from sdpi.block.device import BlockDevice

#: The kind of Problem for a file that lies beyond the end of a short card or image.
MISSING_DATA = "missing-data"


@dataclass(slots=True)
class Entry:
    """A file or a directory. It serves as a path in the calls of its volume.

    A field is None where the format does not keep it.
    """

    path: str
    name: str
    size: int = 0
    is_dir: bool = False
    modified: datetime | None = None  # naive, and local, unless the format stores an offset
    load: int | None = None
    exec: int | None = None
    slot: int | None = None
    short_name: str | None = None
    attributes: str | None = None  # some of "RHSA": read-only, hidden, system, archive

    # The rest is for drivers.
    #: A path to this entry alone, where names can repeat.
    unique_path: str | None = field(default=None, repr=False, compare=False)
    #: Where a directory's contents are. Two directories that share it are a loop or an overlap.
    identity: Hashable = field(default=None, repr=False, compare=False)
    #: The driver's own reference to the entry. It is valid only until the next change, but a
    #: directory's stays valid while files are stored in it or removed from it.
    ref: Any = field(default=None, repr=False, compare=False)

    @property
    def locator(self) -> str:
        """A path that leads to this entry even if another has the same name."""
        return self.unique_path or self.path

    def __fspath__(self) -> str:
        return self.locator

    # What a program written for `os.scandir`, `os.stat` or `os.walk` will ask of it.

    def is_file(self) -> bool:
        return not self.is_dir

    def stat(self) -> Self:
        return self

    @property
    def st_size(self) -> int:
        return self.size

    @property
    def st_mtime(self) -> float:
        return self.modified.timestamp() if self.modified else 0.0

    @property
    def st_mode(self) -> int:
        return stat.S_IFDIR | 0o755 if self.is_dir else stat.S_IFREG | 0o644

    def __iter__(self) -> NoReturn:
        raise TypeError(
            "An Entry cannot be unpacked. Unlike os.walk, Volume.walk yields one Entry for each "
            "file and directory: write `for entry in volume.walk()`."
        )


class Listing(list[Entry]):
    """A directory's entries: a plain list, which also fits `with`, as `os.scandir` does."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        pass


class Usage(NamedTuple):
    """A volume's room for files, in bytes."""

    total: int
    free: int

    @property
    def used(self) -> int:
        return self.total - self.free


@dataclass(frozen=True)
class Problem:
    """Something that `check` found."""

    kind: str  # a stable word for programs, such as "lost-clusters"
    message: str
    remedy: str | None = None  # what a repair would change; None if it would have to guess
    harmless: bool = False  # no file is at risk, and the map of used sectors can be trusted
    #: The driver's own step that carries out the remedy. Only `Volume.repair` calls it.
    fix: Callable[[], None] | None = field(default=None, repr=False, compare=False)


class Place(NamedTuple):
    """Where a file is about to be stored or moved to."""

    directory: Entry
    name: str
    old: Entry | None  # what has that name now


class Details(NamedTuple):
    """What to record about a file besides its bytes."""

    modified: datetime  # aware, in the local zone unless the caller gave another
    load: int | None = None
    exec: int | None = None
    slot: int | None = None
    in_place: bool = False  # the old contents may be deleted first, if room is short


class NewFile(NamedTuple):
    """A file or a directory of a batch that is about to be stored."""

    path: str
    size: int = 0
    is_dir: bool = False
    load: int | None = None
    append: bool = False  # `size` bytes are added to the file that is there
    in_place: bool = False


class Arrival(NamedTuple):
    """A NewFile, and what is now at its place."""

    file: NewFile
    name: str
    directory_path: str  # spelled alike for all the files of one directory
    directory: Entry | None  # None if the batch itself makes it
    old: Entry | None


class Settings(NamedTuple):
    """What the user said about reading a card. Each driver uses what concerns it."""

    #: The devices that hold the other memories of a multi-chip volume, by memory number.
    areas: Mapping[int, BlockDevice] = MappingProxyType({})
    #: Lets other processes read the card. A volume calls it when a program starts to log.
    share: Callable[[], None] = lambda: None
    #: Python's name for the encoding of names that are not stored in Unicode, such as "cp932".
    codepage: str | None = None
    #: The name of the drives' geometry, for a format that records none, and a file of such names.
    geometry: str | None = None
    diskdefs: str | None = None
    #: The path of the card's image file. On some machines the file's name decides the geometry.
    image_name: str = ""
    #: What the card's layout knows of this volume, and the volume does not record.
    shape: object = None
    #: Whether to check a change against every directory, even on a volume that looks sound.
    thorough: bool = False

    @property
    def names_geometry(self) -> bool:
        return self.geometry is not None or self.diskdefs is not None


@dataclass(frozen=True)
class FormatRequest:
    """What the user asked `format` for."""

    name: str  # as in the registry, such as "fat16"
    label: str | None = None
    index: int | None = None  # the partition or virtual disk; None for the whole card
    options: Mapping[str, Any] = field(default_factory=dict)
    settings: Settings = field(default_factory=Settings)
    slice: int | None = None  # one drive of the volume, in place of all


class NewPartition(NamedTuple):
    """The one partition that a format asks for when it is given a whole card."""

    span: range
    active: bool = False
    disk_signature: bytes | None = None  # random, unless the format prescribes one
    with_chs: bool = True


class FormatPlan(NamedTuple):
    """A format that is known to fit, and has not yet written anything."""

    write: Callable[[], None]
    partition_type: int | None = None  # the MBR type byte, when it goes into a partition
    new_partition: NewPartition | None = None
