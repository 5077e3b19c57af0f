"""The layout of a CP/M card: find its slices, and choose those to format."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

from sdpi.block.device import SECTOR, BlockDevice, sectors_for
from sdpi.block.spans import overlap
from sdpi.errors import InputError
from sdpi.formats.cpm.directory_fit import is_formatted, is_misplaced, survey
from sdpi.formats.cpm.diskdefs import named_machine
from sdpi.formats.cpm.geometry import DataArea
from sdpi.formats.cpm.machines import (
    CPM_IDE,
    HD1K,
    HD512,
    MACHINES,
    MBC2,
    MBC2_SYSTEM,
    RC2014,
    RC2014_64,
    Machine,
)
from sdpi.formats.cpm.recognition import evidence
from sdpi.formats.registry import Format, format_named
from sdpi.layouts.card_map import CardMap
from sdpi.layouts.cpm import new_row
from sdpi.layouts.cpm.rows import Row, named_row, recognised_rows
from sdpi.layouts.layout import Layout, Region
from sdpi.layouts.mbr import single_partition_mbr
from sdpi.layouts.partitions import no_such_partition
from sdpi.volume.values import FormatPlan, FormatRequest, Settings

_FILE_DRIVES = (MBC2, MBC2_SYSTEM, CPM_IDE)


class CpmSlices(Layout):
    _request: FormatRequest  # only in a layout made for a format

    def __init__(self, card: BlockDevice, settings: Settings | None = None) -> None:
        super().__init__(card)
        self._settings = settings or Settings()

    @cached_property
    def _candidates(self) -> list[Row]:
        """The rows that the card's own evidence allows."""
        return recognised_rows(self.card, self._settings.image_name)

    @cached_property
    def _row(self) -> Row | None:
        if self._settings.names_geometry:
            return named_row(self.card, named_machine(self._settings))
        return self._candidates[0] if len(self._candidates) == 1 else None

    @classmethod
    def find(cls, card: BlockDevice, settings: Settings) -> Self | None:
        layout = cls(card, settings)
        return layout if layout._row or layout._candidates else None

    def regions(self) -> Iterator[Region]:
        return self._row.regions() if self._row else iter(())

    def recognise(self, region: Region) -> Format | None:
        return format_named("cpm") if self._row and is_formatted(self._row.area(region)) else None

    def signatures(self, region: Region) -> Sequence[int]:
        """A slice is known by its directory. Its system tracks are not sdpi's to wipe."""
        if self._row is None or region.slice is None:
            return super().signatures(region)
        geometry = self._row.area(region).geometry
        first = sectors_for(geometry.offset + geometry.reserved)
        sectors = [region.span.start + n for n in geometry.directory_sectors if n >= first]
        if not list(self.regions())[1:] and not (self._row.is_declared or geometry.skew):
            sectors.append(sectors[-1] + 1)  # a lone empty drive is known by what follows
        return [lba for lba in sectors if lba < self.card.sectors]

    def refusal(self, region: Region) -> str | None:
        """Guard against a wrong --geometry, with which a write would land in a directory."""
        if not (self._row and self._settings.names_geometry):
            return None
        for row, rival in self._rivals(self._row, region):
            ours, theirs = self._row.area(region), row.area(rival)
            same_start = self._row.directory_start(region) == row.directory_start(rival)
            is_larger = same_start and theirs.geometry.entries > ours.geometry.entries
            found = survey(theirs)
            fits_better = (
                found.fits and not found.bad and found.fits + is_larger > survey(ours).fits
            )
            if row.is_declared or fits_better:
                return (
                    f"This looks like a drive of {row.machine.name}, not of "
                    f"{self._row.machine.name}, so a write could ruin it. Check --geometry."
                )
        if self._candidates != [self._row] and (sign := _misfit(self._row.area(region))):
            return (
                f"{sign} than {self._row.machine.name} says, so a write could ruin the drive. "
                "Check --geometry."
            )
        return None

    def why_no_slice(self, slice: int) -> str:
        if self._row is None:
            names = " or ".join(row.machine.name for row in self._candidates)
            return f"This looks like CP/M, but could be {names}. Say which with --geometry."
        name, count = self._row.machine.name, len(list(self.regions()))
        if slice >= count:
            held = f"slices 0 to {count - 1}" if count > 1 else "only slice 0" if count else "none"
            return f"There is no slice {slice}. As {name}, the card has {held}."
        if self._row.machine in _FILE_DRIVES and self.card.size > self._row.machine.first.size:
            return f"A drive of {name} is a file on the card. Name it with --inside."
        return (
            f"Slice {slice} is not formatted for {name}, or has lost its directory. Check --slice "
            f"and --geometry with `sdpi info`, or run `sdpi --slice {slice} format cpm`."
        )

    def allows_short_image(self) -> bool:
        return self._row is not None and self._row.machine in (HD1K, HD512)

    def evidence(self) -> list[range]:
        if self._row is None or self._row.is_declared:
            return []
        room = self._row.room.span
        return [room[run.start : run.stop] for run in evidence(self._row.machine)]

    def idle_sectors(self) -> list[range]:
        if self._row is None or self._row.machine not in (RC2014, RC2014_64):
            return []
        end = self._row.room.span.start + RC2014.slices * RC2014.stride  # CP/M has no 17th drive
        return [range(end, self.card.sectors)]

    # Formatting.

    @classmethod
    def for_format(cls, card: BlockDevice, request: FormatRequest) -> Self:
        layout = cls(card, request.settings)
        layout._request = request
        return layout

    @classmethod
    def image_size(cls, request: FormatRequest) -> int:
        return new_row.image_size(_chosen_machine(request.settings), request)

    def region_to_format(self, number: int | None, format_name: str) -> Region:
        if self._request.slice is not None or _chosen_machine(self._settings).start is not None:
            return self._slice_to_format(number, self._request.slice or 0)
        table = CardMap(self.card).table()
        if number is None or (number == 0 and table is None):
            return Region(0, range(self.card.sectors), "the card")
        machine = _chosen_machine(self._settings)
        if table is None:
            raise no_such_partition(number)
        partition = table.partition_to_format(number)
        reach = 4 if machine is HD1K else 1 if machine.partition_type else 0
        if table.kind != "mbr" or number >= reach:
            raise InputError(f"{machine.name} does not look for drives in partition {number}.")
        if any(r.is_declared and r.room.number != number for r in self._candidates):
            raise InputError("The card has a RomWBW partition already, and can use only one.")
        return partition._replace(within=partition.span)

    def takes_card(self, region: Region, others: Sequence[Layout]) -> bool:
        return region.slice is None and region.within is None

    def plan(self, region: Region, request: FormatRequest) -> FormatPlan:
        if region.slice is not None:
            return super().plan(region, replace(request, slice=region.slice))
        bare = bool(region.within or self.card.partition_start)
        machine = _chosen_machine(self._settings)
        return new_row.plan_row(region.window(self.card), machine, request, bare)

    def record(self, region: Region, plan: FormatPlan) -> None:
        self.card.barrier()
        if plan.new_partition and plan.partition_type:
            self.card.write(0, single_partition_mbr(plan.new_partition, plan.partition_type))
        elif region.slice is None and region.within and (table := CardMap(self.card).table()):
            table.record(region, plan)

    def _slice_to_format(self, number: int | None, slice: int) -> Region:
        """Find one slice, and make sure that nothing else has its sectors."""
        if "slices" in self._request.options:
            raise InputError("--slices is for a whole card, and this formats one slice.")
        if (row := self._row) is None:
            raise InputError(self.why_no_slice(slice) if self._candidates else _name_a_machine())
        region = next((region for region in row.regions() if region.slice == slice), None)
        if region is None:
            raise InputError(self.why_no_slice(slice))
        if number not in (None, region.number):
            raise InputError(f"The slices are in volume {region.number}, not {number}. Drop -V.")
        if region.span.stop > self.card.sectors and not is_formatted(row.area(region)):
            raise InputError(f"Slice {slice} runs past the end of the card or image.")
        layouts = [other for other in CardMap(self.card).layouts() if type(other) is not type(self)]
        taken = [r.title for layout in layouts for r in layout.regions() if region.collides(r)]
        geometry = row.area(region).geometry
        # A table is safe in the system tracks, where RomWBW keeps its own.
        blocks = region.span[(geometry.offset + geometry.reserved) // SECTOR :]
        claims = (claim for layout in layouts for claim in layout.claims())
        if not region.within and any(overlap(blocks, claim) for claim in claims):
            taken.append("the partition table")
        taken += [
            f"{rival.title} of {other.machine.name}"
            for other, rival in self._rivals(row, region)
            if other.is_declared or survey(other.area(rival)).fits or self._candidates == [other]
        ]
        if taken:
            raise InputError(
                f"Slice {slice} of {row.machine.name} would overlap {taken[0]}. "
                "Check the machine's name, or drop --slice to format the whole card."
            )
        return region

    def _rivals(self, own: Row, region: Region) -> Iterator[tuple[Row, Region]]:
        """Yield the recognised slices that overlap this region but have another geometry."""
        for row in self._candidates:
            for rival in row.regions():
                if overlap(region.span, rival.span) and _shape(own, region) != _shape(row, rival):
                    yield row, rival


def _misfit(area: DataArea) -> str | None:
    if is_misplaced(area):
        return "The directory seems to begin later"
    return "The blocks seem to be smaller" if survey(area).has_other_blocks else None


def _shape(row: Row, region: Region) -> tuple[object, ...]:
    geometry = row.area(region).geometry
    sizes = (geometry.block_size, geometry.directory_blocks, geometry.pointer_size)
    return row.directory_start(region), geometry.skew, *sizes


def _chosen_machine(settings: Settings) -> Machine:
    if not settings.names_geometry:
        raise InputError(f"{_name_a_machine()} To empty one drive of a CP/M card, give --slice.")
    return named_machine(settings)


def _name_a_machine() -> str:
    return f"Say which machine the card is for with --machine: {', '.join(MACHINES)}."
