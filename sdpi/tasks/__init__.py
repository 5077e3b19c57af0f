"""Whole jobs behind the commands. The public ones are exported by `sdpi` itself."""

__all__: list[str] = []
