"""Format a volume: a header, and one free area in each memory."""

import logging
import re
from datetime import datetime

from sdpi.block.device import BlockDevice
from sdpi.errors import InputError
from sdpi.formats.memdisk.layout import (
    I2C_EEPROMS,
    LARGEST_VOLUME,
    MEMORY,
    SMALLEST_AREA,
    VOLUME_HEADER,
    Header,
    Link,
    Signature,
    area_bytes,
    chain_head,
    chain_links,
    encode_label,
    entry_size,
)
from sdpi.formats.memdisk.memories import Memories, by_memory
from sdpi.volume.values import FormatPlan, FormatRequest

_ERASED = b"\xff"


def plan_format(device: BlockDevice, request: FormatRequest) -> FormatPlan:
    options = request.options
    has_eeproms = any(number in I2C_EEPROMS for number in request.settings.areas)
    base = options.get("base", I2C_EEPROMS.start if has_eeproms else 0)
    name = options.get("name", "EE0" if base in I2C_EEPROMS else "SD0")
    if not re.fullmatch("[!-~]{3}", name):
        raise InputError(f"A physical name is three ASCII characters, such as EE0, not {name!r}.")
    label = encode_label("MEMDISK" if request.label is None else request.label)
    memories = Memories(device, base, request.settings.areas)
    memories.require_writable()
    header_end = VOLUME_HEADER + entry_size(label)
    extents = [bank.addresses[:LARGEST_VOLUME] for bank in memories.banks]
    for extent, least in zip(
        extents, [header_end, *[0] * len(request.settings.areas)], strict=True
    ):
        if len(extent) < least + SMALLEST_AREA:
            raise InputError(
                f"Memory {extent.start // MEMORY:04X} has {len(extent)} bytes, "
                f"and needs at least {least + SMALLEST_AREA}."
            )
    free = [extents[0][header_end:], *extents[1:]]
    chain = [area for run in free for area in by_memory(run) if len(area) >= SMALLEST_AREA]
    header = Header(
        size=entry_size(label) - Link.SIZE,
        length=sum(map(area_bytes, chain)),
        first=chain_head(chain),
    ).dated(options.get("date") or datetime.now())

    def write() -> None:
        if len(extents[0]) < device.size:
            logging.getLogger(__name__).warning(
                "The volume takes only the first %s KiB.", f"{len(extents[0]) >> 10:,}"
            )
        for extent in extents:
            if len(extent) <= MEMORY:  # a chip's dump, which a programmer expects erased
                memories.write(extent.start, _ERASED * len(extent))
        for address, link in chain_links(chain).items():
            memories.write(address, link.pack())
        memories.barrier()
        signature = Signature(physical_name=name.encode())
        memories.write(memories.origin, signature.pack() + header.pack_with(label))

    return FormatPlan(write)
