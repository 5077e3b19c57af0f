"""The CP/M driver. The users are fixed directories in the root."""

import errno
import re
from collections.abc import Iterable, Iterator
from datetime import datetime
from functools import cached_property

from sdpi.block.device import sectors_for
from sdpi.block.layers import Window
from sdpi.errors import InputError, UnknownFormatError, os_error
from sdpi.formats.cpm import labels, names
from sdpi.formats.cpm.body import END_OF_TEXT
from sdpi.formats.cpm.directory import File
from sdpi.formats.cpm.entries import USERS, DirEntry, Key
from sdpi.formats.cpm.files import Files
from sdpi.formats.cpm.geometry import ENTRY_SIZE, DataArea
from sdpi.formats.cpm.machines import USUAL_DRIVE, Drive
from sdpi.formats.cpm.recognition import identify
from sdpi.volume.driver import FileBody
from sdpi.volume.drives import DriveDriver
from sdpi.volume.source import Source
from sdpi.volume.values import (
    Details,
    Entry,
    FormatPlan,
    FormatRequest,
    Place,
    Problem,
    Settings,
    Usage,
)

_PROGRAM_ADDRESS = 0x100
#: Checking a file's byte count costs a sector read. With more files to check than this, a listing
#: uses the counts unchecked.
_MOST_EXACT_SIZES = 64
_ALL_ATTRIBUTES = sum(names.ATTRIBUTES.values())


