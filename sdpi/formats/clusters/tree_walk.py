"""A walk over the whole tree that visits each cluster once, however damaged the volume is."""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from sdpi.errors import DamagedVolumeError
from sdpi.formats.clusters.chain import SET, Chain, ClusterSet
from sdpi.formats.clusters.entries import SLOT, Codec, Extent, Node, Special
from sdpi.formats.clusters.heap import Heap
from sdpi.formats.clusters.slots import Slots
from sdpi.formats.clusters.table import ChainError, windows
from sdpi.volume.paths import MAX_DEPTH
from sdpi.volume.values import MISSING_DATA

MOST_PROBLEMS = 1000  # of each kind, which bounds the memory of a check


class Layout(NamedTuple):
    """The fixed facts from which everything on a volume can be found."""

    heap: Heap
    codec: Codec
    root: Extent | Slots  # FAT12 and FAT16 keep theirs outside the clusters

    def slots(self, chain: Chain, size: int | None = None) -> Slots:
        """Open a directory, whose stated size may end inside its last cluster."""
        slots = Slots(self.heap.directory_region(chain), self.codec, chain.first)
        if (
            size is not None
            and size < slots.region.size
            and self.heap.holds(chain, slots.region.size)
        ):
            slots.limit = _slots_in_use(slots, size // SLOT)
        return slots

    def open(self, path: str, extent: Extent) -> Slots:
        """Open a directory for a search that may end early. Its chain can be all over the FAT."""
        follow = partial(self.heap.chain, path, extent)
        if extent.size == 0 or (extent.size or 0) % self.heap.cluster_size:
            return self.slots(follow(), extent.size)
        slots = Slots(self.heap.directory_region(Chain()), self.codec, extent.first)
        slots.grow_lazily(self.heap.sound_runs(extent), follow)
        return slots

    def dot_dot(self, parent: Slots) -> int:
        """Return what ".." holds in the directories inside `parent`: the root is always 0."""
        return 0 if parent.first == self.root.first else parent.first


def _slots_in_use(slots: Slots, stated: int) -> int:
    """Some writers overlook a directory's size, so whole entries count even beyond it."""
    for item in slots.items():
        if (stop := item.slot + len(item.raw) // SLOT) > stated:
            if isinstance(item, Special) or item.damage:
                break
            stated = stop
    return stated


class Visit(NamedTuple):
    """One entry, met on the walk."""

    path: str  # of the entry, or of its directory if it is not a file's
    slots: Slots
    item: Node | Special
    chain: Chain | None  # its contents, if they could be followed


class Fault(NamedTuple):
    path: str
    kind: str
    reason: str


class TreeWalk:
    """Claims the clusters of everything that can be reached from the root.

    Without `files` no file's chain is followed: each claims only what its entry shows.
    """

    def __init__(
        self,
        layout: Layout,
        is_ghost: Callable[[Slots, Node], bool],
        *,
        files: bool = True,
        hidden: bool = False,
        watched: Sequence[int] = (),
    ) -> None:
        self.claimed = ClusterSet(layout.heap.table.clusters.stop)
        self.faults: list[Fault] = []
        #: The clusters at which one chain ran into another.
        self.crossings: set[int] = set()
        #: The path and first cluster of each chain that reaches a cluster in `watched`.
        self.visitors: list[tuple[str, int]] = []
        #: With `hidden`, the first cluster of each entry behind a directory's end, and where.
        self.buried: dict[int, str] = {}
        self._layout = layout
        self._is_ghost = is_ghost
        self._files = files
        self._hidden = hidden
        self._watched = watched

    def walk(self) -> Iterator[Visit]:
        root = self._layout.root
        if isinstance(root, Slots):
            yield from self._descend("/", root, 0)
        elif chain := self._claim("/", root):
            yield from self._descend("/", self._layout.slots(chain), 0)

    def run(self) -> None:
        """Walk for the claims alone."""
        for _ in self.walk():
            pass

    def crossed(self) -> list[tuple[str, int]]:
        """After a walk, list every entry that shares clusters.

        A second walk is needed to find each cluster's first owner.
        """
        if not self.crossings:
            return []
        again = TreeWalk(self._layout, self._is_ghost, watched=sorted(self.crossings))
        again.run()
        return again.visitors

    def report(self, path: str, kind: str, reason: str) -> None:
        if len(self.faults) < MOST_PROBLEMS:
            self.faults.append(Fault(path, kind, reason))

    def _descend(self, path: str, slots: Slots, depth: int) -> Iterator[Visit]:
        for item in self._items(path, slots):
            for extent in slots.codec.side_extents(item.raw):
                self._claim(f"A system entry in {path}", extent)
            if isinstance(item, Special):
                yield Visit(path, slots, item, None)
                continue
            inner = f"{path.rstrip('/')}/{item.name}"
            chain = self._contents(inner, slots, item, depth)
            yield Visit(inner, slots, item, chain)
            if chain and item.is_dir:
                inside = self._layout.slots(chain, item.extent.size)
                yield from self._descend(inner, inside, depth + 1)

    def _items(self, path: str, slots: Slots) -> Iterator[Node | Special]:
        try:
            yield from slots.items()
            for item in slots.hidden_items() if self._hidden else ():
                if isinstance(item, Node) and item.extent.first in self._layout.heap.present:
                    self.buried[item.extent.first] = path
        except DamagedVolumeError:
            self.report(path, MISSING_DATA, "lies beyond the end of the image")

    def _contents(self, path: str, slots: Slots, node: Node, depth: int) -> Chain | None:
        if node.damage:
            self.report(path, "damaged-entry", node.damage)
        elif depth >= MAX_DEPTH:
            self.report(path, "too-deep", f"is more than {MAX_DEPTH} levels deep")
        elif not self._is_ghost(slots, node):
            extent = node.extent
            if not (self._files or node.is_dir or extent.contiguous) and extent.size:
                extent = Extent(extent.first, 1, contiguous=True)
            return self._claim(path, extent)
        return None

    def _claim(self, path: str, extent: Extent) -> Chain | None:
        chain = Chain()
        try:
            for run in self._layout.heap.runs(extent):
                for window in windows(run):
                    clash = self.claimed.first_in(window)
                    own = window if clash is None else range(window.start, clash)
                    self.claimed.put(own, SET)
                    chain.extend([own])
                    self._watch(path, extent, own if clash is None else range(own.start, clash + 1))
                    if clash is None:
                        continue
                    if clash in chain:
                        raise ChainError.loop()
                    self.crossings.add(clash)
                    return None
        except ChainError as error:
            self.report(path, error.kind, str(error))
            return None
        return chain

    def _watch(self, path: str, extent: Extent, run: range) -> None:
        reached = bisect_left(self._watched, run.start) < bisect_left(self._watched, run.stop)
        if reached and self.visitors[-1:] != [(path, extent.first)]:
            self.visitors.append((path, extent.first))
