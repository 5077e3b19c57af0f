"""Read a drive's directory: which entries are files, and which of them the OS can see."""

from collections import defaultdict
from collections.abc import Iterator, Set
from dataclasses import dataclass
from itertools import count

from sdpi.block.device import BlockDevice
from sdpi.errors import DamagedVolumeError
from sdpi.formats.sfs.layout import (
    DIRECTORY_SECTORS,
    DRIVES,
    MAX_FILE_SIZE,
    SLOTS,
    SlotEntry,
    data_sector,
    decode_name,
    directory_sector,
)

# Marks the new contents of a replacement, in entry bytes that nothing else interprets.
STAGED = b"STAGE"


@dataclass(eq=False)
class File:
    """A live entry, followed from slot to slot."""

    slot: int
    entry: SlotEntry
    alias: str | None = None  # a unique name, if a file in a lower slot has the same name

    @property
    def name(self) -> str:
        return decode_name(self.entry.name)


def hidden_slots(live: Set[int]) -> set[int]:
    """Return those of the live slots that the OS's scan never reaches."""
    end = next(slot for slot in count(len(live) + 1) if slot not in live)
    return {slot for slot in live if slot > end}


class Directory:
    """The files of one drive."""

    def __init__(self, device: BlockDevice, letter: str) -> None:
        self.device = device
        self.letter = letter
        self.number = DRIVES.index(letter) + 1
        directory = device.read(directory_sector(self.number), DIRECTORY_SECTORS)
        self.entries = SlotEntry.unpack_all(directory)
        self.files = [File(slot, entry) for slot, entry in enumerate(self.entries) if entry.is_live]
        for namesakes in self._namesakes():
            for copy in list(self._copies(namesakes)):
                self.files.remove(copy)
        for file in self.shadowed():
            file.alias = f"{file.name},{file.slot}"

    @property
    def live_slots(self) -> set[int]:
        return {slot for slot, entry in enumerate(self.entries) if entry.is_live}

    @property
    def leftovers(self) -> set[int]:
        """The live slots that hold only a spare copy, from a move or replacement cut short."""
        return self.live_slots - {file.slot for file in self.files}

    @property
    def is_full(self) -> bool:
        return len(self.files) == SLOTS

    def path(self, file: File) -> str:
        return f"{self.letter}:{file.name}"

    def find(self, name: str) -> File | None:
        """Return the file that the OS would open by this upper-case name."""
        wanted = [f for f in self.files if name in (f.name.upper(), (f.alias or "").upper())]
        return min(wanted, key=_precedence, default=None)

    def shadowed(self) -> list[File]:
        """Return the files that the OS cannot open, because another has the same name."""
        return [file for namesakes in self._namesakes() for file in namesakes[1:]]

    def sectors(self, file: File) -> range:
        start = data_sector(self.number, file.slot)
        return range(start, start + file.entry.sectors)

    def is_cut_off(self, file: File) -> bool:
        return file.entry.sectors > 0 and self.sectors(file).stop > self.device.sectors

    def damage(self, file: File) -> str | None:
        """Say why a file's contents cannot be trusted, if they cannot."""
        if file.entry.size > MAX_FILE_SIZE:
            return f"claims {file.entry.size:,} bytes, and a slot holds {MAX_FILE_SIZE:,}"
        if file.entry.slot != file.slot:
            return f"is in slot {file.slot}, but says that its data is in slot {file.entry.slot}"
        if self.is_cut_off(file):
            return "lies beyond the end of the card, which is too short"
        return None

    def require_sound(self) -> None:
        """Refuse to move files about among damaged ones."""
        for file in self.files:
            if damage := self.damage(file):
                raise DamagedVolumeError(
                    f"{self.path(file)} {damage}. Remove it before changing this drive."
                )

    def read(self, file: File) -> bytes:
        """Return a file's sectors."""
        if file.entry.size > MAX_FILE_SIZE:
            raise DamagedVolumeError(f"{self.path(file)} {self.damage(file)}. Run `sdpi check`.")
        sectors = self.sectors(file)
        return self.device.read(sectors.start, len(sectors)) if sectors else b""

    def _namesakes(self) -> list[list[File]]:
        """Group the files that share a name. Each group begins with the one that the OS opens."""
        groups = defaultdict(list)
        for file in self.files:
            groups[file.name.upper()].append(file)
        return [sorted(group, key=_precedence) for group in groups.values() if len(group) > 1]

    def _copies(self, namesakes: list[File]) -> Iterator[File]:
        """Yield the files that an earlier one of the same name makes redundant."""
        from hashlib import sha256

        seen: set[object] = set()
        for file in namesakes:
            entry = file.entry
            if self.damage(file):
                continue
            digest = sha256(self.read(file)[: entry.size]).digest()
            identity = (entry.name, entry.load, entry.exec, digest)
            if identity in seen or (seen and entry.spare == STAGED):
                yield file
            seen.add(identity)


def _precedence(file: File) -> tuple[bool, int]:
    """The OS opens the lowest slot, and never a name stored in lower case."""
    return file.entry.name != file.entry.name.upper(), file.slot
