"""The commands that write, export and draw a MAT log."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import UTC, tzinfo
from typing import Any

import click

from sdpi.cli.output import counted, human_size, note, print_json, say, transfer_progress
from sdpi.cli.params import HOST_FILE, Parsed, json_option, no_verify_option
from sdpi.cli.session import BadOption, Session, pass_session
from sdpi.disk import Disk
from sdpi.errors import InputError
from sdpi.layouts.card_map import CardMap
from sdpi.tasks import log as tasks
from sdpi.tasks.hostfiles import STANDARD_STREAM, reading, replacing
from sdpi.tasks.log.export import TEXT_FORMATS
from sdpi.tasks.log.times import TimeReader
from sdpi.volume import Payload, Volume
from sdpi.volume.records import VALUE_TYPES

_RAW = "raw"
_SENSOR_NUMBERS = range(256)
_FORMAT_BY_SUFFIX = {
    **dict.fromkeys((".jsonl", ".ndjson", ".json"), "jsonl"),
    **dict.fromkeys((".bin", ".raw"), _RAW),
}
_DECIMAL_MARKS = {"point": ".", "comma": ","}


def _zone(name: str) -> tzinfo:
    from zoneinfo import ZoneInfo

    try:
        return ZoneInfo(name)
    except (KeyError, OSError):
        raise ValueError(name) from None


def _sensors(text: str) -> list[int]:
    return [int(part, 16 if "x" in part.lower() else 10) for part in text.split(",")]


def _moment(text: str) -> int:
    if re.fullmatch("(19[7-9]|2[01][0-9])[0-9]", text):  # a year, and not seconds since 1970
        raise ValueError(text)
    return TimeReader(tasks.Spelling())(text)


_MOMENT = Parsed("time", _moment, "2025-01-31 or 2025-01-31T14:30:00Z")
_SENSORS = Parsed("n", _sensors, "3 or 1,2,5")
_ZONE = Parsed("zone", _zone, "Europe/Berlin")

_type_option = click.option(
    "--type",
    "value_type",
    type=click.Choice(list(VALUE_TYPES), case_sensitive=False),
    help="What a value is. The card does not say; the default is i32.",
)


def _selection_options(command: Callable[..., None]) -> Callable[..., None]:
    options = (
        click.option("--since", type=_MOMENT, help="Leave out earlier records. UTC by default."),
        click.option("--until", type=_MOMENT, help="Leave out later records."),
        click.option("--sensor", "sensors", type=_SENSORS, multiple=True, help="Only these."),
        _type_option,
        click.option("--layout", metavar="STRUCT", help="Another payload, such as '<IBhh'."),
        click.option("--fields", metavar="NAMES", help="Its fields, such as time,sensor,x,y."),
        click.option("--salvage", is_flag=True, help="Read every sector of a damaged log."),
    )
    for option in reversed(options):
        command = option(command)
    return command


@click.group()
def log() -> None:
    """Append to, export or plot a MAT log.

    \b
    Example:
      sdpi log export readings.csv
    """


@log.command()
@click.argument("path", metavar="FILE", type=HOST_FILE, default=STANDARD_STREAM)
@_type_option
@click.option(
    "--date-order", type=click.Choice(["dmy", "mdy", "ymd"]), help="How to read 01/02/03."
)
@click.option("--decimal", type=click.Choice(list(_DECIMAL_MARKS)), help="How to read 1,234.")
@click.option("--zone", type=_ZONE, default=UTC, help="For times that give none; UTC by default.")
@click.option("--live", is_flag=True, help="Write each row as it comes; skip faulty ones.")
@json_option
@no_verify_option
@pass_session
def append(
    session: Session,
    path: str,
    value_type: str | None,
    date_order: str | None,
    decimal: str | None,
    zone: tzinfo,
    live: bool,
    as_json: bool,
) -> None:
    """Add the rows of a CSV file, or of standard input.

    The columns are time, sensor and value. If any row is faulty, nothing is written, unless
    --live is given.

    \b
    Examples:
      sdpi log append readings.csv
      ./thermometer | sdpi log append --live --type f32 -
    """
    spelling = tasks.Spelling(date_order, _DECIMAL_MARKS.get(decimal or ""), zone)
    value_type = value_type or "i32"
    with reading(path) as file, _open_log(session, write=True) as (disk, volume):
        if live:
            count = tasks.follow_csv(volume, file, value_type, spelling)
        else:
            with _progress(disk, path, writing=True):
                count = tasks.append_csv(volume, file, value_type, spelling)
    if as_json:
        print_json({"appended": count})
    else:
        say(f"Appended {counted(count, 'record')}.")


@log.command()
@click.argument("path", metavar="FILE", type=HOST_FILE, default=STANDARD_STREAM)
@click.option(
    "--format",
    "style",
    type=click.Choice([*TEXT_FORMATS, _RAW]),
    help="By default jsonl for .jsonl, raw for .bin, and otherwise csv.",
)
@_selection_options
@pass_session
def export(session: Session, /, path: str, style: str | None, **given: Any) -> None:
    """Write the records as CSV or JSON Lines, oldest first.

    Times are ISO 8601, in UTC. FILE may be - for standard output. The raw format is the
    log's sectors as they are.

    \b
    Examples:
      sdpi log export readings.csv
      sdpi log export day.jsonl --since 2025-01-31 --until 2025-02-01
      sdpi log export xy.csv --layout '<Ihh' --fields time,x,y
    """
    style = style or _FORMAT_BY_SUFFIX.get(os.path.splitext(path)[1].lower(), "csv")
    if style == _RAW and any(v not in (None, ()) for k, v in given.items() if k != "salvage"):
        raise BadOption("A raw export is whole sectors, so it takes no filter or layout.")
    payload, selection = _selection(**given)
    with _open_log(session) as (disk, volume), _progress(disk, path), replacing(path) as file:
        if style == _RAW:
            size = sum(map(file.write, volume.raw_sectors(salvage=given["salvage"])))
            amount = human_size(size)
        else:
            count = tasks.export(volume.batches(payload, **selection), file, style, payload)
            amount = counted(count, "record")
    _report(path, f"Exported {amount}.")


@log.command()
@click.argument("path", metavar="FILE", type=HOST_FILE)
@_selection_options
@pass_session
def plot(session: Session, /, path: str, **given: Any) -> None:
    """Draw the records as a PNG, a line a sensor.

    \b
    Example:
      sdpi log plot january.png --sensor 1,2 --since 2025-01-01
    """
    payload, selection = _selection(**given)
    if os.path.splitext(path)[1].lower() not in ("", ".png"):
        raise BadOption("The picture is a PNG, so end its name in .png.")
    with _open_log(session) as (disk, volume), _progress(disk, path), replacing(path) as file:
        count = tasks.plot(volume.batches(payload, **selection), file, payload)
    _report(path, f"Drew {counted(count, 'line')}.")


def _selection(
    value_type: str | None,
    layout: str | None,
    fields: str | None,
    sensors: tuple[list[int], ...],
    since: int | None,
    until: int | None,
    salvage: bool,
) -> tuple[Payload, dict[str, Any]]:
    if since is not None and until is not None and since > until:
        raise BadOption("--since is later than --until.")
    chosen = [sensor for group in sensors for sensor in group]
    selection = {"since": since, "until": until, "sensors": chosen, "salvage": salvage}
    if layout is None and fields is None:
        if not all(sensor in _SENSOR_NUMBERS for sensor in chosen):
            raise BadOption(f"Sensors run from 0 to {_SENSOR_NUMBERS[-1]}.")
        return Payload.standard(value_type or "i32"), selection
    if layout is None or fields is None or value_type:
        raise BadOption("Give --layout and --fields together, and without --type.")
    try:
        return Payload(layout, [name.strip() for name in fields.split(",")]), selection
    except InputError as error:
        raise BadOption(str(error)) from None


@contextmanager
def _open_log(session: Session, write: bool = False) -> Iterator[tuple[Disk, Volume]]:
    """Open the volume that -V names, or else the first that is a log."""
    with session.volume(write=write) as (disk, first):
        if session.index is None and not first.has_records:
            logs = (at for at in CardMap(disk.device).volumes() if at.format.driver.has_records)
            first = disk.volume(next((at.number for at in logs), None))
        first.raw_sectors(salvage=True)  # raises unless it is a log
        yield disk, first


def _progress(disk: Disk, path: str, writing: bool = False) -> AbstractContextManager[None]:
    if path == STANDARD_STREAM:  # a bar would garble what is typed or shown on the terminal
        return nullcontext()
    return transfer_progress(disk, "Writing" if writing else "Reading", 0, writing=writing)


def _report(path: str, text: str) -> None:
    if path != STANDARD_STREAM:
        note(text)
