"""The machines that sdpi knows by name, and where each keeps its drives."""

import re
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import NamedTuple

from sdpi.block.device import SECTOR
from sdpi.formats.cpm.entries import FILLER, SPACED_BLANK
from sdpi.formats.cpm.geometry import Geometry, skew_table

USUAL_DRIVE = 8 << 20
MOST_SLICES = 256
_TRACK = 16 << 10  # what most of these machines reserve for the system
_MBC2_FILE = re.compile(r"\bDS([0-2])N(\d\d)\.DSK$")  # the disk set, and the drive


class Drive(NamedTuple):
    """What a layout tells the driver about one slice."""

    geometry: Geometry
    blank_entry: bytes = FILLER


@dataclass(frozen=True)
class Machine:
    """How one machine lays out its drives: in a row, one straight after another."""

    name: str
    first: Geometry
    slices: int = 1  # at most
    later: Geometry | None = None  # the drives after the first, where they differ
    last: Geometry | None = None
    #: The MBR type of the partition that holds the drives, if one does.
    partition_type: int | None = None
    #: What the machine's own formatter fills a directory with.
    blank_entry: bytes = FILLER
    #: The first drive's sector on the card, where a definition fixes it.
    start: int | None = None

    @property
    def stride(self) -> int:
        """The sectors from one drive to the next."""
        return self.first.size // SECTOR

    def geometry(self, number: int) -> Geometry:
        if self.last and number == self.slices - 1:
            return self.last
        return self.later if self.later and number else self.first

    def drive(self, number: int) -> Drive:
        return Drive(self.geometry(number), self.blank_entry)

    def span(self, number: int) -> range:
        """Return a drive's sectors, counted from the start of the first drive."""
        start = number * self.stride
        return range(start, start + self.geometry(number).sectors)

    def slices_in(self, sectors: int) -> int:
        """Count the drives that fit whole."""
        return sum(self.span(number).stop <= sectors for number in range(self.slices))


def _simple(name: str, geometry: Geometry) -> Machine:
    return Machine(name, replace(geometry, name=name), blank_entry=SPACED_BLANK)


# Each machine gives these its own name, so that what `info` shows works as --geometry.
_SYSTEM = Geometry("", USUAL_DRIVE, _TRACK, 4096, 512)
_DATA = Geometry("", USUAL_DRIVE, 0, 4096, 512)


def _searle(name: str, slices: int, last_size: int) -> Machine:
    first, later = replace(_SYSTEM, name=name), replace(_DATA, name=name)
    last = replace(later, size=last_size)
    return Machine(name, first, slices, later, last, blank_entry=SPACED_BLANK)


def _retro(name: str, block_size: int) -> Machine:
    geometry = Geometry(name, USUAL_DRIVE, _TRACK, block_size, 512)
    return Machine(name, geometry, 16, partition_type=0x7F)


HD1K = Machine(
    "romwbw-hd1k",
    Geometry("romwbw-hd1k", USUAL_DRIVE, _TRACK, 4096, 1024),
    MOST_SLICES,
    partition_type=0x2E,
)
HD512 = Machine(
    "romwbw-hd512", Geometry("romwbw-hd512", 8320 << 10, 128 << 10, 4096, 512), MOST_SLICES
)
RC2014 = _searle("rc2014", 16, 2 << 20)
RC2014_64 = _searle("rc2014-64", 8, 5 << 20)
RETRO = _retro("z80-retro", 8192)
RETRO_2K = _retro("z80-retro-2k", 2048)
MBC2 = _simple("z80-mbc2", _DATA)
MBC2_SYSTEM = _simple("z80-mbc2-system", _SYSTEM)
CPM_IDE = _simple("cpm-ide", replace(_DATA, entries=2048))
IBM_3740 = Machine(
    "ibm-3740", Geometry("ibm-3740", 77 * 26 * 128, 2 * 26 * 128, 1024, 64, skew_table(26, 6), 128)
)
Z80PACK = Machine("z80pack-hd", Geometry("z80pack-hd", 255 * 128 * 128, 0, 2048, 1024))

MACHINES = {
    machine.name: machine
    for machine in (
        *(HD1K, HD512, RC2014, RC2014_64, RETRO, RETRO_2K),
        *(MBC2, MBC2_SYSTEM, CPM_IDE, IBM_3740, Z80PACK),
    )
}
ALIASES = {
    **dict.fromkeys(("romwbw", "hd1k", "wbw_hd1k"), HD1K),
    **dict.fromkeys(("hd512", "wbw_hd512"), HD512),
    "searle": RC2014,
}


def machine_for_file(path: str) -> Machine | None:
    """Tell the machine from the name of a drive's image, where the machine dictates one."""
    name = PurePath(path).name.upper()
    if match := _MBC2_FILE.search(name):
        return MBC2_SYSTEM if match[1] == "2" or match[2] == "00" else MBC2
    return CPM_IDE if name.endswith(".CPM") else None
