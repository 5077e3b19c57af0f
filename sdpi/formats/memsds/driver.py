"""The driver of one Mem-SDS virtual disk."""

import errno
import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from functools import cached_property

from sdpi.block.device import SECTOR
from sdpi.block.layers import Window
from sdpi.errors import InputError, os_error
from sdpi.formats.memsds import layout
from sdpi.formats.memsds.layout import SLOTS, TABLE, Header, Slot, pack_name, unpack_name
from sdpi.formats.memsds.table import SlotTable, blank_table
from sdpi.volume.driver import Driver, FileBody, no_room_to_replace
from sdpi.volume.source import Source
from sdpi.volume.values import (
    Details,
    Entry,
    FormatPlan,
    FormatRequest,
    Place,
    Problem,
    Usage,
)
from sdpi.volume.whole_file import WholeFile

log = logging.getLogger(__name__)


class MemSdsDriver(Driver):
    """Names are matched exactly, and may repeat. "@12" means slot 12."""

    format = "memsds"
    keeps_load = True
    slot_count = SLOTS
    max_file_size = layout.SLOT_BYTES
    default_size = layout.DISKS * layout.DISK_STRIDE * SECTOR
    needs_sdhc = True

    @classmethod
    def detect(cls, device: Window) -> bool:
        return device.read(0).startswith(layout.MAGIC)

    @classmethod
    def plan_format(cls, device: Window, request: FormatRequest) -> FormatPlan:
        disk = request.index or 0
        if device.size < layout.DISK_SECTORS * SECTOR:
            needed = (device.start + layout.DISK_SECTORS) * SECTOR
            raise os_error(errno.ENOSPC, message=f"Mem-SDS disk {disk} needs {needed:,} bytes")
        label = layout.default_label(disk) if request.label is None else request.label
        header = Header(label=pack_name(label))

        def write() -> None:
            device.write(TABLE.start, blank_table())
            device.barrier()
            device.write(0, header.pack())

        return FormatPlan(write)

    @cached_property
    def _table(self) -> SlotTable:
        return SlotTable(self.queue)

    def _header(self) -> Header:
        return Header.unpack(self.device.read(0))

    def label(self) -> str:
        return unpack_name(self._header().label)

    def set_label(self, label: str) -> None:
        self.device.write(0, replace(self._header(), label=pack_name(label)).pack())

    def describe(self) -> dict[str, object]:
        date = layout.unpack_date(self._header().date)
        return {
            "date": date and date.isoformat(),
            "slots": SLOTS,
            "free_slots": len(self._table.empty()),
        }

    def usage(self) -> Usage:
        return Usage(SLOTS * layout.SLOT_BYTES, len(self._table.empty()) * layout.SLOT_BYTES)

    def used_sectors(self) -> list[range]:
        return [range(1), TABLE, *(slot.data for slot in self._table.live().values())]

    def check(self) -> Iterator[Problem]:
        if self.device.sectors < layout.DISK_SECTORS:
            yield Problem("short-card", "The card or image ends before the disk's last slot.")
        if (stated := self._header().table_sectors) != len(TABLE):
            yield Problem("bad-header", f"The header gives {stated} table sectors, not 16.")
        if self.device.sectors >= TABLE.stop:
            yield from self._table.problems()

    def split(self, path: str) -> list[str]:
        if path in ("", "/", "."):
            return []
        return [path if self._named(path) else path.removeprefix("/")]

    def join(self, directory: Entry, name: str) -> str:
        return name

    def fold(self, name: str) -> str:
        return name

    def require_name(self, name: str) -> None:
        pack_name(name)

    def children(self, directory: Entry) -> list[Entry]:
        return [self._entry(number) for number in self._table.live()]

    def child(self, directory: Entry, name: str) -> Entry | None:
        if (number := _slot_number(name)) is not None:
            return self._entry(number) if number in self._table.live() else None
        numbers = self._named(name)
        if len(numbers) > 1:
            choices = " or ".join(f"@{number}" for number in numbers)
            raise InputError(f"Several slots are named {name!r}. Say {choices}.")
        return self._entry(numbers[0]) if numbers else None

    def body(self, entry: Entry) -> FileBody:
        data = self._table.read(entry.ref)
        if len(data) < self._table.slots[entry.ref].stated_size:
            log.warning("%s", self._table.shortfall(entry.ref))
        return WholeFile(self, entry, data)

    def place_in_slot(self, name: str, slot: int) -> Place:
        name = "".join(self.split(name))
        if _slot_number(name) not in (None, slot):
            raise InputError(f"{name} and slot {slot} are different slots. Give one of them.")
        old = self.child(self.root(), f"@{_checked(slot)}")
        if old and name not in (old.name, old.locator):
            advice = f"Slot {slot} holds {old.name!r}. Pick another, or `sdpi rm @{slot}` first"
            raise os_error(errno.EEXIST, message=advice)
        return Place(self.root(), name, old)

    def store(self, place: Place, source: Source, details: Details) -> None:
        table = self._table
        number = self._slot_for(place, details.slot)
        slot = table.slots[number] if place.old else Slot(_new_name(place.name, number), load=0)
        load = slot.load if details.load is None else details.load
        _require_fit(load, source.size)
        date = layout.pack_date(details.modified)
        slot = replace(slot, load=load, length=source.size % layout.SLOT_BYTES, date=date)
        needs_spare = source.size > 0 and table.overwrites_itself(number)
        spare = table.spare() if needs_spare else None
        if needs_spare and spare is None and not details.in_place:
            raise no_room_to_replace(place.name)
        data = source.read()
        self.device.require_range(layout.home(number if spare is None else spare).stop - 1, 1)
        table.vacate(number)
        if spare is not None:
            table.write(number, slot, data, lodging=spare)
        elif needs_spare:
            # A cut then loses the image, but cannot garble it.
            table.set(number, Slot.blank(number))
        table.write(number, slot, data)

    def remove(self, entry: Entry) -> None:
        self._table.set(entry.ref, Slot.blank(entry.ref))

    def rename(self, entry: Entry, place: Place) -> None:
        table, old = self._table, entry.ref
        new = place.old.ref if place.old else _slot_number(place.name)
        slot = table.slots[old]
        if _slot_number(place.name) is None:
            slot = replace(slot, name=_new_name(place.name, old))
        if new in (None, old):
            table.set(old, slot)
            return
        data = table.read(old)
        table.vacate(_checked(new))
        table.set(new, slot)  # the image changes slots in this one write; its sectors follow
        table.set(old, Slot.blank(old))
        if not table.overwrites_itself(new):
            table.write(new, slot, data)

    def set_modified(self, entry: Entry, modified: datetime) -> None:
        slot = self._table.slots[entry.ref]
        self._table.set(entry.ref, replace(slot, date=layout.pack_date(modified)))

    def _named(self, name: str) -> list[int]:
        return [n for n, slot in self._table.live().items() if unpack_name(slot.name) == name]

    def _entry(self, number: int) -> Entry:
        slot = self._table.slots[number]
        name = unpack_name(slot.name) or f"@{number}"
        return Entry(
            name,
            name,
            slot.size,
            modified=layout.unpack_date(slot.date),
            load=slot.load,
            slot=number,
            unique_path=f"@{number}",
            ref=number,
        )

    def _slot_for(self, place: Place, asked: int | None) -> int:
        for number in (place.old and place.old.slot, asked, _slot_number(place.name)):
            if isinstance(number, int):
                return _checked(number)
        if empty := self._table.empty():
            return empty[0]
        advice = f"All {SLOTS} slots are in use. Remove one, or use another virtual disk with -V"
        raise os_error(errno.ENOSPC, place.name, advice)


def _slot_number(name: str) -> int | None:
    return int(name[1:]) if re.fullmatch("@[0-9]{1,9}", name) else None


def _checked(number: int) -> int:
    if not 0 <= number < SLOTS:
        raise InputError(f"There is no slot {number}: they run from 0 to {SLOTS - 1}.")
    return number


def _new_name(name: str, number: int) -> bytes:
    if not name:
        raise InputError("A Mem-SDS image needs a name.")
    return pack_name(name if _slot_number(name) is None else layout.blank_name(number))


def _require_fit(load: int, size: int) -> None:
    if not 0 <= load < layout.EMPTY:
        raise InputError(f"Mem-SDS load addresses run from 0x0000 to 0xFFFE, not 0x{load:04X}.")
    if load + size > layout.MEMORY_BYTES:
        raise InputError(
            f"{size} bytes from 0x{load:04X} end at 0x{load + size - 1:X}, past 0xFFFF. "
            "Give a lower --address."
        )
