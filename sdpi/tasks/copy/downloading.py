"""Copy files and trees from a volume to the host, rescuing what is sound from a damaged one."""

import errno
import logging
import os
import stat
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from sdpi.errors import DamagedVolumeError, NoCardError, os_error
from sdpi.tasks.copy.conversion import Conversion, chunks_of
from sdpi.tasks.copy.report import Failure, IncompleteCopyError, Report, Step
from sdpi.tasks.copy.sameness import same_contents, times_vouch
from sdpi.tasks.copy.selecting import Paths, as_paths, matching, require_volume
from sdpi.tasks.hostfiles import STANDARD_STREAM, HostPath, as_host_path, host_names, replacing
from sdpi.tasks.images import plain_copies
from sdpi.tasks.images.headers import ADDRESS_BYTES
from sdpi.tasks.progress import Progress, Tally, as_progress
from sdpi.volume import Entry, Volume
from sdpi.volume.paths import first_visit, require_depth
from sdpi.volume.source import CHUNK

_HOST_IS_UNUSABLE = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EPIPE)

log = logging.getLogger(__name__)


def get(
    volume: Volume,
    paths: Paths,
    dest: HostPath = ".",
    *,
    recursive: bool = True,
    update: bool = False,
    dry_run: bool = False,
    text: bool = False,
    program: bool | None = None,
    progress: Progress | None = None,
) -> Report:
    """Copy what `paths` name or match to `dest`, a new name or a folder, keeping their times.

    `update` skips the files that are the same on the host. If some of a batch cannot be
    copied, the rest still is, and then an IncompleteCopyError lists the failures.
    """
    require_volume(volume)
    patterns, dest = as_paths("paths", paths), as_host_path("dest", dest)
    conversion, progress = Conversion(volume, program, text), as_progress(progress)
    with volume.lock:
        tops = _destinations(matching(volume, patterns), dest, recursive)
        is_batch = len(tops) > 1 or any(top.entry.is_dir for top in tops)
        job = _Get(volume, conversion, is_batch, update, dry_run)
        plan = [download for top in tops for download in job.plan(top)]
        copies = [(entry, target) for entry, target, _ in plan if not entry.is_dir]
        plain_copies.warn_of_get(volume, copies, program=program)
        job.run(plan, Tally(progress, sum(download.entry.size for download in plan)))
    if failed := job.report.failed:
        which = failed[0].path + (f" and {len(failed) - 1:,} more" if failed[1:] else "")
        message = f"{which} could not be copied."
        if job.report.steps or job.report.unchanged:
            message += " Everything else can be." if dry_run else " Everything else was copied."
        error = IncompleteCopyError(message)
        error.report = job.report
        raise error
    return job.report


class Download(NamedTuple):
    entry: Entry
    target: str
    named_by_user: bool = False  # only then may the target be a link


def _destinations(entries: list[Entry], dest: str, recursive: bool) -> list[Download]:
    for entry in entries:
        if entry.is_dir and (dest == STANDARD_STREAM or not recursive):
            raise os_error(errno.EISDIR, entry.path, "Is a directory. Copy it with `get -r`")
    into = dest != STANDARD_STREAM and os.path.isdir(dest)
    wants_folder = len(entries) > 1 or any(dest.endswith("/") and not e.is_dir for e in entries)
    if wants_folder and not into and dest != STANDARD_STREAM:
        raise os_error(errno.ENOTDIR, dest, "No such folder. Make it first")
    if dest != STANDARD_STREAM:
        os.stat(os.path.dirname(os.path.abspath(dest)))  # one error, not one for each file
    return [
        Download(entry, os.path.join(dest, name))
        if into and entry.name
        else Download(entry, dest, named_by_user=True)
        for name, entry in host_names(entries).items()
    ]


