"""exFAT's directory entries: sets of a file slot, a stream slot and the slots of the name."""

from collections.abc import Iterable, Iterator
from enum import IntEnum
from typing import Annotated

from sdpi.block.device import units_for
from sdpi.block.record import U8, U16, U32, U64, Record
from sdpi.errors import InputError
from sdpi.formats.clusters.entries import (
    DIRECTORY,
    MARKS,
    SLOT,
    Aliases,
    Change,
    Codec,
    Extent,
    NewEntry,
    Node,
    Role,
    Special,
    is_legal,
    measure_name,
    reachable,
    split_slots,
)
from sdpi.formats.clusters.heap import LARGEST_DIRECTORY
from sdpi.formats.clusters.slots import fits_one_sector
from sdpi.formats.exfat import times
from sdpi.formats.exfat.checksum import checksum
from sdpi.volume.zones import with_zone

_IN_USE, _SECONDARY, _BENIGN = 0x80, 0x40, 0x20  # bits of a slot's type
_CAN_ALLOCATE, _CONTIGUOUS = 0x01, 0x02  # bits of its flags
_NAME_BYTES = 30
_LONGEST_LABEL = 11
_CHECKSUM_AT = slice(2, 4)
_NAMES_AT = 2 * SLOT
_ERASED = b"\xff" * SLOT  # flash that its formatter never wrote


class Type(IntEnum):
    BITMAP = 0x81
    UPCASE = 0x82
    LABEL = 0x83
    FILE = 0x85
    STREAM = 0xC0
    NAME = 0xC1
    VENDOR = 0xE0
    VENDOR_CLUSTERS = 0xE1


_PARTS_OF_FILES = (Type.STREAM, Type.NAME, Type.VENDOR, Type.VENDOR_CLUSTERS)


class FileSlot(Record):
    type: U8 = Type.FILE
    secondaries: U8 = 0
    checksum: U16 = 0
    attributes: U16 = 0
    reserved: U16 = 0
    created: U32 = 0
    modified: U32 = 0
    accessed: U32 = 0
    created_hundredths: U8 = 0
    modified_hundredths: U8 = 0
    created_offset: U8 = 0
    modified_offset: U8 = 0
    accessed_offset: U8 = 0
    more_reserved: Annotated[bytes, "7s"] = b""


class StreamSlot(Record):
    type: U8 = Type.STREAM
    flags: U8 = _CAN_ALLOCATE
    reserved: U8 = 0
    name_length: U8 = 0
    name_hash: U16 = 0
    more_reserved: U16 = 0
    valid: U64 = 0
    yet_more_reserved: U32 = 0
    first: U32 = 0
    size: U64 = 0


class NameSlot(Record):
    type: U8 = Type.NAME
    flags: U8 = 0
    text: Annotated[bytes, "30s"] = b""


class TableSlot(Record):
    """Locates the bitmap or the up-case table."""

    type: U8
    which_fat: U8 = 0
    reserved: U16 = 0
    checksum: U32 = 0
    more_reserved: Annotated[bytes, "12s"] = b""
    first: U32 = 0
    size: U64 = 0

    @property
    def extent(self) -> Extent:
        return Extent(self.first, self.size, self.size)


class OtherPrimarySlot(Record):
    """What the specification fixes for kinds of entry that it leaves to others."""

    type: U8
    secondaries: U8
    checksum: U16
    flags: U16
    own: Annotated[bytes, "14s"]
    first: U32
    size: U64


class LabelSlot(Record):
    type: U8 = Type.LABEL
    length: U8 = 0
    text: Annotated[bytes, "22s"] = b""
    reserved: Annotated[bytes, "8s"] = b""


def label_entry(label: str, old: bytes | None = None) -> bytes:
    """Return the root's entry for a label, which keeps the other fields of an `old` one."""
    if not is_legal(label) or len(text := label.encode("utf-16-le")) > 2 * _LONGEST_LABEL:
        raise InputError(
            f'An exFAT label is up to {_LONGEST_LABEL} characters, without "*/:<>?\\|, '
            f"which {label!r} is not."
        )
    slot = LabelSlot.unpack(old) if old else LabelSlot()
    if slot.length > _LONGEST_LABEL:
        slot.reserved = b""
    slot.length, slot.text = len(text) // 2, text
    return slot.pack()


def read_label(raw: bytes) -> str:
    slot = LabelSlot.unpack(raw)
    text = slot.text + slot.reserved  # some systems write up to 15 characters
    return text[: 2 * slot.length].decode("utf-16-le", "replace")


