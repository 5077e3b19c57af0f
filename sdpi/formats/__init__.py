"""The card formats, one package each, and their registry."""

from collections.abc import Mapping
from importlib import import_module

from sdpi.block import BlockDevice
from sdpi.volume import Entry, Problem, Usage, Volume

__all__ = ["Entry", "Problem", "Usage", "Volume", "open_volume"]


def open_volume(
    device: BlockDevice, index: int | None = None, areas: Mapping[int, BlockDevice] | None = None
) -> Volume:
    """Open a volume on any block device. This is another name for `sdpi.layouts.open_volume`."""
    volume: Volume = import_module("sdpi.layouts").open_volume(device, index, areas)
    return volume
