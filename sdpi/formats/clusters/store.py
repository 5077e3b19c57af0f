"""Changes to entries and their clusters, each ordered so that a power cut at any point is safe."""

import errno
import logging
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from operator import add
from weakref import WeakValueDictionary

from sdpi.errors import DamagedVolumeError, os_error
from sdpi.formats.clusters.chain import Chain
from sdpi.formats.clusters.directory import Directory, Ref
from sdpi.formats.clusters.entries import SLOT, Change, Extent
from sdpi.formats.clusters.guard import Guard
from sdpi.formats.clusters.heap import damaged
from sdpi.formats.clusters.moves import Moves
from sdpi.formats.clusters.slots import Slots
from sdpi.formats.clusters.space import Space, no_room
from sdpi.formats.clusters.tree_walk import Layout

_REMEMBERED_DIRECTORIES = 16


class Store:
    """The directories and the free space of one open volume."""

    def __init__(self, layout: Layout, space: Space, thorough: bool) -> None:
        self.layout = layout
        self.heap = layout.heap
        self.codec = layout.codec
        self.space = space
        self.moves = Moves(layout)
        self.guard = Guard(layout, space, self.moves, thorough)
        #: Why nothing but a repair may change the volume, if that is so.
        self.frozen: str | None = None
        # A directory has one index for as long as anything, such as an open file, refers to it.
        self._directories: WeakValueDictionary[int, Directory] = WeakValueDictionary()
        self._recent: OrderedDict[int, Directory] = OrderedDict()

    def freeze(self, reason: str) -> None:
        """Allow no change but a repair."""
        self.frozen = reason
        logging.getLogger(__name__).warning(
            "The volume %s, so it can only be read. Run `sdpi check`.", reason
        )

    def directory(self, ref: Ref | None) -> Directory:
        """Return the directory that an entry describes, or the root."""
        first = ref.node.extent.first if ref else self.layout.root.first
        if (directory := self._recent.get(first)) and directory.owner is ref:
            self._recent.move_to_end(first)
            return directory
        if ref and ref.node.damage:
            raise damaged(ref.path, ref.node.damage)
        if ref and ref.node.extent.size == 0:  # exFAT allows it; its first entry brings a cluster
            empty = self._open(ref)
            empty.owner = ref
            return empty
        if ref and not first:
            raise damaged(ref.path, "is a directory that has no clusters")
        if (directory := self._directories.get(first)) is None:
            directory = self._directories[first] = self._open(ref)
        directory.owner = ref
        self._recent[first] = directory
        self._recent.move_to_end(first)
        if len(self._recent) > _REMEMBERED_DIRECTORIES:
            self._recent.popitem(last=False)
        return directory

    def forget_directory(self, first: int) -> None:
        self._recent.pop(first, None)
        self._directories.pop(first, None)

    def contents(self, ref: Ref, *, changing: bool) -> Chain:
        """Return an entry's clusters. Raise if they are seen to be shared with another entry."""
        return self.guard.contents(ref, changing=changing)

    def disposable(self, ref: Ref) -> Chain:
        """Return the clusters to free when an entry goes: none, if they might not be its own."""
        try:
            return self.contents(ref, changing=True)
        except DamagedVolumeError:
            self.guard.forget_crossings()
            logging.getLogger(__name__).warning(
                "%s is damaged, so its clusters stay in use until `sdpi check --repair`.", ref.path
            )
            return Chain()

    def side_clusters(self, ref: Ref) -> Chain:
        """Return the clusters that a vendor's slots in an entry own, if they are surely theirs."""
        chain = Chain()
        for extent in () if ref.node.damage else self.codec.side_extents(ref.node.raw):
            with suppress(DamagedVolumeError):
                if extent.size and not self.guard.is_crossed(extent.first):
                    chain.extend(self.heap.chain(ref.path, extent).runs())
        return chain

    def prepare(self, directory: Directory) -> None:
        """Make sure that a directory is safe to change."""
        if self.frozen:
            raise damaged("The volume", self.frozen)
        if directory.owner and not directory.vetted:
            self.contents(directory.owner, changing=True)
            directory.vetted = True
        self.guard.withhold_claimed()
        self.moves.settle()

    @contextmanager
    def reserving(self, directory: Directory, path: str, count: int) -> Iterator[Chain]:
        """Reserve clusters, and give them up if the block fails."""
        chain = self.guard.reserve(directory, path, count)
        try:
            yield chain
        except BaseException:
            self.space.cancel(chain)
            raise

    @contextmanager
    def room_for(
        self, directory: Directory, path: str, lengths: Sequence[int], count: int = 0
    ) -> Iterator[tuple[list[int], Chain]]:
        """Find places for entries of so many slots each, and reserve `count` clusters for them.

        The directory grows, if it must, once the block succeeds.
        """
        gaps = directory.gaps
        chain, growth = self.guard.reserve(directory, path, count), None
        slots = [gaps.claim(length) for length in lengths]
        try:
            if (stop := max(map(add, slots, lengths))) > directory.slots.capacity:
                growth = self._reserve_growth(directory, path, stop)
            yield slots, chain
        except BaseException:
            self.space.cancel(chain)
            self.space.cancel(growth or Chain())
            for slot, length in zip(slots, lengths, strict=True):
                gaps.vacate(slot, length)
            raise
        if growth is not None:
            self._grow(directory, growth)

    def amend(self, ref: Ref, change: Change) -> None:
        directory, node, _ = ref
        directory.slots.amend(node, change)
        if change.extent:
            directory.count_start(node.extent, -1)
            directory.count_start(change.extent, 1)
            node.extent = change.extent

    def extent(self, chain: Chain, size: int, kept: int = 0, was: Extent | None = None) -> Extent:
        """Commit a chain, and describe it for its entry."""
        return Extent(chain.first, size, size, self.space.commit(chain, kept, was))

    def _open(self, ref: Ref | None) -> Directory:
        place = ref.node.extent if ref else self.layout.root
        if not isinstance(place, Slots):
            place = self.layout.open(ref.path if ref else "The root", place)
        return Directory(place, self.moves.is_ghost, self.heap.cluster_size)

    def _reserve_growth(self, directory: Directory, path: str, stop: int) -> Chain:
        """Reserve the clusters that a directory lacks to have `stop` slots."""
        slots = directory.slots
        is_fixed = slots is self.layout.root
        if is_fixed or stop > self.codec.most_slots:
            which = "root directory" if is_fixed else "directory"
            raise os_error(errno.ENOSPC, path, f"The {which} is full. Use a subdirectory")
        count = self.heap.clusters_for(stop * SLOT) - len(slots.region.chain)
        near = self._successor(path, slots.region.chain) if count else 0
        return self.guard.reserve(directory, path, count, near)

    def _successor(self, path: str, chain: Chain) -> int:
        """Choose a directory's next cluster.

        Only the FAT says where a directory ends, so a half-written link to it must still read as
        the end.
        """
        self.heap.queue.reclaim()
        for run in self.space.free_runs(self.space.cursor):
            for cluster in run:
                if self.heap.table.links_safely(chain.last, cluster):
                    return cluster
        raise no_room(path)

    def _grow(self, directory: Directory, fresh: Chain) -> None:
        region, owner = directory.slots.region, directory.owner
        kept, was = len(region.chain), owner.node.extent if owner else None
        if directory.slots.limit is not None:
            directory.slots.fill_out()
        self.heap.region(fresh).zero(0, len(fresh) * self.heap.cluster_size)
        region.chain.extend(fresh.runs())
        if not kept:
            directory.slots.first = fresh.first
            self._directories[fresh.first] = directory
        extent = self.extent(region.chain, region.size, kept, was)
        if owner and self.codec.has_extents:
            self.amend(owner, Change(extent))
