"""Check a whole card: its partition table and each of its volumes."""

from typing import NamedTuple

from sdpi.disk import Disk
from sdpi.errors import DamagedVolumeError
from sdpi.layouts.card_map import CardMap
from sdpi.volume import Problem


class Finding(NamedTuple):
    volume: int | None  # None for the partition table
    problem: Problem


def check(disk: Disk, index: int | None = None) -> list[Finding]:
    """Look for damage in one volume, or in all of them and the partition table. Never write."""
    with disk.lock:
        findings = [] if index is not None else [Finding(None, p) for p in _table_problems(disk)]
        indexes = disk.volume_indexes() if index is None else [index]
        if not indexes and not findings:
            disk.volume()  # raises the error that explains a blank card
        for number in indexes:
            try:
                problems = disk.volume(number).check()
            except DamagedVolumeError as error:
                problems = [Problem("unreadable", str(error).replace(" Run `sdpi check`.", ""))]
            findings += [Finding(number, problem) for problem in problems]
        return findings


def repair(disk: Disk, index: int | None = None) -> list[Finding]:
    """Mend what can be mended without guessing, and return the damage that is left."""
    with disk.lock:
        mend(disk, check(disk, index))
        return check(disk, index)


def mend(disk: Disk, findings: list[Finding]) -> None:
    """Repair the volumes in which one of these findings has a remedy."""
    for number in dict.fromkeys(f.volume for f in findings if f.problem.remedy):
        disk.volume(number).repair()


def _table_problems(disk: Disk) -> list[Problem]:
    return [problem for layout in CardMap(disk.device).layouts() for problem in layout.problems()]
