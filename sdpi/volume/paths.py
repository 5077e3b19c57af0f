"""Follow paths and wildcards through a driver's directories, however damaged they are."""

import errno
import os
from collections.abc import Callable, Hashable, Iterable, Iterator

from sdpi.errors import DamagedVolumeError, os_error
from sdpi.volume.driver import Driver
from sdpi.volume.values import Entry, Place

MAX_DEPTH = 128

#: A path on the card. An Entry is one too.
CardPath = str | os.PathLike[str]


def resolve(driver: Driver, path: str) -> Entry:
    """Return the entry at a path."""
    return follow(driver, driver.split(path), path)


def find(driver: Driver, path: str) -> Entry | None:
    """Return the entry at a path, if there is one."""
    try:
        return resolve(driver, path)
    except (FileNotFoundError, NotADirectoryError):
        return None


def follow(driver: Driver, names: list[str], path: str) -> Entry:
    """Go down from the root, name by name. `path` is what an error shows."""
    require_depth(len(names), path)
    entry = driver.root()
    passed = {entry.identity}
    for name in names:
        child = driver.child(require_directory(entry), name)
        if child is None:
            raise os_error(errno.ENOENT, path, "No such file on the card")
        entry = first_visit(child, passed)
    return entry


def place(driver: Driver, path: str) -> Place:
    """Find the directory that `path` is in, and whatever has its name now."""
    names = driver.split(path)
    if not names:
        return Place(driver.root(), "", driver.root())
    require_depth(len(names), path)
    directory = require_directory(follow(driver, names[:-1], path))
    return Place(directory, names[-1], driver.child(directory, names[-1]))


class Places:
    """Like `place`, but a directory is looked up once for files that are stored in a row."""

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._last: tuple[int, list[str], Entry] | None = None

    def find(self, path: str, turn: int) -> Place:
        """`turn` counts the volume's changes. Any other change can have moved the directory."""
        *parents, name = self._driver.split(path) or [""]
        if name and self._last and self._last[:2] == (turn - 1, parents):
            found = Place(self._last[2], name, self._driver.child(self._last[2], name))
        else:
            found = place(self._driver, path)
        self._last = turn, parents, found.directory
        return found


def walk(
    directory: Entry, children: Callable[[Entry], Iterable[Entry]], depth: int = 0
) -> Iterator[Entry]:
    """Yield everything below a directory that is `depth` levels down, parents first."""
    seen: set[Hashable] = set()

    def below(parent: Entry, depth: int) -> Iterator[Entry]:
        for entry in list(children(first_visit(parent, seen))):
            require_depth(depth + 1, entry.name)
            yield entry
            if entry.is_dir:
                yield from below(entry, depth + 1)

    return below(directory, depth)


def glob(driver: Driver, pattern: str) -> list[Entry]:
    """Find the entries that a pattern names, as `pathlib.Path.glob` does."""
    found, names = [driver.root()], driver.split(pattern)
    for left, name in zip(reversed(range(len(names))), names, strict=True):
        directories = [entry for entry in found if entry.is_dir]
        if name == "**" and left:
            trees = ((at, *walk(at, driver.children)) for at in directories)
            found = list({entry.locator: entry for tree in trees for entry in tree}.values())
        elif name == "**":
            found = [entry for at in directories for entry in walk(at, driver.children)]
        else:
            found = [match for at in directories for match in _matches(driver, at, name)]
    only_directories = pattern.endswith("/") and driver.has_directories
    return [entry for entry in found if entry.is_dir or not only_directories]


def require_directory(entry: Entry) -> Entry:
    if not entry.is_dir:
        raise os_error(errno.ENOTDIR, entry.path)
    return entry


def require_depth(depth: int, path: str) -> None:
    if depth > MAX_DEPTH:
        raise os_error(errno.ENAMETOOLONG, path, f"More than {MAX_DEPTH} levels deep")


def _matches(driver: Driver, directory: Entry, pattern: str) -> list[Entry]:
    if exact := driver.child(directory, pattern):
        return [exact]
    if not set(pattern) & set("*?["):
        return []
    return [entry for entry in driver.children(directory) if driver.matches(entry.name, pattern)]


def first_visit(entry: Entry, seen: set[Hashable]) -> Entry:
    """Add a directory to `seen`, and raise if another entry has led to its contents."""
    if entry.identity is not None and entry.identity in seen:
        raise DamagedVolumeError(
            f"Directory {entry.path} loops back to, or overlaps, another. Run `sdpi check`."
        )
    seen.add(entry.identity)
    return entry