class CpmDriver(DriveDriver):
    """One CP/M drive. Paths are spelled `3:NAME.EXT`, and user 0 needs no prefix."""

    format = "cpm"
    max_file_size = USUAL_DRIVE
    default_size = USUAL_DRIVE
    format_options = frozenset({"machine", "slices"})
    program_suffix = ".COM"
    text_end_mark = END_OF_TEXT

    def __init__(self, device: Window, settings: Settings) -> None:
        super().__init__(device, settings)
        self._geometry = _drive_in(device, settings).geometry
        self._area = DataArea(device, self._geometry)

    @cached_property
    def _files(self) -> Files:
        return Files(self._area, self.queue)

    @classmethod
    def detect(cls, device: Window) -> bool:
        """CP/M has no signature, so only its layout, which examines the whole card, finds it."""
        return False

    @classmethod
    def plan_format(cls, device: Window, request: FormatRequest) -> FormatPlan:
        drive = _drive_in(device, request.settings)
        area, size = DataArea(device, drive.geometry), drive.geometry.entries * ENTRY_SIZE
        entries = DirEntry.unpack_all(drive.blank_entry * drive.geometry.entries)
        if not area.holds(0, size):
            raise InputError("The card or image ends before this drive's directory does.")
        label, metadata = request.label, None
        if label is not None and request.slice is not None and labels.has_slice_label(device):
            metadata = labels.relabelled_metadata(device, label)
            label = None
        for slot, entry in labels.label_change(entries, label or "").items():
            entries[slot] = entry

        def write() -> None:
            area.write(0, b"".join(entry.pack() for entry in entries))
            if metadata:
                device.write(labels.METADATA_SECTOR, metadata)

        return FormatPlan(write)

    def describe(self) -> dict[str, object]:
        geometry = self._geometry
        return {
            "label": self._label(quick=True),  # a card can have hundreds of drives to describe
            "geometry": geometry.name,
            "block_size": geometry.block_size,
            "directory_entries": geometry.entries,
        }

    def label(self) -> str:
        return self._label(quick=False)

    def set_label(self, label: str) -> None:
        directory = self._files.prepare().directory
        if self._has_slice_label:
            metadata = labels.relabelled_metadata(self.device, label)
            self.device.write(labels.METADATA_SECTOR, metadata)
        else:
            directory.write(labels.label_change(directory.entries, label))

    def usage(self) -> Usage:
        files, size = self._files, self._geometry.block_size
        return Usage(len(files.directory.data_blocks) * size, len(files.free_blocks()) * size)

    def used_sectors(self) -> Iterator[range]:
        geometry, size = self._geometry, self._geometry.block_size
        yield range(sectors_for(geometry.offset + geometry.reserved))
        for block in (*range(geometry.directory_blocks), *self._files.directory.uses):
            yield from geometry.sectors_of(block * size, size)
        # Recognition looks just past the directory, to tell it from filler.
        yield from geometry.sectors_of(geometry.directory_blocks * size, size)

    def check(self) -> Iterable[Problem]:
        return self._files.inspect().problems()

    def reload(self) -> None:
        self._files.inspect()

    def split(self, path: str) -> list[str]:
        if match := re.fullmatch(r"/*0*(\d+|\*):/?(.*)", path, re.DOTALL | re.ASCII):
            parts = [match[1], match[2]] if match[2] else [match[1]]  # a name may hold a slash
        elif match := re.match(r"/*([A-Pa-p])\d*:", path):
            number = ord(match[1].upper()) - ord("A")
            raise InputError(
                f"A CP/M path is USER:NAME, such as 3:GAME.COM. Choose the drive with --slice: "
                f"on most machines {match[1]}: is slice {number}, and `sdpi info` lists them."
            )
        else:
            parts = super().split(path)
            if len(parts) == 1 and not re.fullmatch(r"/+(\d\d?|\*\*?)/*|\d\d?/+|\*\*", path):
                parts.insert(0, "0")
        return [part.rstrip(".") or part for part in parts]

    def fold(self, name: str) -> str:
        return names.fold(name)

    def require_name(self, name: str) -> None:
        names.encode(name)

    def implied_address(self, name: str) -> int | None:
        return _PROGRAM_ADDRESS if self.fold(name).endswith(self.program_suffix) else None

    def children(self, directory: Entry) -> Iterable[Entry]:
        files = self._files
        if not directory.name:
            return map(_user, sorted({*range(USERS), *(key.user for key in files)}))
        everyones = [files[key] for key in files]
        is_exact = sum(f.counted_size != f.stored_size for f in everyones) <= _MOST_EXACT_SIZES
        own = sorted((f for f in everyones if f.key.user == directory.ref), key=lambda f: f.head)
        return [self._entry(f, files.size(f) if is_exact else f.counted_size) for f in own]

    def child(self, directory: Entry, name: str) -> Entry | None:
        if not directory.name:
            if name in map(str, range(USERS)):
                return _user(int(name))
            return super().child(directory, name)
        file = self._files.named(directory.ref, name)
        return self._entry(file, self._files.size(file)) if file else None

    def body(self, entry: Entry) -> FileBody:
        return self._files.open(self._files[entry.ref])

    def store(self, place: Place, source: Source, details: Details) -> None:
        self._files.store(_key(place), source, details)

    def remove(self, entry: Entry) -> None:
        self._files.prepare().remove(self._files[entry.ref])

    def rename(self, entry: Entry, place: Place) -> None:
        files, key = self._files, _key(place)
        if key != entry.ref:
            files.changeable(entry.ref)
            files.changeable(key)
            files.editor.rename(files[entry.ref], key)

    def set_modified(self, entry: Entry, modified: datetime) -> None:
        if not entry.is_dir:
            stamps, slot = self._files.prepare().stamps, self._files[entry.ref].head
            stamps.write({}, {slot: stamps.read(slot).updated(modified)})

    def set_attributes(self, entry: Entry, attributes: str) -> None:
        if "H" in attributes:
            raise self.unsupported("a hidden attribute. S (system) hides a file from DIR")
        flags = sum(names.ATTRIBUTES[letter] for letter in set(attributes))
        self._files.prepare().set_flags(self._files[entry.ref], _ALL_ATTRIBUTES, flags)

    @property
    def _has_slice_label(self) -> bool:
        return self._geometry.reserved > 0 and labels.has_slice_label(self.device)

    def _label(self, quick: bool) -> str:
        if self._has_slice_label:
            return labels.slice_label(self.device)
        return labels.directory_label(self._area, quick=quick)

    def _entry(self, file: File, size: int) -> Entry:
        flags = file.flags
        return Entry(
            file.path,
            names.spell(file.key.name),
            size,
            modified=self._files.editor.stamps.read(file.head).modified,
            attributes="".join(letter for letter, bit in names.ATTRIBUTES.items() if flags & bit),
            ref=file.key,
        )


def _user(number: int) -> Entry:
    return Entry(f"{number}:", str(number), is_dir=True, ref=number)


def _key(place: Place) -> Key:
    if not place.directory.name or place.directory.ref >= USERS:
        raise os_error(errno.EINVAL, place.name, f"A file belongs to a user from 0 to {USERS - 1}")
    key: Key = place.old.ref if place.old else Key(place.directory.ref, names.encode(place.name))
    return key


def _drive_in(device: Window, settings: Settings) -> Drive:
    """Use the geometry that the layout found, or work it out if there is no layout."""
    if isinstance(settings.shape, Drive):
        return settings.shape
    if len(found := identify(device)) != 1:
        raise UnknownFormatError(
            "The drive's geometry is not clear. Name it with sdpi.open(..., geometry=NAME)."
        )
    return found[0].drive(0)
