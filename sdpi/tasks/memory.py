"""Save a memory image to a volume with its address, and load it back."""

import os
from pathlib import Path

from sdpi.errors import InputError
from sdpi.tasks import images
from sdpi.tasks.copy import is_directory
from sdpi.tasks.hostfiles import STANDARD_STREAM, HostPath, reading
from sdpi.tasks.images import MemoryImage
from sdpi.volume import Entry, Volume

_TOP_ADDRESS = 0xFFFF  # the formats that keep an address are for 8-bit machines
_LARGEST_FILE = 64 << 20
_STORED_AS = ".hex"


def read_image(
    path: HostPath, address: int | None = None, span: range | None = None
) -> MemoryImage:
    """Read a host file. `address` places a binary, and moves records; `span` keeps a part."""
    name = "standard input" if path == STANDARD_STREAM else os.fspath(path)
    with reading(path) as file:
        content = file.read(_LARGEST_FILE + 1)
    _require_memory_sized(name, len(content))
    if images.is_binary(name, content):
        return images.from_binary(name, content, _given(address, name), span)
    image = images.from_records(name, content, span)
    return image if address is None else image.moved_to(address)


def destination(volume: Volume, source: HostPath, name: str | None) -> str:
    """Choose the path on the card: `name`, or else one made from the source's."""
    if name is not None and not is_directory(volume, name):
        return name
    if source == STANDARD_STREAM:
        raise InputError("An image from standard input needs a NAME.")
    suffix = ".COM" if volume.keeps_exec else "" if volume.keeps_load else _STORED_AS
    return volume.join(name or "/", Path(source).stem + suffix)


def save(
    volume: Volume, path: str, image: MemoryImage, slot: int | None = None, in_place: bool = False
) -> Entry:
    """Store an image. A format with no field for the address gets Intel HEX, which keeps it."""
    if not volume.keeps_load:
        volume.write_file(
            path, images.encode(image, "image" + _STORED_AS), slot=slot, in_place=in_place
        )
        return volume.stat(path)
    if image.last > _TOP_ADDRESS:
        raise InputError(
            f"The image runs from 0x{image.address:04X} to 0x{image.last:X}, and {volume.format} "
            f"addresses end at 0x{_TOP_ADDRESS:X}. Cut it with --range, or move it with --address."
        )
    entry_point = image.address if image.entry_point is None else image.entry_point
    volume.write_file(
        path,
        image.data,
        load=image.address,
        exec=entry_point if volume.keeps_exec else None,
        slot=slot,
        in_place=in_place,
    )
    return volume.stat(path if slot is None else f"@{slot}")


def load(volume: Volume, path: str, out: str, address: int | None = None) -> bytes:
    """Fetch an image, in the form that the extension of `out` picks."""
    entry = volume.stat(path)
    _require_memory_sized(path, entry.size)
    content = volume.read_file(entry.locator)
    if entry.load is not None:
        image = MemoryImage(entry.load, content, entry.exec or None)
    elif images.holds_records(content):
        image = images.from_records(path, content)
    else:
        image = MemoryImage(_given(address, path) if images.wants_records(out) else 0, content)
    return images.encode(image if address is None else image.moved_to(address), out)


def _given(address: int | None, name: str) -> int:
    if address is None and name.upper().endswith(".COM"):
        raise InputError(
            f"If {name} begins with its load address, as SFS programs do, use `sdpi put`. "
            "If not, add one: --address 0x0100."
        )
    if address is None:
        raise InputError(f"{name} is binary, so it has no address. Add one: --address 0x1800.")
    return address


def _require_memory_sized(name: str, size: int) -> None:
    if size > _LARGEST_FILE:
        raise InputError(f"{name} is over 64 MiB, too large for a memory image. Use put or get.")
