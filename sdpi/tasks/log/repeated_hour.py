"""Place the local times that occur twice, when the clocks go back, by the order of the rows."""

import time
from collections.abc import Hashable
from dataclasses import dataclass

_JITTER_SECONDS = 60  # a smaller step back is a clock being corrected


@dataclass
class _Latest:
    """A sensor's latest time, and its course through the repeated hour if it is inside."""

    time: float
    step: float | None = None  # the size of the last move, once there has been a second row
    is_inside: bool = False
    is_backwards: bool = False  # it came in from the hour's end: the newest row is first
    has_turned: bool = False  # it is on its second pass


class RepeatedHour:
    """Follows each sensor's times, since a file may list one sensor after another."""

    def __init__(self) -> None:
        self._latest: dict[Hashable, _Latest] = {}
        #: Whether any sensor's times have run through the hour a second time.
        self.seen_twice = False
        #: Whether any sensor's times began inside the hour.
        self.began_inside = False

    def restart(self) -> None:
        """Get ready to read the same rows again."""
        self._latest.clear()

    def choose(self, sensor: Hashable, early: float, late: float) -> float:
        """Pick one of a local time's two meanings. Outside the hour, they are equal."""
        shift, latest = late - early, self._latest.get(sensor)
        if latest is None:
            self.began_inside |= bool(shift)
            is_now = abs(time.time() - late) < shift / 2  # as for a logger that has just started
            self._latest[sensor] = _Latest(
                late if is_now else early, is_inside=bool(shift), has_turned=is_now
            )
            return self._latest[sensor].time
        chosen = early
        if shift:
            if not latest.is_inside or abs(latest.time - early) > 2 * shift:
                latest.is_backwards, latest.has_turned = latest.time > late, False
            first, second = (late, early) if latest.is_backwards else (early, late)
            ahead = latest.time - first if latest.is_backwards else first - latest.time
            is_hourly = latest.step is None or latest.step >= shift
            latest.has_turned |= ahead < -_JITTER_SECONDS or (ahead == 0 and is_hourly)
            self.seen_twice |= latest.has_turned
            chosen = second if latest.has_turned else first
        latest.step = abs(chosen - latest.time) or latest.step or 0
        latest.time, latest.is_inside = chosen, bool(shift)
        return chosen
