"""A volume as a FUSE filesystem."""

import errno
import logging
import os
import re
import shutil
import stat
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, nullcontext, suppress
from datetime import datetime
from functools import wraps
from itertools import count
from typing import IO, Any, Concatenate, ParamSpec, TypeVar

from sdpi.errors import DamagedVolumeError, DeviceError, InputError, SdpiError, os_error
from sdpi.tasks.hostfiles import host_names
from sdpi.tasks.images.plain_copies import warn_of_new_file
from sdpi.tasks.mount.write_back import WriteBack
from sdpi.volume import Entry, Volume

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_BLOCK = 512
_UTIME_NOW, _UTIME_OMIT = (1 << 30) - 1, (1 << 30) - 2
_BAD_NAME = (errno.EINVAL, errno.ENAMETOOLONG)
# What rsync, sed and editors call a file until they rename it.
_TEMPORARY = re.compile(r"\..+\.(\w{6}|sw\w)|\.goutputstream-\w{6}|sed\w{6}|.+~|.+\.tmp")
_HIDDEN = ".fuse_hidden"  # what libfuse renames an open file to, in place of deleting it

log = logging.getLogger(__name__)


def _fuse_call(
    operation: Callable[Concatenate["Filesystem", Parameters], Result],
) -> Callable[Concatenate["Filesystem", Parameters], Result]:
    """Wrap a FUSE call: hold the volume's lock, and log the reason for any failure.

    The calling program sees only an error number.
    """

    @wraps(operation)
    def guarded(
        self: "Filesystem", /, *args: Parameters.args, **kwargs: Parameters.kwargs
    ) -> Result:
        try:
            with self._write_back.serving():
                return operation(self, *args, **kwargs)
        except (DeviceError, DamagedVolumeError) as error:
            log.warning("%s", error)
            raise os_error(errno.EIO) from error

    return guarded


