"""Work out from a CSV file's header which columns hold the time, the sensors and the values."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import count

from sdpi.errors import InputError
from sdpi.tasks.log.cells import SPACES
from sdpi.volume.records import SENSOR, SENSORS, TIME, VALUE

#: The titles of the columns to take values from, each with its sensor, or None for the next free.
Choice = Mapping[str, int | None]

_DATE = "date"
# In each list, the best name comes first.
_TIME_NAMES = (TIME, "timestamp", "datetime", "dateandtime", "timeutc", "unixtime", "epoch", _DATE)
_SENSOR_NAMES = (SENSOR, "sensorid", "sensornumber", "channel")
_VALUE_NAMES = (VALUE, "sensorvalue", "reading")
_CLOCK_NAMES = ("hour", "hours", "minute", "clock", "timeofday")
# These columns tell the time too. They are not sensors, and are used if there is nothing better.
_LESSER_TIME_NAMES = ("unix", "stamp", "lastchanged", "lastupdated", "millis", "micros")
_ZONE_NAMES = ("tz", "timezone", "utcoffset")
_PERHAPS_SENSOR_NAMES = ("id", "device", "deviceid", "node", "nodeid", "name", "sensorname")
_COUNTER_NAMES = ("", "id", "index", "no", "nr", "row", "record", "sample", "entryid", "unnamed0")
# Such as "timestamp_ms", "Local time" or "created_at".
_TIME_PHRASE = re.compile(
    r"((local|utc|gmt|unix|iso)[ _-]?)?(date[ _/-]?time|time[ _-]?stamp|time|epoch|ts)"
    r"([ _,(\[-].*)?|(created|recorded|measured|logged)[ _]?at|utc"
)
_DATE_PHRASE = re.compile(r"(local|utc|gmt)?date(local|utc|gmt)?")
_BRACKETS = re.compile(r"\(.*?\)|\[.*?\]")
_NOT_IN_A_NAME = re.compile(rf"{_BRACKETS.pattern}|[\W_]")
_NUMBERED_SENSOR = re.compile(r"(sensor|channel|ch)?([0-9]{1,3})")


class HeaderError(InputError):
    """The header cannot be used, so neither can any row."""


@dataclass
class Columns:
    """Where a row keeps each thing. A place counts cells from 0."""

    separator: str
    width: int
    time: int
    #: For each column of values, its sensor; None where the `sensor` column gives it.
    values: dict[int, int | None]
    sensor: int | None = None
    date: int | None = None  # where the date has a column of its own
    titles: list[str] = field(default_factory=list)
    #: The lines before the first row that are passed over, though they say something of the rows.
    notes: list[str] = field(default_factory=list)

    @property
    def is_standard(self) -> bool:
        """Whether the header names a time, a sensor and a value, which no title would."""
        return self.sensor is not None and all(
            _name(self.titles[at]) in _VALUE_NAMES for at in self.values
        )

    def is_explained_by(self, line_below: "Columns") -> bool:
        """Tell a row of units, such as "TS,Volts", from a better header than this one."""
        return not line_below.titles[line_below.time] or (
            (self.separator, self.width, self.time)
            == (line_below.separator, line_below.width, line_below.time)
            and _name(self.titles[self.time]) in _TIME_NAMES
            and _name(line_below.titles[self.time]) not in _TIME_NAMES
        )

    @property
    def sensor_names(self) -> dict[int, str]:
        """The title of each column that is a sensor of its own, by that sensor's number."""
        numbered = ((number, at) for at, number in self.values.items() if number is not None)
        return {number: self.titles[at] if self.titles else VALUE for number, at in numbered}

    def remarks(self) -> list[str]:
        """List warnings about the names, units and columns that the log will not keep."""
        remarks = []
        if names := self.sensor_names:
            listed = ", ".join(f"{name!r} is sensor {number}" for number, name in names.items())
            if any(_stated_sensor(name) != number for number, name in names.items()):
                remarks.append(f"A log keeps numbers, not names: {listed}.")
        elif self.titles:
            (title,) = (self.titles[at] for at in self.values)
            if _BRACKETS.search(title) or not self.is_standard:
                remarks.append(f"The values are from {title!r}. A log keeps no name or unit.")
        used = (self.time, self.date, self.sensor, *self.values)
        unused = [title or at + 1 for at, title in enumerate(self.titles) if at not in used]
        if unused:
            remarks.append(f"These columns are left out: {', '.join(map(repr, unused))}.")
        return remarks + [
            f"This line is not a row of data, and is left out: {x!r}" for x in self.notes
        ]


