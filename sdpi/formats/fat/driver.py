"""A FAT volume: its boot record, its label and its tables."""

import errno
import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import partial

from sdpi.block.layers import Window
from sdpi.errors import DamagedVolumeError, os_error
from sdpi.formats.clusters.chain import Region
from sdpi.formats.clusters.check import Check, dirty_volume, mendable, unless_guessing
from sdpi.formats.clusters.driver import ClusterDriver
from sdpi.formats.clusters.entries import END_OF_DIRECTORY, SLOT, Extent
from sdpi.formats.clusters.heap import Heap
from sdpi.formats.clusters.reading import RESCUE, spell_serial
from sdpi.formats.clusters.slots import Slots
from sdpi.formats.clusters.store import Store
from sdpi.formats.clusters.tree_walk import Layout
from sdpi.formats.fat import labels
from sdpi.formats.fat.boot import DIRTY, HAS_LABEL, HAS_SERIAL, NO_LABEL, BootRecord
from sdpi.formats.fat.codepages import CodePage, unescaped
from sdpi.formats.fat.copies import FLAGS_ENTRY, Copies
from sdpi.formats.fat.entries import FatCodec, label_entry, short_entry
from sdpi.formats.fat.floppies import implied_boot_record
from sdpi.formats.fat.space import TableSpace
from sdpi.volume.values import Entry, FormatPlan, FormatRequest, Place, Problem

_DEFAULT_SIZES = {"fat12": 16 << 20, "fat16": 256 << 20, "fat32": 1 << 30}


