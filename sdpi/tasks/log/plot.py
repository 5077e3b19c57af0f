"""Draw a log as a PNG, a line a sensor, in the same memory however long the log is."""

import math
from collections import defaultdict
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import IO, TYPE_CHECKING

from sdpi.errors import InputError, SetupError
from sdpi.volume.records import SENSOR, STANDARD, TIME, TIMES, VALUE, Payload, Row

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Point = tuple[float, float]  # a value, then its time, so that points sort by value

_INCHES = (12, 6)
_DOTS_PER_INCH = 120
_MOST_BUCKETS = 2000  # for each line; more than the picture has columns
_MOST_LINES = 256
_MOST_MARKED = 100  # points; a line with more is drawn without dots
_LINE_STYLES = ("-", "--", ":", "-.")
_COLOURS = 10
_LEGEND_ROWS = 26


class Trace:
    """Keeps the lowest and the highest point of each span of time, so that no spike is lost."""

    def __init__(self) -> None:
        self._seconds = 1
        self._buckets: dict[float, list[Point]] = {}

    def add(self, time: float, value: float) -> None:
        extremes = self._buckets.get(time // self._seconds)
        if extremes is None:
            self._buckets[time // self._seconds] = [(value, time), (value, time)]
            if len(self._buckets) > _MOST_BUCKETS:
                self._coarsen()
        elif value < extremes[0][0]:
            extremes[0] = (value, time)
        elif value > extremes[1][0]:
            extremes[1] = (value, time)

    def points(self) -> list[tuple[float, float]]:
        """Return (time, value) pairs in order of time, whatever order the log had them in."""
        return sorted({(time, value) for pair in self._buckets.values() for value, time in pair})

    def _coarsen(self) -> None:
        points = self.points()
        self._seconds *= 2
        self._buckets = {}
        for point in points:
            self.add(*point)


def plot(batches: Iterable[list[Row]], file: IO[bytes], payload: Payload = STANDARD) -> int:
    """Draw what `Volume.batches` yields, and count the lines."""
    figure = _blank_figure()
    traces = _gather(batches, payload)
    if not traces:
        raise InputError("There are no records to draw. Check --since, --until and --sensor.")
    from matplotlib import rc_context

    with rc_context({"date.converter": "concise", "timezone": "UTC"}):
        _draw(figure, traces)
        figure.savefig(file, format="png", dpi=_DOTS_PER_INCH)
    return len(traces)


def _blank_figure() -> "Figure":
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise SetupError("Plotting needs matplotlib. Install it: pip install matplotlib") from None
    return Figure(figsize=_INCHES, layout="constrained")


def _gather(batches: Iterable[list[Row]], payload: Payload) -> dict[str, Trace]:
    """Make a trace for each numeric field of each sensor, and name it."""
    time = payload.column(TIME)
    sensor = payload.column(SENSOR) if SENSOR in payload.fields else None
    places = [at for at, kind in enumerate(payload.types) if kind is not bytes]
    places = [at for at in places if at not in (time, sensor)]
    traces: defaultdict[tuple[int, int], Trace] = defaultdict(Trace)
    for rows in batches:
        for at in places:
            for row in rows:
                if not TIMES.start <= row[time] < TIMES.stop:
                    raise InputError(f"The time {row[time]} is not seconds since 1970.")
                if math.isfinite(row[at]):
                    traces[0 if sensor is None else row[sensor], at].add(row[time], row[at])
        if len(traces) > _MOST_LINES:
            raise InputError(f"That is over {_MOST_LINES} lines. Choose some with --sensor.")

    def name(number: int, at: int) -> str:
        if sensor is None:
            return payload.fields[at]
        return f"sensor {number}" + (f" {payload.fields[at]}" if len(places) > 1 else "")

    return {name(*key): traces[key] for key in sorted(traces)}


def _draw(figure: "Figure", traces: dict[str, Trace]) -> None:
    axes = figure.add_subplot(xlabel="time (UTC)", ylabel=VALUE)
    for number, (name, trace) in enumerate(traces.items()):
        times, values = zip(*trace.points(), strict=True)
        axes.plot(
            [datetime.fromtimestamp(time, UTC) for time in times],  # type: ignore[arg-type]
            values,
            label=name,
            linewidth=1,
            linestyle=_LINE_STYLES[number // _COLOURS % len(_LINE_STYLES)],
            marker="." if len(times) <= _MOST_MARKED else "",
        )
    axes.grid(alpha=0.3)
    columns = math.ceil(len(traces) / _LEGEND_ROWS)
    axes.legend(
        loc="upper left",
        bbox_to_anchor=(1, 1),
        ncols=columns,
        fontsize="medium" if columns == 1 else "xx-small",
        frameon=False,
    )
