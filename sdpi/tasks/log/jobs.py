"""The public calls: `sdpi.import_log`, `sdpi.export_log` and `sdpi.plot_log`."""

import io
import logging
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from datetime import UTC, tzinfo
from typing import IO, Literal

from sdpi.arguments import Moment, as_integer, as_path, as_text, wrong_type
from sdpi.disk import Disk
from sdpi.errors import InputError
from sdpi.tasks.hostfiles import HostPath, as_host_path, reading, replacing
from sdpi.tasks.log.append import LogImport, append_csv, follow_csv
from sdpi.tasks.log.export import TEXT_FORMATS, export
from sdpi.tasks.log.plot import plot
from sdpi.tasks.log.records import RecordReader
from sdpi.tasks.log.spelling import Spelling, zone_named
from sdpi.tasks.log.value_type import warning_of_floats
from sdpi.tasks.log.wide import export_wide
from sdpi.tasks.progress import Progress, as_progress
from sdpi.volume import Payload, Volume
from sdpi.volume.records import STANDARD, Packer, Row, ValueType, as_payload

RAW = "raw"
_FORMAT_BY_SUFFIX = {
    **dict.fromkeys((".jsonl", ".ndjson", ".json"), "jsonl"),
    **dict.fromkeys((".bin", ".raw"), RAW),
}
_MISLEADING_SUFFIXES = (".xlsx", ".xls", ".ods", ".parquet", ".gz", ".xz", ".zip", ".png")


@dataclass
class LogExport:
    """What `export_log` or `plot_log` did."""

    #: How many records were read.
    records: int = 0
    #: How many bytes of the log that was.
    size: int = 0
    #: How many lines a plot has.
    lines: int = 0


def import_log(
    log: Disk | Volume,
    source: HostPath | IO[bytes],
    *,
    value_type: ValueType = "i32",
    live: bool = False,
    columns: Mapping[str, int | None] | Iterable[str] = (),
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    decimal: Literal[".", ","] | None = None,
    zone: tzinfo | str = UTC,
    progress: Progress | None = None,
) -> LogImport:
    """Append the rows of a CSV file to a log. If any row is faulty, nothing is written.

    With `live`, each row is stored as it comes, and a faulty one is skipped with a warning.
    `columns` chooses the columns of values by title, and may map each to its sensor's number.
    `progress` is given the bytes of records that are on the card, at 9 a record.
    """
    value_name = Packer(value_type).value_type
    if not isinstance(zone, tzinfo):
        zone = zone_named(as_text("zone", zone))
    spelling = Spelling(
        _one_of("date_order", date_order, ("dmy", "mdy", "ymd")),
        _one_of("decimal", decimal, (".", ",")),
        zone,
    )
    if not isinstance(columns, Iterable):
        raise wrong_type("columns", "a list of titles, or a dict of their sensors", columns)
    if not isinstance(columns, Mapping):
        columns = dict.fromkeys([columns] if isinstance(columns, str) else columns)
    choice = {
        as_text("Each of columns", title): None if n is None else as_integer("A column's sensor", n)
        for title, n in columns.items()
    }
    volume, reader = _log_volume(log), RecordReader(value_name, spelling, choice)
    with _opened("source", source, to_write=False) as file:
        job = follow_csv if live else append_csv
        return job(volume, file, value_name, reader, as_progress(progress))


def export_log(
    log: Disk | Volume,
    destination: HostPath | IO[bytes],
    *,
    value_type: ValueType | Payload | None = None,
    format: Literal["csv", "jsonl", "raw"] | None = None,
    wide: bool = False,
    names: Mapping[int, str] | None = None,
    since: Moment | None = None,
    until: Moment | None = None,
    sensors: Iterable[int] | int = (),
    salvage: bool = False,
    progress: Progress | None = None,
) -> LogExport:
    """Write a log's records to a file, oldest first. Its name picks the format.

    With `wide`, each sensor has a column, titled from `names`. With no `value_type`, values are
    read as "i32", with a warning if they look like floats.
    """
    volume, done, progress = _log_volume(log), LogExport(), as_progress(progress)
    style = _one_of("format", format, (*TEXT_FORMATS, RAW)) or format_of(destination)
    if (suffix := _suffix(destination)) in _MISLEADING_SUFFIXES:
        logging.getLogger(__name__).warning(f"The file is plain {style}, despite its {suffix}.")
    if names and not wide:
        raise InputError("names are the titles of a wide export's columns. Add wide=True.")
    if style == RAW:
        if wide or sensors != () or any(given is not None for given in (value_type, since, until)):
            raise InputError("A raw export is whole sectors, so it takes no filter or layout.")
        with _opened("destination", destination, to_write=True) as file:
            for sector in volume.raw_sectors(salvage=salvage):
                file.write(sector)
                _count(
                    done, len(STANDARD.records_in(sector)) // STANDARD.size, len(sector), progress
                )
        return done
    payload, batches = _read(volume, value_type, since, until, sensors, salvage, done, progress)
    with _opened("destination", destination, to_write=True) as file:
        if wide:
            export_wide(batches, file, style, payload, _names(names))
        else:
            export(batches, file, style, payload)
    return done


