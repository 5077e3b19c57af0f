"""How a long job tells its caller how far it is."""

from collections.abc import Callable

from sdpi.arguments import wrong_type

#: Called with the bytes done and the bytes in all, which is 0 while that is not known.
Progress = Callable[[int, int], None]


def as_progress(progress: Progress | None) -> Progress:
    if progress is not None and not callable(progress):
        raise wrong_type("progress", "a function of (done, total)", progress)
    return progress or (lambda done, total: None)


class Tally:
    """Adds up the bytes of a job whose size is known, and reports each step."""

    def __init__(self, progress: Progress, total: int, done: int = 0) -> None:
        self._progress, self._total, self._done = progress, total, done
        progress(done, total)

    def add(self, size: int) -> None:
        self._done += size
        self._progress(self._done, self._total if self._done <= self._total else 0)

    def finish(self) -> None:
        """Report the end of a job that turned out to need less than its total."""
        if self._done < self._total:
            self.add(self._total - self._done)
