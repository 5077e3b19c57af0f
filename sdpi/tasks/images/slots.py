"""Give a batch of images their slots, on a format whose slots the user can choose."""

import errno
import logging
import re
from collections.abc import Callable

from sdpi.errors import os_error
from sdpi.tasks.images.saving import Saving
from sdpi.volume import Volume

log = logging.getLogger(__name__)


def slot_count(volume: Volume) -> int:
    with volume.reading() as driver:
        return driver.slot_count


def assign_slots(volume: Volume, savings: list[Saving]) -> None:
    """Replace an image of the same name; else use the slot asked for; else any empty one."""
    occupants = {entry.slot: entry.name for entry in volume.scandir()}
    for saving in savings:
        saving.path = _storable(volume, saving)
    chosen: dict[int, int] = {}  # a position in `savings`, to its slot
    free = list(range(slot_count(volume)))
    preferences: tuple[Callable[[Saving, int], bool], ...] = (
        lambda saving, slot: slot == saving.slot and occupants.get(slot) == saving.path,
        lambda saving, slot: occupants.get(slot) == saving.path,
        lambda saving, slot: slot == saving.slot and slot not in occupants,
        lambda saving, slot: slot not in occupants,
    )
    for suits in preferences:
        for n, saving in enumerate(savings):
            if n not in chosen and (slots := [slot for slot in free if suits(saving, slot)]):
                chosen[n] = slots[0]
                free.remove(slots[0])
    if short := len(savings) - len(chosen):
        advice = f"No empty slot for {short} of the images. Remove some, or pick a disk with -V"
        raise os_error(errno.ENOSPC, message=advice)
    for n, saving in enumerate(savings):
        if saving.slot not in (None, chosen[n]):
            log.warning(
                "%s goes in slot %d, not %d as before.", saving.path, chosen[n], saving.slot
            )
        saving.slot = chosen[n]
        if saving.path.startswith("/") or saving.path == ".":
            saving.path = "/" + saving.path  # the first slash only means the root


def _storable(volume: Volume, saving: Saving) -> str:
    """Make a name storable.

    A machine can write names that sdpi would refuse, and one of those must not stop a whole batch.
    """
    name = saving.path
    if saving.slot is not None:
        name = re.sub(r"[^ -~]|^@(?=[0-9]+$)", "_", name)
        if name != saving.path:
            log.warning("The name %r cannot be written, so it becomes %r.", saving.path, name)
    with volume.reading() as driver:
        driver.require_name(name)
    return name
