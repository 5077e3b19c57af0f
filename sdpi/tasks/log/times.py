"""Read dates and times as people and spreadsheets write them, and never guess a day."""

import logging
import re
import time
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from datetime import time as time_of_day
from math import floor

from sdpi.errors import InputError
from sdpi.tasks.log.header import HeaderError
from sdpi.tasks.log.repeated_hour import RepeatedHour
from sdpi.tasks.log.spelling import AmbiguousError, Spelling

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_MONTH_NUMBERS = {
    name[:length]: number for number, name in enumerate(_MONTHS, 1) for length in (3, 4, len(name))
}
_FIRST_YEAR = 1970
_SERIAL_DAYS = range(36_526, 75_300)  # a spreadsheet's numbers for the days of 2000 to 2106
_EARLIEST_LIKELY = 10**8  # seconds, in 1973; a smaller count began when the logger was switched on
_MILLISECONDS = range(10**12, 4 * 10**12)  # from 2001 to 2096
_YEAR_DIGITS = 4
_SHORT_YEAR_DIGITS = 2

_UNIX = re.compile(r"(?P<whole>[+-]?[0-9]{1,20})([.,](?P<fraction>[0-9]*))?")
_COMPACT = re.compile(r"([12][0-9]{7})([0-9]{6})")  # too large to be seconds
_COMPACT_DAY = re.compile(r"(19[7-9][0-9]|20[0-9]{2})(0[1-9]|1[0-2])(0[1-9]|[12][0-9]|3[01])")
_DOTTED_CLOCK = re.compile(r"(?<=[0-9] )[0-9]{1,2}(\.[0-9]{2}){1,2}$")  # Finnish and Danish
_GROUPED_UNIX = re.compile(r"[1-9](?P<gap>[,. '])[0-9]{3}((?P=gap)[0-9]{3}){2}")
_ROUNDED = re.compile(r"[0-9][.,][0-9]*e\+?[0-9]+")
_ISO = re.compile(r"[0-9]{4}(-[0-9]{2}-[0-9]{2}[T ][0-9]{2}:|[0-9]{4}T)[0-9:.,]+(Z|[+-][0-9:]+)?")
_CLOCK = re.compile(
    r"""(t|\bat\s)?(?<![0-9])(?P<hour>[0-9]{1,2}):(?P<minute>[0-9]{1,2})
    (:(?P<second>[0-9]{1,2})(?P<fraction>[.,][0-9]+)?)?(?![0-9])
    (\s*(?P<half>[ap])\.?\s?m\b\.?)?
    (\s*(?P<utc>z|utc|gmt)\b)?
    (\s*(?P<sign>[+-])(?P<hours>[0-9]{1,2}):?(?P<minutes>[0-9]{2})?)?""",
    re.VERBOSE,
)
_FILLER = re.compile(
    r"\b(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\b|(?<=[0-9])(st|nd|rd|th)\b|\bof\b"
    r"|[年月日]"
)
_END_OF_DAY = re.compile(r"(?<=[ t])24:00(:00)?(?![:.,0-9])")
_WORD = re.compile(r"[0-9]+|[^\s,./0-9-]+")


