"""The packed date and time of MS-DOS: local time, 1980 to 2107, in steps of two seconds."""

from datetime import datetime

from sdpi.volume import zones

EARLIEST = datetime(1980, 1, 1)
LATEST = datetime(2107, 12, 31, 23, 59, 59)


def pack(moment: datetime) -> tuple[int, int]:
    """Return the date and the time words. A naive moment is local already."""
    at = zones.local(moment)
    if not EARLIEST.year <= at.year <= LATEST.year:
        at = EARLIEST if at.year < EARLIEST.year else LATEST
    date = (at.year - EARLIEST.year) << 9 | at.month << 5 | at.day
    return date, at.hour << 11 | at.minute << 5 | at.second // 2


def unpack(date: int, time: int) -> datetime | None:
    """Return the naive moment, or None if there is no such day or time."""
    year, month, day = EARLIEST.year + (date >> 9), date >> 5 & 0x0F, date & 0x1F
    try:
        return datetime(year, month, day, time >> 11, time >> 5 & 0x3F, (time & 0x1F) * 2)
    except ValueError:
        return None
