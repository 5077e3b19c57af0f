"""Where volumes lie on a card, what overlaps what, and what a format would destroy."""

from sdpi.layouts.card_map import open_volume

__all__ = ["open_volume"]
