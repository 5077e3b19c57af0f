"""FAT's directory entries: a short entry, with the parts of its long name in front."""

import struct
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace
from datetime import datetime
from typing import Annotated

from sdpi.block.device import units_for
from sdpi.block.record import U8, U16, U32, Record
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
from sdpi.formats.fat import names
from sdpi.formats.fat.codepages import CodePage, escaped
from sdpi.volume import dostime

_DELETED = 0xE5
_VOLUME_LABEL = 0x08
_LONG_NAME, _LONG_NAME_MASK = 0x0F, 0x3F
_LAST_PART = 0x40
_MOST_PARTS = 20
_PART_FIELDS = struct.Struct("10s12s4s")
_PART_BYTES = _PART_FIELDS.size
_DOTS = {b".": Role.DOT, b"..": Role.DOT_DOT}
_CASE_BITS = names.LOWER_STEM | names.LOWER_EXTENSION
_ERASED = b"\xff" * SLOT  # flash that its formatter never wrote
_ATTRIBUTES_AT = names.STEM + names.EXTENSION


class ShortEntry(Record):
    name: Annotated[bytes, "11s"] = b""
    attributes: U8 = 0
    case: U8 = 0
    created_hundredths: U8 = 0
    created_time: U16 = 0
    created_date: U16 = 0
    accessed_date: U16 = 0
    cluster_high: U16 = 0
    modified_time: U16 = 0
    modified_date: U16 = 0
    cluster_low: U16 = 0
    size: U32 = 0


class LongPart(Record):
    order: U8
    head: Annotated[bytes, "10s"]
    attributes: U8
    type: U8
    checksum: U8
    middle: Annotated[bytes, "12s"]
    cluster: U16
    tail: Annotated[bytes, "4s"]


def label_entry(field: bytes, now: datetime, old: bytes | None = None) -> bytes:
    """Return the root's entry for a label, which keeps the other fields of an `old` one."""
    entry = short_entry(old) if old else replace(_stamped(now), attributes=_VOLUME_LABEL)
    entry.name = escaped(field)
    entry.modified_date, entry.modified_time = dostime.pack(now)
    return entry.pack()


def short_entry(raw: bytes) -> ShortEntry:
    """Parse the slot that follows the parts of the long name, if there are any."""
    return ShortEntry.unpack(raw, len(raw) - SLOT)


