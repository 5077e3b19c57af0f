"""The changes that FAT and exFAT have in common."""

import errno
import logging
from collections.abc import Collection, Container, Sequence
from datetime import datetime

from sdpi.errors import SdpiError, os_error
from sdpi.formats.clusters import room
from sdpi.formats.clusters.chain import Chain
from sdpi.formats.clusters.directory import Directory, Ref
from sdpi.formats.clusters.entries import (
    ARCHIVE,
    ATTRIBUTE_BITS,
    DIRECTORY,
    SLOT,
    Aliases,
    Change,
    Extent,
    Mark,
    NewEntry,
    Role,
    Special,
    measure_name,
)
from sdpi.formats.clusters.heap import damaged
from sdpi.formats.clusters.moves import point_dot
from sdpi.formats.clusters.reading import SETTABLE, ClusterReader
from sdpi.formats.clusters.slots import fits_one_sector
from sdpi.volume.driver import no_room_to_replace
from sdpi.volume.source import Incoming, Source
from sdpi.volume.values import Arrival, Details, Entry, Place

_REFUSALS = (errno.EINVAL, errno.ENAMETOOLONG, errno.ENOSPC)  # each comes before the first write


class ClusterDriver(ClusterReader):
    """Adds the changes, each in an order that survives a power cut."""

    _expected: Container[str] = ()

    def expect(self, paths: Collection[str]) -> None:
        # A file whose alias was the name of a later one would be replaced by it.
        self._expected = {self.fold(path.rpartition("/")[2]) for path in paths if "~" in path}

    def require_room(self, batch: Sequence[Arrival]) -> None:
        room.require_room(self.files, batch)

    def require_name(self, name: str) -> None:
        measure_name(name)

    def store(self, place: Place, source: Source, details: Details) -> None:
        if place.old:
            self._replace(place.old.ref, source, details)
            self._warn_if_alias(place.name, place.old)
        else:
            self._create(place.directory, [Incoming(place.name, source, details.modified)])

    def store_together(self, directory: Entry, incoming: Sequence[Incoming]) -> bool:
        names = [file.name for file in incoming]
        # A name with a tilde may be the alias that an earlier one is about to get.
        if "~" in "".join(names) or not self.files.directory(directory.ref).are_free(names):
            return False
        try:
            self._create(directory, incoming)
        except OSError as error:
            if isinstance(error, SdpiError) or error.errno not in _REFUSALS:
                raise
            return False
        return True

    def _create(self, parent: Entry, incoming: Sequence[Incoming]) -> None:
        """Write all of the data, then its place in the tables, and then the entries."""
        files, heap = self.files, self.files.heap
        directory, path = files.directory(parent.ref), self.join(parent, incoming[0].name)
        lengths = [files.codec.slots_for(file.name) for file in incoming]
        counts = [heap.clusters_for(file.source.size) for file in incoming]
        files.prepare(directory)
        with files.room_for(directory, path, lengths, sum(counts)) as (slots, chain):
            parts = chain.divided(counts)
            for runs, file in zip(parts, incoming, strict=True):
                heap.fill(runs, file.source)
        are_contiguous, entries = files.space.commit_parts(chain, parts), []
        for file, runs, contiguous in zip(incoming, parts, are_contiguous, strict=True):
            first, size = runs[0].start if runs else 0, file.source.size
            extent = Extent(first, size, size, contiguous)
            entries.append(NewEntry(file.name, file.modified, ARCHIVE, extent))
        directory.create(zip(slots, entries, strict=True), self._expected)

    def _replace(self, ref: Ref, source: Source, details: Details) -> None:
        files = self.files
        self._prepare_entry(ref)
        old, count = files.disposable(ref), files.heap.clusters_for(source.size)
        if files.space.find(count) is None and count <= files.space.available() + len(old):
            if not details.in_place:
                raise no_room_to_replace(ref.path)
            files.amend(ref, Change(Extent()))
            files.space.release(old)
            old = Chain()
        with files.reserving(ref.directory, ref.path, count) as chain:
            files.heap.fill(chain.runs(), source)
        extent = files.extent(chain, source.size)
        files.amend(ref, Change(extent, details.modified, ref.node.attributes | ARCHIVE))
        files.space.release(old)

    def _warn_if_alias(self, name: str, replaced: Entry) -> None:
        if self.fold(name) != self.fold(replaced.name):
            logging.getLogger(__name__).warning(
                "%s is the 8.3 name of %s, so that file was replaced.", name, replaced.path
            )

    def mkdir(self, place: Place, modified: datetime) -> None:
        files, size = self.files, self.files.heap.cluster_size
        directory = files.directory(place.directory.ref)
        path, length = self.join(place.directory, place.name), files.codec.slots_for(place.name)
        files.prepare(directory)
        with files.room_for(directory, path, [length], 1) as ([slot], chain):
            dots = files.codec.dots(chain.first, files.layout.dot_dot(directory.slots), modified)
            region = files.heap.region(chain)
            region.zero(0, size)
            region.write(0, dots, at_end=True)
        entry = NewEntry(place.name, modified, DIRECTORY, files.extent(chain, size))
        directory.create([(slot, entry)], self._expected)

    def remove(self, entry: Entry) -> None:
        ref: Ref = entry.ref
        self.files.prepare(ref.directory)
        chain = self.files.disposable(ref)
        chain.extend(self.files.side_clusters(ref).runs())
        ref.directory.erase(ref.node)
        self._dispose(ref, chain)

    def _dispose(self, ref: Ref, chain: Chain) -> None:
        self.files.space.release(chain)
        if ref.node.is_dir and chain:
            self.files.forget_directory(chain.first)

    def rename(self, entry: Entry, place: Place) -> None:
        ref: Ref = entry.ref
        files, node = self.files, ref.node
        self._prepare_entry(ref)
        if node.is_dir:
            files.prepare(files.directory(ref))
        if place.old:
            self._move_over(ref, place.old.ref)
            self._warn_if_alias(place.name, place.old)
            return
        directory = files.directory(place.directory.ref)
        raw = files.codec.amended(self._renamed(ref, directory, place.name), Change())
        files.prepare(directory)
        in_reach = directory is ref.directory and len(raw) <= len(node.raw)
        if in_reach and fits_one_sector(node.slot, len(node.raw) // SLOT):
            directory.slots.write(node.slot, raw + files.codec.vacated(node.raw[len(raw) :]))
            directory.forget(node)
            directory.remember(node.slot, raw)
            return
        path = self.join(place.directory, place.name)
        with files.room_for(directory, path, [len(raw) // SLOT]) as ([slot], _):
            marked = files.codec.amended(raw, Change(mark=Mark.ARRIVING))
        files.amend(ref, Change(mark=Mark.LEAVING))
        directory.slots.insert(slot, marked)
        self._leave(ref, directory)
        directory.remember(slot, marked)  # only now, since it may have the old entry's names
        directory.slots.replace(slot, marked, raw)

    def _move_over(self, ref: Ref, target: Ref) -> None:
        """Put an entry into the slots of another, which makes it one write."""
        files, slots, slot = self.files, target.directory.slots, target.node.slot
        self._prepare_entry(target)
        old, before = files.disposable(target), slots.node_at(slot).raw
        if not (moved := files.codec.in_place_of(ref.node.raw, before)):
            message = (
                f"This has extra fields that cannot move onto {target.path}. Remove that first"
            )
            raise os_error(errno.ENOTSUP, ref.path, message)
        marked = files.codec.amended(moved, Change(mark=Mark.ARRIVING))
        files.amend(ref, Change(mark=Mark.LEAVING))
        slots.replace(slot, before, marked)
        target.directory.count_start(target.node.extent, -1)
        target.directory.count_start(ref.node.extent, 1)
        self._leave(ref, target.directory)
        slots.replace(slot, marked, files.codec.amended(moved, Change()))
        self._dispose(target, old)

    def _leave(self, ref: Ref, new_parent: Directory) -> None:
        if ref.node.is_dir:
            inner = self.files.directory(ref).slots
            point_dot(inner, Role.DOT_DOT, self.files.layout.dot_dot(new_parent.slots))
        ref.directory.erase(ref.node)

    def set_modified(self, entry: Entry, modified: datetime) -> None:
        self._prepare_entry(entry.ref)
        self.files.amend(entry.ref, Change(modified=modified))

    def set_attributes(self, entry: Entry, attributes: str) -> None:
        self._prepare_entry(entry.ref)
        bits = sum(ATTRIBUTE_BITS[letter] for letter in set(attributes))
        fixed = entry.ref.node.attributes & ~SETTABLE
        self.files.amend(entry.ref, Change(attributes=fixed | bits))

    def label_entry(self) -> Special | None:
        specials = self.files.directory(None).specials
        return next((item for item in specials if item.role is Role.LABEL), None)

    def put_label_entry(self, raw: bytes | None) -> None:
        root = self.files.directory(None)
        self.files.prepare(root)
        old = self.label_entry()
        if old and raw:
            raw = self.files.codec.vacated(old.raw[:-SLOT]) + raw  # its long form, if it had one
            root.slots.write(old.slot, raw)
            root.forget(old)
            root.remember(old.slot, raw)
        elif old:
            root.erase(old)
        elif raw:
            with self.files.room_for(root, "/", [len(raw) // SLOT]) as ([slot], _):
                pass
            root.insert(slot, raw)

    def _prepare_entry(self, ref: Ref) -> None:
        if ref.node.damage:  # a rewrite would hide the damage behind a good checksum
            raise damaged(ref.path, ref.node.damage)
        self.files.prepare(ref.directory)

    def _renamed(self, ref: Ref, directory: Directory, name: str) -> bytes:
        """Return an entry's slots as they will be in `directory`."""
        leaving = ref.node if ref.directory is directory else None
        aliases = directory.aliases(leaving, self._expected)
        if self._keeps_its_names(ref, name, aliases):
            return ref.node.raw
        self.require_name(name)
        return self.files.codec.named(ref.node.raw, name, aliases)

    def _keeps_its_names(self, ref: Ref, name: str, aliases: Aliases) -> bool:
        """Tell whether the stored names can move unchanged, in whatever code page they are."""
        stored = ref.directory.slots.node_at(ref.node.slot)
        if name != stored.name or self.files.codec.has_bad_alias(stored):
            return False
        return not (stored.alias and aliases.is_taken(self.fold(stored.alias)))
