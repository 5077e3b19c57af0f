"""Find what is wrong with a log, and mend what needs no guess."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

from sdpi.block.device import BOOT_SIGNATURE
from sdpi.formats.mat.rotation import SALVAGE_ADVICE, Rotation
from sdpi.formats.mat.segments import blank, has_records, looks_blank
from sdpi.volume.values import Problem


def find_problems(rotation: Rotation) -> Iterator[Problem]:
    if rotation.boot.boot_signature != BOOT_SIGNATURE:
        yield Problem(
            "boot-signature",
            "The boot record does not end in 55 AA.",
            "write those two bytes",
            harmless=True,
            fix=partial(_sign, rotation),
        )
    if problem := rotation.damage():
        problem = replace(problem, message=f"{problem.message} {SALVAGE_ADVICE}")
        yield _with_pointer_remedy(problem, rotation) if problem.kind == "bad-pointer" else problem
        return
    current = rotation.current()
    room = rotation.room(current)
    # The sector that ends the segment may hold spare bytes, which are not damage.
    if not looks_blank(rotation.device, room[1:]):
        yield Problem(
            "stale-records",
            f"There is data past the end of the log, in segment {current}, from before the "
            "log wrapped "
            f"or a write that was cut off. {SALVAGE_ADVICE}",
            "blank the rest of that segment",
            harmless=True,
            fix=partial(blank, rotation.device, room[1:]),
        )


def _sign(rotation: Rotation) -> None:
    rotation.boot.boot_signature = BOOT_SIGNATURE
    rotation.store()


def _with_pointer_remedy(problem: Problem, rotation: Rotation) -> Problem:
    ring = rotation.ring
    # A pointer that is inside the log may be right, and the segment size wrong.
    if ring.heads.start <= rotation.boot.next_segment - ring.origin < ring.sectors:
        return problem
    match list(islice(_segments_where_records_end(rotation), 2)):
        case [newest]:
            following = newest + 1
        case [] if not has_records(rotation.device, ring[0].start):
            following = 0
        case _:
            return problem
    remedy = f"set it to {ring.pointer_to(following):,}, the only value that fits the records"
    return replace(problem, remedy=remedy, fix=partial(rotation.point_at, following))


def _segments_where_records_end(rotation: Rotation) -> Iterator[int]:
    """Yield the number of each segment in which the records come to an end."""
    device, ring = rotation.device, rotation.ring
    for index, segment in enumerate(ring.lap()):
        if has_records(device, segment.start) and not (
            has_records(device, segment[-1]) and has_records(device, ring[index + 1].start)
        ):
            yield index
