"""The data area: where each cluster is, and which clusters an entry leads to."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

from sdpi.block.device import SECTOR, pad, runs, units_for
from sdpi.block.queue import EntryQueue
from sdpi.errors import DamagedVolumeError
from sdpi.formats.clusters.chain import FIRST_CLUSTER, Chain, Region
from sdpi.formats.clusters.entries import Extent
from sdpi.formats.clusters.table import ChainError, Table
from sdpi.volume.source import Source

LARGEST_DIRECTORY = 256 << 20


def damaged(path: str, reason: object) -> DamagedVolumeError:
    return DamagedVolumeError(f"{path} {reason}. Run `sdpi check`.")


class Heap:
    """The clusters that `table` describes, which start at sector `start`."""

    def __init__(self, queue: EntryQueue, table: Table, start: int, cluster_sectors: int) -> None:
        self.device = device = queue.below
        self.queue = queue
        self.table = table
        self.cluster_size = cluster_sectors * SECTOR
        #: The clusters that exist, for an image may be cut short.
        self.present = table.clusters[: max(0, device.size - start * SECTOR) // self.cluster_size]
        self._cluster_sectors = cluster_sectors
        self._origin = start - FIRST_CLUSTER * cluster_sectors

    @property
    def is_cut_short(self) -> bool:
        return self.present != self.table.clusters

    def clusters_for(self, size: int) -> int:
        return units_for(size, self.cluster_size)

    def sectors(self, run: range) -> range:
        origin, each = self._origin, self._cluster_sectors
        return range(origin + run.start * each, origin + run.stop * each)

    def region(self, chain: Chain) -> Region:
        return Region(self.device, self._origin, self._cluster_sectors, chain)

    def fill(self, clusters: Iterable[range], source: Source) -> None:
        """Write a new file's contents."""
        for sectors in map(self.sectors, clusters):
            for lba, count in runs(sectors.start, len(sectors)):
                if data := source.read(count * SECTOR):
                    self.device.write(lba, pad(data))

    def directory_region(self, chain: Chain) -> Region:
        """Like `region`, but each write is ordered, and may wait in a batch."""
        return Region(self.queue, self._origin, self._cluster_sectors, chain)

    def chain(self, path: str, extent: Extent) -> Chain:
        """Return the clusters that hold a file."""
        try:
            chain = Chain(self.runs(extent))
        except ChainError as error:
            raise damaged(path, error) from None
        goes_on = self.overruns(extent, chain) and not self.table.can_tear(chain.last)
        if goes_on and self.table[chain.last] in chain:
            raise damaged(path, ChainError.loop())
        return chain

    def runs(self, extent: Extent) -> Iterator[range]:
        """Yield only the clusters that the size calls for: a link beyond may lead anywhere."""
        wanted = self.clusters_for(LARGEST_DIRECTORY if extent.size is None else extent.size)
        if not wanted:
            return
        clusters = self.table.clusters
        if extent.contiguous:
            if not clusters.start <= extent.first <= clusters.stop - wanted:
                raise ChainError.broken("reaches outside the volume")
            yield range(extent.first, extent.first + wanted)
            return
        for run in self.table.follow(extent.first, wanted):
            wanted -= len(run)
            yield run
        if extent.size is None and not self.table.is_end(self.table[run[-1]]):
            raise ChainError.broken("is larger than any directory can be")
        if extent.size is not None and wanted:
            raise ChainError.broken("has fewer clusters than its size needs")

    def sound_runs(self, extent: Extent) -> Iterator[range]:
        """Like `runs`, but end quietly where the chain is found to be damaged."""
        with suppress(ChainError):
            yield from self.runs(extent)

    def overruns(self, extent: Extent, chain: Chain) -> bool:
        """Tell whether the FAT fails to end a chain where the file ends."""
        if extent.contiguous or not chain:
            return False
        return not self.table.is_end(self.table[chain.last])

    def holds(self, chain: Chain, size: int) -> bool:
        """Tell whether the first `size` bytes of a chain are on the device."""
        spans = self.region(chain).spans(0, size) if self.is_cut_short else ()
        return all(address + length <= self.device.size for address, length in spans)
