"""Bytes as rows of hex, decimal or ASCII."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import click

from sdpi.cli.params import SPAN

Command = TypeVar("Command", bound=Callable[..., None])

_ROW_BYTES = {"hex": 16, "decimal": 8, "ascii": 64}
_GLYPHS = bytes(byte if 0x20 <= byte < 0x7F else ord(".") for byte in range(256))


def dump_options(command: Command) -> Command:
    """Add --hex, --decimal and --ascii as `style`, and --range as `span`."""
    click.option("--range", "span", type=SPAN, help="Only bytes FIRST to LAST, inclusive.")(command)
    for style in reversed(_ROW_BYTES):
        click.option(f"--{style}", "style", flag_value=style, help=f"Dump in {style}.")(command)
    return command


def print_dump(chunks: Iterable[bytes], offset: int, style: str) -> None:
    """Print consecutive chunks, the first of which begins at `offset`."""
    width, pending = _ROW_BYTES[style], b""
    for chunk in chunks:
        pending += chunk
        whole = len(pending) - len(pending) % width
        if rows := [
            _row(offset + at, pending[at : at + width], style) for at in range(0, whole, width)
        ]:
            click.echo("\n".join(rows))
        offset, pending = offset + whole, pending[whole:]
    if pending:
        click.echo(_row(offset, pending, style))


def _row(offset: int, data: bytes, style: str) -> str:
    text, width = data.translate(_GLYPHS).decode(), _ROW_BYTES[style]
    if style == "hex":
        return f"{offset:08X}  {data.hex(' ').upper():{3 * width}} |{text}|"
    if style == "decimal":
        return f"{offset:8}  {' '.join(f'{byte:3}' for byte in data):{4 * width}} |{text}|"
    return f"{offset:08X}  {text}"
