"""The operations that FAT and exFAT have in common."""

import logging
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime

from sdpi.block.device import BlockDevice
from sdpi.block.layers import Window
from sdpi.errors import DamagedVolumeError
from sdpi.formats.clusters.body import ClusterBody
from sdpi.formats.clusters.chain import Chain
from sdpi.formats.clusters.check import Check
from sdpi.formats.clusters.directory import Directory, Ref
from sdpi.formats.clusters.entries import (
    ARCHIVE,
    ATTRIBUTE_BITS,
    DIRECTORY,
    SLOT,
    Change,
    Extent,
    Mark,
    Node,
    Role,
    Special,
    encode_name,
)
from sdpi.formats.clusters.heap import damaged
from sdpi.formats.clusters.moves import DOT_DOT_SLOT, point_dot
from sdpi.formats.clusters.slots import fits_one_sector
from sdpi.formats.clusters.store import Store
from sdpi.formats.driver import FileBody, no_room_to_replace
from sdpi.formats.model import Details, Entry, Place, Problem, Usage
from sdpi.formats.source import CHUNK, Source
from sdpi.formats.volume import Volume

_SETTABLE = sum(ATTRIBUTE_BITS.values())
_LETTERS = {
    bits: "".join(letter for letter, bit in ATTRIBUTE_BITS.items() if bits & bit)
    for bits in range(_SETTABLE + 1)
}


def spell_serial(serial: int) -> str:
    return f"{serial >> 16:04X}-{serial & 0xFFFF:04X}"


