"""Append the rows of a CSV file to a log: all or none of a file, or each as a pipe brings it."""

import errno
import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from functools import partial
from tempfile import SpooledTemporaryFile, gettempdir
from typing import IO

from sdpi.errors import InputError, os_error
from sdpi.tasks.log.first_lines import NoHeaderError
from sdpi.tasks.log.header import HeaderError
from sdpi.tasks.log.lines import EndlessLineError, lines_of, live_lines_of
from sdpi.tasks.log.pipes import CHUNK, arrivals, copied
from sdpi.tasks.log.records import RecordReader
from sdpi.tasks.log.spelling import AmbiguousError
from sdpi.volume import Logger, Payload, Volume
from sdpi.volume.records import Packer

Progress = Callable[[int, int], None]

_SPOOL_IN_MEMORY = 4 << 20
_RECORDS_PER_READ = 4096
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_UNWRITTEN = "Nothing was written"

_warn = logging.getLogger(__name__).warning


@dataclass(frozen=True)
class LogImport:
    """What `import_log` did."""

    #: How many records were appended.
    records: int
    #: The title of each column that became a sensor, by that sensor's number.
    sensors: dict[int, str] = field(default_factory=dict)
    #: How many cells were empty, and so no reading.
    empty: int = 0
    #: How many faulty lines or cells a live import passed over.
    skipped: int = 0


def append_csv(
    volume: Volume, file: IO[bytes], value_type: str, reader: RecordReader, progress: Progress
) -> LogImport:
    """Check every row, then append them all. After a faulty row, nothing is written."""
    payload = Payload.standard(value_type)
    with volume.logger(value_type) as log, _checked(file, reader, Packer(value_type)) as records:
        total = records.tell()
        records.seek(0)
        with _reporting_a_stop(log):
            while packed := records.read(_RECORDS_PER_READ * payload.size):
                progress(log.written * payload.size, total)
                for record in payload.unpack(packed):
                    log.append(*record)
            log.flush()
    progress(total, total)
    if log.lapped:
        _warn("That is more than the log can hold, so the first of them have been overwritten.")
    return LogImport(log.written, reader.sensor_names, reader.empty_cells)


def follow_csv(
    volume: Volume, file: IO[bytes], value_type: str, reader: RecordReader, progress: Progress
) -> LogImport:
    """Append rows as they come, and flush before each wait. Skip faulty ones with a warning."""
    size, skipped = Payload.standard(value_type).size, 0

    def flush() -> None:
        log.flush()
        progress(log.written * size, 0)

    def skip(error: InputError, is_partly: bool = False) -> None:
        nonlocal skipped
        skipped += 1
        _warn(f"Skipped {'part of ' * is_partly}line {table.line}: {error}")

    with (
        volume.logger(value_type) as log,
        _reporting_a_stop(log),
        closing(arrivals(file, flush)) as chunks,
    ):
        table = reader.rows(live_lines_of(chunks), last_try=True, live=True)
        while True:
            try:
                row = next(table)
            except (HeaderError, EndlessLineError):
                raise
            except InputError as error:
                skip(error)
            except StopIteration:
                break
            else:
                reader.convert(row, log.append, skip)
        flush()
    if skipped and not log.written:
        raise InputError(f"Every row was faulty. {_UNWRITTEN}.")
    return LogImport(log.written, reader.sensor_names, reader.empty_cells, skipped)


@contextmanager
def _reporting_a_stop(log: Logger) -> Iterator[None]:
    """Say how many records are on the card, if the job ends before its input does."""
    try:
        try:
            yield
        except KeyboardInterrupt:
            log.close()
            _warn(f"Stopped early. The first {_records_were(log.written)} appended.")
            raise
    except OSError:
        if log.written:
            _warn(f"At least the first {_records_were(log.written)} appended.")
        raise


def _records_were(count: int) -> str:
    return "record was" if count == 1 else f"{count:,} records were"


def _checked(file: IO[bytes], reader: RecordReader, pack: Packer) -> IO[bytes]:
    """Turn the whole file into packed records, which wait in a temporary file if many."""
    try:
        with ExitStack() as always, ExitStack() as unless_done:
            records = unless_done.enter_context(SpooledTemporaryFile(_SPOOL_IN_MEMORY))
            if file.seekable():
                start, chunks = file.tell(), _chunks(file)
            else:
                pipe, start = file, 0
                file = always.enter_context(SpooledTemporaryFile(_SPOOL_IN_MEMORY))
                chunks = always.enter_context(closing(copied(pipe, file)))
            if not _convert(chunks, records, reader, pack, last_try=False):
                file.seek(start)
                _convert(_chunks(file), records, reader, pack, last_try=True)
            unless_done.pop_all()
            return records
    except KeyboardInterrupt:
        _warn(f"Stopped before the end of the input. {_UNWRITTEN}.")
        raise
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        advice = f"No room in {gettempdir()} to check the rows. Set TMPDIR. {_UNWRITTEN}"
        raise os_error(error.errno, message=advice) from error


def _chunks(file: IO[bytes]) -> Iterator[bytes]:
    return iter(partial(file.read, CHUNK), b"")


def _convert(
    chunks: Iterator[bytes], records: IO[bytes], reader: RecordReader, pack: Packer, last_try: bool
) -> bool:
    """Pack each row, and tell whether all were clear. A later row may settle an earlier one."""
    all_clear = True

    def keep(time: int, sensor: float, value: float) -> None:
        records.write(pack(time, sensor, value))

    def on_fault(error: InputError, is_partly: bool) -> None:
        nonlocal all_clear
        if last_try or not isinstance(error, AmbiguousError):
            raise error
        all_clear = False

    table = reader.rows(lines_of(chunks), last_try=last_try)
    records.seek(0)
    try:
        for row in table:
            reader.convert(row, keep, on_fault)
        table.line = 0
        if all_clear:
            reader.finish()
    except InputError as error:
        line = error.line if isinstance(error, NoHeaderError) else table.line
        where = f"Line {line}: " if line else ""
        raise InputError(f"{where}{error} {_UNWRITTEN}.") from None
    return all_clear
