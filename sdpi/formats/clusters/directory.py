"""An index of one directory, so that finding a name or a gap costs the same at any size."""

from collections import Counter
from collections.abc import Callable, Container, Hashable, Iterator
from typing import NamedTuple

from sdpi.formats.clusters.chain import Chain
from sdpi.formats.clusters.entries import SLOT, Aliases, Extent, Node, Role, Special, split_slots
from sdpi.formats.clusters.gaps import Gaps
from sdpi.formats.clusters.slots import Slots


class Ref(NamedTuple):
    """An entry, and where it was found."""

    directory: "Directory"
    node: Node
    path: str


class Directory:
    """Keeps only each name's place in memory. Entries are read again when they are wanted."""

    def __init__(self, slots: Slots, is_ghost: Callable[[Slots, Node], bool]) -> None:
        self.slots = slots
        #: The directory's own entry; None for the root.
        self.owner: Ref | None = None
        #: Whether the directory is known to share no cluster with anything else.
        self.vetted = False
        self.specials: list[Special] = []
        self._fold = slots.codec.fold
        self._names: dict[str, int] = {}
        self._aliases: dict[str, int] = {}
        # Names that differ from an earlier one only in case, as double-byte ones can seem to.
        self._lookalikes: dict[str, int] = {}
        self._stand_ins: dict[int, str] = {}  # for names that occur twice
        self._ghosts: set[int] = set()
        self._firsts: Counter[int] = Counter()
        self.gaps = Gaps(keep_together=slots.codec.key_slot == 0)
        self._last_numbers: dict[Hashable, int] = {}
        self._index(is_ghost)

    def nodes(self) -> Iterator[Node]:
        for item in self.slots.items():
            if isinstance(item, Node) and item.slot not in self._ghosts:
                yield self._shown(item)

    def node_at(self, slot: int) -> Node:
        return self._shown(self.slots.node_at(slot))

    def find(self, name: str) -> Node | None:
        key = self._fold(name)
        slot = self._lookalikes.get(name, self._names.get(key, self._aliases.get(key)))
        return None if slot is None else self.node_at(slot)

    def aliases(self, leaving: Node | None, expected: Container[str]) -> Aliases:
        """Describe the short names in use or `expected`, but for that of an entry about to go."""
        own = leaving.slot if leaving else None

        def is_taken(alias: str) -> bool:
            users = self._names.get(alias, own), self._aliases.get(alias, own)
            return users != (own, own) or alias in expected

        return Aliases(is_taken, self._last_numbers)

    def starts_in(self, chain: Chain) -> int:
        """Count the entries here and in the directories above whose contents start in `chain`."""
        count = self.owner.directory.starts_in(chain) if self.owner else 0
        for run in chain.runs():
            shorter = run if len(run) < len(self._firsts) else self._firsts
            count += sum(self._firsts.get(first, 0) for first in shorter if first in run)
        return count

    def insert(self, slot: int, raw: bytes) -> None:
        self.slots.insert(slot, raw)
        self.remember(slot, raw)

    def erase(self, item: Node | Special) -> None:
        self.slots.erase(item)
        self.forget(item)

    def remember(self, slot: int, raw: bytes) -> None:
        """Take note of an entry that has been written."""
        self._add(next(self.slots.codec.parse(enumerate(split_slots(raw), slot))))

    def forget(self, item: Node | Special) -> None:
        """Take note that an entry has gone."""
        self.gaps.vacate(item.slot, len(item.raw) // SLOT)
        if isinstance(item, Special):
            self.specials.remove(item)
            return
        self._stand_ins.pop(item.slot, None)
        self.count_start(item.extent, -1)
        for index, name in ((self._names, item.name), (self._aliases, item.alias or "")):
            if index.get(key := self._fold(name)) == item.slot:
                del index[key]
        if self._lookalikes.get(item.name) == item.slot:
            del self._lookalikes[item.name]

    def count_start(self, extent: Extent, step: int) -> None:
        """Take note that one entry more (1) or fewer (-1) leads to these contents."""
        if extent.size != 0:
            self._firsts[extent.first] += step
            if self._firsts[extent.first] <= 0:
                del self._firsts[extent.first]

    def _index(self, is_ghost: Callable[[Slots, Node], bool]) -> None:
        for item in self.slots.items():
            if isinstance(item, Node) and is_ghost(self.slots, item):
                self._ghosts.add(item.slot)
                self.gaps.take(item.slot, len(item.raw) // SLOT)
            # Orphans count as vacant. A new entry then covers them, and so cannot adopt them.
            elif isinstance(item, Node) or item.role is not Role.ORPHAN:
                self._add(item)

    def _add(self, item: Node | Special) -> None:
        self.gaps.take(item.slot, len(item.raw) // SLOT)
        if isinstance(item, Special):
            self.specials.append(item)
            for extent in self.slots.codec.side_extents(item.raw):
                self.count_start(extent, 1)
            return
        self.count_start(item.extent, 1)
        name = item.name
        while not self._claim(name, item.slot):
            name = self._stand_ins[item.slot] = f"{name}?{item.slot}"
        if item.alias and (alias := self._fold(item.alias)) != self._fold(name):
            self._aliases.setdefault(alias, item.slot)

    def _claim(self, name: str, slot: int) -> bool:
        """Make a name lead to a slot, unless another entry is known by it."""
        holder = self._names.setdefault(self._fold(name), slot)
        if holder == slot:
            return name not in self._lookalikes
        if name.isascii() or name in self._lookalikes or self.node_at(holder).name == name:
            return False
        self._lookalikes[name] = slot
        return True

    def _shown(self, node: Node) -> Node:
        node.name = self._stand_ins.get(node.slot, node.name)
        return node
