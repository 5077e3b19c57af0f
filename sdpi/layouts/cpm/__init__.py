"""The slices of a CP/M card: drives that stand in a row, and that no table lists."""

from sdpi.layouts.cpm.slices import CpmSlices

__all__ = ["CpmSlices"]
