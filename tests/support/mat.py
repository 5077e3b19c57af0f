"""MAT as its published table describes it, sharing no code with sdpi's driver."""

import struct

from sdpi.block.device import BlockDevice
from sdpi.errors import NoCardError
from sdpi.layouts import open_volume
from sdpi.layouts.formatting import Formatting
from sdpi.volume.values import FormatRequest

PER_SECTOR = 56
EPOCH = 1_700_000_000


def readings(count, first=0):
    return [(EPOCH + n, n % 3, n * 7 - 1000) for n in range(first, first + count)]


def mbr(sectors, start=1, slot=0):
    sector = bytearray(512)
    sector[440:444] = b"MAT\0"
    struct.pack_into("<8sII", sector, 446 + 16 * slot, b"\x80\0\0\0\x6f\0\0\0", start, sectors)
    sector[510:] = b"\x55\xaa"
    return bytes(sector)


def boot_record(pointer, segment, signature=b"MAT"):
    return bytes(87) + signature + struct.pack("<II", pointer, segment) + bytes(412) + b"\x55\xaa"


def sectors_of(records, fill=b"\0"):
    packed = [struct.pack("<IBi", *record) for record in records]
    return b"".join(
        b"".join(packed[at : at + PER_SECTOR]).ljust(512, fill)
        for at in range(0, len(packed), PER_SECTOR)
    )


def read_log(device):
    """Read the records of a card whose log is its first partition, oldest first."""
    start, length = struct.unpack_from("<II", device.read(0), 454)
    pointer, segment = struct.unpack_from("<II", device.read(start), 90)
    heads = list(range(start + 1, start + length, segment))
    at = heads.index(pointer)
    records = []
    for head in heads[at:] + heads[:at]:
        for lba in range(head, min(head + segment, start + length)):
            sector = device.read(lba)
            slots = [sector[n : n + 9] for n in range(0, 504, 9)]
            found = [struct.unpack("<IBi", s) for s in slots if s not in (bytes(9), b"\xff" * 9)]
            if not found:
                break
            records += found
    return records


class Card(BlockDevice):
    """A sparse card in memory that counts its traffic, and whose erase is not one step.

    It can lose power after `writes_left` sectors. If `backwards`, it stores the sectors of each
    transfer last first, as a card reader is free to.
    """

    def __init__(self, sectors, blank=b"\0", backwards=False):
        self.sectors = sectors
        self.blank = blank * 512
        self.backwards = backwards
        self.stored = {}
        self.reads = 0
        self.writes = []
        self.writes_left = None

    def copy(self):
        twin = Card(self.sectors, self.blank[:1], self.backwards)
        twin.stored = dict(self.stored)
        return twin

    def _read(self, lba, count):
        self.reads += count
        return b"".join([self.stored.get(n, self.blank) for n in range(lba, lba + count)])

    def _write(self, lba, data):
        for n in self._steps(range(len(data) // 512)):
            self.stored[lba + n] = bytes(data[n * 512 : n * 512 + 512])
            self.writes.append(lba + n)

    def _erase(self, lba, count):
        for n in self._steps(sorted(n for n in self.stored if lba <= n < lba + count)):
            del self.stored[n]

    def _steps(self, numbers):
        for number in reversed(numbers) if self.backwards else numbers:
            if self.writes_left == 0:
                raise NoCardError("The power was cut.")
            if self.writes_left:
                self.writes_left -= 1
            yield number


def format_log(device, segment=None, index=None):
    options = {} if segment is None else {"segment": segment}
    Formatting(device, FormatRequest("mat", index=index, options=options)).run()
    return open_volume(device, index)


def new_card(data_sectors, segment, records=(), **habits):
    card = Card(2 + data_sectors, **habits)
    format_log(card, segment)
    append(card, records)
    return card


def foreign_card(data_sectors, segment, pointer, contents, blank=b"\0"):
    """Build a card by hand. `contents` gives the records that start at each sector."""
    card = Card(2 + data_sectors, blank)
    card.write(0, mbr(1 + data_sectors) + boot_record(pointer, segment))
    for lba, records in contents.items():
        card.write(lba, sectors_of(records, blank))
    return card


def append(device, records):
    with open_volume(device).logger() as log:
        for record in records:
            log.append(*record)


def records_on(device, **choice):
    return list(open_volume(device).records(**choice))


def assert_survives_cut(device, flushed, data_sectors, segment):
    """Judge a log of `readings` after a power cut, then append to it and judge it again."""
    found = read_log(device)
    assert records_on(device) == found
    first = found[0][0] - EPOCH if found else -(-flushed // PER_SECTOR) * PER_SECTOR
    assert found == readings(len(found), first)
    assert first + len(found) >= flushed
    # Records go only a whole segment at a time, and only to make room.
    if first:
        assert len(found) >= (data_sectors - segment) * PER_SECTOR
    assert all(problem.harmless for problem in open_volume(device).check())
    marker = (EPOCH - 1, 9, 9)
    append(device, [marker])
    *kept, last = read_log(device)
    assert last == marker
    assert kept == found[len(found) - len(kept) :]
    assert kept == found or len(kept) >= (data_sectors - segment) * PER_SECTOR
    assert open_volume(device).repair() == []
    assert read_log(device) == [*kept, last]
