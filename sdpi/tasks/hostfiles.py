"""Files on the host: written whole or not at all, and only where the user asked."""

import errno
import os
import stat
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from typing import IO

from sdpi.arguments import as_path, wrong_type
from sdpi.errors import InputError, os_error
from sdpi.locks import require_not_in_use
from sdpi.volume import Entry

HostPath = str | os.PathLike[str]

STANDARD_STREAM = "-"
_LONGEST_NAME = 240  # bytes; leaves room under the usual 255 to tell repeats apart


def as_host_path(name: str, value: object) -> str:
    """Refuse an Entry, whose path on the card would lead to the root of the host."""
    if isinstance(value, Entry):
        raise wrong_type(name, "a path on the host", value, "An Entry is a path on the card.")
    return as_path(name, value)


@contextmanager
def reading(path: HostPath) -> Iterator[IO[bytes]]:
    """Open a file to read; "-" is standard input."""
    if path == STANDARD_STREAM:
        yield sys.stdin.buffer
    else:
        with open(path, "rb") as file:
            yield file


def read_small(path: str, size: int) -> bytes:
    """Read a whole file. If it still has the expected `size`, that takes three system calls."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        if len(data := os.read(descriptor, size + 1)) == size:
            return data
        with open(descriptor, "rb", closefd=False) as file:
            return data + file.read()
    finally:
        os.close(descriptor)


@contextmanager
def replacing(path: HostPath, *, follow_links: bool = True) -> Iterator[IO[bytes]]:
    """Open a file that appears under its name only when it is whole; "-" is standard output."""
    if path == STANDARD_STREAM:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    mode = _mode_of(path, follow_links)
    if stat.S_ISCHR(mode) or stat.S_ISFIFO(mode):
        with open(path, "wb") as stream:
            yield stream
        return
    with drafting(path, follow_links=follow_links) as draft, open(draft, "wb") as file:
        yield file


@contextmanager
def drafting(
    path: HostPath, size: int = 0, *, follow_links: bool = True, suffix: str = ""
) -> Iterator[str]:
    """Make a sparse file beside `path`, which takes that name if the block succeeds."""
    mode = _mode_of(path, follow_links)
    if mode and not stat.S_ISLNK(mode):
        require_replaceable(path)
    final = os.path.realpath(path) if follow_links else os.fspath(path)
    draft = os.path.join(os.path.dirname(final), f".sdpi-{os.urandom(6).hex()}.partial{suffix}")
    try:
        with open(draft, "xb") as file:
            file.truncate(min(size, sys.maxsize))
        yield draft
        if stat.S_ISREG(mode):
            if os.path.exists(path):
                require_replaceable(path)  # a simulated card locks its file only on first use
            os.chmod(draft, stat.S_IMODE(mode))
        os.replace(draft, final)
    except BaseException as error:
        with suppress(OSError):
            os.unlink(draft)
        if isinstance(error, OSError) and _is_about(error, draft):
            raise os_error(error.errno or errno.EIO, os.fspath(path), error.strerror) from None
        raise


def require_replaceable(path: HostPath) -> None:
    """Refuse to replace anything but an ordinary file that is not an open card image."""
    if os.path.isdir(path):
        raise os_error(errno.EISDIR, os.fspath(path))
    if not os.path.isfile(path):
        raise InputError(f"{os.fspath(path)} is not an ordinary file. Choose another name.")
    require_not_in_use(path)


def host_names(entries: Iterable[Entry]) -> dict[str, Entry]:
    """Give each entry of one directory a name of its own that cannot leave a folder."""
    named: dict[str, Entry] = {}
    for entry in entries:
        name = _harmless(entry.name)
        if name in named:
            stem, extension = os.path.splitext(name)
            choices = (f"{stem}~{n}{extension}" for n in count(entry.slot or len(named)))
            name = next(choice for choice in choices if choice not in named)
        named[name] = entry
    return named


def _harmless(name: str) -> str:
    name = "".join("_" if c in "/\\" or _is_control(c) else c for c in name)
    locale = sys.getfilesystemencoding()
    name = "".join(c if c.encode(locale, "ignore") else "_" for c in name)
    if name in ("", ".", ".."):
        return name.replace(".", "_") or "_"
    if len(name.encode()) > 255:
        stem, extension = os.path.splitext(name)
        room = _LONGEST_NAME - len(extension[:8].encode())
        return stem.encode()[:room].decode(errors="ignore") + extension[:8]
    return name


def _is_control(character: str) -> bool:
    return character < " " or "\x7f" <= character <= "\x9f" or "\ud800" <= character <= "\udfff"


def _mode_of(path: HostPath, follow_links: bool) -> int:
    try:
        return os.stat(path, follow_symlinks=follow_links).st_mode
    except FileNotFoundError:
        return 0


def _is_about(error: OSError, draft: str) -> bool:
    """Tell whether an error concerns the temporary file, and so should name the user's file."""
    unnamed = type(error) is OSError and error.filename is None
    return error.filename == draft or (unnamed and error.errno in (errno.ENOSPC, errno.EFBIG))
