"""The address space of a volume: byte reads and writes by pointer, over one or more devices."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from sdpi.block.device import SECTOR, BlockDevice, Buffer, sectors_for
from sdpi.errors import DamagedVolumeError, InputError
from sdpi.formats.memdisk.layout import MAX_STRUCTURES, MEMORY, Link

_LONGEST_CHAIN = 2 * MAX_STRUCTURES  # free areas can outnumber the structures between them


class MissingMemoryError(DamagedVolumeError):
    """A pointer names a memory that no device holds."""


class Bank(NamedTuple):
    """One device, and the pointers that lead into it."""

    device: BlockDevice
    addresses: range


class Memories:
    """The first device from memory `base` upward, and each further chip from its own number."""

    def __init__(self, first: BlockDevice, base: int, chips: Mapping[int, BlockDevice]) -> None:
        devices = [(base, first), *sorted(chips.items())]
        numbers = [number for number, _ in devices]
        for number in numbers:
            if not 0 <= number < MEMORY:
                raise InputError(f"A memory's number runs from 0 to FFFF, not to {number:X}.")
        if base in chips:
            raise InputError(f"Memory {base:04X} is the volume's first. Drop its --area.")
        self.base = base
        self.banks = []
        for number, device in devices:
            start = number * MEMORY
            limit = min((n for n in numbers if n > number), default=MEMORY) * MEMORY
            self.banks.append(Bank(device, range(start, min(start + device.size, limit))))

    @property
    def origin(self) -> int:
        """The pointer to the volume's first byte."""
        return self.base * MEMORY

    def span(self, address: int, size: int) -> range:
        """Return the addresses of a structure, which must lie inside one memory."""
        memory, offset = divmod(address, MEMORY)
        if offset + size > MEMORY or address + size > self._bank(address).addresses.stop:
            raise DamagedVolumeError(
                f"The structure at {address:08X} runs past the end of memory {memory:04X}."
            )
        return range(address, address + size)

    def read(self, address: int, count: int) -> bytes:
        self.span(address, count)
        device, addresses = self._bank(address)
        lba, skip = divmod(address - addresses.start, SECTOR)
        return device.read(lba, sectors_for(skip + count))[skip : skip + count]

    def gather(self, areas: list[range], offset: int, count: int) -> bytes:
        """Read a part of the file that these areas hold."""
        return b"".join(self.read(p.start, len(p)) for p in locate(areas, offset, count))

    def write(self, address: int, data: Buffer) -> None:
        device, addresses = self._bank(address)
        lba, skip = divmod(address - addresses.start, SECTOR)
        last, used = divmod(address - addresses.start + len(data), SECTOR)
        before = device.read(lba)[:skip] if skip else b""
        after = device.read(last)[used:] if used else b""
        device.write(lba, b"".join((before, data, after)))

    def barrier(self) -> None:
        for bank in self.banks:
            bank.device.barrier()

    def require_writable(self) -> None:
        for bank in self.banks:
            bank.device.require_writable()

    def areas(self, first: int) -> Iterator[range]:
        """Follow a chain of areas. Each is yielded before its link is trusted."""
        seen: set[int] = set()
        address = first
        while address:
            if address in seen or len(seen) > _LONGEST_CHAIN:
                raise DamagedVolumeError(f"The chain of areas loops at {address:08X}.")
            seen.add(address)
            link = Link.unpack(self.read(address, Link.SIZE))
            if not link.size:
                raise DamagedVolumeError(f"There is no area at {address:08X}.")
            yield self.span(address, Link.SIZE + link.size)
            address = link.next

    def _bank(self, address: int) -> Bank:
        memory = address // MEMORY
        for bank in self.banks:
            if memory * MEMORY in bank.addresses:
                return bank
        raise MissingMemoryError(
            f"Pointer {address:08X} leads to memory {memory:04X}, which is not here. "
            f"If that is another chip, add --area {memory:04X}=FILE."
        )


def by_memory(addresses: range) -> Iterator[range]:
    """Cut addresses where one memory ends and the next begins."""
    start = addresses.start
    while start < addresses.stop:
        stop = min(addresses.stop, (start // MEMORY + 1) * MEMORY)
        yield range(start, stop)
        start = stop


def locate(areas: list[range], offset: int, count: int) -> Iterator[range]:
    """Yield the addresses of a part of a file, as far as its areas reach."""
    for area in areas:
        data = area[Link.SIZE :]
        if piece := data[offset : offset + count]:
            yield piece
        offset, count = max(0, offset - len(data)), count - len(piece)
        if not count:
            return
