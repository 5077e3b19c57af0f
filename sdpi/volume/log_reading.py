"""Turn a log's sectors into records, and pick out those that were asked for."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice, takewhile
from math import inf

from sdpi.arguments import Moment, as_integer, as_unix_time
from sdpi.block.verify import is_blank
from sdpi.volume.records import SENSOR, TIME, Payload, Row

_BATCH_SECTORS = 64

Segments = Iterable[Iterable[bytes]]


def batches_in(segments: Segments, payload: Payload, salvage: bool) -> Iterator[list[Row]]:
    """Unpack the records. An empty sector ends its segment, unless all is to be salvaged."""
    select = filter if salvage else takewhile
    packed = chain.from_iterable(select(bool, map(payload.records_in, s)) for s in segments)
    return map(payload.unpack, iter(lambda: b"".join(islice(packed, _BATCH_SECTORS)), b""))


def written_sectors(segments: Segments, salvage: bool) -> Iterator[bytes]:
    select = filter if salvage else takewhile
    return chain.from_iterable(select(_is_written, sectors) for sectors in segments)


def selected(
    batches: Iterator[list[Row]],
    payload: Payload,
    since: Moment | None,
    until: Moment | None,
    sensors: Iterable[int] | int,
) -> Iterator[list[Row]]:
    if since is not None or until is not None:
        time = payload.column(TIME)
        first = -inf if since is None else as_unix_time("since", since)
        last = inf if until is None else as_unix_time("until", until)
        batches = ([row for row in rows if first <= row[time] <= last] for rows in batches)
    numbers = sensors if isinstance(sensors, Iterable) else () if sensors is None else [sensors]
    if wanted := {as_integer("Each of sensors", number) for number in numbers}:
        sensor = payload.column(SENSOR)
        batches = ([row for row in rows if row[sensor] in wanted] for rows in batches)
    return filter(None, batches)


def _is_written(sector: bytes) -> bool:
    return not is_blank(sector)
