"""Put a format on a card: check that it fits, remove the old signatures, then write it."""

from sdpi.block.device import SECTOR, BlockDevice
from sdpi.block.layers import Window
from sdpi.block.partitions import BOOT_SIGNATURE, Partition, read_table, set_type
from sdpi.block.spans import overlap
from sdpi.errors import InputError
from sdpi.formats.model import FormatRequest
from sdpi.formats.registry import Found, driver_for, find_virtual_disks, find_volumes
from sdpi.interrupts import hold_interrupt

_BACKUP_BOOT_SECTORS = (6, 12)  # FAT32's and exFAT's, from which a PC would revive the volume


class Formatting:
    """One format job. Making it writes nothing, and raises if the job cannot be done."""

    def __init__(self, device: BlockDevice, request: FormatRequest) -> None:
        self._device = device
        self._driver = driver = driver_for(request.name)
        self._partition: Partition | None = None
        self._areas = request.areas
        for option in request.options.keys() - driver._format_options:
            raise InputError(f"The {request.name} format has no {option.replace('_', '-')} option.")
        device.require_writable()
        self._window, index = self._choose_window(request)
        self.index = index or 0
        scoped = FormatRequest(request.name, request.label, index, request.options, request.areas)
        self._plan = driver._plan_format(self._window, scoped)
        self.needs_sdhc = driver._needs_sdhc
        #: The numbers of the volumes that will be lost; None if everything on the card is.
        self.victims: list[int] | None = None
        self._doomed: list[Found]
        volumes, disks = list(find_volumes(device)), list(find_virtual_disks(device))
        if self._partition:
            inside = self._partition.span
            self._doomed = [f for f in volumes + disks if f.window.start in inside]
            self.victims = sorted({self.index, *(f.number for f in volumes if f in self._doomed)})
        elif index is None:
            self._doomed = volumes + disks  # some disks are hidden behind a partition's number
        else:
            self._doomed = [f for f in volumes if f.driver is not driver]
            if not self._collides(self._doomed):
                self._doomed, self.victims = [], [index]

    def run(self) -> None:
        with hold_interrupt():
            try:
                self._write()
            except BaseException as error:
                self._device.abandon(error)
                raise

    def _write(self) -> None:
        self._remove_signatures()
        self._device.barrier()
        self._plan.write()
        if self._partition and self._plan.partition_type is not None:
            set_type(self._device, self._partition, self._plan.partition_type)
        for device in (self._device, *self._areas.values()):
            device.flush()

    def _choose_window(self, request: FormatRequest) -> tuple[Window, int | None]:
        index, disks = request.index, self._driver._virtual_disks
        if disks:
            index = index or 0
            if not 0 <= index < len(disks):
                raise InputError(f"Virtual disks run from 0 to {len(disks) - 1}, not to {index}.")
            return Window(self._device, disks[index].start, len(disks[index])), index
        if index is None:
            return Window(self._device), None
        table = read_table(self._device)
        self._partition = (
            next((p for p in table.partitions if p.index == index), None) if table else None
        )
        if self._partition is None and (table or index or any(find_virtual_disks(self._device))):
            raise InputError(f"There is no partition {index}. Drop -V to format the whole card.")
        if self._partition is None:
            return Window(self._device), None
        if not self._driver._fits_partition:
            raise InputError(f"The {request.name} format takes the whole card. Drop -V.")
        return Window(self._device, self._partition.start, self._partition.sectors), index

    def _collides(self, others: list[Found]) -> bool:
        """Tell whether another layout has the virtual disk's sectors, or its number."""
        claimed = [found.span for found in others]
        if table := read_table(self._device):
            if table.kind != "mbr" or table.damage:
                return True
            claimed += [partition.span for partition in table.partitions]
            claimed += [range(lba, lba + 1) for lba in table.header_sectors]
        wanted = self._driver._virtual_disks[self.index]
        has_number = any(found.number == self.index for found in others)
        return has_number or any(overlap(wanted, span) for span in claimed)

    def _remove_signatures(self) -> None:
        device = self._device
        starts = {found.window.start for found in self._doomed} | {self._window.start}
        marks = set(starts)
        if self.victims is None and (table := read_table(device)):
            marks.update(table.header_sectors)
        for start in starts:
            first = device.read(start)
            for backup in (start + offset for offset in _BACKUP_BOOT_SECTORS):
                is_boot_record = first.endswith(BOOT_SIGNATURE) and backup < device.sectors
                if is_boot_record and device.read(backup) == first:
                    marks.add(backup)
        for lba in marks:
            device.write(lba, bytes(SECTOR))
