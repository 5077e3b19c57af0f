"""The commands that write, export and draw a MAT log."""

import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import UTC, tzinfo
from typing import Any, Literal

import click

from sdpi.cli.output import counted, human_size, note, print_json, say, transfer_progress
from sdpi.cli.params import HOST_FILE, Parsed, json_option, no_verify_option
from sdpi.cli.session import BadOption, Session, pass_session
from sdpi.disk import Disk
from sdpi.errors import InputError
from sdpi.tasks.hostfiles import STANDARD_STREAM, reading
from sdpi.tasks.log import export_log, import_log, plot_log
from sdpi.tasks.log.export import TEXT_FORMATS
from sdpi.tasks.log.jobs import RAW, format_of, require_png_name
from sdpi.tasks.log.spelling import Spelling, zone_named
from sdpi.tasks.log.times import TimeReader
from sdpi.volume import Payload, Volume
from sdpi.volume.records import SENSORS, VALUE_TYPES

_DECIMAL_MARKS: dict[str, Literal[".", ","]] = {"point": ".", "comma": ","}


def _column(text: str) -> tuple[str, int | None]:
    title, _, number = text.rpartition("=")
    return (title, int(number)) if title and number.isdecimal() else (text, None)


def _name(text: str) -> tuple[int, str]:
    number, name = text.split("=", 1)
    return int(number), name


def _sensors(text: str) -> list[int]:
    return [int(part, 16 if "x" in part.lower() else 10) for part in text.split(",")]


def _moment(text: str) -> int:
    if re.fullmatch("(19[7-9]|2[01][0-9])[0-9]", text):  # a year, and not seconds since 1970
        raise ValueError(text)
    return TimeReader(Spelling())(text)


_MOMENT = Parsed("time", _moment, "2025-01-31 or 2025-01-31T14:30:00Z")
_SENSORS = Parsed("n", _sensors, "3 or 1,2,5")
_ZONE = Parsed("zone", zone_named, "Europe/Berlin or +01:00")
_COLUMN = Parsed("title[=n]", _column, "humidity or humidity=2")
_NAME = Parsed("n=name", _name, "1=temperature")

_type_option = click.option(
    "--type",
    "value_type",
    type=click.Choice(list(VALUE_TYPES), case_sensitive=False),
    help="The type of each value, which the card does not record. By default, i32.",
)


