"""Lay out an empty log, on a whole card or in a partition."""

import logging

from sdpi.block.layers import Window
from sdpi.errors import InputError
from sdpi.formats.mat.layout import (
    ADDRESSABLE_SECTORS,
    BOOT_SECTOR,
    DISK_SIGNATURE,
    FIRST_SEGMENT_SECTOR,
    PARTITION_START,
    PARTITION_TYPE,
    BootRecord,
    Ring,
)
from sdpi.volume.values import FormatPlan, FormatRequest, NewPartition

_USUAL_SEGMENT = 65536
_FEWEST_BY_DEFAULT = 16  # segments, so that a wrap takes only a small part of the log
_MOST_WITHOUT_WARNING = 65536


def plan_format(device: Window, request: FormatRequest) -> FormatPlan:
    if request.label:
        raise InputError("The mat format has no label. Drop --label.")
    whole_card = device.partition_start is None
    partition = device
    if whole_card:
        partition = Window(device, PARTITION_START, ADDRESSABLE_SECTORS - PARTITION_START)
    elif device.origin + device.sectors > ADDRESSABLE_SECTORS:
        raise InputError("A MAT log must end within the first 2 TiB. Choose another partition.")
    segment = _segment_size(
        partition.sectors - FIRST_SEGMENT_SECTOR, request.options.get("segment")
    )
    ring = Ring(partition.origin, partition.sectors, segment)
    _warn_of_extremes(ring)

    def write() -> None:
        device.erase(0, device.sectors)
        device.barrier()
        boot = BootRecord(next_segment=ring.pointer_to(0), segment_sectors=segment)
        partition.write(BOOT_SECTOR, boot.pack())

    span = range(partition.start, partition.start + partition.sectors)
    entry = NewPartition(span, active=True, disk_signature=DISK_SIGNATURE, with_chs=False)
    return FormatPlan(write, PARTITION_TYPE, entry if whole_card else None)


def _segment_size(room: int, wanted: int | None) -> int:
    if room < 1:
        raise InputError("There is no room for a record after the boot record. Use more sectors.")
    if wanted is None:
        share = max(1, room // _FEWEST_BY_DEFAULT)
        return min(_USUAL_SEGMENT, 1 << share.bit_length() - 1)
    if not isinstance(wanted, int) or not 1 <= wanted <= room:
        raise InputError(f"A segment can be 1 to {room:,} sectors here, not {wanted!r}.")
    return wanted


def _warn_of_extremes(ring: Ring) -> None:
    warn = logging.getLogger(__name__).warning
    if len(ring) == 1:
        warn("With one segment, the log loses all its records each time it fills.")
    elif len(ring) > _MOST_WITHOUT_WARNING:
        warn(
            f"This makes {len(ring):,} segments, and an export or a backup reads a sector of "
            "each. A larger --segment is faster."
        )
