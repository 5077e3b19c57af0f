"""exFAT's times: a DOS stamp, hundredths of a second, and the offset from UTC."""

from datetime import UTC, datetime, timedelta, timezone
from typing import NamedTuple

from sdpi.volume import dostime

_OFFSET_KNOWN = 0x80
_QUARTER_HOUR = timedelta(minutes=15)
_QUARTERS = range(-64, 64)
_HUNDREDTH = timedelta(milliseconds=10)
_HUNDREDTHS_PER_STEP = 200


class Stamp(NamedTuple):
    dos: int
    hundredths: int
    offset: int


def pack(moment: datetime) -> Stamp:
    """A naive moment is stored as it is, with no offset."""
    offset = 0
    if (shift := moment.utcoffset()) is not None:
        quarters, rest = divmod(shift, _QUARTER_HOUR)
        if rest or quarters not in _QUARTERS:
            in_range = dostime.EARLIEST.year <= moment.year <= dostime.LATEST.year
            moment, quarters = moment.astimezone(UTC) if in_range else moment, 0
        offset = _OFFSET_KNOWN | quarters % len(_QUARTERS)
    wall = min(max(moment.replace(tzinfo=None), dostime.EARLIEST), dostime.LATEST)
    date, time = dostime.pack(wall)
    past_step = timedelta(seconds=wall.second % 2, microseconds=wall.microsecond)
    return Stamp(date << 16 | time, past_step // _HUNDREDTH, offset)


def unpack(stamp: Stamp) -> datetime | None:
    moment = dostime.unpack(*divmod(stamp.dos, 1 << 16))
    if moment and stamp.hundredths < _HUNDREDTHS_PER_STEP:
        moment += stamp.hundredths * _HUNDREDTH
    if moment and stamp.offset & _OFFSET_KNOWN:
        quarters = _QUARTERS[(stamp.offset - _QUARTERS.start) % len(_QUARTERS)]
        return moment.replace(tzinfo=timezone(quarters * _QUARTER_HOUR))
    return moment
