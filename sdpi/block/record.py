"""On-disk structures, each declared once as a table of fields that both parses and packs."""

import inspect
import struct
from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter
from typing import Annotated, Any, ClassVar, Self, dataclass_transform

from sdpi.block.device import Buffer

U8 = Annotated[int, "B"]
U16 = Annotated[int, "H"]
U32 = Annotated[int, "I"]
U64 = Annotated[int, "Q"]


@dataclass_transform()
class Record:
    """A little-endian structure. A subclass is a dataclass whose fields name `struct` codes:

    class Header(Record):
        magic: Annotated[bytes, "6s"] = b"MEMSDS"
        count: U16 = 0
    """

    SIZE: ClassVar[int]
    _layout: ClassVar[struct.Struct]
    _values: ClassVar[Callable[[Any], tuple[Any, ...]]]

    def __init_subclass__(cls) -> None:
        fields = inspect.get_annotations(cls)
        cls._layout = struct.Struct("<" + "".join(f.__metadata__[0] for f in fields.values()))
        cls._values = attrgetter(*fields)
        cls.SIZE = cls._layout.size
        dataclass(cls)

    @classmethod
    def unpack(cls, data: Buffer, offset: int = 0) -> Self:
        """Parse the structure that starts at `offset`."""
        return cls(*cls._layout.unpack_from(data, offset))

    @classmethod
    def unpack_all(cls, data: Buffer) -> list[Self]:
        """Parse an array of them."""
        return [cls(*values) for values in cls._layout.iter_unpack(data)]

    def pack(self) -> bytes:
        """Return the bytes to store. A short `bytes` field is padded with zeros."""
        return self._layout.pack(*type(self)._values(self))
