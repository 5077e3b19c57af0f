"""A drive's directory, held in memory: which entries make each file, and which blocks are free."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

from sdpi.block.device import SECTOR, units_for
from sdpi.block.queue import EntryQueue
from sdpi.errors import DamagedVolumeError
from sdpi.formats.cpm import names
from sdpi.formats.cpm.entries import FREE, PASSWORD, DirEntry, Key, Kind
from sdpi.formats.cpm.geometry import ENTRY_SIZE, RECORD, DataArea, Geometry

#: What may follow the end of a file in its last record.
_PADDING = b"\0\x1a"


@dataclass
class File:
    """A file's entries by their slots, in the file's order."""

    key: Key
    entries: dict[int, DirEntry]
    geometry: Geometry

    @property
    def path(self) -> str:
        return names.path_of(self.key)

    @property
    def head(self) -> int:
        """The slot of the first entry, which has the attributes and the date stamps."""
        return next(iter(self.entries))

    @property
    def flags(self) -> int:
        return self.entries[self.head].flags

    @property
    def is_headless(self) -> bool:
        """Tell whether the file's start has no entry. CP/M then neither lists nor opens it."""
        return self.entries[self.head].number(self.geometry) > 0

    @cached_property
    def _last(self) -> DirEntry:
        return max(self.entries.values(), key=lambda entry: entry.number(self.geometry))

    @property
    def stored_size(self) -> int:
        """The length in whole records."""
        return self._last.end * RECORD

    @property
    def counted_size(self) -> int:
        """The length according to the count of the last record's bytes."""
        count = self._last.byte_count
        if not (self._last.records and 0 < count < RECORD):
            return self.stored_size
        return self.stored_size - (count if self.geometry.counts_unused else RECORD - count)

    @cached_property
    def blocks(self) -> list[int]:
        """The blocks that hold the contents, with 0 for a hole."""
        geometry, each = self.geometry, self.geometry.entry_blocks
        count = units_for(self.stored_size, geometry.block_size)
        blocks = [0] * count
        for entry in reversed(self.entries.values()):  # of two for one extent, CP/M reads the first
            first = entry.number(geometry) * each
            blocks[first : first + each] = entry.blocks(geometry)[:each]
        return blocks[:count]

    def is_within(self, area: DataArea) -> bool:
        """Tell whether all the contents are there, for an image may end early."""
        size = self.geometry.block_size
        return not area.is_cut_short or all(
            area.holds(block * size, min(size, self.stored_size - index * size))
            for index, block in enumerate(self.blocks)
        )

    def exact_size(self, area: DataArea) -> int:
        """Use the last record's byte count only if all that it cuts off is padding.

        CP/M 2.2 leaves a stale count behind when it changes a file.
        """
        counted, stored = self.counted_size, self.stored_size
        index, offset = divmod(counted, self.geometry.block_size)
        if counted == stored or not self.blocks[index]:
            return counted
        position = self.blocks[index] * self.geometry.block_size + offset
        if not area.holds(position, stored - counted):
            return counted
        return stored if area.read(position, stored - counted).strip(_PADDING) else counted


class Directory:
    def __init__(self, area: DataArea, queue: EntryQueue) -> None:
        self.area, self.geometry, self.queue = area, area.geometry, queue
        size = self.geometry.entries * ENTRY_SIZE
        if not area.holds(0, size):
            raise DamagedVolumeError("The image ends inside the CP/M directory. Fetch it again.")
        self.entries = DirEntry.unpack_all(area.read(0, size))
        #: The slots of the entries that have each name.
        self.slots: dict[Key, set[int]] = {}
        self.passwords: dict[Key, int] = {}
        #: How many pointers lead to each block.
        self.uses: Counter[int] = Counter()
        #: The slots in each sector of the card. One write changes them all, or none.
        self.sectors: dict[int, list[int]] = defaultdict(list)
        for slot in range(self.geometry.entries):
            self.sectors[self.sector_of(slot)].append(slot)
            self._index_entry(slot, 1)

    def sector_of(self, slot: int) -> int:
        return self.geometry.address(slot * ENTRY_SIZE) // SECTOR

    def file(self, key: Key) -> File | None:
        if key not in self.slots:
            return None
        order = sorted(self.slots[key], key=lambda s: (self.entries[s].number(self.geometry), s))
        return File(key, {slot: self.entries[slot] for slot in order}, self.geometry)

    def files(self) -> Iterator[File]:
        return filter(None, map(self.file, list(self.slots)))

    def is_free(self, slot: int) -> bool:
        return self.entries[slot].status == FREE

    def free_slots(self) -> list[int]:
        return [slot for slot, entry in enumerate(self.entries) if entry.status == FREE]

    def free_blocks(self) -> list[int]:
        return [block for block in self.data_blocks if block not in self.uses]

    @cached_property
    def data_blocks(self) -> list[int]:
        """The blocks that files can have: those of a short image stop where it does."""
        geometry, size = self.geometry, self.geometry.block_size
        blocks = range(geometry.directory_blocks, geometry.blocks)
        return [b for b in blocks if not self.area.is_cut_short or self.area.holds(b * size, size)]

    def write(self, changes: Mapping[int, DirEntry]) -> None:
        """Write entries after all earlier writes, and before all later ones."""
        gives_up_blocks = not all(map(self.is_free, changes))
        for slot, entry in changes.items():
            self._index_entry(slot, -1)
            self.entries[slot] = entry
            self._index_entry(slot, 1)
        # A sector is written once, so that its changes stay together with no cache below.
        for lba in sorted(set(map(self.sector_of, changes))):
            sector = bytearray(self.queue.read(lba))
            for slot in changes.keys() & self.sectors[lba]:
                at = self.geometry.address(slot * ENTRY_SIZE) % SECTOR
                sector[at : at + ENTRY_SIZE] = changes[slot].pack()
            self.queue.write(lba, sector)
            if len(self.sectors[lba]) < SECTOR // ENTRY_SIZE:  # on a floppy, data shares it
                self.queue.commit()
        if gives_up_blocks:
            self.queue.free()

    def _index_entry(self, slot: int, step: int) -> None:
        """Add an entry to the indexes (`step` 1), or remove it from them (-1)."""
        entry = self.entries[slot]
        kind = entry.kind(slot)
        if kind is Kind.PASSWORD:
            owner = Key(entry.status - PASSWORD, entry.key.name)
            self.passwords.pop(owner, None)
            if step > 0:
                self.passwords[owner] = slot
        elif kind is Kind.FILE:
            self.slots.setdefault(entry.key, set()).symmetric_difference_update({slot})
            if not self.slots[entry.key]:
                del self.slots[entry.key]
            for block in filter(None, entry.blocks(self.geometry)):
                self.uses[block] += step
                if not self.uses[block]:
                    del self.uses[block]