class TimeReader:
    """Turns a cell into Unix time. Learns the date order from the first unambiguous date."""

    def __init__(self, spelling: Spelling) -> None:
        self._order = spelling.date_order
        self._zone, self._zone_needed = spelling.zone, spelling.zone_needed
        self._per_second = spelling.per_second
        self._first_number = True
        self._sensor = ""
        self._repeated_cell: str | None = None
        self.repeated_hour = RepeatedHour()

    def __call__(self, cell: str, sensor: str = "") -> int:
        self._sensor = sensor
        if number := _UNIX.fullmatch(cell):
            return self._number(cell, number)
        try:
            if _ISO.fullmatch(cell) and (moment := _from_iso(cell)):
                return self._seconds(cell, moment)
            return self._unusual(cell)
        except InputError:
            raise
        except (ValueError, OverflowError):
            raise InputError(
                f"The time {cell!r} is not a date and time that sdpi can read. "
                "Spell it like 2025-01-31 14:30:00."
            ) from None

    def require_settled(self) -> None:
        """Raise if a file begins in the repeated hour, and does not show in which pass of it."""
        if self.repeated_hour.began_inside and not self.repeated_hour.seen_twice:
            raise InputError(
                f"The time {self._repeated_cell!r} is ambiguous: the clocks changed then in "
                f"{self._zone}. Add its offset from UTC, such as +01:00."
            )

    def _number(self, cell: str, number: re.Match[str]) -> int:
        whole = int(number["whole"])
        if self._per_second > 1:
            seconds = whole // self._per_second
            if self._first_number and seconds < _EARLIEST_LIKELY:
                logging.getLogger(__name__).warning(
                    f"By the unit in the header, the time {cell} is {seconds:,} s after the start "
                    "of 1970, and is stored so. A log keeps whole seconds."
                )
            self._first_number = False
            return seconds
        if whole in _MILLISECONDS:
            raise InputError(
                f"The time {cell} is out of range: 1970 to 2106, in seconds. "
                "If it is in milliseconds, title its column time_ms."
            )
        if compact := _COMPACT.fullmatch(cell):
            return self("T".join(compact.groups()), self._sensor)
        if whole < _SERIAL_DAYS.stop and number["fraction"] not in (None, "", "0", "00"):
            raise InputError(
                f"The time {cell} is ambiguous: it may be a spreadsheet's count of days, or have "
                "a thousands mark. Save the column as dates, or as plain seconds since 1970."
            )
        if self._first_number and _COMPACT_DAY.fullmatch(cell):
            raise InputError(
                f"The time {cell} is ambiguous: it may be a date, or seconds since 1970. "
                "Spell it like 2025-01-31."
            )
        if self._first_number and whole in _SERIAL_DAYS:
            logging.getLogger(__name__).warning(
                f"The time {cell} is taken as seconds since 1970. "
                "If it is a spreadsheet's count of days, save the column as dates."
            )
        self._first_number = False
        return whole

    def _unusual(self, cell: str) -> int:
        text = cell.lower()
        if text == "now":
            return int(time.time())
        if _GROUPED_UNIX.fullmatch(text):
            return int(re.sub(r"\D", "", text))
        if _ROUNDED.fullmatch(text):
            raise InputError(
                f"The time {cell} may have been rounded by a spreadsheet. Save it with all digits."
            )
        if ":" not in text:
            text = _DOTTED_CLOCK.sub(lambda found: found[0].replace(".", ":"), text)
        text, days_later = _END_OF_DAY.subn("00:00", text)
        clock = _CLOCK.search(text)
        rest = f"{text[: clock.start()]} {text[clock.end() :]}" if clock else text
        day = self._date(cell, _FILLER.sub(" ", rest)) + timedelta(days_later)
        return self._seconds(cell, datetime.combine(day, _clock(clock) if clock else time_of_day()))

    def _date(self, cell: str, text: str) -> date:
        words = _WORD.findall(text)
        if len(words) == 1:
            return date.fromisoformat(words[0])
        if names := [word for word in words if word in _MONTH_NUMBERS]:
            words.remove(names[0])
            day, year = words
            if len(day) == _YEAR_DIGITS or (self._order == "ymd" and len(year) < _YEAR_DIGITS):
                day, year = year, day
            return date(_year(year), _MONTH_NUMBERS[names[0]], int(day))
        first, _, _ = words
        order = "ymd" if len(first) == _YEAR_DIGITS else self._order_of(cell, text, words)
        parts = dict(zip(order, words, strict=True))
        return date(_year(parts["y"]), int(parts["m"]), int(parts["d"]))

    def _order_of(self, cell: str, text: str, words: list[str]) -> str:
        first, second, _ = map(int, words)
        if not self._order and "-" in text and len(words[-1]) < _YEAR_DIGITS:
            raise InputError(f"The date {cell!r} is ambiguous. Give --date-order dmy, mdy or ymd.")
        months = {"dmy": second, "mdy": first, "ymd": second}
        possible = [order for order in ("dmy", "mdy") if months[order] <= len(_MONTHS)]
        if self._order:
            if months[self._order] > len(_MONTHS) and possible:
                raise InputError(
                    f"The date {cell!r} does not fit this file, whose dates run {self._order}. "
                    "Spell them all one way, or check --date-order."
                )
            return self._order
        if not possible:
            raise ValueError(cell)
        if first == second:
            return possible[0]
        if len(possible) > 1 and "." not in text:  # those who write points put the day first
            raise AmbiguousError(
                f"The date {cell!r} is ambiguous: the day or the month could be first. "
                "Give --date-order dmy or --date-order mdy."
            )
        self._order = possible[0]
        return self._order

    def _seconds(self, cell: str, moment: datetime) -> int:
        if self._zone_needed and not moment.tzinfo:
            raise HeaderError(self._zone_needed)
        if moment.tzinfo or self._zone is UTC:
            return floor(moment.replace(tzinfo=moment.tzinfo or UTC, microsecond=0).timestamp())
        early, late = (moment.replace(tzinfo=self._zone, fold=n).timestamp() for n in (0, 1))
        if early > late:
            raise InputError(
                f"The time {cell!r} never came in {self._zone}: the clocks changed then, and "
                "went forward. Check --zone, or add its offset from UTC, such as +01:00."
            )
        if early < late and not self._repeated_cell:
            self._repeated_cell = cell
            logging.getLogger(__name__).warning(
                f"The time {cell!r} came twice in {self._zone}, as the clocks went back. "
                "The order of the rows decides which is meant."
            )
        return floor(self.repeated_hour.choose(self._sensor, early, late))


def _from_iso(cell: str) -> datetime | None:
    try:
        return datetime.fromisoformat(cell)
    except ValueError:  # it may only lack a leading zero
        return None


def _year(digits: str) -> int:
    if len(digits) == _YEAR_DIGITS:
        return int(digits)
    if len(digits) != _SHORT_YEAR_DIGITS:
        raise ValueError(digits)
    return _FIRST_YEAR + (int(digits) - _FIRST_YEAR) % 100


def _clock(match: re.Match[str]) -> time_of_day:
    hour = int(match["hour"])
    if match["half"]:
        if hour > 12:
            raise ValueError(hour)
        hour = hour % 12 + (12 if match["half"] == "p" else 0)
    microsecond = int((match["fraction"] or "")[1:7].ljust(6, "0"))
    return time_of_day(
        hour, int(match["minute"]), int(match["second"] or 0), microsecond, _zone(match)
    )


def _zone(match: re.Match[str]) -> tzinfo | None:
    if not match["sign"]:
        return UTC if match["utc"] else None
    offset = timedelta(hours=int(match["hours"]), minutes=int(match["minutes"] or 0))
    return timezone(-offset if match["sign"] == "-" else offset)
