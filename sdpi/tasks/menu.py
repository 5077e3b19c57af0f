"""The card of the HYDRA's menu loader: EEPROM images in the root, and DIR.TXT to list them."""

import errno
import logging
import os
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple, Protocol, runtime_checkable

from sdpi.arguments import as_path
from sdpi.disk import Disk, HostPath
from sdpi.errors import InputError, os_error
from sdpi.tasks.copy.selecting import require_volume
from sdpi.textfile import decode_text
from sdpi.volume import Entry, Problem, Volume

MENU_FILE = "DIR.TXT"
PROGRAM_SIZE = 32_768
_LARGEST_MENU = 1 << 20
_ROOT_ENTRIES = 512
_END_OF_CHAIN = 0xFFFF
_LARGEST_CARD = 2 << 30
_BLOCK_ADDRESSED = ("sdhc", "sdxc")
_REFORMAT = "Copy the files off, and run `sdpi format fat16`."

log = logging.getLogger(__name__)


@runtime_checkable
class _Chained(Protocol):
    """A volume whose files are chains of clusters, as the loader follows them."""

    def end_of_chain(self, path: str) -> int | None: ...


@dataclass(eq=False)
class Item:
    """Two lines of DIR.TXT, and the file that the second leads to."""

    title: str
    name: str
    file: Entry | None = field(default=None, repr=False)


class Program(NamedTuple):
    """An EEPROM image from the host."""

    name: str
    data: bytes
    modified: datetime

    @classmethod
    def read(cls, path: str) -> "Program":
        with open(path, "rb") as file:
            data, status = file.read(PROGRAM_SIZE + 1), os.fstat(file.fileno())
        if len(data) != PROGRAM_SIZE:
            raise InputError(_wrong_size(path, status.st_size))
        name = os.path.basename(path)
        if name.upper() == MENU_FILE:
            raise InputError(f"A program cannot be named {MENU_FILE}. Rename it.")
        if not _is_plain(name):  # or its 8.3 name might not be, either
            raise InputError(f"{MENU_FILE} is plain ASCII, and {name!r} is not. Rename the file.")
        return cls(name, data, datetime.fromtimestamp(status.st_mtime))


class Menu:
    """The menu on one volume. A program is written before its lines, and removed after them."""

    def __init__(self, volume: Volume) -> None:
        require_volume(volume)
        if not isinstance(volume, _Chained):
            raise InputError(f"The loader reads FAT16, and this is {volume.format}. {_REFORMAT}")
        self._volume = volume
        self._stored = self._read()
        self._lines = [line.strip() for line in decode_text(self._stored or b"").split("\n")]
        filled = [line for line in self._lines if line]
        files = {
            volume.fold(name): entry
            for entry in volume.scandir()
            for name in (entry.name, _short_name(entry))
            if not entry.is_dir and _short_name(entry) != MENU_FILE
        }
        pairs = zip(filled[::2], filled[1::2], strict=False)
        self.items = [Item(title, name, files.get(volume.fold(name))) for title, name in pairs]
        #: Why the lines cannot be taken two by two, if they cannot.
        self.unpaired = self._find_unpaired() if len(filled) % 2 else None

    def __repr__(self) -> str:
        return f"<Menu of {[item.title for item in self.items]}>"

    def add(self, program: Program | HostPath, title: str | None = None) -> Item:
        """Copy a program to the card and list it. One that is listed already keeps its place."""
        if not isinstance(program, Program):
            program = Program.read(as_path("program", program))
        self._require_pairs()
        if title is not None and not (title.strip() and _is_plain(title)):
            raise InputError(f"A title is one line of plain ASCII, not {title!r}.")
        volume, path = self._volume, f"/{program.name}"
        old = volume.stat(path) if volume.exists(path) else None
        self._write(path, program.data, program.modified)
        file = volume.stat(path)
        names = {volume.fold(n) for e in (old or file, file) for n in (e.name, _short_name(e))}
        listed = [item for item in self.items if volume.fold(item.name) in names]
        if not listed:
            stem = os.path.splitext(program.name)[0].replace("_", " ").strip()
            listed.append(Item(stem or program.name, program.name))
            self.items += listed
        for item in listed:
            item.title, item.file = (title or item.title).strip(), file
        try:
            self.save()
        except OSError as error:
            if error.errno == errno.ENOSPC and old is None:
                volume.remove(path)
            raise
        return listed[0]

    def find(self, wanted: str) -> Item:
        """Return the item with this title, file name or number, which counts from 1."""
        self._require_pairs()
        fold = self._volume.fold
        found = [
            item
            for number, item in enumerate(self.items, 1)
            if wanted == str(number)
            or fold(wanted) in map(fold, (item.title, item.name, (item.file or item).name))
        ]
        if len(found) > 1:
            numbers = ", ".join(str(self.items.index(item) + 1) for item in found)
            raise InputError(f"{wanted!r} could mean items {numbers}. Give a number or a name.")
        if not found:
            raise os_error(errno.ENOENT, wanted, "Not in the menu. `sdpi menu list` shows it")
        return found[0]

    def remove(self, doomed: Sequence[Item], keep_files: bool = False) -> None:
        """Take items off the menu, and delete the files that no other item needs."""
        self.items = [item for item in self.items if item not in doomed]
        unwanted = set() if keep_files else _paths(doomed) - _paths(self.items)
        try:
            self.save()
        except OSError as error:
            if error.errno != errno.ENOSPC or not unwanted:
                raise
            self._volume.remove(unwanted.pop())  # on a full card, this makes the room
            self.save()
        for path in unwanted:
            self._volume.remove(path)

    def save(self) -> None:
        """Write DIR.TXT as the loader needs it: ASCII, CRLF and 8.3 names."""
        self._require_pairs()
        for item in self.items:
            if (title := _plain(item.title)) != item.title:
                log.warning('The loader shows only ASCII, so "%s" is now "%s".', item.title, title)
            item.title, item.name = title, _short_name(item.file) if item.file else item.name
        text = "".join(f"{item.title}\r\n{_plain(item.name)}\r\n" for item in self.items)
        self._write(MENU_FILE, text.encode())

    def problems(self) -> Iterator[Problem]:
        """Find what would stop the loader. Those with a remedy are mended by `save`."""
        if self._stored is None:
            yield Problem("no-menu", f"There is no {MENU_FILE}. `sdpi menu add` makes one.")
            return
        if self.unpaired:
            yield Problem("unpaired-line", self.unpaired)
            return
        if not self._stored.isascii() or b"\0" in self._stored:
            message = f"{MENU_FILE} is not plain ASCII, which is all that the loader reads."
            yield Problem("not-ascii", message, "Write it as ASCII.")
        if "" in self._lines[: 2 * len(self.items)]:
            message = f"Line {self._lines.index('') + 1} of {MENU_FILE} is blank"
            yield Problem("blank-line", f"{message}, and the loader counts lines.", "Remove it.")
        for item in self.items:
            yield from _item_problems(item)
        for path in [f"/{MENU_FILE}", *sorted(_paths(self.items))]:
            end = self._volume.end_of_chain(path) if self._volume.format == "fat16" else None
            if end not in (None, _END_OF_CHAIN):
                message = f"{path} ends its chain with 0x{end:X}, and the loader knows only 0xFFFF."
                yield Problem("end-of-chain", f"{message} Write the file again with sdpi.")

    def _read(self) -> bytes | None:
        if not self._volume.exists(MENU_FILE):
            return None
        if self._volume.stat(MENU_FILE).size > _LARGEST_MENU:
            raise InputError(f"{MENU_FILE} is too large to be a menu. Rename or remove it.")
        return self._volume.read_file(MENU_FILE)

    def _write(self, path: str, data: bytes, modified: datetime | None = None) -> None:
        try:
            self._volume.write_file(path, data, modified=modified)
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise
            # The volume's own advice is --in-place, which the menu does not offer.
            advice = "The card or its root directory is full. Remove something first"
            raise os_error(errno.ENOSPC, path, advice) from None

    def _find_unpaired(self) -> str:
        """Describe the first place where a file's name is expected and is missing."""
        numbers = [number for number, line in enumerate(self._lines, 1) if line]
        index = next((n for n, item in enumerate(self.items) if not item.file), len(self.items))
        number = numbers[2 * index]
        return (
            f"{MENU_FILE} needs two lines for each program, a title and a file name, but "
            "has an odd "
            f'number. Look at line {number}, "{self._lines[number - 1]}".'
        )

    def _require_pairs(self) -> None:
        if self.unpaired:
            raise InputError(self.unpaired)


