"""The SFS driver. The drives are fixed directories in the root."""

import errno
import logging
import re
import string
from collections.abc import Iterable, Iterator
from dataclasses import replace

from sdpi.block.device import SECTOR
from sdpi.block.layers import Window
from sdpi.block.verify import is_blank
from sdpi.errors import InputError, os_error
from sdpi.formats.sfs.check import check_drive
from sdpi.formats.sfs.directory import File
from sdpi.formats.sfs.drive import Drive
from sdpi.formats.sfs.layout import (
    CARD_SECTORS,
    DIRECTORIES,
    DRIVE_SECTORS,
    DRIVES,
    MAX_ADDRESS,
    MAX_FILE_SIZE,
    OS_SECTORS,
    OS_SIZE,
    SLOT_SECTORS,
    SLOTS,
    SlotEntry,
    Superblock,
    data_sector,
    encode_label,
    encode_name,
)
from sdpi.volume.driver import FileBody, no_room_to_replace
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
from sdpi.volume.whole_file import WholeFile

_ASCII_UPPER = str.maketrans(string.ascii_lowercase, string.ascii_uppercase)


class SfsDriver(DriveDriver):
    """An SFS v2 card. Paths are spelled `A:NAME.EXT`."""

    format = "sfs"
    keeps_load = True
    keeps_exec = True
    program_suffix = ".COM"
    max_file_size = MAX_FILE_SIZE
    default_size = CARD_SECTORS * SECTOR
    format_options = frozenset({"os_image"})
    needs_sdhc = True

    def __init__(self, device: Window, settings: Settings) -> None:
        super().__init__(device, settings)
        self._drives: dict[str, Drive] = {}

    def extract_os(self) -> bytes | None:
        image = self.device.read(OS_SECTORS.start, len(OS_SECTORS))
        return None if is_blank(image) else image

    def install_os(self, image: bytes) -> None:
        _require_os_image(image)
        self.device.write(OS_SECTORS.start, image)

    @classmethod
    def detect(cls, device: Window) -> bool:
        found, expected = Superblock.unpack(device.read(0)), Superblock()
        return (found.signature, found.version) == (expected.signature, expected.version)

    @classmethod
    def plan_format(cls, device: Window, request: FormatRequest) -> FormatPlan:
        if device.size < cls.default_size:
            raise InputError(f"SFS needs 288 MiB, and this has only {device.size:,} bytes.")
        block = Superblock() if request.label is None else Superblock(encode_label(request.label))
        image = request.options.get("os_image")
        if image is not None:
            _require_os_image(image)

        def write() -> None:
            drives = range(1, len(DRIVES) + 1)
            blanks = (SlotEntry(drive, slot=slot) for drive in drives for slot in range(SLOTS))
            device.write(DIRECTORIES.start, b"".join(entry.pack() for entry in blanks))
            if image:
                device.write(OS_SECTORS.start, image)
            device.barrier()
            device.write(0, block.pack())

        return FormatPlan(write)

    def describe(self) -> dict[str, object]:
        return {"os_installed": self.extract_os() is not None}

    def label(self) -> str:
        return Superblock.unpack(self.device.read(0)).label.rstrip(b" \0").decode("latin-1")

    def set_label(self, label: str) -> None:
        block = Superblock.unpack(self.device.read(0))
        self.device.write(0, replace(block, label=encode_label(label)).pack())

    def usage(self) -> Usage:
        total = free = 0
        for drive in map(self._drive, DRIVES):
            room = max(0, self.device.sectors - data_sector(drive.number, 0))
            slots = min(room, DRIVE_SECTORS) // SLOT_SECTORS
            total += slots
            free += slots - sum(file.slot < slots for file in drive.files)
        return Usage(total * MAX_FILE_SIZE, free * MAX_FILE_SIZE)

    def length(self) -> int:
        return CARD_SECTORS

    def used_sectors(self) -> Iterator[range]:
        yield range(DIRECTORIES.stop)
        for drive in map(self._drive, DRIVES):
            for slot in drive.live_slots:
                start = data_sector(drive.number, slot)
                yield range(start, start + drive.entries[slot].sectors)

    def check(self) -> Iterator[Problem]:
        if self.device.sectors < CARD_SECTORS:
            message = f"The card has {self.device.sectors:,} of the {CARD_SECTORS:,} sectors"
            yield Problem("short-card", f"{message} that SFS uses.")
        if self.device.sectors >= DIRECTORIES.stop:
            for drive in map(self._drive, DRIVES):
                yield from check_drive(drive)

    def split(self, path: str) -> list[str]:
        spelled = re.sub(r"^/*([^/:]+):", r"/\1/", path)
        names = [name.rstrip(".") or name for name in super().split(spelled)]
        if len(names) != 1 or spelled != path or path == "/*" or self.fold(names[0]) in DRIVES:
            return names
        return [DRIVES[0], *names]

    def fold(self, name: str) -> str:
        return name.translate(_ASCII_UPPER)

    def require_name(self, name: str) -> None:
        encode_name(name)

    def is_program(self, name: str) -> bool:
        return self.fold(name).partition(",")[0].endswith(self.program_suffix)

    def children(self, directory: Entry) -> Iterable[Entry]:
        if not directory.name:
            return [Entry(f"{letter}:", letter, is_dir=True) for letter in DRIVES]
        drive = self._drive(directory.name)
        return [_entry(drive, file) for file in sorted(drive.files, key=lambda file: file.slot)]

    def child(self, directory: Entry, name: str) -> Entry | None:
        if not directory.name:
            return super().child(directory, name)
        drive = self._drive(directory.name)
        file = drive.find(self.fold(name))
        return _entry(drive, file) if file else None

    def body(self, entry: Entry) -> FileBody:
        drive, file = entry.ref
        data = drive.read(file)[: entry.size]
        warn = logging.getLogger(__name__).warning
        if damage := drive.damage(file):
            warn("%s %s. What is read may be wrong.", entry.path, damage)
        elif file.entry.lost_its_size:
            warn("The OS recorded no size for %s. Reading all of its sectors.", entry.path)
        return WholeFile(self, entry, data)

    def damage(self, entry: Entry) -> str | None:
        drive: Drive = entry.ref[0]
        return drive.damage(entry.ref[1])

    def store(self, place: Place, source: Source, details: Details) -> None:
        load = details.load or 0
        start = load if details.exec is None else details.exec
        for address in (load, start):
            if not 0 <= address <= MAX_ADDRESS:
                raise InputError(f"An SFS address runs from 0 to 0xFFFF, not to {address:#x}.")
        entry = SlotEntry.for_file(self._stored_name(place), source.size, load, start)
        data = source.read()
        if not (details.in_place or self._can_replace(place, entry, data)):
            raise no_room_to_replace(self.join(place.directory, place.name))
        self._put(place, entry, data)

    def remove(self, entry: Entry) -> None:
        drive, file = entry.ref
        drive.remove(file)

    def rename(self, entry: Entry, place: Place) -> None:
        drive, file = entry.ref
        name = self._stored_name(place)
        drive.require_sound()
        if self._drive(place.directory.name) is drive:
            if place.old is None:
                file.alias = None
                drive.rename(file, name)
                return
            if drive.rename_over(file, place.old.ref[1], name):
                file.alias = None
                return
        moved, data = file.entry.tidied(name), drive.read(file)
        if not self._can_replace(place, moved, data):
            advice = "The drive has no free slot to replace this file safely. Remove it first"
            raise os_error(errno.ENOSPC, self.join(place.directory, place.name), advice)
        self._put(place, moved, data)
        drive.remove(file)

    def _drive(self, letter: str) -> Drive:
        if letter not in DRIVES:
            raise os_error(errno.ENOENT, message="There is no such drive. Choose from A: to H:")
        if letter not in self._drives:
            self._drives[letter] = Drive(self.queue, letter)
        return self._drives[letter]

    def _stored_name(self, place: Place) -> bytes:
        return encode_name(place.old.name if place.old else place.name)

    def _can_replace(self, place: Place, entry: SlotEntry, data: bytes) -> bool:
        """Tell whether a power cut could not lose what is at `place` now."""
        if place.old is None:
            return True
        drive, file = place.old.ref
        return not drive.is_full or drive.extends(file, entry, data)

    def _put(self, place: Place, entry: SlotEntry, data: bytes) -> None:
        drive = self._drive(place.directory.name)
        drive.require_sound()
        if place.old:
            drive.overwrite(place.old.ref[1], entry, data)
        elif drive.is_full:
            advice = f"All {SLOTS} slots of this drive are taken. Remove a file, or use another"
            raise os_error(errno.ENOSPC, self.join(place.directory, place.name), advice)
        else:
            drive.create(entry, data)


def _entry(drive: Drive, file: File) -> Entry:
    return Entry(
        drive.path(file),
        file.name,
        file.entry.size,
        load=file.entry.load,
        exec=file.entry.exec,
        slot=file.slot,
        unique_path=file.alias and f"{drive.letter}:{file.alias}",
        ref=(drive, file),
    )


def _require_os_image(image: bytes) -> None:
    if len(image) != OS_SIZE:
        raise InputError(
            f"An OS image is exactly {OS_SIZE:,} bytes, for E000-FFFF, with no header. "
            f"This one has {len(image):,}."
        )
