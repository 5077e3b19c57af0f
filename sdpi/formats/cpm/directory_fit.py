"""Measure how much the bytes at a drive's start look like a directory of one geometry."""

from dataclasses import dataclass

from sdpi.block.device import SECTOR
from sdpi.formats.cpm.entries import FILLER, FREE, SPACED_BLANK, USERS, DirEntry, Kind, is_name
from sdpi.formats.cpm.geometry import ENTRY_SIZE, EXTENT_RECORDS, DataArea, Geometry

_SECTOR_ENTRIES = SECTOR // ENTRY_SIZE
_FARTHEST_DIRECTORY = 160 << 10  # no known machine reserves as much
_MOST_EXTENTS = 16  # in one entry


@dataclass
class Survey:
    entries: int = 0  # that were read
    live: int = 0  # sound entries of files, labels and passwords
    fits: int = 0  # entries of files whose blocks are exactly those that their length needs
    surplus: int = 0  # entries with more blocks than that, as a smaller block size would have
    deleted: int = 0  # free entries that would fit
    bad: int = 0
    stamps: int = 0
    highest_block: int = 0  # of the entries that fit, deleted or not
    has_first_block: bool = False  # whether one of those has the first block after the directory
    #: Whether CP/M, which fills a directory from its start, would have left it so.
    is_orderly: bool = True

    @property
    def is_directory(self) -> bool:
        """Tell a directory, even a damaged one, from junk."""
        return self.entries > 0 and self.bad <= self.entries // (2 if self.fits else 16)

    @property
    def has_other_blocks(self) -> bool:
        """Tell whether the files were most likely written with smaller blocks."""
        return self.surplus > max(self.fits, 1)

    @property
    def was_used(self) -> bool:
        return bool(self.live or self.deleted or self.stamps)


def glance(area: DataArea) -> Survey:
    """Survey the directory's first sector alone."""
    return _survey(area, range(min(_SECTOR_ENTRIES, area.geometry.entries)))


def survey(area: DataArea) -> Survey:
    """Survey the whole directory, unless three of its sectors show that there is none."""
    if not any(_survey(area, slots).bad < len(slots) // 2 for slots in _samples(area.geometry)):
        return Survey()
    return _survey(area, range(area.geometry.entries))


def is_formatted(area: DataArea) -> bool:
    """Tell whether there is a directory, reading only three sectors if those are sound."""
    samples = (_survey(area, slots) for slots in _samples(area.geometry))
    return all(found.entries and not found.bad for found in samples) or survey(area).is_directory


def is_unused(entries: bytes) -> bool:
    """Tell whether these entries are as a formatter left them."""
    return all(
        entries[at : at + ENTRY_SIZE] in (FILLER, SPACED_BLANK)
        or DirEntry.unpack(entries, at).kind(at // ENTRY_SIZE) is Kind.STAMPS
        for at in range(0, len(entries), ENTRY_SIZE)
    )


def is_misplaced(area: DataArea) -> bool:
    """Tell whether the directory is only filler, on the way to a real one that begins later."""
    for position in range(0, _FARTHEST_DIRECTORY, SECTOR):
        if not area.holds(position, SECTOR):
            break
        if not is_unused(data := area.read(position, SECTOR)):
            return position > 0 and any(map(_begins_file, DirEntry.unpack_all(data)))
    return False


def _begins_file(entry: DirEntry) -> bool:
    """Judge an entry with no geometry to go by."""
    name = entry.key.name
    is_named = entry.status < USERS and is_name(name) and name == name.upper()
    is_sized = entry.extent < _MOST_EXTENTS and 0 < entry.records <= EXTENT_RECORDS
    return is_named and is_sized and any(entry.pointers)


def _samples(geometry: Geometry) -> list[range]:
    slots = range(geometry.entries)
    middle = len(slots) // 4 // _SECTOR_ENTRIES * _SECTOR_ENTRIES
    return [slots[:_SECTOR_ENTRIES], slots[middle:][:_SECTOR_ENTRIES], slots[-_SECTOR_ENTRIES:]]


def _survey(area: DataArea, slots: range) -> Survey:
    geometry, position, size = area.geometry, slots.start * ENTRY_SIZE, len(slots) * ENTRY_SIZE
    if not area.holds(position, size):
        return Survey(bad=len(slots))
    data, found = area.read(position, size), Survey(len(slots))
    has_label = False
    for slot, at in zip(slots, range(0, size, ENTRY_SIZE), strict=True):
        if (raw := data[at : at + ENTRY_SIZE]) in (FILLER, SPACED_BLANK):
            continue
        entry = DirEntry.unpack(raw)
        kind = entry.kind(slot)
        if kind is Kind.STAMPS:
            found.stamps += 1
        elif kind is Kind.LABEL and has_label:
            found.bad += 1
        elif kind in (Kind.LABEL, Kind.PASSWORD):
            found.live += 1
            has_label |= kind is Kind.LABEL
        elif kind is Kind.UNKNOWN or not is_name(entry.key.name) or entry.fault(geometry):
            found.bad += entry.status != FREE
        else:
            found.live += kind is Kind.FILE
            blocks = entry.blocks(geometry)
            if _fits(entry, geometry):
                found.fits += kind is Kind.FILE
                found.deleted += kind is Kind.FREE
                found.highest_block = max(found.highest_block, *blocks)
                found.has_first_block |= geometry.directory_blocks in blocks
            elif kind is Kind.FILE:
                found.surplus += entry.has_surplus(geometry)
    starts_late = found.was_used and is_unused(data[:ENTRY_SIZE])
    found.is_orderly = found.stamps in (0, len(slots) // 4) and not starts_late
    return found


def _fits(entry: DirEntry, geometry: Geometry) -> bool:
    blocks, needed, name = entry.blocks(geometry), entry.blocks_needed(geometry), entry.key.name
    return all(blocks[:needed]) and not any(blocks[needed:]) and name == name.upper()
