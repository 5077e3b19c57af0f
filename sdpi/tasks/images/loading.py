"""Fetch a memory image from a volume."""

import logging
import os
from dataclasses import replace

from sdpi.errors import InputError
from sdpi.tasks.copy.selecting import require_volume
from sdpi.tasks.hostfiles import replacing
from sdpi.tasks.images import headers
from sdpi.tasks.images.image import MemoryImage
from sdpi.tasks.images.plain_copies import address_of
from sdpi.tasks.images.reading import ImageFile, Options, require_memory_sized
from sdpi.tasks.images.record_text import RecordText, holds_records
from sdpi.tasks.images.writing import wants_records, write_image
from sdpi.volume import Volume
from sdpi.volume.paths import CardPath

log = logging.getLogger(__name__)


def load(
    volume: Volume,
    name: CardPath,
    *,
    address: int | None = None,
    span: range | None = None,
    patches: bool = False,
) -> MemoryImage:
    """Fetch a memory image with its address. The options are those of `read_image`."""
    require_volume(volume)
    return Stored(volume, name).image(Options(address, span, patches))


def load_to_file(volume: Volume, name: CardPath, out: str, options: Options) -> None:
    """Write an image to the host. `options.program` puts its address in front of a binary."""
    stored, program = Stored(volume, name), options.program
    options = replace(options, program=None)
    if not (stored.has_address or wants_records(out) or program or options.span):
        if (headed := stored.header) and headers.suffix_of(out) != headers.suffix_of(stored.name):
            log.warning(
                "%s is %s, so %s begins with its load address, 0x%04X. A .hex file separates them.",
                stored.name,
                headed.kind,
                out,
                headed.address,
            )
        with replacing(out) as file:  # binary to binary, for which no address is needed
            file.write(stored.file.content)
        return
    write_image(stored.image(options), out, program=bool(program))
    expects_header = headers.is_prg(out) or volume.is_program(os.path.basename(out))
    if expects_header and program is None:
        other_way = ", or use `sdpi get`" if volume.is_program(stored.name) else ""
        log.warning("%s lacks the load address in front. Add --program%s.", out, other_way)


class Stored:
    """A file on a card, with what the card says about its address."""

    def __init__(self, volume: Volume, path: CardPath) -> None:
        with volume.lock:
            self.entry = entry = volume.stat(path)
            require_memory_sized(entry.path, entry.size)
            content = volume.read_file(entry)
            self.address = address_of(volume, entry)
        self.name = entry.path
        self._looks_like_records = not self.address and (  # `put` gives address 0
            RecordText(content).has_records()
            if wants_records(entry.name)
            else holds_records(content)
        )
        self.file = ImageFile(self.name, content, self.address is None and self._looks_like_records)

    @property
    def has_address(self) -> bool:
        """Whether the directory or the file's records give one. A header does not count."""
        return self.address is not None or self.file.has_records

    @property
    def header(self) -> headers.Headed | None:
        return headers.recognise(self.name, self.file.content)

    def image(self, options: Options) -> MemoryImage:
        if self.address is None:
            return self.file.decode(options)
        if self._looks_like_records:
            log.warning(
                "%s holds Intel HEX or S-records as text, and is loaded as that text. "
                "To store the code instead, `sdpi get` it and then `sdpi save` it.",
                self.name,
            )
        image = MemoryImage(self.address, self.file.content, self.entry.exec or None)
        if options.span is not None:
            placed = Options(self.address, options.span, program=False)
            part = self.file.decode(placed)
            image = MemoryImage(part.address, part.data, image.entry_point)
        return image if options.address is None else image.moved_to(options.address)


def placement_of(volume: Volume, path: str) -> tuple[int, int | None] | None:
    """Return the address and the entry point of the image at `path`, if there is one."""
    if not volume.exists(path):
        return None
    if (entry := volume.stat(path)).load is not None:
        return entry.load, entry.exec or None
    try:
        image = load(volume, entry, patches=True)
    except InputError:  # not an image
        return None
    return image.address, image.entry_point
