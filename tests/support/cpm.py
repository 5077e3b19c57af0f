"""CP/M cards and entries, built by hand, and cpmtools as their judge."""

import struct
from typing import NamedTuple

import sdpi
from tests.support import cpm_machine as real
from tests.support.cards import blank_image
from tests.support.needs import run_tool

MIB = 1 << 20
FREE = b"\xe5" * 32


class Slice(NamedTuple):
    """One drive of a machine's card: where it is, and what its BIOS says of it."""

    machine: str
    card_size: int
    number: int
    sector: int
    parameters: real.Parameters

    def __str__(self):
        return f"{self.machine}-{self.number}"


SLICES = [
    Slice("romwbw-hd1k", 25 * MIB, 2, 2048 + 2 * 16384, real.HD1K),
    Slice("romwbw-hd512", 25 * MIB, 0, 0, real.HD512),
    Slice("romwbw-hd512", 25 * MIB, 2, 2 * 16640, real.HD512),
    Slice("rc2014", 124 * MIB, 0, 0, real.SEARLE_SYSTEM),
    Slice("rc2014", 124 * MIB, 1, 16384, real.SEARLE_DATA),
    Slice("rc2014", 124 * MIB, 15, 15 * 16384, real.SEARLE_P),
    Slice("rc2014-64", 61 * MIB, 7, 7 * 16384, real.SEARLE_H),
    Slice("z80-retro", 129 * MIB, 3, 2048 + 3 * 16384, real.RETRO),
    Slice("z80-mbc2", 8 * MIB, 0, 0, real.SEARLE_DATA),
    Slice("z80-mbc2-system", 8 * MIB, 0, 0, real.SEARLE_SYSTEM),
    Slice("cpm-ide", 8 * MIB, 0, 0, real.CPM_IDE),
    Slice("ibm-3740", 256256, 0, 0, real.IBM_3740),
]


def new_card(path, machine, size, **options):
    with sdpi.open(blank_image(path, size)) as disk:
        disk.format("cpm", machine=machine, **options)
    return path


def entry(name, blocks=(), records=None, extent=0, user=0, count=0):
    """Build an entry with 16-bit pointers. By default it has one record in its last 4K block."""
    stem, _, suffix = name.partition(".")
    records = max(0, len(blocks) * 32 - 31) if records is None else records
    head = bytes([user]) + f"{stem:8}{suffix:3}".encode("latin-1")
    pointers = struct.pack(f"<{len(blocks)}H", *blocks).ljust(16, b"\0")
    return head + bytes([extent % 32, count, extent // 32, records]) + pointers


def poke(path, address, data):
    with path.open("r+b") as image:
        image.seek(address)
        image.write(data)


def peek(path, address, count):
    with path.open("rb") as image:
        image.seek(address)
        return image.read(count)


def cpmtools(tool, image, sector, parameters, *args, os="2.2"):
    """Run a tool of cpmtools on a copy of one drive.

    The copy has a spare track at each end, since the tools fail far into a card, on an image
    that begins with its directory, and in the last blocks of a skewed one.
    """
    p, folder = parameters, image.parent
    size, record = 128 << p.bsh, 128 if p.skew else 512
    track = p.spt * 128 if p.skew else 16384
    data = (p.dsm + 1) * size
    tracks = -(-data // track)
    drive = peek(image, sector * 512 + p.off * p.spt * 128, tracks * track)
    (folder / "drive.img").write_bytes(bytes(track) + drive + bytes(track))
    (folder / "diskdefs").write_text(
        f"diskdef drive\nseclen {record}\ntracks {tracks + 1}\nsectrk {track // record}\n"
        f"blocksize {size}\nmaxdir {p.drm + 1}\nboottrk 1\nskew {6 * bool(p.skew)}\nos {os}\nend\n"
    )
    return run_tool(tool, "-f", "drive", *args, cwd=folder).stdout.decode()


def assert_clean(image, sector, parameters, os="2.2"):
    report = cpmtools("fsck.cpm", image, sector, parameters, "-n", "drive.img", os=os)
    assert "Error" not in report, report
    assert "Warning" not in report, report
