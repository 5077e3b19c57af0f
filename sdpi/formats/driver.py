"""What a format implements. `Volume` builds the public interface on these hooks."""

import errno
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import ClassVar

from sdpi.block.device import BlockDevice, Buffer
from sdpi.block.layers import Window
from sdpi.errors import os_error
from sdpi.formats.model import Details, Entry, FormatPlan, FormatRequest, Place, Problem, Usage
from sdpi.formats.source import Source


class FileBody(ABC):
    """The contents of an open file, shared by all of its handles.

    Until `commit`, the entry on the card describes the file as it was, and the bytes that it
    points to stay whole, except those that `write` was asked to overwrite. A call that
    fails for lack of room changes nothing.
    """

    size: int

    @abstractmethod
    def read(self, offset: int, count: int) -> bytes:
        """Return `count` bytes, all of which lie inside the file."""

    @abstractmethod
    def write(self, offset: int, data: Buffer) -> None:
        """Overwrite or extend; `offset` is at most `size`."""

    @abstractmethod
    def resize(self, size: int) -> None:
        """Cut the file short, or extend it with zeros."""

    @abstractmethod
    def commit(self) -> None:
        """Make the card's entry describe the file as it is now. Called only after a change."""


class Driver(ABC):
    """The hooks of one format.

    Paths are resolved, and the usual errors (no such file, not empty, read-only) raised,
    before a hook is called. A hook that changes the card checks all that it can before its
    first write, and orders its writes with `self._device.barrier()`. After a DeviceError the
    volume is never used again, so a hook need not mend its own state.
    """

    #: Whether files carry a load address, and an execution address.
    keeps_load: ClassVar[bool] = False
    keeps_exec: ClassVar[bool] = False
    #: Whether users can make directories.
    has_directories: ClassVar[bool] = False
    #: The largest file, in bytes.
    max_file_size: ClassVar[int] = 2**63 - 1

    #: The size of an image that `format` makes when given none, or one for each name.
    _default_size: ClassVar[int | Mapping[str, int]] = 256 << 20
    #: The keywords that `FormatRequest.options` may hold.
    _format_options: ClassVar[frozenset[str]] = frozenset()
    #: Whether the format can be put into an existing partition.
    _fits_partition: ClassVar[bool] = False
    #: Whether the machines that read the format accept only block-addressed cards.
    _needs_sdhc: ClassVar[bool] = False
    #: Whether unused sectors must read as blank, because blankness is what marks them unused.
    _unused_is_blank: ClassVar[bool] = False
    #: The sectors of each virtual disk, for a format that has several at fixed places.
    _virtual_disks: ClassVar[tuple[range, ...]] = ()

    #: The format's name in the registry, such as "fat16".
    format: str

    def __init__(self, device: Window, areas: Mapping[int, BlockDevice] | None = None) -> None:
        """Read as little as will do. `areas` are further memories of the same volume."""
        self._device = device
        self._areas = areas or {}

    @classmethod
    @abstractmethod
    def _detect(cls, device: Window) -> bool:
        """Tell whether the volume claims to be of this format, damaged or not."""

    @classmethod
    @abstractmethod
    def _plan_format(cls, device: Window, request: FormatRequest) -> FormatPlan:
        """Check the request without writing. The plan writes the signature last."""

    @classmethod
    def _idle_sectors(cls, card: BlockDevice) -> Iterable[range]:
        """Name the sectors outside every volume that a card of this format leaves unused."""
        return ()

    @abstractmethod
    def _usage(self) -> Usage: ...

    @abstractmethod
    def _used_sectors(self) -> Iterable[range]:
        """Name, in any order, all sectors but those that the format shows to be unused."""

    @abstractmethod
    def _check(self) -> Iterable[Problem]:
        """Find the damage, without writing. A repair runs the fixes in this order."""

    def _describe(self) -> dict[str, object]:
        """Return the format's own facts for `info`, ready for JSON and cheap to read."""
        return {}

    def _label(self) -> str:
        return ""

    def _set_label(self, label: str) -> None:
        raise self._unsupported("a label")

    def _sync(self) -> None:  # noqa: B027
        """Write what can wait until the volume is flushed or closed, such as a free count."""

    def _split(self, path: str) -> list[str]:
        """Turn a path into the names that lead to it from the root."""
        names: list[str] = []
        for name in path.split("/"):
            if name == "..":
                del names[-1:]
            elif name not in ("", "."):
                names.append(name)
        return names

    def _join(self, directory: Entry, name: str) -> str:
        return f"{directory.path.rstrip('/')}/{name}"

    def _fold(self, name: str) -> str:
        """Map the names that the format takes for the same to one spelling."""
        return name.upper()

    def _require_name(self, name: str) -> None:  # noqa: B027
        """Raise what `_store` would raise for a name that the format cannot hold."""

    def _has_room(self, directory: Entry, sizes: Sequence[int]) -> bool:
        """Tell whether new files of these sizes could fit. False means that they cannot."""
        return sum(sizes) <= self._usage().free

    def _is_program(self, name: str) -> bool:
        """Tell whether such a file travels with its load address in front, by custom."""
        return False

    def _root(self) -> Entry:
        return Entry("/", "", is_dir=True)

    def _children(self, directory: Entry) -> Iterable[Entry]:
        raise self._unsupported("files")

    def _child(self, directory: Entry, name: str) -> Entry | None:
        wanted = self._fold(name)
        return next((e for e in self._children(directory) if self._fold(e.name) == wanted), None)

    def _body(self, entry: Entry) -> FileBody:
        raise self._unsupported("files")

    def _store(self, place: Place, source: Source, details: Details) -> None:
        """Create or replace a file, so that a power cut leaves it whole, old or new.

        Without room for both, raise `no_room_to_replace()` unless `details.in_place`.
        """
        raise self._unsupported("files")

    def _remove(self, entry: Entry) -> None:
        """Remove a file or an empty directory."""
        raise self._unsupported("files")

    def _rename(self, entry: Entry, place: Place) -> None:
        """Move an entry. `place.old` is another file or empty directory, which it replaces."""
        raise self._unsupported("files")

    def _mkdir(self, place: Place, modified: datetime) -> None:
        raise self._unsupported("directories")

    def _set_modified(self, entry: Entry, modified: datetime) -> None:  # noqa: B027
        """Change an entry's time, if the format keeps one."""

    def _set_attributes(self, entry: Entry, attributes: str) -> None:
        raise self._unsupported("attributes")

    def _unsupported(self, what: str) -> OSError:
        return os_error(errno.ENOTSUP, message=f"The {self.format} format does not have {what}")


def no_room_to_replace(path: str) -> OSError:
    """The error for a replacement that fits only if the old file goes first."""
    advice = "No room for the new file beside the old. Free some, or risk it with --in-place"
    return os_error(errno.ENOSPC, path, advice)


def too_large(path: str, size: int, limit: int) -> OSError:
    return os_error(errno.EFBIG, path, f"{size:,} bytes is over this format's limit of {limit:,}")
