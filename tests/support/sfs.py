"""The 6502-Retro! OS's view of a card, sharing no code with sdpi's driver.

Modelled on the drive log-in and the directory search of 6502-retro-os (sfos/sfos.s).
"""

import struct

from tests.support.volumes import MemoryDevice

SECTORS = 0x90000


def blank_card(sectors=SECTORS):
    card = MemoryDevice(sectors)
    head = b"SFS.DISK0002" + struct.pack("<III", 0x80, 0x80, 0x10000)
    card.write(0, head.ljust(510, b"\0") + b"\xbb\x66")
    card.write(0x80, b"".join(blank_entry(d, s) for d in range(1, 9) for s in range(256)))
    return card.copy()


def blank_entry(drive, slot):
    return bytes([drive]) + b" " * 11 + bytes([0, 0, 0, slot, 0xE5]) + bytes(15)


def entries(card, drive=1):
    table = card.read(0x70 + 16 * drive, 16)
    return [table[at : at + 32] for at in range(0, len(table), 32)]


def poke(card, slot, offset, data, drive=1):
    """Change some bytes of an entry."""
    lba, at = 0x70 + 16 * drive + slot // 16, slot % 16 * 32 + offset
    sector = card.read(lba)
    card.write(lba, sector[:at] + data + sector[at + len(data) :])


def plant(card, slot, name, data, drive=1):
    """Put a file in a chosen slot."""
    stem, _, extension = name.partition(".")
    count = -(-len(data) // 512)
    fields = struct.pack("<HBBBHHI", 0x800, count, slot, 0x40, 0x800, 0, len(data))
    poke(card, slot, 1, f"{stem:8}{extension:3}".encode("latin-1") + fields, drive)
    card.write(0x10000 * drive + 0x100 * slot, data.ljust(count * 512, b"\0"))


def card_with(names):
    """Return a card whose drive A has these names by slot, each with contents of its own."""
    card = blank_card()
    for slot, name in names.items():
        plant(card, slot, name, f"{name} from slot {slot}".encode())
    return card.copy()


def live_slots(card, drive=1):
    return [slot for slot, entry in enumerate(entries(card, drive)) if entry[0x10] != 0xE5]


def os_view(card, drive=1):
    """Map each name that the OS finds after a boot to the bytes that it would TYPE."""
    found, live = {}, len(live_slots(card, drive))
    for entry in entries(card, drive):
        is_free = entry[0x10] == 0xE5
        if entry[0] != drive or (is_free and entry[0x0F] > live):
            break
        name = f"{entry[1:9].decode().rstrip()}.{entry[9:12].decode()}".rstrip(". ")
        if not is_free and name not in found:
            data = card.read(0x10000 * entry[0] + 0x100 * entry[0x0F], entry[0x0E])
            found[name] = data[: int.from_bytes(entry[0x15:0x18], "little")]
    return found
