"""A FAT volume: its boot record, its label and its tables."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import partial

from sdpi.block.layers import Window
from sdpi.errors import DamagedVolumeError
from sdpi.formats.clusters.chain import Region
from sdpi.formats.clusters.check import Check, dirty_volume, mendable, unless_guessing
from sdpi.formats.clusters.driver import ClusterDriver, spell_serial
from sdpi.formats.clusters.entries import Extent
from sdpi.formats.clusters.heap import Heap
from sdpi.formats.clusters.slots import Slots
from sdpi.formats.clusters.store import Store
from sdpi.formats.clusters.tree_walk import Layout
from sdpi.formats.fat import names
from sdpi.formats.fat.boot import DIRTY, HAS_LABEL, HAS_SERIAL, NO_LABEL, RESCUE, BootRecord
from sdpi.formats.fat.copies import Copies
from sdpi.formats.fat.entries import FatCodec, ShortEntry, label_entry
from sdpi.formats.fat.space import TableSpace
from sdpi.volume.values import Entry, FormatPlan, FormatRequest, Problem

_FLAGS_ENTRY = 1  # of the FAT
_DEFAULT_SIZES = {"fat12": 16 << 20, "fat16": 256 << 20, "fat32": 1 << 30}


class FatDriver(ClusterDriver):
    """FAT12, FAT16 or FAT32, with long names."""

    max_file_size = 0xFFFFFFFF
    default_size = _DEFAULT_SIZES

    def end_of_chain(self, entry: Entry) -> int | None:
        """Return the FAT's value for a file's last cluster, or None if it has no clusters."""
        ref = entry.ref
        chain = self.files.contents(ref, changing=False) if ref else None
        return self.files.heap.table[chain.last] if chain else None

    @classmethod
    def detect(cls, device: Window) -> bool:
        return BootRecord.unpack(device.read(0)).claims_fat()

    @classmethod
    def plan_format(cls, device: Window, request: FormatRequest) -> FormatPlan:
        from sdpi.formats.fat.formatting import plan

        return plan(device, request)

    def mount(self) -> Store:
        device = self.device
        self._boot = boot = BootRecord.unpack(device.read(0))
        boot.require_sane()
        self.require_tables(boot.root.stop)
        self.format = boot.kind.name
        self._copies = Copies(device, boot)
        store = self._store_with(boot.live_fats)
        if self._copies.spare_fat():  # a change would copy the damage over the good one
            store.frozen = "has a damaged FAT, and a copy that may be sound"
        return store

    def _store_with(self, fats: Sequence[int]) -> Store:
        device, boot = self.device, self._boot
        heap = Heap(device, self._copies.table(fats), boot.root.stop, boot.cluster_sectors)
        codec = FatCodec(wide=boot.fat32 is not None)
        root: Extent | Slots
        if boot.fat32:
            root = Extent(boot.fat32.root_cluster, None)
            space = TableSpace(heap, boot.reserved_sector(boot.fat32.info_sector))
        else:
            root = Slots(Region.fixed(device, boot.root), codec, 0, boot.parameters.root_entries)
            space = TableSpace(heap, None)
        return Store(Layout(heap, codec, root), space, self._is_dirty())

    @property
    def _space(self) -> TableSpace:
        assert isinstance(self.files.space, TableSpace)
        return self.files.space

    def describe(self) -> dict[str, object]:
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
            "cluster_size": self.files.heap.cluster_size,
            "clusters": boot.clusters,
            "dirty": self._is_dirty(),
        }
        return facts | ({"root_cluster": boot.fat32.root_cluster} if boot.fat32 else {})

    def length(self) -> int:
        return self._boot.sectors

    def shrink(self, sectors: int) -> None:
        from sdpi.formats.fat.shrinking import shrink

        shrink(self.files, self._boot, sectors)

    def label(self) -> str:
        return names.decode(self._label_field() or b"")

    def set_label(self, label: str) -> None:
        field = names.encode_label(label)
        self.put_label_entry(field and label_entry(field, datetime.now()))
        self._copy_label()

    def sync(self) -> None:
        self._space.sync()

    def table_sectors(self) -> list[range]:
        return [range(self._boot.root.stop)]  # reserved sectors can hold a boot loader

    def check(self) -> Iterator[Problem]:
        problems = list(super().check())
        blocker = self._misplaced_tables(problems) or self._bad_fat_start()
        if blocker:
            yield blocker
        yield from (unless_guessing(problem, not blocker) for problem in problems)

    def _misplaced_tables(self, problems: list[Problem]) -> Problem | None:
        """A wrong figure in the boot record makes files look lost, and a repair would end them."""
        if all(problem.kind != "lost-clusters" for problem in problems):
            return None
        fats_found = all(map(self._copies.starts_well, self._boot.live_fats))
        if self._copies.backup_disagrees() or not (fats_found or self._root_has_files()):
            message = "The boot record seems to put the tables in the wrong place."
            return Problem("boot-record", f"{message} {RESCUE}")
        return None

    def _root_has_files(self) -> bool:
        with suppress(DamagedVolumeError):
            return any(self.files.directory(None).nodes())
        return False

    def _bad_fat_start(self) -> Problem | None:
        if self._copies.starts_well(self._boot.live_fats[0]):
            return None
        problem = Problem("fat-start", "The start of the FAT is damaged.")
        spare = self._copies.spare_fat()
        if (
            spare
            and self._fits_the_files(spare)
            and not self._fits_the_files(self._boot.live_fats[0])
        ):
            remedy = "Use its copy, which fits every file."
            return replace(problem, remedy=remedy, fix=partial(self._mend_fat_start, spare))
        check = Check(self.files, self.renew_alias)
        check.problems()
        fixable = replace(problem, remedy="Write it anew.", fix=self._mend_fat_start)
        return fixable if check.sound else problem

    def _fits_the_files(self, fat: int) -> bool:
        problems = Check(self._store_with([fat]), self.renew_alias).problems()
        return all(problem.harmless for problem in problems)

    def _mend_fat_start(self, spare: int | None = None) -> None:
        if spare:
            self._copies.restore_from(spare)
        else:
            self.files.heap.table.write(0, self._boot.first_entries)
        self.files = self.mount()

    def check_tables(self, sound: bool) -> Iterator[Problem]:
        yield from (unless_guessing(problem, sound) for problem in self._copies.problems())
        yield from self._space.check()
        if sound:
            yield from self._check_label()
        if self._is_dirty():
            yield unless_guessing(dirty_volume(self._mark_clean), sound)

    def _check_label(self) -> Iterator[Problem]:
        if special := self.label_entry():
            entry = ShortEntry.unpack(special.raw)
            if self.label() and names.is_bad_label(entry.name):
                message = f"The label {self.label()!r} is illegal. Change it with `sdpi label`."
                yield Problem("bad-label", message, harmless=True)
                return
            if (bare := replace(entry, cluster_high=0, cluster_low=0, size=0)) != entry:
                fix = partial(self.put_label_entry, bare.pack())
                yield mendable("wrong-field", "The label claims contents.", "Correct it.", fix)
        if self._boot_label() not in (None, self.label()):
            message = f"The boot record's label is {self._boot_label()!r}, not {self.label()!r}."
            yield mendable("labels-differ", message, "Use the root's.", self._copy_label)

    @property
    def _has_identity(self) -> bool:
        """Before DOS 4, boot code stood in its place."""
        return self._boot.identity.signature in (HAS_SERIAL, HAS_LABEL)

    def _label_field(self) -> bytes | None:
        entry = self.label_entry()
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
        flags = self._copies.table(self._boot.live_fats)[_FLAGS_ENTRY]
        return bool(flagged or self._boot.kind.clean_bit & ~flags)

    def _mark_clean(self) -> None:
        table = self.files.heap.table
        table.write(_FLAGS_ENTRY, [table[_FLAGS_ENTRY] | self._boot.kind.clean_bit])
        if self._has_identity:
            self._boot.identity.flags &= ~DIRTY
            self._write_boot()

    def _write_boot(self) -> None:
        boot, head = self._boot, self._boot.pack()
        sector = head + self.device.read(0)[len(head) :]
        if boot.backup:
            self.device.write(boot.backup, sector)
            self.device.barrier()  # once the first is right, nothing says that the backup lags
        self.device.write(0, sector)
