"""What a job on files did, or would do."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from sdpi.errors import SdpiError

Action = Literal["copy", "append", "mkdir", "remove"]


class Step(NamedTuple):
    action: Action
    target: str
    source: str | None = None
    size: int = 0


class Failure(NamedTuple):
    path: str  # on the card
    error: OSError


@dataclass(repr=False)
class Report:
    """The result of `put`, `get` or `remove`."""

    #: What was done, in order. With `dry_run`, what would be done.
    steps: list[Step] = field(default_factory=list)
    #: The files that `update` found to be the same on both sides, by their paths on the card.
    unchanged: list[str] = field(default_factory=list)
    #: What `get` could not copy.
    failed: list[Failure] = field(default_factory=list)

    def __repr__(self) -> str:
        counts: Counter[str] = Counter(step.action for step in self.steps)
        counts.update(unchanged=len(self.unchanged), failed=len(self.failed))
        listed = ", ".join(f"{name} {count:,}" for name, count in counts.items() if count)
        return f"<Report: {listed or 'nothing to do'}>"


class IncompleteCopyError(SdpiError):
    """`get` copied all that it could. Its `report` lists what failed."""

    report: Report
