"""The GUID partition table, and its backup at the end of the card."""

from typing import Self

from sdpi.block.device import BlockDevice
from sdpi.layouts.mbr import GPT_PROTECTIVE, entries_at, has_valid_flags
from sdpi.layouts.partitions import PartitionTable

_SIGNATURE = b"EFI PART"


class Gpt(PartitionTable):
    kind = "gpt"

    @classmethod
    def read(cls, card: BlockDevice) -> Self | None:
        entries = entries_at(card, 0)
        if all(entry.type != GPT_PROTECTIVE for entry in entries):
            return None
        table = cls(card)
        copies = [
            lba
            for lba in (1, card.sectors - 1)
            if 0 < lba < card.sectors and card.read(lba).startswith(_SIGNATURE)
        ]
        if not (copies or has_valid_flags(entries)):  # boot code, with EE in it by chance
            return None
        from sdpi.layouts.gpt_tables import read_partitions

        table.header_sectors += copies
        for lba in copies:
            if (partitions := read_partitions(card, lba)) is not None:
                table.partitions = partitions
                if lba != 1:
                    table.faults.append("The main GPT is damaged, so its backup is used.")
                return table
        table.faults.append("Both copies of the GPT are damaged.")
        return table

    def usable_sectors(self, sectors: int) -> int:
        from sdpi.layouts.table_shrinking import usable_under_gpt

        return usable_under_gpt(self.card, sectors)

    def shrink(self, sectors: int) -> None:
        from sdpi.layouts.table_shrinking import shrink_gpt

        shrink_gpt(self.card, sectors)

    def is_proven(self) -> bool:
        return not self.faults or super().is_proven()  # a new volume would have overwritten it

    def claims(self) -> list[range]:
        return [range(self.card.sectors)]  # its tables stand at both ends
