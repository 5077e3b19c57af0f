"""The MEMDISK driver."""

from collections.abc import Iterable, Iterator
from datetime import datetime

from sdpi.block.device import SECTOR, sectors_for
from sdpi.block.layers import Window
from sdpi.block.spans import complement
from sdpi.errors import DamagedVolumeError, UnknownFormatError
from sdpi.formats.memdisk.accounts import Accounts
from sdpi.formats.memdisk.body import MemDiskFile
from sdpi.formats.memdisk.catalog import Catalog, Node
from sdpi.formats.memdisk.editor import Editor
from sdpi.formats.memdisk.first_memory import find_base
from sdpi.formats.memdisk.formatting import plan_format
from sdpi.formats.memdisk.layout import (
    DIRECTORY,
    LARGEST_VOLUME,
    MAGIC,
    MEMORY,
    OLD_MAGIC,
    SMALLEST_AREA,
    Header,
    Link,
    Signature,
    area_bytes,
    encode_label,
    encode_name,
)
from sdpi.formats.memdisk.memories import Memories, by_memory
from sdpi.volume import dostime
from sdpi.volume.driver import Driver, FileBody
from sdpi.volume.source import Source
from sdpi.volume.values import (
    Details,
    Entry,
    FormatPlan,
    FormatRequest,
    Place,
    Problem,
    Settings,
    Usage,
)


