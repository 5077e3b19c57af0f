"""Thin one line of a plot, in the same memory however long the log is, and find its gaps."""

from itertools import pairwise
from statistics import median

Point = tuple[float, float]  # a time, then a value

_MOST_BUCKETS = 2000  # more than the picture has columns
_GAP = 5  # a pause this many times the usual one means that the logger was off
_NEIGHBOURS = 5  # the pauses on each side that show what is usual there


class _Bucket:
    """The first, last, lowest and highest point of a span of time, so that no spike is lost."""

    __slots__ = ("first", "high", "last", "low")

    def __init__(self, point: Point) -> None:
        self.first = self.last = self.low = self.high = point


class Trace:
    def __init__(self) -> None:
        self._seconds = 1
        self._buckets: dict[float, _Bucket] = {}

    def add(self, time: float, value: float) -> None:
        point, bucket = (time, value), self._buckets.get(time // self._seconds)
        if bucket is None:
            self._buckets[time // self._seconds] = _Bucket(point)
            if len(self._buckets) > _MOST_BUCKETS:
                self._coarsen()
            return
        if value < bucket.low[1]:
            bucket.low = point
        elif value > bucket.high[1]:
            bucket.high = point
        if time >= bucket.last[0]:
            bucket.last = point
        elif time < bucket.first[0]:
            bucket.first = point

    def limits(self) -> tuple[float, float]:
        """Return the lowest value and the highest."""
        buckets = self._buckets.values()
        return min(b.low[1] for b in buckets), max(b.high[1] for b in buckets)

    def points(self) -> list[Point]:
        """Return the points in order of time, whatever order the log had them in."""
        return [point for run in self.runs() for point in run]

    def runs(self) -> list[list[Point]]:
        """Return the points, in a list for each spell in which the logger was running."""
        buckets = [self._buckets[key] for key in sorted(self._buckets)]
        pauses = [b.first[0] - a.last[0] for a, b in pairwise(buckets)]
        runs: list[list[Point]] = []
        for at, bucket in enumerate(buckets):
            points = {bucket.low, bucket.high}
            if at == 0 or _is_gap(pauses, at - 1):
                runs.append([])
                points.add(bucket.first)
            if at == len(pauses) or _is_gap(pauses, at):
                points.add(bucket.last)
            runs[-1] += sorted(points)
        return runs

    def _coarsen(self) -> None:
        buckets, self._buckets = self._buckets, {}
        self._seconds *= 2
        for bucket in buckets.values():
            for point in (bucket.first, bucket.low, bucket.high, bucket.last):
                self.add(*point)


def _is_gap(pauses: list[float], at: int) -> bool:
    """Compare with both sides, so that a logger which only slows down is not broken up."""
    sides = (pauses[max(0, at - _NEIGHBOURS) : at], pauses[at + 1 : at + 1 + _NEIGHBOURS])
    usual = [median(side) for side in sides if side]
    return bool(usual) and pauses[at] > _GAP * max(usual)