class ExfatCodec(Codec):
    key_slot = 0
    has_extents = True
    most_slots = LARGEST_DIRECTORY // SLOT

    def __init__(self) -> None:
        #: The volume's up-case table.
        self.capitals: dict[int, int] = {}
        #: The first clusters of the tables that their formatter gave no chain in the FAT.
        self.unchained: set[int] = set()

    def parse(self, slots: Iterable[tuple[int, bytes]]) -> Iterator[Node | Special]:
        start, raw, missing = 0, b"", 0
        for number, slot in slots:
            in_use, is_secondary = slot[0] & _IN_USE, slot[0] & _SECONDARY
            if missing and not (in_use and is_secondary):
                yield self._item(start, raw)
                missing = 0
            if missing:
                raw, missing = raw + slot, missing - 1
            elif not in_use:
                continue
            else:
                start, raw = number, slot
                counts = slot[0] == Type.FILE or (slot[0] & _BENIGN and not is_secondary)
                missing = FileSlot.unpack(slot).secondaries if counts else 0
            if not missing:
                yield self._item(start, raw)
        if missing:
            yield self._item(start, raw)

    def created(self, slot: int, entry: NewEntry, aliases: Aliases) -> Node:
        file, stream = FileSlot(attributes=entry.attributes), StreamSlot()
        stamp = times.pack(with_zone(entry.created))
        file.created, file.created_hundredths, file.created_offset = stamp
        _set_modified(file, stamp)
        _point(stream, entry.extent)
        rest = self._name_slots(stream, entry.name)
        file.secondaries = len(rest) // SLOT
        return Node(slot, _sealed(file, rest), entry.name, None, entry.attributes, entry.extent)

    def named(self, raw: bytes, name: str, aliases: Aliases) -> bytes:
        file, stream = FileSlot.unpack(raw), StreamSlot.unpack(raw, SLOT)
        others = raw[_names_end(stream) :]  # a vendor's own, which must be kept
        rest = self._name_slots(stream, name) + others
        file.secondaries = len(rest) // SLOT
        return file.pack() + rest

    def slots_for(self, name: str) -> int:
        return _NAMES_AT // SLOT + units_for(2 * measure_name(name), _NAME_BYTES)

    def in_place_of(self, raw: bytes, target: bytes) -> bytes | None:
        file, stream = FileSlot.unpack(raw), StreamSlot.unpack(raw, SLOT)
        old = StreamSlot.unpack(target, SLOT)
        if raw[_names_end(stream) :] not in (b"", target[_names_end(old) :]):
            return None
        file.secondaries = len(target) // SLOT - 1
        stream.name_length, stream.name_hash = old.name_length, old.name_hash
        return _sealed(file, stream.pack() + target[_NAMES_AT:])

    def amended(self, raw: bytes, change: Change) -> bytes:
        file, stream = FileSlot.unpack(raw), StreamSlot.unpack(raw, SLOT)
        if change.attributes is not None:
            file.attributes = change.attributes
        if change.modified:
            _set_modified(file, times.pack(change.modified))
        if change.extent:
            _point(stream, change.extent)
        if change.mark or file.created_hundredths in MARKS:
            file.created_hundredths = change.mark or 0
        return _sealed(file, stream.pack() + raw[_NAMES_AT:])

    def vacated(self, raw: bytes) -> bytes:
        # A blank slot needs some type, or it would end the directory.
        kinds = ((slot[0] or Type.NAME) & ~_IN_USE for slot in split_slots(raw))
        vacant = bytearray(raw)
        vacant[::SLOT] = bytes(kinds)
        return bytes(vacant)

    def fold(self, name: str) -> str:
        return name.translate(self.capitals)

    def corrected(self, node: Node) -> bytes:
        stream = StreamSlot.unpack(node.raw, SLOT)
        name_hash = self._hash(_name_text(node.raw, stream))
        if name_hash == stream.name_hash:
            return node.raw
        stream.name_hash = name_hash
        return _sealed(FileSlot.unpack(node.raw), stream.pack() + node.raw[_NAMES_AT:])

    def side_extents(self, raw: bytes) -> Iterator[Extent]:
        for slot in split_slots(raw):
            if slot[0] in (Type.BITMAP, Type.UPCASE):
                extent = TableSlot.unpack(slot).extent
                yield extent._replace(contiguous=extent.first in self.unchained)
            elif slot[0] & _BENIGN and slot != _ERASED:
                other = (StreamSlot if slot[0] & _SECONDARY else OtherPrimarySlot).unpack(slot)
                if other.flags & _CAN_ALLOCATE:
                    yield Extent(other.first, other.size, 0, bool(other.flags & _CONTIGUOUS))

    def _item(self, slot: int, raw: bytes) -> Node | Special:
        kind = raw[0]
        if kind == Type.FILE:
            return _node(slot, raw)
        if kind & _SECONDARY:  # other kinds can stand alone, as Windows CE's access table does
            return Special(slot, raw, Role.ORPHAN if kind in _PARTS_OF_FILES else Role.SYSTEM)
        if kind == Type.LABEL:
            return Special(slot, raw, Role.LABEL)
        is_intact = len(raw) == SLOT or _set_checksum(raw) == OtherPrimarySlot.unpack(raw).checksum
        if kind in (Type.BITMAP, Type.UPCASE) or (kind & _BENIGN and is_intact):
            return Special(slot, raw, Role.SYSTEM)
        return _nameless(slot, raw, "is an entry of an unknown kind")

    def _name_slots(self, stream: StreamSlot, name: str) -> bytes:
        """Return the stream slot, changed to describe a name, and then the slots of that name."""
        text = name.encode("utf-16-le")
        stream.name_length, stream.name_hash = len(text) // 2, self._hash(text)
        pieces = (text[at : at + _NAME_BYTES] for at in range(0, len(text), _NAME_BYTES))
        return stream.pack() + b"".join(NameSlot(text=piece).pack() for piece in pieces)

    def _hash(self, text: bytes) -> int:
        name = self.fold(text.decode("utf-16-le", "surrogatepass"))
        return checksum(name.encode("utf-16-le", "surrogatepass"), 16)


