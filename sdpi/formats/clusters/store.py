"""Changes to entries and their clusters, each ordered so that it can be cut off anywhere."""

import errno
import logging
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from weakref import WeakValueDictionary

from sdpi.errors import DamagedVolumeError, os_error
from sdpi.formats.clusters.chain import Chain
from sdpi.formats.clusters.directory import Directory, Ref
from sdpi.formats.clusters.entries import SLOT, Change, Extent
from sdpi.formats.clusters.heap import damaged
from sdpi.formats.clusters.moves import Moves
from sdpi.formats.clusters.slots import Slots
from sdpi.formats.clusters.space import Space, no_room
from sdpi.formats.clusters.tree_walk import Layout, TreeWalk

_REMEMBERED_DIRECTORIES = 16


class Store:
    """The directories and the free space of one open volume."""

    def __init__(self, layout: Layout, space: Space, dirty: bool) -> None:
        self.layout = layout
        self.heap = layout.heap
        self.codec = layout.codec
        self.space = space
        self.moves = Moves(layout)
        #: Why nothing but a repair may change the volume, if that is so.
        self.frozen: str | None = None
        # A directory has one index for as long as anything, such as an open file, refers to it.
        self._directories: WeakValueDictionary[int, Directory] = WeakValueDictionary()
        self._recent: OrderedDict[int, Directory] = OrderedDict()
        self._crossed: set[int] | None = None
        # A bitmap has no checksum, and no file's reading depends on it, so its damage lies hidden.
        self._space_in_doubt = dirty or space.is_separate

    def freeze(self, reason: str) -> None:
        """Allow no change but a repair."""
        self.frozen = reason
        logging.getLogger(__name__).warning(
            "The volume %s, so it can only be read. Run `sdpi check`.", reason
        )

    def directory(self, ref: Ref | None) -> Directory:
        """Return the directory that an entry describes, or the root."""
        first = ref.node.extent.first if ref else self.layout.root.first
        if ref and ref.node.damage:
            raise damaged(ref.path, ref.node.damage)
        if ref and ref.node.extent.size == 0:  # exFAT allows it; its first entry brings a cluster
            empty = Directory(self._slots(ref), self.moves.is_ghost)
            empty.owner = ref
            return empty
        if ref and not first:
            raise damaged(ref.path, "is a directory that has no clusters")
        if (directory := self._directories.get(first)) is None:
            directory = self._directories[first] = Directory(self._slots(ref), self.moves.is_ghost)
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
        """Return an entry's clusters, unless they can be seen to be another's too."""
        directory, node, path = ref
        if node.damage:
            raise damaged(path, node.damage)
        chain = self.heap.chain(path, node.extent)
        # Only these signs call for a walk of every chain. All but the last cost next to nothing.
        suspect = bool(chain) and (
            directory.starts_in(chain) > 1
            or self.layout.root.first in chain
            or self.heap.looks_joined(node.extent, chain)
            or (changing and self.heap.overruns(node.extent, chain))
            or (changing and not node.is_dir and self._meets_other_entries(node.extent, chain))
        )
        if suspect and chain.first in self._find_crossed():
            raise damaged(path, "shares clusters with another file or directory")
        return chain

    def disposable(self, ref: Ref) -> Chain:
        """Return the clusters to free when an entry goes: none, if they might not be its own."""
        try:
            return self.contents(ref, changing=True)
        except DamagedVolumeError:
            self._crossed = None
            logging.getLogger(__name__).warning(
                "%s is damaged, so its clusters stay in use until `sdpi check --repair`.", ref.path
            )
            return Chain()

    def side_clusters(self, ref: Ref) -> Chain:
        """Return the clusters that a vendor's slots in an entry own, if they are surely theirs."""
        chain = Chain()
        for extent in () if ref.node.damage else self.codec.side_extents(ref.node.raw):
            with suppress(DamagedVolumeError):
                if extent.size and extent.first not in self._find_crossed():
                    chain.extend(self.heap.chain(ref.path, extent).runs())
        return chain

    def prepare(self, directory: Directory) -> None:
        """Make sure that a directory is safe to change."""
        if self.frozen:
            raise damaged("The volume", self.frozen)
        if directory.owner and not directory.vetted:
            self.contents(directory.owner, changing=True)
            directory.vetted = True
        if self._space_in_doubt:  # a PC may have stored an entry, and not yet marked its clusters
            self.space.withhold(self._outline.claimed)
            self._space_in_doubt = False
        self.moves.settle()

    def reserve(self, directory: Directory, path: str, count: int, near: int = 0) -> Chain:
        """Reserve clusters for something in `directory`."""
        chain = self.space.reserve(path, count, near)
        if directory.starts_in(chain) or self.layout.root.first in chain:
            self.space.cancel(chain)
            raise damaged("The volume", "shows clusters as free that are in use")
        return chain

    @contextmanager
    def reserving(self, directory: Directory, path: str, count: int) -> Iterator[Chain]:
        """Reserve clusters, and give them up if the block fails."""
        chain = self.reserve(directory, path, count)
        try:
            yield chain
        except BaseException:
            self.space.cancel(chain)
            raise

    @contextmanager
    def room_for(self, directory: Directory, path: str, raw: bytes) -> Iterator[int]:
        """Find the slot for an entry. The directory grows, if it must, once the block succeeds."""
        slots = directory.slots
        slot = directory.gaps.find(len(raw) // SLOT)
        stop = slot + len(raw) // SLOT
        if stop <= slots.capacity:
            yield slot
            return
        is_fixed = slots is self.layout.root
        if is_fixed or stop > self.codec.most_slots:
            which = "root directory" if is_fixed else "directory"
            raise os_error(errno.ENOSPC, path, f"The {which} is full. Use a subdirectory")
        count = self.heap.clusters_for(stop * SLOT) - len(slots.region.chain)
        near = self._successor(path, slots.region.chain) if count else 0
        fresh = self.reserve(directory, path, count, near)
        try:
            yield slot
        except BaseException:
            self.space.cancel(fresh)
            raise
        self._grow(directory, fresh)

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

    def _slots(self, ref: Ref | None) -> Slots:
        extent = ref.node.extent if ref else self.layout.root
        if isinstance(extent, Slots):
            return extent
        chain = self.heap.chain(ref.path if ref else "The root", extent)
        return self.layout.slots(chain, extent.size)

    def _successor(self, path: str, chain: Chain) -> int:
        """Choose a directory's next cluster. Only the FAT says where it ends, so that must hold."""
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

    @cached_property
    def _outline(self) -> TreeWalk:
        """What the directories alone say. Later changes can only make it suspect too much."""
        walk = TreeWalk(self.layout, self.moves.is_ghost, files=False)
        walk.run()
        return walk

    def _meets_other_entries(self, extent: Extent, chain: Chain) -> bool:
        """Tell whether an entry in any directory may lead into a file's clusters."""
        claimed, rest = self._outline.claimed, () if extent.contiguous else chain.runs(1)
        return bool(self._outline.crossings) or any(map(claimed.first_in, rest))

    def _find_crossed(self) -> set[int]:
        """Return the first cluster of each chain that shares clusters with another."""
        if self._crossed is None:
            walk = TreeWalk(self.layout, self.moves.is_ghost)
            walk.run()
            self._crossed = {first for _, first in walk.crossed()}
        return self._crossed