class Filesystem:
    """The calls that mfusepy makes.

    A temporary file whose name the format cannot hold waits on the host until it is renamed.
    """

    use_ns = True

    def __init__(
        self, volume: Volume, scratch: str, write_back: WriteBack, ready: Callable[[], None]
    ) -> None:
        self.started = False
        self._volume, self._scratch, self._ready = volume, scratch, ready
        self._write_back = write_back
        self._files: dict[int, IO[bytes]] = {}
        self._numbers = count(1)
        self._waiting: dict[str, str] = {}  # mounted path to host path
        self._respelled: set[str] = set()
        self._backed_up: dict[str, Entry] = {}  # what had a path until an editor set it aside
        self._inodes: dict[str, int] = {}
        self._mounted_at = time.time_ns()

    def init(self, path: str) -> None:
        self.started = True
        self._ready()

    def close(self) -> None:
        with ExitStack() as steps:
            steps.callback(self._rescue_waiting)
            for file in self._files.values():
                steps.callback(file.close)

    @_fuse_call
    def getattr(self, path: str, fh: int | None = None) -> dict[str, Any]:
        if path in self._waiting:
            status = os.stat(self._waiting[path])
            is_dir, size, modified = False, status.st_size, status.st_mtime_ns
            identity = self._waiting[path]
        else:
            entry = self._entry(path)
            is_dir, size, identity = entry.is_dir, entry.size, entry.locator
            modified = (
                round(entry.modified.timestamp() * 1e6) * 1000
                if entry.modified
                else self._mounted_at
            )
        return {
            "st_mode": stat.S_IFDIR | 0o755 if is_dir else stat.S_IFREG | 0o644,
            "st_ino": self._inode(identity),
            "st_nlink": 1,
            "st_size": size,
            "st_blocks": -(-size // _BLOCK),
            "st_uid": os.getuid(),
            "st_gid": os.getgid(),
            **dict.fromkeys(("st_atime", "st_mtime", "st_ctime"), modified),
        }

    @_fuse_call
    def readdir(self, path: str, fh: int) -> list[tuple[str, dict[str, int], int]]:
        here, parent = self._entry(path), self._entry(os.path.dirname(path))
        entries = {".": here, "..": parent, **self._names(here)}
        listed = {name: entry.locator for name, entry in entries.items()}
        for waiting, host in self._waiting.items():
            if os.path.dirname(waiting) == path:
                listed[os.path.basename(waiting)] = host
        return [(name, {"st_ino": self._inode(key)}, 0) for name, key in listed.items()]

    @_fuse_call
    def statfs(self, path: str) -> dict[str, int]:
        total, free = (size // _BLOCK for size in self._volume.usage())
        sizes = {"f_bsize": _BLOCK, "f_frsize": _BLOCK, "f_namemax": 255}
        return sizes | {"f_blocks": total, "f_bfree": free, "f_bavail": free}

    @_fuse_call
    def open(self, path: str, flags: int) -> int:
        writes = flags & os.O_ACCMODE != os.O_RDONLY
        mode = "w+b" if flags & os.O_TRUNC else "r+b" if writes else "rb"
        number = next(self._numbers)
        self._files[number] = self._open(path, mode)
        if flags & os.O_TRUNC:
            self._write_back.note_change(self._files[number])
        return number

    @_fuse_call
    def create(self, path: str, mode: int, flags: int) -> int:
        try:
            self._store(path, b"", None, None)
        except OSError as error:
            if error.errno not in _BAD_NAME or not _TEMPORARY.fullmatch(os.path.basename(path)):
                raise
            descriptor, self._waiting[path] = tempfile.mkstemp(dir=self._scratch)
            os.close(descriptor)
        return self.open(path, os.O_RDWR)

    @_fuse_call
    def read(self, path: str, size: int, offset: int, fh: int) -> bytes:
        self._files[fh].seek(offset)
        return self._files[fh].read(size)

    @_fuse_call
    def write(self, path: str, data: bytes, offset: int, fh: int) -> int:
        self._files[fh].seek(offset)
        self._write_back.note_change(self._files[fh])
        return self._files[fh].write(data)

    @_fuse_call
    def truncate(self, path: str, length: int, fh: int | None = None) -> None:
        with self._open(path, "r+b") if fh is None else nullcontext(self._files[fh]) as file:
            self._write_back.note_change(file)
            file.truncate(length)

    @_fuse_call
    def flush(self, path: str, fh: int) -> None:
        self._write_back.store(self._files[fh])

    @_fuse_call
    def fsync(self, path: str, datasync: int, fh: int) -> None:
        if not self._write_back.store(self._files[fh]):
            self._volume.flush()  # the changes came through another handle, as with `sync FILE`

    @_fuse_call
    def fsyncdir(self, path: str, datasync: int, fh: int) -> None:
        self._volume.flush()

    @_fuse_call
    def release(self, path: str, fh: int) -> None:
        self._files.pop(fh).close()

    @_fuse_call
    def unlink(self, path: str) -> None:
        if path in self._waiting:
            os.unlink(self._waiting.pop(path))
        else:
            entry = self._entry(path)
            self._volume.remove(entry.locator)
            if path + "~" in self._waiting:
                self._backed_up[path] = entry

    @_fuse_call
    def mkdir(self, path: str, mode: int) -> None:
        self._volume.mkdir(self._target(path))

    @_fuse_call
    def rmdir(self, path: str) -> None:
        self._volume.rmdir(self._entry(path).locator)

    @_fuse_call
    def rename(self, old: str, new: str) -> None:
        replaced = self._find(new)
        if old in self._waiting:
            self._store_waiting(old, new, replaced)
            return
        entry = self._entry(old)
        former = replaced or self._backed_up.get(new)
        if former and former.load and not entry.load:
            # An editor's new copy knows nothing of the old file's load address.
            self._store(new, self._volume.read_file(entry.locator), entry.modified, replaced)
            self._volume.remove(self._entry(old).locator)
        elif replaced and os.path.basename(new) in self._respelled:
            self._volume.rename(entry.locator, replaced.locator)
        else:
            self._move(entry, new)
        self._backed_up.pop(new, None)
        if new.startswith(old):
            self._backed_up[old] = entry

    @_fuse_call
    def utimens(self, path: str, times: tuple[int, int] | None = None) -> None:
        wanted = time.time_ns() if times is None or times[1] == _UTIME_NOW else times[1]
        if wanted == _UTIME_OMIT:
            return
        if path in self._waiting:
            os.utime(self._waiting[path], ns=(wanted, wanted))
        else:
            moment = datetime.fromtimestamp(wanted / 1e9)
            self._volume.set_modified(self._entry(path).locator, moment)

    def chmod(self, path: str, mode: int) -> None:
        """Accept, as `cp -p` and `rsync -a` need. No format here keeps permissions."""

    def chown(self, path: str, uid: int, gid: int) -> None:
        """Accept and ignore, as for chmod."""

    def _inode(self, identity: str) -> int:
        """Give two spellings of a name one number, so that cp never copies a file onto itself."""
        return self._inodes.setdefault(identity, len(self._inodes) + 1)

    def _open(self, path: str, mode: str) -> IO[bytes]:
        if path in self._waiting:
            return open(self._waiting[path], mode, buffering=0)
        return self._volume.open(self._entry(path).locator, mode, buffering=0)

    def _move(self, entry: Entry, new: str) -> None:
        try:
            self._volume.rename(entry.locator, self._target(new))
        except OSError as error:
            if error.errno in _BAD_NAME and os.path.basename(new).startswith(_HIDDEN):
                raise os_error(errno.EBUSY) from None
            raise

    def _rescue_waiting(self) -> None:
        """Keep the files that never reached the card, since each may be the only copy."""
        if not self._waiting:
            return
        folder = tempfile.mkdtemp(prefix="sdpi-unstored-")
        for path, host in self._waiting.items():
            os.makedirs(folder + os.path.dirname(path), exist_ok=True)
            shutil.move(host, folder + path)
        names = ", ".join(self._waiting)
        raise SdpiError(f"Not stored, since the card cannot hold the name: {names}. See {folder}.")

    def _store_waiting(self, old: str, new: str, replaced: Entry | None) -> None:
        host = self._waiting[old]
        with open(host, "rb") as waiting:
            self._store(new, waiting, datetime.fromtimestamp(os.path.getmtime(host)), replaced)
        for number, file in self._files.items():
            if file.name == host:  # renamed while still open
                file.close()
                self._files[number] = self._open(new, "r+b")
        self.unlink(old)

    def _store(
        self, path: str, data: bytes | IO[bytes], modified: datetime | None, replaced: Entry | None
    ) -> None:
        target = replaced.locator if replaced else self._target(path)
        former = replaced or self._backed_up.get(path)
        load, start = (former.load, former.exec) if former else (None, None)
        if not former and not _TEMPORARY.fullmatch(os.path.basename(path)):
            warn_of_new_file(self._volume, target)
        self._volume.write_file(target, data, modified=modified, load=load, exec=start)
        self._backed_up.pop(path, None)

    def _names(self, directory: Entry) -> dict[str, Entry]:
        names = host_names(self._volume.scandir(directory.locator))
        self._respelled.update(name for name, entry in names.items() if name != entry.name)
        return names

    def _target(self, path: str) -> str:
        """Spell a mounted path as the format does."""
        parent, name = os.path.split(path)
        return (
            path
            if self._volume.has_directories
            else self._volume.join(self._entry(parent).locator, name)
        )

    def _entry(self, path: str) -> Entry:
        if found := self._find(path):
            return found
        raise os_error(errno.ENOENT)

    def _find(self, path: str) -> Entry | None:
        parent, name = os.path.split(path)
        maybe_respelled = name in self._respelled or not self._volume.has_directories
        if name and maybe_respelled and (listed := self._names(self._entry(parent)).get(name)):
            return self._volume.stat(listed.locator)  # a listing's sizes may be rounded
        with suppress(FileNotFoundError, InputError):
            return self._volume.stat(self._target(path) if name else "/")
        return None
