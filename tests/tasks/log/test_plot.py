import io
import math
import sys

import pytest
from matplotlib.image import imread

from sdpi.errors import InputError, SetupError
from sdpi.formats.mat import Payload
from sdpi.tasks.log import plot
from sdpi.tasks.log.plot import Trace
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
