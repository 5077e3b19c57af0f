"""Find a card's volumes by asking each layout in turn, and settle their disagreements."""

from collections.abc import Iterator, Mapping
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


class Found(NamedTuple):
    """A volume that has been recognised, and not yet opened."""

    layout: Layout
    region: Region
    format: Format
    window: Window

    @property
    def number(self) -> int:
        return self.region.number

    @property
    def span(self) -> range:
        """Its sectors, as far as the card has them."""
        return range(self.window.start, self.window.start + self.window.sectors)

    def open(self, settings: Settings | None = None) -> Volume:
        return self.format.volume_type(self.format.driver(self.window, settings or Settings()))


class CardMap:
    """What lies where on one card. Each question reads no more than its answer needs."""

    def __init__(self, card: BlockDevice) -> None:
        self.card = card

    def table(self) -> PartitionTable | None:
        return Gpt.read(self.card) or Mbr.read(self.card)

    def layouts(self) -> Iterator[Layout]:
        """Yield the card's layouts, in order of rank."""
        earlier: list[Layout] = []
        for kind in LAYOUTS:
            layout_type = kind.load()
            if layout_type.is_fallback and any(map(_has_volume, earlier)):
                continue
            if layout := layout_type.read(self.card):
                yield layout
                earlier.append(layout)

    def all_volumes(self) -> Iterator[Found]:
        """Yield every volume. One that overlaps a region of an earlier layout is read-only."""
        earlier: list[Layout] = []
        for layout in self.layouts():
            for region in layout.regions():
                if format := layout.recognise(region):
                    yield Found(layout, region, format, self._window(region, earlier))
            earlier.append(layout)

    def volumes(self) -> Iterator[Found]:
        """Yield the volumes that a number leads to, the default one first."""
        taken = set()
        for found in self.all_volumes():
            if found.number not in taken:
                taken.add(found.number)
                yield found

    def volume(self, index: int | None = None) -> Found:
        """Return the volume with this number, or the default one."""
        others = []
        for found in self.volumes():
            if index in (None, found.number):
                return found
            others.append(str(found.number))
        if others:
            raise UnknownFormatError(
                f"There is no volume {index}. Choose from: {', '.join(others)}."
            )
        raise UnknownFormatError(
            "The card is blank, or in a format that sdpi does not know. "
            "`sdpi info` shows what is there, and `sdpi format` prepares it."
        )

    def _window(self, region: Region, earlier: list[Layout]) -> Window:
        for rival in (rival for layout in earlier for rival in layout.regions()):
            if overlap(region.span, rival.span):
                reason = (
                    f"{region.title[0].upper()}{region.title[1:]} lies inside another volume or "
                    f"overlaps it ({rival.title}), which a write could ruin. "
                    "Copy what you need from both, then run `sdpi format`."
                )
                return region.window(ReadOnly(self.card, reason))
        return region.window(self.card)


def open_volume(
    device: BlockDevice, index: int | None = None, areas: Mapping[int, BlockDevice] | None = None
) -> Volume:
    """Open a volume on any block device. Close it before the device."""
    return CardMap(device).volume(index).open(Settings(areas or {}))


def _has_volume(layout: Layout) -> bool:
    return any(map(layout.recognise, layout.regions()))
