"""A drive's two kinds of label: RomWBW's, in the system tracks, and CP/M 3's, in the directory."""

import errno
from dataclasses import replace
from typing import Annotated

from sdpi.block.device import SECTOR, BlockDevice
from sdpi.block.record import Record
from sdpi.errors import InputError, os_error
from sdpi.formats.cpm import names
from sdpi.formats.cpm.directory_fit import is_unused
from sdpi.formats.cpm.entries import FREE, LABEL, NAME_SIZE, DirEntry, Kind
from sdpi.formats.cpm.geometry import ENTRY_SIZE, DataArea

METADATA_SECTOR = 2
_SIGNATURE = b"\x5a\xa5"
_SLICE_LABEL_SIZE = 16
_END = "$"
_LABEL_EXISTS = 0x01  # a flag, where a file has EX
_STEM = 8


class Metadata(Record):
    """The last sector of RomWBW's boot loader, on a slice that has a system."""

    loader: Annotated[bytes, "384s"]
    signature: Annotated[bytes, "2s"]
    details: Annotated[bytes, "101s"]
    label: Annotated[bytes, "16s"]
    addresses: Annotated[bytes, "9s"]


def has_slice_label(device: BlockDevice) -> bool:
    return device.sectors > METADATA_SECTOR and _metadata(device).signature == _SIGNATURE


def slice_label(device: BlockDevice) -> str:
    return _metadata(device).label.decode("latin-1").partition(_END)[0].rstrip("\0 ")


def relabelled_metadata(device: BlockDevice, label: str) -> bytes:
    _require_label(label, _SLICE_LABEL_SIZE, _END)
    stored = label.ljust(_SLICE_LABEL_SIZE, _END).encode("ascii")
    return replace(_metadata(device), label=stored).pack()


def directory_label(area: DataArea, *, quick: bool = False) -> str:
    """With `quick`, stop at the first sector never used, as CP/M takes the first free slot."""
    size = area.geometry.entries * ENTRY_SIZE
    step = SECTOR if quick else size
    for position in range(0, size, step):
        data = area.read(position, min(step, size - position))
        if is_unused(data):
            break
        entries = DirEntry.unpack_all(data)
        if (slot := _label_slot(entries)) is not None:
            text = entries[slot].key.name.decode("ascii")
            is_dotted = text[_STEM - 1] == " " != text[_STEM] and " " not in text[:_STEM].strip()
            return names.spell(text.encode("ascii")) if is_dotted else text.rstrip()
    return ""


def label_change(entries: list[DirEntry], label: str) -> dict[int, DirEntry]:
    """Return the entry to write, by its slot. It keeps an old label's password and options."""
    _require_label(label, NAME_SIZE + ("." in label), "")
    stem, dot, suffix = label.upper().partition(".")
    name = names.pack(stem, suffix) if dot else stem.ljust(NAME_SIZE).encode("ascii")
    if len(name) > NAME_SIZE:
        raise InputError("A CP/M label with a dot has up to 8 characters before it, and 3 after.")
    if (slot := _label_slot(entries)) is not None:
        is_needed = label or entries[slot].extent_low > _LABEL_EXISTS
        return {slot: replace(entries[slot], status=LABEL if is_needed else FREE, name=name)}
    if not label:
        return {}
    for slot, entry in enumerate(entries):
        if entry.status == FREE:
            return {slot: DirEntry(LABEL, name, _LABEL_EXISTS)}
    raise os_error(errno.ENOSPC, message="The directory has no room for a label. Remove a file")


def _label_slot(entries: list[DirEntry]) -> int | None:
    return next((n for n, entry in enumerate(entries) if entry.kind(n) is Kind.LABEL), None)


def _metadata(device: BlockDevice) -> Metadata:
    return Metadata.unpack(device.read(METADATA_SECTOR))


def _require_label(label: str, longest: int, forbidden: str) -> None:
    if len(label) > longest or not (label.isascii() and label.isprintable()):
        raise InputError(f"This drive's label has up to {longest} ASCII characters.")
    if forbidden and forbidden in label:
        raise InputError(f"This drive's label cannot contain {forbidden}.")
