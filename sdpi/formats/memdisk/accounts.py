"""Account for every byte of a volume, and report what does not add up."""

from collections.abc import Callable, Iterator

from sdpi.block.device import SECTOR, sectors_for
from sdpi.block.spans import complement
from sdpi.errors import DamagedVolumeError
from sdpi.formats.memdisk.catalog import Catalog, Node
from sdpi.formats.memdisk.layout import LARGEST_VOLUME, MEMORY, SMALLEST_AREA, area_bytes
from sdpi.formats.memdisk.memories import Bank, MissingMemoryError, by_memory
from sdpi.volume.values import Problem


class Accounts:
    """One reading of all the structures. Free space is whatever no entry leads to."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self.nodes = list(catalog.nodes())
        origin = catalog.memories.origin
        self.used = [(range(origin, catalog.root.address), catalog.root)]
        self.used += [(span, node) for node in self.nodes for span in (node.span, *node.areas)]
        #: The damage that only guessing could mend.
        self.faults = [_fault(node.fault) for node in self.nodes if node.fault]
        self.faults += self._overlaps()
        self.chain: list[range] = []
        #: Why the free chain cannot be trusted, if it cannot.
        self.chain_fault = self._read_free_chain()
        self._chained_bytes = sum(map(area_bytes, self.chain))
        #: The addresses that belong to the volume, one run for each of its devices.
        self.extents = [e for bank in catalog.memories.banks if (e := self._extent(bank))]
        self.faults += self._absent_chips()

    @property
    def sectors(self) -> int:
        return sum(sectors_for(len(extent)) for extent in self.extents)

    def unused(self, also_used: list[range] | None = None) -> list[range]:
        """Return the addresses that no entry leads to, cut at the ends of memories."""
        taken = [span for span, _ in self.used] + (also_used or [])
        gaps = (gap for extent in self.extents for gap in complement(taken, extent))
        return [piece for gap in gaps for piece in by_memory(gap)]

    def strays(self) -> list[Node]:
        """Return the entries that do not point back to their directory."""
        root = self._catalog.root
        return [
            child
            for node in self.nodes
            for child in node.children
            if child.header.parent != node.address and (child.header.parent or node is not root)
        ]

    def problems(self, mend: Callable[[], None]) -> Iterator[Problem]:
        yield from self.faults
        for node in self.nodes:
            if node.alias:
                message = (
                    f"There is another {node.path}. Rename it with `sdpi mv`, giving its name as"
                )
                yield Problem("duplicate-name", f"{message} {node.alias}.", harmless=True)
        if not self.faults:  # or else what looks leaked may be the rest of a damaged file
            for kind, message, remedy in self._mendable():
                yield Problem(kind, message, remedy, harmless=not self.chain_fault, fix=mend)

    def _mendable(self) -> Iterator[tuple[str, str, str]]:
        rebuild = "Rebuild the free chain from what the files leave unused."
        if self._catalog.marker:
            message = "A change was interrupted. The files are whole, but no space is marked free."
            yield "interrupted-change", message, rebuild
            return
        stored, found = self._catalog.root.header.length, self._chained_bytes
        if self.chain_fault:
            yield "bad-free-chain", f"The free chain is damaged. {self.chain_fault}", rebuild
        else:
            if leaks := [gap for gap in self.unused(self.chain) if len(gap) >= SMALLEST_AREA]:
                message = f"{sum(map(len, leaks)):,} bytes are neither free nor in a file."
                yield "leaked-space", message, "Add them to the free chain."
            if stored != found:
                message = f"The volume records {stored:,} free bytes, but its chain has {found:,}."
                yield "wrong-free-count", message, "Correct the count."
        if strays := self.strays():
            message = f"Entries point to the wrong parent ({len(strays)}, from {strays[0].path})."
            yield "wrong-parent", message, "Point each to the directory that lists it."

    def _overlaps(self) -> list[Problem]:
        """Report the first overlap, and count the rest."""
        pairs = []
        reach, owner = 0, self._catalog.root
        for span, node in sorted(self.used, key=lambda item: item[0].start):
            if span.start < reach:
                pairs.append((owner, node))
            if span.stop > reach:
                reach, owner = span.stop, node
        more = f", as do {len(pairs) - 1} more pairs" if pairs[1:] else ""
        return [Problem("overlap", f"{a.path} and {b.path} overlap{more}.") for a, b in pairs[:1]]

    def _read_free_chain(self) -> str | None:
        try:
            for area in self._catalog.memories.areas(self._catalog.root.header.first):
                self.chain.append(area)
        except DamagedVolumeError as error:
            if isinstance(error, MissingMemoryError):  # rebuilding would drop a whole chip
                self.faults.append(_fault(error))
            return str(error)
        reach = 0
        for span in sorted([*self.chain, *(s for s, _ in self.used)], key=lambda s: s.start):
            if span.start < reach:
                return f"The bytes at {span.start:08X} are claimed twice."
            reach = span.stop
        return None

    def _extent(self, bank: Bank) -> range:
        """MEM/1 records no size, so the volume's end is inferred from its last structure."""
        spans = [span for span, _ in self.used] + ([] if self.chain_fault else self.chain)
        start = bank.addresses.start
        size = max((span.stop - start for span in spans if span.start in bank.addresses), default=0)
        if marker := self._catalog.marker:
            alone = len(self._catalog.memories.banks) == 1
            return bank.addresses[: max(size, marker.sectors * SECTOR if alone else LARGEST_VOLUME)]
        lost = self.chain_fault or self._catalog.root.header.length > self._chained_bytes
        is_round = size % SECTOR == 0 or size.bit_count() == 1
        # If the structures end at a round size, the volume ends there too, even on a larger device:
        # it is in a padded dump, or on a card.
        return bank.addresses[: size if is_round and not lost else max(size, LARGEST_VOLUME)]

    def _absent_chips(self) -> list[Problem]:
        marker = self._catalog.marker
        if marker is None or marker.sectors == min(self.sectors, MEMORY - 1):
            return []
        message = (
            f"A change was interrupted on a volume of {marker.sectors} sectors, and "
            f"{self.sectors} are here. Give each of its chips, and no other, with --area."
        )
        return [Problem("missing-memory", message)]


def _fault(error: DamagedVolumeError) -> Problem:
    kind = "missing-memory" if isinstance(error, MissingMemoryError) else "broken-chain"
    return Problem(kind, str(error))
