"""Work out which of a card's sectors matter, for a backup or a restore."""

from dataclasses import dataclass, field

from sdpi.block.device import BlockDevice
from sdpi.block.partitions import read_table
from sdpi.block.spans import complement, merge, without
from sdpi.block.verify import is_blank
from sdpi.errors import NoCardError
from sdpi.formats.model import MISSING_DATA
from sdpi.formats.registry import Found, driver_for, find_virtual_disks, find_volumes

_FIRST_PARTITION = 8192  # where a new card's begins, and later than other tools put it


@dataclass
class Survey:
    #: Everything but what a recognised, sound volume shows to be unused.
    needed: list[range] = field(default_factory=list)
    #: Unused sectors that their format requires to be blank.
    blank: list[range] = field(default_factory=list)
    #: The sectors by which the card's volumes are recognised.
    marks: set[int] = field(default_factory=set)
    #: Why a volume is taken whole.
    notes: list[str] = field(default_factory=list)
    #: Whether any volume was recognised.
    recognised: bool = False
    #: Whether the card or image ends before some file does.
    cut_short: bool = False


def survey(device: BlockDevice) -> Survey:
    """Survey a card. Whatever is in doubt is needed."""
    card = range(device.sectors)
    # Where a virtual disk could start is always needed, or a stale one could show through.
    starts = {disk.start for disk in driver_for("memsds")._virtual_disks if disk.start in card}
    result = Survey(marks=starts)
    try:
        unused = _find_unused(device, result)
    except NoCardError:
        raise
    except OSError as error:
        result.notes.append(f"The card's layout cannot be read. {error}")
        unused = []
    result.needed += [range(lba, lba + 1) for lba in result.marks]
    result.needed = merge(result.needed + complement(unused, card))
    result.blank = without(result.blank, result.needed, card)
    return result


def _find_unused(device: BlockDevice, result: Survey) -> list[range]:
    everything = (*find_volumes(device), *find_virtual_disks(device))
    volumes = {found.window.start: found for found in everything}
    result.marks.update(volumes)
    result.recognised = bool(volumes)
    table = read_table(device)
    if table and table.damage:
        result.notes += table.damage
        return []
    for partition in table.partitions if table else ():
        if partition.start not in volumes:
            end = min(partition.start + partition.sectors, device.sectors)
            result.needed.append(range(partition.start, end))
    unused = []
    for found in volumes.values():
        whole = found.span
        used = _used(found, result) or [whole]
        result.needed += used
        unused.append(whole)
        if found.driver._unused_is_blank:
            result.blank.append(whole)
    # Only a card that a format has to itself: elsewhere, space between volumes is unknown.
    drivers = {found.driver for found in volumes.values()}
    if len(drivers) == 1 and not table and (0 in volumes or _begins_blank(device)):
        unused += drivers.pop()._idle_sectors(device)
    return unused


def _begins_blank(device: BlockDevice) -> bool:
    """Sector 0 alone cannot tell: ext4 and others leave it empty, and a table can be lost."""
    return is_blank(device.read(0, min(device.sectors, _FIRST_PARTITION + 1)))


def _used(found: Found, result: Survey) -> list[range] | None:
    try:
        volume = found.driver(found.window)
        problems = volume.check()
        result.cut_short |= any(problem.kind == MISSING_DATA for problem in problems)
        harm = [problem.message for problem in problems if not problem.harmless]
        if not harm:
            return volume.used_sectors()
    except NoCardError:
        raise
    except OSError as error:
        harm = [str(error)]
    result.notes.append(f"Volume {found.number} is taken whole. {harm[0]}")
    return None
