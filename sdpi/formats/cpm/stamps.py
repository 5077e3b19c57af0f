"""Date stamps. They belong to directory slots, so they must follow a file from slot to slot.

CP/M 3 and P2DOS keep them in every fourth entry, and DateStamper in a file of its own.
"""

from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import NamedTuple

from sdpi.formats.cpm.directory import Directory
from sdpi.formats.cpm.entries import DirEntry, Key, Kind
from sdpi.formats.cpm.geometry import ENTRY_SIZE, RECORD
from sdpi.volume import zones

DATESTAMPER = Key(0, b"!!!TIME&DAT")

_DAY_ZERO = date(1977, 12, 31)
_EARLIEST, _LATEST = datetime(1978, 1, 1), datetime(2077, 12, 31, 23, 59)
_NATIVE_SIZE, _NATIVE_TIME = 10, 4  # created, updated, a password's mode and a spare byte
_FILED_SIZE, _FILED_TIME = 15, 5  # created, accessed, modified; a check byte follows
_FILED_STRIDE = _FILED_SIZE + 1


class Stamp(NamedTuple):
    """One slot's stamps: `native` as CP/M 3 keeps them, and `filed` as DateStamper does."""

    native: bytes = bytes(_NATIVE_SIZE)
    filed: bytes = bytes(_FILED_SIZE)

    @classmethod
    def created(cls, moment: datetime) -> "Stamp":
        native, filed = _pack(moment)
        return cls((native * 2).ljust(_NATIVE_SIZE, b"\0"), filed * 3)

    def updated(self, moment: datetime) -> "Stamp":
        native, filed = _pack(moment)
        created = _native_time(self.native[:_NATIVE_TIME]) or _filed_time(self.filed[:_FILED_TIME])
        if created and created > (_filed_time(filed) or created):  # checkers take that for damage
            return Stamp(native * 2 + self.native[2 * _NATIVE_TIME :], filed * 3)
        return Stamp(
            self.native[:_NATIVE_TIME] + native + self.native[2 * _NATIVE_TIME :],
            self.filed[: 2 * _FILED_TIME] + filed,
        )

    @property
    def modified(self) -> datetime | None:
        return (
            _native_time(self.native[_NATIVE_TIME : 2 * _NATIVE_TIME])
            or _filed_time(self.filed[2 * _FILED_TIME :])
            or _native_time(self.native[:_NATIVE_TIME])
            or _filed_time(self.filed[:_FILED_TIME])
        )


class Stamps:
    def __init__(self, directory: Directory) -> None:
        self._directory = directory

    def read(self, slot: int) -> Stamp:
        stamp = Stamp()
        if (holder := self._stamp_entry_slot(slot)) is not None:
            stamp = stamp._replace(native=self._directory.entries[holder].pack()[_native(slot)])
        if (position := self._record_position(slot)) is not None:
            stamp = stamp._replace(filed=self._directory.area.read(position, RECORD)[_filed(slot)])
        return stamp

    def write(self, entries: dict[int, DirEntry], stamps: dict[int, Stamp]) -> None:
        """Write directory entries, and stamps for their slots."""
        directory, changes = self._directory, dict(entries)
        for slot, stamp in stamps.items():
            if (holder := self._stamp_entry_slot(slot)) is not None:
                raw = bytearray(changes.get(holder, directory.entries[holder]).pack())
                raw[_native(slot)] = stamp.native
                changes[holder] = DirEntry.unpack(raw)
        directory.write(changes)
        for slot, stamp in stamps.items():
            if (position := self._record_position(slot)) is not None:
                directory.queue.commit()  # a stamp must not overtake its entry
                record = bytearray(directory.area.read(position, RECORD))
                record[_filed(slot)] = stamp.filed
                directory.area.write(position, _summed(record))

    def wrong_sums(self) -> dict[int, bytes]:
        """Find DateStamper's records whose sums are wrong: the right bytes, by position."""
        slots = range(0, self._directory.geometry.entries, RECORD // _FILED_STRIDE)
        positions = filter(None, map(self._record_position, slots))
        records = {at: self._directory.area.read(at, RECORD) for at in positions}
        return {at: _summed(record) for at, record in records.items() if record != _summed(record)}

    def is_stamp_file(self, key: Key) -> bool:
        return key == DATESTAMPER == self._directory.entries[0].key

    def _stamp_entry_slot(self, slot: int) -> int | None:
        holder, entries = slot | RECORD // ENTRY_SIZE - 1, self._directory.entries
        is_there = holder < len(entries) and entries[holder].kind(holder) is Kind.STAMPS
        return holder if is_there else None

    def _record_position(self, slot: int) -> int | None:
        directory = self._directory
        if not (self.is_stamp_file(DATESTAMPER) and (file := directory.file(DATESTAMPER))):
            return None
        geometry, offset = directory.geometry, slot * _FILED_STRIDE // RECORD * RECORD
        index, rest = divmod(offset, geometry.block_size)
        block = file.blocks[index] if offset < file.stored_size else 0
        position = block * geometry.block_size + rest
        is_data = geometry.directory_blocks <= block < geometry.blocks
        return position if is_data and directory.area.holds(position, RECORD) else None


def _native(slot: int) -> slice:
    start = 1 + slot % (RECORD // ENTRY_SIZE) * _NATIVE_SIZE
    return slice(start, start + _NATIVE_SIZE)


def _filed(slot: int) -> slice:
    start = slot * _FILED_STRIDE % RECORD
    return slice(start, start + _FILED_SIZE)


def _summed(record: bytes | bytearray) -> bytes:
    return bytes(record[:-1]) + bytes([sum(record[:-1]) % 256])


def _pack(moment: datetime) -> tuple[bytes, bytes]:
    """Both schemes keep local time, in BCD."""
    at = min(max(zones.local(moment).replace(tzinfo=None), _EARLIEST), _LATEST)
    day = (at.date() - _DAY_ZERO).days.to_bytes(2, "little")
    return day + bytes.fromhex(f"{at:%H%M}"), bytes.fromhex(f"{at:%y%m%d%H%M}")


def _native_time(raw: bytes) -> datetime | None:
    if days := int.from_bytes(raw[:2], "little"):
        with suppress(ValueError):  # such as filler
            day = _DAY_ZERO + timedelta(days)
            return datetime(day.year, day.month, day.day, int(raw[2:3].hex()), int(raw[3:].hex()))
    return None


def _filed_time(raw: bytes) -> datetime | None:
    if not any(raw):
        return None
    with suppress(ValueError):
        year, month, day, hour, minute = map(int, raw.hex(" ").split())
        year = _EARLIEST.year + (year - _EARLIEST.year) % 100
        return datetime(year, month, day, hour, minute)
    return None
