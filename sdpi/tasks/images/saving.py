"""Store a memory image on a volume, in whichever way keeps its address there."""

import logging
import os
from dataclasses import dataclass
from datetime import datetime
from pathlib import PurePath
from tempfile import SpooledTemporaryFile

from sdpi.arguments import as_optional_integer, as_path, wrong_type
from sdpi.block.device import Buffer
from sdpi.errors import InputError
from sdpi.tasks.copy.selecting import is_directory, require_volume
from sdpi.tasks.hostfiles import HostPath, as_host_path
from sdpi.tasks.images.headers import suffix_of
from sdpi.tasks.images.image import MemoryImage, as_image, spell
from sdpi.tasks.images.loading import placement_of
from sdpi.tasks.images.reading import BINARY_SUFFIXES, LARGEST_FILE, ImageFile, Options
from sdpi.tasks.images.record_text import holds_records
from sdpi.tasks.images.writing import (
    TOP_16_BIT,
    flattened,
    warn_of_lost_entry_point,
    write_records,
)
from sdpi.volume import Entry, Volume
from sdpi.volume.paths import CardPath
from sdpi.volume.source import CHUNK

_RECORDS_SUFFIX = ".hex"
_NOT_FOR_TEXT = (*BINARY_SUFFIXES, ".com", ".prg")

log = logging.getLogger(__name__)


@dataclass
class Saving:
    """An image, and where it is to go."""

    image: MemoryImage
    path: str
    slot: int | None = None
    modified: datetime | None = None
    makes_directories: bool = False

    def require_addresses_fit(self, volume: Volume) -> None:
        image, implied = self.image, volume.implied_address(self.path)
        if implied not in (None, image.address):
            raise InputError(
                f"{self.path} would load at 0x{implied:04X}, not at the image's address, "
                f"0x{image.address:04X}. Name it .HEX, or move it with --address."
            )
        # The formats that know an address are for 8-bit machines.
        if (volume.keeps_load or implied is not None) and image.last > TOP_16_BIT:
            parts = f" ({spell(image.extents())})" if image.gap_size else ""
            raise InputError(
                f"{self.path} runs from 0x{image.address:04X} to 0x{image.last:X}{parts}, and "
                f"{volume.format} addresses end at 0x{TOP_16_BIT:X}. "
                "Cut it with --range, or move it with --address."
            )

    def store(self, volume: Volume, in_place: bool) -> Entry:
        """Store the bytes if the format then knows their address, and otherwise records."""
        image, path = self.image, self.path
        start = image.address if image.entry_point is None else image.entry_point
        is_binary = volume.keeps_load or volume.implied_address(path) is not None
        if self.makes_directories and volume.has_directories:
            volume.mkdir(os.path.dirname(path), parents=True, exist_ok=True)
        with SpooledTemporaryFile(CHUNK) as content:
            if is_binary:
                content.write(flattened(image))
            else:
                write_records(image, path, content)
            content.seek(0)
            volume.write_file(
                path,
                content,
                modified=self.modified,
                load=image.address if volume.keeps_load else None,
                exec=start if volume.keeps_exec else None,
                slot=self.slot,
                in_place=in_place,
            )
        entry = volume.stat(path if self.slot is None else f"@{self.slot}")
        if is_binary and not volume.keeps_exec:
            warn_of_lost_entry_point(image, entry.path)
        elif not is_binary:
            _warn_about_records(entry)
        return entry


def save(
    volume: Volume,
    image: MemoryImage | HostPath | Buffer,
    name: CardPath | None = None,
    *,
    address: int | None = None,
    slot: int | None = None,
    in_place: bool = False,
) -> Entry:
    """Store a memory image, or a host file or bytes that hold one, and return its entry.

    `name` may be a directory, or left out, if `image` is a file. Bytes and binary files need
    `address`, unless they replace an image: they then keep its address.
    """
    require_volume(volume)
    options, slot = Options(address), as_optional_integer("slot", slot)
    if isinstance(name, MemoryImage) or (isinstance(image, str) and isinstance(name, bytes)):
        raise wrong_type("name", "a path", name, "The order is save(volume, image, name).")
    name = None if name is None else as_path("name", name)
    source: ImageFile | MemoryImage
    if isinstance(image, str | os.PathLike):
        source = ImageFile.read(as_host_path("image", image))
    elif isinstance(image, bytes | bytearray | memoryview):
        content = bytes(image)
        source = ImageFile("image", content, address is None and holds_records(content))
    else:
        source = as_image("image", image)
    with volume.lock:
        return plan(volume, source, name, options, slot).store(volume, in_place)


def plan(
    volume: Volume,
    source: ImageFile | MemoryImage,
    name: str | None,
    options: Options,
    slot: int | None = None,
) -> Saving:
    """Settle the address and the path, without writing. `name` may be a directory."""
    is_whole_name = bool(name) and (slot is not None or not is_directory(volume, name or "/"))
    host_path = source.path if isinstance(source, ImageFile) else None

    def path_for(address: int | None) -> str:
        if name and is_whole_name:
            return name
        if host_path is None:
            raise InputError("An image that does not come from a file needs a NAME on the card.")
        return default_path(volume, name, host_path, address)

    if isinstance(source, MemoryImage):
        image = source if options.address is None else source.moved_to(options.address)
    else:
        path = path_for(volume.implied_address(os.path.basename(source.name)))
        image = source.decode(options, lambda: _address_from_card(volume, source, path, slot))
    saving = Saving(image, path_for(image.address), slot)
    saving.require_addresses_fit(volume)
    return saving


def default_path(volume: Volume, directory: str | None, source: str, address: int | None) -> str:
    """Name an image after its file: as a program of the machine, if that keeps its address."""
    stem = PurePath(source).stem
    as_program = volume.join(directory or "/", stem + volume.program_suffix)
    if volume.keeps_load or (address is not None and volume.implied_address(as_program) == address):
        return as_program
    return volume.join(directory or "/", stem + _RECORDS_SUFFIX)


def _address_from_card(
    volume: Volume, source: ImageFile, path: str, slot: int | None
) -> tuple[int, int | None] | None:
    """Place a binary where its new name implies, or where the image that it replaces was."""
    if (implied := volume.implied_address(path)) is not None:
        return implied, None
    if volume.is_program(os.path.basename(source.name)):
        return None  # it may begin with an address of its own, so the user must say
    if former := placement_of(volume, path if slot is None else f"@{slot}"):
        log.warning(
            "%s keeps the address that it had, 0x%04X. To change it, add --address.",
            path,
            former[0],
        )
    return former


def _warn_about_records(entry: Entry) -> None:
    if suffix_of(entry.name) in _NOT_FOR_TEXT:
        log.warning(
            "%s holds Intel HEX text, to keep the address. To store a file's bytes as they are, "
            "use `sdpi put`.",
            entry.path,
        )
    if entry.size > LARGEST_FILE:
        log.warning("%s is now over 64 MiB, too large for `load`. Use `sdpi get`.", entry.path)
