"""Pick the time and the readings out of each row of a CSV file."""

import logging
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice, tee
from typing import NamedTuple

from sdpi.errors import InputError
from sdpi.tasks.log.cells import SPACES, cleaned, is_comment, is_number, raw_cells
from sdpi.tasks.log.first_lines import FirstLines, is_standard_header
from sdpi.tasks.log.header import Choice, Columns, settle
from sdpi.tasks.log.lines import LONGEST_LINE

_PREVIEW_LINES = 20
_NUMBERED = re.compile(r"\s*#[0-9]")
_TIME_OF_DAY = re.compile(r"[0-9]+:.*|[0-9]{1,2}(\.[0-9]{2}){2}")
_SMALL_NUMBER = re.compile(r"[0-9]{1,6}([.,][0-9]*)?")
_NO_READING = frozenset({"-", "na", "n/a", "#n/a", "none", "null", "ovf"})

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
        rest = iter(lines)
        top, preview = tee(islice(rest, 0 if live else _PREVIEW_LINES))
        self._lines = enumerate(chain(top, rest), 1)
        self._choice, self._on_columns, self._live = choice, on_columns, live
        self._columns: Columns | None = None
        self._first_lines = FirstLines(live, preview)
        self._holds_text: dict[int, bool] = {}
        self.line = 0
        self.empty_cells = 0
        #: Whether the latest row has fewer cells than the one before it, as after a power cut.
        self.ends_short = False
        self._last_length = 0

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
            if self._columns is None or (self._live and _gives_way(self._columns, text)):
                self._look_for_columns(text)
            if self._columns and self._columns.time and _NUMBERED.match(text):
                raise InputError(
                    "This may be a row or a comment. For a row, drop the #. "
                    "For a comment, put a space after it."
                )
            if self._columns and not is_comment(text):
                raw = self._split(text, self._columns)
                if (cells := cleaned(raw)) and cells != self._columns.titles:
                    return self._pick(cells, len(raw), self._columns)
        if self._columns is None:
            self._first_lines.require_nothing_unread()
        raise StopIteration

    def _look_for_columns(self, text: str) -> None:
        if columns := self._first_lines.read(self.line, text):
            settle(columns, self._choice)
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
        self.ends_short = length < min(self._last_length, columns.width)
        self._last_length = length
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
            if not (value := cells[at]) or (number is not None and value.lower() in _NO_READING):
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
        is_text = not is_number(cell)
        if self._holds_text.get(at) and not is_text and not self._live:
            raise InputError(
                f"The column {columns.titles[at]!r} holds words above, and a number here. "
                "Empty the cells that are not readings, or choose the columns with --column."
            )
        if is_text and at not in self._holds_text and self._live:
            log.warning(words_left_out(columns.titles[at]))
        self._holds_text[at] = is_text
        return is_text


def _gives_way(columns: Columns, text: str) -> bool:
    """A live table can take a title such as "2024-01-01,5" for a row, until the header comes."""
    return not columns.titles and columns.sensor is None and is_standard_header(text)


def words_left_out(title: str) -> str:
    return f"The column {title!r} holds words, which are left out."
