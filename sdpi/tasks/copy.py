"""Copy files and trees between the host and a volume, as cp does.

Each job is planned first, so that a slip or a lack of room is found before anything changes.
"""

import errno
import logging
import os
import shutil
import stat
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import IO, NamedTuple

from sdpi.errors import InputError, os_error
from sdpi.tasks.hostfiles import STANDARD_STREAM, host_names, reading, replacing
from sdpi.volume import Entry, Volume
from sdpi.volume.source import CHUNK

_HEADER_SIZE = 2  # a program's load address, low byte first

log = logging.getLogger(__name__)


class Upload(NamedTuple):
    source: str
    target: str
    size: int = 0
    modified: datetime | None = None
    is_dir: bool = False


class Download(NamedTuple):
    entry: Entry
    target: str
    named_by_user: bool = False  # only then may the target be a link


def matching(volume: Volume, patterns: Iterable[str]) -> list[Entry]:
    """Expand wildcards. Each pattern must match something."""
    found = [volume.glob(pattern) or [volume.stat(pattern)] for pattern in patterns]
    return list({entry.locator: entry for entries in found for entry in entries}.values())


def is_directory(volume: Volume, path: str) -> bool:
    return volume.exists(path) and volume.stat(path).is_dir


def plan_put(volume: Volume, sources: list[str], dest: str, recursive: bool) -> list[Upload]:
    into = is_directory(volume, dest)
    wants_directory = len(sources) > 1 or (dest.endswith("/") and not os.path.isdir(sources[0]))
    if wants_directory and not into:
        raise os_error(errno.ENOTDIR, dest, "No such directory on the card. Use `sdpi mkdir`")
    plan: list[Upload] = []
    for source in sources:
        name = os.path.basename(source.rstrip("/"))
        if source == STANDARD_STREAM and into:
            raise InputError("Standard input has no name, so DEST must be a file's.")
        if os.path.isdir(source) and not recursive:
            raise os_error(errno.EISDIR, source, "Is a directory. Add -r to copy it")
        if not into:
            target = dest
        elif name in (".", "..", "") or (os.path.isdir(source) and not volume.has_directories):
            target = _fixed_directory(volume, dest, name)
        else:
            target = volume.join(dest, name)
        plan.extend(_uploads(volume, source, target, ()))
    _require_distinct(volume, plan)
    if len(plan) > 1:  # a single file is checked as it is written, and exactly
        header = _HEADER_SIZE if volume.keeps_load else 0
        volume.require_room({step.target: max(0, step.size - header) for step in plan})
    return plan


def put(
    volume: Volume,
    plan: list[Upload],
    *,
    program: bool | None = None,
    address: int | None = None,
    in_place: bool = False,
) -> None:
    """Run a plan. `program` overrides the format's rule on a two-byte address header."""
    for step in plan:
        if step.is_dir:
            volume.mkdir(step.target, exist_ok=True)
            continue
        with reading(step.source) as file:
            load = address
            if address is None and _has_header(volume, step.target, program):
                load = _read_header(file, step.source)
            volume.write_file(
                step.target, file, modified=step.modified, load=load, in_place=in_place
            )
    for step in plan:
        if step.is_dir and step.modified:
            volume.set_modified(step.target, step.modified)


def plan_get(volume: Volume, entries: list[Entry], dest: str, recursive: bool) -> list[Download]:
    for entry in entries:
        if entry.is_dir and (dest == STANDARD_STREAM or not recursive):
            raise os_error(errno.EISDIR, entry.path, "Is a directory. Copy it with `get -r`")
    into = dest != STANDARD_STREAM and os.path.isdir(dest)
    wants_directory = len(entries) > 1 or (dest.endswith("/") and not entries[0].is_dir)
    if wants_directory and not into and dest != STANDARD_STREAM:
        raise os_error(errno.ENOTDIR, dest, "No such folder. Make it first")
    plan = []
    for name, entry in host_names(entries).items():
        as_named = not into or not entry.name
        plan.append(Download(entry, dest if as_named else os.path.join(dest, name), as_named))
        if entry.is_dir:
            plan.extend(_downloads(volume, plan[-1]))
    return plan


def get(volume: Volume, plan: list[Download], *, program: bool | None = None) -> None:
    for entry, target, named_by_user in plan:
        if entry.is_dir:
            if os.path.islink(target) and not named_by_user:
                raise os_error(errno.ELOOP, target, "Is a link, and could lead out of the folder")
            if not os.path.isdir(target):
                os.mkdir(target)
            continue
        header = _header_for(entry) if _has_header(volume, entry.path, program) else b""
        with (
            volume.open(entry.locator, "rb", buffering=0) as source,
            replacing(target, follow_links=named_by_user) as out,
        ):
            out.write(header)
            shutil.copyfileobj(source, out, CHUNK)
        if target != STANDARD_STREAM and os.path.isfile(target):
            _keep_time(entry, target)
    for entry, target, _ in plan:
        if entry.is_dir:  # last, since filling a folder changes its time
            _keep_time(entry, target)


