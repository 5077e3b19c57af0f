"""A memory image: bytes, and the addresses at which they belong."""

from collections.abc import Iterable, Iterator
from copy import copy
from functools import cached_property
from io import BytesIO
from itertools import islice, pairwise, zip_longest
from typing import Self

from sdpi.arguments import as_bytes, as_integer, as_optional_integer, wrong_type
from sdpi.block.device import Buffer
from sdpi.errors import InputError
from sdpi.tasks.images.runs import ADDRESS_SPACE, Pieces, Runs

MOST_FILLED = 16 << 20
_FILL = b"\xff"  # as an erased EPROM reads
_RANGES_SHOWN = 8


class MemoryImage:
    """Bytes that belong at `address`. `entry_point` is where the program starts, if known."""

    def __init__(self, address: int, data: Buffer, entry_point: int | None = None) -> None:
        view = as_bytes("data", data)
        self._address = _checked("address", as_integer("address", address), len(view))
        self._runs = Runs([self._address], [0, len(view)], bytes(data))
        self._entry_point = as_optional_integer("entry_point", entry_point)
        _checked("entry_point", self._entry_point or 0)

    @classmethod
    def from_parts(
        cls, parts: Iterable[tuple[int, Buffer]], entry_point: int | None = None
    ) -> Self:
        """Make an image with gaps from (address, bytes) pairs. Later ones overwrite earlier."""
        pieces = Pieces()
        for address, data in parts:
            view = as_bytes("data", data)
            pieces.add(_checked("address", as_integer("address", address), len(view)), view)
        if not pieces:
            raise InputError("parts holds no data. Give at least one (address, bytes) pair.")
        return cls.from_runs(pieces.join(patches=True), entry_point)

    @classmethod
    def from_runs(cls, runs: Runs, entry_point: int | None) -> Self:
        image = cls(runs.addresses[0], b"", entry_point)
        image._runs = runs
        return image

    @property
    def address(self) -> int:
        """The lowest address."""
        return self._address

    @property
    def last(self) -> int:
        """The highest address."""
        addresses, bounds, _ = self._runs
        return self._address + addresses[-1] - addresses[0] + bounds[-1] - bounds[-2] - 1

    @property
    def entry_point(self) -> int | None:
        return self._entry_point

    @property
    def size(self) -> int:
        """The number of bytes, not counting gaps."""
        return len(self._runs.content)

    @property
    def gaps(self) -> tuple[range, ...]:
        """The addresses between the parts."""
        return tuple(self.iter_gaps())

    @property
    def data(self) -> bytes:
        """Every byte from `address` to `last`, with FF in the gaps."""
        return self._filled if self.gap_size else self._runs.content

    @property
    def gap_size(self) -> int:
        return self.last + 1 - self.address - self.size

    def parts(self) -> Iterator[tuple[int, bytes]]:
        """Yield the address and the bytes of each stretch between gaps."""
        return ((address, bytes(view)) for address, view in self.views())

    def views(self) -> Iterator[tuple[int, memoryview]]:
        """Yield what `parts` does, without copying."""
        shift = self._address - self._runs.addresses[0]
        return ((address + shift, view) for address, view in self._runs.parts())

    def extents(self) -> Iterator[range]:
        return (range(address, address + len(view)) for address, view in self.views())

    def iter_gaps(self) -> Iterator[range]:
        return (range(low.stop, high.start) for low, high in pairwise(self.extents()))

    def moved_to(self, address: int) -> Self:
        """Return the same bytes at another address. The entry point moves with them."""
        shift = as_integer("address", address) - self._address
        _checked("address", self._address + shift, self.size + self.gap_size)
        moved = copy(self)
        moved._address += shift
        if moved._entry_point is not None:
            moved._entry_point += shift
        return moved

    @cached_property
    def _filled(self) -> bytes:
        if self.gap_size > MOST_FILLED:
            raise InputError(
                f"The image's parts are too far apart to fill the gaps: {spell(self.extents())}. "
                "Pick one with --range, or keep them all in a .hex file."
            )
        filled = BytesIO()
        for address, view in self.views():
            filled.write(_FILL * (address - self._address - filled.tell()))
            filled.write(view)
        return filled.getvalue()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, MemoryImage):
            return NotImplemented
        pairs = zip_longest(self.views(), other.views())
        return self.entry_point == other.entry_point and all(one == two for one, two in pairs)

    def __hash__(self) -> int:
        return hash((self._address, self._runs.content))

    def __bytes__(self) -> bytes:
        return self.data

    def __repr__(self) -> str:
        where = spell(self.extents()) if self.size else f"0x{self.address:04X}"
        start = "" if self.entry_point is None else f", entry point 0x{self.entry_point:04X}"
        return f"<MemoryImage of {self.size:,} bytes at {where}{start}>"


def as_image(name: str, value: object) -> MemoryImage:
    if not isinstance(value, MemoryImage):
        advice = "Make one with sdpi.read_image(path) or sdpi.MemoryImage(address, data)."
        raise wrong_type(name, "a MemoryImage", value, advice)
    return value


def spell(ranges: Iterable[range]) -> str:
    """List the first few ranges as --range takes them, and count the rest."""
    rest = iter(ranges)
    shown = [f"0x{r.start:04X}-0x{r.stop - 1:04X}" for r in islice(rest, _RANGES_SHOWN)]
    more = sum(1 for _ in rest)
    return ", ".join(shown) + (f" and {more:,} more" if more else "")


def _checked(name: str, address: int, size: int = 1) -> int:
    if not 0 <= address <= ADDRESS_SPACE - max(size, 1):
        raise InputError(f"With {name} {address:#x}, the image does not fit in 32 bits. Change it.")
    return address
