"""Show the image of one card as it would be on a smaller card."""

import logging

from sdpi.block.cache import SectorCache
from sdpi.block.device import SECTOR, BlockDevice, runs
from sdpi.block.overlay import Overlay
from sdpi.block.spans import complement
from sdpi.block.verify import is_blank
from sdpi.errors import DamagedVolumeError, InputError
from sdpi.layouts.card_map import CardMap
from sdpi.layouts.layout import Layout, Region
from sdpi.volume.values import Settings

log = logging.getLogger(__name__)


def fitted(image: BlockDevice, sectors: int, *, shrink: bool) -> BlockDevice:
    """Return the first `sectors` of an image, with tables that end there. It is not changed.

    With `shrink`, a volume gives up unused space at its end. An InputError says what is in the way.
    """
    changed = Overlay(image)
    layouts = list(CardMap(changed).layouts())
    if damage := [fault for layout in layouts for fault in layout.damage()]:
        raise InputError(damage[0])
    regions = [(layout, region) for layout in layouts for region in layout.regions()]
    if not regions:
        raise InputError("It holds no volume that sdpi knows, so none of it can be left out.")
    for layout, region in regions:
        if region.span.stop > (stop := layout.usable_sectors(sectors)):
            _fit_volume(layout, region, stop, shrink)
    claims = [claim for layout in layouts for claim in layout.claims()]
    for layout in layouts:
        layout.shrink(sectors)
    changed.truncate(sectors * SECTOR)
    unclaimed = complement(claims, range(sectors, image.sectors))
    if not all(_is_empty(image, span) for span in unclaimed):
        log.warning("The image has data past the card's end, outside any volume. It is left out.")
    return changed


def _fit_volume(layout: Layout, region: Region, stop: int, shrink: bool) -> None:
    title = region.title[0].upper() + region.title[1:]
    room, format = stop - region.span.start, layout.recognise(region)
    if room <= 0 or format is None:
        raise InputError(f"{title} needs a card of {region.span.stop * SECTOR:,} bytes.")
    cache = SectorCache(layout.card)
    try:
        driver = format.driver(region.window(cache), Settings(shape=region.shape))
        if (length := driver.length()) <= room:
            return
        if not driver.can_shrink:
            needed = (region.span.start + length) * SECTOR
            raise InputError(f"Its {driver.format} volume needs a card of {needed:,} bytes.")
        if harm := [problem.message for problem in driver.check() if not problem.harmless]:
            raise DamagedVolumeError(harm[0])
        driver.shrink(room)  # tried in any case, so that --fit is offered only if it will work
    except DamagedVolumeError as error:
        raise InputError(f"{title} is damaged, so it cannot be made smaller. {error}") from None
    if not shrink:
        raise InputError(
            f"The part that does not fit is unused. Add --fit to shrink {region.title}."
        )
    cache.barrier()


def _is_empty(image: BlockDevice, span: range) -> bool:
    pieces = (image.read(*run) for run in runs(span.start, len(span)))
    return all(piece == bytes(len(piece)) or is_blank(piece) for piece in pieces)