class FatCodec(Codec):
    key_slot = -1
    has_extents = False
    most_slots = 65536

    def __init__(self, wide: bool, page: CodePage) -> None:
        self._page = page
        self._wide = wide  # before FAT32, OS/2 had another use for `cluster_high`

    def parse(self, slots: Iterable[tuple[int, bytes]]) -> Iterator[Node | Special]:
        parts: list[bytes] = []
        slot = 0
        for slot, raw in slots:
            is_live = raw[0] != _DELETED
            if is_live and raw[_ATTRIBUTES_AT] & _LONG_NAME_MASK == _LONG_NAME:
                if parts and (raw[0] & _LAST_PART or len(parts) == _MOST_PARTS):
                    yield _orphan(slot, parts)
                    parts = []
                parts.append(raw)
                continue
            item = self._item(slot, raw, parts) if is_live else None
            if parts and (item is None or item.slot == slot):
                yield _orphan(slot, parts)
            parts = []
            if item:
                yield item
        if parts:
            yield _orphan(slot + 1, parts)

    def created(self, slot: int, entry: NewEntry, aliases: Aliases) -> Node:
        name, created, attributes, extent = entry
        short = names.shorten(name, aliases, self._page)
        fields = _stamped(created)
        fields.name, fields.case, fields.attributes = short.field, short.case, attributes
        self._point(fields, extent)
        raw = fields.pack() if short.suffices else _long_parts(name, short.field) + fields.pack()
        return Node(slot, raw, name, short.alias, attributes, extent)

    def named(self, raw: bytes, name: str, aliases: Aliases) -> bytes:
        entry, short = short_entry(raw), names.shorten(name, aliases, self._page)
        entry.name, entry.case = short.field, entry.case & ~_CASE_BITS | short.case
        if short.suffices and not entry.case & names.NO_SHORT_NAME:
            return entry.pack()
        return _long_parts(name, entry.name) + entry.pack()

    def slots_for(self, name: str) -> int:
        if names.needs_no_long_name(name, self._page):
            return 1
        return 1 + units_for(2 * measure_name(name), _PART_BYTES)

    def in_place_of(self, raw: bytes, target: bytes) -> bytes:
        entry, old = short_entry(raw), short_entry(target)
        of_the_name = _CASE_BITS | names.NO_SHORT_NAME
        entry.name, entry.case = old.name, entry.case & ~of_the_name | old.case & of_the_name
        return target[:-SLOT] + entry.pack()

    def amended(self, raw: bytes, change: Change) -> bytes:
        entry = short_entry(raw)
        if change.attributes is not None:
            entry.attributes = change.attributes
        if _dot_role(entry):
            entry.attributes |= DIRECTORY
            entry.case &= ~names.NO_SHORT_NAME
        if change.modified:
            entry.modified_date, entry.modified_time = dostime.pack(change.modified)
            entry.accessed_date = entry.modified_date
        if change.extent:
            self._point(entry, change.extent)
        if change.mark or entry.created_hundredths in MARKS:
            entry.created_hundredths = change.mark or 0
        return raw[:-SLOT] + entry.pack()

    def vacated(self, raw: bytes) -> bytes:
        return b"".join(bytes([_DELETED]) + slot[1:] for slot in split_slots(raw))

    fold = staticmethod(names.fold)

    def unique_names(self, node: Node) -> set[Hashable]:
        # Outside ASCII, which letters are a pair depends on the system and on its code page.
        field = short_entry(node.raw).name
        texts = [node.name] if len(node.raw) > SLOT else []
        texts += [node.alias] if node.alias and field.isascii() else []
        return {(field,), *(text.encode().upper() for text in texts)}

    def corrected(self, node: Node) -> bytes:
        parts = LongPart.unpack_all(node.raw[:-SLOT])
        for part in parts:
            part.type = part.cluster = 0
        raw = b"".join([part.pack() for part in parts]) + node.raw[-SLOT:]
        return self.amended(raw, Change(node.extent))  # a directory's size must be 0

    def has_bad_name(self, node: Node) -> bool:
        return len(node.raw) > SLOT and not is_legal(node.name)

    def has_bad_alias(self, node: Node) -> bool:
        entry = short_entry(node.raw)
        if entry.case & names.NO_SHORT_NAME:
            return len(node.raw) == SLOT
        return names.is_bad_short(entry.name)

    def dots(self, own: int, parent: int, created: datetime) -> bytes:
        entry, raw = _stamped(created), b""
        for dots, cluster in zip(_DOTS, (own, parent), strict=True):
            entry.name = dots.ljust(_ATTRIBUTES_AT)
            raw += self.amended(entry.pack(), Change(Extent(cluster)))
        return raw

    def _point(self, entry: ShortEntry, extent: Extent) -> None:
        high, entry.cluster_low = divmod(extent.first, 1 << 16)
        entry.cluster_high = high if self._wide else entry.cluster_high
        entry.size = 0 if entry.attributes & DIRECTORY else extent.size or 0

    def _item(self, slot: int, raw: bytes, parts: list[bytes]) -> Node | Special:
        if raw == _ERASED:
            return Special(slot, raw, Role.SYSTEM)
        entry = ShortEntry.unpack(raw)
        if name := _long_name(parts, entry.name):
            slot, raw = slot - len(parts), b"".join(parts) + raw
        is_dir, is_label = entry.attributes & DIRECTORY, entry.attributes & _VOLUME_LABEL
        if is_label and not (is_dir or (entry.size and entry.cluster_low)):
            return Special(slot, raw, Role.LABEL)
        if role := _dot_role(entry):
            return Special(slot, raw, role)
        alias = names.spell(entry.name, self._page)
        if not name:
            name = names.spell(entry.name, self._page, entry.case) if entry.case else alias
        first = entry.cluster_low | (entry.cluster_high << 16 if self._wide else 0)
        return Node(
            slot,
            raw,
            reachable(name),
            alias,
            entry.attributes,
            Extent(first, None) if is_dir else Extent(first, entry.size, entry.size),
            dostime.unpack(entry.modified_date, entry.modified_time),
            entry.created_hundredths if entry.created_hundredths in MARKS else None,
            "has contents, but is marked as the volume's label" if is_label else None,
        )


def _orphan(stop: int, parts: list[bytes]) -> Special:
    return Special(stop - len(parts), b"".join(parts), Role.ORPHAN)


def _dot_role(entry: ShortEntry) -> Role | None:
    return _DOTS.get(entry.name.rstrip(b" \0"))


def _stamped(created: datetime) -> ShortEntry:
    date, time = dostime.pack(created)
    entry = ShortEntry()
    entry.created_time = entry.modified_time = time
    entry.created_date = entry.modified_date = entry.accessed_date = date
    return entry


def _long_name(slots: list[bytes], short: bytes) -> str:
    """Join the parts, if they are complete and belong to this short name."""
    if not slots:
        return ""
    checksum, text = names.checksum(short), b""
    order = len(slots) | _LAST_PART
    for found, head, _, _, found_sum, middle, _, tail in LongPart.rows(b"".join(slots)):
        if found != order or found_sum != checksum:
            return ""
        text, order = head + middle + tail + text, (order & ~_LAST_PART) - 1
    return text.decode("utf-16-le", "replace").partition("\0")[0].rstrip("\uffff")


def _long_parts(name: str, short: bytes) -> bytes:
    checksum, text = names.checksum(short), name.encode("utf-16-le")
    if spare := -len(text) % _PART_BYTES:
        text += b"\0\0".ljust(spare, b"\xff")
    raw, last = b"", len(text) // _PART_BYTES
    for order, (head, middle, tail) in enumerate(_PART_FIELDS.iter_unpack(text), 1):
        order |= _LAST_PART * (order == last)
        raw = LongPart.pack_row(order, head, _LONG_NAME, 0, checksum, middle, 0, tail) + raw
    return raw
