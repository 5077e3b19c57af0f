"""A FAT volume: its boot record, its label and its tables."""

from collections.abc import Iterator
from datetime import datetime

from sdpi.block.device import SECTOR, runs
from sdpi.block.layers import Window
from sdpi.block.verify import differing_sectors
from sdpi.formats.clusters.chain import Region
from sdpi.formats.clusters.check import dirty_volume, mendable, unless_guessing
from sdpi.formats.clusters.entries import Extent
from sdpi.formats.clusters.heap import Heap
from sdpi.formats.clusters.slots import Slots
from sdpi.formats.clusters.store import Store
from sdpi.formats.clusters.survey import Layout
from sdpi.formats.clusters.table import Table
from sdpi.formats.clusters.volume import ClusterVolume, spell_serial
from sdpi.formats.fat import names
from sdpi.formats.fat.boot import DIRTY, HAS_LABEL, HAS_SERIAL, NO_LABEL, BootRecord
from sdpi.formats.fat.entries import FatCodec, ShortEntry, label_entry
from sdpi.formats.fat.space import TableSpace
from sdpi.formats.model import FormatPlan, FormatRequest, Problem
from sdpi.formats.tree import CardPath

_FLAGS_ENTRY = 1  # of the FAT
_DEFAULT_SIZES = {"fat12": 16 << 20, "fat16": 256 << 20, "fat32": 1 << 30}


class FatVolume(ClusterVolume):
    """FAT12, FAT16 or FAT32, with long names."""

    max_file_size = 0xFFFFFFFF
    _default_size = _DEFAULT_SIZES

    def end_of_chain(self, path: CardPath) -> int | None:
        """Return the FAT's value for a file's last cluster, or None if it has no clusters."""
        ref = self.stat(path)._ref
        chain = self._files.contents(ref, changing=False) if ref else None
        return self._files.heap.table[chain.last] if chain else None

    @classmethod
    def _detect(cls, device: Window) -> bool:
        return BootRecord.unpack(device.read(0)).claims_fat()

    @classmethod
    def _plan_format(cls, device: Window, request: FormatRequest) -> FormatPlan:
        from sdpi.formats.fat.formatting import plan

        return plan(device, request)

    def _mount(self) -> Store:
        device = self._device
        self._boot = boot = BootRecord.unpack(device.read(0))
        boot.require_sane()
        self._require_tables(boot.root.stop)
        self.format = boot.kind.name
        table = Table(device, boot.live_fats, boot.clusters, boot.kind.bits, boot.kind.value_bits)
        heap = Heap(device, table, boot.root.stop, boot.cluster_sectors)
        codec = FatCodec(wide=boot.fat32 is not None)
        root: Extent | Slots
        if boot.fat32:
            root = Extent(boot.fat32.root_cluster, None)
            self._space = TableSpace(heap, boot.reserved_sector(boot.fat32.info_sector))
        else:
            root = Slots(Region.fixed(device, boot.root), codec, 0, boot.parameters.root_entries)
            self._space = TableSpace(heap, None)
        return Store(Layout(heap, codec, root), self._space)

    def _describe(self) -> dict[str, object]:
        boot, parameters, identity = self._boot, self._boot.parameters, self._boot.identity
        facts: dict[str, object] = {
            "oem_name": names.decode(parameters.oem_name.rstrip(b"\0")),
            "serial": spell_serial(identity.serial) if self._has_identity else None,
            "boot_label": self._boot_label(),
            "media": f"0x{parameters.media:02X}",
            "sector_size": parameters.sector_size,
            "total_sectors": boot.sectors // boot.scale,
            "hidden_sectors": parameters.hidden_sectors,
            "reserved_sectors": parameters.reserved_sectors,
            "fats": parameters.fats,
            "fat_sectors": boot.fat_sectors // boot.scale,
            "root_entries": parameters.root_entries,
            "data_start": boot.root.stop // boot.scale,
            "cluster_size": self._files.heap.cluster_size,
            "clusters": boot.clusters,
            "dirty": self._is_dirty(),
        }
        return facts | ({"root_cluster": boot.fat32.root_cluster} if boot.fat32 else {})

    def _label(self) -> str:
        return names.decode(self._label_field() or b"")

    def _set_label(self, label: str) -> None:
        field = names.encode_label(label)
        self._put_label_entry(field and label_entry(field, datetime.now()))
        self._copy_label()

    def _sync(self) -> None:
        self._space.sync()

    def _table_sectors(self) -> list[range]:
        return [range(self._boot.root.stop)]  # reserved sectors can hold a boot loader

    def _check_tables(self, sound: bool) -> Iterator[Problem]:
        if differing := sum(len(numbers) for numbers in self._fat_differences()):
            message = f"The copies of the FAT differ in {differing:,} of their sectors."
            problem = mendable("fats-differ", message, "Copy the first one.", self._mirror_fat)
            yield unless_guessing(problem, sound)
        yield from self._space.check()
        if sound and self._boot_label() not in (None, self._label()):
            message = f"The boot record's label is {self._boot_label()!r}, not {self._label()!r}."
            yield mendable("labels-differ", message, "Use the root's.", self._copy_label)
        if self._is_dirty():
            yield unless_guessing(dirty_volume(self._mark_clean), sound)

    @property
    def _has_identity(self) -> bool:
        """Before DOS 4, boot code stood in its place."""
        return self._boot.identity.signature in (HAS_SERIAL, HAS_LABEL)

    def _label_field(self) -> bytes | None:
        entry = self._label_entry()
        return ShortEntry.unpack(entry.raw).name if entry else None

    def _boot_label(self) -> str | None:
        identity = self._boot.identity
        if identity.signature != HAS_LABEL:
            return None
        unnamed = identity.label == NO_LABEL and self._label_field() != NO_LABEL
        return "" if unnamed else names.decode(identity.label)

    def _copy_label(self) -> None:
        if self._boot.identity.signature == HAS_LABEL:
            self._boot.identity.label = self._label_field() or NO_LABEL
            self._write_boot()

    def _is_dirty(self) -> bool:
        flagged = self._has_identity and self._boot.identity.flags & DIRTY
        return bool(flagged or self._boot.kind.clean_bit & ~self._files.heap.table[_FLAGS_ENTRY])

    def _mark_clean(self) -> None:
        table = self._files.heap.table
        table.write(_FLAGS_ENTRY, [table[_FLAGS_ENTRY] | self._boot.kind.clean_bit])
        if self._has_identity:
            self._boot.identity.flags &= ~DIRTY
            self._write_boot()

    def _write_boot(self) -> None:
        boot, head = self._boot, self._boot.pack()
        sector = head + self._device.read(0)[len(head) :]
        if boot.fat32 and (backup := boot.reserved_sector(boot.fat32.backup_sector)):
            self._device.write(backup, sector)
            self._device.barrier()  # once the first is right, nothing says that the backup lags
        self._device.write(0, sector)

    def _fat_differences(self) -> Iterator[list[tuple[int, bytes]]]:
        """Yield the sectors of the other FATs that are wrong, each with what it should hold."""
        first, *others = self._boot.live_fats
        for offset, count in runs(0, self._boot.fat_sectors) if others else ():
            right = self._device.read(first + offset, count)
            for other in others:
                wrong = differing_sectors(right, self._device.read(other + offset, count))
                yield [(other + offset + n, right[n * SECTOR : (n + 1) * SECTOR]) for n in wrong]

    def _mirror_fat(self) -> None:
        for differences in self._fat_differences():
            for lba, sector in differences:
                self._device.write(lba, sector)