class _Get:
    def __init__(
        self, volume: Volume, conversion: Conversion, is_batch: bool, update: bool, dry_run: bool
    ) -> None:
        self._volume, self._conversion = volume, conversion
        self._is_batch, self._update, self._dry_run = is_batch, update, dry_run
        self.report = Report()

    def plan(self, top: Download) -> Iterator[Download]:
        """List each directory once, and yield it before its contents."""
        seen: set[Hashable] = set()
        pending = [top]
        while pending:
            entry, target, _ = download = pending.pop()
            if not entry.is_dir:
                yield download
                continue
            inside: list[Entry] = []
            with self._rescuing(entry):
                _require_folder(download)
                first_visit(entry, seen)
                yield download
                with self._volume.reading() as driver:
                    require_depth(len(driver.split(entry.path)), entry.path)
                    inside += driver.salvage(entry)
            named = reversed(host_names(inside).items())
            pending += (Download(child, os.path.join(target, name)) for name, child in named)

    def run(self, plan: list[Download], tally: Tally) -> None:
        for download in plan:
            with self._rescuing(download.entry):
                if download.entry.is_dir:
                    self._make_folder(download)
                else:
                    self._copy(download, tally)
        for download in plan:
            if download.entry.is_dir:  # last, since filling a folder changes its time
                with self._rescuing(download.entry):
                    self._keep_time(download)
        tally.finish()

    def _make_folder(self, download: Download) -> None:
        if not os.path.isdir(download.target):
            if not self._dry_run:
                os.mkdir(download.target)
            self.report.steps.append(Step("mkdir", download.target, download.entry.path))

    def _copy(self, download: Download, tally: Tally) -> None:
        entry, target, _ = download
        with self._volume.reading() as driver:
            if self._is_batch and (damage := driver.damage(entry)):
                raise DamagedVolumeError(f"{entry.path} {damage}. To copy it, name it alone.")
        if self._update and self._is_same(download):
            self.report.unchanged.append(entry.path)
            tally.add(entry.size)
        else:
            if self._dry_run:
                with self._opened(entry):
                    pass  # opening it finds a broken chain
            else:
                self._write(download, tally)
            self.report.steps.append(Step("copy", target, entry.path, entry.size))
        self._keep_time(download)

    def _write(self, download: Download, tally: Tally) -> None:
        entry, target, named_by_user = download
        if self._header(entry) and entry.exec not in (None, entry.load):
            message = "%s starts at 0x%04X, but the copy keeps only its load address."
            log.warning(message, entry.path, entry.exec)
        with replacing(target, follow_links=named_by_user) as out:
            out.write(self._header(entry))
            for chunk in self._contents(entry):
                out.write(chunk)
                tally.add(len(chunk))

    def _is_same(self, download: Download) -> bool:
        entry, target, named_by_user = download
        if target == STANDARD_STREAM or not os.path.isfile(target):
            return False
        status, header = os.stat(target, follow_symlinks=named_by_user), self._header(entry)
        if not stat.S_ISREG(status.st_mode):
            return False
        if not self._conversion.text and status.st_size != len(header) + entry.size:
            return False
        with open(target, "rb") as copy:
            return copy.read(len(header)) == header and (
                (not self._conversion.text and times_vouch(entry.modified, status))
                or same_contents(chunks_of(copy), self._contents(entry))
            )

    def _header(self, entry: Entry) -> bytes:
        has_header = self._conversion.has_header(entry.path)
        return (entry.load or 0).to_bytes(ADDRESS_BYTES, "little") if has_header else b""

    def _contents(self, entry: Entry) -> Iterator[bytes]:
        with self._opened(entry) as chunks:
            yield from self._conversion.for_host(chunks)

    @contextmanager
    def _opened(self, entry: Entry) -> Iterator[Iterator[bytes]]:
        """Open a file by its path, or by its entry if the path leads through damage."""
        try:
            file = self._volume.open(entry, "rb", buffering=0)
        except DamagedVolumeError:
            with self._volume.reading() as driver:
                body = driver.body(entry)
                offsets = range(0, body.size, CHUNK)
                yield (body.read(at, min(CHUNK, body.size - at)) for at in offsets)
        else:
            with file:
                yield chunks_of(file)

    def _keep_time(self, download: Download) -> None:
        entry, target, _ = download
        is_stored = target != STANDARD_STREAM and (os.path.isfile(target) or os.path.isdir(target))
        if entry.modified and is_stored and not self._dry_run:
            os.utime(target, (entry.modified.timestamp(),) * 2)

    @contextmanager
    def _rescuing(self, entry: Entry) -> Iterator[None]:
        """Note a failure and go on, unless it would stop every other file too."""
        try:
            yield
        except OSError as error:
            is_general = isinstance(error, NoCardError) or error.errno in _HOST_IS_UNUSABLE
            if is_general or not self._is_batch:
                raise
            self.report.failed.append(Failure(entry.path, error))


def _require_folder(download: Download) -> None:
    _, target, named_by_user = download
    if os.path.islink(target) and not named_by_user:
        raise os_error(errno.ELOOP, target, "Is a link, and could lead out of the folder")
    if os.path.lexists(target) and not os.path.isdir(target):
        raise os_error(errno.EEXIST, target, "Is a file, but the copy needs a folder of this name")
