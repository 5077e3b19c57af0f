"""Work out which machine wrote a row of drives.

The drives do not record it, so each known geometry is tried, and the best fit is taken.
"""

import struct
from collections.abc import Callable, Collection, Sequence
from functools import cached_property

from sdpi.block.device import SECTOR
from sdpi.block.layers import Window
from sdpi.block.spans import merge
from sdpi.formats.cpm import machines
from sdpi.formats.cpm.directory_fit import Survey, glance, is_formatted, survey
from sdpi.formats.cpm.entries import FILLER, FREE, SPACED_BLANK
from sdpi.formats.cpm.geometry import ENTRY_SIZE, RECORD, DataArea, Geometry
from sdpi.formats.cpm.labels import has_slice_label
from sdpi.formats.cpm.machines import USUAL_DRIVE, Machine

_ROWS = (machines.HD512, machines.HD1K, machines.RC2014, machines.RETRO, machines.RETRO_2K)
_SINGLE_DRIVES = (machines.MBC2, machines.CPM_IDE, machines.IBM_3740)
#: How many drives to look at, and how many if those do not settle it.
_DEPTHS = (4, 16)
_BIOS_SECTORS = 32


def area_of(room: Window, machine: Machine, number: int) -> DataArea:
    span = machine.span(number)
    return DataArea(Window(room, span.start, len(span)), machine.geometry(number))


def evidence(machine: Machine) -> list[range]:
    """Name the sectors that `identify` reads first, where old data could pass for a drive."""
    front = range(max(row.first.directory_sectors[-1] for row in _ROWS) + 2)
    single = {
        row.span(number).start + row.geometry(number).directory_sectors[0]
        for row in _ROWS
        for number in range(max(_DEPTHS))
    }
    for number in range(min(machine.slices, max(_DEPTHS))):
        single.add(machine.span(number).start + machine.geometry(number).directory_sectors[-1] + 1)
    return merge([front, *(range(lba, lba + 1) for lba in single)])


def identify(room: Window, file_name: str = "", in_partition: bool = False) -> list[Machine]:
    """Return the machine whose drives start at sector 0 of `room`.

    The list is empty if none does, and has several if the evidence cannot choose. It also
    has several if all that it finds is blank directories, since plain filler looks the same.
    """
    expected = {machines.RETRO, machines.RETRO_2K} if in_partition else set()
    if room.size == USUAL_DRIVE and (named := machines.machine_for_file(file_name)):
        expected = {machines.RC2014 if named is machines.MBC2_SYSTEM else named}
    candidates = [*_ROWS, *(m for m in _SINGLE_DRIVES if room.sectors <= m.first.sectors)]
    candidates += [machines.Z80PACK] if room.size == machines.Z80PACK.first.size else []
    found: list[Machine] = []
    for depth in _DEPTHS:
        trials = [Trial(room, machine, depth) for machine in candidates]
        if len(found := _weigh(trials, expected)) == 1:
            return [_searle_variant(room) if found[0] is machines.RC2014 else found[0]]
    return found


class Trial:
    """One machine, tried on the first drive in full and on the start of a few more."""

    def __init__(self, room: Window, machine: Machine, depth: int) -> None:
        self.room, self.machine = room, machine
        areas = [area_of(room, machine, number) for number in range(min(depth, machine.slices))]
        self.first = survey(areas[0])
        others = ((area, glance(area)) for area in areas[1:])
        self._drives = [(areas[0], self.first)] if self.first.is_directory else []
        self._drives += [(area, seen) for area, seen in others if seen.entries and not seen.bad]

    def total(self, count: Callable[[Survey], int]) -> int:
        return sum(count(found) for _, found in self._drives)

    @property
    def is_possible(self) -> bool:
        return bool(self._drives)

    @property
    def was_used(self) -> bool:
        return self.total(lambda found: found.was_used) > 0

    @property
    def has_files(self) -> bool:
        return self.total(lambda found: found.fits) > 0

    @property
    def has_blocks(self) -> bool:
        return self.total(lambda found: found.highest_block) > 0

    @cached_property
    def edges(self) -> list[tuple[bytes, bytes]]:
        """List (last entry, following bytes) for each directory that ends where it should.

        Filler looks like an empty directory, but it goes on past the directory's end.
        """
        edges = []
        for area, _ in self._drives:
            end = area.geometry.entries * ENTRY_SIZE
            if area.holds(end - RECORD, RECORD):
                last = area.read(end - RECORD, ENTRY_SIZE)
                after = area.read(end, SECTOR) if area.holds(end, SECTOR) else b""
                goes_on = set(after[::ENTRY_SIZE]) == {FREE}
                if last[0] == FREE and (not goes_on or last != FILLER == after[:ENTRY_SIZE]):
                    edges.append((last, after))
        return edges

    @property
    def has_own_blanks(self) -> bool:
        return any(last == SPACED_BLANK == self.machine.blank_entry for last, _ in self.edges)

    @property
    def has_own_size(self) -> bool:
        """Tell whether the image has a size that only this machine's have."""
        machine, room = self.machine, self.room
        if machine is machines.HD512:
            return room.sectors % machine.stride == 0
        is_whole = room.sectors == machine.span(machine.slices - 1).stop
        return is_whole and room.size != USUAL_DRIVE and not machine.partition_type

    @property
    def has_own_system(self) -> bool:
        """Tell whether the reserved tracks begin as this machine's do."""
        if self.machine in (machines.HD1K, machines.HD512):
            return has_slice_label(self.room)
        code = self.room.read(0)  # the CCP's two jumps, and the size of its buffer
        is_ccp = (code[:2], code[3:5], code[6]) == (b"\xc3\x5c", b"\xc3\x58", 0x7F)
        return is_ccp and self.machine is machines.RC2014

    @cached_property
    def last_data(self) -> set[int]:
        """The byte values that begin the highest block that a file has had, if it is there."""
        for area, found in self._drives:
            position = found.highest_block * area.geometry.block_size
            if position and area.holds(position, RECORD):
                return set(area.read(position, RECORD))
        return set()

    def is_proven(self, expected: Collection[Machine]) -> bool:
        """Tell whether this machine is surely right, and not just the closest known one."""
        first, room = self.first, self.room
        if self.total(lambda found: found.surplus - found.fits) > 0 and first.surplus > 1:
            return False
        if (
            self.has_own_blanks
            or self.has_own_size
            or self.has_own_system
            or len(self.edges) > 1
            or self.total(lambda found: found.was_used) > 1
            or (self.machine in expected and (self.edges or room.size % USUAL_DRIVE == 0))
        ):
            return True
        if not self.was_used:  # only what follows can tell an empty directory from filler
            return any(len(set(after)) <= 1 for _, after in self.edges)
        # Another machine's files can fit by chance, but seldom just where CP/M would put them.
        is_typical = first.is_orderly and (first.has_first_block or not first.highest_block)
        if room.size < self.machine.first.size or room.size % SECTOR:  # perhaps a floppy's image
            return is_typical and not first.bad and self.last_data != {FREE}
        return is_typical or (bool(self.edges) and (first.is_orderly or first.has_first_block))

    def lies_apart_from(self, other: "Trial") -> bool:
        ours, theirs = (trial.machine.first.directory_sectors for trial in (self, other))
        return set(ours).isdisjoint(theirs)


