"""Turn a file into a memory image, whichever form it has."""

import logging
import os
from collections.abc import Callable
from dataclasses import dataclass
from io import BytesIO

from sdpi.arguments import as_optional_integer, wrong_type
from sdpi.errors import InputError
from sdpi.tasks.hostfiles import STANDARD_STREAM, HostPath, as_host_path, reading
from sdpi.tasks.images import headers
from sdpi.tasks.images.image import MemoryImage
from sdpi.tasks.images.record_text import holds_records
from sdpi.tasks.images.records import no_data, read_records
from sdpi.tasks.images.runs import ClashError, Pieces
from sdpi.tasks.images.writing import wants_records

LARGEST_FILE = 64 << 20
BINARY_SUFFIXES = (".bin", ".rom")
_CHUNK = 1 << 16

#: Finds the address, and any entry point, for a binary file that was given none.
Fallback = Callable[[], tuple[int, int | None] | None]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Options:
    """What the user said about reading an image. `read_image` describes each field."""

    address: int | None = None
    span: range | None = None
    patches: bool = False
    program: bool | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "address", as_optional_integer("address", self.address))
        if self.span is not None and not (isinstance(self.span, range) and self.span.step == 1):
            raise wrong_type("span", "a range", self.span, "Write range(0x1800, 0x2000).")
        if self.span is not None and self.span.start >= self.span.stop:
            raise InputError(
                f"span is {self.span}, which is empty. Write range(start, start + size)."
            )


@dataclass(frozen=True)
class ImageFile:
    """A file's contents, not yet interpreted."""

    name: str
    content: bytes
    has_records: bool
    path: str | None = None  # on the host, if it came from a file there

    @classmethod
    def read(cls, path: HostPath) -> "ImageFile":
        """Read a host file. Its extension tells its form, or else its content does."""
        name = "standard input" if path == STANDARD_STREAM else os.fspath(path)
        buffer = BytesIO()
        with reading(path) as file:
            if path != STANDARD_STREAM:
                require_memory_sized(name, os.path.getsize(path))
            while chunk := file.read(_CHUNK):  # a pipe does not know its size
                buffer.write(chunk)
                require_memory_sized(name, buffer.tell())
        content = buffer.getvalue()
        is_binary = headers.suffix_of(name) in BINARY_SUFFIXES
        has_records = wants_records(name) or (not is_binary and holds_records(content))
        return cls(name, content, has_records, None if path == STANDARD_STREAM else name)

    def decode(self, options: Options, fallback: Fallback = lambda: None) -> MemoryImage:
        """Find the address: in the options, in the file, or last of all from `fallback`."""
        if self.has_records and not options.program:
            image = read_records(self.name, self.content, options.span, options.patches)
        elif headed := self._header(options):
            image = self._unpack(headed, options)
        else:
            return self._place(options, fallback)
        return image if options.address is None else image.moved_to(options.address)

    def _header(self, options: Options) -> headers.Headed | None:
        if options.program is False:
            return None
        headed = headers.recognise(self.name, self.content)
        if options.program:
            return headed or headers.program(self.name, self.content)
        if headed and options.address is not None:
            log.warning(
                "%s is %s, and begins with its load address, 0x%04X. That header was kept as "
                "data. Leave out --address to use it, or add --program to remove it.",
                self.name,
                headed.kind,
                headed.address,
            )
            return None
        return headed

    def _unpack(self, headed: headers.Headed, options: Options) -> MemoryImage:
        pieces = Pieces(options.span)
        for address, data in headed.parts:
            pieces.add(address, data)
        if not pieces:
            raise no_data(self.name, options.span)
        try:
            return MemoryImage.from_runs(pieces.join(options.patches), headed.entry_point)
        except ClashError as clash:
            raise InputError(
                f"{self.name} gives address 0x{clash.address:04X} two values. "
                "To let the later one win, add --patches."
            ) from None

    def _place(self, options: Options, fallback: Fallback) -> MemoryImage:
        if not self.content:
            raise no_data(self.name, None)
        doubt = None if options.program is False else self._doubt()
        if options.address is not None:
            address, entry_point = options.address, None
        elif not doubt and (found := fallback()):
            address, entry_point = found
        else:
            raise InputError(f"{doubt} Or add --raw and --address." if doubt else self._advice())
        if doubt:
            log.warning("Every byte was taken as data, but %s", doubt)
        span = options.span or range(address, address + len(self.content))
        start = max(address, span.start)
        if not (data := self.content[start - address : max(0, span.stop - address)]):
            raise no_data(self.name, options.span)
        return MemoryImage(start, data, entry_point)

    def _doubt(self) -> str | None:
        """Say why the file is probably not the plain binary that it is being taken for."""
        if holds_records(self.content):
            return f"{self.name} seems to hold Intel HEX or S-records. To use them, name it .hex."
        return headers.conversion_advice(self.name, self.content)

    def _advice(self) -> str:
        first_two = int.from_bytes(self.content[: headers.ADDRESS_BYTES], "little")
        if headers.suffix_of(self.name) == ".com":
            return (
                f"If {self.name} begins with its load address (0x{first_two:04X}), as SFS programs "
                "do, add --program or use `sdpi put`. A CP/M program needs --address 0x0100."
            )
        return (
            f"{self.name} is binary, so say where it loads: add --address, or --program if its "
            f"first two bytes (0x{first_two:04X}) are the address. "
            "To copy an ordinary file, use `sdpi put` or `sdpi get`."
        )


def read_image(
    path: HostPath,
    address: int | None = None,
    span: range | None = None,
    *,
    patches: bool = False,
    program: bool | None = None,
) -> MemoryImage:
    """Read Intel HEX, S-records or a binary file.

    `address` places a binary, and moves any other image. `span` keeps only those addresses.
    `patches` lets later records overwrite earlier ones. `program` says whether a binary
    begins with its load address; by default a .prg does.
    """
    options = Options(address, span, patches, program)
    return ImageFile.read(as_host_path("path", path)).decode(options)


def head_of(path: str) -> bytes:
    """Return enough of a host file to tell its form, or nothing if it is a pipe."""
    if not os.path.isfile(path):
        return b""
    with open(path, "rb") as file:
        return file.read(2 * _CHUNK)  # more than the largest file with a 16-bit address


def require_memory_sized(name: str, size: int) -> None:
    if size > LARGEST_FILE:
        raise InputError(f"{name} is over 64 MiB, too large for a memory image. Use put or get.")
