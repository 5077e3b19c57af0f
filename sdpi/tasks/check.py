"""Check a whole card: its partition table and each of its volumes."""

from typing import NamedTuple

from sdpi.block.partitions import read_table
from sdpi.block.spans import overlap
from sdpi.disk import Disk
from sdpi.errors import DamagedVolumeError
from sdpi.formats import Problem


class Finding(NamedTuple):
    volume: int | None  # None for the partition table
    problem: Problem


def check(disk: Disk, index: int | None = None) -> list[Finding]:
    """Check one volume, or everything."""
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


def repair(disk: Disk, findings: list[Finding]) -> None:
    """Mend the volumes that have a problem with a remedy."""
    for number in dict.fromkeys(f.volume for f in findings if f.problem.remedy):
        disk.volume(number).repair()


def _table_problems(disk: Disk) -> list[Problem]:
    table = read_table(disk.device)
    if table is None:
        return []
    messages, previous = list(table.damage), None
    for partition in sorted(table.partitions, key=lambda partition: partition.start):
        if partition.span.stop > disk.device.sectors:
            messages.append(f"Partition {partition.index} runs past the end of the card or image.")
        if previous and overlap(previous.span, partition.span):
            messages.append(f"Partitions {previous.index} and {partition.index} overlap.")
        previous = partition
    return [Problem("partition-table", message) for message in messages]
