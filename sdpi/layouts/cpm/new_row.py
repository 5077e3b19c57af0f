"""Lay out a new row of empty CP/M drives, on a whole card or in one partition."""

from dataclasses import replace

from sdpi.block.device import SECTOR, BlockDevice
from sdpi.block.layers import Window
from sdpi.block.spans import merge
from sdpi.errors import InputError
from sdpi.formats.cpm import CpmDriver
from sdpi.formats.cpm.labels import METADATA_SECTOR
from sdpi.formats.cpm.machines import MACHINES, Machine
from sdpi.formats.cpm.recognition import evidence
from sdpi.volume.values import FormatPlan, FormatRequest, NewPartition

PARTITION_START = 2048
#: The slices to make when the user gives no number: on a card, and in a new image file.
_ON_A_CARD, _IN_AN_IMAGE = 64, 16


def image_size(machine: Machine, request: FormatRequest) -> int:
    """Return the bytes of an image file that just holds the drives."""
    last = (request.slice or 0) + _count(machine, request, _IN_AN_IMAGE) - 1
    start = machine.start or (PARTITION_START if machine.partition_type else 0)
    geometry = machine.geometry(last)
    return (start + machine.span(last).start) * SECTOR + geometry.offset + geometry.size


def plan_row(window: Window, machine: Machine, request: FormatRequest, bare: bool) -> FormatPlan:
    """Plan the drives. A `bare` window is a partition already, and gets no table."""
    start = PARTITION_START if machine.partition_type and not bare else 0
    room = Window(window, start)
    count, fitting = _count(machine, request, _ON_A_CARD), machine.slices_in(room.sectors)
    if fitting < (count if "slices" in request.options else 1):
        size = (start + machine.span(count - 1 if fitting else 0).stop) * SECTOR
        raise InputError(
            f"That needs {size:,} bytes for {machine.name}, but there is room for only "
            f"{window.size:,}."
        )
    if machine in MACHINES.values() and machine.slices == 1 < room.sectors - machine.stride:
        raise InputError(
            f"A drive of {machine.name} is an image file of {machine.first.size:,} bytes, not a "
            "card. Format a new image with -d FILE, or one on a FAT card with --inside."
        )
    spans = [machine.span(number) for number in range(min(count, fitting))]
    plans = [
        CpmDriver.plan_format(
            Window(room, span.start, len(span)),
            replace(
                request,
                label=None if number else request.label,
                settings=request.settings._replace(shape=machine.drive(number)),
            ),
        )
        for number, span in enumerate(spans)
    ]

    def write() -> None:
        _clear_traces(room, machine, spans)
        room.barrier()
        for plan in plans:
            plan.write()

    partition = NewPartition(range(start, start + spans[-1].stop)) if start else None
    return FormatPlan(write, machine.partition_type, partition)


def _count(machine: Machine, request: FormatRequest, usual: int) -> int:
    is_known = machine in MACHINES.values() and request.slice is None
    count: int = request.options.get("slices", min(usual, machine.slices) if is_known else 1)
    if not 1 <= count <= machine.slices:
        raise InputError(f"{machine.name} has from 1 to {machine.slices} slices, not {count}.")
    return count


def _clear_traces(room: BlockDevice, machine: Machine, spans: list[range]) -> None:
    """Zero what could pass for another machine's drives, or for the labels of these."""
    labels = (span[METADATA_SECTOR : METADATA_SECTOR + 1] for span in spans)
    for run in merge([*evidence(machine), *labels]):
        if count := len(range(run.start, min(run.stop, room.sectors))):
            room.write(run.start, bytes(count * SECTOR))
