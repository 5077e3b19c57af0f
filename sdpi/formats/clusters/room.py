"""Count the clusters and the directory slots that a batch of files will take."""

import errno
from collections.abc import Sequence
from copy import deepcopy
from datetime import datetime

from sdpi.errors import os_error
from sdpi.formats.clusters.entries import SLOT
from sdpi.formats.clusters.gaps import Gaps
from sdpi.formats.clusters.store import Store
from sdpi.volume.driver import no_room_for_batch, no_room_to_replace
from sdpi.volume.values import Arrival, Entry

_ANY_TIME = datetime(2000, 1, 1)


class _Listing:
    """A directory's slots as they will be."""

    def __init__(self, gaps: Gaps, capacity: int, can_grow: bool = True) -> None:
        self.gaps, self.capacity, self.can_grow = gaps, capacity, can_grow


def require_room(files: Store, batch: Sequence[Arrival]) -> None:
    """Raise for the first file that will not fit. No more of the FAT is read than is needed."""
    tally = _Tally(files)
    peaks = [tally.add(arrival) for arrival in batch]
    if files.space.find(max((peak for peak, _ in peaks), default=0)) is not None:
        return
    free = files.space.available()
    for arrival, (peak, after) in zip(batch, peaks, strict=True):
        if peak > free:
            raise (no_room_for_batch if after > free else no_room_to_replace)(arrival.file.path)


class _Tally:
    def __init__(self, files: Store) -> None:
        self._files, self._heap, self._codec = files, files.heap, files.codec
        self._listings: dict[str, _Listing] = {}
        self._clusters = 0

    def add(self, arrival: Arrival) -> tuple[int, int]:
        """Return the clusters that the batch has taken while this is written, and afterwards."""
        file, old, clusters_for = arrival.file, arrival.old, self._heap.clusters_for
        if old is None:
            self._clusters += self._enter(arrival) + (file.is_dir or clusters_for(file.size))
            return self._clusters, self._clusters
        replaced = clusters_for(old.size)
        self._clusters += clusters_for(file.size + old.size * file.append) - replaced
        return self._clusters + (0 if file.append or file.in_place else replaced), self._clusters

    def _enter(self, arrival: Arrival) -> int:
        """Take the slots of a new entry, and count the clusters by which its directory grows."""
        if (listing := self._listings.get(arrival.directory_path)) is None:
            listing = self._listings[arrival.directory_path] = self._listing(arrival.directory)
        count = self._codec.slots_for(arrival.name)
        slot = listing.gaps.claim(count)
        if (missing := slot + count - listing.capacity) <= 0:
            return 0
        if not listing.can_grow or slot + count > self._codec.most_slots:
            which = "directory" if listing.can_grow else "root directory"
            advice = f"The {which} would be full before this file is stored. Use a subdirectory"
            raise os_error(errno.ENOSPC, arrival.file.path, advice)
        growth = self._heap.clusters_for(missing * SLOT)
        listing.capacity += growth * self._heap.cluster_size // SLOT
        return growth

    def _listing(self, entry: Entry | None) -> _Listing:
        if entry:
            directory = self._files.directory(entry.ref)
            is_fixed_root = entry.ref is None and not directory.slots.first
            return _Listing(deepcopy(directory.gaps), directory.slots.capacity, not is_fixed_root)
        gaps = Gaps(self._codec.key_slot == 0)
        gaps.take(0, len(self._codec.dots(0, 0, _ANY_TIME)) // SLOT)
        return _Listing(gaps, self._heap.cluster_size // SLOT)
