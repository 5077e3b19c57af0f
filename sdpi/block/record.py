"""On-disk structures, each declared once as a table of fields that both parses and packs."""

import inspect
import struct
from collections.abc import Callable, Iterator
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
    __match_args__: ClassVar[tuple[str, ...]]
    _layout: ClassVar[struct.Struct]
    _values: ClassVar[Callable[[Any], tuple[Any, ...]]]

    def __init_subclass__(cls) -> None:
        fields = inspect.get_annotations(cls)
        cls._layout = struct.Struct("<" + "".join(f.__metadata__[0] for f in fields.values()))
        cls._values = attrgetter(*fields)
        cls.SIZE = cls._layout.size
        # Making methods for each subclass would take much of a command's start-up.
        cls.__doc__ = cls.__doc__ or cls.__name__
        dataclass(repr=False, eq=False)(cls)

    def __eq__(self, other: object) -> bool:
        values = type(self)._values
        return type(other) is type(self) and values(other) == values(self)

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={getattr(self, name)!r}" for name in self.__match_args__)
        return f"{type(self).__name__}({fields})"

    @classmethod
    def unpack(cls, data: Buffer, offset: int = 0) -> Self:
        """Parse the structure that starts at `offset`."""
        return cls(*cls._layout.unpack_from(data, offset))

    @classmethod
    def unpack_all(cls, data: Buffer) -> list[Self]:
        """Parse an array of them."""
        return [cls(*values) for values in cls._layout.iter_unpack(data)]

    @classmethod
    def rows(cls, data: Buffer) -> Iterator[tuple[Any, ...]]:
        """Parse an array of them into plain tuples, which is faster."""
        return cls._layout.iter_unpack(data)

    @classmethod
    def pack_row(cls, *values: Any) -> bytes:
        return cls._layout.pack(*values)

    def pack(self) -> bytes:
        """Return the bytes to store. A short `bytes` field is padded with zeros."""
        return self._layout.pack(*type(self)._values(self))
