"""Moves that were interrupted.

A move marks the old entry LEAVING, writes the new one marked ARRIVING, deletes the old, and
unmarks the new. So whoever meets either entry after a power cut knows to look for the other.
An old entry whose new one exists is a ghost: it is not shown, and the next change deletes it.
"""

from collections.abc import Hashable
from functools import cached_property

from sdpi.formats.clusters.chain import Chain
from sdpi.formats.clusters.entries import Change, Extent, Mark, Node, Role
from sdpi.formats.clusters.slots import Slots
from sdpi.formats.clusters.tree_walk import Layout, TreeWalk, Visit


def point_dot(slots: Slots, role: Role, cluster: int) -> None:
    """Make "." or ".." name another cluster, in a directory that has them."""
    if not slots.codec.has_extents and (dot := slots.special(role)):
        slots.replace(dot.slot, dot.raw, slots.codec.amended(dot.raw, Change(Extent(cluster))))


class Moves:
    """Searches the tree only once a mark has been seen."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._seen = False
        #: Whether any mark has come to light, settled since or not.
        self.has_met_mark = False

    def is_ghost(self, slots: Slots, node: Node) -> bool:
        if node.mark is None:
            return False
        self._seen = self.has_met_mark = True
        return node.mark == Mark.LEAVING and _contents(node) in self._arrived

    def settle(self) -> None:
        """Finish each interrupted move, or call it off if the new entry was never written."""
        if not self._seen:
            return
        for mark in Mark:  # LEAVING first: only the ARRIVING mark shows that it is a ghost
            for visit, node in self._marked:
                if node.mark == mark:
                    self._resolve(visit, node)
        del self._marked
        self._arrived, self._seen = set(), False

    def _resolve(self, visit: Visit, node: Node) -> None:
        if self.is_ghost(visit.slots, node):
            visit.slots.erase(node)
            return
        if node.is_dir and (first := node.extent.first) in self._layout.heap.present:
            inner = self._layout.slots(Chain([range(first, first + 1)]))
            point_dot(inner, Role.DOT_DOT, self._layout.dot_dot(visit.slots))
        visit.slots.amend(node, Change())

    @cached_property
    def _marked(self) -> list[tuple[Visit, Node]]:
        visits = TreeWalk(self._layout, lambda *_: False, files=False).walk()
        return [(v, v.item) for v in visits if isinstance(v.item, Node) and v.item.mark]

    @cached_property
    def _arrived(self) -> set[Hashable]:
        return {_contents(node) for _, node in self._marked if node.mark == Mark.ARRIVING}


def _contents(node: Node) -> Hashable:
    """What the two entries of a move have in common. An empty file has only its time."""
    return node.extent, None if node.extent.first else node.modified
