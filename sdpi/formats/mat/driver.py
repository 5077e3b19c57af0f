"""The MAT driver: records in place of files."""

import errno
from collections.abc import Iterable, Iterator

from sdpi.block.device import BOOT_SIGNATURE, SECTOR
from sdpi.block.layers import Window
from sdpi.block.spans import complement
from sdpi.errors import os_error
from sdpi.formats.mat.appender import MatAppender
from sdpi.formats.mat.check import find_problems
from sdpi.formats.mat.formatting import plan_format
from sdpi.formats.mat.layout import BOOT_SECTOR, FIRST_SEGMENT_SECTOR, SIGNATURES, BootRecord
from sdpi.formats.mat.rotation import Rotation
from sdpi.formats.mat.segments import has_records
from sdpi.volume.driver import Driver
from sdpi.volume.records import STANDARD
from sdpi.volume.values import FormatPlan, FormatRequest, Problem, Settings, Usage


class MatDriver(Driver):
    """A rotating log."""

    format = "mat"
    has_records = True
    format_options = frozenset({"segment"})
    fits_partition = True
    unused_is_blank = True

    def __init__(self, device: Window, settings: Settings) -> None:
        super().__init__(device, settings)
        self._rotation = Rotation(device)

    def appender(self) -> MatAppender:
        self._rotation.require_sound()
        return MatAppender(self._rotation)

    def segments(self, salvage: bool) -> Iterator[Iterator[bytes]]:
        rotation = self._rotation
        if not salvage:
            rotation.require_sound()
        spans = [self._data_sectors] if rotation.damage() else rotation.ring.lap(rotation.next)
        return map(rotation.begin_reading().sectors_of, spans)

    @classmethod
    def detect(cls, device: Window) -> bool:
        boot = BootRecord.unpack(device.read(BOOT_SECTOR))
        is_boot_record = boot.boot_signature == BOOT_SIGNATURE or not any(boot.before + boot.after)
        return boot.signature in SIGNATURES and is_boot_record

    @classmethod
    def plan_format(cls, device: Window, request: FormatRequest) -> FormatPlan:
        return plan_format(device, request)

    def describe(self) -> dict[str, object]:
        boot = self._rotation.boot
        return {
            "segment_sectors": boot.segment_sectors,
            "segments": len(self._rotation.ring) if boot.segment_sectors else 0,
            "next_segment_sector": boot.next_segment,
            "record_capacity": len(self._data_sectors) * STANDARD.per_sector,
        }

    def usage(self) -> Usage:
        """Count as free what can be written before a record is lost."""
        rotation, total = self._rotation, len(self._data_sectors) * SECTOR
        if rotation.damage():
            return Usage(total, 0)
        current = rotation.current()
        room = rotation.room(current)
        # Two, because a power cut can leave the one after the current segment blank.
        ahead = rotation.ring.heads[current + 1 :][:2]
        wrapped = any(has_records(self.device, head) for head in ahead)
        return Usage(total, ((room.stop if wrapped else self.device.sectors) - room.start) * SECTOR)

    def used_sectors(self) -> Iterable[range]:
        unused = () if self._rotation.damage() else self._rotation.unused()
        return complement(unused, range(self.device.sectors))

    def check(self) -> Iterable[Problem]:
        return find_problems(self._rotation)

    def unsupported(self, what: str) -> OSError:
        message = (
            f"A MAT log does not have {what}, only records. "
            "Read them with `sdpi log export`, and add to them with `sdpi log append`"
        )
        return os_error(errno.ENOTSUP, message=message)

    @property
    def _data_sectors(self) -> range:
        return range(FIRST_SEGMENT_SECTOR, self.device.sectors)
