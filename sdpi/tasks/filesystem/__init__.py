"""The `sdpi://` protocol of fsspec, through which pandas and similar libraries reach a card."""

from sdpi.tasks.filesystem.filesystem import CardFileSystem

__all__ = ["CardFileSystem"]
