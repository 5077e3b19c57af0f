"""Turn the rows of a CSV file into records."""

import logging
from collections.abc import Callable, Iterable

from sdpi.errors import InputError
from sdpi.tasks.log.header import Choice, Columns, HeaderError
from sdpi.tasks.log.numbers import NumberReader
from sdpi.tasks.log.spelling import Spelling
from sdpi.tasks.log.table import Row, Table, words_left_out
from sdpi.tasks.log.time_header import apply_title
from sdpi.tasks.log.times import TimeReader
from sdpi.volume.records import SENSOR, VALUE

log = logging.getLogger(__name__)


class RecordReader:
    """Reads one input, perhaps twice, and remembers what it learns of its spelling."""

    def __init__(self, value_type: str, spelling: Spelling, choice: Choice) -> None:
        self._spelling, self._choice = spelling, choice
        self._numbers = NumberReader(spelling.decimal, whole=value_type != "f32")
        self._times = TimeReader(spelling)
        self._columns: Columns | None = None
        self._table = Table((), choice, self._use)
        self._is_last_try = False

    @property
    def sensor_names(self) -> dict[int, str]:
        """The title of each column that became a sensor, by its number."""
        if self._columns is None:
            return {}
        words = [self._columns.values[at] for at in self._table.text_columns]
        return {n: name for n, name in self._columns.sensor_names.items() if n not in words}

    @property
    def empty_cells(self) -> int:
        return self._table.empty_cells

    def rows(self, lines: Iterable[str], *, last_try: bool, live: bool = False) -> Table:
        """Start reading the input. With `last_try`, convention decides ambiguous numbers."""
        self._is_last_try = last_try
        self._times.repeated_hour.restart()
        self._table = Table(lines, self._choice, self._use, live)
        return self._table

    def convert(
        self,
        row: Row,
        keep: Callable[[int, float, float], object],
        on_fault: Callable[[InputError, bool], None],
    ) -> None:
        """Pass each of a row's records to `keep`. A faulty cell does not stop the others.

        `on_fault` is given each error, and whether it concerns only a part of the row.
        """
        time = None
        try:
            time = self._times(row.time, row.sensor)
        except HeaderError:
            raise
        except InputError as error:
            on_fault(error, False)  # the numbers are still read: they may show the decimal mark
        for sensor, value in row.readings:
            try:
                number = self._numbers(SENSOR, row.sensor) if sensor is None else sensor
                reading = self._numbers(VALUE, value)
                if time is not None:
                    keep(time, number, reading)
            except InputError as error:
                on_fault(error, len(row.readings) > 1)

    def finish(self) -> None:
        """Run the checks, and give the warnings, that need the whole file."""
        self._times.require_settled()
        if self._table.ends_short:
            log.warning("The last row has fewer cells than the one before. It may be cut short.")
        if self._columns:
            for at in self._table.text_columns:
                log.warning(words_left_out(self._columns.titles[at]))

    def _use(self, columns: Columns) -> None:
        self._numbers.presume_english = self._is_last_try and columns.separator == ","
        if self._columns is None or self._columns.titles != columns.titles:
            remarks = columns.remarks()
            for at in (columns.date, columns.time) if columns.titles else ():
                if at is not None:
                    self._spelling, more = apply_title(columns.titles[at], self._spelling)
                    remarks += more
            self._times = TimeReader(self._spelling)
            for remark in remarks:
                log.warning(remark)
        self._columns = columns
