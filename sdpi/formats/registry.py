"""The list of formats, and the search for their volumes on a card."""

from collections.abc import Iterator, Mapping
from importlib import import_module
from typing import NamedTuple

from sdpi.block.device import BlockDevice
from sdpi.block.layers import ReadOnly, Window
from sdpi.block.partitions import read_table
from sdpi.block.spans import overlap
from sdpi.errors import InputError, UnknownFormatError
from sdpi.formats.volume import Volume


class Format(NamedTuple):
    names: tuple[str, ...]
    home: str  # module and class
    #: The first sector holds one of these, if any are given. It spares a Pi Zero the import.
    clues: tuple[bytes, ...] = ()

    def load(self) -> type[Volume]:
        module, _, name = self.home.partition(":")
        driver: type[Volume] = getattr(import_module(f"sdpi.formats.{module}"), name)
        return driver


FORMATS = (
    Format(("memsds",), "memsds:MemSdsVolume", (b"MEMSDS",)),
    Format(("sfs",), "sfs:SfsVolume", (b"\xbb\x66",)),
    Format(("memdisk",), "memdisk:MemDiskVolume", (b"MEM\x00", b"MEM\x01")),
    Format(("mat",), "mat:MatVolume", (b"MAT", b"TAM")),
    Format(("exfat",), "exfat:ExfatVolume", (b"EXFAT",)),
    Format(("fat12", "fat16", "fat32"), "fat:FatVolume"),  # last: it has no sure signature
)
FORMAT_NAMES = tuple(name for entry in FORMATS for name in entry.names)


class Found(NamedTuple):
    """A volume that has been recognised, and not yet opened."""

    number: int
    window: Window
    driver: type[Volume]

    @property
    def span(self) -> range:
        return range(self.window.start, self.window.start + self.window.sectors)

    @property
    def name(self) -> str:
        """The format's name, as far as it is known without opening the volume."""
        home = f":{self.driver.__name__}"
        names = next(entry.names for entry in FORMATS if entry.home.endswith(home))
        return names[0].rstrip("0123456789")


def driver_for(name: str) -> type[Volume]:
    """Return the class that implements a format."""
    for entry in FORMATS:
        if name in entry.names:
            return entry.load()
    raise InputError(f"There is no format {name!r}. Choose from {', '.join(FORMAT_NAMES)}.")


def default_size(name: str) -> int:
    """Return the size of an image made for this format when the user names none."""
    size = driver_for(name)._default_size
    return size if isinstance(size, int) else size[name]


def find_volumes(device: BlockDevice) -> Iterator[Found]:
    """Yield the card's volumes, the default one first, reading no more than is asked for."""
    taken = set()
    table = read_table(device)
    claimed = [partition.span for partition in table.partitions] if table else []
    for partition in table.partitions if table else ():
        window = Window(device, partition.start, partition.sectors)
        if driver := _recognise(window):
            taken.add(partition.index)
            yield Found(partition.index, window, driver)
    if not taken and (driver := _recognise(Window(device))) and not driver._virtual_disks:
        taken.add(0)
        claimed.append(range(device.sectors))
        yield Found(0, Window(device), driver)
    # Firmware formats a virtual disk without touching sector 0, so they can stand beside others.
    for found in find_virtual_disks(device):
        if found.number in taken:
            continue
        if any(overlap(found.span, span) for span in claimed):
            reason = (
                f"Mem-SDS disk {found.number} lies inside another volume, which a write could "
                "ruin. Copy what you need from both, then run `sdpi format memsds`."
            )
            window = Window(ReadOnly(device, reason), found.span.start, len(found.span))
            found = found._replace(window=window)
        yield found


def find_virtual_disks(device: BlockDevice) -> Iterator[Found]:
    """Yield the Mem-SDS disks, which no table lists."""
    driver = driver_for("memsds")
    for number, place in enumerate(driver._virtual_disks):
        window = Window(device, place.start, len(place))
        if window.sectors and driver._detect(window):
            yield Found(number, window, driver)


def find_volume(device: BlockDevice, index: int | None = None) -> Found:
    """Return the volume with this number, or the first."""
    others = []
    for found in find_volumes(device):
        if index in (None, found.number):
            return found
        others.append(str(found.number))
    if others:
        raise UnknownFormatError(f"There is no volume {index}. Choose from: {', '.join(others)}.")
    raise UnknownFormatError(
        "The card is blank, or in a format that sdpi does not know. "
        "`sdpi info` shows what is there, and `sdpi format` prepares it."
    )


def open_volume(
    device: BlockDevice, index: int | None = None, areas: Mapping[int, BlockDevice] | None = None
) -> Volume:
    """Open a volume on any block device. Close it before the device."""
    found = find_volume(device, index)
    return found.driver(found.window, areas)


def _recognise(window: Window) -> type[Volume] | None:
    if not window.sectors:
        return None
    first = window.read(0)
    for entry in FORMATS if any(first) else ():
        if not entry.clues or any(clue in first for clue in entry.clues):
            driver = entry.load()
            if driver._detect(window):
                return driver
    return None
