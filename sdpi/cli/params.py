"""Values as people type them, and the options that several commands share."""

import re
from collections.abc import Callable
from typing import Any

import click

from sdpi.arguments import as_codepage


class Parsed(click.ParamType):  # type: ignore[type-arg]  # not generic in older clicks
    """A click type made from a function that raises ValueError."""

    def __init__(self, name: str, parse: Callable[[str], Any], example: str) -> None:
        self.name, self._parse, self._example = name, parse, example

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value.strip()) if isinstance(value, str) else value
        except ValueError:
            self.fail(f"{value!r} is not valid here. Write it like {self._example}.", param, ctx)


def _number(text: str) -> int:
    if hexadecimal := re.fullmatch(r"(?:0x|\$)([0-9a-f]+)|([0-9a-f]+)h", text, re.IGNORECASE):
        return int(hexadecimal[1] or hexadecimal[2], 16)
    if not text.isdecimal():
        raise ValueError
    return int(text)


def _index(text: str) -> int:
    if int(text) < 0:
        raise ValueError
    return int(text)


def _address(text: str) -> int:
    if re.fullmatch("0+[1-9][0-9]+", text):  # 0800 is surely meant as hexadecimal
        raise ValueError
    return _number(text)


def _span(text: str) -> range:
    first, last = (_address(end.strip()) for end in text.split("-"))
    if last < first:
        raise ValueError
    return range(first, last + 1)


def _scaled(text: str, step: int, unit: str) -> int:
    parts = re.fullmatch(rf"(\d+\.?\d*) ?([kmgt]?)(?:{unit})?", text.lower())
    value = (
        round(float(parts[1]) * step ** " kmgt".index(parts[2] or " ")) if parts else _number(text)
    )
    if value < 1:
        raise ValueError
    return int(value)


def _pair(text: str) -> tuple[str, str]:
    key, value = (part.strip() for part in text.split("=", 1))
    if not (key and value):
        raise ValueError
    return key, value


def _memory(text: str) -> int:
    """Memory numbers are hexadecimal even when bare, as MEMDISK's description writes them."""
    number = int(text, 16) if re.fullmatch("[0-9a-fA-F]+", text) else _number(text)
    if number > 0xFFFF:
        raise ValueError
    return number


def _area(text: str) -> tuple[int, str]:
    memory, path = _pair(text)
    return _memory(memory), path


NUMBER = Parsed("n", _number, "6144, 0x1800, $1800 or 1800h")
INDEX = Parsed("n", _index, "0, 1 or 2")  # click's IntRange would put "[x>=0]" in the help
ADDRESS = Parsed("address", _address, "0x1800, $1800 or 1800h")
SPAN = Parsed("first-last", _span, "0x1800-0x1FFF")
SIZE = Parsed("size", lambda text: _scaled(text, 1024, "i?b"), "8192, 64M or 2G")
HERTZ = Parsed("hz", lambda text: _scaled(text, 1000, "hz"), "400000, 400k or 4M")
PIN = Parsed("role=gpio", _pair, "cs=25, wp=none or cd=23:inverted")
MEMORY = Parsed("memory", _memory, "E0A0")
AREA = Parsed("memory=file", _area, "E0A2=chip2.bin")
CODEPAGE = Parsed("page", lambda text: as_codepage("codepage", text), "437, 850, 866 or 932")
HOST_FILE = click.Path(allow_dash=True, readable=False)


def _skip_verify(ctx: click.Context, _: click.Parameter, given: bool) -> None:
    if given:
        ctx.obj.no_verify = True


json_option = click.option("--json", "as_json", is_flag=True, help="Report as JSON.")
yes_option = click.option("-y", "--yes", is_flag=True, help="Do not ask first.")
in_place_option = click.option(
    "--in-place",
    is_flag=True,
    help="If the old and new file do not both fit, delete the old one first. "
    "A power cut can then lose it.",
)
no_verify_option = click.option(
    "--no-verify",
    is_flag=True,
    expose_value=False,
    callback=_skip_verify,
    help="Do not read back what is written.",
)
