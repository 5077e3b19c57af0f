import io
import math
import sys

import pytest
from matplotlib.image import imread

from sdpi.errors import InputError, SetupError
from sdpi.formats.mat import Payload
from sdpi.tasks.log.plot import panels_for, plot
from sdpi.tasks.log.trace import Trace
from tests.support import mat

BLUE, ORANGE, GREEN, RED = (31, 119, 180), (255, 127, 14), (44, 160, 44), (214, 39, 40)


def colours(rows, *options):
    """Draw, and tell which of matplotlib's first colours appear left of the legend."""
    file = io.BytesIO()
    lines = plot([rows], file, *options)
    file.seek(0)
    pixels = (imread(file, "png")[:, :1150, :3] * 255).round()
    found = [c for c in (BLUE, ORANGE, GREEN, RED) if (abs(pixels - c) < 45).all(axis=2).any()]
    assert len(found) == lines
    return found


def test_a_line_a_sensor():
    assert colours([(n, n % 3, n % 3) for n in range(900)]) == [BLUE, ORANGE, GREEN]


def test_a_lone_point_shows_and_a_nan_does_not():
    assert colours([(0, 1, 2.5), (9, 2, math.nan)], Payload.standard("f32")) == [BLUE]


def test_a_line_a_field_of_another_payload():
    payload = Payload("Ihh2s", ["time", "x", "y", "tag"])
    assert colours([(n, n, -n, b"") for n in range(9)], payload) == [BLUE, ORANGE]


def test_a_long_trace_is_thinned_and_put_in_order_but_keeps_its_spikes():
    trace, spikes = Trace(), {12_345: 99, 12_346: -99}
    for time in (*range(20_000, 50_000), *range(20_000)):
        trace.add(time, spikes.get(time, time % 7))
    points = trace.points()
    assert 1000 < len(points) <= 4000
    assert points == sorted(points)
    assert set(points) > set(spikes.items())


def test_nothing_to_draw():
    with pytest.raises(InputError, match="no records"):
        plot([], io.BytesIO())


def test_without_matplotlib_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(SetupError, match="pip install matplotlib"):
        plot([mat.readings(1)], io.BytesIO())


def trace_of(times, value=lambda time: time % 7):
    trace = Trace()
    for time in times:
        trace.add(time, value(time))
    return trace


@pytest.mark.parametrize("step", [5, 600])
def test_a_line_breaks_where_the_logger_was_off(step):
    spells = [range(0, 30_001, step), range(60_000, 90_001, step), [150_000]]
    runs = trace_of(time for spell in spells for time in spell).runs()
    assert [(run[0][0], run[-1][0]) for run in runs] == [(s[0], s[-1]) for s in spells]


def test_a_logger_that_slows_down_or_misses_a_reading_is_not_broken_up():
    times = [*range(100), *range(100, 9000, 300), *range(9400, 20_000, 300)]
    assert len(trace_of(times).runs()) == 1


def test_lines_share_a_panel_only_if_their_scales_are_alike():
    limits = [(18, 24), (40, 60), (10, 22), (990, 1030), (45, 70)]
    traces = [trace_of([0, 1], pair.__getitem__) for pair in limits]
    assert panels_for(traces) == [[0, 2], [1, 4], [3]]
    assert len(panels_for([trace_of([0, 1], lambda t, n=n: t * 9**n) for n in range(30)])) <= 6
