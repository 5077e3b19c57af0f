"""A directory's slots on the card, and the order of writes that keeps each entry whole."""

from collections.abc import Callable, Iterator, Sequence

from sdpi.block.device import SECTOR, runs
from sdpi.formats.clusters.chain import Chain, Region
from sdpi.formats.clusters.entries import (
    END_OF_DIRECTORY,
    SLOT,
    Change,
    Codec,
    Mark,
    Node,
    Role,
    Special,
    split_slots,
)
from sdpi.formats.clusters.heap import damaged

SLOTS_PER_SECTOR = SECTOR // SLOT
_LONGEST_READ = 32 * SECTOR


def fits_one_sector(slot: int, count: int) -> bool:
    return slot % SLOTS_PER_SECTOR + count <= SLOTS_PER_SECTOR


class Slots:
    """The directory in `region`, whose first cluster is `first` (0 for a fixed root).

    The region lies on the driver's queue, which keeps the writes in order.
    """

    def __init__(self, region: Region, codec: Codec, first: int, limit: int | None = None) -> None:
        self._region = region
        self._runs_ahead: Iterator[range] = iter(())
        self._follow: Callable[[], Chain] | None = None  # None once the region is whole
        self.codec = codec
        self.first = first
        #: The slot that ends the directory, once a scan has come to it.
        self.end = 0
        self._blank_until = 0  # the slots from the end to here are known to be blank
        #: The number of slots, where that is less than the region would hold.
        self.limit = limit

    @property
    def region(self) -> Region:
        self.require_whole()
        return self._region

    def grow_lazily(self, runs: Iterator[range], follow: Callable[[], Chain]) -> None:
        """Take the region's clusters from `runs` as they are needed. `follow` checks them all."""
        self._runs_ahead, self._follow = runs, follow

    def require_whole(self) -> None:
        """Follow the chain to its end, and raise if it is broken."""
        if self._follow:
            self._region.chain, self._follow = self._follow(), None

    @property
    def capacity(self) -> int:
        return self.region.size // SLOT if self.limit is None else self.limit

    def items(self, start: int = 0) -> Iterator[Node | Special]:
        return self.codec.parse(self._scan(start))

    def special(self, role: Role) -> Special | None:
        """Find the first entry with this role, wherever it stands."""
        return next((i for i in self.items() if isinstance(i, Special) and i.role is role), None)

    def fill_out(self) -> None:
        """Blank the rest of the last cluster, and take it into use."""
        self.region.zero(self.capacity * SLOT, self.region.size)
        self.limit = None

    def hidden_items(self) -> Iterator[Node | Special]:
        """Yield what stands behind the end marker, once a scan has found that."""
        for start, count in runs(self.end, self.capacity - self.end, _LONGEST_READ // SLOT):
            numbered = enumerate(split_slots(self.read(start, count)), start)
            yield from self.codec.parse(n for n in numbered if n[1][0] != END_OF_DIRECTORY)

    def node_at(self, slot: int) -> Node:
        node = next(self.items(slot), None)
        if not isinstance(node, Node):
            raise damaged("A directory", "was overwritten, since something shares its clusters")
        return node

    def read(self, slot: int, count: int) -> bytes:
        return self._region_to(slot + count).read(slot * SLOT, count * SLOT)

    def write(self, slot: int, raw: bytes) -> None:
        """Write one sector at a time, each on the card before the next."""
        region = self._region_to(slot + len(raw) // SLOT)
        for at, piece in self._pieces(slot, raw):
            region.write(at * SLOT, piece)

    def insert(self, slot: int, raw: bytes) -> None:
        """Write a new entry, in an order such that only the last write makes it visible."""
        count = len(raw) // SLOT
        self._move_end(slot, slot + count)
        if self.codec.key_slot == 0 and not fits_one_sector(slot, count):
            _, head = self._pieces(slot, raw)[0]
            self.write(slot, self.codec.vacated(head) + raw[len(head) :])
            raw = head
        self.write(slot, raw)

    def insert_all(self, nodes: Sequence[Node]) -> None:
        """Write new entries so that they appear in order. Neighbours share their writes."""
        start, raw = nodes[0].slot, nodes[0].raw
        for node in nodes[1:]:
            count = len(raw) // SLOT
            # An entry that begins with its key slot needs its own order of writes to cross sectors.
            can_join = self.codec.key_slot or fits_one_sector(start, count + len(node.raw) // SLOT)
            if can_join and node.slot == start + count:
                raw += node.raw
            else:
                self.insert(start, raw)
                start, raw = node.slot, node.raw
        self.insert(start, raw)

    def erase(self, item: Node | Special) -> None:
        """Delete an entry, in an order such that the first write hides it."""
        pieces = self._pieces(item.slot, self.codec.vacated(item.raw))
        for at, piece in pieces if self.codec.key_slot == 0 else reversed(pieces):
            self.write(at, piece)

    def amend(self, node: Node, change: Change) -> None:
        old = self.read(node.slot, len(node.raw) // SLOT)
        self.replace(node.slot, old, self.codec.amended(old, change))

    def replace(self, slot: int, old: bytes, new: bytes) -> None:
        """Change an entry where it stands."""
        before = self._pieces(slot, old)
        changed = [piece for piece in self._pieces(slot, new) if piece not in before]
        if len(changed) > 1:
            # Another system has put the checksum in one sector and the size in the next.
            # The mark tells a reader that the checksum may lag.
            marked = self.codec.amended(old, Change(mark=Mark.ARRIVING))
            changed = [self._pieces(slot, marked)[0], *reversed(changed)]
        for at, piece in changed:
            self.write(at, piece)

    def _move_end(self, start: int, stop: int) -> None:
        """Prepare for an entry that reaches past the end of the directory."""
        if stop <= self.end:
            return
        if stop >= self._blank_until:
            self._clear_stale(stop + 1)
        if start > self.end:
            self.write(self.end, self.codec.vacated(bytes((start - self.end) * SLOT)))
        self.end = stop

    def _clear_stale(self, stop: int) -> None:
        """Blank any old entries in front of slot `stop` that only the end marker hides."""
        known = min(stop + -stop % SLOTS_PER_SECTOR, self.capacity)
        beyond = self.read(self.end, known - self.end)
        if not any(beyond[::SLOT]):
            self._blank_until = known
        elif any((needed := beyond[: (stop - self.end) * SLOT])[::SLOT]):
            self.write(self.end, bytes(len(needed)))

    def _scan(self, slot: int) -> Iterator[tuple[int, bytes]]:
        length = SECTOR - slot * SLOT % SECTOR
        while (left := self._known_from(slot)) > 0:
            data = self.read(slot, min(length // SLOT, left))
            for at in range(0, len(data), SLOT):
                if data[at] == END_OF_DIRECTORY:
                    self.require_whole()
                    self.end = slot
                    return
                yield slot, data[at : at + SLOT]
                slot += 1
            length = min(_LONGEST_READ, max(SECTOR, length // SECTOR * 2 * SECTOR))
        self.end = slot

    def _known_from(self, slot: int) -> int:
        """Count the slots from here on, as far as the chain has been followed."""
        region = self._region_to(slot + 1)
        return (region.size // SLOT if self._follow else self.capacity) - slot

    def _region_to(self, stop: int) -> Region:
        while self._follow and stop * SLOT > self._region.size:
            if run := next(self._runs_ahead, None):
                self._region.chain.extend([run])
            else:
                self.require_whole()
        return self._region

    @staticmethod
    def _pieces(slot: int, raw: bytes) -> list[tuple[int, bytes]]:
        """Cut slots at the ends of sectors."""
        if fits_one_sector(slot, len(raw) // SLOT):
            return [(slot, raw)]
        pieces = []
        while raw:
            count = SLOTS_PER_SECTOR - slot % SLOTS_PER_SECTOR
            pieces.append((slot, raw[: count * SLOT]))
            slot, raw = slot + count, raw[count * SLOT :]
        return pieces
