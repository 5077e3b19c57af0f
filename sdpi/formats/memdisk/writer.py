"""The steps that changes are made of, each safe against a power cut.

A change first detaches the free chain, with one write to the volume's header. New structures
then go into free space, one pointer or header in one sector makes them live, and a last write
to the volume's header attaches the new chain. A cut in between leaves every file whole.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from sdpi.errors import DamagedVolumeError
from sdpi.formats.memdisk.accounts import Accounts
from sdpi.formats.memdisk.catalog import Catalog, Node
from sdpi.formats.memdisk.layout import (
    FIRST_BYTES,
    NEXT_BYTES,
    SIZE_BYTES,
    SMALLEST_AREA,
    Link,
    Marker,
    area_bytes,
    chain_head,
    chain_links,
    entry_size,
    straddles,
)
from sdpi.formats.memdisk.space import FreeSpace


class Writer:
    """Changes a volume whose structures have all been found sound."""

    def __init__(self, catalog: Catalog, *, repair: bool = False) -> None:
        self.catalog = catalog
        self.memories = memories = catalog.memories
        self.root = catalog.root
        self.reserved = range(0)
        memories.require_writable()
        accounts = Accounts(catalog)
        if accounts.faults:
            raise DamagedVolumeError(f"{accounts.faults[0].message} Nothing was changed.")
        if accounts.chain_fault and not repair:
            raise DamagedVolumeError("The free chain is damaged. Run `sdpi check --repair`.")
        self.extents = accounts.extents
        self._marker = Marker(memories.base, accounts.sectors)
        self._links = {} if accounts.chain_fault else chain_links(accounts.chain)
        if repair or catalog.marker:
            self.space = FreeSpace(memories.origin, accounts.unused())
            self._mend(accounts)
        else:
            slivers = [gap for gap in accounts.unused(accounts.chain) if len(gap) < SMALLEST_AREA]
            self.space = FreeSpace(memories.origin, accounts.chain + slivers)

    def _mend(self, accounts: Accounts) -> None:
        catalog, interrupted = self.catalog, self.catalog.marker is not None
        old = next((node for node in accounts.nodes if node.address == catalog.superseded), None)
        with self.change(self.plan()) as space:
            if old:
                self.unlink(old, space)
                catalog.superseded = None
            for node in accounts.strays():
                if node.directory and node is not old:
                    self.update(node, parent=node.directory.address)
            for node in accounts.nodes if interrupted else ():
                if not node.is_dir and node is not old:
                    self.trim(node, space)

    def plan(self) -> FreeSpace:
        return self.space.copy(self.reserved)

    @contextmanager
    def change(self, space: FreeSpace) -> Iterator[FreeSpace]:
        """Wrap one change: detach the free chain, and afterwards write `space` as the new one."""
        self.update(self.root, first=0, length=self._marker.pack())
        yield space
        self.space = space
        self._attach_free_chain()

    def _attach_free_chain(self) -> None:
        chain = self.space.chain()
        links = chain_links(chain)
        for address, link in links.items():
            if self._links.get(address) != link:
                self.memories.write(address, link.pack())
        self._links = links
        self.update(self.root, first=chain_head(chain), length=sum(map(area_bytes, chain)))

    def update(self, node: Node, **fields: int) -> None:
        """Change a live header, with a barrier before and after the write."""
        header = replace(node.header, **fields)
        if header != node.header:
            self.commit(node.address, header.pack())
            node.header = header

    def commit(self, address: int, data: bytes) -> None:
        self.memories.barrier()
        self.memories.write(address, data)
        self.memories.barrier()

    def fill(self, areas: list[range], read: Callable[[int], bytes]) -> None:
        """Write a new chain of areas."""
        for address, link in chain_links(areas).items():
            try:
                data = read(link.size)
            except BaseException:  # the host's file failed, or Ctrl-C: the card is fine
                self._links.clear()
                self._attach_free_chain()
                raise
            self.memories.write(address, link.pack() + data)
        self.catalog.claimed.update(area.start for area in areas)

    def release(self, space: FreeSpace, *structures: range) -> None:
        self.catalog.claimed.difference_update(structure.start for structure in structures)
        space.give(*structures)

    def trim(self, file: Node, space: FreeSpace) -> None:
        """Free what lies past a file's length, and end its chain there."""
        kept, missing = 0, file.header.length
        while missing > 0:
            missing -= area_bytes(file.areas[kept])
            kept += 1
        self.release(space, *file.areas[kept:])
        del file.areas[kept:]
        if not kept:
            self.update(file, first=0)
            return
        last, spare = file.areas[-1], -missing
        if spare >= SMALLEST_AREA and not straddles(last.start, SIZE_BYTES):
            space.give(last[-spare:])
            file.areas[-1] = last = last[:-spare]
        link = Link(0, area_bytes(last)).pack()
        if self.memories.read(last.start, Link.SIZE) != link:
            self.commit(last.start, link)

    def link_to(self, directory: Node, index: int) -> tuple[Node, range]:
        """Return the entry, and its field, that point to a directory's child number `index`."""
        if index:
            return directory.children[index - 1], NEXT_BYTES
        return directory, FIRST_BYTES if directory.directory else NEXT_BYTES

    def _point(self, directory: Node, index: int, address: int) -> None:
        holder, part = self.link_to(directory, index)
        self.update(holder, **{"next" if part == NEXT_BYTES else "first": address})

    def link(self, node: Node, index: int) -> None:
        """Write an entry, and make it live as its directory's child number `index`."""
        directory = parent_of(node)
        self.memories.write(node.address, node.header.pack_with(node.stored_name))
        self._point(directory, index, node.address)
        self.catalog.claimed.add(node.address)
        directory.children[index : index + 1] = [node]
        directory.by_name[node.key] = node

    def unlink(self, node: Node, space: FreeSpace) -> None:
        directory, index = position(node)
        self._point(directory, index, node.header.next)
        del directory.children[index]
        self.forget(node, space)

    def forget(self, node: Node, space: FreeSpace) -> None:
        """Free an entry that is no longer linked, though not what it points to."""
        self.drop_name(node)
        self.release(space, node.span)

    def drop_name(self, node: Node) -> None:
        directory = parent_of(node)
        for key in (node.key, node.name.upper()):
            if directory.by_name.get(key) is node:
                del directory.by_name[key]
        for other in directory.children:
            if other.alias and other is not node:  # it may inherit the name
                directory.by_name.setdefault(other.name.upper(), other)

    def make_link_atomic(self, node: Node) -> None:
        self.make_atomic(*self.link_to(*position(node)))

    def make_atomic(self, node: Node, part: range) -> None:
        """Make sure that one sector write can change `part` of an entry.

        Other software may have left that part across two sectors, and then the entry is moved.
        """
        torn = []
        while straddles(node.address, part):
            torn.append(node)
            node, part = self.link_to(*position(node))
        for node in reversed(torn):
            self.relocate(node)

    def relocate(self, node: Node) -> None:
        """Move an entry to new addresses. The pointer to it must lie within one sector."""
        space = self.plan()
        span, old = space.take_entry(entry_size(node.stored_name)), node.span
        with self.change(space):
            node.address, node.header = span.start, replace(node.header, size=area_bytes(span))
            self.link(node, position(node)[1])
            self.adopt_children(node)
            self.release(space, old)

    def adopt_children(self, directory: Node) -> None:
        for child in directory.children:
            child.directory = directory
            self.update(child, parent=directory.address)


def parent_of(node: Node) -> Node:
    assert node.directory is not None, "the root is never linked or unlinked"
    return node.directory


def position(node: Node) -> tuple[Node, int]:
    directory = parent_of(node)
    return directory, directory.children.index(node)
