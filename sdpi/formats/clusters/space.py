"""Free space. Clusters are first reserved in memory, so that only a commit touches the tables."""

import errno
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, partial

from sdpi.errors import os_error
from sdpi.formats.clusters.chain import CLEAR, SET, Chain, ClusterSet, runs_of
from sdpi.formats.clusters.entries import Extent
from sdpi.formats.clusters.heap import Heap
from sdpi.formats.clusters.table import SHORTEST_WINDOW, windows


class Space(ABC):
    """Hands out clusters. A subclass knows where the card records which are in use."""

    #: Whether that record is kept apart from the FAT, so that one run needs no chain.
    is_separate: bool

    def __init__(self, heap: Heap) -> None:
        self.heap = heap
        #: The clusters taken less those given back, since a subclass last reset it.
        self.growth = 0
        self._reserved = ClusterSet(heap.present.stop)
        self._reserved_count = 0
        self._ahead = range(0)  # clusters from the cursor on that are known to be free
        self._free: int | None = None  # counted only when somebody asks

    @cached_property
    def cursor(self) -> int:
        """Where the next search starts."""
        return self._hint()

    def _hint(self) -> int:
        """Return the cluster at which the card suggests to start, if it has a way to."""
        return 0

    @abstractmethod
    def flags(self, run: range) -> bytes:
        """Return SET for each cluster that the card shows in use, and CLEAR for the others."""

    @abstractmethod
    def _write(self, run: range, flag: bytes) -> None:
        """Show clusters as free or, outside the FAT, as in use."""

    def available(self) -> int:
        """Count the clusters that can still be reserved."""
        self.heap.queue.reclaim()
        if self._free is None:
            self._free = self.count_free(self.heap.present)
        return self._free - self._reserved_count

    def assume_new(self) -> None:
        """Work out the free count without a scan: a new volume uses only its first clusters."""
        if first := self.find(1, self.heap.present.start):
            self._free = self.heap.present.stop - first.first

    def count_free(self, span: range) -> int:
        return sum(self.flags(window).count(CLEAR) for window in windows(span))

    def in_use(self) -> Iterator[range]:
        for window in windows(self.heap.present):
            yield from runs_of(SET, self.flags(window), window.start)

    def shows_free(self, chain: Chain) -> bool:
        """Tell whether a bitmap contradicts a chain. A FAT cannot: it holds the chain."""
        runs = chain.runs() if self.is_separate and not self.heap.is_cut_short else ()
        return any(CLEAR in self.flags(window) for run in runs for window in windows(run))

    def free_runs(self, near: int) -> Iterator[range]:
        """Yield all that can be reserved, from `near` on. Full stretches are left for last."""
        present, skipped = self.heap.present, []
        near = near if near in present else present.start
        for span in (range(near, present.stop), range(present.start, near)):
            while span:
                for window in windows(span):
                    runs = self._free_in(window)
                    yield from runs
                    if not runs:
                        break
                span = range(window.stop, span.stop)
                full = self._seemingly_full(span)
                skipped.append(span[:full])
                span = span[full:]
        for window in (window for span in skipped for window in windows(span)):
            yield from self._free_in(window)

    def find(self, count: int, near: int | None = None) -> Chain | None:
        """Choose `count` clusters, if there are as many."""
        chain = Chain()
        if not count:
            return chain
        if not (near and self._free_in(range(near, self.heap.present.stop)[:SHORTEST_WINDOW])):
            near = self.cursor
        for run in self.free_runs(near):
            chain.extend([run[: count - len(chain)]])
            if len(chain) == count:
                return chain
        return self.find(count, near) if self.heap.queue.reclaim() else None

    def reserve(self, path: str, count: int, near: int | None = None) -> Chain:
        if not count:
            return Chain()
        if count <= len(self._ahead) and near in (None, 0, self.cursor):
            chain, self._ahead = Chain([self._ahead[:count]]), self._ahead[count:]
            self._hold(chain, SET)
        elif found := self.find(count, near):
            chain, rest = found, range(found.last + 1, self.heap.present.stop)
            self._hold(chain, SET)  # first, since a chain that wraps round has clusters in `rest`
            runs = self._free_in(rest[: -rest.start % SHORTEST_WINDOW])
            self._ahead = runs[0] if runs and runs[0].start == rest.start else range(0)
        else:
            raise no_room(path)
        self.cursor = chain.last + 1
        return chain

    def withhold(self, owned: ClusterSet) -> None:
        """Never hand out these clusters, even where the card shows them as free."""
        self._ahead = range(0)
        for window in windows(self.heap.present):
            for run in runs_of(SET, owned.flags(window), window.start):
                self._hold(Chain(runs_of(CLEAR, self.flags(run), run.start)), SET)

    def cancel(self, chain: Chain) -> None:
        """Cancel a reservation."""
        self._hold(chain, CLEAR)

    def commit(self, chain: Chain, kept: int = 0, was: Extent | None = None) -> bool:
        """Record the reserved clusters that follow the first `kept`, and join them to those.

        An entry may then point to the chain. The result says whether it is contiguous.
        """
        table, barrier = self.heap.table, self.heap.device.barrier
        fresh = chain.part(kept) if kept else chain
        self._take(fresh)
        if not kept or (was and was.contiguous):
            return self._link([*chain.runs()])
        table.link([*fresh.runs()])
        table.flush()
        if fresh:
            barrier()
            table.relink(chain[kept - 1], fresh.first)
            barrier()
        return False

    def commit_parts(self, whole: Chain, parts: Iterable[Sequence[range]]) -> list[bool]:
        """Like `commit`, for one reservation that has been divided among several new files."""
        self._take(whole)
        return [self._link(part) for part in parts]

    def release(self, chain: Chain) -> None:
        """Free clusters to which nothing points any more, once that is so on the card."""
        if chain:
            self.heap.queue.free(partial(self.record, chain, CLEAR))

    def record(self, chain: Chain, flag: bytes) -> None:
        """Show clusters as in use or as free, whichever way they stand now."""
        self._ahead = range(0)
        other, sign = (CLEAR, 1) if flag == SET else (SET, -1)
        for window in (window for run in chain.runs() for window in windows(run)):
            self._count(sign * self.flags(window).count(other))
            self._write(window, flag)

    def _take(self, chain: Chain) -> None:
        """Turn reserved clusters into used ones. In a FAT, it is their links that will show it."""
        self._hold(chain, CLEAR)
        self._count(len(chain))
        for run in chain.runs() if self.is_separate else ():
            for window in windows(run):
                self._write(window, SET)

    def _link(self, runs: Sequence[range]) -> bool:
        """Put a chain into the FAT, unless it can do without. Tell whether it does without."""
        if self.is_separate and len(runs) == 1:
            return True
        self.heap.table.link(runs)
        self.heap.queue.first(self.heap.table.flush)
        return False

    def _free_in(self, window: range) -> list[range]:
        shown = runs_of(CLEAR, self.flags(window), window.start) if window else ()
        return [r for run in shown for r in runs_of(CLEAR, self._reserved.flags(run), run.start)]

    def _seemingly_full(self, span: range) -> int:
        """Count the clusters in front of the free space. Cards fill in order, so this bisects."""

        def has_room(offset: int) -> bool:
            return bool(self._free_in(span[offset : offset + SHORTEST_WINDOW]))

        offsets = range(0, len(span), SHORTEST_WINDOW)
        return SHORTEST_WINDOW * bisect_left(offsets, True, key=has_room)

    def _hold(self, chain: Chain, flag: bytes) -> None:
        for run in chain.runs():
            self._reserved.put(run, flag)
        self._reserved_count += len(chain) if flag == SET else -len(chain)

    def _count(self, taken: int) -> None:
        self.growth += taken
        if self._free is not None:
            self._free = None if self.heap.is_cut_short else self._free - taken


def no_room(path: str) -> OSError:
    return os_error(errno.ENOSPC, path, "The volume is full. Remove some files")
