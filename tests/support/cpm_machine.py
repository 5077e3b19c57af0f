"""Digital Research's CP/M 2.2, from PyPI's cpm80, on a BIOS that serves one drive of an image.

The parameter blocks are typed in from the machines' BIOSes, and share no arithmetic with sdpi.
"""

import struct
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from tests.support.needs import missing

CCP, BDOS, BIOS = 0xD000, 0xD800, 0xE600
HEADER, PARAMETERS, BUFFER, ALLOCATION = 0xE700, 0xE720, 0xE800, 0xE900
FCB, DMA, STACK, RETURNED = 0x5C, 0x80, 0xC000, 0xE6F0
RESET, OPEN, CLOSE, DELETE, READ, WRITE, MAKE = 13, 15, 16, 19, 20, 21, 22
USER, READ_AT, WRITE_AT, SIZE = 32, 33, 34, 35
FAILED = 0xFF


class Parameters(NamedTuple):
    spt: int
    bsh: int
    blm: int
    exm: int
    dsm: int
    drm: int
    al0: int
    al1: int
    off: int
    skew: tuple = ()


HD1K = Parameters(64, 5, 31, 1, 2043, 1023, 0xFF, 0, 2)
HD512 = Parameters(64, 5, 31, 1, 2047, 511, 0xF0, 0, 16)
SEARLE_SYSTEM = Parameters(128, 5, 31, 1, 2043, 511, 0xF0, 0, 1)
SEARLE_DATA = Parameters(128, 5, 31, 1, 2047, 511, 0xF0, 0, 0)
SEARLE_P = Parameters(128, 5, 31, 1, 511, 511, 0xF0, 0, 0)
SEARLE_H = Parameters(128, 5, 31, 1, 1279, 511, 0xF0, 0, 0)
RETRO = Parameters(4, 6, 63, 3, 1021, 511, 0xC0, 0, 32)
RETRO_2K = Parameters(4, 4, 15, 0, 4087, 511, 0xFF, 0, 32)
CPM_IDE = Parameters(1024, 5, 31, 1, 2047, 2047, 0xFF, 0xFF, 0)
_ORDER = "0 6 12 18 24 4 10 16 22 2 8 14 20 1 7 13 19 25 5 11 17 23 3 9 15 21"
IBM_3740 = Parameters(26, 3, 7, 0, 242, 63, 0xC0, 0, 2, tuple(map(int, _ORDER.split())))


