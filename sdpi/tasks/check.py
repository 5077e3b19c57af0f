"""Check a whole card: its partition table and each of its volumes."""

from typing import NamedTuple, Self

from sdpi.disk import Disk, require_disk
from sdpi.errors import DamagedVolumeError
from sdpi.volume import Problem


class _Pair(NamedTuple):
    volume: int | None  # None for the partition table
    problem: Problem


class Finding(_Pair):
    """A problem and where it is. It unpacks as (volume, problem)."""

    slice: int | None = None

    def __new__(cls, volume: int | None, problem: Problem, slice: int | None = None) -> Self:
        finding = super().__new__(cls, volume, problem)
        finding.slice = slice
        return finding


def check(disk: Disk, index: int | None = None, *, slice: int | None = None) -> list[Finding]:
    """Look for damage in one volume or slice, or in all and the partition table. Never write."""
    require_disk(disk)
    with disk.lock:
        is_whole = index is None and slice is None
        findings = [Finding(None, problem) for problem in _table_problems(disk)] if is_whole else []
        places = _places(disk, index, slice)
        if not places and not findings:
            disk.volume(index, slice=slice)  # raises the error that explains a blank card
        for number, part in places:
            try:
                problems = disk.volume(number, slice=part).check()
            except DamagedVolumeError as error:
                problems = [Problem("unreadable", str(error).replace(" Run `sdpi check`.", ""))]
            findings += [Finding(number, problem, part) for problem in problems]
        return findings


def repair(disk: Disk, index: int | None = None, *, slice: int | None = None) -> list[Finding]:
    """Mend what can be mended without guessing, and return the damage that is left."""
    require_disk(disk)
    with disk.lock:
        mend(disk, check(disk, index, slice=slice))
        return check(disk, index, slice=slice)


def mend(disk: Disk, findings: list[Finding]) -> None:
    """Repair the volumes in which one of these findings has a remedy."""
    for number, part in dict.fromkeys((f.volume, f.slice) for f in findings if f.problem.remedy):
        disk.volume(number, slice=part).repair()


def _places(disk: Disk, index: int | None, slice: int | None) -> list[tuple[int, int | None]]:
    """List the volumes to check, by number and slice."""
    volumes = disk.card_map().all_volumes(
        wanted=lambda region: index in (None, region.number) and slice in (None, region.slice)
    )
    return list(dict.fromkeys((found.number, found.slice) for found in volumes))


def _table_problems(disk: Disk) -> list[Problem]:
    layouts = list(disk.card_map().layouts())
    may_end_early = any(layout.allows_short_image() for layout in layouts)
    return [p for layout in layouts for p in layout.problems(may_end_early=may_end_early)]
