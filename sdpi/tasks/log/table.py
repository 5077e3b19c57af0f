"""Find the header and the separator of a CSV file, and pick the readings out of each row."""

import logging
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from sdpi.errors import InputError
from sdpi.tasks.log.cells import SEPARATORS, SPACES, cleaned, is_comment, raw_cells
from sdpi.tasks.log.header import Choice, Columns, read_header, settle
from sdpi.tasks.log.lines import LONGEST_LINE

_NUMBERED = re.compile(r"\s*#[0-9]")
_TIME_OF_DAY = re.compile(r"[0-9]+:.*|[0-9]{1,2}(\.[0-9]{2}){2}")
_SMALL_NUMBER = re.compile(r"[0-9]{1,6}([.,][0-9]*)?")
_SURELY_A_TIME = re.compile(r"now|[0-9]{9,}([.,][0-9]*)?|[0-9]+([-/.])\w+\2[0-9]+.*")
_NUMBER = re.compile(r"\W?[-+\N{MINUS SIGN}]?[.,]?[0-9].*|[-+]?(nan|inf|infinity)", re.IGNORECASE)
_NO_HEADER = (
    "This should be a header that names a time column, such as time,sensor,value or "
    "time,temperature,humidity, or else a row with a time and two numbers."
)

log = logging.getLogger(__name__)


class Row(NamedTuple):
    time: str
    sensor: str  # empty where each sensor has a column
    readings: list[tuple[int | None, str]]  # a column's sensor, if it has one, and its value


class Table:
    """Iterates over the rows. After an InputError, `line` names the row and the next follows.

    `on_columns` is called before the first row. A `live` table takes each line for a whole row,
    so that it never waits for a closing quotation mark.
    """

    def __init__(
        self,
        lines: Iterable[str],
        choice: Choice,
        on_columns: Callable[[Columns], None],
        live: bool = False,
    ) -> None:
        self._lines = enumerate(lines, 1)
        self._choice, self._on_columns, self._live = choice, on_columns, live
        self._columns: Columns | None = None
        self._candidate: Columns | None = None  # a header, if rows follow; otherwise a title
        self._passed_over: list[str] = []  # the lines since that header, such as one of units
        self._first_title: int | None = None
        self._first_lost_row: int | None = None
        self._holds_text: dict[int, bool] = {}
        self.line = 0
        self.empty_cells = 0

    @property
    def text_columns(self) -> list[int]:
        """The places of the columns that were left out because they hold words."""
        return [at for at, holds_text in self._holds_text.items() if holds_text]

    def __iter__(self) -> Iterator[Row]:
        return self

    def __next__(self) -> Row:
        for number, text in self._lines:
            self.line = number
            if len(text) > LONGEST_LINE:
                raise InputError("The line is too long. Is this a CSV file?")
            if self._columns is None:
                self._look_for_columns(text)
            if self._columns and self._columns.time and _NUMBERED.match(text):
                raise InputError(
                    "This may be a row or a comment. Drop the #, or add a space to it."
                )
            if self._columns and not is_comment(text):
                raw = self._split(text, self._columns)
                if (cells := cleaned(raw)) and cells != self._columns.titles:
                    return self._pick(cells, len(raw), self._columns)
        unread_line = self._first_lost_row or self._first_title
        if self._columns is None and unread_line and not self._live:
            self.line = unread_line
            raise InputError(_NO_HEADER)
        raise StopIteration

    def _look_for_columns(self, text: str) -> None:
        splits = {separator: cleaned(raw_cells(text, separator)) for separator in SEPARATORS}
        headers = [found for s, cells in splits.items() if (found := read_header(cells, s))]
        if standard := next((header for header in headers if header.is_standard), None):
            self._adopt(standard)
        elif (is_comment(text) and not headers) or not any(map(str.isalnum, text)):
            return
        elif self._candidate and not is_comment(text) and _fits(self._candidate, splits):
            self._require_no_lost_row()
            self._adopt(self._candidate)
        elif headers:
            self._candidate, self._passed_over, self._first_lost_row = headers[0], [], None
        elif columns := _columns_of_bare_row(text, splits):
            if self._live or not self._first_lost_row:
                self._adopt(columns)
            elif columns.separator != SPACES and text.lstrip('" ')[0].isdigit():
                self._require_no_lost_row()  # a later header would drop this row too
        else:
            self._pass_over(text, splits)

    def _pass_over(self, text: str, splits: dict[str, list[str]]) -> None:
        """Take a line for a title, unless it turns out that a row would be lost that way."""
        if self._candidate and not any(map(_NUMBER.fullmatch, splits[self._candidate.separator])):
            self._passed_over.append(text)
            return
        self._first_title = self._first_title or self.line
        most_cells = max(sum(map(bool, splits[s])) for s in SEPARATORS if s != SPACES)
        if most_cells > 1 or text.lstrip()[0].isdigit():
            self._first_lost_row = self._first_lost_row or self.line
            if self._live:
                raise InputError(_NO_HEADER)

    def _require_no_lost_row(self) -> None:
        if self._first_lost_row and not self._live:
            self.line = self._first_lost_row
            raise InputError(_NO_HEADER)

    def _adopt(self, columns: Columns) -> None:
        settle(columns, self._choice)
        if columns is self._candidate:
            columns.lines_below = self._passed_over
        self._on_columns(columns)
        self._columns = columns

    def _split(self, text: str, columns: Columns) -> list[str]:
        if columns.separator == SPACES and '"' not in text:
            return text.rsplit(None, columns.width - 1)  # a time has spaces
        while (cells := raw_cells(text, columns.separator))[-1].endswith("\n"):
            more = None if self._live else next(self._lines, None)
            if more is None or len(text := f"{text}\n{more[1]}") > LONGEST_LINE:
                raise InputError("A quotation mark is never closed.")
        return cells

    def _pick(self, cells: list[str], length: int, columns: Columns) -> Row:
        """`length` counts the empty cells at the row's end too: without them, it was cut short."""
        if len(cells) > columns.width:
            raise InputError(
                f"The row has more than the {columns.width} cells expected. "
                f"Put quotation marks round a cell that holds {columns.separator!r}."
            )
        cells += [""] * (columns.width - len(cells))
        if not (time := cells[columns.time]):
            raise InputError("The time is missing.")
        if columns.date is not None and _TIME_OF_DAY.fullmatch(time):
            time = f"{cells[columns.date]} {time}"
        elif columns.date is not None and _SMALL_NUMBER.fullmatch(time):
            raise InputError(f"The time {time} is ambiguous beside a date. Spell it like 14:30:00.")
        sensor = "" if columns.sensor is None else cells[columns.sensor]
        is_sifted = len(columns.values) > 1 and not self._choice
        readings = []
        for at, number in columns.values.items():
            if not (value := cells[at]):
                if at >= length and len(columns.values) == 1:
                    raise InputError("The value is missing.")
                self.empty_cells += 1
            elif number is None and not sensor:
                raise InputError("The sensor is missing.")
            elif not (is_sifted and self._is_text(at, value, columns)):
                readings.append((number, value))
        return Row(time, sensor, readings)

    def _is_text(self, at: int, cell: str, columns: Columns) -> bool:
        """Leave out a column of words, such as a status. Its first cell shows what it holds."""
        if self._holds_text.get(at) is False:
            return False
        is_text = not _NUMBER.fullmatch(cell)
        if self._holds_text.get(at) and not is_text and not self._live:
            raise InputError(
                f"The column {columns.titles[at]!r} holds words above, and a number here. "
                "Empty the cells that are no reading, or choose the columns with --column."
            )
        if is_text and at not in self._holds_text and self._live:
            log.warning(words_left_out(columns.titles[at]))
        self._holds_text[at] = is_text
        return is_text


