"""The checks that FAT and exFAT share: entries, chains, and clusters that nothing owns."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

from sdpi.formats.clusters.chain import CLEAR, SET, Chain, runs_of
from sdpi.formats.clusters.entries import (
    SLOT,
    Change,
    Extent,
    Node,
    Role,
    Special,
    can_encode,
)
from sdpi.formats.clusters.moves import point_dot
from sdpi.formats.clusters.slots import Slots
from sdpi.formats.clusters.store import Store
from sdpi.formats.clusters.table import FREE, windows
from sdpi.formats.clusters.tree_walk import MOST_PROBLEMS, TreeWalk, Visit
from sdpi.volume.values import MISSING_DATA, Problem


def mendable(kind: str, message: str, remedy: str, fix: Callable[[], None]) -> Problem:
    """Describe a flaw that puts no file at risk."""
    return Problem(kind, message, remedy, harmless=True, fix=fix)


def dirty_volume(fix: Callable[[], None]) -> Problem:
    message = "The volume is marked dirty: it was taken from a computer without being ejected."
    return mendable("dirty", message, "Clear the mark.", fix)


def unless_guessing(problem: Problem, sound: bool) -> Problem:
    """Withhold a repair while files are damaged: it could wipe out what is left of them."""
    return problem if sound else replace(problem, remedy=None, fix=None)


class Check:
    """One pass over a volume."""

    def __init__(self, store: Store, renew_alias: Callable[[str], None]) -> None:
        #: After `problems`, whether every file and directory could be followed.
        self.sound = True
        self._store = store
        self._renew_alias = renew_alias
        self._heap = store.heap
        self._walk = TreeWalk(store.layout, store.moves.is_ghost)
        self._names: dict[Slots, set[Hashable]] = {}  # for the directories that the walk is inside
        self._orphans: dict[Slots, tuple[str, Chain]] = {}

    def problems(self) -> list[Problem]:
        counts: Counter[str] = Counter()
        flaws = []
        for visit in self._walk.walk():
            for problem in self._inspect(visit):
                counts[problem.kind] += 1
                if counts[problem.kind] <= MOST_PROBLEMS:
                    flaws.append(problem)
        flaws += [*self._orphaned_names(), *self._ownership()]
        damage = list(self._damage())
        self.sound = not damage
        # These go last, since they delete entries that another fix may rewrite.
        flaws.sort(key=lambda problem: problem.kind in ("interrupted-move", "bad-alias"))
        if self._heap.is_cut_short:
            message = "The volume is longer than the card or image that holds it."
            damage.insert(0, Problem("short-image", message))
        return damage + [unless_guessing(problem, self.sound) for problem in flaws]

    def _damage(self) -> Iterator[Problem]:
        for path, kind, reason in self._walk.faults:
            yield Problem(kind, f"{path} {reason}.")
        for path, _ in islice(self._walk.crossed(), MOST_PROBLEMS):
            yield Problem("crossed-chains", f"{path} shares clusters with another file.")

    def _inspect(self, visit: Visit) -> Iterator[Problem]:
        path, slots, item, chain = visit
        if isinstance(item, Special):
            if item.role is Role.ORPHAN:
                _, found = self._orphans.setdefault(slots, (path, Chain()))
                found.extend([range(item.slot, item.slot + len(item.raw) // SLOT)])
            return
        is_ghost = self._store.moves.is_ghost(slots, item)
        if item.mark:
            yield Problem(
                "interrupted-move",
                f"A move or change of {path} was interrupted.",
                "Remove this old name; the new one stays." if is_ghost else "Keep it where it is.",
                harmless=not is_ghost,
                fix=self._store.moves.settle,
            )
        if is_ghost or item.damage:
            return
        yield from self._name(path, slots, item)
        if chain is not None and not item.mark:
            yield from self._fields(path, slots, item, chain)
            if item.is_dir and chain and self._heap.holds(chain, self._heap.region(chain).size):
                yield from self._directory(path, slots, item, chain)

    def _name(self, path: str, slots: Slots, node: Node) -> Iterator[Problem]:
        names = self._names.setdefault(slots, set())
        while next(reversed(self._names)) is not slots:
            self._names.popitem()
        own = slots.codec.unique_names(node)
        bad_alias = slots.codec.has_bad_alias(node)
        if own & names:
            message = f"{path} has the same name as another entry. Rename or remove one."
            yield Problem("duplicate-name", message, harmless=True)
        elif bad_alias and len(node.raw) > SLOT and can_encode(node.name):
            message, fix = f"{path} has an illegal 8.3 name.", partial(self._renew_alias, path)
            yield mendable(
                "bad-alias", message, "Give it a new 8.3 name. The long name stays.", fix
            )
        elif bad_alias or slots.codec.has_bad_name(node):
            yield Problem("bad-name", f"{path} has an illegal name. Rename it.", harmless=True)
        names |= own

    def _fields(self, path: str, slots: Slots, node: Node, chain: Chain) -> Iterator[Problem]:
        table = self._heap.table
        if not node.is_dir and not self._heap.holds(chain, node.extent.size or 0):
            yield Problem(MISSING_DATA, f"{path} lies beyond the end of the image.")
        if self._heap.overruns(node.extent, chain):
            yield Problem(
                "long-chain",
                f"The chain of {path} does not end where the file does.",
                "End the chain there. The file keeps its contents.",
                harmless=table[chain.last] != FREE,
                fix=partial(table.relink, chain.last, table.end),
            )
        if node.extent.first and not chain:
            fix = partial(slots.amend, node, Change(Extent()))
            yield mendable("long-chain", f"{path} is empty but has a chain.", "Detach it.", fix)
        elif (corrected := slots.codec.corrected(node)) != node.raw:
            fix = partial(slots.replace, node.slot, node.raw, corrected)
            message = f"The entry of {path} contradicts itself."
            yield mendable("wrong-field", message, "Correct it.", fix)

    def _directory(self, path: str, parent: Slots, node: Node, chain: Chain) -> Iterator[Problem]:
        layout = self._store.layout
        slots = layout.slots(chain, node.extent.size)
        if slots.limit is not None:
            message = f"The size of the directory {path} is not a whole number of clusters."
            yield mendable(
                "wrong-field", message, "Round it up.", partial(_fill_out, parent, node, slots)
            )
        if layout.codec.has_extents:
            return
        for role, cluster in ((Role.DOT, chain.first), (Role.DOT_DOT, layout.dot_dot(parent))):
            if not (dot := slots.special(role)):
                self._walk.report(path, "damaged-directory", f"has no {role.value!r} entry")
                return
            if layout.codec.amended(dot.raw, Change(Extent(cluster))) != dot.raw:
                fix = partial(point_dot, slots, role, cluster)
                message = (
                    f"The {role.value!r} entry of {path} does not lead to the right directory."
                )
                yield mendable("wrong-parent", message, "Correct it.", fix)

    def _orphaned_names(self) -> Iterator[Problem]:
        for slots, (path, found) in islice(self._orphans.items(), MOST_PROBLEMS):
            message = f"{path} holds parts of long names that belong to no file."
            yield mendable(
                "orphaned-names", message, "Remove them.", partial(_vacate, slots, found)
            )

    def _ownership(self) -> Iterator[Problem]:
        """Compare the clusters that files own with those that the volume shows in use."""
        space, lost, exposed = self._store.space, Chain(), Chain()
        for window in windows(self._heap.present):
            shown, owned = space.flags(window), self._walk.claimed.flags(window)
            if shown != owned:
                for run in runs_of(SET, shown, window.start):
                    for stray in runs_of(CLEAR, self._walk.claimed.flags(run), run.start):
                        lost.extend(self._without_bad(stray))
                for run in runs_of(CLEAR, shown, window.start):
                    exposed.extend(runs_of(SET, self._walk.claimed.flags(run), run.start))
        if lost:
            self._find_buried_owners()
            size = len(lost) * self._heap.cluster_size
            message = f"{size:,} bytes of clusters are marked as in use, but belong to no file."
            yield mendable("lost-clusters", message, "Free them.", partial(space.release, lost))
        if exposed and space.is_separate:  # in FAT, the chain itself showed this
            yield Problem(
                "unmarked-clusters",
                "Clusters that files use are marked as free, so a write could destroy them.",
                "Mark them as in use.",
                fix=partial(space.record, exposed, SET),
            )

    def _find_buried_owners(self) -> None:
        """A slot of zeros ends a directory early, and then the files behind it only seem lost."""
        search = TreeWalk(self._store.layout, self._store.moves.is_ghost, files=False, hidden=True)
        search.run()
        paths = set()
        for first, path in search.buried.items():
            start = range(first, first + 1)
            if self._store.space.flags(start) != self._walk.claimed.flags(start) == CLEAR:
                paths.add(path)
        for path in sorted(paths):
            self._walk.report(path, "damaged-directory", "has files hidden behind a blank entry")

    def _without_bad(self, run: range) -> Iterator[range]:
        table = self._heap.table
        return runs_of(CLEAR, bytes(map(table.bad.__eq__, table.read(run))), run.start)


def _fill_out(parent: Slots, node: Node, slots: Slots) -> None:
    slots.fill_out()
    parent.amend(
        node, Change(node.extent._replace(size=slots.region.size, valid=slots.region.size))
    )


def _vacate(slots: Slots, numbers: Chain) -> None:
    for run in numbers.runs():
        slots.write(run.start, slots.codec.vacated(slots.read(run.start, len(run))))
