"""Rewrite a partition table for a smaller card."""

import zlib
from dataclasses import replace

from sdpi.block.device import SECTOR, BlockDevice, sectors_for
from sdpi.errors import InputError
from sdpi.layouts.gpt_tables import GptEntry, GptHeader
from sdpi.layouts.mbr import EXTENDED, GPT_PROTECTIVE, MbrEntry, MbrSector, chs

_MAIN_GPT = 1


def shrink_mbr(card: BlockDevice, records: list[int], sectors: int) -> None:
    """End every entry within `sectors`. `records` are sector 0 and the extended records."""
    if max(records) >= sectors:
        raise InputError("An extended partition record lies past the card's end.")
    for lba in records:
        # The link to the next extended record counts from the first one.
        _clip_entries(card, lba, records[1] if lba else 0, sectors, sectors)


def usable_under_gpt(card: BlockDevice, sectors: int) -> int:
    """Count the sectors in front of the backup table, on a card of `sectors`."""
    header = GptHeader.unpack(card.read(_MAIN_GPT))
    return sectors - 1 - sectors_for(header.entry_count * header.entry_size)


def shrink_gpt(card: BlockDevice, sectors: int) -> None:
    """End every partition in front of the backup table, and write that at the new end."""
    usable = usable_under_gpt(card, sectors)
    sector = card.read(_MAIN_GPT)
    main = GptHeader.unpack(sector)
    array = bytearray(card.read(main.entries_lba, sectors - 1 - usable))
    size = main.entry_count * main.entry_size
    for at in range(0, size, main.entry_size):
        entry = GptEntry.unpack(array, at)
        entry.last_lba = min(entry.last_lba, usable - 1)
        array[at : at + GptEntry.SIZE] = entry.pack()
    main.other_lba, main.last_usable = sectors - 1, usable - 1
    main.entries_crc, main.header_crc = zlib.crc32(array[:size]), 0
    backup = replace(main, this_lba=sectors - 1, other_lba=_MAIN_GPT, entries_lba=usable)
    rest = sector[GptHeader.SIZE : SECTOR]
    for header in (main, backup):
        header.header_crc = zlib.crc32((header.pack() + rest)[: header.header_size])
        card.write(header.entries_lba, array)
        card.write(header.this_lba, header.pack() + rest)
    _clip_entries(card, 0, 0, usable, sectors)


def _clip_entries(card: BlockDevice, lba: int, link_origin: int, usable: int, sectors: int) -> None:
    sector = MbrSector.unpack(card.read(lba))
    entries = MbrEntry.unpack_all(sector.entries)
    for entry in entries:
        origin = link_origin if entry.type in EXTENDED else lba
        stop = sectors if entry.type == GPT_PROTECTIVE else usable
        if entry.type and 0 < (room := stop - origin - entry.start) < entry.sectors:
            entry.sectors = room
            entry.last_chs = chs(stop - 1) if any(entry.last_chs) else entry.last_chs
    sector.entries = b"".join(entry.pack() for entry in entries)
    card.write(lba, sector.pack())
