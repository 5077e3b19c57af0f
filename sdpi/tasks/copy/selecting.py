"""Turn a job's arguments into paths, and its patterns into entries."""

import errno
import os
from collections.abc import Iterable

from sdpi.arguments import as_path, wrong_type
from sdpi.errors import InputError, os_error
from sdpi.volume import Entry, Volume

#: One path, or several.
Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


def require_volume(volume: object) -> None:
    if not isinstance(volume, Volume):
        raise wrong_type("volume", "a Volume", volume, "Get one from disk.volume().")


def as_paths(name: str, paths: Paths) -> list[str]:
    if isinstance(paths, str | bytes | os.PathLike) or hasattr(paths, "read"):
        return [as_path(name, paths)]
    if not isinstance(paths, Iterable):
        raise wrong_type(name, "a path, or a list of paths", paths)
    return [as_path(f"Each of {name}", path) for path in paths]


def matching(volume: Volume, patterns: Iterable[str]) -> list[Entry]:
    """Expand wildcards. Each pattern must match something."""
    found = [volume.glob(pattern) or [volume.stat(pattern)] for pattern in patterns]
    return list({entry.locator: entry for entries in found for entry in entries}.values())


def find(volume: Volume, path: str) -> Entry | None:
    try:
        return volume.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return None


def is_directory(volume: Volume, path: str) -> bool:
    entry = find(volume, path)
    return entry is not None and entry.is_dir


def top_slot_first(entries: Iterable[Entry]) -> list[Entry]:
    """Sort by slot, highest first.

    SFS fills a freed slot with its highest file, so any other order would move files that are about
    to be removed.
    """
    return sorted(entries, key=lambda entry: -(entry.slot or 0))


def require_distinct(volume: Volume, pairs: Iterable[tuple[str, str]]) -> None:
    """Refuse two sources that have the same target on the card."""
    sources: dict[str, str] = {}
    for source, target in pairs:
        if (first := sources.setdefault(volume.fold(target), source)) != source:
            raise InputError(f"{first} and {source} would both be {target}. Rename one.")


def no_such_directory(path: str) -> OSError:
    return os_error(errno.ENOTDIR, path, "No such directory on the card. Use `sdpi mkdir`")