def words_left_out(title: str) -> str:
    return f"The column {title!r} holds words, which are left out."


def _fits(header: Columns, splits: dict[str, list[str]]) -> bool:
    """Tell whether a line is a row under this header."""
    cells = splits[header.separator]
    if header.separator == SPACES:  # any title that starts with "Time" passes for such a header
        has_other_separator = any(len(splits[s]) > 1 for s in SEPARATORS if s != SPACES)
        if has_other_separator or (header.width != len(cells) and _is_record(cells)):
            return False
    has_time = len(cells) > header.time and _is_time(cells[header.time])
    return has_time and len(cells) > (header.separator == SPACES)


def _columns_of_bare_row(text: str, splits: dict[str, list[str]]) -> Columns | None:
    """Read a file with no header: a time, then a sensor and a value, or a value alone."""
    for separator, cells in splits.items():
        if _is_record(cells):
            return Columns(separator, width=3, time=0, values={2: None}, sensor=1)
    for separator, cells in splits.items():
        if len(cells) == len(raw_cells(text, separator)) == 2:
            is_pair = _SURELY_A_TIME.fullmatch(cells[0]) and _NUMBER.fullmatch(cells[1])
            if is_pair and not (separator == SPACES and set(cells[1]) & set(":,")):
                return Columns(separator, width=2, time=0, values={1: None})
    return None


def _is_record(cells: list[str]) -> bool:
    match cells:
        case [time, sensor, value]:
            return _is_time(time) and sensor.isdecimal() and any(map(str.isdigit, value))
    return False


def _is_time(cell: str) -> bool:
    return any(map(str.isdigit, cell)) or cell == "now"
