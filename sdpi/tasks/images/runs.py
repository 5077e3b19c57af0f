"""Join pieces of memory, given in any order, into runs. Gaps between the runs take no room.

A file can hold millions of one-byte records, so this keeps arrays, not an object for each.
"""

import heapq
from array import array
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

ADDRESS_SPACE = 1 << 32
_SORTED_AT_ONCE = 4096  # `sorted` needs an object for each number


class Runs(NamedTuple):
    """Stretches of memory in address order, with a gap between each and the next."""

    addresses: Sequence[int]
    bounds: Sequence[int]  # run n is content[bounds[n] : bounds[n + 1]]
    content: bytes

    def parts(self) -> Iterator[tuple[int, memoryview]]:
        view = memoryview(self.content)
        for address, (start, stop) in zip(self.addresses, pairwise(self.bounds), strict=True):
            yield address, view[start:stop]


class ClashError(Exception):
    """A piece gives an address another value than an earlier piece did."""

    def __init__(self, address: int, origin: int) -> None:
        self.address, self.origin = address, origin


class Pieces:
    """Pieces in the order in which they were given. Only what lies in `span` is kept."""

    def __init__(self, span: range | None = None) -> None:
        self._span = range(ADDRESS_SPACE) if span is None else span
        self._extents = array("Q")  # address and length in one number, which sorts by address
        self._origins = array("I")
        self._content = bytearray()
        self._ascending, self._reached = True, 0

    def __len__(self) -> int:
        return len(self._extents)

    def add(self, address: int, data: bytes | memoryview, origin: int = 0) -> None:
        """Add a piece. `origin` is any number by which a ClashError can identify it."""
        if address < self._span.start or address + len(data) > self._span.stop:
            skipped = max(0, self._span.start - address)
            data = data[skipped : max(0, self._span.stop - address)]
            address += skipped
        if data:
            self._extents.append(address * ADDRESS_SPACE + len(data))
            self._origins.append(origin)
            self._content += data
            self._ascending &= address >= self._reached
            self._reached = address + len(data)

    def keep_first(self, count: int) -> None:
        del self._extents[count:], self._origins[count:]
        del self._content[sum(extent % ADDRESS_SPACE for extent in self._extents) :]

    def join(self, patches: bool) -> Runs:
        """Make the runs. Where pieces disagree, the later one wins if `patches` allows it."""
        if self._ascending:
            return Runs(*_union(self._extents), bytes(self._content))
        addresses, bounds = _union(_in_order(self._extents))
        content, given = bytearray(bounds[-1]), bytearray(0 if patches else bounds[-1])
        taken = 0
        for extent, origin in zip(self._extents, self._origins, strict=True):
            address, length = divmod(extent, ADDRESS_SPACE)
            data = self._content[taken : (taken := taken + length)]
            run = bisect_right(addresses, address) - 1
            at = bounds[run] + address - addresses[run]
            here = slice(at, at + length)
            if not patches:
                if 1 in given[here] and content[here] != data:
                    for n, byte in enumerate(data):
                        if given[at + n] and content[at + n] != byte:
                            raise ClashError(address + n, origin)
                given[here] = b"\1" * length
            content[here] = data
        del given  # before the copy below, to keep the peak low
        return Runs(addresses, bounds, bytes(content))


def _in_order(extents: Sequence[int]) -> Iterator[int]:
    starts = range(0, len(extents), _SORTED_AT_ONCE)
    return heapq.merge(*(array("Q", sorted(extents[n : n + _SORTED_AT_ONCE])) for n in starts))


def _union(extents: Iterable[int]) -> tuple[Sequence[int], Sequence[int]]:
    """Merge the sorted extents that touch or overlap, into a Runs' addresses and bounds."""
    addresses, bounds, reached = array("I"), array("I", [0]), -1
    for extent in extents:
        address, length = divmod(extent, ADDRESS_SPACE)
        if address > reached:
            addresses.append(address)
            bounds.append(bounds[-1])
            reached = address
        if (more := address + length - reached) > 0:
            bounds[-1] += more
            reached += more
    return addresses, bounds
