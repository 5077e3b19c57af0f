"""What FAT keeps more than once: the table itself, and FAT32's boot sector."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from sdpi.block.device import BOOT_SIGNATURE, SECTOR, BlockDevice, runs, sectors_for, units_for
from sdpi.block.verify import differing_sectors
from sdpi.formats.clusters.check import mendable
from sdpi.formats.clusters.table import Table
from sdpi.formats.fat.boot import BootRecord
from sdpi.volume.values import Problem

FLAGS_ENTRY = 1  # of the FAT
_JUMPS = (b"\xeb", b"\xe9")
_MEDIA_BITS = 0x0F  # those in which media bytes differ


class Copies:
    def __init__(self, device: BlockDevice, boot: BootRecord) -> None:
        self._device = device
        self._boot = boot

    def table(self, fats: Sequence[int]) -> Table:
        kind = self._boot.kind
        return Table(self._device, fats, self._boot.clusters, kind.bits, kind.value_bits)

    def starts_well(self, fat: int) -> bool:
        """Tell whether a FAT begins with a media byte. Any will do but the FF of erased flash."""
        table = self.table([fat])
        value = table[0]
        return value == self._boot.first_entries[0] or value | _MEDIA_BITS == table.end != value

    def has_sane_flags(self) -> bool:
        """Tell whether the FAT's second entry, ignoring its two flags, is an end-of-chain mark."""
        table, clean = self.table(self._boot.live_fats), self._boot.kind.clean_bit
        return table.is_end(table[FLAGS_ENTRY] | clean | clean >> 1)

    def confirm_boot_record(self) -> bool:
        """Tell whether there are several FATs, each where the boot record says."""
        return len(self._boot.fats) > 1 and all(map(self.starts_well, self._boot.fats))

    def spare_fat(self) -> int | None:
        """Return a FAT that starts well, if the first does not."""
        first, *others = self._boot.live_fats
        return None if self.starts_well(first) else next(filter(self.starts_well, others), None)

    def restore_from(self, spare: int) -> None:
        first = self._boot.live_fats[0]
        self._mirror(spare, [first], skip=1)
        self._device.barrier()  # until its start is right, the first FAT is not believed
        self._device.write(first, self._device.read(spare))

    def backup_disagrees(self) -> bool:
        """Tell whether the backup boot sector puts the files elsewhere."""
        if not self._boot.backup:
            return False
        return self._boot.disputes(BootRecord.unpack(self._device.read(self._boot.backup)))

    def change_identity(self, **fields: Any) -> None:
        """Set fields in the boot sector and in its backup, and leave the rest of each alone."""
        self._boot.identity = replace(self._boot.identity, **fields)
        # The backup goes first: once the main sector is right, nothing says that it lags.
        for lba in (self._boot.backup, 0) if self._boot.backup else (0,):
            sector = self._device.read(lba)
            boot = BootRecord.unpack(sector)
            if boot.identity.signature == self._boot.identity.signature:
                boot.identity = replace(boot.identity, **fields)
                head = boot.pack()
                self._device.write(lba, head + sector[len(head) :])
                self._device.barrier()

    def problems(self) -> Iterator[Problem]:
        first, *others = self._boot.live_fats
        if differing := sum(len(sectors) for sectors in self._differences(first, others)):
            message = f"The copies of the FAT differ in {differing:,} of their sectors."
            fix = partial(self._mirror, first, others)
            yield mendable("fats-differ", message, "Copy the first one.", fix)
        if not (lba := self._boot.backup):
            return
        main, backup = self._device.read(0), self._device.read(lba)
        if _is_marked(backup) and not _is_marked(main):
            message = "The boot sector lacks the jump or the 55 AA by which a PC recognises it."
            yield mendable(
                "boot-region", message, "Take them from its backup.", partial(self._mark, backup)
            )
        elif _essentials(main) != _essentials(backup):
            message = "The boot sector and its backup differ."
            yield mendable("boot-region", message, "Renew the backup.", partial(self._back_up, lba))

    def _mark(self, backup: bytes) -> None:
        self._boot.parameters.jump = jump = BootRecord.unpack(backup).parameters.jump
        between = self._device.read(0)[len(jump) : -len(BOOT_SIGNATURE)]
        self._device.write(0, jump + between + BOOT_SIGNATURE)

    def _back_up(self, lba: int) -> None:
        self._device.write(lba, self._device.read(0))

    def _differences(
        self, source: int, others: Sequence[int], skip: int = 0
    ) -> Iterator[list[tuple[int, bytes]]]:
        """Yield the sectors of the other FATs that are wrong, each with what it should hold."""
        # Past the last cluster's entry a FAT means nothing, however long it claims to be.
        bits = (len(self._boot.first_entries) + self._boot.clusters) * self._boot.kind.bits
        length = min(sectors_for(units_for(bits, 8)), self._boot.fat_sectors)
        for offset, count in runs(skip, length - skip) if others else ():
            right = self._device.read(source + offset, count)
            for other in others:
                wrong = differing_sectors(right, self._device.read(other + offset, count))
                yield [(other + offset + n, right[n * SECTOR : (n + 1) * SECTOR]) for n in wrong]

    def _mirror(self, source: int, others: Sequence[int], skip: int = 0) -> None:
        for differences in self._differences(source, others, skip):
            for lba, sector in differences:
                self._device.write(lba, sector)


def _essentials(sector: bytes) -> object:
    """Leave out what boot loaders and partition editors change in the main sector alone."""
    boot = BootRecord.unpack(sector)
    machine: dict[str, Any] = dict.fromkeys(
        ("jump", "oem_name", "track_sectors", "heads", "hidden_sectors")
    )
    return replace(boot.parameters, **machine), boot.fat32, boot.identity.label, _is_marked(sector)


def _is_marked(sector: bytes) -> bool:
    return sector.startswith(_JUMPS) and sector.endswith(BOOT_SIGNATURE)
