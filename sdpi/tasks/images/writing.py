"""Write a memory image as Intel HEX, S-records or binary."""

import logging
from collections.abc import Iterator
from typing import IO

from sdpi.errors import InputError
from sdpi.tasks.hostfiles import STANDARD_STREAM, HostPath, as_host_path, replacing
from sdpi.tasks.images.headers import ADDRESS_BYTES, is_prg, suffix_of
from sdpi.tasks.images.image import MemoryImage, as_image, spell
from sdpi.tasks.images.runs import ADDRESS_SPACE

_INTEL_HEX_SUFFIXES = (".hex", ".ihx", ".ihex")
_S_RECORD_BITS = {".s19": 16, ".s28": 24, ".s37": 32, ".srec": 16, ".mot": 16, ".s": 16}
_S_RECORD_TYPES = {16: ("1", "9"), 24: ("2", "8"), 32: ("3", "7")}  # for data, and for the end
_RECORD_BYTES = 16
TOP_16_BIT = 0xFFFF

log = logging.getLogger(__name__)


def write_image(image: MemoryImage, path: HostPath, *, program: bool | None = None) -> None:
    """Write a host file, as Intel HEX, S-records or binary according to its extension.

    `program` says whether a binary begins with its load address; by default a .prg does.
    """
    image, path = as_image("image", image), as_host_path("path", path)
    name = "standard output" if path == STANDARD_STREAM else path
    if wants_records(path):
        with replacing(path) as file:
            write_records(image, path, file)
        return
    header = _header(image) if (is_prg(path) if program is None else program) else b""
    data = flattened(image)
    with replacing(path) as file:
        file.writelines((header, data))
    if header:
        warn_of_lost_entry_point(image, name)
    elif image.address:
        log.warning(
            "%s is plain binary, so it does not keep the address 0x%04X. A .hex file would.",
            name,
            image.address,
        )


def wants_records(name: str) -> bool:
    """Tell whether the extension asks for a form that states addresses."""
    return suffix_of(name) in (*_INTEL_HEX_SUFFIXES, *_S_RECORD_BITS)


def write_records(image: MemoryImage, name: str, file: IO[bytes]) -> None:
    """Write S-records if the extension of `name` asks for them, and otherwise Intel HEX."""
    if not 0 <= (image.entry_point or 0) < ADDRESS_SPACE:
        raise InputError("The entry point no longer fits in 32 bits. Choose another --address.")
    bits = _S_RECORD_BITS.get(suffix_of(name))
    for line in _s_records(image, bits) if bits else _intel_hex(image):
        file.write(f"{line}\n".encode())


def flattened(image: MemoryImage) -> bytes:
    """Return the bytes for a destination that cannot hold gaps, and report those filled."""
    data = image.data
    if image.gap_size:
        log.warning("Filled %s with FF (%s bytes).", spell(image.iter_gaps()), image.gap_size)
    return data


def warn_of_lost_entry_point(image: MemoryImage, name: str) -> None:
    if image.entry_point not in (None, image.address):
        log.warning(
            "The program starts at 0x%04X, but %s keeps only its load address, 0x%04X.",
            image.entry_point,
            name,
            image.address,
        )


def _header(image: MemoryImage) -> bytes:
    if image.address > TOP_16_BIT:
        raise InputError(f"Address 0x{image.address:X} does not fit in two bytes. Write a .hex.")
    return image.address.to_bytes(ADDRESS_BYTES, "little")


def _chunks(image: MemoryImage) -> Iterator[tuple[int, memoryview]]:
    for address, view in image.views():
        for offset in range(0, len(view), _RECORD_BYTES):
            yield address + offset, view[offset : offset + _RECORD_BYTES]


def _intel_hex(image: MemoryImage) -> Iterator[str]:
    """Old monitors know only the data and end records, so write no others unless needed."""
    import bincopy

    def record(kind: int, offset: int, data: bytes | memoryview) -> str:
        return str(bincopy.pack_ihex(kind, offset, len(data), data))

    current = 0
    for address, data in _chunks(image):
        while data:  # split at 64 KiB, where some loaders wrap round and others carry on
            upper, offset = divmod(address, TOP_16_BIT + 1)
            if upper != current:
                yield record(bincopy.IHEX_EXTENDED_LINEAR_ADDRESS, 0, upper.to_bytes(2))
            room = TOP_16_BIT + 1 - offset
            yield record(bincopy.IHEX_DATA, offset, data[:room])
            current, address, data = upper, address + room, data[room:]
    start = image.entry_point
    if start is not None and not start == image.address <= TOP_16_BIT:
        yield record(bincopy.IHEX_START_LINEAR_ADDRESS, 0, start.to_bytes(4))
    yield record(bincopy.IHEX_END_OF_FILE, 0, b"")


def _s_records(image: MemoryImage, least_bits: int) -> Iterator[str]:
    from bincopy import pack_srec

    start = image.entry_point or 0  # loaders wait for the end record, so there always is one
    needed = max(least_bits, max(image.last, start).bit_length())
    data_type, end_type = next(types for bits, types in _S_RECORD_TYPES.items() if bits >= needed)
    yield pack_srec("0", 0, 0, b"")
    count = 0
    for address, data in _chunks(image):
        yield pack_srec(data_type, address, len(data), data)
        count += 1
    yield pack_srec("5" if count <= TOP_16_BIT else "6", count, 0, b"")
    yield pack_srec(end_type, start, 0, b"")
