"""A MAT log as a Volume: records in place of files."""

import errno
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack
from itertools import chain, islice, takewhile
from math import inf
from typing import Any

from sdpi.block.device import SECTOR, BlockDevice
from sdpi.block.layers import Window
from sdpi.block.partitions import BOOT_SIGNATURE
from sdpi.block.spans import complement
from sdpi.block.verify import is_blank
from sdpi.errors import os_error
from sdpi.formats.mat.check import find_problems
from sdpi.formats.mat.formatting import plan_format
from sdpi.formats.mat.layout import BOOT_SECTOR, FIRST_SEGMENT_SECTOR, SIGNATURES, BootRecord
from sdpi.formats.mat.logger import Logger
from sdpi.formats.mat.payload import SENSOR, STANDARD, TIME, Moment, Payload, Row, unix_time
from sdpi.formats.mat.rotation import Rotation
from sdpi.formats.mat.segments import has_records, sectors_of
from sdpi.formats.model import FormatPlan, FormatRequest, Problem, Usage
from sdpi.formats.volume import Volume

_BATCH_SECTORS = 64


class MatVolume(Volume):
    """A rotating log. `logger` writes it, and `records` reads it."""

    format = "mat"
    _format_options = frozenset({"segment"})
    _fits_partition = True
    _unused_is_blank = True

    def __init__(self, device: Window, areas: Mapping[int, BlockDevice] | None = None) -> None:
        super().__init__(device, areas)
        self._rotation = Rotation(device)
        self._logger: Logger | None = None

    def logger(self, value_type: str = "i32") -> Logger:
        """Find the end of the log, ready to append "i32", "u32" or "f32" values."""
        self._require_open()
        self._device.require_writable()
        self._require_no_logger()
        self._rotation.require_sound()
        self._logger = Logger(self._rotation, value_type, self._guard)
        return self._logger

    def records(
        self,
        payload: Payload = STANDARD,
        *,
        since: Moment | None = None,
        until: Moment | None = None,
        sensors: Collection[int] = (),
        salvage: bool = False,
    ) -> Iterator[Any]:
        """Yield the records as named tuples, in the order in which they were written.

        `since` and `until` are both inclusive. `salvage` reads every sector of the partition,
        whatever the boot record says, and so may bring stale records too.
        """
        batches = self.batches(payload, since=since, until=until, sensors=sensors, salvage=salvage)
        return map(payload.record_type._make, chain.from_iterable(batches))

    def batches(
        self,
        payload: Payload = STANDARD,
        *,
        since: Moment | None = None,
        until: Moment | None = None,
        sensors: Collection[int] = (),
        salvage: bool = False,
    ) -> Iterator[list[Row]]:
        """Yield what `records` does as lists of plain tuples, which is faster."""
        spans = (map(payload.records_in, sectors) for sectors in self._spans(salvage))
        packed = chain.from_iterable(
            filter(None, span) if salvage else takewhile(bool, span) for span in spans
        )
        batches: Iterator[list[Row]] = map(
            payload.unpack, iter(lambda: b"".join(islice(packed, _BATCH_SECTORS)), b"")
        )
        if since is not None or until is not None:
            time = payload.column(TIME)
            first = -inf if since is None else unix_time(since)
            last = inf if until is None else unix_time(until)
            batches = ([row for row in rows if first <= row[time] <= last] for rows in batches)
        if sensors:
            sensor, wanted = payload.column(SENSOR), frozenset(sensors)
            batches = ([row for row in rows if row[sensor] in wanted] for rows in batches)
        return filter(None, batches)

    def raw_sectors(self, *, salvage: bool = False) -> Iterator[bytes]:
        """Yield the log's sectors as they are, oldest first. A blank one ends its segment."""
        select = filter if salvage else takewhile
        return chain.from_iterable(select(_is_written, span) for span in self._spans(salvage))

    def repair(self) -> list[Problem]:
        self._require_no_logger()
        return super().repair()

    def flush(self) -> None:
        if self._logger and not self._logger.closed:
            self._logger.flush()
        super().flush()

    def close(self) -> None:
        with ExitStack() as steps:
            steps.callback(super().close)
            if self._logger:
                self._logger.close()

    @classmethod
    def _detect(cls, device: Window) -> bool:
        boot = BootRecord.unpack(device.read(BOOT_SECTOR))
        is_boot_record = boot.boot_signature == BOOT_SIGNATURE or not any(boot.before + boot.after)
        return boot.signature in SIGNATURES and is_boot_record

    @classmethod
    def _plan_format(cls, device: Window, request: FormatRequest) -> FormatPlan:
        return plan_format(device, request)

    def _describe(self) -> dict[str, object]:
        boot = self._rotation.boot
        return {
            "segment_sectors": boot.segment_sectors,
            "segments": len(self._rotation.ring) if boot.segment_sectors else 0,
            "next_segment_sector": boot.next_segment,
            "record_capacity": len(self._data_sectors) * STANDARD.per_sector,
        }

    def _usage(self) -> Usage:
        """Count as free what can be written before a record is lost."""
        rotation, total = self._rotation, len(self._data_sectors) * SECTOR
        if rotation.damage():
            return Usage(total, 0)
        current = rotation.current()
        room = rotation.room(current)
        # Two, because a power cut can leave the one after the current segment blank.
        ahead = rotation.ring.heads[current + 1 :][:2]
        wrapped = any(has_records(self._device, head) for head in ahead)
        return Usage(
            total, ((room.stop if wrapped else self._device.sectors) - room.start) * SECTOR
        )

    def _used_sectors(self) -> Iterable[range]:
        unused = () if self._rotation.damage() else self._rotation.unused()
        return complement(unused, range(self._device.sectors))

    def _check(self) -> Iterable[Problem]:
        return find_problems(self._rotation)

    def _unsupported(self, what: str) -> OSError:
        message = (
            f"A MAT log does not have {what}, only records. "
            "Read them with `sdpi log export`, and add to them with `sdpi log append`"
        )
        return os_error(errno.ENOTSUP, message=message)

    @property
    def _data_sectors(self) -> range:
        return range(FIRST_SEGMENT_SECTOR, self._device.sectors)

    def _spans(self, salvage: bool) -> Iterator[Iterator[bytes]]:
        """Return a reader for each segment, oldest first."""
        self._require_open()
        rotation = self._rotation
        if not salvage:
            rotation.require_sound()
        spans = [self._data_sectors] if rotation.damage() else rotation.ring.lap(rotation.next)
        return (sectors_of(self._device, span) for span in spans)

    def _require_no_logger(self) -> None:
        if self._logger and not self._logger.closed:
            raise os_error(errno.EBUSY, message="A logger is open on this volume. Close it first")


def _is_written(sector: bytes) -> bool:
    return not is_blank(sector)
