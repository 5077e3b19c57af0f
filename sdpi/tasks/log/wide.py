"""Export a column for each sensor, as a spreadsheet's chart wants it."""

import csv
import io
import json
import marshal
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from tempfile import SpooledTemporaryFile
from typing import IO

from sdpi.errors import InputError
from sdpi.tasks.log.export import is_text, speller
from sdpi.volume.records import SENSOR, TIME, Payload, Row

_SPOOL_IN_MEMORY = 4 << 20
_MOST_SENSORS = 256
_LENGTH_BYTES = 4


def export_wide(
    batches: Iterable[list[Row]],
    file: IO[bytes],
    format: str,
    payload: Payload,
    names: Mapping[int, str],
) -> None:
    """Neighbouring records of one time share a row, unless a sensor repeats. None is dropped."""
    time, sensor = payload.column(TIME), payload.column(SENSOR)
    places = [at for at in range(len(payload.fields)) if at not in (time, sensor)]
    # The header needs every sensor, and reading the card twice would be slow.
    with SpooledTemporaryFile(_SPOOL_IN_MEMORY) as spool:
        sensors = _spool(batches, spool, sensor)
        titles = [TIME] + [
            names.get(number, f"sensor_{number}") + f"_{payload.fields[at]}" * (len(places) > 1)
            for number in sensors
            for at in places
        ]
        if len(set(titles)) < len(titles):
            raise InputError("Two columns would have one name. Give each sensor its own.")
        starts = {number: 1 + n * len(places) for n, number in enumerate(sensors)}
        as_json = format == "jsonl"
        if not as_json:
            csv.writer(header := io.StringIO(), lineterminator="\n").writerow(titles)
            file.write(header.getvalue().encode())
        keys = [json.dumps(title) for title in titles]
        records = chain.from_iterable(
            _spelt(rows, payload, [time, *places], sensor, as_json) for rows in _unspool(spool)
        )
        for cells in _merged(records, starts, len(titles)):
            if as_json:
                members = (f"{key}: {cell}" for key, cell in zip(keys, cells, strict=True) if cell)
                file.write(f"{{{', '.join(members)}}}\n".encode())
            else:
                file.write(f"{','.join(cells)}\n".encode())


def _spool(batches: Iterable[list[Row]], spool: IO[bytes], sensor: int) -> list[int]:
    """Keep the batches, and list their sensors."""
    sensors: set[int] = set()
    for rows in batches:
        sensors.update(row[sensor] for row in rows)
        if len(sensors) > _MOST_SENSORS:
            raise InputError(f"That is over {_MOST_SENSORS} sensors. Choose some with --sensor.")
        data = marshal.dumps(rows)
        spool.write(len(data).to_bytes(_LENGTH_BYTES) + data)
    return sorted(sensors)


def _unspool(spool: IO[bytes]) -> Iterator[list[Row]]:
    spool.seek(0)
    while length := int.from_bytes(spool.read(_LENGTH_BYTES)):
        yield marshal.loads(spool.read(length))


def _spelt(
    rows: list[Row], payload: Payload, places: list[int], sensor: int, as_json: bool
) -> Iterator[Row]:
    """Yield each record as its sensor, and then the text of the fields at `places`."""
    columns = list(zip(*rows, strict=True))
    texts = []
    for at in places:
        form = '"{}"' if as_json and is_text(payload, at) else "{}"
        texts.append(map(form.format, speller(payload, at, as_json)(list(columns[at]))))
    return zip(columns[sensor], *texts, strict=True)


def _merged(records: Iterable[Row], starts: dict[int, int], width: int) -> Iterator[list[str]]:
    cells: list[str] = []
    present: set[int] = set()
    for sensor, time, *values in records:
        if not cells or cells[0] != time or sensor in present:
            if cells:
                yield cells
            cells, present = [time] + [""] * (width - 1), set()
        present.add(sensor)
        cells[starts[sensor] : starts[sensor] + len(values)] = values
    if cells:
        yield cells
