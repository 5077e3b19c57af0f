"""Find the header and the separator of a CSV file, and pick the three cells out of each row."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from sdpi.errors import InputError
from sdpi.tasks.log.lines import LONGEST_LINE
from sdpi.volume.records import SENSOR, STANDARD_FIELDS, TIME, VALUE

_SPACES = " "
_SEPARATORS = ("\t", ";", "|", ",", _SPACES)  # those that are less often part of a cell first
_DATE = "date"
_NAMES = {  # best first
    TIME: (TIME, "timestamp", "datetime", "dateandtime", "timeutc", "unixtime", "epoch", _DATE),
    SENSOR: (SENSOR, "sensorid", "sensornumber", "channel"),
    VALUE: (VALUE, "sensorvalue", "reading"),
}
_NOT_IN_A_NAME = re.compile(r"\(.*?\)|\[.*?\]|[\W_]")
_FORCED_TEXT = re.compile(r"""="(.*)"|'(.*?)'?""")  # how spreadsheets protect a cell
# A spreadsheet's "#REF!", "#N/A" or "#####" in the first cell is a faulty row, and no comment.
_COMMENT = re.compile(r"\s*(```|#(?![A-Z/0]+[!?]|N/A|#+\s*[,;|\t]))")
_NUMBERED = re.compile(r"\s*#[0-9]")
_TIME_OF_DAY = re.compile(r"[0-9]+:.*|[0-9]{1,2}(\.[0-9]{2}){2}")
_SMALL_NUMBER = re.compile(r"[0-9]{1,6}([.,][0-9]*)?")
_OFFSET = re.compile(r"(utc|gmt)\s*[+-]\s*0*:?[1-9]", re.IGNORECASE)
_CLOCK_NAMES = ("hour", "hours", "clock", "timeofday")
_NO_HEADER = (
    "This should be a header that names the columns time, sensor and value, "
    "or a row with a time and two numbers."
)


class Cells(NamedTuple):
    time: str
    sensor: str
    value: str


class _Columns(NamedTuple):
    separator: str
    width: int
    places: tuple[int, ...]  # of the time, the sensor and the value
    date: int | None = None  # where the date has a column of its own


class Table:
    """Iterates over the rows. After an InputError, `line` names the row and the next follows.

    A `live` table takes each line for a whole row, so that it never waits for a closing quote.
    """

    def __init__(self, lines: Iterable[str], live: bool = False) -> None:
        self._lines = enumerate(lines, 1)
        self._live = live
        self._columns: _Columns | None = None
        self._header: list[str] = []
        self._first_title: int | None = None
        self._first_lost_row: int | None = None
        self.line = 0

    @property
    def separator(self) -> str | None:
        return self._columns.separator if self._columns else None

    def __iter__(self) -> Iterator[Cells]:
        return self

    def __next__(self) -> Cells:
        for number, text in self._lines:
            self.line = number
            if len(text) > LONGEST_LINE:
                raise InputError("The line is too long. Is this a CSV file?")
            if self._columns is None:
                self._look_for_columns(text)
            if self._columns and self._columns.places[0] and _NUMBERED.match(text):
                raise InputError(
                    "This may be a row or a comment. Drop the #, or add a space to it."
                )
            if self._columns and not _is_comment(text):
                cells = self._split(text, self._columns)
                if cells and cells != self._header:
                    return _pick(cells, self._columns)
        if self._columns is None and self._first_title and not self._live:
            self.line = self._first_lost_row or self._first_title
            raise InputError(_NO_HEADER)
        raise StopIteration

    def _look_for_columns(self, text: str) -> None:
        splits = {separator: _cells(text, separator) for separator in _SEPARATORS}
        for separator, cells in splits.items():
            if columns := _header_columns(cells, separator):
                self._columns, self._header = columns, cells
                return
        if _is_comment(text) or not any(map(str.isalnum, text)):
            return
        for separator, cells in splits.items():
            if _is_record(cells) and (self._live or not self._first_lost_row):
                self._columns = _Columns(separator, len(cells), tuple(range(len(cells))))
                return
            if _is_record(cells) and separator != _SPACES and cells[0][0].isdigit():
                self.line = self._first_lost_row or self.line  # a later header would drop this row
                raise InputError(_NO_HEADER)
        # It is a title if a header follows. Otherwise it may be a faulty row, or a header in
        # words that sdpi does not know, and passing over it would lose or misread records.
        self._first_title = self._first_title or self.line
        most_cells = max(sum(map(bool, splits[s])) for s in _SEPARATORS if s != _SPACES)
        if most_cells > 1 or text.lstrip()[0].isdigit():
            self._first_lost_row = self._first_lost_row or self.line
            if self._live:
                raise InputError(_NO_HEADER)

    def _split(self, text: str, columns: _Columns) -> list[str]:
        if columns.separator == _SPACES and '"' not in text:
            return _cleaned(text.rsplit(None, columns.width - 1))  # a time has spaces
        while (cells := _raw_cells(text, columns.separator))[-1].endswith("\n"):
            more = None if self._live else next(self._lines, None)
            if more is None or len(text := f"{text}\n{more[1]}") > LONGEST_LINE:
                raise InputError("A quotation mark is never closed.")
        return _cleaned(cells)


def _pick(cells: list[str], columns: _Columns) -> Cells:
    if len(cells) > columns.width:
        raise InputError(
            f"The row has more than the {columns.width} cells expected. "
            f"Put quotation marks round a cell that holds {columns.separator!r}."
        )
    cells += [""] * (columns.width - len(cells))
    time, sensor, value = picked = [cells[place] for place in columns.places]
    if not all(picked):
        raise InputError(f"The {STANDARD_FIELDS[picked.index('')]} is missing.")
    if columns.date is not None and _TIME_OF_DAY.fullmatch(time):
        time = f"{cells[columns.date]} {time}"
    elif columns.date is not None and _SMALL_NUMBER.fullmatch(time):
        raise InputError(f"The time {time} is ambiguous beside a date. Spell it like 14:30:00.")
    return Cells(time, sensor, value)


def _is_comment(text: str) -> bool:
    return bool(_COMMENT.match(text))


def _header_columns(cells: list[str], separator: str) -> _Columns | None:
    names = [_NOT_IN_A_NAME.sub("", cell.lower()) for cell in cells]
    found = [next((n for n in _NAMES[field] if n in names), "") for field in STANDARD_FIELDS]
    # Split at its spaces, a title that mentions the three words would pass for a header.
    if not all(found) or (separator == _SPACES and len(names) > len(found)):
        return None
    for name in found:
        if names.count(name) > 1:
            raise InputError(f"Two columns are named {name}. Rename or remove one.")
    if _OFFSET.search(title := cells[names.index(found[0])]):
        raise InputError(
            f"The header {title!r} gives an offset from UTC, which sdpi does not apply. "
            "Take it out of the header, and give the place with --zone."
        )
    if found[0] == _DATE and (clock := next((n for n in _CLOCK_NAMES if n in names), None)):
        raise InputError(f"The column {clock} may be the time of day. If it is, name it time.")
    date = names.index(_DATE) if _DATE in names and _DATE not in found else None
    return _Columns(separator, len(cells), tuple(map(names.index, found)), date)


def _is_record(cells: list[str]) -> bool:
    if len(cells) != len(STANDARD_FIELDS):
        return False
    time, sensor, value = cells
    has_digits = any(map(str.isdigit, time)) or time == "now"
    return has_digits and sensor.isdecimal() and any(map(str.isdigit, value))


def _cells(text: str, separator: str) -> list[str]:
    return _cleaned(_raw_cells(text.strip() if separator == _SPACES else text, separator))


def _raw_cells(text: str, separator: str) -> list[str]:
    """Split a row. If a quotation is still open, the last cell ends in a newline."""
    if '"' not in text:
        return text.split(None if separator == _SPACES else separator) or [""]
    return next(csv.reader([text + "\n"], delimiter=separator, skipinitialspace=True))


def _cleaned(raw: list[str]) -> list[str]:
    cells = list(map(_clean, raw))
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _clean(cell: str) -> str:
    cell = (cell if cell.isascii() else unicodedata.normalize("NFKC", cell)).strip()
    if cell.startswith(("=", "'")) and (forced := _FORCED_TEXT.fullmatch(cell)):
        return forced[1] or forced[2] or ""
    return cell