class ClusterVolume(Volume):
    """A subclass reads its boot record, and builds the store from it."""

    has_directories = True
    _format_options = frozenset({"cluster_size", "no_partition_table"})
    _fits_partition = True

    def __init__(self, device: Window, areas: Mapping[int, BlockDevice] | None = None) -> None:
        super().__init__(device, areas)
        self._files = self._mount()
        self._expected: set[str] = set()

    def require_room(self, sizes: Mapping[str, int]) -> None:
        """Raise, before a batch of files is written, for a bad name or a sure lack of room."""
        super().require_room(sizes)
        # A file whose alias was the name of a later one would be replaced by it.
        self._expected = {self._fold(path.rpartition("/")[2]) for path in sizes if "~" in path}

    @abstractmethod
    def _mount(self) -> Store:
        """Read the volume afresh."""

    @abstractmethod
    def _table_sectors(self) -> list[range]:
        """Name the sectors in front of the clusters that matter."""

    @abstractmethod
    def _check_tables(self, sound: bool) -> Iterator[Problem]:
        """Check the format's own structures. `sound` says that every file can be followed."""

    def _require_tables(self, data_start: int) -> None:
        if data_start > self._device.sectors:
            raise DamagedVolumeError(
                "The volume's tables run past the end of the card or image: "
                "it is cut short, or its boot record is damaged."
            )

    def _usage(self) -> Usage:
        heap, space = self._files.heap, self._files.space
        return Usage(len(heap.present) * heap.cluster_size, space.available() * heap.cluster_size)

    def _has_room(self, directory: Entry, sizes: Sequence[int]) -> bool:
        return self._files.space.find(sum(map(self._files.heap.clusters_for, sizes))) is not None

    def _require_name(self, name: str) -> None:
        encode_name(name)

    def _used_sectors(self) -> Iterator[range]:
        heap = self._files.heap
        yield from self._table_sectors()
        yield from map(heap.sectors, self._files.space.in_use())
        yield range(heap.sectors(heap.present).stop, self._device.sectors)

    def _check(self) -> Iterator[Problem]:
        check = Check(self._files, self._renew_alias)
        yield from check.problems()
        yield from self._check_tables(check.sound)

    def _renew_alias(self, path: str) -> None:
        place = self._place(path)
        if place.old:
            self._rename(place.old, place._replace(old=None))

    def repair(self) -> list[Problem]:
        """Mend each problem that has a remedy, and return those that are left."""
        left = super().repair()
        self._settle()
        self._files = self._mount()  # the fixes went round the indexes
        return left

    def _fold(self, name: str) -> str:
        return self._files.codec.fold(name)

    def _root(self) -> Entry:
        return Entry("/", "", is_dir=True, _identity=self._files.layout.root.first)

    def _children(self, directory: Entry) -> Iterable[Entry]:
        try:  # the caller of a walk may have changed the volume since it was given this entry
            current = self._require_directory(self._resolve(directory.path))
        except (FileNotFoundError, NotADirectoryError):
            return ()
        index = self._files.directory(current._ref)
        return (self._entry(current, index, node) for node in index.nodes())

    def _child(self, directory: Entry, name: str) -> Entry | None:
        index = self._files.directory(directory._ref)
        node = index.find(name)
        return self._entry(directory, index, node) if node else None

    def _entry(self, parent: Entry, index: Directory, node: Node) -> Entry:
        path, is_dir = self._join(parent, node.name), node.is_dir
        return Entry(
            path,
            node.name,
            0 if is_dir else node.extent.size or 0,
            is_dir,
            node.modified,
            short_name=node.alias,
            attributes=_LETTERS[node.attributes & _SETTABLE],
            _identity=node.extent.first if is_dir else None,
            _ref=Ref(index, node, path),
        )

    def _body(self, entry: Entry) -> FileBody:
        return ClusterBody(self._files, entry._ref)

    def _store(self, place: Place, source: Source, details: Details) -> None:
        if place.old:
            self._replace(place.old._ref, source, details)
            self._warn_if_alias(place.name, place.old)
            return
        files = self._files
        directory, path, raw = self._new_entry(place, files.codec.blank(details.modified))
        with (
            files.reserving(directory, path, files.heap.clusters_for(source.size)) as chain,
            files.room_for(directory, path, raw) as slot,
        ):
            self._fill(chain, source)
        change = Change(files.extent(chain, source.size), details.modified, ARCHIVE)
        directory.insert(slot, files.codec.amended(raw, change))

    def _replace(self, ref: Ref, source: Source, details: Details) -> None:
        files = self._files
        self._prepare_entry(ref)
        old, count = files.disposable(ref), files.heap.clusters_for(source.size)
        if files.space.find(count) is None and count <= files.space.available() + len(old):
            if not details.in_place:
                raise no_room_to_replace(ref.path)
            files.amend(ref, Change(Extent()))
            files.space.release(old)
            old = Chain()
        with files.reserving(ref.directory, ref.path, count) as chain:
            self._fill(chain, source)
        extent = files.extent(chain, source.size)
        files.amend(ref, Change(extent, details.modified, ref.node.attributes | ARCHIVE))
        files.space.release(old)

    def _warn_if_alias(self, name: str, replaced: Entry) -> None:
        if self._fold(name) != self._fold(replaced.name):
            logging.getLogger(__name__).warning(
                "%s is the 8.3 name of %s, so that file was replaced.", name, replaced.path
            )

    def _fill(self, chain: Chain, source: Source) -> None:
        region = self._files.heap.region(chain)
        for offset in range(0, source.size, CHUNK):
            region.write(offset, source.read(CHUNK), at_end=True)

    def _mkdir(self, place: Place, modified: datetime) -> None:
        files, size = self._files, self._files.heap.cluster_size
        directory, path, raw = self._new_entry(place, files.codec.blank(modified))
        with (
            files.reserving(directory, path, 1) as chain,
            files.room_for(directory, path, raw) as slot,
        ):
            dots = files.codec.dots(chain.first, files.layout.dot_dot(directory.slots), modified)
            region = files.heap.region(chain)
            region.zero(0, size)
            region.write(0, dots, at_end=True)
        change = Change(files.extent(chain, size), modified, DIRECTORY)
        directory.insert(slot, files.codec.amended(raw, change))

    def _remove(self, entry: Entry) -> None:
        ref: Ref = entry._ref
        self._files.prepare(ref.directory)
        chain = self._files.disposable(ref)
        ref.directory.erase(ref.node)
        self._dispose(ref, chain)

    def _dispose(self, ref: Ref, chain: Chain) -> None:
        self._files.space.release(chain)
        if ref.node.is_dir and chain:
            self._files.forget_directory(chain.first)

    def _rename(self, entry: Entry, place: Place) -> None:
        ref: Ref = entry._ref
        files, node = self._files, ref.node
        self._prepare_entry(ref)
        if node.is_dir:
            files.prepare(files.directory(ref))
        if place.old:
            self._move_over(ref, place.old._ref)
            self._warn_if_alias(place.name, place.old)
            return
        directory, path, raw = self._new_entry(place, node.raw, ref)
        raw = files.codec.amended(raw, Change())
        in_reach = directory is ref.directory and len(raw) <= len(node.raw)
        if in_reach and fits_one_sector(node.slot, len(node.raw) // SLOT):
            directory.slots.write(node.slot, raw + files.codec.vacated(node.raw[len(raw) :]))
            directory.forget(node)
            directory.remember(node.slot, raw)
            return
        with files.room_for(directory, path, raw) as slot:
            marked = files.codec.amended(raw, Change(mark=Mark.ARRIVING))
        files.amend(ref, Change(mark=Mark.LEAVING))
        directory.slots.insert(slot, marked)
        self._leave(ref, directory)
        directory.remember(slot, marked)  # only now, since it may have the old entry's names
        directory.slots.replace(slot, marked, raw)

    def _move_over(self, ref: Ref, target: Ref) -> None:
        """Give an existing entry the contents of another, which makes it one write."""
        files, node = self._files, ref.node
        self._prepare_entry(target)
        old = files.disposable(target)
        files.amend(ref, Change(mark=Mark.LEAVING))
        files.amend(target, Change(node.extent, node.modified, node.attributes, Mark.ARRIVING))
        self._leave(ref, target.directory)
        files.amend(target, Change())
        self._dispose(target, old)

    def _leave(self, ref: Ref, new_parent: Directory) -> None:
        if ref.node.is_dir:
            inner = self._files.directory(ref).slots
            point_dot(inner, DOT_DOT_SLOT, self._files.layout.dot_dot(new_parent.slots))
        ref.directory.erase(ref.node)

    def _set_modified(self, entry: Entry, modified: datetime) -> None:
        self._prepare_entry(entry._ref)
        self._files.amend(entry._ref, Change(modified=modified))

    def _set_attributes(self, entry: Entry, attributes: str) -> None:
        self._prepare_entry(entry._ref)
        bits = sum(ATTRIBUTE_BITS[letter] for letter in set(attributes))
        fixed = entry._ref.node.attributes & ~_SETTABLE
        self._files.amend(entry._ref, Change(attributes=fixed | bits))

    def _label_entry(self) -> Special | None:
        specials = self._files.directory(None).specials
        return next((item for item in specials if item.role is Role.LABEL), None)

    def _put_label_entry(self, raw: bytes | None) -> None:
        root = self._files.directory(None)
        self._files.prepare(root)
        old = self._label_entry()
        if old and raw:
            root.slots.write(old.slot, raw)
            root.forget(old)
            root.remember(old.slot, raw)
        elif old:
            root.erase(old)
        elif raw:
            with self._files.room_for(root, "/", raw) as slot:
                pass
            root.insert(slot, raw)

    def _prepare_entry(self, ref: Ref) -> None:
        if ref.node.damage:  # a rewrite would hide the damage behind a good checksum
            raise damaged(ref.path, ref.node.damage)
        self._files.prepare(ref.directory)

    def _new_entry(
        self, place: Place, raw: bytes, moving: Ref | None = None
    ) -> tuple[Directory, str, bytes]:
        """Name an entry for `place`, and return it after its directory and its path."""
        self._require_name(place.name)
        directory = self._files.directory(place.directory._ref)
        self._files.prepare(directory)
        leaving = moving.node if moving and moving.directory is directory else None
        raw = self._files.codec.named(raw, place.name, directory.aliases(leaving, self._expected))
        return directory, self._join(place.directory, place.name), raw
