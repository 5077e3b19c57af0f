"""Write records as CSV or JSON Lines, a column at a time, which is what makes it fast."""

import json
from array import array
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime, timedelta
from functools import lru_cache
from itertools import chain, compress, count
from math import isfinite
from operator import ne
from typing import IO, Any

from sdpi.errors import InputError
from sdpi.volume.records import STANDARD, TIME, Payload, Row

Column = Sequence[Any]
Speller = Callable[[Column], Column]

TEXT_FORMATS = ("csv", "jsonl")
_EPOCH = datetime(1970, 1, 1)
_HOUR = 3600
_USUAL_SINGLE_DIGITS = 7
_MOST_SINGLE_DIGITS = 9  # enough to tell any two 32-bit floats apart
_NOT_FINITE = frozenset({"nan", "inf", "-inf"})


def export(
    batches: Iterable[list[Row]], file: IO[bytes], format: str = "csv", payload: Payload = STANDARD
) -> int:
    """Write what `Volume.batches` yields as "csv" or "jsonl", and count the records."""
    as_json = format == "jsonl"
    width = len(payload.fields)
    spellers = [speller(payload, place, as_json) for place in range(width)]
    if as_json:
        members = (
            f'{json.dumps(name)}: "%s"' if is_text(payload, place) else f"{json.dumps(name)}: %s"
            for place, name in enumerate(payload.fields)
        )
        line = "{" + ", ".join(members) + "}\n"
    else:
        line = ",".join(["%s"] * width) + "\n"
        file.write((line % payload.fields).encode())
    total = 0
    for rows in batches:
        cells = list(chain.from_iterable(rows))
        for place, spell in enumerate(spellers):
            cells[place::width] = spell(cells[place::width])
        file.write((line * len(rows) % tuple(cells)).encode())
        total += len(rows)
    return total


def is_text(payload: Payload, place: int) -> bool:
    return payload.types[place] is bytes or _is_time(payload, place)


def _is_time(payload: Payload, place: int) -> bool:
    return payload.fields[place] == TIME and payload.types[place] is int


def speller(payload: Payload, place: int, as_json: bool) -> Speller:
    kind = payload.types[place]
    if _is_time(payload, place):
        return _iso_times
    if kind is bytes:
        return lambda column: [cell.hex() for cell in column]
    if kind is bool:
        return lambda column: ["true" if cell else "false" for cell in column]
    if kind is float:
        floats = _doubles if payload.is_double(place) else _singles
        return (lambda column: _nulled(floats(column), column)) if as_json else floats
    return lambda column: column


def _iso_times(column: Column) -> Column:
    endings = _minutes_and_seconds()
    return [_date_and_hour(time // _HOUR) + endings[time % _HOUR] for time in column]


@lru_cache(maxsize=1024)
def _date_and_hour(hours: int) -> str:
    try:
        return (_EPOCH + timedelta(hours=hours)).isoformat(timespec="hours")
    except OverflowError:
        raise InputError(
            "The field named time holds a number too large to be seconds since 1970. "
            "Name it otherwise to export it as a number."
        ) from None


@lru_cache
def _minutes_and_seconds() -> list[str]:
    return [f":{minute:02}:{second:02}Z" for minute in range(60) for second in range(60)]


def _doubles(column: Column) -> Column:
    return list(map(repr, column))


def _singles(column: Column) -> Column:
    """Spell 32-bit floats without the digits that widening adds: 21.1, not 21.100000381."""
    cells = _rounded(column, _USUAL_SINGLE_DIGITS)
    is_inexact = list(map(ne, array("f", list(map(float, cells))), column))
    longer = _rounded(list(compress(column, is_inexact)), _MOST_SINGLE_DIGITS)
    for at, cell in zip(compress(count(), is_inexact), longer, strict=True):
        cells[at] = cell
    return cells


def _rounded(column: Column, digits: int) -> list[str]:
    return (f"%.{digits}g " * len(column) % tuple(column)).split()


def _nulled(cells: Column, numbers: Column) -> Column:
    """JSON has no way to write NaN or infinity."""
    if isfinite(sum(numbers)):
        return cells
    return ["null" if cell in _NOT_FINITE else cell for cell in cells]
