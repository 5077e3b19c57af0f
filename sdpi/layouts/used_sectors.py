"""Work out which of a card's sectors matter, for a backup or a restore."""

from dataclasses import dataclass, field

from sdpi.block.device import BlockDevice
from sdpi.block.spans import complement, merge, without
from sdpi.block.verify import is_blank
from sdpi.errors import NoCardError
from sdpi.layouts.card_map import CardMap, Found
from sdpi.layouts.registry import LAYOUTS
from sdpi.volume.values import MISSING_DATA, Settings

_FIRST_PARTITION = 8192  # its start on a new card; other tools start it earlier


@dataclass
class UsedSectors:
    #: Everything but what a recognised, sound volume shows to be unused.
    needed: list[range] = field(default_factory=list)
    #: Unused sectors that their format requires to be blank.
    blank: list[range] = field(default_factory=list)
    #: The sectors by which the card's volumes are recognised.
    marks: set[int] = field(default_factory=set)
    #: For each volume that must be copied in full, the reason.
    notes: list[str] = field(default_factory=list)
    #: Whether any volume was recognised.
    recognised: bool = False
    #: Whether the card or image ends before some file does.
    cut_short: bool = False


def find_used_sectors(device: BlockDevice, settings: Settings | None = None) -> UsedSectors:
    """Work out what a copy of the card must hold. Whatever is in doubt is needed."""
    card = range(device.sectors)
    # These are always needed, or a stale volume could show through a restored card.
    result = UsedSectors(
        marks={n for kind in LAYOUTS for n in kind.load()(device).possible_starts()}
    )
    try:
        unused = _find_unused(CardMap(device, settings), result)
    except NoCardError:
        raise
    except OSError as error:
        result.notes.append(f"The card's layout cannot be read. {error}")
        unused = []
    result.needed += [range(lba, lba + 1) for lba in result.marks]
    result.needed = merge(result.needed + complement(unused, card))
    result.blank = without(result.blank, result.needed, card)
    return result


def _find_unused(card_map: CardMap, result: UsedSectors) -> list[range]:
    device, layouts = card_map.card, list(card_map.layouts())
    volumes = {found.span.start: found for found in card_map.all_volumes()}
    for found in volumes.values():
        result.marks.update(found.layout.signatures(found.region)[:1])
    result.recognised = bool(volumes)
    if damage := [fault for layout in layouts for fault in layout.damage()]:
        result.notes += damage
        return []
    regions = [region for layout in layouts for region in layout.regions()]
    for span in (span for layout in layouts for span in layout.evidence()):
        result.needed.append(range(span.start, min(span.stop, device.sectors)))
    divided = {region.within for region in regions}
    for span in (region.span for region in regions):
        if span.start not in volumes and span not in divided:
            result.needed.append(range(span.start, min(span.stop, device.sectors)))
    unused = []
    for found in volumes.values():
        whole = found.span
        used = _used(found, device, result) or [whole]
        result.needed += used
        unused.append(whole)
        if found.format.driver.unused_is_blank:
            result.blank.append(whole)
    # Only on a card that a layout has to itself: elsewhere, space between volumes is unknown.
    present = [layout for layout in layouts if layout.claims()]
    if len(present) == 1 and (idle := list(present[0].idle_sectors())):
        unused += idle if 0 in volumes or _begins_blank(device) else ()
    return unused


def _begins_blank(device: BlockDevice) -> bool:
    """Sector 0 alone cannot tell: ext4 and others leave it empty, and a table can be lost."""
    return is_blank(device.read(0, min(device.sectors, _FIRST_PARTITION + 1)))


def _used(found: Found, device: BlockDevice, result: UsedSectors) -> list[range] | None:
    try:
        volume = found.open()
        problems = volume.check()
        result.cut_short |= any(problem.kind == MISSING_DATA for problem in problems)
        harm = [problem.message for problem in problems if not problem.harmless]
        harm += filter(None, [found.layout.refusal(found.region)])
        if not harm:
            return volume.used_sectors()
    except NoCardError:
        raise
    except OSError as error:
        harm = [str(error)]
        result.cut_short |= found.region.span.stop > device.sectors  # even its tables are cut
    name = f"Volume {found.number}" if found.slice is None else f"Slice {found.slice}"
    result.notes.append(f"{name} is taken whole. {harm[0]}")
    return None
