"""The tree of entries, read from the card as it is needed, and never trusted."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise

from sdpi.errors import DamagedVolumeError
from sdpi.formats.memdisk.layout import (
    DIRECTORY,
    ENTRY_SIZES,
    FILE,
    MAX_STRUCTURES,
    VOLUME_HEADER,
    Header,
    Link,
    Marker,
    area_bytes,
    decode_name,
)
from sdpi.formats.memdisk.memories import Memories

_LONGEST_PATH_SHOWN = 200


@dataclass(eq=False, slots=True)
class Node:
    """A file or a directory, followed wherever its entry moves."""

    address: int
    header: Header
    stored_name: bytes
    directory: "Node | None"  # None for the root
    alias: str | None = None  # a unique name, if an earlier entry has the same name
    loaded: bool = False
    children: "list[Node]" = field(default_factory=list)
    by_name: "dict[str, Node]" = field(default_factory=dict)
    areas: list[range] = field(default_factory=list)
    fault: DamagedVolumeError | None = None  # why `children` or `areas` ends early

    @property
    def name(self) -> str:
        return decode_name(self.stored_name)

    @property
    def key(self) -> str:
        return (self.alias or self.name).upper()

    @property
    def is_dir(self) -> bool:
        return self.directory is None or self.header.kind == DIRECTORY

    @property
    def span(self) -> range:
        return range(self.address, self.address + Link.SIZE + self.header.size)

    @property
    def head(self) -> int:
        """The pointer to the first child or area."""
        return self.header.first if self.directory else self.header.next

    @property
    def path(self) -> str:
        """The path for a message, cut short so that a bottomless tree cannot fill memory."""
        path, node = "", self
        while node.directory and len(path) < _LONGEST_PATH_SHOWN:
            path, node = f"/{node.name}{path}", node.directory
        return f"...{path}" if node.directory else path or "/"


class Catalog:
    """What the volume holds."""

    def __init__(self, memories: Memories) -> None:
        self.memories = memories
        self.root = self._read_entry(memories.origin + VOLUME_HEADER, None)
        #: The structures met so far. None may be met twice, which also bounds all work.
        self.claimed: set[int] = {self.root.address}
        #: The old entry of a move that a power cut left in both directories.
        self.superseded = self._find_superseded() if self.marker else None

    @property
    def marker(self) -> Marker | None:
        """What an unfinished change has left in the volume's header."""
        marker = Marker.find(self.root.header)
        return marker if marker and marker.base == self.memories.base else None

    def load(self, node: Node) -> Node:
        """Read a directory's children or a file's areas, as far as they are sound."""
        if not node.loaded:
            try:
                (self._load_children if node.is_dir else self._load_areas)(node)
            except DamagedVolumeError as error:
                node.fault = type(error)(f"{node.path}: {error}")
            except BaseException:  # a failed read may be tried again
                self._unload(node)
                raise
            node.loaded = True
        return node

    def nodes(self) -> Iterator[Node]:
        """Load and yield the root and everything below it."""
        waiting = [self.root]
        while waiting:
            node = waiting.pop()
            if node.address == self.superseded:
                yield node
            else:
                yield self.load(node)
                waiting += reversed(node.children)

    def _load_children(self, directory: Node) -> None:
        for child in self._entries(directory):
            self._claim(child.address)
            directory.children.append(child)
            if child.address != self.superseded:
                if child.key in directory.by_name:
                    child.alias = f"{child.name}@{child.address:08X}"
                directory.by_name.setdefault(child.key, child)

    def _load_areas(self, file: Node) -> None:
        missing, interrupted = file.header.length, self.marker is not None
        try:
            # An interrupted append may have left half a pointer after the last byte.
            for area in self.memories.areas(file.head if missing or not interrupted else 0):
                self._claim(area.start)
                file.areas.append(area)
                missing -= area_bytes(area)
                if interrupted and missing <= 0:
                    break
        finally:
            in_order = sorted(file.areas, key=lambda area: area.start)
            if any(after.start < before.stop for before, after in pairwise(in_order)):
                file.areas.clear()
                raise DamagedVolumeError("Its areas overlap.")
        if missing > 0:
            raise DamagedVolumeError(f"Its areas end {missing:,} bytes short of its length.")

    def _unload(self, node: Node) -> None:
        self.claimed -= {child.address for child in node.children}
        self.claimed -= {area.start for area in node.areas}
        node.children, node.by_name, node.areas = [], {}, []

    def _claim(self, address: int) -> None:
        if address in self.claimed:
            raise DamagedVolumeError(f"Its chain loops, or joins another, at {address:08X}.")
        if len(self.claimed) >= MAX_STRUCTURES:
            raise DamagedVolumeError(f"The volume has over {MAX_STRUCTURES:,} structures.")
        self.claimed.add(address)

    def _entries(self, directory: Node) -> Iterator[Node]:
        address = directory.head
        while address:
            yield (child := self._read_entry(address, directory))
            address = child.header.next

    def _read_entry(self, address: int, directory: Node | None) -> Node:
        header = Header.unpack(self.memories.read(address, Header.SIZE))
        size = Link.SIZE + header.size
        if size not in ENTRY_SIZES or header.kind not in (FILE, DIRECTORY):
            raise DamagedVolumeError(f"There is no entry at {address:08X}.")
        name = self.memories.read(address, size)[Header.SIZE :].partition(b"\0")[0]
        return Node(address, header, name, directory)

    def _find_superseded(self) -> int | None:
        """Find the old entry of an unfinished move. The new entry names it as its parent."""
        found: dict[int, Header] = {}
        waiting = [self.root]
        while waiting:
            with suppress(DamagedVolumeError):
                for node in self._entries(waiting.pop()):
                    if node.address in found or len(found) >= MAX_STRUCTURES:
                        break
                    found[node.address] = node.header
                    waiting += [node] * node.is_dir
        for address, new in found.items():
            old = found.get(new.parent) if new.parent != address else None
            if old and (old.kind, old.length, old.first) == (new.kind, new.length, new.first):
                return new.parent
        return None
