"""fsspec's interface, on top of a Volume."""

import errno
import logging
import os
import posixpath
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import datetime
from functools import wraps
from typing import IO, Any

from fsspec import AbstractFileSystem
from fsspec.callbacks import DEFAULT_CALLBACK

from sdpi.errors import SdpiError, os_error
from sdpi.tasks.copy.selecting import find, require_distinct
from sdpi.tasks.filesystem.borrowing import borrowed
from sdpi.volume import Entry, Volume

_FSSPEC_OPTIONS = (
    "use_listings_cache",
    "listings_expiry_time",
    "max_paths",
    "asynchronous",
    "loop",
)

log = logging.getLogger(__name__)


def _as_one_job(method: Callable[..., Any]) -> Callable[..., Any]:
    """Keep the card open through one of fsspec's methods, which makes many small calls."""

    @wraps(method)
    def holding(self: "CardFileSystem", /, *args: Any, **kwargs: Any) -> Any:
        with self._volume():
            return method(self, *args, **kwargs)

    return holding


class CardFileSystem(AbstractFileSystem):  # type: ignore[misc]
    """One volume of a card. The card is open only during a call, or while a file is open.

    `target` and the other keywords are those of `sdpi.open`; `volume` and `slice` pick the volume.
    """

    protocol = "sdpi"
    root_marker = "/"
    cachable = False  # there is nothing to keep

    def __init__(
        self,
        target: Any = "gpio",
        volume: int | None = None,
        slice: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        self._target, self._index, self._slice = target, volume, slice
        self._options = {k: v for k, v in options.items() if k not in _FSSPEC_OPTIONS}

    def __repr__(self) -> str:
        return f"<CardFileSystem on {self._target!r}>"

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        if isinstance(path, list):
            return [cls._strip_protocol(each) for each in path]
        return "/" + super()._strip_protocol(path).lstrip("/")

    cat = _as_one_job(AbstractFileSystem.cat)
    copy = _as_one_job(AbstractFileSystem.copy)
    du = _as_one_job(AbstractFileSystem.du)
    expand_path = _as_one_job(AbstractFileSystem.expand_path)
    find = _as_one_job(AbstractFileSystem.find)
    get = _as_one_job(AbstractFileSystem.get)
    glob = _as_one_job(AbstractFileSystem.glob)
    pipe = _as_one_job(AbstractFileSystem.pipe)
    put = _as_one_job(AbstractFileSystem.put)
    rm = _as_one_job(AbstractFileSystem.rm)

    # Looking. fsspec's own versions take any error, even a missing card, for a missing file.

    def exists(self, path: str, **kwargs: Any) -> bool:
        return self._find(path) is not None

    def isdir(self, path: str) -> bool:
        return bool((entry := self._find(path)) and entry.is_dir)

    def isfile(self, path: str) -> bool:
        return bool((entry := self._find(path)) and not entry.is_dir)

    def walk(
        self,
        path: str,
        maxdepth: int | None = None,
        topdown: bool = True,
        on_error: Any = None,
        **kwargs: Any,
    ) -> Iterator[Any]:
        with self._volume():  # listed whole, so that a paused walk does not hold the card
            steps = super().walk(path, maxdepth, topdown, on_error or _omit_if_missing, **kwargs)
            return iter(list(steps))

    def info(self, path: str, **kwargs: Any) -> dict[str, Any]:
        path = self._strip_protocol(path)
        with self._volume() as volume:
            return _described(path, volume.stat(path))

    def ls(self, path: str, detail: bool = True, **kwargs: Any) -> list[Any]:
        path = self._strip_protocol(path)
        with self._volume() as volume:
            entry = volume.stat(path)
            found = _contents(volume, path) if entry.is_dir else {path: entry}
        return [_described(*item) for item in found.items()] if detail else list(found)

    def modified(self, path: str) -> datetime:
        with self._volume() as volume:
            moment = volume.stat(self._strip_protocol(path)).modified
        if moment is None:
            raise NotImplementedError(f"The card keeps no time for {path}.")
        return moment.astimezone()

    # Changing.

    def mkdir(self, path: str, create_parents: bool = True, **kwargs: Any) -> None:
        with self._volume() as volume:
            volume.mkdir(self._strip_protocol(path), parents=create_parents)

    def makedirs(self, path: str, exist_ok: bool = False) -> None:
        with self._volume() as volume, volume.lock:
            if not (exist_ok and self.isdir(path)):
                self.mkdir(path)

    def rmdir(self, path: str) -> None:
        with self._volume() as volume:
            volume.rmdir(self._strip_protocol(path))

    def rm_file(self, path: str) -> None:
        with self._volume() as volume:
            entry = volume.stat(self._strip_protocol(path))
            (volume.rmdir if entry.is_dir else volume.remove)(entry)

    def pipe_file(self, path: str, value: bytes, mode: str = "overwrite", **kwargs: Any) -> None:
        self._store(path, value, mode)

    def put_file(
        self,
        lpath: str,
        rpath: str,
        callback: Any = DEFAULT_CALLBACK,
        mode: str = "overwrite",
        **kwargs: Any,
    ) -> None:
        if os.path.isdir(lpath):
            self.makedirs(rpath, exist_ok=True)
            return
        with open(lpath, "rb") as file:
            callback.set_size(size := os.fstat(file.fileno()).st_size)
            self._store(rpath, file, mode)
            callback.relative_update(size)

    def cp_file(self, path1: str, path2: str, **kwargs: Any) -> None:
        with self._volume() as volume:
            entry = volume.stat(self._strip_protocol(path1))
            if entry.is_dir:
                self.makedirs(path2, exist_ok=True)
                return
            with volume.open(entry, "rb") as file:
                self._store(path2, file, load=entry.load, exec=entry.exec)

    def mv(
        self,
        path1: Any,
        path2: Any,
        recursive: bool = False,
        maxdepth: int | None = None,
        **kwargs: Any,
    ) -> None:
        """Rename. fsspec's own way, to copy and then delete, can delete what it did not copy.

        A directory moves whole, whatever `maxdepth` is.
        """
        with self._volume() as volume, volume.lock:
            pairs = self._moves(path1, path2, recursive)
            moves = [(self._strip_protocol(old), self._strip_protocol(new)) for old, new in pairs]
            require_distinct(volume, moves)
            for source, target in moves:
                entry = volume.stat(source)
                self._make_parents(target)
                volume.rename(entry, target)

    def _moves(self, sources: Any, dest: Any, recursive: bool) -> Iterable[tuple[str, str]]:
        """Pair each path that is to move with its new path."""
        if isinstance(dest, list):
            return zip(sources if isinstance(sources, list) else [sources], dest, strict=True)
        target = self._strip_protocol(dest)
        if not isinstance(sources, list) and (source := self._find(sources)):
            old = self._find(dest)
            is_directory = old.is_dir and old != source if old else str(dest).endswith("/")
            return [(sources, posixpath.join(target, source.name) if is_directory else target)]
        found = self.expand_path(sources)
        if isinstance(sources, list):
            return [(path, posixpath.join(target, posixpath.basename(path))) for path in found]
        # What a wildcard finds keeps its place in the tree, and a directory takes its contents.
        taken = {path for path in found if recursive or not self.isdir(path)}
        tops = sorted(path for path in taken if posixpath.dirname(path) not in taken)
        base = posixpath.commonpath([posixpath.dirname(path) for path in found])
        return [(path, posixpath.join(target, posixpath.relpath(path, base))) for path in tops]

    def _open(self, path: str, mode: str = "rb", autocommit: bool = True, **kwargs: Any) -> Any:
        if not autocommit and "r" not in mode:
            return self._draft(path, mode)
        with ExitStack() as held:
            volume = held.enter_context(self._volume())
            if "r" not in mode:
                self._make_parents(path)
            file: Any = volume.open(path, mode)
            file.path, file.size = path, volume.stat(path).size
            file.raw.after_closing(held.pop_all().close)
            return file

    def _draft(self, path: str, mode: str) -> Any:
        """Open a file of a transaction. It waits on the host until that commits."""
        if "x" in mode and self.exists(path):
            raise os_error(errno.EEXIST, path)
        spool = tempfile.TemporaryFile()  # noqa: SIM115
        if "a" in mode and self.exists(path):
            self.get_file(path, spool)
        file: Any = open(os.dup(spool.fileno()), "ab" if "a" in mode else "wb")  # noqa: SIM115

        def commit() -> None:
            with spool:
                file.close()
                spool.seek(0)
                self._store(path, spool)

        spool.flush()
        file.commit, file.discard = commit, spool.close
        return file

    def _store(
        self, path: str, data: bytes | IO[bytes], mode: str = "overwrite", **addresses: Any
    ) -> None:
        path = self._strip_protocol(path)
        with self._volume() as volume, volume.lock:
            if mode == "create" and volume.exists(path):
                raise os_error(errno.EEXIST, path)
            self._make_parents(path)
            volume.write_file(path, data, **addresses)

    def _make_parents(self, path: str) -> None:
        self.makedirs(posixpath.dirname(path), exist_ok=True)

    def _find(self, path: str) -> Entry | None:
        with self._volume() as volume:
            return find(volume, self._strip_protocol(path))

    @contextmanager
    def _volume(self) -> Iterator[Volume]:
        with borrowed(self._target, self._options) as disk:
            yield disk.volume(self._index, slice=self._slice)


def _contents(volume: Volume, directory: str) -> dict[str, Entry]:
    """Give each entry a path of its own, which `get` cannot follow out of its folder."""
    entries = volume.scandir(directory)
    uses = Counter(entry.name for entry in entries)
    found = {}
    for entry in entries:
        name = entry.name
        if entry.unique_path and (uses[name] > 1 or not _is_plain(name)):
            with volume.reading() as driver:
                name = driver.split(entry.unique_path)[-1]
        if _is_plain(name):
            found[posixpath.join(directory, name)] = entry
        else:
            log.warning("%r is left out, because no path can spell its name.", entry.path)
    return found


def _omit_if_missing(error: OSError) -> None:
    if isinstance(error, SdpiError):
        raise error


def _is_plain(name: str) -> bool:
    return "/" not in name and name not in ("", ".", "..")


def _described(path: str, entry: Entry) -> dict[str, Any]:
    kept = {"mtime": entry.modified and entry.st_mtime, "load": entry.load, "exec": entry.exec}
    known = {key: value for key, value in kept.items() if value is not None}
    return {
        "name": path,
        "size": entry.size,
        "type": "directory" if entry.is_dir else "file",
    } | known
