"""What FAT and exFAT have in common in describing a volume, and listing and opening its files."""

import errno
import logging
from abc import abstractmethod
from collections.abc import Iterable, Iterator

from sdpi.block.layers import ReadOnly, Window
from sdpi.errors import DamagedVolumeError, os_error
from sdpi.formats.clusters.body import ClusterBody
from sdpi.formats.clusters.check import Check, unless_guessing
from sdpi.formats.clusters.directory import Directory, Ref
from sdpi.formats.clusters.entries import (
    ATTRIBUTE_BITS,
    Node,
)
from sdpi.formats.clusters.heap import damaged
from sdpi.formats.clusters.salvage import readable_part
from sdpi.formats.clusters.store import Store
from sdpi.volume import paths
from sdpi.volume.driver import Driver, FileBody
from sdpi.volume.values import Entry, Problem, Settings, Usage

RESCUE = "Copy the card with `sdpi backup` before you try a recovery tool."
_BACKUP_BOOT_SECTORS = (6, 12)  # FAT32's and exFAT's
SETTABLE = sum(ATTRIBUTE_BITS.values())
_LETTERS = {
    bits: "".join(letter for letter, bit in ATTRIBUTE_BITS.items() if bits & bit)
    for bits in range(SETTABLE + 1)
}


def spell_serial(serial: int) -> str:
    return f"{serial >> 16:04X}-{serial & 0xFFFF:04X}"


class ClusterReader(Driver):
    """A subclass reads its boot record, and builds the store from it."""

    has_directories = True
    format_options = frozenset({"cluster_size", "no_partition_table"})
    fits_partition = True
    can_shrink = True

    def __init__(self, device: Window, settings: Settings) -> None:
        super().__init__(device, settings)
        self._doubt: str | None = None
        self.files = self.mount()

    @classmethod
    def signature_copies(cls, device: Window) -> Iterable[int]:
        first = device.read(0)
        return [n for n in _BACKUP_BOOT_SECTORS if n < device.sectors and device.read(n) == first]

    @abstractmethod
    def mount(self) -> Store:
        """Read the volume afresh."""

    @abstractmethod
    def table_sectors(self) -> list[range]:
        """Name the sectors in front of the clusters that matter."""

    @abstractmethod
    def check_tables(self, sound: bool) -> Iterator[Problem]:
        """Check the format's own structures. `sound` says that every file can be followed."""

    def require_tables(self, data_start: int) -> None:
        if data_start > self.device.sectors:
            raise DamagedVolumeError(
                "The volume's tables run past the end of the card or image: "
                f"it is cut short, or its boot record is damaged. {RESCUE}"
            )

    def forbid_writes(self, doubt: str) -> None:
        """Make the volume read-only, for a reason that no repair can remove."""
        self._doubt = f"{doubt} Copy its files with `sdpi get -r`, then run `sdpi format`."
        self.device.below = ReadOnly(self.device.below, self._doubt)
        logging.getLogger(__name__).warning("%s The volume is read-only.", doubt)

    def usage(self) -> Usage:
        heap, space = self.files.heap, self.files.space
        return Usage(len(heap.present) * heap.cluster_size, space.available() * heap.cluster_size)

    def assume_new(self) -> None:
        self.files.space.assume_new()

    def used_sectors(self) -> Iterator[range]:
        heap = self.files.heap
        yield from self.table_sectors()
        yield from map(heap.sectors, self.files.space.in_use())
        yield range(heap.sectors(heap.present).stop, self.device.sectors)

    def check(self) -> Iterator[Problem]:
        check = Check(self.files, self.renew_alias)
        if self._doubt:
            yield Problem("boot-record", self._doubt)
        for problem in (*check.problems(), *self.check_tables(check.sound)):
            self.files.guard.thorough |= not problem.harmless
            yield unless_guessing(problem, not self._doubt)

    def renew_alias(self, path: str) -> None:
        place = paths.place(self, path)
        if place.old:
            self.rename(place.old, place._replace(old=None))

    def reload(self) -> None:
        self.files = self.mount()

    def fold(self, name: str) -> str:
        return self.files.codec.fold(name)

    def root(self) -> Entry:
        return Entry("/", "", is_dir=True, identity=self.files.layout.root.first)

    def children(self, directory: Entry) -> Iterable[Entry]:
        index = self.files.directory(directory.ref)
        return (self._entry(directory, index, node) for node in index.nodes())

    def salvage(self, directory: Entry) -> Iterator[Entry]:
        try:
            self.files.directory(directory.ref).slots.require_whole()
        except DamagedVolumeError:
            if index := readable_part(self.files, directory.ref):
                yield from (self._entry(directory, index, node) for node in index.nodes())
            raise
        yield from self.children(directory)

    def child(self, directory: Entry, name: str) -> Entry | None:
        index = self.files.directory(directory.ref)
        node = index.find(name)
        return self._entry(directory, index, node) if node else None

    def _entry(self, parent: Entry, index: Directory, node: Node) -> Entry:
        path, is_dir = self.join(parent, node.name), node.is_dir
        return Entry(
            path,
            node.name,
            0 if is_dir else node.extent.size or 0,
            is_dir,
            node.modified,
            short_name=node.alias,
            attributes=_LETTERS[node.attributes & SETTABLE],
            identity=node.extent.first if is_dir and node.extent.size != 0 else None,
            ref=Ref(index, node, path),
        )

    def body(self, entry: Entry) -> FileBody:
        return ClusterBody(self.files, entry.ref)

    def file_sectors(self, entry: Entry) -> list[range]:
        """Return a file's sectors in order, if it is safe to overwrite them in place."""
        ref, heap = entry.ref, self.files.heap
        chain, size = self.files.contents(ref, changing=True), ref.node.extent.size
        if not heap.holds(chain, size):
            raise damaged(ref.path, "lies beyond the end of the image")
        if ref.node.extent.valid < size:
            message = (
                "The end of this file was reserved but never written. "
                "Copy it off the card and back first"
            )
            raise os_error(errno.ENOTSUP, ref.path, message)
        return [heap.sectors(run) for run in chain.runs()]