def _set_modified(file: FileSlot, stamp: times.Stamp) -> None:
    file.modified, file.modified_hundredths, file.modified_offset = stamp
    file.accessed, _, file.accessed_offset = stamp


def _point(stream: StreamSlot, extent: Extent) -> None:
    stream.first, stream.size, stream.valid = extent.first, extent.size or 0, extent.valid
    stream.flags &= ~_CONTIGUOUS
    stream.flags |= _CAN_ALLOCATE | _CONTIGUOUS * extent.contiguous


def _node(slot: int, raw: bytes) -> Node:
    file, stream = FileSlot.unpack(raw), StreamSlot.unpack(raw.ljust(_NAMES_AT, b"\0"), SLOT)
    kinds = bytes([Type.FILE, Type.STREAM]).ljust(_names_end(stream) // SLOT, bytes([Type.NAME]))
    if not (stream.name_length and raw[::SLOT].startswith(kinds)):
        return _nameless(slot, raw, "is an entry with parts missing")
    mark = file.created_hundredths if file.created_hundredths in MARKS else None
    sum_may_lag = mark is not None and not fits_one_sector(slot, _NAMES_AT // SLOT)
    damage = None
    if len(raw) // SLOT != 1 + file.secondaries:
        damage = "has an entry with parts missing"
    elif _set_checksum(raw) != file.checksum and not sum_may_lag:
        damage = "has an entry with a wrong checksum"
    elif stream.valid > stream.size:
        damage = "has more valid data than its size allows"
    elif file.attributes & DIRECTORY and stream.size > LARGEST_DIRECTORY:
        damage = "is a directory of an impossible size"
    return Node(
        slot,
        raw,
        reachable(_name_text(raw, stream).decode("utf-16-le", "replace")),
        None,
        file.attributes,
        Extent(stream.first, stream.size, stream.valid, bool(stream.flags & _CONTIGUOUS)),
        times.unpack(times.Stamp(file.modified, file.modified_hundredths, file.modified_offset)),
        None if damage else mark,
        damage,
    )


def _nameless(slot: int, raw: bytes, damage: str) -> Node:
    return Node(slot, raw, f"?{slot}", damage=damage)


def _names_end(stream: StreamSlot) -> int:
    return _NAMES_AT + units_for(2 * stream.name_length, _NAME_BYTES) * SLOT


def _name_text(raw: bytes, stream: StreamSlot) -> bytes:
    slots = NameSlot.unpack_all(raw[_NAMES_AT : _names_end(stream)])
    return b"".join(slot.text for slot in slots)[: 2 * stream.name_length]


def _set_checksum(raw: bytes) -> int:
    return checksum(raw[: _CHECKSUM_AT.start] + raw[_CHECKSUM_AT.stop :], 16)


def _sealed(file: FileSlot, rest: bytes) -> bytes:
    file.checksum = _set_checksum(file.pack() + rest)
    return file.pack() + rest