def can_hold_menu(volume: Volume) -> bool:
    """Tell whether `Menu` accepts this volume."""
    return isinstance(volume, _Chained)


def card_problems(disk: Disk, index: int | None) -> Iterator[Problem]:
    """Find what would stop the loader's driver before it reached any file."""
    volume = disk.volume(index)
    if (disk.card and disk.card.kind in _BLOCK_ADDRESSED) or disk.device.size > _LARGEST_CARD:
        yield Problem("large-card", "The loader reads only cards of 2 GB or less, never SDHC.")
    facts = disk.describe()
    number = disk.volume_indexes()[0] if index is None else index
    if facts["partition_table"] != "mbr" or number != 0:
        message = f"The loader looks only in the first partition of an MBR. {_REFORMAT}"
        yield Problem("wrong-partition", message)
    if volume.format != "fat16":
        message = f"The loader reads FAT16, and this is {volume.format}. {_REFORMAT}"
        yield Problem("wrong-format", message)
    elif (entries := volume.describe()["root_entries"]) != _ROOT_ENTRIES:
        message = f"The root has {entries} entries, and the loader expects {_ROOT_ENTRIES}."
        yield Problem("wrong-root-size", f"{message} {_REFORMAT}")


def _item_problems(item: Item) -> Iterator[Problem]:
    if item.file is None:
        message = f'{item.name}, the file of "{item.title}", is not in the root directory.'
        yield Problem("missing-file", message)
        return
    if item.name.upper() != (short := _short_name(item.file)):
        message = f"{MENU_FILE} names {item.name}, which the loader knows only as {short}."
        yield Problem("long-name", message, "Write the 8.3 name.")
    if item.file.size != PROGRAM_SIZE:
        yield Problem("wrong-size", _wrong_size(item.name, item.file.size))


def _wrong_size(name: str, size: int) -> str:
    return (
        f"{name} has {size:,} bytes, and the loader needs exactly {PROGRAM_SIZE:,}. "
        "Save the program as .eeprom: the .binary form does not load."
    )


def _short_name(entry: Entry) -> str:
    return (entry.short_name or entry.name).upper()


def _paths(items: Sequence[Item]) -> set[str]:
    return {item.file.locator for item in items if item.file}


def _is_plain(text: str) -> bool:
    return text.isascii() and text.isprintable()


def _plain(text: str) -> str:
    """Drop accents, and put ? for whatever else ASCII lacks."""
    letters = unicodedata.normalize("NFKD", text.replace("\t", " "))
    return "".join(c if _is_plain(c) else "?" for c in letters if not unicodedata.combining(c))
