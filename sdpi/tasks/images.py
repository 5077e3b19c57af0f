"""Memory images as binary, Intel HEX and Motorola S-records."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from sdpi.errors import InputError
from sdpi.textfile import decode_text

INTEL_HEX_SUFFIXES = (".hex", ".ihx", ".ihex")
S_RECORD_BITS = {".s19": 16, ".s28": 24, ".s37": 32, ".srec": 16, ".mot": 16, ".s": 16}
_BINARY_SUFFIXES = (".bin", ".rom")
_RECORD = re.compile(r"^[ \t]*(:[0-9A-F]{10,}|S[0-9][0-9A-F]{8,})[ \t]*$", re.I | re.M)
_COMMENT_MARKS = (";", "#", "//")
_SNIFFED_BYTES = 4096
_ADDRESS_SPACE = 1 << 32
_MOST_FILLED = 16 << 20
_FILL = b"\xff"  # as an erased EPROM reads


@dataclass(frozen=True)
class MemoryImage:
    """One run of memory."""

    address: int
    data: bytes
    entry_point: int | None = None
    gaps: tuple[range, ...] = ()  # the addresses that were filled

    @property
    def last(self) -> int:
        return self.address + len(self.data) - 1

    def moved_to(self, address: int) -> "MemoryImage":
        shift = address - self.address
        entry_point = None if self.entry_point is None else self.entry_point + shift
        gaps = tuple(range(gap.start + shift, gap.stop + shift) for gap in self.gaps)
        return replace(self, address=address, entry_point=entry_point, gaps=gaps)


class _Piece(NamedTuple):
    address: int
    data: bytes
    line: int = 0


def holds_records(content: bytes) -> bool:
    """Tell Intel HEX and S-records from binary, by content."""
    text = decode_text(content[:_SNIFFED_BYTES])
    first = _RECORD.search(text)
    return first is not None and "".join(text[: first.start()].split()).isprintable()


def is_binary(name: str, content: bytes) -> bool:
    """Go by the extension where it tells, and otherwise by content."""
    suffix = _suffix(name)
    if suffix in INTEL_HEX_SUFFIXES or suffix in S_RECORD_BITS:
        return False
    return suffix in _BINARY_SUFFIXES or not holds_records(content)


def from_binary(name: str, data: bytes, address: int, span: range | None = None) -> MemoryImage:
    """Take the bytes at `address`, or those of them that lie in `span`."""
    return _assemble(name, [_Piece(address, data)], span, None)


def from_records(name: str, content: bytes, span: range | None = None) -> MemoryImage:
    """Read Intel HEX or S-records, and fill the gaps with FF."""
    reader = _RecordReader(name)
    pieces = list(reader.read(decode_text(content)))
    return _assemble(name, pieces, span, reader.entry_point)


def wants_records(name: str) -> bool:
    """Tell whether the extension asks for a format that states addresses."""
    return _suffix(name) in (*INTEL_HEX_SUFFIXES, *S_RECORD_BITS)


def encode(image: MemoryImage, name: str) -> bytes:
    """Write the image in the form that the extension of `name` picks."""
    if not wants_records(name):
        return image.data
    import bincopy

    highest = max(image.last, image.entry_point or 0)
    if highest >= _ADDRESS_SPACE or min(image.address, image.entry_point or 0) < 0:
        raise InputError(f"Address 0x{highest:X} does not fit in 32 bits.")
    records = bincopy.BinFile()
    records.add_binary(image.data, image.address)
    records.execution_start_address = image.entry_point
    if _suffix(name) in INTEL_HEX_SUFFIXES:
        # Old monitors know only the data and end records, so nothing else unless it is needed.
        if image.entry_point == image.address < 1 << 16:
            records.execution_start_address = None
        return str(records.as_ihex(16)).encode()
    records.header = ""
    records.execution_start_address = image.entry_point or 0  # loaders wait for the end record
    bits = max(S_RECORD_BITS[_suffix(name)], -(-highest.bit_length() // 8) * 8)
    return str(records.as_srec(16, bits)).encode()


class _RecordReader:
    """Feeds bincopy a line at a time, so that an error can name the line."""

    def __init__(self, name: str) -> None:
        self.entry_point: int | None = None
        self._name = name
        self._base = 0
        self._counted = 0
        self._ended = False

    def read(self, text: str) -> Iterator[_Piece]:
        import bincopy

        for number, line in enumerate(text.split("\n"), 1):
            record = "".join(line.replace("\0", "").split()).upper()  # NULs are paper-tape leader
            if not record or record.startswith(_COMMENT_MARKS):
                continue
            if self._ended and not _RECORD.match(record):
                continue
            self._ended = False
            try:
                take = self._s_record if record.startswith("S") else self._intel_hex
                address, data = take(record)
            except (bincopy.Error, ValueError) as error:
                raise InputError(f"{self._name}, line {number}: {_complaint(error)}") from None
            if data:
                yield _Piece(address, data, number)

    def _intel_hex(self, record: str) -> tuple[int, bytes]:
        import bincopy

        kind, address, _, data = bincopy.unpack_ihex(record)
        value = int.from_bytes(data)
        match kind:
            case bincopy.IHEX_DATA:
                self._ended = not data and not address  # how CP/M's assembler ends a file
                return self._base + address, bytes(data)
            case bincopy.IHEX_END_OF_FILE:
                self._ended, self._base = True, 0
                self.entry_point = address or self.entry_point
            case bincopy.IHEX_EXTENDED_SEGMENT_ADDRESS:
                self._base = value << 4
            case bincopy.IHEX_EXTENDED_LINEAR_ADDRESS:
                self._base = value << 16
            case bincopy.IHEX_START_SEGMENT_ADDRESS:
                self.entry_point = (value >> 16 << 4) + (value & 0xFFFF)
            case bincopy.IHEX_START_LINEAR_ADDRESS:
                self.entry_point = value
            case _:
                raise ValueError
        return 0, b""

    def _s_record(self, record: str) -> tuple[int, bytes]:
        import bincopy

        kind, address, _, data = bincopy.unpack_srec(record)
        if kind in "123":
            self._counted += 1
            return address, bytes(data)
        if kind in "56" and address != self._counted:
            raise InputError(f"it counts {address} records, but {self._counted} came before it.")
        if kind in "789":
            self._ended, self._counted = True, 0
            self.entry_point = address or None
        return 0, b""


def _complaint(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    if "crc" in str(error):
        return "bad checksum. The file is damaged: make or fetch it again."
    return "this is not a whole Intel HEX record or S-record."


def _assemble(
    name: str, pieces: list[_Piece], span: range | None, entry_point: int | None
) -> MemoryImage:
    if span is not None:
        pieces = [_crop(piece, span) for piece in pieces]
    pieces = sorted(piece for piece in pieces if piece.data)
    if not pieces:
        where = f" in 0x{span.start:04X}-0x{span.stop - 1:04X}" if span else ""
        raise InputError(f"{name} holds no data{where}.")
    start, memory, gaps, filled = pieces[0].address, bytearray(), [], 0
    for address, data, line in pieces:
        if gap := range(start + len(memory), address):
            gaps.append(gap)
            if (filled := filled + len(gap)) > _MOST_FILLED:
                raise InputError(
                    f"{name}, line {line}: address 0x{address:X} is too far from 0x{start:04X} "
                    "to fill the gap. Pick one part with --range."
                )
            memory += _FILL * len(gap)
        known = memory[address - start : address - start + len(data)]
        if known != data[: len(known)]:
            clash = address + next(n for n, byte in enumerate(known) if byte != data[n])
            raise InputError(f"{name}, line {line}: address 0x{clash:04X} is given two values.")
        memory += data[len(known) :]
    return MemoryImage(start, bytes(memory), entry_point, tuple(gaps))


def _crop(piece: _Piece, span: range) -> _Piece:
    skipped = max(0, span.start - piece.address)
    kept = piece.data[skipped : max(0, span.stop - piece.address)]
    return _Piece(piece.address + skipped, kept, piece.line)


def _suffix(name: str) -> str:
    return os.path.splitext(name)[1].lower()
