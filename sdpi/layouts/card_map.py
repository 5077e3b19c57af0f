"""Find a card's volumes by asking each layout in turn, and settle their disagreements."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

from sdpi.block.device import BlockDevice
from sdpi.block.layers import ReadOnly, Window
from sdpi.block.spans import overlap
from sdpi.errors import UnknownFormatError
from sdpi.formats.registry import Format
from sdpi.layouts.gpt import Gpt
from sdpi.layouts.layout import Layout, Region
from sdpi.layouts.mbr import Mbr
from sdpi.layouts.partitions import PartitionTable
from sdpi.layouts.registry import LAYOUTS
from sdpi.volume import Volume
from sdpi.volume.values import Settings

_REFORMAT_ADVICE = "Copy what you need from the card, then run `sdpi format`."

log = logging.getLogger(__name__)


class Found(NamedTuple):
    """A volume that has been recognised, and not yet opened."""

    layout: Layout
    region: Region
    format: Format
    window: Window
    doubt: str | None = None  # why it is read-only, if it is

    @property
    def number(self) -> int:
        return self.region.number

    @property
    def slice(self) -> int | None:
        return self.region.slice

    @property
    def span(self) -> range:
        """Its sectors, as far as the card has them."""
        return range(self.window.start, self.window.start + self.window.sectors)

    def open(self, settings: Settings | None = None) -> Volume:
        if self.doubt:
            log.warning("%s It is read-only.", self.doubt)
        settings = (settings or Settings())._replace(shape=self.region.shape)
        return self.format.volume_type(self.format.driver(self.window, settings))


class CardMap:
    """What lies where on one card. Each question reads no more than its answer needs."""

    def __init__(self, card: BlockDevice, settings: Settings | None = None) -> None:
        self.card = card
        self._settings = settings or Settings()

    def table(self) -> PartitionTable | None:
        return Gpt.read(self.card) or Mbr.read(self.card)

    def layouts(self) -> Iterator[Layout]:
        """Yield the card's layouts, in order of rank."""
        earlier: list[Layout] = []
        for kind in LAYOUTS:
            layout_type = kind.load()
            if layout_type.is_fallback and any(layout.is_proven() for layout in earlier):
                continue
            if layout := layout_type.find(self.card, self._settings):
                yield layout
                earlier.append(layout)

    def all_volumes(
        self, *, best_first: bool = False, wanted: Callable[[Region], bool] = lambda region: True
    ) -> Iterator[Found]:
        """Yield every volume. One is read-only if a write to it could ruin something else."""
        earlier: list[Layout] = []
        for layout in self.layouts():
            for region in _system_last(layout.regions()) if best_first else layout.regions():
                if wanted(region) and (format := layout.recognise(region)):
                    doubt = _conflict(layout, region, earlier)
                    refusal = f"{doubt} {_REFORMAT_ADVICE}" if doubt else layout.refusal(region)
                    card = ReadOnly(self.card, refusal) if refusal else self.card
                    yield Found(layout, region, format, region.window(card), doubt or refusal)
            earlier.append(layout)

    def volumes(self, *, best_first: bool = False) -> Iterator[Found]:
        """Yield one volume for each -V number. For a row of slices, that is slice 0."""
        taken = set()
        for found in self.all_volumes(best_first=best_first, wanted=lambda r: not r.slice):
            if found.number not in taken:
                taken.add(found.number)
                yield found

    def volume(self, index: int | None = None, slice: int | None = None) -> Found:
        """Return the volume with this number, or the default one."""
        if slice is not None or (index is None and self._settings.names_geometry):
            return self._slice(index, slice or 0)
        others = []
        for found in self.volumes(best_first=index is None):
            if index is None and found.region.is_system:
                _warn_of_system_volume(found)
            if index in (None, found.number):
                return found
            others.append(str(found.number))
        if others:
            raise UnknownFormatError(
                f"There is no volume {index}. Choose from: {', '.join(others)}."
            )
        raise UnknownFormatError(
            self.why_no_slice(0)
            or "The card is blank, or in a format that sdpi does not know. "
            "`sdpi info` shows what is there, and `sdpi format` prepares it. "
            "For a CP/M disk that sdpi does not recognise, give --geometry."
        )

    def why_no_slice(self, slice: int) -> str | None:
        """Say why a slice cannot be opened, on a card that has slices or may have."""
        return next(filter(None, (layout.why_no_slice(slice) for layout in self.layouts())), None)

    def _slice(self, index: int | None, slice: int) -> Found:
        for found in self.all_volumes(wanted=lambda region: region.slice == slice):
            if index in (None, found.number):
                return found
            raise UnknownFormatError(f"Volume {index} has no slices. Volume {found.number} has.")
        raise UnknownFormatError(
            self.why_no_slice(slice)
            or "sdpi finds no slices on this card. Drop --slice, or name the machine with "
            "--geometry. For a drive that is a file on the card, use --inside."
        )


def open_volume(
    device: BlockDevice,
    index: int | None = None,
    areas: Mapping[int, BlockDevice] | None = None,
    *,
    slice: int | None = None,
) -> Volume:
    """Open a volume on any block device. Close it before the device."""
    return CardMap(device).volume(index, slice).open(Settings(areas or {}))


def _system_last(regions: Iterable[Region]) -> Iterator[Region]:
    """Yield system regions last. Unlike a sort this is lazy, and each region can cost a read."""
    deferred = []
    for region in regions:
        if region.is_system:
            deferred.append(region)
        else:
            yield region
    yield from deferred


def _warn_of_system_volume(found: Found) -> None:
    if not all(region.is_system for region in found.layout.regions()):
        log.warning(
            "Using %s, a system partition, since sdpi can read no other. "
            "`sdpi info` lists them all, and -V %d chooses this one without a warning.",
            found.region.title,
            found.number,
        )


def _conflict(layout: Layout, region: Region, earlier: list[Layout]) -> str | None:
    """Say what else has a claim on a region's sectors."""
    if layout.is_fallback and any(overlap(region.span, c) for e in earlier for c in e.claims()):
        return (
            "The card has both a partition table and a volume at sector 0, and either may be "
            "left over from an earlier format. sdpi chose the volume at sector 0."
        )
    for rival in (*layout.rivals(region), *(r for other in earlier for r in other.regions())):
        if region.collides(rival):
            return (
                f"{region.title[0].upper()}{region.title[1:]} lies inside another volume or "
                f"overlaps it ({rival.title}), which a write could ruin."
            )
    return None
