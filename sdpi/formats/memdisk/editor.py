"""The changes that a user can ask for. Each is planned in full before it is written."""

import errno
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime

from sdpi.errors import os_error
from sdpi.formats.memdisk.catalog import Node
from sdpi.formats.memdisk.layout import (
    CONTENTS_BYTES,
    ENTRY_SIZES,
    MAX_STRUCTURES,
    SIZE_BYTES,
    TIME_BYTES,
    Header,
    Link,
    area_bytes,
    chain_head,
    entry_size,
    straddles,
)
from sdpi.formats.memdisk.memories import locate
from sdpi.formats.memdisk.space import FreeSpace
from sdpi.formats.memdisk.writer import Writer, parent_of, position
from sdpi.volume.driver import no_room_to_replace
from sdpi.volume.source import Source


class Editor(Writer):
    """Creates, changes, moves and removes entries."""

    def create(self, directory: Node, name: bytes, header: Header, source: Source) -> None:
        index = len(directory.children)
        self.make_atomic(*self.link_to(directory, index))
        space = self.plan()
        span = space.take_entry(entry_size(name))
        areas = self._take_areas(space, source.size)
        header = replace(header, size=area_bytes(span), parent=directory.address)
        header = replace(header, length=source.size, first=chain_head(areas))
        with self.change(space):
            self.fill(areas, source.read)
            self.link(Node(span.start, header, name, directory, loaded=True, areas=areas), index)

    def overwrite(self, file: Node, source: Source, moment: datetime, in_place: bool) -> None:
        self.make_atomic(file, CONTENTS_BYTES)
        if not self.has_room_to_replace(file, source.size, in_place):
            self.truncate(file, 0, moment)
        self._replace_contents(file, source.size, source.read, file.header.dated(moment))

    def has_room_to_replace(self, file: Node, size: int, in_place: bool) -> bool:
        """Tell whether new contents fit beside the old, and raise if they cannot be stored."""
        try:
            self._take_areas(self.plan(), size)
        except OSError:
            space = self.plan()
            space.give(*file.areas)
            self._take_areas(space, size)
            if not in_place:
                raise no_room_to_replace(file.path) from None
            return False
        return True

    def truncate(self, file: Node, size: int, moment: datetime) -> None:
        self.make_atomic(file, CONTENTS_BYTES)
        with self.change(self.plan()) as space:
            first = file.header.first if size else 0
            self._set_contents(file, size, first, file.header.dated(moment))
            self.trim(file, space)

    def plan_append(self, file: Node, size: int) -> tuple[FreeSpace, list[range]]:
        """Return the free space and the file's areas as they would be at this length."""
        space, areas = self.plan(), file.areas.copy()
        missing = size - sum(map(area_bytes, areas))
        if missing > 0 and not straddles(areas[-1].start, SIZE_BYTES):
            areas[-1] = space.grow(areas[-1], len(areas[-1]) + missing)
        return space, areas + self._take_areas(space, size - sum(map(area_bytes, areas)))

    def append(self, file: Node, data: bytes, moment: datetime) -> None:
        """Add to a file that is not empty, without moving the bytes that it has."""
        self.make_atomic(file, CONTENTS_BYTES)
        length, source = file.header.length, Source.of(data)
        space, areas = self.plan_append(file, length + len(data))
        old, added = areas[: len(file.areas)], areas[len(file.areas) :]
        with self.change(space):
            for piece in locate(old, length, len(data)):
                self.memories.write(piece.start, source.read(len(piece)))
            self.fill(added, source.read)
            if areas != file.areas:
                self.commit(old[-1].start, Link(chain_head(added), area_bytes(old[-1])).pack())
            self._set_contents(file, length + len(data), file.head, file.header.dated(moment))
            file.areas = areas

    def patch(self, file: Node, offset: int, data: bytes) -> None:
        """Overwrite bytes that the file already has."""
        source = Source.of(data)
        for piece in locate(file.areas, offset, len(data)):
            self.memories.write(piece.start, source.read(len(piece)))

    def set_time(self, node: Node, moment: datetime) -> None:
        self.make_atomic(node, TIME_BYTES)
        dated = node.header.dated(moment)
        self.update(node, date=dated.date, time=dated.time)

    def remove(self, node: Node) -> None:
        self.make_link_atomic(node)
        with self.change(self.plan()) as space:
            self.unlink(node, space)
            self.release(space, *node.areas)

    def move(self, node: Node, directory: Node, name: bytes, victim: Node | None) -> None:
        stays = victim is None and directory is node.directory
        fits = entry_size(name) <= len(node.span)
        if stays and fits and not straddles(node.address, range(Header.SIZE, len(node.span))):
            self._rename_in_place(node, name)
            return
        replaced = node if stays else victim
        index = position(replaced)[1] if replaced else len(directory.children)
        self.make_atomic(*self.link_to(directory, index))
        self.make_link_atomic(node)
        space = self.plan()
        span = space.take_entry(entry_size(name))
        # Until the old entry is unlinked, this parent tells a reader which of the two counts.
        header = replace(node.header, size=area_bytes(span), parent=node.address)
        header.next = replaced.header.next if replaced else 0
        moved = replace(
            node, address=span.start, header=header, stored_name=name, directory=directory
        )
        moved.alias = victim.alias if victim else None
        with self.change(space):
            self.link(moved, index)
            if replaced:
                self.forget(replaced, space)
            if not stays:
                self.unlink(node, space)
                self.release(space, *(victim.areas if victim else ()))
            self.update(moved, parent=directory.address)
            self.adopt_children(moved)

    def set_label(self, label: bytes) -> None:
        """The label is the name in the volume's own entry, which cannot move out of the way."""
        root, size = self.root, entry_size(label)
        self._vacate(range(root.span.stop, root.address + size))
        space = self.plan()
        span = root.span[:size]
        space.give(root.span[size:])
        span = space.grow(span, size, ENTRY_SIZES[-1])
        if len(span) < size:
            raise os_error(errno.ENOSPC, message="There is no room for so long a label")
        with self.change(space):
            header = replace(root.header, size=area_bytes(span))
            self.commit(root.address, header.pack_with(label))
            root.header, root.stored_name = header, label

    def _take_areas(self, space: FreeSpace, size: int) -> list[range]:
        areas = space.take_areas(size)
        if len(self.catalog.claimed) + len(areas) + 1 >= MAX_STRUCTURES:
            limit = f"The volume has reached sdpi's limit of {MAX_STRUCTURES:,} entries and areas"
            raise os_error(errno.ENOSPC, message=limit)
        return areas

    def _replace_contents(
        self, file: Node, size: int, read: Callable[[int], bytes], dated: Header
    ) -> None:
        space = self.plan()
        areas = self._take_areas(space, size)
        with self.change(space):
            self.fill(areas, read)
            self._set_contents(file, size, chain_head(areas), dated)
            self.release(space, *file.areas)
            file.areas = areas

    def _set_contents(self, file: Node, length: int, first: int, dated: Header) -> None:
        self.update(file, length=length, first=first, date=dated.date, time=dated.time)

    def _rename_in_place(self, node: Node, name: bytes) -> None:
        self.commit(node.address, node.header.pack_with(name))
        self.drop_name(node)
        node.stored_name, node.alias = name, None
        parent_of(node).by_name[node.key] = node

    def _vacate(self, wanted: range) -> None:
        """Move away whatever begins at these addresses."""
        self.reserved = wanted
        try:
            while node := self._occupant(wanted):
                if node.address in wanted:
                    self.make_link_atomic(node)
                    self.relocate(node)
                    continue
                self.make_atomic(node, CONTENTS_BYTES)
                length = node.header.length
                data = Source.of(self.memories.gather(node.areas, 0, length))
                self._replace_contents(node, length, data.read, node.header)
        finally:
            self.reserved = range(0)

    def _occupant(self, addresses: range) -> Node | None:
        for node in self.catalog.nodes():
            if any(span.start in addresses for span in (node.span, *node.areas)):
                return node
        return None
