"""An index of one directory, so that finding a name or a gap costs the same at any size.

The index grows only as far as a job needs it, since a directory on the way may be a long one.
"""

from bisect import bisect_left, insort
from collections.abc import Callable, Collection, Container, Hashable, Iterable, Iterator
from typing import NamedTuple

from sdpi.block.device import units_for
from sdpi.formats.clusters.chain import Chain
from sdpi.formats.clusters.entries import (
    SLOT,
    Aliases,
    Extent,
    NewEntry,
    Node,
    Role,
    Special,
    split_slots,
)
from sdpi.formats.clusters.gaps import Gaps
from sdpi.formats.clusters.slots import Slots

# Entries that a search reads past its name, so that the guard sees all of a short directory.
_LOOK_AHEAD = 8


class Ref(NamedTuple):
    """An entry, and where it was found."""

    directory: "Directory"
    node: Node
    path: str


class Directory:
    """Keeps only each name's place in memory. Entries are read again when they are wanted."""

    def __init__(
        self, slots: Slots, is_ghost: Callable[[Slots, Node], bool], cluster_size: int
    ) -> None:
        self.slots = slots
        #: The directory's own entry; None for the root.
        self.owner: Ref | None = None
        #: Whether the directory is known to share no cluster with anything else.
        self.vetted = False
        self._is_ghost, self._cluster_size = is_ghost, cluster_size
        self._unread: int | None = 0  # the slot at which the index stops; None once it is whole
        self._folders_in_a_row = 0  # in front of that slot
        self._specials: list[Special] = []
        self._fold = slots.codec.fold
        self._names: dict[str, int] = {}
        self._aliases: dict[str, int] = {}
        # Names that differ from an earlier one only in case, as double-byte ones can seem to.
        self._lookalikes: dict[str, int] = {}
        self._substitute_names: dict[int, str] = {}  # for names that occur twice
        self._ghosts: set[int] = set()
        self._firsts: dict[int, int] = {}  # how many entries start at each cluster
        self._runs: list[tuple[int, int]] = []  # of the files with no chain; sorted (first, stop)
        self._gaps = Gaps(keep_together=slots.codec.key_slot == 0)
        self._last_numbers: dict[Hashable, int] = {}

    @property
    def gaps(self) -> Gaps:
        self._index()
        return self._gaps

    @property
    def specials(self) -> list[Special]:
        self._index()
        return self._specials

    def nodes(self) -> Iterator[Node]:
        self.slots.require_whole()
        for item in self.slots.items():
            if self._unread is not None and item.slot >= self._unread:
                self._note(item)
            if isinstance(item, Node) and item.slot not in self._ghosts:
                yield self._shown(item)
        self._unread = None

    def read_neighbours(self) -> None:
        """Index the other files, but give up in a long row of folders, of which a card has many."""
        self._index(until=lambda: self._folders_in_a_row >= _LOOK_AHEAD)

    def node_at(self, slot: int) -> Node:
        return self._shown(self.slots.node_at(slot))

    def find(self, name: str) -> Node | None:
        key = self._fold(name)
        if self._unread is not None and not self._has_found(name, key):
            self._index(until=lambda: self._has_found(name, key))
            ahead = iter(range(_LOOK_AHEAD, -1, -1))
            self._index(until=lambda: not next(ahead))
        slot = self._lookalikes.get(name, self._names.get(key, self._aliases.get(key)))
        return None if slot is None else self.node_at(slot)

    def are_free(self, names: Collection[str]) -> bool:
        """Tell whether names differ from each other, and from all that are here."""
        self._index()
        keys = set(map(self._fold, names))
        return (
            len(keys) == len(names)
            and self._names.keys().isdisjoint(keys)
            and self._aliases.keys().isdisjoint(keys)
            and self._lookalikes.keys().isdisjoint(names)
        )

    def aliases(self, leaving: Node | None, expected: Container[str]) -> Aliases:
        """Describe the short names that are in use or `expected`, except that of `leaving`."""
        self._index()
        own = leaving.slot if leaving else None

        def is_taken(alias: str) -> bool:
            users = self._names.get(alias, own), self._aliases.get(alias, own)
            return users != (own, own) or alias in expected

        return Aliases(is_taken, self._last_numbers)

    def starts_in(self, chain: Chain) -> int:
        """Count the entries here and in the directories above whose contents start in `chain`."""
        count = 0
        for run in chain.runs():
            directory: Directory | None = self
            while directory:
                firsts = directory._firsts
                for first in run if len(run) < len(firsts) else firsts:
                    if first in firsts and first in run:
                        count += firsts[first]
                directory = directory.owner.directory if directory.owner else None
        return count

    def runs_into(self, chain: Chain) -> bool:
        """Tell whether a file with no chain, here or above, starts before `chain` and enters it."""
        for run in chain.runs() if self._runs else ():
            before = bisect_left(self._runs, (run.start,))
            if before and self._runs[before - 1][1] > run.start:
                return True
        return self.owner is not None and self.owner.directory.runs_into(chain)

    def insert(self, slot: int, raw: bytes) -> None:
        self.slots.insert(slot, raw)
        self.remember(slot, raw)

    def create(self, entries: Iterable[tuple[int, NewEntry]], expected: Container[str]) -> None:
        """Write new entries into the slots claimed for them. Their aliases avoid `expected`."""
        codec, aliases, nodes = self.slots.codec, self.aliases(None, expected), []
        for slot, entry in entries:
            nodes.append(node := codec.created(slot, entry, aliases))
            self._add_node(node)  # now, so that the next one gets another alias
        self.slots.insert_all(nodes)

    def erase(self, item: Node | Special) -> None:
        self.slots.erase(item)
        self.forget(item)

    def remember(self, slot: int, raw: bytes) -> None:
        """Take note of an entry that has been written."""
        self._add(next(self.slots.codec.parse(enumerate(split_slots(raw), slot))))

    def forget(self, item: Node | Special) -> None:
        """Take note that an entry has gone."""
        self._gaps.vacate(item.slot, len(item.raw) // SLOT)
        if isinstance(item, Special):
            self._specials.remove(item)
            return
        self._substitute_names.pop(item.slot, None)
        self.count_start(item.extent, -1)
        for index, name in ((self._names, item.name), (self._aliases, item.alias or "")):
            if index.get(key := self._fold(name)) == item.slot:
                del index[key]
        if self._lookalikes.get(item.name) == item.slot:
            del self._lookalikes[item.name]

    def count_start(self, extent: Extent, step: int) -> None:
        """Add 1 or -1 (`step`) to the count of entries that point to these contents."""
        if extent.size != 0 and (count := self._firsts.pop(extent.first, 0) + step) > 0:
            self._firsts[extent.first] = count
        if extent.contiguous and (size := extent.size or 0) > self._cluster_size:
            run = extent.first, extent.first + units_for(size, self._cluster_size)
            if step > 0:
                insort(self._runs, run)
            elif self._runs[(at := bisect_left(self._runs, run)) : at + 1] == [run]:
                del self._runs[at]

    def _has_found(self, name: str, key: str) -> bool:
        """Tell whether no later entry could be a better match for a name."""
        if (slot := self._names.get(key)) is None:
            return False
        return name.isascii() or name in self._lookalikes or self.node_at(slot).name == name

    def _index(self, until: Callable[[], bool] = lambda: False) -> None:
        """Read on to the end, or `until` enough is known. That is asked after each file."""
        if self._unread is None or until():
            return
        for item in self.slots.items(self._unread):
            self._note(item)
            if isinstance(item, Node) and until():
                return
        self._unread = None

    def _note(self, item: Node | Special) -> None:
        """Add the next entry on the card to the index."""
        if isinstance(item, Special):
            # Orphaned name slots count as vacant, so a new entry overwrites them and cannot pick
            # them up as its own name.
            if item.role is not Role.ORPHAN:
                self._add(item)
        elif self._is_ghost(self.slots, item):
            self._ghosts.add(item.slot)
            self._gaps.take(item.slot, len(item.raw) // SLOT)
        else:
            self._add(item)
            self._folders_in_a_row = self._folders_in_a_row + 1 if item.is_dir else 0
        self._unread = item.slot + len(item.raw) // SLOT

    def _add(self, item: Node | Special) -> None:
        self._gaps.take(item.slot, len(item.raw) // SLOT)
        if isinstance(item, Special):
            self._specials.append(item)
            for extent in self.slots.codec.side_extents(item.raw):
                self.count_start(extent, 1)
        else:
            self._add_node(item)

    def _add_node(self, node: Node) -> None:
        self.count_start(node.extent, 1)
        name = node.name
        while not self._claim(name, key := self._fold(name), node.slot):
            name = self._substitute_names[node.slot] = f"{name}?{node.slot}"
        if node.alias and (alias := self._fold(node.alias)) != key:
            self._aliases.setdefault(alias, node.slot)

    def _claim(self, name: str, key: str, slot: int) -> bool:
        """Index a slot under a name. Return False if another entry has that name."""
        holder = self._names.setdefault(key, slot)
        if holder == slot:
            return name not in self._lookalikes
        if name.isascii() or name in self._lookalikes or self.node_at(holder).name == name:
            return False
        self._lookalikes[name] = slot
        return True

    def _shown(self, node: Node) -> Node:
        node.name = self._substitute_names.get(node.slot, node.name)
        return node
