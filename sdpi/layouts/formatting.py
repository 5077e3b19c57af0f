"""Put a format on a card: check that it fits, try the card, remove old signatures, then write."""

from dataclasses import replace

from sdpi.block.device import SECTOR, BlockDevice
from sdpi.formats.registry import checked_options, format_named, recognise
from sdpi.interrupts import hold_interrupt
from sdpi.layouts.card_map import CardMap
from sdpi.layouts.layout import Layout
from sdpi.layouts.partitions import no_such_partition
from sdpi.layouts.registry import home_layout
from sdpi.layouts.whole_card import WholeCard
from sdpi.volume.values import FormatRequest


class Formatting:
    """One format job. Making it writes nothing, and raises if the job cannot be done."""

    def __init__(self, card: BlockDevice, request: FormatRequest) -> None:
        self._card, self._settings = card, request.settings
        self.driver = format_named(request.name).driver
        request = replace(request, options=checked_options(request.name, request.options))
        card.require_writable()
        card_map = CardMap(card)
        self._layout = layout = _layout_for(request, card_map)
        self._region = region = layout.region_to_format(request.index, request.name)
        self._plan = self.driver.plan_format(region.window(card), request)
        #: The number of the new volume.
        self.index = region.number

        others = [other for other in card_map.layouts() if type(other) is not type(layout)]
        takes_card = layout.takes_card(region, others)
        self._doomed_layouts = others if takes_card else []
        self._doomed_volumes = [
            found
            for found in card_map.all_volumes()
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

    def _remove_signatures(self) -> None:
        marks = {lba for layout in self._doomed_layouts for lba in layout.own_sectors()}
        for window in (self._region.window(self._card), *(f.window for f in self._doomed_volumes)):
            old = recognise(window)
            copies = old.driver.signature_copies(window) if old else ()
            marks.update(window.start + lba for lba in (0, *copies))
        for lba in marks:
            self._card.write(lba, bytes(SECTOR))


def _layout_for(request: FormatRequest, card_map: CardMap) -> Layout:
    card = card_map.card
    if home := home_layout(request.name):
        return home.load()(card)
    if request.index is None:
        return WholeCard(card)
    if table := card_map.table():
        return table
    if request.index or any(not found.layout.is_fallback for found in card_map.all_volumes()):
        raise no_such_partition(request.index)
    return WholeCard(card)
