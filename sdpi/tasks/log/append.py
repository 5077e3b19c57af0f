"""Append the rows of a CSV file to a log: all or none of a file, or each as a pipe brings it."""

import errno
import logging
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from tempfile import SpooledTemporaryFile, gettempdir
from typing import IO

from sdpi.errors import InputError, os_error
from sdpi.tasks.log.lines import lines_of, live_lines_of
from sdpi.tasks.log.numbers import NumberReader
from sdpi.tasks.log.spelling import AmbiguousError, Spelling
from sdpi.tasks.log.table import Cells, Table
from sdpi.tasks.log.times import TimeReader
from sdpi.volume import Logger, Payload, Volume
from sdpi.volume.records import SENSOR, VALUE, Packer

_CHUNK = 1 << 16
_SPOOL_IN_MEMORY = 4 << 20
_RECORDS_PER_READ = 4096
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_UNSTATED = Spelling()
_UNWRITTEN = "Nothing was written"

_warn = logging.getLogger(__name__).warning


def append_csv(
    volume: Volume, file: IO[bytes], value_type: str = "i32", spelling: Spelling = _UNSTATED
) -> int:
    """Check every row, then append them all, and count them. A faulty row stops it unwritten."""
    payload = Payload.standard(value_type)
    with volume.logger(value_type) as log, _checked(file, value_type, spelling) as records:
        try:
            while packed := records.read(_RECORDS_PER_READ * payload.size):
                for record in payload.unpack(packed):
                    log.append(*record)
            log.flush()
        except KeyboardInterrupt:
            _stop_early(log)
            raise
        except OSError:
            _warn(f"At least the first {log.written:,} records were appended.")
            raise
    if log.lapped:
        _warn("That is more than the log can hold, so the first of them have been overwritten.")
    return log.written


def follow_csv(
    volume: Volume,
    file: IO[bytes],
    value_type: str = "i32",
    spelling: Spelling = _UNSTATED,
) -> int:
    """Append rows as they come, and count them. A faulty row is skipped with a warning.

    The log is flushed before each wait for more.
    """
    parse, skipped = _RowReader(value_type, spelling), False
    with volume.logger(value_type) as log:
        table = Table(live_lines_of(_arrivals(file, log)), live=True)
        while True:
            try:
                cells = next(table)
                parse.numbers.presume_english = table.separator == ","
                log.append(*parse(cells))
            except InputError as error:
                _warn(f"Skipped line {table.line}: {error}")
                skipped = True
            except StopIteration:
                break
            except KeyboardInterrupt:
                _stop_early(log)
                raise
    if skipped and not log.written:
        raise InputError(f"Every row was faulty. {_UNWRITTEN}.")
    return log.written


def _stop_early(log: Logger) -> None:
    log.close()
    _warn(f"Stopped early. The first {log.written:,} records were appended.")


class _RowReader:
    def __init__(self, value_type: str, spelling: Spelling) -> None:
        self.times = TimeReader(spelling)
        self.numbers = NumberReader(spelling.decimal, whole=value_type != "f32")

    def __call__(self, cells: Cells) -> tuple[int, float, float]:
        try:
            time = self.times(cells.time)
        finally:  # even if the date is in doubt, the numbers may settle a doubt of their own
            sensor, value = self.numbers(SENSOR, cells.sensor), self.numbers(VALUE, cells.value)
        return time, sensor, value


def _arrivals(file: IO[bytes], log: Logger) -> Iterator[bytes]:
    read = getattr(file, "read1", file.read)  # a buffered `read` would wait for a whole chunk
    while chunk := read(_CHUNK):
        yield chunk
        log.flush()


def _checked(file: IO[bytes], value_type: str, spelling: Spelling) -> IO[bytes]:
    """Turn the whole file into packed records, which wait in a temporary file if many."""
    parse, pack = _RowReader(value_type, spelling), Packer(value_type)
    try:
        with _rewindable(file) as text, ExitStack() as unless_done:
            records = unless_done.enter_context(SpooledTemporaryFile(_SPOOL_IN_MEMORY))
            start = text.tell()
            if not _convert(text, records, parse, pack, last_try=False):
                text.seek(start)
                _convert(text, records, parse, pack, last_try=True)
            records.seek(0)
            unless_done.pop_all()
            return records
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        advice = f"No room in {gettempdir()} to check the rows. Set TMPDIR. {_UNWRITTEN}"
        raise os_error(error.errno, message=advice) from error


@contextmanager
def _rewindable(file: IO[bytes]) -> Iterator[IO[bytes]]:
    if file.seekable():
        yield file
        return
    with SpooledTemporaryFile(_SPOOL_IN_MEMORY) as copy:
        shutil.copyfileobj(file, copy)
        copy.seek(0)
        yield copy


def _convert(
    file: IO[bytes], records: IO[bytes], parse: _RowReader, pack: Packer, last_try: bool
) -> bool:
    """Pack each row, and tell whether all were clear. A later row may settle an earlier one."""
    table = Table(lines_of(iter(partial(file.read, _CHUNK), b"")))
    records.seek(0)
    all_clear = True
    try:
        for cells in table:
            parse.numbers.presume_english = last_try and table.separator == ","
            try:
                records.write(pack(*parse(cells)))
            except AmbiguousError:
                if last_try:
                    raise
                all_clear = False
    except InputError as error:
        where = f"Line {table.line}: " if table.line else ""
        raise InputError(f"{where}{error} {_UNWRITTEN}.") from None
    return all_clear
