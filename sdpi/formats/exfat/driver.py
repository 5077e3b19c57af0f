"""An exFAT volume: its boot region, its label, and the two tables that the root leads to."""

from collections.abc import Iterator
from functools import partial

from sdpi.block.device import SECTOR
from sdpi.block.layers import Window
from sdpi.errors import DamagedVolumeError
from sdpi.formats.clusters.chain import Region
from sdpi.formats.clusters.check import dirty_volume, mendable, unless_guessing
from sdpi.formats.clusters.driver import ClusterDriver
from sdpi.formats.clusters.entries import Extent
from sdpi.formats.clusters.heap import Heap
from sdpi.formats.clusters.reading import RESCUE, spell_serial
from sdpi.formats.clusters.store import Store
from sdpi.formats.clusters.table import FREE, Table
from sdpi.formats.clusters.tree_walk import Layout
from sdpi.formats.exfat import upcase
from sdpi.formats.exfat.bitmap import Bitmap
from sdpi.formats.exfat.boot import (
    DIRTY,
    FAT_ENTRY_BITS,
    NAME,
    REGION_SECTORS,
    UNKNOWN_PERCENT,
    BootSector,
    read_region,
)
from sdpi.formats.exfat.checksum import checksum
from sdpi.formats.exfat.entries import ExfatCodec, TableSlot, Type, label_entry, read_label
from sdpi.volume.values import FormatPlan, FormatRequest, Problem

_MAIN, _BACKUP = 0, 1


class ExfatDriver(ClusterDriver):
    """exFAT, as on cards above 32 GB."""

    format = "exfat"

    @classmethod
    def detect(cls, device: Window) -> bool:
        return BootSector.unpack(device.read(0)).name == NAME

    @classmethod
    def plan_format(cls, device: Window, request: FormatRequest) -> FormatPlan:
        from sdpi.formats.exfat.formatting import plan

        return plan(device, request)

    def mount(self) -> Store:
        device = self.device
        main = read_region(device, _MAIN)
        if not (region := main or read_region(device, _BACKUP)):
            raise DamagedVolumeError(f"The exFAT boot region and its backup are damaged. {RESCUE}")
        self._boot = boot = BootSector.unpack(region)
        self.require_tables(boot.heap_offset * boot.scale)
        fat = (boot.fat_offset + boot.active_fat * boot.fat_sectors) * boot.scale
        table = Table(device, [fat], boot.usable_clusters, FAT_ENTRY_BITS, FAT_ENTRY_BITS)
        start, cluster_sectors = boot.heap_offset * boot.scale, boot.scale << boot.cluster_shift
        heap = Heap(self.queue, table, start, cluster_sectors)
        codec = ExfatCodec()
        layout = Layout(heap, codec, Extent(boot.root_cluster, None))
        tables = self._find_tables(layout)
        # Linux takes both tables to lie in one piece, so a formatter can leave out their chains.
        codec.unchained = {
            t.first for t in tables.values() if t.first in table.clusters and table[t.first] == FREE
        }
        self._capitals = _read_capitals(layout, tables.get(Type.UPCASE))
        codec.capitals = self._capitals or upcase.recommended()
        bitmap = _open_bitmap(layout, tables.get(Type.BITMAP))
        store = Store(layout, bitmap, self.settings.thorough or bool(boot.flags & DIRTY))
        if boot.oddity:
            self.forbid_writes(f"The boot sector gives {boot.oddity}.")
        elif not (main and self._capitals):
            store.freeze(f"has a damaged {'up-case table' if main else 'boot region'}")
        return store

    def _find_tables(self, layout: Layout) -> dict[int, TableSlot]:
        tables: dict[int, TableSlot] = {}
        root = Extent(self._boot.root_cluster, None)
        for item in layout.open("The root directory", root).items():
            slot = TableSlot.unpack(item.raw)
            is_bitmap = slot.type == Type.BITMAP and slot.which_fat & 1 == self._boot.active_fat
            if is_bitmap or slot.type == Type.UPCASE:
                tables.setdefault(slot.type, slot)
            if tables.keys() == {Type.BITMAP, Type.UPCASE}:
                break
        return tables

    def describe(self) -> dict[str, object]:
        boot = self._boot
        return {
            "serial": spell_serial(boot.serial),
            "revision": f"{boot.major_revision}.{boot.minor_revision:02}",
            "sector_size": boot.scale * SECTOR,
            "total_sectors": boot.sectors,
            "fats": boot.fats,
            "fat_start": boot.fat_offset,
            "fat_sectors": boot.fat_sectors,
            "data_start": boot.heap_offset,
            "cluster_size": self.files.heap.cluster_size,
            "clusters": boot.clusters,
            "root_cluster": boot.root_cluster,
            "dirty": bool(boot.flags & DIRTY),
        }

    def length(self) -> int:
        return self._boot.sectors * self._boot.scale

    def shrink(self, sectors: int) -> None:
        from sdpi.formats.exfat.shrinking import shrink

        shrink(self.files, self._boot, sectors)

    def label(self) -> str:
        entry = self.label_entry()
        return read_label(entry.raw) if entry else ""

    def set_label(self, label: str) -> None:
        old = self.label_entry()
        self.put_label_entry(label_entry(label, old.raw if old else None))

    def sync(self) -> None:
        # A true figure would cost a read of the whole bitmap, and this write each time.
        stale = self.files.space.growth and self._boot.percent_in_use != UNKNOWN_PERCENT
        if stale and not self.files.frozen:
            self._boot.percent_in_use = UNKNOWN_PERCENT
            self.device.write(0, self._boot.pack())

    def table_sectors(self) -> list[range]:
        boot, fats = self._boot, self._boot.fat_offset * self._boot.scale
        return [
            range(2 * REGION_SECTORS * boot.scale),
            range(fats, fats + boot.fats * boot.fat_sectors * boot.scale),
        ]

    def check_tables(self, sound: bool) -> Iterator[Problem]:
        main, backup = (read_region(self.device, copy) for copy in (_MAIN, _BACKUP))
        if backup and not main:
            fix = partial(self.device.write, 0, backup)
            yield Problem("boot-region", "The boot region is damaged.", "Use its backup.", fix=fix)
        elif main and not backup:
            fix = partial(self.device.write, len(main) // SECTOR, main)
            message = "The backup of the boot region is damaged."
            yield mendable("boot-region", message, "Copy the main one.", fix)
        if not self._capitals:
            yield Problem("upcase-table", "The table by which names are compared is damaged.")
        if main and self._boot.flags & DIRTY:
            yield unless_guessing(dirty_volume(self._mark_clean), sound)

    def _mark_clean(self) -> None:
        self._boot.flags &= ~DIRTY
        self.device.write(0, self._boot.pack())


def _contents(layout: Layout, title: str, slot: TableSlot) -> Region:
    (extent,) = layout.codec.side_extents(slot.pack())
    return layout.heap.region(layout.heap.chain(title, extent))


def _open_bitmap(layout: Layout, slot: TableSlot | None) -> Bitmap:
    if slot is None or slot.size * 8 < len(layout.heap.table.clusters):
        raise DamagedVolumeError(f"The exFAT volume's map of free space is missing. {RESCUE}")
    return Bitmap(layout.heap, _contents(layout, "The map of free space", slot))


def _read_capitals(layout: Layout, slot: TableSlot | None) -> dict[int, int] | None:
    if slot is None or slot.size > upcase.LARGEST_TABLE:
        return None
    try:
        table = _contents(layout, "The up-case table", slot).read(0, slot.size)
    except DamagedVolumeError:
        return None
    return upcase.unpack(table) if checksum(table, 32) == slot.checksum else None
