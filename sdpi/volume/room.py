"""Check a batch of files whole, before any of it is written."""

import errno
from collections.abc import Mapping, Sequence

from sdpi.arguments import as_path
from sdpi.errors import about, os_error
from sdpi.volume import paths
from sdpi.volume.driver import Driver, too_large
from sdpi.volume.values import Arrival, Entry, NewFile


def require_room(driver: Driver, files: Sequence[NewFile]) -> None:
    """Raise for the first that could not be stored. A directory comes before its contents."""
    directories: dict[str, Entry | None] = {}  # None for one that the batch makes
    batch = []
    for file in files:
        if not (names := driver.split(file.path)):
            _require_same_kind(file, driver.root())
            continue
        paths.require_depth(len(names), file.path)
        parent = "/" + "/".join(names[:-1])
        if (key := driver.fold(parent)) not in directories:
            directories[key] = paths.require_directory(paths.follow(driver, names[:-1], file.path))
        directory = directories[key]
        old = driver.child(directory, names[-1]) if directory else None
        _require_storable(driver, file, names[-1], old)
        if file.is_dir:
            own_key = driver.fold("/" + "/".join(names))
            is_known = own_key in directories
            directories[own_key] = old
            if old or is_known:
                continue
        batch.append(Arrival(file, names[-1], key, directory, old))
    driver.require_room(batch)
    driver.expect([file.path for file in files])


def files_of(driver: Driver, sizes: Mapping[str, int]) -> list[NewFile]:
    """Describe a batch that is given by its sizes alone, with the directories that it implies."""
    directories, files = {}, []
    for path, size in ((as_path("path", path), size) for path, size in sizes.items()):
        names = driver.split(path)
        for depth in range(1, len(names)) if driver.has_directories else ():
            parent = "/" + "/".join(names[:depth])
            directories[driver.fold(parent)] = NewFile(parent, is_dir=True)
        if not ((old := paths.find(driver, path)) and old.is_dir):
            files.append(NewFile(path, size))
    return [*directories.values(), *(f for f in files if driver.fold(f.path) not in directories)]


def _require_storable(driver: Driver, file: NewFile, name: str, old: Entry | None) -> None:
    if old:
        _require_same_kind(file, old)
    else:
        try:
            driver.require_name(name)
        except OSError as error:
            raise about(file.path, error) from None
    size = file.size + (old.size if old and file.append else 0)
    if size > driver.max_file_size:
        raise too_large(file.path, size, driver.max_file_size)


def _require_same_kind(file: NewFile, old: Entry) -> None:
    if old.is_dir and not file.is_dir:
        raise os_error(errno.EISDIR, file.path, "A directory on the card has this name")
    if file.is_dir and not old.is_dir:
        raise os_error(errno.EEXIST, file.path, "A file on the card has this name")