def plot_log(
    log: Disk | Volume,
    destination: HostPath | IO[bytes],
    *,
    value_type: ValueType | Payload | None = None,
    names: Mapping[int, str] | None = None,
    title: str | None = None,
    since: Moment | None = None,
    until: Moment | None = None,
    sensors: Iterable[int] | int = (),
    salvage: bool = False,
    progress: Progress | None = None,
) -> LogExport:
    """Draw a log as a PNG. `names` labels the sensors, such as {1: "Temperature (°C)"}."""
    volume, done, progress = _log_volume(log), LogExport(), as_progress(progress)
    require_png_name(destination)
    title = None if title is None else as_text("title", title)
    payload, batches = _read(volume, value_type, since, until, sensors, salvage, done, progress)
    with _opened("destination", destination, to_write=True) as file:
        done.lines = plot(batches, file, payload, _names(names), title)
    return done


def format_of(destination: HostPath | IO[bytes]) -> str:
    """Pick an export's format from its file's name."""
    return _FORMAT_BY_SUFFIX.get(_suffix(destination), "csv")


def require_png_name(destination: HostPath | IO[bytes]) -> None:
    if _suffix(destination) not in ("", ".png"):
        raise InputError("The picture is a PNG, so end its name in .png.")


def _suffix(file: HostPath | IO[bytes]) -> str:
    is_path = isinstance(file, str | os.PathLike)
    return os.path.splitext(as_path("destination", file))[1].lower() if is_path else ""


def _log_volume(log: Disk | Volume) -> Volume:
    if not isinstance(log, Disk | Volume):
        raise wrong_type("log", "a Disk or a Volume", log, "sdpi.open() gives a Disk.")
    volume = log.log_volume() if isinstance(log, Disk) else log
    volume.raw_sectors(salvage=True)  # reads nothing, but raises the format's error if it is no log
    return volume


def _read(
    volume: Volume,
    value_type: ValueType | Payload | None,
    since: Moment | None,
    until: Moment | None,
    sensors: Iterable[int] | int,
    salvage: bool,
    done: LogExport,
    progress: Progress,
) -> tuple[Payload, Iterator[list[Row]]]:
    if isinstance(value_type, str):
        payload = Payload.standard(value_type)
    else:
        payload = STANDARD if value_type is None else as_payload(value_type)
    batches = volume.batches(payload, since=since, until=until, sensors=sensors, salvage=salvage)

    def counted() -> Iterator[list[Row]]:
        for rows in batches:
            _count(done, len(rows), len(rows) * payload.size, progress)
            yield rows

    return payload, warning_of_floats(counted()) if value_type is None else counted()


def _count(done: LogExport, records: int, size: int, progress: Progress) -> None:
    done.records += records
    done.size += size
    progress(done.size, 0)


def _opened(
    name: str, file: HostPath | IO[bytes], *, to_write: bool
) -> AbstractContextManager[IO[bytes]]:
    if isinstance(file, str | os.PathLike):
        path = as_host_path(name, file)
        return replacing(path) if to_write else reading(path)
    if isinstance(file, io.TextIOBase) or not hasattr(file, "write" if to_write else "read"):
        raise wrong_type(name, "a path or a binary file", file)
    return nullcontext(file)


def _names(names: Mapping[int, str] | None) -> dict[int, str]:
    if not isinstance(names, Mapping | None):
        raise wrong_type("names", "a dict such as {1: 'temperature'}", names)
    return {
        as_integer("Each key of names", number): as_text("Each of names", name)
        for number, name in (names or {}).items()
    }


def _one_of(name: str, value: str | None, choices: tuple[str, ...]) -> str | None:
    if value is not None and as_text(name, value).lower() not in choices:
        raise InputError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")
    return value and value.lower()
