"""The part of shrinking a volume that is the same for FAT and exFAT."""

from sdpi.block.device import SECTOR
from sdpi.errors import InputError
from sdpi.formats.clusters.chain import Chain
from sdpi.formats.clusters.store import Store
from sdpi.formats.clusters.table import windows


def drop_clusters(files: Store, kept: int) -> None:
    """Remove all clusters but the first `kept`. They must be free, or marked as bad."""
    heap, table = files.heap, files.heap.table
    first = table.clusters.start + max(0, kept)
    taken = [run[max(0, first - run.start) :] for run in files.space.in_use() if run.stop > first]
    for run in reversed(taken):
        if any(value != table.bad for window in windows(run) for value in table.read(window)):
            needed = (heap.device.partition_start or 0) + heap.sectors(run).stop
            raise InputError(
                f"Its files reach to byte {needed * SECTOR:,}, and sdpi does not move them. "
                "Use a larger card, or copy the files with `sdpi get -r` and `sdpi put -r`."
            )
    files.space.release(Chain(taken))


def too_small(format_name: str) -> InputError:
    return InputError(
        f"That is too small for its {format_name} volume. "
        "Format the card, and copy the files with `sdpi get -r` and `sdpi put -r`."
    )