def _weigh(trials: list[Trial], expected: Collection[Machine]) -> list[Machine]:
    trials = [trial for trial in trials if trial.is_possible]
    trials = _best(trials, lambda t: t.has_files and t.has_own_system)
    # A card that has changed machines can have two sets of files, and either may be the live one.
    sound = [t for t in trials if t.has_files and t.first.is_directory and not t.first.bad]
    if any(one.lies_apart_from(other) for one in sound for other in sound):
        return [trial.machine for trial in sound]
    possible = trials
    tests: Sequence[Callable[[Trial], int]] = (
        lambda t: t.first.is_directory and t.first.fits > 0,
        lambda t: t.total(lambda found: found.fits),
        lambda t: t.total(lambda found: found.live + found.stamps) > 0,
        lambda t: -t.first.bad if t.was_used else 0,
        lambda t: t.first.is_orderly,
        lambda t: t.total(lambda found: found.deleted),
        lambda t: len(t.edges),
        lambda t: t.has_own_system,
        lambda t: t.has_own_blanks,
        lambda t: t.machine in expected,
        lambda t: t.has_own_size,
        lambda t: t.has_own_system and t.room.size == t.machine.first.size,
        lambda t: _bios_describes(t.room, t.machine.first),
        lambda t: len(t.last_data) > 1,  # that block has been written
        lambda t: t.has_blocks or t.machine is not machines.RETRO_2K,  # long out of use
    )
    for test in tests:
        trials = _best(trials, test)
    if len({(t.machine.first.reserved, t.machine.first.block_size) for t in trials}) == 1:
        # Files begin at the first free block, so those below it belong to the directory.
        trials = _best(trials, lambda t: t.has_blocks and t.machine.first.entries)
    if len(trials) == 1 and not trials[0].is_proven(expected):
        trials = possible if len(possible) > 1 else []
    return [trial.machine for trial in trials]


def _best(trials: list[Trial], score: Callable[[Trial], int]) -> list[Trial]:
    if len(trials) < 2:  # a test may read sectors
        return trials
    scores = list(map(score, trials))
    return [trial for trial, own in zip(trials, scores, strict=True) if own == max(scores)]


def _bios_describes(room: Window, geometry: Geometry) -> bool:
    """Look in the system tracks for the geometry's parameter block, from BSH to DRM."""
    records = geometry.block_size // RECORD
    fields = (records.bit_length() - 1, records - 1, geometry.extents - 1)
    block = struct.pack("<3B2H", *fields, geometry.blocks - 1, geometry.entries - 1)
    return block in room.read(0, min(_BIOS_SECTORS, room.sectors))


def _searle_variant(room: Window) -> Machine:
    """Searle's two BIOSes differ in their last drive, which is short."""
    large, small = machines.RC2014, machines.RC2014_64
    last = small.slices - 1
    if room.sectors <= small.span(last).start:
        return large
    for machine in (large, small):
        if _bios_describes(room, machine.geometry(machine.slices - 1)):
            return machine
    has_more = any(is_formatted(area_of(room, large, n)) for n in range(last + 1, large.slices))
    return large if has_more or survey(area_of(room, small, last)).bad else small
