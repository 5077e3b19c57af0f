"""All that reaches the terminal. Text from a card is untrusted, so it passes `printable`."""

import io
import logging
import os
import re
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TextIO

import click

from sdpi.errors import SdpiError

if TYPE_CHECKING:
    from sdpi.disk import Disk

# Control codes, direction overrides, and the halves of characters that cannot be encoded.
_UNPRINTABLE = "[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]"
_MOST_FOLDED_ROWS = 200  # folding a row takes ten times as long as reading it from the card


def prepare_streams() -> None:
    """Let printing survive a closed stream, and a locale that lacks a name's letters."""
    for name in ("stdin", "stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is None:
            setattr(sys, name, open(os.devnull, "r+"))  # noqa: SIM115
        elif name == "stdout" and isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def printable(text: str) -> str:
    """Spell out the characters that a terminal would obey."""
    if text.isprintable():
        return text
    return re.sub(_UNPRINTABLE, lambda match: ascii(match[0])[1:-1], text)


def say(text: str = "") -> None:
    """Print one line of the result."""
    click.echo(printable(text))


def explain(text: str) -> None:
    """Print a sentence of the result, wrapped if it goes to a terminal."""
    click.echo(_wrapped(text, sys.stdout))


def note(text: str) -> None:
    """Print a sentence that is not part of the result, wrapped if it goes to a terminal."""
    click.echo(_wrapped(text, sys.stderr), err=True)


def fail(text: str) -> None:
    note("Error: " + " ".join(text.splitlines()))


def print_json(value: object, *, indent: int | None = 2) -> None:
    import json

    click.echo(json.dumps(value, indent=indent))


def print_fields(fields: Mapping[str, object], indent: str = "") -> None:
    """Print names and values in two columns, leaving out those that are None."""
    shown = {key.replace("_", " "): value for key, value in fields.items() if value is not None}
    widest = max(map(len, shown), default=0)
    for key, value in shown.items():
        margin = f"{indent}{key:{widest}}  "
        click.echo(_wrapped((margin + _spell(value)).rstrip(), sys.stdout, hanging=len(margin)))


def print_table(
    headers: Sequence[str], rows: Iterable[Sequence[object]], right: Collection[str] = ()
) -> None:
    """Print a table, with the columns named in `right` aligned to the right."""
    table = [list(headers), *([printable(_spell(cell)) for cell in row] for row in rows)]
    if sys.stdout.isatty() and len(table) <= _MOST_FOLDED_ROWS:
        _print_folded(table, right)
        return
    widths = [max(map(_width, column)) for column in zip(*table, strict=True)]
    pads = [str.rjust if header in right else str.ljust for header in headers]
    lines = (
        "  ".join(
            pad(cell, width + len(cell) - _width(cell))
            for pad, cell, width in zip(pads, row, widths, strict=True)
        ).rstrip()
        for row in table
    )
    click.echo("\n".join(lines))


def _print_folded(table: list[list[str]], right: Collection[str]) -> None:
    """Fit a table to the terminal, by folding its cells."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    folded = Table(box=None, pad_edge=False)
    for header in table[0]:
        folded.add_column(header, justify="right" if header in right else "left", overflow="fold")
    for row in table[1:]:
        folded.add_row(*map(Text, row))
    console = Console()
    with console.capture() as captured:
        console.print(folded)
    click.echo("\n".join(line.rstrip() for line in captured.get().splitlines()))


def _width(text: str) -> int:
    """Count the terminal's columns, of which a Chinese character takes two."""
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)


def human_size(size: float) -> str:
    for unit in ("bytes", "KiB", "MiB", "GiB", "TiB"):
        if size < 1024 or unit == "TiB":
            break
        size /= 1024
    number = f"{size:.1f}".removesuffix(".0")
    return "1 byte" if (number, unit) == ("1", "bytes") else f"{number} {unit}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun if count == 1 else noun + 's'}"


def confirm(warning: str, yes: bool) -> None:
    """Say what is about to be destroyed, and stop unless the user agrees."""
    note(warning)
    if yes:
        return
    if not sys.stdin.isatty():
        raise SdpiError("Nothing was changed. There is no terminal to ask on, so add --yes.")
    if not click.confirm("Go on?", err=True):
        raise SdpiError("Nothing was changed.")


@contextmanager
def progress(title: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Show a bar on a terminal. Call the result with the bytes done, and a new total if any."""
    if not sys.stderr.isatty():
        yield lambda done, total=None: None
        return
    from rich import progress as bars
    from rich.console import Console

    with bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.DownloadColumn(binary_units=True),
        bars.TransferSpeedColumn(),
        bars.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        refresh_per_second=4,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task(printable(title), total=total)
        yield lambda done, total=None: bar.update(task, completed=done, total=total)


@contextmanager
def transfer_progress(disk: "Disk", title: str, total: int, *, writing: bool) -> Iterator[None]:
    """Show a bar that follows the sectors moving to or from the card."""
    if not sys.stderr.isatty():
        yield
        return
    with progress(title, total or None) as update:

        def moved(read: int, written: int) -> None:
            done = written if writing else read
            update(min(done, total) if total else done)

        with disk.watching(moved):
            yield


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if running := click.get_current_context(silent=True):
            # The library cannot know that the user is already following its advice.
            message = message.removesuffix(f" Run `sdpi {running.info_name}`.")
        note(("Warning: " if record.levelno >= logging.WARNING else "") + message)


@contextmanager
def console_log() -> Iterator[None]:
    """Send the library's warnings, and its -v log, to standard error."""
    logger, handler = logging.getLogger("sdpi"), _Handler()
    level = logger.level
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def _wrapped(text: str, stream: TextIO, hanging: int = 0) -> str:
    """Fit text to a terminal. In a `hanging` column, even a long word is broken to stay inside."""
    if not stream.isatty():
        return printable(text)
    import shutil
    import textwrap

    width = shutil.get_terminal_size().columns
    indent = hanging or len(text) - len(text.lstrip(" "))
    return textwrap.fill(
        printable(text),
        width,
        subsequent_indent=" " * min(indent, width // 2),
        break_long_words=bool(hanging),
        break_on_hyphens=False,
    )


def _spell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list | tuple):
        return ", ".join(map(_spell, value))
    return "" if value is None else str(value)
