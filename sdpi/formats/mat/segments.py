"""Read a segment, find its end in a few reads, and blank it."""

from bisect import bisect_left
from collections.abc import Callable, Iterator

from sdpi.block.device import SECTOR, BlockDevice
from sdpi.block.verify import is_blank
from sdpi.volume.records import STANDARD

#: The most sectors that a logger writes between barriers. A card reader may reorder them, so a
#: power cut can leave a hole among the log's last WRITE_RUN sectors, and nowhere else.
WRITE_RUN = 16
_LONGEST_READ = 256
_READ_GROWTH = 4


def sectors_of(device: BlockDevice, span: range) -> Iterator[bytes]:
    """Yield each sector. Reads start short, for the caller may stop at the first."""
    lba, length = span.start, 1
    while lba < span.stop:
        data = device.read(lba, min(length, span.stop - lba))
        for at in range(0, len(data), SECTOR):
            yield data[at : at + SECTOR]
        lba, length = lba + length, min(length * _READ_GROWTH, _LONGEST_READ)


def has_records(device: BlockDevice, lba: int) -> bool:
    return bool(STANDARD.records_in(device.read(lba)))


def find_end(device: BlockDevice, segment: range) -> int:
    """Return the segment's first sector with no record, or its end if it is full."""
    began = _first_time(device, segment.start)
    if began is None:
        return segment.start

    def is_empty(lba: int) -> bool:
        return not has_records(device, lba)

    def is_empty_or_older(lba: int) -> bool:
        time = _first_time(device, lba)
        return time is None or time < began

    end = _first(segment, is_empty)
    # Firmware that blanks only a little ahead of itself leaves the last lap's records further
    # on. A clock that was set back looks the same, except that no empty sector comes between.
    if is_empty_or_older(end - 1):
        drop = _first(range(segment.start, end), is_empty_or_older)
        end = drop if is_empty(drop) else end
    return next(filter(is_empty, range(max(segment.start, end - WRITE_RUN), end)), end)


def looks_blank(device: BlockDevice, span: range) -> bool:
    """Sample a span: one write's worth of sectors, then at doubling distances, then the last."""
    distances = (WRITE_RUN << power for power in range(len(span).bit_length()))
    samples = (*span[:WRITE_RUN], *(span[d] for d in distances if d < len(span)), *span[-1:])
    return all(is_blank(device.read(lba)) for lba in samples)


def blank(device: BlockDevice, span: range) -> None:
    """Erase a span.

    Its first sector is zeroed first, so that an erase which is cut short still hides all of its
    records.
    """
    if has_records(device, span.start):
        device.zero(span.start, 1)
        device.barrier()
    device.erase(span.start, len(span))
    device.barrier()


def _first(span: range, test: Callable[[int], bool]) -> int:
    """Bisect for the sector from which `test` holds."""
    return span.start + bisect_left(span, True, key=test)


def _first_time(device: BlockDevice, lba: int) -> int | None:
    rows = STANDARD.unpack(STANDARD.records_in(device.read(lba))[: STANDARD.size])
    return next((time for time, _sensor, _value in rows), None)
