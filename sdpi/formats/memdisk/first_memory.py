"""Work out the number of a volume's first memory, which MEM/1 does not record."""

from collections.abc import Iterator, Mapping
from contextlib import suppress

from sdpi.block.device import BlockDevice
from sdpi.errors import DamagedVolumeError
from sdpi.formats.memdisk.catalog import Catalog
from sdpi.formats.memdisk.layout import (
    I2C_EEPROMS,
    LARGEST_VOLUME,
    MEMORY,
    VOLUME_HEADER,
    Header,
    Marker,
    area_bytes,
)
from sdpi.formats.memdisk.memories import Memories


def find_base(device: BlockDevice, chips: Mapping[int, BlockDevice]) -> int:
    """Take the first number that the volume's own pointers confirm, or else the likeliest."""
    volume = Header.unpack(device.read(0), VOLUME_HEADER)
    named = sorted(pointer // MEMORY for pointer in (volume.next, volume.first) if pointer)
    is_eeprom = any(memory in I2C_EEPROMS for memory in (*named, *chips))
    likely = [
        base
        for base in dict.fromkeys([*[I2C_EEPROMS.start] * is_eeprom, 0, *named])
        if base not in chips
    ]
    for base in _bases_that_reach(volume.next, device, chips, likely):
        if _is_parent_of_root(Memories(device, base, chips), volume):
            return base
    marker = Marker.find(volume)
    # A real free count can also have no chain, so accept only a marker that makes sense.
    if marker and (volume.length > LARGEST_VOLUME or marker.sectors <= device.sectors):
        return marker.base
    reaching = [base for base in likely if _reaches(Memories(device, base, chips), named)]
    # The root and the free chain may both begin in a later memory than the first.
    below = _bases_that_reach(volume.first or volume.next, device, chips, reaching)
    adding_up = (
        memories
        for base in dict.fromkeys([*reaching, *below])
        if _reaches(memories := Memories(device, base, chips), named)
        and _free_chain_adds_up(memories, volume)
    )
    if confirmed := _first_sound(adding_up):
        return confirmed.base
    if is_eeprom and I2C_EEPROMS.start in likely:  # a chip is missing, most likely
        return I2C_EEPROMS.start
    return next(iter(reaching or [base for base in named if base in likely]), 0)


def _bases_that_reach(
    pointer: int, device: BlockDevice, chips: Mapping[int, BlockDevice], likely: list[int]
) -> Iterator[int]:
    memory = pointer // MEMORY
    if not pointer:
        return
    yield from likely
    if memory in chips:
        with suppress(DamagedVolumeError):
            chip = Memories(chips[memory], memory, {})
            memory = Header.unpack(chip.read(pointer, Header.SIZE)).parent // MEMORY
    count = -(-min(device.size, LARGEST_VOLUME) // MEMORY)
    yield from (base for base in range(memory, max(-1, memory - count), -1) if base not in chips)


def _is_parent_of_root(memories: Memories, volume: Header) -> bool:
    try:
        first_entry = Header.unpack(memories.read(volume.next, Header.SIZE))
    except DamagedVolumeError:
        return False
    return first_entry.parent == memories.origin + VOLUME_HEADER


def _reaches(memories: Memories, named: list[int]) -> bool:
    return all(any(n * MEMORY in bank.addresses for bank in memories.banks) for n in named)


def _first_sound(candidates: Iterator[Memories]) -> Memories | None:
    """Prefer one whose files can all be followed: a short free chain proves little."""
    first = None
    for memories in candidates:
        first = first or memories
        with suppress(DamagedVolumeError):
            if not any(node.fault for node in Catalog(memories).nodes()):
                return memories
    return first


def _free_chain_adds_up(memories: Memories, volume: Header) -> bool:
    try:
        return sum(map(area_bytes, memories.areas(volume.first))) == volume.length
    except DamagedVolumeError:
        return False
