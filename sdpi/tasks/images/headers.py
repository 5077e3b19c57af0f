"""Binary files that carry their address in their first bytes."""

import os
import struct
from collections.abc import Iterator
from typing import NamedTuple

from sdpi.errors import InputError

ADDRESS_BYTES = 2  # a program's load address, low byte first
_PC64_MAGIC, _PC64_HEADER_BYTES = b"C64File\0", 26
_BSAVE = struct.Struct("<BHHH")  # FE; the first, the last and the entry address
_XEX_MARK = b"\xff\xff"
_XEX_SEGMENT = struct.Struct("<HH")  # the first and the last address
_CONVERTERS = {
    b"\x7fELF": ("an ELF file", "objcopy -O ihex"),
    b"UF2\nWQ]\x9e": ("a UF2 file", "uf2conv.py --convert"),
}


class Headed(NamedTuple):
    """What a file's header says. `parts` can be read once."""

    kind: str
    address: int
    parts: Iterator[tuple[int, memoryview]]
    entry_point: int | None = None


def suffix_of(name: str) -> str:
    return os.path.splitext(name)[1].lower()


def is_prg(name: str) -> bool:
    return suffix_of(name) == ".prg"


def recognise(name: str, content: bytes) -> Headed | None:
    """Find a header, if the file's name or signature shows that it has one."""
    view = memoryview(content)
    if content.startswith(_PC64_MAGIC) and len(content) > _PC64_HEADER_BYTES + ADDRESS_BYTES:
        return program(name, view[_PC64_HEADER_BYTES:], "a PC64 program")
    if is_prg(name) and len(content) > ADDRESS_BYTES:
        return program(name, view, "a Commodore program")
    if suffix_of(name) == ".xex" and content.startswith(_XEX_MARK):
        return Headed("an Atari program", int.from_bytes(view[2:4], "little"), _xex(name, view))
    if len(content) > _BSAVE.size:
        mark, first, last, start = _BSAVE.unpack_from(content)
        if mark == 0xFE and last - first + 1 == len(content) - _BSAVE.size:
            return Headed("an MSX BSAVE file", first, iter([(first, view[_BSAVE.size :])]), start)
    return None


def program(name: str, content: bytes | memoryview, kind: str = "a program") -> Headed:
    """Take the first two bytes for the load address."""
    if len(content) < ADDRESS_BYTES:
        raise InputError(f"{name} is too short to begin with a load address. Try --raw.")
    address = int.from_bytes(content[:ADDRESS_BYTES], "little")
    return Headed(kind, address, iter([(address, memoryview(content)[ADDRESS_BYTES:])]))


def conversion_advice(name: str, content: bytes) -> str | None:
    """Say how to convert a file that states its addresses in a way that sdpi does not read."""
    for magic, (kind, tool) in _CONVERTERS.items():
        if content.startswith(magic):
            return f"{name} is {kind}, not a plain memory image. Convert it first with `{tool}`."
    return None


def _xex(name: str, rest: memoryview) -> Iterator[tuple[int, memoryview]]:
    while rest := rest[len(_XEX_MARK) :] if rest[: len(_XEX_MARK)] == _XEX_MARK else rest:
        whole = len(rest) > _XEX_SEGMENT.size
        first, last = _XEX_SEGMENT.unpack_from(rest) if whole else (1, 0)
        rest, length = rest[_XEX_SEGMENT.size :], last - first + 1
        if not 0 < length <= len(rest):
            raise InputError(
                f"{name} has a damaged segment. Fetch it again, or copy it with `put`."
            )
        yield first, rest[:length]
        rest = rest[length:]
