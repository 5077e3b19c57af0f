"""The list of layouts, in order of rank: where two claim the same sectors, the earlier wins."""

from importlib import import_module
from typing import NamedTuple

from sdpi.layouts.layout import Layout


class LayoutKind(NamedTuple):
    home: str  # the module and the class, imported only when a search gets this far
    #: The formats that this layout places, and that lie nowhere else.
    formats: tuple[str, ...] = ()
    #: The MBR types of partitions that this layout divides, whatever their first sector holds.
    partition_types: tuple[int, ...] = ()

    def load(self) -> type[Layout]:
        module, _, name = self.home.partition(":")
        found: type[Layout] = getattr(import_module(f"sdpi.layouts.{module}"), name)
        return found


LAYOUTS = (
    LayoutKind("gpt:Gpt"),
    LayoutKind("mbr:Mbr"),
    LayoutKind("whole_card:WholeCard"),
    LayoutKind("memsds_disks:MemSdsDisks", ("memsds",)),
    LayoutKind("cpm:CpmSlices", ("cpm",), (0x2E,)),
)


def is_divided(partition_type: int | str) -> bool:
    """Tell whether a partition of this type belongs to a layout, and is not one volume."""
    return any(partition_type in kind.partition_types for kind in LAYOUTS)


def home_layout(format_name: str) -> LayoutKind | None:
    """Return the layout that belongs to a format, or None if it uses the ordinary ones."""
    return next((kind for kind in LAYOUTS if format_name in kind.formats), None)