class RealCpm:
    """A machine whose drive A starts at `sector` of an image. Use it in a `with` block."""

    def __init__(self, image, sector, parameters):
        if not (package := find_spec("cpm80")):
            missing("cpm80 is not installed")
        import z80

        self._system = Path(package.origin).parent
        self._image, self._start, self._drive = open(image, "r+b"), sector * 512, parameters  # noqa: SIM115
        self._cpu = cpu = z80.Z80Machine()
        self._keys, self._screen = [], bytearray()
        self._track = self._record = self._dma = 0
        cpu.set_memory_block(BDOS, (self._system / "bdos.bin").read_bytes())
        cpu.set_memory_block(0, struct.pack("<BH2xBH", 0xC3, BIOS + 3, 0xC3, BDOS + 6))
        cpu.set_memory_block(HEADER, struct.pack("<H6x4H", 0, BUFFER, PARAMETERS, 0, ALLOCATION))
        block = struct.pack("<H3B2H2B2H", *parameters[:8], 0, parameters.off)
        cpu.set_memory_block(PARAMETERS, block)
        for address in (*range(BIOS, BIOS + 17 * 3, 3), RETURNED):
            cpu.set_breakpoint(address)
        self.call(RESET)

    def __enter__(self):
        return self

    def __exit__(self, *exc_info):
        self._image.close()

    def call(self, function, argument=FCB):
        """Call the BDOS, as a program would."""
        cpu = self._cpu
        cpu.set_memory_block(STACK, struct.pack("<H", RETURNED))
        cpu.c, cpu.de, cpu.sp, cpu.pc = function, argument, STACK, 5
        self._run()
        assert cpu.pc == RETURNED, self._screen
        return cpu.a

    def type(self, *lines):
        """Type commands at the prompt, and return what appears."""
        self._keys, self._screen = list("".join(f"{line}\r" for line in lines)), bytearray()
        self._cpu.pc = BIOS + 3
        self._run()
        return self._screen.decode("latin-1")

    def read(self, user, name, first=0):
        """Return a file's records from `first` on, or None if CP/M cannot open it."""
        if self._on_file(OPEN, user, name) == FAILED:
            return None
        if first:
            self._at(READ_AT, first)
        records = []
        while self.call(READ) == 0:
            records.append(bytes(self._cpu.memory[DMA : DMA + 128]))
        return b"".join(records)

    def write(self, user, name, data, *, over=False):
        """Make a file, or with `over`, write from the start of one that exists."""
        if not over:
            self.delete(user, name)
        assert self._on_file(OPEN if over else MAKE, user, name) != FAILED
        for at in range(0, len(data), 128):
            self._cpu.set_memory_block(DMA, data[at : at + 128].ljust(128, b"\x1a"))
            assert self.call(WRITE) == 0
        assert self.call(CLOSE) != FAILED

    def write_records(self, user, name, records):
        """Make a file with holes, from its records by number."""
        assert self._on_file(MAKE, user, name) != FAILED
        for number, data in records.items():
            self._cpu.set_memory_block(DMA, data)
            self._at(WRITE_AT, number)
        assert self.call(CLOSE) != FAILED

    def size(self, user, name):
        """Count a file's records."""
        self._on_file(SIZE, user, name)
        return int.from_bytes(self._cpu.memory[FCB + 33 : FCB + 36], "little")

    def append(self, user, name, data, records):
        """Carry on writing `data` to a file, until it has this many records."""
        last = max(0, self.size(user, name) - 1)
        assert self._on_file(OPEN if last else MAKE, user, name) != FAILED
        if last:
            self._at(READ_AT, last)
        for number in range(last, records):
            self._cpu.set_memory_block(DMA, data[number * 128 : (number + 1) * 128])
            assert self.call(WRITE) == 0
        assert self.call(CLOSE) != FAILED

    def delete(self, user, name):
        return self._on_file(DELETE, user, name) != FAILED

    def _at(self, function, record):
        self._cpu.set_memory_block(FCB + 33, record.to_bytes(3, "little"))
        assert self.call(function) == 0

    def _on_file(self, function, user, name):
        stem, _, suffix = name.partition(".")
        self.call(USER, user)
        self._cpu.set_memory_block(FCB, f"\0{stem:8}{suffix:3}".encode().ljust(36, b"\0"))
        return self.call(function)

    def _run(self):
        """Run until the BDOS returns, or the machine waits for a key that will not come."""
        cpu = self._cpu
        for _ in range(1_000_000):
            entry, misaligned = divmod(cpu.pc - BIOS, 3)
            if cpu.pc == RETURNED or (cpu.pc == BIOS + 9 and not self._keys):
                return
            if 0 <= entry < 17 and not misaligned:
                self._bios(entry)
            else:
                cpu.run()
        raise AssertionError("CP/M has hung")

    def _bios(self, entry):
        cpu, drive = self._cpu, self._drive
        if entry <= 1:  # boot
            cpu.set_memory_block(CCP, (self._system / "ccp.bin").read_bytes())
            cpu.c, cpu.sp, cpu.pc = cpu.memory[4], STACK, CCP + 3
            return
        cpu.a = 0
        if entry == 3:
            cpu.a = ord(self._keys.pop(0))
        elif entry == 4:
            self._screen.append(cpu.c)
        elif entry == 8:
            self._track = 0
        elif entry == 9:
            cpu.hl = 0 if cpu.c else HEADER
        elif entry == 10:
            self._track = cpu.bc
        elif entry == 11:
            self._record = cpu.bc
        elif entry == 12:
            self._dma = cpu.bc
        elif entry in (13, 14):
            self._image.seek(self._start + (self._track * drive.spt + self._record) * 128)
            if entry == 13:
                cpu.set_memory_block(self._dma, self._image.read(128))
            else:
                self._image.write(cpu.memory[self._dma : self._dma + 128])
        elif entry == 16:
            cpu.hl = drive.skew[cpu.bc] if drive.skew else cpu.bc
        cpu.pc = int.from_bytes(cpu.memory[cpu.sp : cpu.sp + 2], "little")
        cpu.sp += 2
