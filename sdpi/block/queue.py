"""Group commit: the entries of many files wait in order, and reach the card together."""

from collections.abc import Callable, Iterable

from sdpi.block.device import SECTOR, BlockDevice, Buffer, split_sectors
from sdpi.block.layers import Layer


class EntryQueue(Layer):
    """The device through which a driver writes directory entries, strictly in order.

    While `holding`, sectors wait here until `commit`. Only the last of several writes in a row
    to one sector is kept, so a power cut leaves only states that were possible without the queue.

    What a driver writes to the device below overtakes the waiting sectors. That suits data for
    free space. Space that a waiting entry gives up is not free yet: see `free` and `reclaim`.
    """

    def __init__(self, below: BlockDevice) -> None:
        super().__init__(below)
        self.holding = False
        self._waiting: list[tuple[int, bytes]] = []
        self._newest: dict[int, bytes] = {}
        self._preparations: set[Callable[[], None]] = set()
        self._releases: list[Callable[[], None]] = []

    @property
    def is_empty(self) -> bool:
        return not self._waiting

    def first(self, preparation: Callable[[], None]) -> None:
        """Run `preparation` before the next entry is written: now, or once for a whole group."""
        if self.holding:
            self._preparations.add(preparation)
        else:
            preparation()

    def free(self, release: Callable[[], None] = lambda: None) -> None:
        """Note that the entries so far give up some space. `release` runs once they are written."""
        if self._waiting:
            self._releases.append(release)
        else:
            release()

    def reclaim(self) -> bool:
        """Commit if that frees any space, and tell whether it did."""
        if frees_space := bool(self._releases):
            self.commit()
        return frees_space

    def commit(self) -> None:
        """Write the waiting sectors, and then release the space that they give up."""
        if not self._waiting:
            return
        waiting, releases = self._waiting, self._releases
        self._waiting, self._newest, self._releases = [], {}, []
        while self._preparations:
            self._preparations.pop()()
        self._write_in_order(waiting)
        for release in releases:
            release()

    def abandon(self, cause: BaseException) -> None:
        self._waiting, self._newest, self._releases = [], {}, []
        self.below.abandon(cause)

    def barrier(self) -> None:
        """Do nothing, since every write here is ordered already."""

    def require_writable(self) -> None:
        if not self.holding:  # in a batch, the volume has checked already
            self.below.require_writable()

    def require_range(self, lba: int, count: int) -> None:
        self.below.require_range(lba, count)

    def _read(self, lba: int, count: int) -> bytes:
        if count == 1 and lba in self._newest:
            return self._newest[lba]
        data = self.below.read(lba, count)
        if count == 1 or self._newest.keys().isdisjoint(range(lba, lba + count)):
            return data
        return b"".join(self._newest.get(n) or sector for n, sector in split_sectors(lba, data))

    def _write(self, lba: int, data: Buffer) -> None:
        if not self.holding:
            self._write_in_order([(lba, data)])
            return
        for number, sector in split_sectors(lba, bytes(data)):
            if self._waiting and self._waiting[-1][0] == number:
                del self._waiting[-1]
            self._waiting.append((number, sector))
            self._newest[number] = sector

    def _zero(self, lba: int, count: int) -> None:
        self._write(lba, bytes(count * SECTOR))

    def _write_in_order(self, writes: Iterable[tuple[int, Buffer]]) -> None:
        self.below.barrier()
        for lba, data in writes:
            self.below.write(lba, data)
            self.below.barrier()
