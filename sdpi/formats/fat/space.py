"""FAT's free space: the zeros in the table, and the count of them that FAT32 keeps."""

from collections.abc import Iterator
from operator import attrgetter

from sdpi.formats.clusters.heap import Heap
from sdpi.formats.clusters.space import Space
from sdpi.formats.clusters.table import FREE
from sdpi.formats.fat.boot import FsInfo
from sdpi.volume.values import Problem

_BLANK = FsInfo()
_UNKNOWN = _BLANK.free_clusters


class TableSpace(Space):
    """FSInfo is often stale, so sdpi updates it but trusts it only as a hint of where to search."""

    is_separate = False

    def __init__(self, heap: Heap, info_sector: int | None) -> None:
        super().__init__(heap)
        self._info_sector = info_sector

    def _hint(self) -> int:
        return info.last_allocated + 1 if (info := self._info()) else 0

    def flags(self, run: range) -> bytes:
        values = self.heap.table.read(run)
        return bytes(map(bool, values)) if any(values) else bytes(len(run))

    def sync(self) -> None:
        if self.growth and (info := self._info()):
            free = info.free_clusters - self.growth
            known = info.free_clusters != _UNKNOWN and 0 <= free <= len(self.heap.table.clusters)
            self._write_info(free if known else _UNKNOWN)

    def check(self) -> Iterator[Problem]:
        if self._info_sector is None:
            return
        info = self._info()
        if info is None:
            message = "The sector that holds the count of free clusters is damaged."
        elif info.free_clusters == _UNKNOWN:
            return
        elif (stored := info.free_clusters - self.growth) != (free := self._count_all()):
            message = f"The volume records {stored:,} free clusters, but has {free:,}."
        else:
            return
        yield Problem("free-count", message, "Count them again.", harmless=True, fix=self._recount)

    def _write(self, run: range, flag: bytes) -> None:
        self.heap.table.write(run.start, [FREE] * len(run))

    def _count_all(self) -> int:
        return self.count_free(self.heap.table.clusters)

    def _recount(self) -> None:
        self._write_info(self._count_all())

    def _info(self) -> FsInfo | None:
        if self._info_sector is None:
            return None
        info = FsInfo.unpack(self.heap.device.read(self._info_sector))
        signatures = attrgetter("first_signature", "second_signature", "last_signature")
        return info if signatures(info) == signatures(_BLANK) else None

    def _write_info(self, free: int) -> None:
        assert self._info_sector is not None
        last = self.cursor - 1 if self.cursor - 1 in self.heap.table.clusters else _UNKNOWN
        info = self._info() or FsInfo()
        info.free_clusters, info.last_allocated = free, last
        self.heap.device.write(self._info_sector, info.pack())
        self.growth = 0
