"""Stop a change from overwriting other files' clusters, on a volume damaged elsewhere.

The usual checks need only the job's own chains and directories. The whole tree is read once the
volume shows a sign of damage, or if the user asks for it.
"""

from sdpi.errors import DamagedVolumeError
from sdpi.formats.clusters.chain import Chain
from sdpi.formats.clusters.directory import Directory, Ref
from sdpi.formats.clusters.heap import damaged
from sdpi.formats.clusters.moves import Moves
from sdpi.formats.clusters.space import Space
from sdpi.formats.clusters.tree_walk import Layout, TreeWalk


class Guard:
    def __init__(self, layout: Layout, space: Space, moves: Moves, thorough: bool) -> None:
        #: Whether a change is checked against every directory. A sign of damage sets it.
        self.thorough = thorough
        self._layout, self._heap, self._space, self._moves = layout, layout.heap, space, moves
        self._crossed: set[int] | None = None
        self._has_withheld = False

    def contents(self, ref: Ref, *, changing: bool) -> Chain:
        """Return an entry's clusters. Raise if they are seen to be shared with another entry."""
        try:
            if ref.node.damage:
                raise damaged(ref.path, ref.node.damage)
            chain = self._heap.chain(ref.path, ref.node.extent)
            if chain and self._may_be_shared(ref, chain, changing) and self.is_crossed(chain.first):
                raise damaged(ref.path, "shares clusters with another file or directory")
        except DamagedVolumeError:
            self.thorough = True
            raise
        return chain

    def is_crossed(self, first: int) -> bool:
        """Follow every chain, and tell whether the one that starts here meets another."""
        if self._crossed is None:
            self._walk()
        return first in (self._crossed or ())

    def forget_crossings(self) -> None:
        """Take note that a damaged entry is about to go."""
        self._crossed = None

    def withhold_claimed(self) -> None:
        """If thorough, never allocate a cluster that an entry uses, even if it is marked free."""
        if self._is_thorough() and not self._has_withheld:
            self._space.withhold(self._walk().claimed)
            self._has_withheld = True

    def reserve(self, directory: Directory, path: str, count: int, near: int = 0) -> Chain:
        """Reserve clusters for something in `directory`."""
        self.withhold_claimed()
        chain = self._space.reserve(path, count, near)
        is_taken = directory.starts_in(chain) or self._layout.root.first in chain
        if not (is_taken or (not self._has_withheld and directory.runs_into(chain))):
            return chain
        self._space.cancel(chain)
        self.thorough = True
        if self._has_withheld or not self._space.is_separate:  # with a bitmap, no chain is lost
            raise damaged("The volume", "shows clusters as free that are in use")
        return self.reserve(directory, path, count, near)

    def _is_thorough(self) -> bool:
        return self.thorough or self._moves.has_met_mark

    def _may_be_shared(self, ref: Ref, chain: Chain, changing: bool) -> bool:
        directory, node, _ = ref
        if not node.is_dir:
            directory.read_neighbours()
        overruns = changing and self._heap.overruns(node.extent, chain)
        suspect = (
            overruns
            or directory.starts_in(chain) > 1
            or directory.runs_into(chain)
            or self._layout.root.first in chain
            or self._looks_joined(ref, chain)
        )
        self.thorough |= suspect or (changing and self._space.shows_free(chain))
        return suspect or (changing and not node.is_dir and self._is_thorough())

    def _looks_joined(self, ref: Ref, chain: Chain) -> bool:
        """Tell whether a chain jumps into the middle of another's run, as crossed ones do."""
        heap = self._heap
        befores = () if ref.node.extent.contiguous else (run.start - 1 for run in chain.runs())
        joins = [n for n in befores if n in heap.present and heap.table[n] == n + 1]
        if not (joins and self._space.is_separate):
            return bool(joins)
        # exFAT leaves a deleted file's links in the FAT, so only a neighbour's own links count.
        chained = (node.extent for node in ref.directory.nodes() if not node.extent.contiguous)
        return any(n in run for each in chained for run in heap.sound_runs(each) for n in joins)

    def _walk(self) -> TreeWalk:
        """Follow every chain, and note those that are crossed."""
        walk = TreeWalk(self._layout, self._moves.is_ghost)
        walk.run()
        self._crossed = {first for _, first in walk.crossed()}
        return walk