class FatDriver(ClusterDriver):
    """FAT12, FAT16 or FAT32, with long names."""

    max_file_size = 0xFFFFFFFF
    default_size = _DEFAULT_SIZES
    _has_warned_of_code_page = False

    def end_of_chain(self, entry: Entry) -> int | None:
        """Return the FAT's value for a file's last cluster, or None if it has no clusters."""
        ref = entry.ref
        chain = self.files.contents(ref, changing=False) if ref else None
        return self.files.heap.table[chain.last] if chain else None

    @classmethod
    def detect(cls, device: Window) -> bool:
        return BootRecord.unpack(device.read(0)).claims_fat() or bool(implied_boot_record(device))

    @classmethod
    def signature_copies(cls, device: Window) -> Iterable[int]:
        floppy = implied_boot_record(device)
        return [*super().signature_copies(device), *(floppy.fats if floppy else ())]

    @classmethod
    def plan_format(cls, device: Window, request: FormatRequest) -> FormatPlan:
        from sdpi.formats.fat.formatting import plan

        return plan(device, request)

    def mount(self) -> Store:
        self._page = CodePage(self.settings.codepage)
        self._boot = boot = self._read_boot_record()
        self._copies = Copies(self.device, boot)
        self.format = boot.kind.name
        store = self._store_with(boot, boot.live_fats)
        if boot.actual_kind:
            self.forbid_writes(
                f"The boot record's figures do not suit {boot.kind.name.upper()}, but the FAT "
                "does, so sdpi reads it as that. Other systems may not."
            )
        elif boot.starts_early:
            self.forbid_writes(
                "The root directory has an odd size, and the files lie where mtools puts them. "
                "Other systems look elsewhere."
            )
        elif boot.oddity and not self._copies.confirm_boot_record():
            self.forbid_writes(f"The boot record gives {boot.oddity}, so it may be damaged.")
        elif self._copies.spare_fat():  # a change would copy the damage over the good one
            store.freeze("has a damaged FAT, and a copy that may be sound")
        return store

    def _read_boot_record(self) -> BootRecord:
        boot = BootRecord.unpack(self.device.read(0))
        if boot.absurdity:
            boot = implied_boot_record(self.device) or boot
        if not (reason := boot.absurdity):
            self.require_tables(boot.root.stop)
            disputed = boot.oddity and Copies(self.device, boot).backup_disagrees()
            reason = boot.oddity if disputed else None
        if reason:
            raise DamagedVolumeError(f"The FAT boot record is damaged: it gives {reason}. {RESCUE}")
        boot.starts_early = self._starts_early(boot)
        other = replace(boot, actual_kind=boot.other_likely_kind)
        if other.actual_kind and Copies(self.device, other).has_sane_flags():
            return min(boot, other, key=self._count_misfits)
        return boot

    def _starts_early(self, boot: BootRecord) -> bool:
        """Tell whether a sector that should be an unused part of the root holds something."""
        if (lba := boot.disputed_sector) is None:
            return False
        is_unused = bool(boot.fat32) or self.device.read(lba - 1)[-SLOT] == END_OF_DIRECTORY
        return is_unused and any(self.device.read(lba))

    def _count_misfits(self, boot: BootRecord) -> int:
        """Count what looks wrong if the FAT is read as this record says."""
        problems = Check(self._store_with(boot, boot.live_fats), self.renew_alias).problems()
        return len(problems) + (not Copies(self.device, boot).has_sane_flags())

    def _store_with(self, boot: BootRecord, fats: Sequence[int]) -> Store:
        copies = Copies(self.device, boot)
        heap = Heap(self.queue, copies.table(fats), boot.root.stop, boot.cluster_sectors)
        codec = FatCodec(boot.fat32 is not None, self._page)
        root: Extent | Slots
        if boot.fat32:
            root = Extent(boot.fat32.root_cluster, None)
            space = TableSpace(heap, boot.reserved_sector(boot.fat32.info_sector))
        else:
            region = Region.fixed(self.queue, boot.root)
            root = Slots(region, codec, 0, min(boot.parameters.root_entries, region.size // SLOT))
            space = TableSpace(heap, None)
        thorough = self.settings.thorough or _is_dirty(boot, copies)
        return Store(Layout(heap, codec, root), space, thorough)

    @property
    def _space(self) -> TableSpace:
        assert isinstance(self.files.space, TableSpace)
        return self.files.space

    def describe(self) -> dict[str, object]:
        boot, parameters, identity = self._boot, self._boot.parameters, self._boot.identity
        facts: dict[str, object] = {
            "oem_name": self._page.decode(parameters.oem_name),
            "serial": spell_serial(identity.serial) if _has_identity(boot) else None,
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
            "dirty": _is_dirty(boot, self._copies),
        }
        return facts | ({"root_cluster": boot.fat32.root_cluster} if boot.fat32 else {})

    def length(self) -> int:
        return self._boot.sectors

    def shrink(self, sectors: int) -> None:
        from sdpi.formats.fat.shrinking import shrink

        shrink(self.files, self._boot, sectors)

    def children(self, directory: Entry) -> Iterable[Entry]:
        for entry in super().children(directory):
            if self._is_guessed(entry) and not self._has_warned_of_code_page:
                self._has_warned_of_code_page = True
                logging.getLogger(__name__).warning(
                    "%s is read as Western European. If it looks wrong, name the card's code "
                    "page, such as --codepage 932.",
                    entry.path,
                )
            yield entry

    def rename(self, entry: Entry, place: Place) -> None:
        # Two double-byte names, read as Western ones, can seem to differ only in case.
        old = place.old
        in_doubt = old and self._is_guessed(old) and self._is_guessed(entry)
        if old and in_doubt and entry.name == place.name != old.name:
            message = f"This may or may not be the same name as {old.path}. Give --codepage"
            raise os_error(errno.EEXIST, entry.path, message)
        super().rename(entry, place)

    def _is_guessed(self, entry: Entry) -> bool:
        """Tell whether a name's spelling depends on a code page that nobody has given."""
        return not (self._page.name or entry.name.isascii() or entry.ref.node.raw[SLOT:])

    def label(self) -> str:
        return labels.decode(self._label_field() or b"", self._page)

    def set_label(self, label: str) -> None:
        field, old = labels.encode(label, self._page), self.label_entry()
        self.put_label_entry(field and label_entry(field, datetime.now(), old.raw if old else None))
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
        """A wrong figure in the boot record makes files look lost, and a repair would free them."""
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
        fixable = replace(
            problem, remedy="Rewrite its first two entries.", fix=self._mend_fat_start
        )
        return fixable if check.sound else problem

    def _fits_the_files(self, fat: int) -> bool:
        problems = Check(self._store_with(self._boot, [fat]), self.renew_alias).problems()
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
        if _is_dirty(self._boot, self._copies):
            yield unless_guessing(dirty_volume(self._mark_clean), sound)

    def _check_label(self) -> Iterator[Problem]:
        if special := self.label_entry():
            entry = short_entry(special.raw)
            if self.label() and labels.is_bad(entry.name):
                message = f"The label {self.label()!r} is illegal. Change it with `sdpi label`."
                yield Problem("bad-label", message, harmless=True)
                return
            if (bare := replace(entry, cluster_high=0, cluster_low=0, size=0)) != entry:
                fix = partial(self.put_label_entry, bare.pack())
                yield mendable(
                    "wrong-field", "The label's entry has a size or a cluster.", "Correct it.", fix
                )
        # Windows leaves the boot record without a label, so that is no fault.
        if self._boot_label() not in (None, "", self.label()):
            message = f"The boot record's label is {self._boot_label()!r}, not {self.label()!r}."
            yield mendable(
                "labels-differ", message, "Use the root directory's label.", self._copy_label
            )

    def _label_field(self) -> bytes | None:
        entry = self.label_entry()
        return unescaped(short_entry(entry.raw).name) if entry else None

    def _boot_label(self) -> str | None:
        identity = self._boot.identity
        if identity.signature != HAS_LABEL:
            return None
        unnamed = identity.label == NO_LABEL and self._label_field() != NO_LABEL
        return "" if unnamed else labels.decode(identity.label, self._page)

    def _copy_label(self) -> None:
        if self._boot.identity.signature == HAS_LABEL:
            self._copies.change_identity(label=self._label_field() or NO_LABEL)

    def _mark_clean(self) -> None:
        table = self.files.heap.table
        table.write(FLAGS_ENTRY, [table[FLAGS_ENTRY] | self._boot.kind.clean_bit])
        if _has_identity(self._boot):
            self._copies.change_identity(flags=self._boot.identity.flags & ~DIRTY)


def _has_identity(boot: BootRecord) -> bool:
    """Before DOS 4, boot code stood in its place."""
    return boot.identity.signature in (HAS_SERIAL, HAS_LABEL)


def _is_dirty(boot: BootRecord, copies: Copies) -> bool:
    flagged = _has_identity(boot) and boot.identity.flags & DIRTY
    return bool(flagged or boot.kind.clean_bit & ~copies.table(boot.live_fats)[FLAGS_ENTRY])