class MemDiskDriver(Driver):
    """A MEM/1 volume in a chip's dump, in several, or on a card."""

    format = "memdisk"
    has_directories = True
    max_file_size = 2**32 - 1
    default_size = LARGEST_VOLUME
    format_options = frozenset({"base", "name", "date"})

    def __init__(self, device: Window, settings: Settings) -> None:
        super().__init__(device, settings)
        self._signature = Signature.unpack(device.read(0))
        if self._signature.magic == OLD_MAGIC:
            raise UnknownFormatError(
                "This is the older MEMDISK, MEM/0, whose layout is unpublished. sdpi reads MEM/1."
            )
        self._memories = Memories(
            device, find_base(device, self.settings.areas), self.settings.areas
        )
        self._catalog = Catalog(self._memories)
        self._writer: Editor | None = None

    @classmethod
    def detect(cls, device: Window) -> bool:
        return device.read(0).startswith((MAGIC, OLD_MAGIC))

    @classmethod
    def plan_format(cls, device: Window, request: FormatRequest) -> FormatPlan:
        return plan_format(device, request)

    def describe(self) -> dict[str, object]:
        header = self._catalog.root.header
        formatted = dostime.unpack(header.date, header.time)
        return {
            "physical_name": self._signature.physical_name.partition(b"\0")[0].decode("latin-1"),
            "base": f"{self._memories.base:04X}",
            "formatted": formatted and formatted.isoformat(),
        }

    def label(self) -> str:
        return self._catalog.root.stored_name.decode("latin-1")

    def set_label(self, label: str) -> None:
        stored = encode_label(label)
        self._editor().set_label(stored)

    def usage(self) -> Usage:
        extents, free = self._room()
        empty = [extents[0][self._catalog.root.span.stop - extents[0].start :], *extents[1:]]
        return Usage(_room_in(a for run in empty for a in by_memory(run)), _room_in(free))

    def length(self) -> int:
        return sectors_for(Accounts(self._catalog).extents[0].stop - self._memories.origin)

    def used_sectors(self) -> Iterator[range]:
        accounts, origin = Accounts(self._catalog), self._memories.origin
        extent = accounts.extents[0]
        # A chip's erased bytes are not zeros, and it is small: a copy keeps it as it is.
        if accounts.faults or accounts.chain_fault or self.device.size <= MEMORY:
            yield range(self.device.sectors)
            return
        for run in complement((area[Link.SIZE :] for area in accounts.chain), extent):
            yield range((run.start - origin) // SECTOR, sectors_for(run.stop - origin))

    def check(self) -> Iterable[Problem]:
        return Accounts(Catalog(self._memories)).problems(self._mend)

    def _mend(self) -> None:
        self._writer = Editor(self._catalog, repair=True)

    def sync(self) -> None:
        for chip in self.settings.areas.values():
            chip.flush()

    def require_name(self, name: str) -> None:
        encode_name(name)

    def root(self) -> Entry:
        return Entry("/", "", is_dir=True, ref=self._catalog.root)

    def children(self, directory: Entry) -> Iterable[Entry]:
        return list(self.salvage(directory))

    def salvage(self, directory: Entry) -> Iterator[Entry]:
        node, superseded = self._catalog.load(directory.ref), self._catalog.superseded
        yield from (self._entry(directory, c) for c in node.children if c.address != superseded)
        if node.fault:
            raise _with_advice(node.fault)

    def child(self, directory: Entry, name: str) -> Entry | None:
        node = self._catalog.load(directory.ref)
        child = node.by_name.get(self.fold(name))
        if child is None and node.fault:
            raise _with_advice(node.fault)
        return self._entry(directory, child) if child else None

    def body(self, entry: Entry) -> FileBody:
        file = self._catalog.load(entry.ref)
        if file.fault and sum(map(area_bytes, file.areas)) < file.header.length:
            raise _with_advice(file.fault)
        return MemDiskFile(file, self._memories, self._editor)

    def store(self, place: Place, source: Source, details: Details) -> None:
        if place.old:
            self._editor().overwrite(place.old.ref, source, details.modified, details.in_place)
        else:
            self._create(place, Header().dated(details.modified), source)

    def mkdir(self, place: Place, modified: datetime) -> None:
        self._create(place, Header(kind=DIRECTORY).dated(modified), Source.of(b""))

    def remove(self, entry: Entry) -> None:
        self._editor().remove(entry.ref)

    def rename(self, entry: Entry, place: Place) -> None:
        victim: Node | None = place.old.ref if place.old else None
        name = victim.stored_name if victim and victim.alias else encode_name(place.name)
        self._editor().move(entry.ref, place.directory.ref, name, victim)

    def set_modified(self, entry: Entry, modified: datetime) -> None:
        self._editor().set_time(entry.ref, modified)

    def _create(self, place: Place, header: Header, source: Source) -> None:
        name = encode_name(place.name)
        self._editor().create(place.directory.ref, name, header, source)

    def _editor(self) -> Editor:
        """The first change reads the whole volume, and finishes any that was interrupted."""
        self._writer = self._writer or Editor(self._catalog)
        return self._writer

    def _room(self) -> tuple[list[range], list[range]]:
        """Return the volume's addresses, and those of them that a new file could take."""
        if self._writer:
            return self._writer.extents, self._writer.space.chain()
        accounts = Accounts(self._catalog)
        if accounts.chain_fault:
            raise DamagedVolumeError(f"{accounts.chain_fault} Run `sdpi check`.")
        return accounts.extents, accounts.unused() if self._catalog.marker else accounts.chain

    def _entry(self, directory: Entry, node: Node) -> Entry:
        is_ambiguous = node.alias or directory.unique_path
        unique_path = f"{directory.locator.rstrip('/')}/{node.alias or node.name}"
        return Entry(
            self.join(directory, node.name),
            node.name,
            0 if node.is_dir else node.header.length,
            node.is_dir,
            dostime.unpack(node.header.date, node.header.time),
            unique_path=unique_path if is_ambiguous else None,
            ref=node,
        )


def _room_in(spans: Iterable[range]) -> int:
    return sum(area_bytes(span) for span in spans if len(span) >= SMALLEST_AREA)


def _with_advice(fault: DamagedVolumeError) -> DamagedVolumeError:
    return DamagedVolumeError(f"{fault} `sdpi check` shows all the damage.")