def remove(volume: Volume, entries: list[Entry], recursive: bool) -> None:
    doomed: dict[str, Entry] = {}
    for entry in entries:
        if entry.is_dir and not recursive:
            raise os_error(errno.EISDIR, entry.path, "Is a directory. Add -r to remove it")
        if entry.is_dir and not entry.name:
            raise InputError("The root cannot be removed. To empty it, say `sdpi rm -r '/*'`.")
        inside = list(volume.walk(entry.locator)) if entry.is_dir else []
        doomed.update((item.locator, item) for item in (*reversed(inside), entry))
    for entry in _top_slot_first(doomed.values()):
        if not entry.is_dir:
            volume.remove(entry.locator)
        elif volume.has_directories:
            volume.rmdir(entry.locator)


def move(volume: Volume, entries: list[Entry], dest: str) -> None:
    into = is_directory(volume, dest)
    if into and [entry.locator for entry in entries] == [volume.stat(dest).locator]:
        into = False  # a directory respelled in another case
    elif not into and (len(entries) > 1 or (dest.endswith("/") and not entries[0].is_dir)):
        raise os_error(errno.ENOTDIR, dest, "No such directory on the card. Use `sdpi mkdir`")
    entries = _top_slot_first(entries)
    moves = [Upload(e.locator, volume.join(dest, e.name) if into else dest) for e in entries]
    _require_distinct(volume, moves)
    for step in moves:
        volume.rename(step.source, step.target)


def _top_slot_first(entries: Iterable[Entry]) -> list[Entry]:
    """SFS fills each gap with its top file, so any other order would move files about to go."""
    return sorted(entries, key=lambda entry: -(entry.slot or 0))


def _fixed_directory(volume: Volume, dest: str, name: str) -> str:
    """Send a folder's contents to `dest` itself, or to the SFS drive that it is named after."""
    drives = [] if volume.has_directories else volume.scandir(dest)
    return next((drive.path for drive in drives if drive.is_dir and drive.name == name), dest)


def _uploads(
    volume: Volume, source: str, target: str, parents: tuple[tuple[int, int], ...]
) -> Iterator[Upload]:
    if source == STANDARD_STREAM:
        yield Upload(source, target)
        return
    status = os.stat(source)
    modified = datetime.fromtimestamp(status.st_mtime)
    if not stat.S_ISDIR(status.st_mode):
        if parents and not stat.S_ISREG(status.st_mode):
            raise InputError(f"{source} is not an ordinary file. Move it out of the folder.")
        yield Upload(source, target, status.st_size, modified)
        return
    identity = (status.st_dev, status.st_ino)
    if identity in parents:
        raise os_error(errno.ELOOP, source)
    if volume.has_directories:
        yield Upload(source, target, modified=modified, is_dir=True)
    elif not is_directory(volume, target):
        raise os_error(errno.ENOTSUP, source, f"The {volume.format} format has no directories")
    for name in sorted(os.listdir(source)):
        inside = (
            f"{target.rstrip('/')}/{name}" if volume.has_directories else volume.join(target, name)
        )
        if not volume.has_directories and os.path.isdir(os.path.join(source, name)):
            drive = _fixed_directory(volume, target, name)
            inside = inside if drive == target else drive
        yield from _uploads(volume, os.path.join(source, name), inside, (*parents, identity))


def _require_distinct(volume: Volume, plan: list[Upload]) -> None:
    sources: dict[str, str] = {}
    for step in plan:
        first = sources.setdefault(volume.fold(step.target), step.source)
        if first != step.source and not step.is_dir:
            raise InputError(f"{first} and {step.source} would both be {step.target}. Rename one.")


def _downloads(volume: Volume, top: Download) -> Iterator[Download]:
    everything = list(volume.walk(top.entry.locator))  # refuses loops before anything is copied
    pending = [top] if everything else []
    while pending:
        folder = pending.pop()
        for name, entry in host_names(volume.scandir(folder.entry.locator)).items():
            step = Download(entry, os.path.join(folder.target, name))
            if entry.is_dir:
                pending.append(step)
            yield step


def _has_header(volume: Volume, path: str, program: bool | None) -> bool:
    if program and not volume.keeps_load:
        raise InputError(f"--program needs load addresses, which {volume.format} does not keep.")
    return volume.is_program(path) if program is None else program


def _read_header(file: IO[bytes], name: str) -> int:
    header = file.read(_HEADER_SIZE)
    if len(header) < _HEADER_SIZE:
        raise InputError(f"{name} is too short to begin with a load address. Try --raw.")
    return int.from_bytes(header, "little")


def _header_for(entry: Entry) -> bytes:
    if entry.exec not in (None, entry.load):
        log.warning(
            "%s starts at 0x%04X, but the copy keeps only its load address.", entry.path, entry.exec
        )
    return (entry.load or 0).to_bytes(_HEADER_SIZE, "little")


def _keep_time(entry: Entry, target: str) -> None:
    if entry.modified:
        os.utime(target, (entry.modified.timestamp(),) * 2)
