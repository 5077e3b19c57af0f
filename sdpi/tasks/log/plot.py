"""Draw a log as a PNG: a line for each sensor, and a panel for each scale."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from typing import IO, TYPE_CHECKING

from sdpi.errors import InputError, missing_package
from sdpi.tasks.log.trace import Trace
from sdpi.volume.records import SENSOR, STANDARD, TIME, TIMES, VALUE, Payload, Row

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Line = tuple[str, Trace]

_WIDTH_INCHES, _LEAST_HEIGHT_INCHES, _PANEL_INCHES = 12, 6, 2.2
_DOTS_PER_INCH = 120
_MOST_LINES = 256
_MOST_PANELS = 6
_LEAST_SHARE = 0.25  # of its panel's height, that each line should take
_MOST_MARKED = 100  # points; a line with more is drawn without dots
_LINE_STYLES = ("-", "--", ":", "-.")
_COLOURS = 10
_LEGEND_ROWS_PER_INCH = 4
_UNIT = re.compile(r"[(\[](.+)[)\]]$")
_STYLE = {
    "date.converter": "concise",
    "timezone": "UTC",
    "text.parse_math": False,  # a name may hold a dollar sign
    "axes.formatter.useoffset": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


def plot(
    batches: Iterable[list[Row]],
    file: IO[bytes],
    payload: Payload = STANDARD,
    names: Mapping[int, str] | None = None,
    title: str | None = None,
) -> int:
    """Draw what `Volume.batches` yields, and count the lines."""
    try:
        from matplotlib import rc_context
        from matplotlib.figure import Figure
    except ImportError:
        raise missing_package("Plotting needs matplotlib.", "matplotlib") from None
    lines = _gather(batches, payload, names or {})
    if not lines:
        raise InputError("There are no records to draw. Check --since, --until and --sensor.")
    with rc_context(_STYLE):  # type: ignore[arg-type]
        figure = Figure(layout="constrained")
        _draw(figure, lines, title)
        figure.savefig(file, format="png", dpi=_DOTS_PER_INCH)
    return len(lines)


def panels_for(traces: list[Trace]) -> list[list[int]]:
    """Group the lines, by number, so that none is flattened by another's scale."""
    limits, share = [trace.limits() for trace in traces], _LEAST_SHARE
    while True:
        panels: list[list[int]] = []
        for number, own in enumerate(limits):
            homes = (p for p in panels if _fit_together([own, *(limits[n] for n in p)], share))
            if (panel := next(homes, None)) is None:
                panels.append(panel := [])
            panel.append(number)
        if len(panels) <= _MOST_PANELS:
            return panels
        share /= 2


def _fit_together(limits: list[tuple[float, float]], share: float) -> bool:
    height = max(high for _, high in limits) - min(low for low, _ in limits)
    # A line that never moves has no shape to lose, so its size stands in.
    return all((high - low or abs(high) or 1) >= share * height for low, high in limits)


def _gather(batches: Iterable[list[Row]], payload: Payload, names: Mapping[int, str]) -> list[Line]:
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
        return names.get(number, f"sensor {number}") + f" {payload.fields[at]}" * (len(places) > 1)

    return [(name(*key), traces[key]) for key in sorted(traces)]


def _draw(figure: "Figure", lines: list[Line], title: str | None) -> None:
    panels = panels_for([trace for _, trace in lines])
    height = max(_LEAST_HEIGHT_INCHES, _PANEL_INCHES * len(panels))
    figure.set_size_inches(_WIDTH_INCHES, height)
    if title:
        figure.suptitle(title, fontsize="x-large")
    column = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axes, numbers in zip(column, panels, strict=True):
        names = [lines[number][0] for number in numbers]
        for number in numbers:
            _draw_line(axes, lines[number][1], number)
        axes.grid(alpha=0.3)
        axes.set_ylabel(_axis_label(names))
        if len(names) > 1:
            _add_legend(axes, names, rows=int(_LEGEND_ROWS_PER_INCH * height / len(panels)))
    column[-1].set_xlabel("time (UTC)")
    figure.align_ylabels()


def _axis_label(names: list[str]) -> str:
    """Use a lone line's name, or else the unit in brackets that all the names end in."""
    if len(names) == 1:
        return names[0]
    units = {match[1] if (match := _UNIT.search(name)) else VALUE for name in names}
    return units.pop() if len(units) == 1 else VALUE


def _draw_line(axes: "Axes", trace: Trace, number: int) -> None:
    times: list[datetime] = []
    values: list[float] = []
    alone = []  # a point between two gaps shows only as a dot
    for run in trace.runs():
        if len(run) == 1:
            alone.append(len(times))
        for time, value in (*run, (run[-1][0], math.nan)):  # matplotlib breaks a line at NaN
            times.append(datetime.fromtimestamp(time, UTC))
            values.append(value)
    axes.plot(
        times,  # type: ignore[arg-type]
        values,
        color=f"C{number % _COLOURS}",
        linewidth=1.2,
        linestyle=_LINE_STYLES[number // _COLOURS % len(_LINE_STYLES)],
        marker="." if alone or len(times) <= _MOST_MARKED else "",
        markevery=None if len(times) <= _MOST_MARKED else alone or None,
    )


def _add_legend(axes: "Axes", names: list[str], rows: int) -> None:
    is_crowded = len(names) > rows
    axes.legend(
        axes.get_lines(),
        names,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        ncols=math.ceil(len(names) / (1.5 * rows)) if is_crowded else 1,
        fontsize="xx-small" if is_crowded else "medium",
        frameon=False,
    )
