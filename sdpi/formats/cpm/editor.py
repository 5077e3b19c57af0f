"""Change a file's entries in an order that a power cut cannot spoil.

One sector is written whole or not at all, so a change is gathered into one where it fits.
CP/M ignores a file that has no first entry (its "head"), so a larger file is created head last and
deleted head first. A large file is replaced by way of a whole copy of its entries under another
name:

1. The new contents are stored under another name, with a tag in the head's attributes.
2. A placeholder overwrites the old head. It has the real name, and points to the tagged file.
3. The new entries are written under the real name, and their head overwrites the placeholder.
4. The tagged name is deleted.
"""

import errno
import logging
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

from sdpi.errors import os_error
from sdpi.formats.cpm import names
from sdpi.formats.cpm.directory import Directory, File
from sdpi.formats.cpm.entries import FREE, PASSWORD, DirEntry, Key
from sdpi.formats.cpm.stamps import Stamp, Stamps

# The tags are patterns in attributes F5 to F8, which CP/M keeps for itself and does not store.
TAG_BITS = 0xF0
TEMPORARY = 0x70  # made only to stand in for another file
MOVING = 0x50  # being renamed
TEMPORARY_TYPES = ("$$$", *(f"$${digit}" for digit in range(10)))


def placeholder(head: DirEntry, source_slot: int) -> DirEntry:
    """Build an entry with the head's name, no blocks, and the highest extent of CP/M 2.2."""
    return DirEntry(head.status, head.name, 31, source_slot % 256, 15)