def read_header(titles: list[str], separator: str) -> Columns | None:
    """Return None unless these cells could be a header."""
    names = list(map(_name, titles))
    sensor, value = _first(names, _SENSOR_NAMES), _first(names, _VALUE_NAMES)
    times = [at for at, title in enumerate(titles) if _TIME_PHRASE.fullmatch(title.lower())]
    times = [at for at in times if names[at] not in _ZONE_NAMES]
    times.sort(key=lambda at: "utc" not in titles[at].lower())
    dates = [at for at, name in enumerate(names) if _DATE_PHRASE.fullmatch(name)]
    time = _first(names, _TIME_NAMES)
    if time is None or (names[time] == _DATE and times and None in (sensor, value)):
        time = next(iter(times + dates), _first(names, _LESSER_TIME_NAMES))
    if time is None and titles[:1] == [""] and all(titles[1:]) and sensor is None:
        time = 0  # pandas gives an index of times no title
    if time is None:
        return None
    dates.sort(key=lambda at: (names[at] != _DATE, names[at] != names[time].replace(TIME, _DATE)))
    date = None if time in dates else next(iter(dates), None)
    others = [at for at in range(len(titles)) if at not in (time, date, sensor)]
    if sensor is not None and value is not None:
        values = [value]
    elif any(_is_data(titles[at]) for at in others):
        return None
    else:
        no_sensors = _COUNTER_NAMES + _TIME_NAMES + _LESSER_TIME_NAMES + _ZONE_NAMES
        values = [at for at in others if names[at] not in no_sensors and at not in times + dates]
    # Split at its spaces, a title that mentions the three words would pass for a header.
    if not values or (separator == SPACES and sensor is not None and len(others) > 1):
        return None
    if separator == SPACES and sensor is None and titles[time].endswith(":"):  # "Start time: 10"
        return None
    return Columns(separator, len(titles), time, dict.fromkeys(values), sensor, date, titles)


def settle(columns: Columns, choice: Choice) -> None:
    """Check a header that is known to be one, and number its sensors."""
    titles = columns.titles
    names = list(map(_name, titles))
    chosen = {_place_of(title, columns): number for title, number in choice.items()}
    values = chosen or columns.values
    unique = [columns.time, columns.sensor, *(values if columns.sensor is not None else ())]
    for name in (names[at] for at in unique if titles and at is not None and at not in chosen):
        if names.count(name) > 1:
            raise HeaderError(f"Two columns are named {name}. Rename or remove one.")
    clock = _first(names, _CLOCK_NAMES)
    if clock is not None and clock not in chosen and _DATE_PHRASE.fullmatch(names[columns.time]):
        raise HeaderError(
            f"The column {names[clock]} may be the time of day. If it is, name it time."
        )
    label = _first(names[columns.time :], _PERHAPS_SENSOR_NAMES)
    if label is not None and columns.sensor is None and not chosen:
        raise HeaderError(
            f"The column {titles[columns.time + label]!r} may be the sensor. If it is, name it "
            "sensor. If not, choose the columns of values with --column TITLE."
        )
    if columns.sensor is None:
        columns.values = _numbered(values, titles)
    elif len(values) > 1 or any(number is not None for number in values.values()):
        raise HeaderError(
            "A row that names its sensor has one value. Choose its column with --column TITLE."
        )
    else:
        columns.values = values


def _numbered(values: dict[int, int | None], titles: list[str]) -> dict[int, int | None]:
    """Number from the header alone, so that every file from one logger is numbered alike."""
    stated = {
        at: _stated_sensor(titles[at]) if number is None and titles else number
        for at, number in values.items()
    }
    free = (number for number in count(1) if number not in stated.values())
    numbers = {at: next(free) if number is None else number for at, number in stated.items()}
    if len(set(numbers.values()) & set(SENSORS)) < len(numbers):
        raise HeaderError(
            f"Each column needs a sensor number of its own, from 0 to {SENSORS[-1]}. "
            "Give them with --column TITLE=N."
        )
    return dict(numbers)


def _place_of(title: str, columns: Columns) -> int:
    if not columns.titles and title.lower() == VALUE:
        return next(iter(columns.values))
    for spell in (str, _name):
        found = [at for at, other in enumerate(columns.titles) if spell(other) == spell(title)]
        if len(found) == 1 and found[0] not in (columns.time, columns.date, columns.sensor):
            return found[0]
    titles = ", ".join(map(repr, columns.titles or [VALUE]))
    raise HeaderError(f"No single column of values is titled {title!r}. The titles are {titles}.")


def _stated_sensor(title: str) -> int | None:
    match = _NUMBERED_SENSOR.fullmatch(_NOT_IN_A_NAME.sub("", title.lower()))
    return int(match[2]) if match and int(match[2]) in SENSORS else None


def _is_data(cell: str) -> bool:
    """Tell a date, a time or a reading, as in the line "Date,2025-01-31" above a header."""
    return bool(re.fullmatch(r"[-+0-9][-+0-9.,:/ TZ]*", cell)) and _stated_sensor(cell) is None


def _name(title: str) -> str:
    return _NOT_IN_A_NAME.sub("", title.lower())


def _first(names: list[str], wanted: tuple[str, ...]) -> int | None:
    return next((names.index(name) for name in wanted if name in names), None)
