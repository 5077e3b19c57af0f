"""Directory entries as the shared code sees them, and what a format must say about its own."""

import errno
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from enum import Enum, IntEnum
from typing import NamedTuple

from sdpi.errors import os_error

SLOT = 32
END_OF_DIRECTORY = 0  # as a slot's first byte
LONGEST_NAME = 255  # in UTF-16 units

DIRECTORY, ARCHIVE = 0x10, 0x20
ATTRIBUTE_BITS = {"R": 0x01, "H": 0x02, "S": 0x04, "A": ARCHIVE}

_ILLEGAL_ASCII = re.compile(r'[\0-\x1f"*/:<>?\\|]')
_ILLEGAL_OTHERS = r"[\ud800-\udfff\uffff]"  # slow to compile, and seldom needed


class Mark(IntEnum):
    """Flags an entry during a change that takes several writes.

    It is stored in the hundredths of the creation time. No real value there is above 199, and other
    systems tolerate one that is.
    """

    LEAVING = 0xD1
    ARRIVING = 0xD2


MARKS = frozenset(Mark)


class Extent(NamedTuple):
    """Where the contents of a file or a directory are."""

    first: int = 0
    size: int | None = 0  # None for a directory that runs to the end of its chain
    valid: int = 0  # the bytes from here on read as zeros
    contiguous: bool = False  # the FAT says nothing about these clusters


@dataclass(slots=True, eq=False)
class Node:
    """A file or a directory, as its slots stood when they were read."""

    slot: int
    raw: bytes
    name: str
    alias: str | None = None
    attributes: int = 0
    extent: Extent = Extent()  # noqa: RUF009
    modified: datetime | None = None
    mark: int | None = None
    damage: str | None = None  # why the entry cannot be trusted; shown after its path

    @property
    def is_dir(self) -> bool:
        return bool(self.attributes & DIRECTORY)


class Role(Enum):
    ORPHAN = "the remains of a name"
    LABEL = "label"
    DOT = "."
    DOT_DOT = ".."
    SYSTEM = "any other"


class Special(NamedTuple):
    """Slots that are in use, but not by a file."""

    slot: int
    raw: bytes
    role: Role


class Change(NamedTuple):
    """What to alter in an entry. None keeps a field, except that it takes a mark away."""

    extent: Extent | None = None
    modified: datetime | None = None
    attributes: int | None = None
    mark: Mark | None = None


class NewEntry(NamedTuple):
    name: str
    created: datetime  # all of its times; a naive one is local
    attributes: int
    extent: Extent


class Aliases(NamedTuple):
    """What a format needs to know of a directory to choose a short name in it."""

    is_taken: Callable[[str], bool]
    last_numbers: dict[Hashable, int]


class Codec(ABC):
    """How one format encodes and decodes directory entries."""

    #: The slot whose write makes an entry exist: its first (0) or its last (-1).
    key_slot: int
    #: Whether a file can have a valid length below its size, and clusters outside the FAT.
    has_extents: bool
    #: The most slots that a directory may grow to.
    most_slots: int

    @abstractmethod
    def parse(self, slots: Iterable[tuple[int, bytes]]) -> Iterator[Node | Special]:
        """Group numbered slots into entries, leaving out those that are vacant."""

    @abstractmethod
    def created(self, slot: int, entry: NewEntry, aliases: Aliases) -> Node:
        """Encode a new entry, whose name `slots_for` has accepted."""

    @abstractmethod
    def named(self, raw: bytes, name: str, aliases: Aliases) -> bytes:
        """Return the same entry under another name, which is known to be legal."""

    @abstractmethod
    def slots_for(self, name: str) -> int:
        """Count the slots that a new entry of this name takes. Raise if the name is illegal."""

    @abstractmethod
    def in_place_of(self, raw: bytes, target: bytes) -> bytes | None:
        """Return the same entry in the slots and under the name of `target`, if it fits there."""

    @abstractmethod
    def amended(self, raw: bytes, change: Change) -> bytes:
        """Return the entry with `change` applied."""

    @abstractmethod
    def vacated(self, raw: bytes) -> bytes:
        """Return these slots as a deletion leaves them."""

    @abstractmethod
    def fold(self, name: str) -> str:
        """Return the spelling by which names are compared."""

    @abstractmethod
    def corrected(self, node: Node) -> bytes:
        """Return the entry with its derived fields recalculated."""

    def unique_names(self, node: Node) -> set[Hashable]:
        """Return the forms of an entry's names that no other in its directory may have."""
        return {self.fold(node.name)}

    def has_bad_name(self, node: Node) -> bool:
        return not is_legal(node.name)

    def has_bad_alias(self, node: Node) -> bool:
        """Tell whether a short name holds what no system may write there."""
        return False

    def dots(self, own: int, parent: int, created: datetime) -> bytes:
        """Return the slots with which a directory begins."""
        return b""

    def side_extents(self, raw: bytes) -> Iterator[Extent]:
        """Yield the clusters that slots own, apart from a file's contents."""
        return iter(())


def split_slots(raw: bytes) -> list[bytes]:
    return [raw[at : at + SLOT] for at in range(0, len(raw), SLOT)]


def is_legal(name: str) -> bool:
    return not _find_illegal(name)


def _find_illegal(name: str) -> re.Match[str] | None:
    found = _ILLEGAL_ASCII.search(name)
    return found if found or name.isascii() else re.search(_ILLEGAL_OTHERS, name)


def can_encode(name: str) -> bool:
    try:
        measure_name(name)
    except OSError:
        return False
    return True


def measure_name(name: str) -> int:
    """Return a name's length in UTF-16 units. Raise if a PC would not accept the name."""
    if illegal := _find_illegal(name):
        raise os_error(errno.EINVAL, name, f"A name cannot contain {illegal[0]!r}")
    if name.endswith((".", " ")):
        raise os_error(errno.EINVAL, name, "A name cannot end with a dot or a space")
    length = len(name) if name.isascii() else len(name.encode("utf-16-le")) // 2
    if length > LONGEST_NAME:
        message = f"A name can have at most {LONGEST_NAME} characters"
        raise os_error(errno.ENAMETOOLONG, name, message)
    return length


def reachable(name: str) -> str:
    """Rewrite a stored name, such as ".." or one with a slash, that a path cannot express."""
    if name in ("", ".", ".."):
        return name + "?"
    return name.replace("/", "?").replace("\0", "?")
