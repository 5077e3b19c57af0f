"""One drive's files: finding them, giving them blocks, and refusing to change a damaged drive."""

import errno
import logging
from collections.abc import Iterator, Sequence
from datetime import datetime
from functools import partial
from weakref import WeakSet

from sdpi.block.device import units_for
from sdpi.block.queue import EntryQueue
from sdpi.errors import DamagedVolumeError, os_error
from sdpi.formats.cpm import names
from sdpi.formats.cpm.body import Body, Contents, padded
from sdpi.formats.cpm.directory import Directory, File
from sdpi.formats.cpm.editor import Editor
from sdpi.formats.cpm.entries import Key, entries_for
from sdpi.formats.cpm.geometry import DataArea
from sdpi.formats.cpm.inspection import Inspection
from sdpi.formats.cpm.stamps import Stamp
from sdpi.volume.driver import no_room_to_replace
from sdpi.volume.source import CHUNK, Source
from sdpi.volume.values import Details


class Files:
    def __init__(self, area: DataArea, queue: EntryQueue) -> None:
        self.area, self.geometry = area, area.geometry
        self.directory = Directory(area, queue)
        self.editor = Editor(self.directory)
        #: None once the directory is known to be sound, since sdpi's changes keep it sound.
        self._inspection: Inspection | None = Inspection(self.editor)
        self._open: WeakSet[Body] = WeakSet()

    def inspect(self) -> Inspection:
        self._inspection = Inspection(self.editor)
        return self._inspection

    def __iter__(self) -> Iterator[Key]:
        return iter(self._inspection.files if self._inspection else self.directory.slots)

    def named(self, user: int, name: str) -> File | None:
        """Find a file by its name as listed, in any case. An exact match comes first."""
        wanted = names.fold(name)
        alike = [k for k in self if k.user == user and names.folded(k.name) == wanted]
        alike.sort(key=lambda key: (names.spell(key.name) != name, key))
        return self[alike[0]] if alike else None

    def find(self, key: Key) -> File | None:
        return self._inspection.files.get(key) if self._inspection else self.directory.file(key)

    def __getitem__(self, key: Key) -> File:
        if file := self.find(key):
            return file
        raise os_error(errno.ENOENT, names.path_of(key))

    def size(self, file: File) -> int:
        return file.counted_size if self._fault(file) else file.exact_size(self.area)

    def free_blocks(self) -> list[int]:
        self.directory.queue.reclaim()
        held = {block for body in self._open for block in body.reserved}
        return [block for block in self.directory.free_blocks() if block not in held]

    def entries_needed(self, size: int) -> int:
        return units_for(size, self.geometry.entry_blocks * self.geometry.block_size) or 1

    def prepare(self) -> Editor:
        """Refuse to change a damaged directory, and finish what a power cut interrupted."""
        if found := self._inspection:
            if found.damage:
                raise DamagedVolumeError(
                    f"{found.damage[0].message} The drive is damaged, so it is read-only: run "
                    f"`sdpi check`. If {self.geometry.name} is not its geometry, give --geometry."
                )
            for problem in found.unfinished:
                logging.getLogger(__name__).warning("%s Repairing that first.", problem.message)
                if problem.fix:
                    problem.fix()
            self._inspection = None
        return self.editor

    def changeable(self, key: Key) -> File | None:
        """Prepare to rewrite or rename a file, and return it if it exists."""
        if self.editor.stamps.is_stamp_file(key):
            reason = "This holds the drive's date stamps, and must stay where it is"
            raise os_error(errno.EPERM, names.path_of(key), reason)
        self.prepare()
        return self.find(key)

    def open(self, file: File) -> Body:
        if fault := self._fault(file):
            raise DamagedVolumeError(f"{file.path} {fault}. Run `sdpi check`.")
        if self._inspection and self._inspection.damage:
            warning = "The directory is damaged, so %s may read wrong. Run `sdpi check`."
            logging.getLogger(__name__).warning(warning, file.path)
        find_blocks, enter = partial(self._find_blocks, file.key), partial(self._enter, file.key)
        body = Body(self.area, file.blocks, self.size(file), find_blocks, enter)
        self._open.add(body)
        return body

    def store(self, key: Key, source: Source, details: Details) -> None:
        old = self.changeable(key)
        count = units_for(source.size, self.geometry.block_size)
        entries, free = self.entries_needed(source.size), self.free_blocks()
        flags, stamp = self._inherited_metadata(old, details.modified)
        if old and (count > len(free) or not self.editor.has_slots(entries, old)):
            own = {b for entry in old.entries.values() for b in entry.blocks(self.geometry) if b}
            slots = len(self.directory.free_slots()) + len(old.entries)
            if count <= len(free) + len(own) and entries <= slots:
                if not details.in_place:
                    raise no_room_to_replace(old.path)
                self.editor.erase(old)
        contents = Contents(self.area, self._find_blocks(key, count, count))
        self.editor.require_slots(key, entries, self.find(key))
        for offset in range(0, source.size, CHUNK):
            contents.write(offset, padded(source.read(CHUNK)))
        new = entries_for(key, flags, contents.blocks, source.size, self.geometry)
        self.editor.store(new, stamp, is_new=old is None)

    def _find_blocks(self, key: Key, total: int, count: int) -> list[int]:
        old = self.changeable(key)
        entries = self.entries_needed(total * self.geometry.block_size)
        if count and old and entries - len(old.entries) > len(self.directory.free_slots()):
            self.editor.require_slots(key, entries, old)
        if len(free := self.free_blocks()[:count] if count else []) < count:
            reason = "No space left on this drive"
            if self.area.is_cut_short:
                size = self.geometry.offset + self.geometry.size
                reason += f". Its image ends early: `truncate -s {size}` makes a whole drive of it"
            raise os_error(errno.ENOSPC, names.path_of(key), reason)
        return free

    def _enter(self, key: Key, blocks: Sequence[int], size: int) -> None:
        flags, stamp = self._inherited_metadata(self.changeable(key), datetime.now())
        self.editor.store(entries_for(key, flags, blocks, size, self.geometry), stamp)

    def _inherited_metadata(self, old: File | None, modified: datetime) -> tuple[int, Stamp]:
        """Return the attributes and the stamp for a file's new contents, with Archived cleared."""
        if old is None:
            return 0, Stamp.created(modified)
        stamp = self.editor.stamps.read(old.head).updated(modified)
        return old.flags & ~names.ATTRIBUTES["A"], stamp

    def _fault(self, file: File) -> str | None:
        return self._inspection.faults.get(file.key) if self._inspection else None
