"""List the host's files that `put` is to copy, and say where each goes on the card."""

import errno
import os
import stat
from collections.abc import Iterator
from typing import NamedTuple

from sdpi.errors import InputError, os_error
from sdpi.tasks.copy.selecting import is_directory, no_such_directory
from sdpi.tasks.hostfiles import STANDARD_STREAM
from sdpi.volume import Volume
from sdpi.volume.paths import require_depth


class HostFile(NamedTuple):
    source: str
    target: str
    status: os.stat_result | None = None  # None for a pipe, which can be read only once

    @property
    def is_dir(self) -> bool:
        return self.status is not None and stat.S_ISDIR(self.status.st_mode)


def list_sources(volume: Volume, sources: list[str], dest: str, recursive: bool) -> list[HostFile]:
    """Each folder comes before its contents."""
    into = is_directory(volume, dest)
    found: list[HostFile] = []
    for source in sources:
        name, is_dir = os.path.basename(source.rstrip("/")), os.path.isdir(source)
        if not into and (len(sources) > 1 or (dest.endswith("/") and not is_dir)):
            raise no_such_directory(dest)
        if source == STANDARD_STREAM and into:
            raise InputError("Standard input has no name, so DEST must name a file.")
        if is_dir and not recursive:
            raise os_error(errno.EISDIR, source, "Is a directory. Add -r to copy it")
        if not into:
            target = dest
        elif name in (".", "..", "") or (is_dir and not volume.has_directories):
            target = _fixed_directory(volume, dest, name)
        else:
            target = volume.join(dest, name)
        found.extend(_walk(volume, source, target, ()))
    return found


def _walk(
    volume: Volume, source: str, target: str, parents: tuple[tuple[int, int], ...]
) -> Iterator[HostFile]:
    if source == STANDARD_STREAM:
        yield HostFile(source, target)
        return
    require_depth(len(parents), target)
    status = os.stat(source)
    if not os.access(source, os.R_OK):
        raise os_error(errno.EACCES, source)
    if not stat.S_ISDIR(status.st_mode):
        if parents and not stat.S_ISREG(status.st_mode):
            raise InputError(f"{source} is not an ordinary file. Move it out of the folder.")
        yield HostFile(source, target, status if stat.S_ISREG(status.st_mode) else None)
        return
    identity = (status.st_dev, status.st_ino)
    if identity in parents:
        raise os_error(errno.ELOOP, source)
    if volume.has_directories:
        yield HostFile(source, target, status)
    elif not is_directory(volume, target):
        raise os_error(errno.ENOTSUP, source, f"The {volume.format} format has no directories")
    prefix, parents = os.path.join(source, ""), (*parents, identity)
    for name in sorted(os.listdir(source)):
        path = prefix + name
        if volume.has_directories:
            inside = f"{target.rstrip('/')}/{name}"
        elif (
            not os.path.isdir(path) or (inside := _fixed_directory(volume, target, name)) == target
        ):
            inside = volume.join(target, name)
        yield from _walk(volume, path, inside, parents)


def _fixed_directory(volume: Volume, dest: str, name: str) -> str:
    """Return the fixed directory (an SFS drive, a CP/M user) called `name`, or else `dest`."""
    fixed = [] if volume.has_directories else volume.scandir(dest)
    return next((entry.path for entry in fixed if entry.is_dir and entry.name == name), dest)
