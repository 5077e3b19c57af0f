"""The contents of an open file. New clusters are only reserved until the commit."""

import errno
from datetime import datetime

from sdpi.block.device import Buffer
from sdpi.formats.clusters.chain import Chain
from sdpi.formats.clusters.directory import Ref
from sdpi.formats.clusters.entries import ARCHIVE, Change
from sdpi.formats.clusters.heap import damaged
from sdpi.formats.clusters.store import Store
from sdpi.volume.driver import FileBody


class ClusterBody(FileBody):
    def __init__(self, store: Store, ref: Ref) -> None:
        self._store = store
        self.ref = ref
        self._region = store.heap.region(store.contents(ref, changing=False))
        self._kept = len(self._region.chain)  # clusters on the card; later ones are only reserved
        self._dropped = Chain()  # cut off, but the entry on the card still leads to them
        self._vetted = False
        self.size = ref.node.extent.size or 0
        self._valid = ref.node.extent.valid
        if not store.heap.holds(self._region.chain, self.size):
            raise damaged(ref.path, "lies beyond the end of the image")

    def read(self, offset: int, count: int) -> bytes:
        stored = max(0, min(count, self._valid - offset))
        return self._region.read(offset, stored).ljust(count, b"\0")

    def write(self, offset: int, data: Buffer) -> None:
        stop = offset + len(data)
        self.resize(max(stop, self.size))
        self._region.zero(self._valid, offset)
        self._region.write(offset, data, at_end=stop >= self._valid)
        self._valid = max(self._valid, stop)

    def resize(self, size: int) -> None:
        self._prepare()
        wanted = self._store.heap.clusters_for(size)
        if size > self.size:
            if self._kept and self.size < (self.ref.node.extent.size or 0):
                self.commit()  # the card's entry must let go of the old end before it is reused
            self._lengthen(wanted)
        elif wanted < len(self._region.chain):
            self._shorten(wanted)
        self.size, self._valid = size, min(size, self._valid)

    def commit(self) -> None:
        store, chain, (directory, node, _) = self._store, self._region.chain, self.ref
        store.prepare(directory)
        if not store.codec.has_extents:
            self._region.zero(self._valid, self.size)
            self._valid = self.size
        extent = store.extent(chain, self.size, self._kept, node.extent)._replace(valid=self._valid)
        now = datetime.now().astimezone()
        store.amend(self.ref, Change(extent, now, node.attributes | ARCHIVE))
        if self._dropped and self._kept and not extent.contiguous:
            store.heap.table.relink(chain.last, store.heap.table.end)
            store.heap.device.barrier()
        store.space.release(self._dropped)
        self._kept, self._dropped = len(chain), Chain()

    def _prepare(self) -> None:
        if not self._vetted:
            self._store.prepare(self.ref.directory)
            self._store.contents(self.ref, changing=True)
            self._vetted = True

    def _lengthen(self, wanted: int) -> None:
        chain, (directory, _, path) = self._region.chain, self.ref
        if not (count := wanted - len(chain)):
            return
        near = chain.last + 1 if chain else 0
        try:
            fresh = self._store.guard.reserve(directory, path, count, near)
        except OSError as error:
            in_reach = error.errno == errno.ENOSPC and self._dropped
            if not in_reach or count > self._store.space.available() + len(self._dropped):
                raise
            self.commit()  # the file was emptied on purpose, and now its old room is needed
            fresh = self._store.guard.reserve(directory, path, count, near)
        chain.extend(fresh.runs())

    def _shorten(self, wanted: int) -> None:
        chain = self._region.chain
        self._store.space.cancel(chain.part(max(wanted, self._kept)))
        self._dropped.extend(chain.runs(wanted, self._kept))
        self._region.chain, self._kept = chain.part(0, wanted), min(wanted, self._kept)
