"""The plain values that pass between a volume, its format and their callers."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple

from sdpi.block.device import BlockDevice

#: The kind of Problem for a file that lies beyond the end of a short card or image.
MISSING_DATA = "missing-data"


@dataclass(slots=True)
class Entry:
    """A file or a directory. A field is None where the format does not keep it."""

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

    # The rest is for the format's own use.
    #: A path to this entry alone, where names can repeat.
    _unique_path: str | None = field(default=None, repr=False, compare=False)
    #: Where a directory's contents are. Two directories that share it are a loop or an overlap.
    _identity: Hashable = field(default=None, repr=False, compare=False)
    #: Whatever finds the entry on the card again. It is used before anything else changes.
    _ref: Any = field(default=None, repr=False, compare=False)

    @property
    def locator(self) -> str:
        """A path that leads to this entry even if another has the same name."""
        return self._unique_path or self.path


class Usage(NamedTuple):
    """A volume's room for files, in bytes."""

    total: int
    free: int


@dataclass(frozen=True)
class Problem:
    """Something that `check` found."""

    kind: str  # a stable word for programs, such as "lost-clusters"
    message: str
    remedy: str | None = None  # what a repair would change; None if it would have to guess
    harmless: bool = False  # no file is at risk, and the map of used sectors can be trusted
    _fix: Callable[[], None] | None = field(default=None, repr=False, compare=False)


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
    in_place: bool = False  # the old contents may be given up first, if room is short


@dataclass(frozen=True)
class FormatRequest:
    name: str  # as in the registry, such as "fat16"
    label: str | None = None
    index: int | None = None  # the partition or virtual disk; None for the whole card
    options: Mapping[str, Any] = field(default_factory=dict)
    areas: Mapping[int, BlockDevice] = field(default_factory=dict)


class FormatPlan(NamedTuple):
    """A format that is known to fit, and has not yet written anything."""

    write: Callable[[], None]
    partition_type: int | None = None  # the MBR type byte, when it goes into a partition
