"""Whole jobs behind the commands. These are not yet part of the public library."""

__all__: list[str] = []
