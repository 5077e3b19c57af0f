"""The reading half of a volume: paths, listings and wildcards, for every format."""

import errno
import os
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from fnmatch import fnmatchcase

from sdpi.errors import DamagedVolumeError, os_error
from sdpi.formats.driver import Driver, too_large
from sdpi.formats.files import SharedFile
from sdpi.formats.model import Entry, Place

MAX_DEPTH = 128

CardPath = str | os.PathLike[str]


class Tree(Driver):
    """Finds entries by path."""

    _shared: dict[str, SharedFile]  # the open files, by locator

    def stat(self, path: CardPath) -> Entry:
        """Describe a file or a directory."""
        self._require_open()
        return self._current(self._resolve(path))

    def exists(self, path: CardPath) -> bool:
        """Tell whether a file or a directory is there."""
        try:
            self.stat(path)
        except (FileNotFoundError, NotADirectoryError):
            return False
        return True

    def scandir(self, path: CardPath = "/") -> list[Entry]:
        """Describe what is in a directory, in the card's order."""
        return self._list(self._require_directory(self.stat(path)))

    def listdir(self, path: CardPath = "/") -> list[str]:
        """Name what is in a directory."""
        return [entry.name for entry in self.scandir(path)]

    def walk(self, path: CardPath = "/") -> Iterator[Entry]:
        """Yield everything below a directory, each directory before its contents."""
        return self._walk(self._require_directory(self.stat(path)), set(), 0)

    def glob(self, pattern: str) -> list[Entry]:
        """Find the entries that match `*`, `?` and `[...]`. A name that exists means itself."""
        self._require_open()
        found = [self._root()]
        for name in self._split(pattern):
            found = [match for at in found if at.is_dir for match in self._matches(at, name)]
        return [self._current(entry) for entry in found]

    def join(self, directory: CardPath, name: str) -> str:
        """Spell the path of `name` in an existing directory, as this format does."""
        return self._join(self._require_directory(self._resolve(directory)), name)

    def require_room(self, sizes: Mapping[str, int]) -> None:
        """Raise, before a batch of files is written, for a bad name or a sure lack of room."""
        self._require_open()
        directories: dict[tuple[str, ...], dict[str, int]] = {}
        for path, size in sizes.items():
            *parents, name = self._split(path) or [""]
            if name:
                self._require_name(name)
            if size > self.max_file_size:
                raise too_large(path, size, self.max_file_size)
            # Directories draw on one pool, but each SFS drive has its own slots.
            directories.setdefault(() if self.has_directories else tuple(parents), {})[path] = size
        for names, batch in directories.items():
            directory = self._trail(list(names), "/".join(names))[-1]
            if not self._has_room(directory, list(batch.values())):
                new = [size for path, size in batch.items() if not self.exists(path)]
                if not self._has_room(directory, new):
                    raise os_error(errno.ENOSPC, message="No space left on the card for all these")

    def fold(self, name: str) -> str:
        """Spell a name so that two compare equal exactly when this format takes them as one."""
        return self._fold(name)

    def is_program(self, path: CardPath) -> bool:
        """Tell whether such a file travels with its load address in its first two bytes."""
        return any(self._is_program(name) for name in self._split(os.fspath(path))[-1:])

    def _require_open(self) -> None:
        self._device.require_present()

    def _resolve(self, path: CardPath) -> Entry:
        return self._trail(self._split(os.fspath(path)), path)[-1]

    def _trail(self, names: list[str], path: CardPath) -> list[Entry]:
        """Return the entries from the root down to the last of `names`."""
        if len(names) > MAX_DEPTH:
            raise _too_deep(path)
        trail = [self._root()]
        for name in names:
            child = self._child(self._require_directory(trail[-1]), name)
            if child is None:
                raise os_error(errno.ENOENT, os.fspath(path), "No such file on the card")
            if child._identity is not None and any(e._identity == child._identity for e in trail):
                raise _looped(child)
            trail.append(child)
        return trail

    def _place(self, path: CardPath) -> Place:
        """Find the directory that `path` is in, and whatever has its name now."""
        names = self._split(os.fspath(path))
        if not names:
            return Place(self._root(), "", self._root())
        if len(names) > MAX_DEPTH:
            raise _too_deep(path)
        directory = self._require_directory(self._trail(names[:-1], path)[-1])
        return Place(directory, names[-1], self._child(directory, names[-1]))

    def _require_depth(self, directory: Entry, target: CardPath) -> None:
        """Refuse to move a directory so deep that its contents would be out of reach."""
        depth = len(self._split(os.fspath(target)))
        if depth > len(self._split(directory.locator)):
            for _ in self._walk(directory, set(), depth):
                pass

    def _list(self, directory: Entry) -> list[Entry]:
        return [self._current(entry) for entry in self._children(directory)]

    def _walk(self, directory: Entry, seen: set[Hashable], depth: int) -> Iterator[Entry]:
        if directory._identity is not None:
            if directory._identity in seen:
                raise _looped(directory)
            seen.add(directory._identity)
        for entry in self._list(directory):
            if depth >= MAX_DEPTH:
                raise _too_deep(entry.name)
            yield entry
            if entry.is_dir:
                yield from self._walk(entry, seen, depth + 1)

    def _matches(self, directory: Entry, name: str) -> list[Entry]:
        if exact := self._child(directory, name):
            return [exact]
        if not set(name) & set("*?["):
            return []
        pattern = self._fold(name)
        return [e for e in self._children(directory) if fnmatchcase(self._fold(e.name), pattern)]

    def _current(self, entry: Entry) -> Entry:
        """Show an open file at the size that its handles see."""
        shared = self._shared.get(entry.locator)
        return replace(entry, size=shared.body.size) if shared and shared.changed else entry

    @staticmethod
    def _require_directory(entry: Entry) -> Entry:
        if not entry.is_dir:
            raise os_error(errno.ENOTDIR, entry.path)
        return entry


def _too_deep(path: CardPath) -> OSError:
    return os_error(errno.ENAMETOOLONG, os.fspath(path), f"More than {MAX_DEPTH} levels deep")


def _looped(directory: Entry) -> DamagedVolumeError:
    return DamagedVolumeError(
        f"Directory {directory.path} loops back to, or overlaps, another. Run `sdpi check`."
    )
