"""Put a format on a card: check that it fits, test the card, remove old signatures, then write."""

from dataclasses import replace

from sdpi.block.device import SECTOR, BlockDevice
from sdpi.block.spans import neighbours
from sdpi.errors import InputError
from sdpi.formats.registry import checked_options, format_named
from sdpi.interrupts import hold_interrupt
from sdpi.layouts.card_map import CardMap, Found
from sdpi.layouts.layout import Layout
from sdpi.layouts.partitions import no_such_partition
from sdpi.layouts.registry import home_layout
from sdpi.layouts.whole_card import WholeCard
from sdpi.volume.values import FormatRequest


class Formatting:
    """One format job. Making it writes nothing, and raises if the job cannot be done."""

    def __init__(self, card: BlockDevice, request: FormatRequest) -> None:
        request = _checked(request)
        self._card, self._settings = card, request.settings
        self._format = format_named(request.name)
        self.driver = self._format.driver
        card.require_writable()
        card_map = CardMap(card, self._settings._replace(geometry=None, diskdefs=None))
        self._layout = layout = _layout_for(request, card_map)
        self._region = region = layout.region_to_format(request.index, request.name)
        self._plan = layout.plan(region, request)
        #: The number of the new volume, and of its slice if it is only one.
        self.index, self.slice = region.number, region.slice
        if request.slice not in (None, self.slice):
            raise InputError(f"The {request.name} format has no slices. Drop --slice.")

        others = [other for other in card_map.layouts() if type(other) is not type(layout)]
        takes_card = layout.takes_card(region, others)
        self._doomed_layouts = others if takes_card else []
        self._doomed_volumes = [
            found
            for found in card_map.all_volumes(
                wanted=lambda r: takes_card or r.span.start in region.span
            )
            if found.span.start in region.span
            or (takes_card and type(found.layout) is not type(layout))
        ]
        #: The numbers of the volumes that will be lost; None if the card's whole layout is.
        self.victims: list[int] | None = None
        if not takes_card:
            inside = (f.number for f in card_map.volumes() if f.span.start in region.span)
            self.victims = sorted({self.index, *inside})

    def run(self) -> None:
        with hold_interrupt():
            window = self._region.window(self._card)
            window.rehearse(0, window.sectors)
            try:
                self._remove_signatures()
                self._card.barrier()
                self._plan.write()
                self._layout.record(self._region, self._plan)
                for device in (self._card, *self._settings.areas.values()):
                    device.flush()
            except BaseException as error:
                self._card.abandon(error)
                raise

    def new_volume(self) -> Found:
        """Find the volume that `run` made, or the first of them."""
        if self.slice is None:
            return CardMap(self._card, self._settings).volume(self.index)
        return Found(self._layout, self._region, self._format, self._region.window(self._card))

    def _remove_signatures(self) -> None:
        marks = {lba for layout in self._doomed_layouts for lba in layout.own_sectors()}
        marks.update(self._layout.signatures(self._region))
        for found in self._doomed_volumes:
            marks.update(found.layout.signatures(found.region))
        for run in neighbours(sorted(marks)):
            self._card.write(run.start, bytes(len(run) * SECTOR))


def image_size(request: FormatRequest) -> int:
    """Choose the size of a new image file, where the user names none."""
    home = home_layout(request.name)
    return (home.load() if home else WholeCard).image_size(_checked(request))


def _checked(request: FormatRequest) -> FormatRequest:
    """Check the options. The machine that a card is made for is also the name of its geometry."""
    options, settings = checked_options(request.name, request.options), request.settings
    geometry = options.get("machine", settings.geometry)
    if settings.geometry not in (None, geometry):
        raise InputError("--machine and --geometry differ. Give only one of them.")
    return replace(request, options=options, settings=settings._replace(geometry=geometry))


def _layout_for(request: FormatRequest, card_map: CardMap) -> Layout:
    card = card_map.card
    if home := home_layout(request.name):
        return home.load().for_format(card, request)
    if request.index is None:
        return WholeCard(card)
    if table := card_map.table():
        return table
    if request.index or any(not found.layout.is_fallback for found in card_map.all_volumes()):
        raise no_such_partition(request.index)
    return WholeCard(card)
