"""What a format implements. `Volume` builds paths, open files and errors on top of it."""

import errno
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from fnmatch import fnmatchcase
from typing import ClassVar

from sdpi.block.device import Buffer
from sdpi.block.layers import Window
from sdpi.block.queue import EntryQueue
from sdpi.errors import InputError, UnknownFormatError, os_error
from sdpi.volume.source import Incoming, Source
from sdpi.volume.values import (
    Arrival,
    Details,
    Entry,
    FormatPlan,
    FormatRequest,
    Place,
    Problem,
    Settings,
    Usage,
)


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


class Appender(ABC):
    """The end of a log of records."""

    #: Whether the log has wrapped around, and overwritten records that this appender wrote.
    lapped = False

    @abstractmethod
    def append(self, records: bytearray) -> int:
        """Write as many standard records as suit one transfer, and count their bytes."""


class Driver(ABC):
    """The driver of one format. It deals in entries and names, never paths, handles or threads.

    The caller resolves paths, and raises the usual errors (no such file, not empty,
    read-only), before it calls a method. A method that changes the card checks all that it
    can before its first write, and orders its writes with `self.device.barrier()`. After a
    DeviceError the driver is never used again, so it need not mend its own state.

    Only the abstract methods are required. The rest have a default, or raise `unsupported`.
    """

    #: Whether files carry a load address, and an execution address.
    keeps_load: ClassVar[bool] = False
    keeps_exec: ClassVar[bool] = False
    #: The extension that the machine gives its programs, if it has one.
    program_suffix: ClassVar[str] = ""
    #: How many slots `place_in_slot` can choose from.
    slot_count: ClassVar[int] = 0
    #: What ends a text file, on a machine whose texts differ from the host's. Lines end in CR LF.
    text_end_mark: ClassVar[bytes] = b""
    #: Whether `shrink` works.
    can_shrink: ClassVar[bool] = False
    #: Whether users can make directories.
    has_directories: ClassVar[bool] = False
    #: Whether the volume holds a log of records in place of files.
    has_records: ClassVar[bool] = False
    #: The largest file, in bytes.
    max_file_size: ClassVar[int] = 2**63 - 1
    #: The size of an image that `format` makes when given none, or one for each name.
    default_size: ClassVar[int | Mapping[str, int]] = 256 << 20
    #: The keywords that `FormatRequest.options` may hold.
    format_options: ClassVar[frozenset[str]] = frozenset()
    #: Whether the format can be put into an existing partition.
    fits_partition: ClassVar[bool] = False
    #: Whether the machines that read the format accept only block-addressed cards.
    needs_sdhc: ClassVar[bool] = False
    #: Whether unused sectors must read as blank, because that is what marks them unused.
    unused_is_blank: ClassVar[bool] = False

    #: The format's name in the registry.
    format: str

    def __init__(self, device: Window, settings: Settings) -> None:
        """Open the volume. A subclass should read as few sectors as it can here."""
        self.device = device
        self.settings = settings
        #: A format that reads and writes its entries through this gains from `Volume.batch`.
        self.queue = EntryQueue(device)

    # The volume as a whole.

    @classmethod
    @abstractmethod
    def detect(cls, device: Window) -> bool:
        """Tell whether the volume claims to be of this format, damaged or not."""

    @classmethod
    @abstractmethod
    def plan_format(cls, device: Window, request: FormatRequest) -> FormatPlan:
        """Check the request without writing. The plan writes the signature last."""

    @classmethod
    def signature_copies(cls, device: Window) -> Iterable[int]:
        """Name the spare copies of sector 0, from which other software would revive the volume."""
        return ()

    @abstractmethod
    def usage(self) -> Usage:
        """Return the total and the free room, in bytes."""

    @abstractmethod
    def used_sectors(self) -> Iterable[range]:
        """Name, in any order, all sectors but those that the format shows to be unused."""

    @abstractmethod
    def check(self) -> Iterable[Problem]:
        """Find the damage, without writing. A repair runs the fixes in this order."""

    def describe(self) -> dict[str, object]:
        """Return the format's own facts for `info`, ready for JSON and cheap to read.

        They may include "label", where `label()` would cost more.
        """
        return {}

    def length(self) -> int:
        """Count the sectors that the volume spans, used or not. Its region may be longer."""
        return self.device.stated_sectors

    def shrink(self, sectors: int) -> None:
        """End a sound volume within `sectors`, or raise InputError to say what is in the way.

        This is done only to a copy in memory, so the order of its writes does not matter.
        """
        raise self.unsupported("a way to shrink")

    def label(self) -> str:
        return ""

    def set_label(self, label: str) -> None:
        raise self.unsupported("a label")

    def sync(self) -> None:  # noqa: B027
        """Write what can wait until the volume is flushed or closed, such as a free count."""

    def assume_new(self) -> None:  # noqa: B027
        """Take note that the volume has just been formatted, so that `usage` need read little."""

    def reload(self) -> None:  # noqa: B027
        """Read the volume afresh, because a repair has changed it."""

    # Names.

    def split(self, path: str) -> list[str]:
        """Turn a path into the names that lead to it from the root."""
        names: list[str] = []
        for name in path.split("/"):
            if name == "..":
                del names[-1:]
            elif name not in ("", "."):
                names.append(name)
        return names

    def join(self, directory: Entry, name: str) -> str:
        return f"{directory.path.rstrip('/')}/{name}"

    def fold(self, name: str) -> str:
        """Map the names that the format takes for the same to one spelling."""
        return name.upper()

    def matches(self, name: str, pattern: str) -> bool:
        return fnmatchcase(self.fold(name), self.fold(pattern))

    def require_name(self, name: str) -> None:  # noqa: B027
        """Raise what `store` would raise for a name that the format cannot hold."""

    def is_program(self, name: str) -> bool:
        """Tell whether, on the host, a file of this name usually begins with its load address."""
        return False

    def implied_address(self, name: str) -> int | None:
        """Return where the machine loads a file of this name, if the name alone decides it."""
        return None

    # Reading files.

    def root(self) -> Entry:
        return Entry("/", "", is_dir=True)

    def children(self, directory: Entry) -> Iterable[Entry]:
        raise self.unsupported("files")

    def salvage(self, directory: Entry) -> Iterable[Entry]:
        """Yield the children that can be read, before raising for any damage."""
        return self.children(directory)

    def child(self, directory: Entry, name: str) -> Entry | None:
        wanted = self.fold(name)
        return next((e for e in self.children(directory) if self.fold(e.name) == wanted), None)

    def body(self, entry: Entry) -> FileBody:
        raise self.unsupported("files")

    def damage(self, entry: Entry) -> str | None:
        """Say why a file that `body` still reads may be wrong.

        The text is shown after the file's path.
        """
        return None

    def file_sectors(self, entry: Entry) -> list[range]:
        """Return a file's sectors in order, if it is safe to overwrite them in place."""
        raise self.unsupported("files that can be used in place")

    # Changing files.

    def require_room(self, batch: Sequence[Arrival]) -> None:
        """Raise what storing these, in this order, would raise, but write nothing.

        The default tries it on a copy in memory, which is exact, and quick on a small volume.
        """
        from sdpi.volume.rehearsal import rehearse

        rehearse(self, batch)

    def expect(self, paths: Collection[str]) -> None:  # noqa: B027
        """Note the files of a batch that is about to be stored."""

    def place_in_slot(self, name: str, slot: int) -> Place:
        """Find where to store a file whose slot the user chose."""
        raise self.unsupported("slots to choose from")

    def store(self, place: Place, source: Source, details: Details) -> None:
        """Create or replace a file, so that a power cut leaves it whole, old or new.

        Without room for both, raise `no_room_to_replace()` unless `details.in_place`.
        """
        raise self.unsupported("files")

    def store_together(self, directory: Entry, incoming: Sequence[Incoming]) -> bool:
        """Do what `store` would for each, but faster, if they are all new and none would fail.

        Otherwise write nothing and return False. The caller then stores them one by one.
        """
        return False

    def remove(self, entry: Entry) -> None:
        """Remove a file or an empty directory."""
        raise self.unsupported("files")

    def rename(self, entry: Entry, place: Place) -> None:
        """Move an entry. `place.old` is another file or empty directory, which it replaces."""
        raise self.unsupported("files")

    def mkdir(self, place: Place, modified: datetime) -> None:
        raise self.unsupported("directories")

    def set_modified(self, entry: Entry, modified: datetime) -> None:  # noqa: B027
        """Change an entry's time, if the format keeps one."""

    def set_attributes(self, entry: Entry, attributes: str) -> None:
        raise self.unsupported("attributes")

    # What a few formats hold besides files.

    def segments(self, salvage: bool) -> Iterator[Iterator[bytes]]:
        """Return a log's sectors, segment by segment and oldest first."""
        raise self._not_a_log()

    def appender(self) -> Appender:
        """Find the end of a log."""
        raise self._not_a_log()

    def extract_os(self) -> bytes | None:
        """Return the image that the machine boots, or None if its sectors are blank."""
        raise self._has_no_os()

    def install_os(self, image: bytes) -> None:
        raise self._has_no_os()

    def unsupported(self, what: str) -> OSError:
        return os_error(errno.ENOTSUP, message=f"The {self.format} format does not have {what}")

    def _not_a_log(self) -> OSError:
        return UnknownFormatError(
            f"This is a {self.format} volume, not a MAT log. `sdpi format mat` makes one."
        )

    def _has_no_os(self) -> OSError:
        return InputError(f"Only an SFS card holds an OS image, and this is {self.format}.")


def no_room_to_replace(path: str) -> OSError:
    """The error for a replacement that fits only if the old file goes first."""
    advice = (
        "No room for the new file beside the old. "
        "Free some, or add --in-place to delete the old one first"
    )
    return os_error(errno.ENOSPC, path, advice)


def no_room_for_batch(path: str) -> OSError:
    advice = "No space left on the card for this file. Remove some files, or copy fewer"
    return os_error(errno.ENOSPC, path, advice)


def too_large(path: str, size: int, limit: int) -> OSError:
    return os_error(errno.EFBIG, path, f"{size:,} bytes is over this format's limit of {limit:,}")