def _selection_options(command: Callable[..., None]) -> Callable[..., None]:
    options = (
        click.option(
            "--since", type=_MOMENT, help="Leave out earlier records. A time with no zone is UTC."
        ),
        click.option("--until", type=_MOMENT, help="Leave out later records."),
        click.option(
            "--sensor",
            "sensors",
            type=_SENSORS,
            multiple=True,
            help="Only these sensors, such as 1,2,5.",
        ),
        click.option(
            "--name", "names", type=_NAME, multiple=True, help="Call sensor N by this name."
        ),
        _type_option,
        click.option(
            "--layout",
            metavar="STRUCT",
            help="Your own record layout, in Python's struct codes, such as '<IBhh'.",
        ),
        click.option(
            "--fields",
            metavar="NAMES",
            help="Names for the fields of --layout, such as time,sensor,x,y.",
        ),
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
@click.option("--live", is_flag=True, help="Store each row as it comes; skip faulty ones.")
@click.option(
    "--column",
    "columns",
    type=_COLUMN,
    multiple=True,
    help="Import only this column, as sensor N. May be repeated.",
)
@click.option(
    "--date-order",
    type=click.Choice(["dmy", "mdy", "ymd"]),
    help="The order of day, month and year in a date such as 01/02/03.",
)
@click.option(
    "--decimal",
    type=click.Choice(list(_DECIMAL_MARKS)),
    help="The decimal mark, which decides what 1,234 means.",
)
@click.option(
    "--zone",
    type=_ZONE,
    default=UTC,
    help="The time zone of times that name none. By default, UTC.",
)
@json_option
@no_verify_option
@pass_session
def append(
    session: Session,
    path: str,
    value_type: Any,
    live: bool,
    columns: tuple[tuple[str, int | None], ...],
    date_order: Any,
    decimal: str | None,
    zone: tzinfo,
    as_json: bool,
) -> None:
    """Add the rows of a CSV file, or of standard input.

    The columns are time, sensor and value, or a time and a column for each sensor. If any row
    is faulty, nothing is written. For a pipe that stays open, give --live.

    \b
    Examples:
      sdpi log append readings.csv
      ./thermometer | sdpi log append --live --type f32 -
    """
    with (
        reading(path) as file,
        _open_log(session, write=True) as (disk, volume),
        nullcontext() if live else _progress(disk, path, writing=True),
    ):
        done = import_log(
            volume,
            file,
            value_type=value_type or "i32",
            live=live,
            columns=dict(columns),
            date_order=date_order,
            decimal=_DECIMAL_MARKS.get(decimal or ""),
            zone=zone,
        )
    if done.empty:
        note(f"Passed over {counted(done.empty, 'empty cell')}.")
    if as_json:
        print_json({"appended": done.records} | ({"sensors": done.sensors} if done.sensors else {}))
    else:
        say(f"Appended {counted(done.records, 'record')}.")


@log.command()
@click.argument("path", metavar="FILE", type=HOST_FILE, default=STANDARD_STREAM)
@click.option(
    "--format",
    "style",
    type=click.Choice([*TEXT_FORMATS, RAW]),
    help="By default jsonl for .jsonl, raw for .bin, and otherwise csv.",
)
@click.option("--wide", is_flag=True, help="Give each sensor a column of its own.")
@_selection_options
@pass_session
def export(session: Session, /, path: str, style: Any, wide: bool, **given: Any) -> None:
    """Write the records as CSV or JSON Lines, oldest first.

    Times are ISO 8601, in UTC. FILE may be - for standard output. The raw format is the
    log's sectors as they are. This works while a logger is running.

    \b
    Examples:
      sdpi log export readings.csv
      sdpi log export table.csv --wide --name 1=temperature --name 2=humidity
      sdpi log export day.jsonl --since 2025-01-31 --until 2025-02-01
      sdpi log export xy.csv --layout '<Ihh' --fields time,x,y
    """
    style = style or format_of(path)
    is_filtered = any(v not in (None, ()) for k, v in given.items() if k != "salvage")
    if style == RAW and (wide or is_filtered):
        raise BadOption("A raw export is whole sectors, so it takes no filter or layout.")
    if given["names"] and not wide:
        raise BadOption("--name sets the title of a sensor's column, so it needs --wide.")
    selection = _selection(**given)
    with _open_log(session) as (disk, volume), _progress(disk, path):
        done = export_log(volume, path, format=style, wide=wide, **selection)
    amount = human_size(done.size) if style == RAW else counted(done.records, "record")
    _report(path, f"Exported {amount}.")


@log.command()
@click.argument("path", metavar="FILE", type=HOST_FILE)
@click.option("--title", help="A heading for the picture.")
@_selection_options
@pass_session
def plot(session: Session, /, path: str, title: str | None, **given: Any) -> None:
    """Draw the records as a PNG, with a line for each sensor.

    \b
    Example:
      sdpi log plot january.png --since 2025-01-01 --name '1=Temperature (C)'
    """
    selection = _selection(**given)
    with _as_bad_option():
        require_png_name(path)
    with _open_log(session) as (disk, volume), _progress(disk, path):
        done = plot_log(volume, path, title=title, **selection)
    _report(path, f"Drew {counted(done.lines, 'line')}.")


def _selection(
    value_type: str | None,
    layout: str | None,
    fields: str | None,
    sensors: tuple[list[int], ...],
    names: tuple[tuple[int, str], ...],
    since: int | None,
    until: int | None,
    salvage: bool,
) -> dict[str, Any]:
    """Turn the options that export and plot share into the library's keywords."""
    if since is not None and until is not None and since > until:
        raise BadOption("--since is later than --until.")
    chosen = tuple(sensor for group in sensors for sensor in group)
    payload: Payload | str | None = value_type
    if layout is None and fields is None:
        if not all(sensor in SENSORS for sensor in chosen):
            raise BadOption(f"Sensors run from 0 to {SENSORS[-1]}.")
    elif layout is None or fields is None or value_type:
        raise BadOption("Give --layout and --fields together, and without --type.")
    else:
        with _as_bad_option():
            payload = Payload(layout, [name.strip() for name in fields.split(",")])
    filters = {"since": since, "until": until, "sensors": chosen, "salvage": salvage}
    return filters | {"value_type": payload, "names": dict(names)}


@contextmanager
def _as_bad_option() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise BadOption(str(error)) from None


@contextmanager
def _open_log(session: Session, write: bool = False) -> Iterator[tuple[Disk, Volume]]:
    with session.volume(write=write) as (disk, named):
        yield disk, disk.log_volume() if session.index is None else named


def _progress(disk: Disk, path: str, writing: bool = False) -> AbstractContextManager[None]:
    if path == STANDARD_STREAM:  # a bar would garble what is typed or shown on the terminal
        return nullcontext()
    return transfer_progress(disk, "Writing" if writing else "Reading", 0, writing=writing)


def _report(path: str, text: str) -> None:
    if path != STANDARD_STREAM:
        note(text)
