"""The card formats, each behind the one Volume interface."""

from sdpi.formats.model import Entry, Problem, Usage
from sdpi.formats.registry import open_volume
from sdpi.formats.volume import Volume

__all__ = ["Entry", "Problem", "Usage", "Volume", "open_volume"]
