"""A bounded write-back sector cache that keeps write order across barriers."""

from collections import OrderedDict
from collections.abc import Callable
from typing import TypeVarTuple

from sdpi.block.device import SECTOR, BlockDevice, Buffer, split_sectors
from sdpi.block.layers import Layer
from sdpi.block.spans import neighbours
from sdpi.errors import CardChangedError, DeviceError, NoCardError
from sdpi.locks import locked

Arguments = TypeVarTuple("Arguments")

_LARGEST_CACHED = 64  # sectors; a longer transfer is file data, and would only evict the tables


class SectorCache(Layer):
    """Holds up to `capacity` sectors, and writes neighbours out as one transfer.

    Once a write fails or the card leaves, the cache empties itself and refuses all further
    use. What the layers above remember is then wrong too, and must not reach any card.
    """

    def __init__(self, below: BlockDevice, capacity: int = 4096) -> None:
        super().__init__(below)
        self._capacity = capacity
        self._largest = min(_LARGEST_CACHED, max(1, capacity // 4))
        self._clean: OrderedDict[int, bytes] = OrderedDict()  # least recently used first
        self._dirty: dict[int, bytes] = {}
        self._reach = 0  # no sector from here on has been held
        self._lost_with_card = False
        self.failure: BaseException | None = None

    def require_writable(self) -> None:
        with self.lock:
            self._require_alive()
            self.below.require_writable()

    @locked
    def require_present(self) -> None:
        self._require_alive()
        try:
            self.below.require_present()
        except DeviceError as error:  # not Ctrl-C: no write is under way here
            self.abandon(error)
            raise

    @locked
    def barrier(self) -> None:
        if self._dirty:
            self._or_abandon(self._drain)
        self._or_abandon(self.below.barrier)

    @locked
    def flush(self) -> None:
        self._or_abandon(self._drain)
        self._or_abandon(self.below.flush)

    @locked
    def abandon(self, cause: BaseException) -> None:
        self._lost_with_card |= bool(self._dirty) and isinstance(cause, NoCardError)
        self._clean.clear()
        self._dirty.clear()
        self.failure = self.failure or cause

    @locked
    def bypass(self) -> BlockDevice:
        """Empty the cache, and hand over the device below, for a job that needs no cache."""
        self.barrier()
        self.abandon(DeviceError("the card was rewritten"))
        return self.below

    @locked
    def close(self) -> None:
        try:
            if self.failure is None or self._lost_with_card:
                self.barrier()
        finally:
            self.abandon(DeviceError("the disk was closed"))
            self.below.close()

    def _read(self, lba: int, count: int) -> bytes:
        with self.lock:
            if count == 1 and lba in self._dirty:
                return self._dirty[lba]
            if count == 1 and lba in self._clean:
                return self._touch(lba)
            self._require_alive()  # a cache that has failed holds nothing
            return self._read_past(lba, count) if count > self._largest else self._load(lba, count)

    def _write(self, lba: int, data: Buffer) -> None:
        with self.lock:
            count = len(data) // SECTOR
            if count > self._largest:
                self._forget(lba, count)
                self._or_abandon(self.below.write, lba, data)
                return
            self._reach = max(self._reach, lba + count)
            for number, sector in split_sectors(lba, bytes(data)):
                self._clean.pop(number, None)
                self._dirty[number] = sector
            if len(self._dirty) > self._capacity // 2:
                self._or_abandon(self._drain)
            self._evict()

    @locked
    def _erase(self, lba: int, count: int) -> None:
        self._forget(lba, count)
        self._or_abandon(self.below.erase, lba, count)

    @locked
    def _zero(self, lba: int, count: int) -> None:
        self._forget(lba, count)
        self._or_abandon(self.below.zero, lba, count)

    def _load(self, lba: int, count: int) -> bytes:
        wanted = range(lba, lba + count)
        self._reach = max(self._reach, wanted.stop)
        for gap in neighbours(n for n in wanted if n not in self._clean and n not in self._dirty):
            self._clean.update(split_sectors(gap.start, self._fetch(gap.start, len(gap))))
        data = b"".join([self._dirty.get(n) or self._touch(n) for n in wanted])
        self._evict()
        return data

    def _read_past(self, lba: int, count: int) -> bytes:
        data = self._fetch(lba, count)
        newer = [n for n in self._dirty if lba <= n < lba + count]
        if not newer:
            return data
        patched = bytearray(data)
        for n in newer:
            patched[(n - lba) * SECTOR : (n - lba + 1) * SECTOR] = self._dirty[n]
        return bytes(patched)

    def _fetch(self, lba: int, count: int) -> bytes:
        try:
            return self.below.read(lba, count)
        except NoCardError as error:  # after a mere bad sector the cache is still valid
            self.abandon(error)
            raise

    def _touch(self, lba: int) -> bytes:
        self._clean.move_to_end(lba)
        return self._clean[lba]

    def _evict(self) -> None:
        while len(self._clean) + len(self._dirty) > self._capacity:
            self._clean.popitem(last=False)

    def _forget(self, lba: int, count: int) -> None:
        span = range(lba, min(lba + count, self._reach))
        for held in (self._clean, self._dirty):
            for n in span if len(span) < len(held) else list(filter(span.__contains__, held)):
                held.pop(n, None)

    def _drain(self) -> None:
        for run in neighbours(sorted(self._dirty)):
            self.below.write(run.start, b"".join([self._dirty[n] for n in run]))
        self._clean.update(self._dirty)
        self._dirty.clear()

    def _or_abandon(self, step: Callable[[*Arguments], None], *arguments: *Arguments) -> None:
        self._require_alive()
        try:
            step(*arguments)
        except BaseException as error:
            self.abandon(error)
            raise

    def _require_alive(self) -> None:
        if isinstance(self.failure, NoCardError):
            raise CardChangedError("The card was removed. Put it back and open the volume again.")
        if self.failure is not None:
            reason = str(self.failure).rstrip(".") or "interrupted"
            raise DeviceError(f"The volume is out of use ({reason}). Open it again.")
