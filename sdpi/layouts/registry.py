"""The list of layouts, in order of rank: where two claim the same sectors, the earlier wins."""

from importlib import import_module
from typing import NamedTuple

from sdpi.layouts.layout import Layout


class LayoutKind(NamedTuple):
    home: str  # the module and the class, imported only when a search gets this far
    #: The formats that this layout places, and that lie nowhere else.
    formats: tuple[str, ...] = ()

    def load(self) -> type[Layout]:
        module, _, name = self.home.partition(":")
        found: type[Layout] = getattr(import_module(f"sdpi.layouts.{module}"), name)
        return found


LAYOUTS = (
    LayoutKind("gpt:Gpt"),
    LayoutKind("mbr:Mbr"),
    LayoutKind("whole_card:WholeCard"),
    LayoutKind("memsds_disks:MemSdsDisks", ("memsds",)),
)


def home_layout(format_name: str) -> LayoutKind | None:
    """Return the layout that a format brings with it, if it brings one."""
    return next((kind for kind in LAYOUTS if format_name in kind.formats), None)
