"""Tell titles, the header and the first row apart, at the top of a CSV file."""

import logging
import re
from collections.abc import Iterable
from functools import cached_property

from sdpi.errors import InputError
from sdpi.tasks.log.cells import SEPARATORS, SPACES, cleaned, is_comment, is_number, raw_cells
from sdpi.tasks.log.header import Columns, read_header
from sdpi.tasks.log.lines import LONGEST_LINE

Splits = dict[str, list[str]]  # a line's cells, by each separator that it might have

_SURELY_A_TIME = re.compile(r"now|[0-9]{9,}([.,][0-9]*)?|[0-9]+([-/.])\w+\2[0-9]+.*")
_NAMES_A_ZONE = re.compile(
    r"(?i:\btime[ _]?zone\b|\blocal time\b|\b(utc|gmt)\s*[+-]\s*0*:?[1-9])"
    r"|\b(Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific)/[A-Z]"
)
_NO_HEADER = (
    "This should be a header with a column titled time, such as time,sensor,value or "
    "time,temperature,humidity, or else a row with a time and two numbers."
)

log = logging.getLogger(__name__)


class NoHeaderError(InputError):
    """A line would be lost or misread if it were taken for a title."""

    def __init__(self, line: int) -> None:
        super().__init__(_NO_HEADER)
        self.line = line


class FirstLines:
    """Reads a file's first lines, one at a time, until it knows the columns.

    `preview` is a copy of the top lines. With `live`, it must decide without seeing ahead.
    """

    def __init__(self, live: bool, preview: Iterable[str]) -> None:
        self._live, self._preview = live, preview
        self._header: Columns | None = None  # a header, if rows follow; otherwise a title
        self._comment: Columns | None = None  # the same, but behind a #
        self._first_title: int | None = None
        self._first_lost_row: int | None = None
        self._zone_note: str | None = None
        self._titles_like_rows: list[str] = []

    def read(self, line: int, text: str) -> Columns | None:
        """Return the columns, once this line is the first row or is surely the header."""
        columns = self._read(line, text)
        if columns is None:
            if not self._zone_note and _NAMES_A_ZONE.search(text):
                self._zone_note = text
        elif note := self._zone_note:
            is_header = _splits(note.lstrip("# "))[columns.separator] == columns.titles
            if not is_header and note not in columns.notes:
                columns.notes.append(note)
        return columns

    def _read(self, line: int, text: str) -> Columns | None:
        splits = _splits(text)
        headers = _headers(splits)
        if standard := next((header for header in headers if header.is_standard), None):
            standard.notes += self._titles_like_rows
            return standard
        if is_comment(text):
            self._comment = next(iter(_headers(_splits(text.lstrip("# ")))), self._comment)
        elif not any(map(str.isalnum, text)):
            pass
        elif self._header and _fits(self._header, splits):
            self._require_no_lost_row()
            return self._header
        elif headers and not (self._header and self._header.is_explained_by(headers[0])):
            self._header, self._first_title, self._first_lost_row = headers[0], None, None
        elif columns := self._without_header(text, splits):
            if columns.sensor is None and self._has_standard_header:  # as under "2024-01-01,5"
                self._titles_like_rows.append(text)
                self._pass_over(line, text, splits)
            elif self._live or not self._first_lost_row:
                return columns
            elif columns.separator != SPACES and text.lstrip('" ')[0].isdigit():
                self._require_no_lost_row()  # a later header would drop this row too
        else:
            self._pass_over(line, text, splits)
        return None

    def require_nothing_unread(self) -> None:
        """Call this if the input ends before any row."""
        if not self._live and (line := self._first_lost_row or self._first_title):
            raise NoHeaderError(line)

    @cached_property
    def _has_standard_header(self) -> bool:
        return any(map(is_standard_header, self._preview))

    def _without_header(self, text: str, splits: Splits) -> Columns | None:
        columns, comment = _columns_of_bare_row(text, splits), self._comment
        if not comment or not _fits(comment, splits):
            return columns
        if not columns or columns.sensor is None:
            return comment
        log.warning(
            "The rows are read as time, sensor and value. "
            f"If the comment {comment.separator.join(comment.titles)!r} is a header, drop its #."
        )
        return columns

    def _pass_over(self, line: int, text: str, splits: Splits) -> None:
        """Take a line for a title, unless it turns out that a row would be lost that way."""
        self._first_title = self._first_title or line
        if self._header and not any(map(is_number, splits[self._header.separator])):
            self._header.notes.append(text)
            return
        most_cells = max(sum(map(bool, splits[s])) for s in SEPARATORS if s != SPACES)
        if most_cells > 1 or text.lstrip()[0].isdigit():
            self._first_lost_row = self._first_lost_row or line
            if self._live:
                raise NoHeaderError(line)

    def _require_no_lost_row(self) -> None:
        if self._first_lost_row and not self._live:
            raise NoHeaderError(self._first_lost_row)


def is_standard_header(text: str) -> bool:
    return len(text) <= LONGEST_LINE and any(found.is_standard for found in _headers(_splits(text)))


def _splits(text: str) -> Splits:
    return {separator: cleaned(raw_cells(text, separator)) for separator in SEPARATORS}


def _headers(splits: Splits) -> list[Columns]:
    return [found for by, cells in splits.items() if (found := read_header(cells, by))]


def _fits(header: Columns, splits: Splits) -> bool:
    """Tell whether a line is a row under this header."""
    cells = splits[header.separator]
    if header.separator == SPACES:  # any title that starts with "Time" passes for such a header
        has_other_separator = any(len(splits[s]) > 1 for s in SEPARATORS if s != SPACES)
        if has_other_separator or (header.width != len(cells) and _is_record(cells)):
            return False
    has_time = len(cells) > header.time and _is_time(cells[header.time])
    if has_time and not header.titles[header.time]:  # the column may only count the rows
        return len(cells) <= header.width and bool(_SURELY_A_TIME.fullmatch(cells[header.time]))
    return has_time and len(cells) > (header.separator == SPACES)


def _columns_of_bare_row(text: str, splits: Splits) -> Columns | None:
    """Read a file with no header: a time, then a sensor and a value, or a value alone."""
    for separator, cells in splits.items():
        if _is_record(cells):
            return Columns(separator, width=3, time=0, values={2: None}, sensor=1)
    for separator, cells in splits.items():
        if len(cells) == len(raw_cells(text, separator)) == 2:
            is_pair = _SURELY_A_TIME.fullmatch(cells[0]) and is_number(cells[1])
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