class Editor:
    def __init__(self, directory: Directory) -> None:
        self.directory = directory
        self.stamps = Stamps(directory)

    def require_slots(self, key: Key, count: int, old: File | None) -> None:
        """Raise unless `store` is sure to have room for a file with `count` entries."""
        if not self.has_slots(count, old):
            raise self._full(key)

    def has_slots(self, count: int, old: File | None) -> bool:
        if old is None:
            return count <= len(self.directory.free_slots())
        if self._shared_sector(old.entries, count) is not None:
            return True
        return count + max(0, count - len(old.entries)) <= len(self.directory.free_slots())

    def store(self, entries: Sequence[DirEntry], stamp: Stamp, is_new: bool = False) -> None:
        """Give a name these entries, in place of any that it has. A new file has no password."""
        key = entries[0].key
        if is_new:
            self._move_password(None, key)
        if (old := self.directory.file(key)) is None:
            self.require_slots(key, len(entries), None)
            self._create(entries, stamp)
        elif not self._change_at_once(old.entries, entries, stamp):
            self.require_slots(key, len(entries), old)
            stand_in = self._temporary_key(key)
            self._create([entry.named(stand_in, TEMPORARY) for entry in entries], stamp)
            self._take_over(self._file(stand_in), entries, old)

    def rename(self, file: File, key: Key) -> None:
        """Give a file another name, in place of any file that has it."""
        old = self.directory.file(key)
        entries = [entry.named(key, entry.flags) for entry in file.entries.values()]
        leaving = {**file.entries, **(old.entries if old else {})}
        if not self._change_at_once(leaving, entries, self.stamps.read(file.head)):
            if len(entries) - len(old.entries if old else ()) > len(self.directory.free_slots()):
                raise self._full(key)
            tagged = file.entries[file.head].named(file.key, file.flags & ~TAG_BITS | MOVING)
            self.directory.write({file.head: tagged})
            self._take_over(self._file(file.key), entries, old)
        self._move_password(file.key, key)

    def remove(self, file: File) -> None:
        self.erase(file)
        self._move_password(None, file.key)

    def erase(self, file: File) -> None:
        """Free a file's entries, and keep its password for a file that will take its place."""
        with_head = self._in_same_sector(file.head, file.entries)
        self.free(with_head)
        self.free(file.entries.keys() - with_head)

    def free(self, slots: Collection[int]) -> None:
        if slots:
            self.directory.write(self._freed(slots))

    def set_flags(self, file: File, mask: int, flags: int) -> None:
        """Change the attributes under `mask`, in every entry: CP/M obeys each entry's own."""
        self.directory.write(
            {s: e.named(file.key, e.flags & ~mask | flags) for s, e in file.entries.items()}
        )

    def finish(self, source: File, entries: Sequence[DirEntry], head: int) -> None:
        """Carry out steps 3 and 4 of the module's docstring. The placeholder is in slot `head`."""
        self.free(self.directory.slots[entries[0].key] - {head})
        slots = [head, *self.directory.free_slots()]
        if len(slots) < len(entries):  # the machine has filled the directory since the cut
            self.set_flags(source, TAG_BITS, 0)
            self.free([head])
            warning = "The directory is too full to rename %s, so it keeps that name."
            logging.getLogger(__name__).warning(warning, source.path)
            return
        self._write_head_last(slots, entries, self.stamps.read(source.head))
        self.erase(source)

    def _take_over(self, source: File, entries: Sequence[DirEntry], old: File | None) -> None:
        stamp = self.stamps.read(source.head)
        if old is None:
            self._create(entries, stamp)
        elif not self._change_at_once(old.entries, entries, stamp):
            self.directory.write({old.head: placeholder(entries[0], source.head)})
            self.finish(source, entries, old.head)
            return
        self.erase(source)

    def _create(self, entries: Sequence[DirEntry], stamp: Stamp) -> None:
        lba, directory = self._shared_sector((), len(entries)), self.directory
        slots = directory.free_slots() if lba is None else self._free_in(lba)
        self._write_head_last(slots, entries, stamp)

    def _write_head_last(self, slots: list[int], entries: Sequence[DirEntry], stamp: Stamp) -> None:
        placed = dict(zip(slots[: len(entries)], entries, strict=True))
        with_head = self._in_same_sector(slots[0], placed)
        for part in (placed.keys() - with_head, with_head):
            stamps = {slot: stamp if slot == slots[0] else Stamp() for slot in part}
            self.stamps.write({slot: placed[slot] for slot in part}, stamps)

    def _change_at_once(
        self, old: dict[int, DirEntry], new: Sequence[DirEntry], stamp: Stamp
    ) -> bool:
        """Swap entries in one write, if all that differ can be brought into one sector."""
        kept = {entry.pack(): slot for slot, entry in old.items()}
        arriving = [entry for entry in new if entry.pack() not in kept]
        staying = {kept.get(entry.pack()) for entry in new}
        leaving = [slot for slot in old if slot not in staying]
        if (lba := self._shared_sector(leaving, len(arriving))) is None:
            return False
        leaving = self._gather(leaving, lba)
        placed = dict(zip([*leaving, *self._free_in(lba)], arriving, strict=False))
        head = kept.get(new[0].pack(), next(iter(placed), 0))
        stamps = dict.fromkeys(placed, Stamp()) | {head: stamp}
        self.stamps.write(self._freed(leaving) | placed, stamps)
        return True

    def _shared_sector(self, leaving: Collection[int], arriving: int) -> int | None:
        """Choose a sector with room for the old entries, and then for the new in their place."""
        directory, needed = self.directory, max(len(leaving), arriving)
        homes = list(map(directory.sector_of, leaving))
        for lba in (*homes, *directory.sectors):
            if homes.count(lba) + len(self._free_in(lba)) >= needed:
                return lba
        return None

    def _gather(self, slots: Sequence[int], lba: int) -> list[int]:
        """Move entries into a sector. A power cut can leave a harmless duplicate."""
        directory = self.directory
        strays = [slot for slot in slots if directory.sector_of(slot) != lba]
        moves = dict(zip(strays, self._free_in(lba), strict=False))
        self.stamps.write(
            {new: directory.entries[old] for old, new in moves.items()},
            {new: self.stamps.read(old) for old, new in moves.items()},
        )
        self.free(strays)
        return [moves.get(slot, slot) for slot in slots]

    def _move_password(self, source: Key | None, target: Key) -> None:
        """Drop the target's password, and give it the source's."""
        passwords = self.directory.passwords
        if target in passwords:
            self.free([passwords[target]])
        if source is not None and (slot := passwords.get(source)) is not None:
            moved = self.directory.entries[slot].named(Key(PASSWORD + target.user, target.name), 0)
            self.directory.write({slot: moved})

    def _temporary_key(self, key: Key) -> Key:
        for suffix in TEMPORARY_TYPES:
            choice = Key(key.user, names.with_type(key.name, suffix))
            if choice not in self.directory.slots:
                return choice
        raise os_error(errno.EEXIST, names.path_of(key), "Remove its .$$$ files first")

    def _file(self, key: Key) -> File:
        file = self.directory.file(key)
        assert file is not None
        return file

    def _in_same_sector(self, slot: int, slots: Iterable[int]) -> set[int]:
        return set(self.directory.sectors[self.directory.sector_of(slot)]).intersection(slots)

    def _free_in(self, lba: int) -> list[int]:
        return list(filter(self.directory.is_free, self.directory.sectors[lba]))

    def _freed(self, slots: Iterable[int]) -> dict[int, DirEntry]:
        return {slot: replace(self.directory.entries[slot], status=FREE) for slot in slots}

    @staticmethod
    def _full(key: Key) -> OSError:
        advice = "The drive's directory has no room for this. Remove some files"
        return os_error(errno.ENOSPC, names.path_of(key), advice)
