"""Change a drive, ordering the writes so that every file stays whole and visible to the OS.

The OS counts a drive's live entries and stops scanning at the first free slot numbered above
that count. One gap therefore never hides a file, and every change here opens at most one.
"""

import logging
from dataclasses import replace
from itertools import count, groupby

from sdpi.block.device import SECTOR, pad
from sdpi.block.queue import EntryQueue
from sdpi.formats.sfs.directory import STAGED, Directory, File, hidden_slots
from sdpi.formats.sfs.layout import (
    ENTRIES_PER_SECTOR,
    SLOTS,
    SlotEntry,
    data_sector,
    directory_sector,
    numbered_name,
)

_BLANK = SlotEntry()


class Drive(Directory):
    """A directory that can be changed."""

    def __init__(self, queue: EntryQueue, letter: str) -> None:
        super().__init__(queue.below, letter)
        self._queue = queue

    def create(self, entry: SlotEntry, data: bytes) -> None:
        self._drop_leftovers()
        slot = min(set(range(SLOTS)) - self.live_slots)
        self._write_data(slot, data)
        self._write_entries((slot, entry))
        self.files.append(File(slot, self.entries[slot]))

    def extends(self, file: File, entry: SlotEntry, data: bytes) -> bool:
        """Tell whether new contents differ from the old only in where they end."""
        shared = min(file.entry.size, entry.size)
        return self.read(file)[:shared] == data[:shared]

    def overwrite(self, file: File, entry: SlotEntry, data: bytes) -> None:
        """Replace a file in its own slot. On a full drive, a cut can lose it."""
        self._drop_leftovers()
        self._claim_name(file, entry.name)
        entry = replace(entry, name=file.entry.name)
        if self.extends(file, entry, data):
            kept = min(file.entry.size, entry.size) // SECTOR
            if entry.size > file.entry.size:
                self._write_data(file.slot, data[kept * SECTOR :], kept)
            self._write_entries((file.slot, entry))
        elif self.is_full:
            self._write_entries((file.slot, _BLANK))
            self._write_data(file.slot, data)
            self._write_entries((file.slot, entry))
        else:
            stage = self._staging_slot(file)
            self._write_data(stage, data)
            self._write_entries((stage, replace(entry, spare=STAGED)), (file.slot, _BLANK))
            self._write_data(file.slot, data)
            self._write_entries((file.slot, entry), (stage, _BLANK))
        file.entry = self.entries[file.slot]

    def remove(self, file: File) -> None:
        if not self.damage(file):
            self.require_sound()
            self.pack()
        self._write_entries((file.slot, _BLANK))
        self.files.remove(file)
        if not any(map(self.damage, self.files)):
            self.pack()

    def rename(self, file: File, name: bytes) -> None:
        self._drop_leftovers()
        self._write_entries((file.slot, file.entry.tidied(name)))
        file.entry = self.entries[file.slot]

    def rename_over(self, file: File, victim: File, name: bytes) -> bool:
        """Replace `victim` with `file` if one sector write can do it, and tell whether it did."""
        self.pack()
        if file.slot // ENTRIES_PER_SECTOR != victim.slot // ENTRIES_PER_SECTOR:
            return False
        self._claim_name(victim, name)
        renamed = file.entry.tidied(victim.entry.name)
        self._write_entries((victim.slot, _BLANK), (file.slot, renamed))
        file.entry = self.entries[file.slot]
        self.files.remove(victim)
        self.pack()
        return True

    def set_aside(self, file: File) -> None:
        """Give a file a name like its own that no other has."""
        taken = {other.entry.name.upper() for other in self.files}
        names = (numbered_name(file.entry.name, number) for number in count(1))
        self.rename(file, next(name for name in names if name not in taken))

    def renumber(self, slots: list[int]) -> None:
        """Give entries their true drive and slot numbers."""
        self._write_entries(
            *((s, self.entries[s] if self.entries[s].is_live else _BLANK) for s in slots)
        )
        for file in self.files:
            file.entry = self.entries[file.slot]

    def pack(self) -> None:
        """Move the highest files down until no gap is left, and blank the leftovers."""
        wanted = set(range(len(self.files)))
        while gaps := wanted - {file.slot for file in self.files}:
            gap, top = min(gaps), max(self.files, key=lambda file: file.slot)
            # Files of one name keep their order, for the lowest is the one that opens.
            namesakes = [f for f in self.files if f.entry.name == top.entry.name and f.slot > gap]
            file = min(namesakes, key=lambda file: file.slot)
            data = self.read(file)
            if self.entries[gap].is_live:
                self._write_entries((gap, _BLANK))
            self._write_data(gap, data)
            # Freeing a high slot would hide those above it, so it waits as a leftover.
            freed = [(file.slot, _BLANK)] if file is top or file.slot in wanted else []
            self._write_entries((gap, file.entry.tidied()), *freed)
            file.slot, file.entry = gap, self.entries[gap]
        self._write_entries(*((slot, _BLANK) for slot in sorted(self.leftovers, reverse=True)))

    def _drop_leftovers(self) -> None:
        # A leftover copy would reappear as the file once the original was removed.
        if self.leftovers:
            self.pack()

    def _claim_name(self, file: File, name: bytes) -> None:
        """Rename any other file of the same name, since a replacement relies on which one opens."""
        for other in self.shadowed():
            if other.name.upper() == file.name.upper():
                self.set_aside(other)
                logging.getLogger(__name__).warning(
                    "A second file had that name. It is now %s.", self.path(other)
                )
        if file.entry.name != name and not file.alias:
            self.rename(file, name)

    def _staging_slot(self, file: File) -> int:
        """Find a free slot above the file's, where a copy stays hidden and hides no other file."""
        live = self.live_slots
        stage = next(slot for slot in count(file.slot) if slot not in live)
        if stage < SLOTS and hidden_slots(live - {file.slot} | {stage}) <= hidden_slots(live):
            return stage
        self.pack()
        return len(self.files)

    def _write_data(self, slot: int, data: bytes, skip: int = 0) -> None:
        if data:
            self._queue.reclaim()
            self.device.write(data_sector(self.number, slot) + skip, pad(data))

    def _write_entries(self, *changes: tuple[int, SlotEntry]) -> None:
        """Write entries in order. Neighbours in one sector change together."""
        for sector, group in groupby(changes, lambda change: change[0] // ENTRIES_PER_SECTOR):
            gives_up_data = False
            for slot, entry in group:
                gives_up_data |= self.entries[slot].is_live
                self.entries[slot] = replace(entry, drive=self.number, slot=slot)
            first = sector * ENTRIES_PER_SECTOR
            packed = b"".join(e.pack() for e in self.entries[first : first + ENTRIES_PER_SECTOR])
            self._queue.write(directory_sector(self.number) + sector, packed)
            if gives_up_data:
                self._queue.free()
